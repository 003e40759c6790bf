"""Steady heat flow in a part with bores and inclusions, by the basis on its one unstructured mesh.

The large bore is hot, and the two small ones are cooled.
"""

import basix.ufl
import numpy as np
import ufl
from _common import COMM, fibres, fine_solution, report, report_files, report_sizes, require_positive, start
from dolfinx import fem, mesh
from scipy.spatial import Delaunay

import lod_fenicsx as lod
from lod_fenicsx import analysis, plotting

# Points of the plane are complex numbers here. A bore is (centre, radius).
HOT, *COOLED = BORES = [(0.5 + 0.5j, 0.22), (1.25 + 0.25j, 0.09), (1.25 + 0.75j, 0.09)]
WIDTH = 1.5

options = start(
    __doc__,
    ["part.png"],
    points=(200, 50, "points along the short side"),
    contrast=(1e4, 1e4, "the conductivity of the inclusions; that of the rest is 1"),
    seed=(0, 0, "the seed of the inclusions"),
)
require_positive(options, "points", "contrast")


def clearance(z: np.ndarray) -> np.ndarray:
    """The distance to the nearest bore, negative inside it."""
    return np.min([abs(z - centre) - radius for centre, radius in BORES], axis=0)


def mesh_part(h: float) -> mesh.Mesh:
    """The Delaunay triangles of a shaken grid, and of a ring of points around each bore."""
    random = np.random.default_rng(0)
    grid = np.add.outer(np.linspace(0, WIDTH, round(WIDTH / h) + 1), np.linspace(0, 1j, round(1 / h) + 1))
    grid[1:-1, 1:-1] += random.uniform(-h / 4, h / 4, (*grid[1:-1, 1:-1].shape, 2)) @ [1, 1j]
    rings = [c + r * np.exp(2j * np.pi * np.linspace(0, 1, int(7 * r / h) + 6)[1:]) for c, r in BORES]
    z = np.concatenate([*rings, grid[clearance(grid) > h / 2]])
    points = np.column_stack([z.real, z.imag])
    cells = Delaunay(points).simplices.astype(np.int64)
    cells = cells[clearance(z[cells].mean(axis=1)) > 0]
    if COMM.rank > 0:
        cells, points = cells[:0], points[:0]
    return mesh.create_mesh(COMM, cells, ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,))), points)


def hold(temperature: float, centre: complex, radius: float) -> fem.DirichletBC:
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] + 1j * x[1] - centre), radius))
    return fem.dirichletbc(temperature, dofs, V)


part = mesh_part(1 / options.points)
A = fem.Function(fem.functionspace(part, ("DG", 0)), name="conductivity")
A.interpolate(lambda x: np.where(fibres(x, 70, options.seed, WIDTH), options.contrast, 1))
V = fem.functionspace(part, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, L = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, fem.Constant(part, 0.0) * v * ufl.dx
bcs = [hold(1.0, *HOT), *(hold(0.0, *bore) for bore in COOLED)]

problem = lod.LinearProblem(a, L, bcs=bcs, layers=2)  # Without `layers`, it would give the fine solution.
uh = problem.solve()

space, reference = problem.space, fine_solution(a, L, bcs)
report_sizes(V, space)
error = lod.energy_error(a, uh, reference)
report(f"Relative energy error: {error:.2e}, estimated as {problem.estimate_error():.2e}")
for bc, name in zip(bcs, ("hot bore", "lower bore", "upper bore")):
    exact = lod.boundary_flow(a, L, reference, bc, bcs=bcs)
    report(f"Flow into the {name}: {problem.boundary_flow(bc):.5f} multiscale, {exact:.5f} fine")

# The functions are numbered subdomain by subdomain. Draw the first of the subdomain at a point.
numbers, counts = analysis.subdomains(space)
is_earlier = numbers.x.array < lod.point_values(numbers, [(0.85, 0.5)])[0]
earlier = dict(zip(numbers.x.array[is_earlier], counts.x.array[is_earlier]))
first = int(sum(COMM.allreduce(earlier, dict.__or__).values()))

figure, axes = plotting.panels(2, 2)
figure.set_size_inches(11, 6.5)
plotting.plot(A, ax=axes[0], log=True, cmap="cividis")
plotting.plot(uh, ax=axes[1], title="temperature", cmap="inferno")
plotting.plot_subdomains(space, ax=axes[2])
plotting.plot_basis_function(space, first, ax=axes[3])
plotting.save_figure(figure, options.files[0])
report_files(options)
