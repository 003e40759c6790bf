"""Steady heat flow in a laminated plate around a pipe: an unstructured mesh, and mixed conditions.

The pipe has a given temperature, the left side a given inflow, and the right side is cooled by air.
"""

import basix.ufl
import numpy as np
import ufl
from _common import COMM, fine_solution, report, report_files, report_sizes, start
from dolfinx import fem, mesh
from scipy.spatial import Delaunay

import lod_fenicsx as lod
from lod_fenicsx import plotting

CENTRE, RADIUS, SPACING = np.array([0.8, 0.5]), 0.2, 0.1
PIPE, HEATED, COOLED = 1, 2, 3


def mesh_plate() -> mesh.Mesh:
    """(0, 2) × (0, 1) without a hole: the Delaunay triangles of a shaken grid and a ring of points."""
    grid = np.mgrid[0 : 2 + SPACING / 2 : SPACING, 0 : 1 + SPACING / 2 : SPACING].reshape(2, -1).T
    inner = (np.abs(grid - [1, 0.5]) < np.array([1, 0.5]) - SPACING / 2).all(axis=1)
    grid[inner] += np.random.default_rng(0).uniform(-0.25, 0.25, (inner.sum(), 2)) * SPACING
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    ring = CENTRE + RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.vstack([ring, grid[np.linalg.norm(grid - CENTRE, axis=1) > RADIUS + SPACING / 2]])
    cells = Delaunay(points).simplices.astype(np.int64)
    cells = cells[(cells >= len(ring)).any(axis=1)]  # Those with all corners on the ring fill the hole.
    if COMM.rank > 0:
        cells, points = cells[:0], points[:0]
    return mesh.create_mesh(COMM, cells, ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,))), points)


def tag_boundary(plate: mesh.Mesh) -> mesh.MeshTags:
    facets = np.sort(mesh.locate_entities_boundary(plate, 1, lambda x: np.full(x.shape[1], True)))
    x = mesh.compute_midpoints(plate, 1, facets)[:, :2]
    parts = [np.linalg.norm(x - CENTRE, axis=1) < RADIUS, np.isclose(x[:, 0], 0), np.isclose(x[:, 0], 2)]
    return mesh.meshtags(plate, 1, facets, np.select(parts, [PIPE, HEATED, COOLED]).astype(np.int32))


options = start(
    __doc__,
    ["plate_with_hole.png", "plate_with_hole.vtu"],
    refinements=(4, 2, "how often the coarse edges are halved"),
    layers=(3, 2, "k, the layers of a patch"),
    tolerance=(1e-8, 1e-8, "the relative energy error of the second solve"),
)
coarse = mesh_plate()
fine, _, tags = lod.refine(coarse, options.refinements, facet_tags=tag_boundary(coarse))

A = fem.Function(fem.functionspace(fine, ("DG", 0)), name="conductivity")
A.interpolate(lambda x: np.where(np.sin(70 * (x[1] + 0.3 * x[0] + 0.05 * np.sin(7 * x[0]))) > 0, 1, 0.02))
V = fem.functionspace(fine, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
ds = ufl.Measure("ds", fine, subdomain_data=tags)
inflow, transfer, air = 0.3, 5.0, 0.2
a = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + transfer * u * v * ds(COOLED)
L = inflow * v * ds(HEATED) + transfer * air * v * ds(COOLED)
bcs = [fem.dirichletbc(1.0, fem.locate_dofs_topological(V, 1, tags.find(PIPE)), V)]

problem = lod.LinearProblem(a, L, bcs=bcs, coarse_mesh=coarse, layers=options.layers)
uh = problem.solve()
report_sizes(V, problem.space)

reference = fine_solution(a, L, bcs)
solutions = {
    "multiscale": uh,
    f"tolerance {options.tolerance:g}": problem.space.solve(L, tolerance=options.tolerance),
    "fine": reference,
}
report(f"{'Outward flow':<18}{'pipe':>12}{'left':>12}{'right':>12}{'sum':>12}{'energy error':>14}")
for name, solution in solutions.items():
    flows = [problem.space.boundary_flow(solution, L, tags, tag) for tag in (PIPE, HEATED, COOLED)]
    error = lod.energy_error(a, solution, reference)
    report(f"{name:<18}{''.join(f'{flow:12.6f}' for flow in flows)}{sum(flows):12.1e}{error:14.1e}")

flux = lod.flux(uh, A)
figure, axes = plotting.panels(3, 1)
figure.set_size_inches(7, 9)
plotting.plot_coefficient(problem.space, ax=axes[0])
plotting.plot(uh, ax=axes[1], title="temperature", cmap="inferno")
plotting.plot(flux, ax=axes[2], title="|heat flux|", log=True)
plotting.save_figure(figure, options.files[0])
lod.write_paraview(options.files[1], A, flux, temperature=uh)
report_files(options)
