"""Flow through a cube of log-normal rock, on hexahedra, and its effective permeability."""

import numpy as np
import ufl
from _common import fine_solution, report, report_files, report_sizes, require_positive, start
from dolfinx import fem
from scipy import ndimage

import lod_fenicsx as lod

options = start(
    __doc__,
    ["cube.vtu"],
    voxels=(36, 12, "voxels along an edge"),
    block=(6, 4, "voxels along an edge of a coarse cell"),
    layers=(2, 1, "k, the layers of a patch"),
    seed=(0, 0, "the seed of the rock"),
)
require_positive(options, "voxels")
noise = np.random.default_rng(options.seed).standard_normal((options.voxels,) * 3)
field = ndimage.gaussian_filter(noise, 1.5, mode="wrap")
permeability = np.exp(1.5 * field / (field.std() or 1))

coarse, fine, A = lod.meshes_from_array(permeability, block=options.block, size=1)
V = fem.functionspace(fine, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = fem.Constant(fine, 0.0) * v * ufl.dx
inlet = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)
outlet = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1)), V)
bcs = [inlet, outlet]

problem = lod.LinearProblem(a, L, bcs=bcs, coarse_mesh=coarse, layers=options.layers, progress=True)
uh = problem.solve()
report_sizes(V, problem.space)
report(f"Contrast: {permeability.max() / permeability.min():.2g}")

reference = fine_solution(a, L, bcs)
report(f"Relative energy error: {lod.energy_error(a, uh, reference):.2e}")
# Under a unit drop of pressure across a unit cube, the flow is the effective permeability.
report(f"Effective permeability, multiscale: {problem.boundary_flow(outlet):.5f}")
report(f"Effective permeability, fine: {lod.boundary_flow(a, L, reference, outlet, bcs=bcs):.5f}")

lod.write_paraview(options.files[0], permeability=A, pressure=uh, flux=lod.flux(uh, A))
report_files(options)
