"""A tracer travels from one well to another through a channelled rock, on the multiscale and the fine flux.

Upwind transport heaps up or thins the tracer wherever a flux is out of balance, so it runs on
`conservative_flux`.
"""

import numpy as np
import ufl
from _common import COMM, fine_solution, report, report_files, report_sizes, require_positive, start
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

import lod_fenicsx as lod
from lod_fenicsx import plotting

PORE_VOLUMES = 1.5  # How much is injected in all
SHOWN = 0.2  # The share of the steps after which the tracer is drawn

options = start(
    __doc__,
    ["tracer.png"],
    fine=(160, 48, "1 / h"),
    coarse=(8, 8, "1 / H"),
    layers=(2, 2, "k, the layers of a patch"),
    contrast=(1e3, 1e3, "the permeability of the channels; that of the rest is 1"),
    steps=(300, 30, "time steps"),
    seed=(0, 0, "the seed of the rock"),
)
require_positive(options, "fine", "coarse", "steps", "contrast")
dt = PORE_VOLUMES / options.steps

coarse, fine = (mesh.create_unit_square(COMM, n, n) for n in (options.coarse, options.fine))
cellwise = fem.functionspace(fine, ("DG", 0))
A = fem.Function(cellwise)
A.interpolate(lambda x: np.where(lod.gallery.random_field(x, seed=options.seed), options.contrast, 1))


def integral(form: ufl.Form) -> float:
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def well(corner: float) -> fem.Function:
    """A rate of 1, over a square at one end of the diagonal."""
    rate = fem.Function(cellwise)
    rate.interpolate(lambda x: np.abs(x[:2] - corner).max(axis=0) < 1 / min(16, options.fine))
    rate.x.array[:] /= integral(rate * ufl.dx)
    return rate


injector, producer = well(0), well(1)
V = fem.functionspace(fine, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, L = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, (injector - producer) * v * ufl.dx


def transport(flux: fem.Function) -> tuple[np.ndarray, fem.Function, float]:
    """The concentration at the producer after each implicit step, one early state, and the highest value."""
    c, w, state = ufl.TrialFunction(cellwise), ufl.TestFunction(cellwise), fem.Function(cellwise)
    rate = fem.Constant(fine, 1 / dt)
    outflow = ufl.max_value(ufl.dot(flux, ufl.FacetNormal(fine)), 0)
    step = (rate + producer) * c * w * ufl.dx + ufl.jump(outflow * c) * ufl.jump(w) * ufl.dS
    load, produced = fem.form((rate * state + injector) * w * ufl.dx), fem.form(producer * state * ufl.dx)

    matrix = petsc.assemble_matrix(fem.form(step))
    matrix.assemble()
    solver = PETSc.KSP().create(COMM)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.pc.setType("lu")
    solver.pc.setFactorSolverType("mumps")
    solver.setErrorIfNotConverged(True)
    history = np.zeros(options.steps)
    for i in range(options.steps):
        rhs = petsc.assemble_vector(load)
        solver.solve(rhs, state.x.petsc_vec)
        rhs.destroy()
        state.x.scatter_forward()
        history[i] = COMM.allreduce(fem.assemble_scalar(produced))
        if i == int(SHOWN * options.steps):
            early = state.copy()
    solver.destroy()
    matrix.destroy()
    return history, early, COMM.allreduce(state.x.array.max(initial=0), max)


problem = lod.LinearProblem(a, L, coarse_mesh=coarse, interpolation="spectral", layers=options.layers)
uh = problem.solve()
report_sizes(V, problem.space)
# The pressure is free up to a constant, which one dof fixes for the direct solver.
origin = fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 1e-12)
reference = fine_solution(a, L, [fem.dirichletbc(0.0, origin, V)])
report(f"Energy error of the pressure: {lod.energy_error(a, uh, reference):.2%}")

flux, fine_flux = (lod.conservative_flux(a, L, pressure) for pressure in (uh, reference))
error, norm = (integral(ufl.inner(s, s) / A * ufl.dx) ** 0.5 for s in (flux - fine_flux, fine_flux))
report(f"Error of the flux, in the same norm: {error / norm:.2%}")
history, early, highest = transport(flux)
fine_history, _, _ = transport(fine_flux)
report(f"Largest difference between the breakthrough curves: {np.abs(history - fine_history).max():.1e}")
report(f"Highest concentration, where 1 is injected: {highest:.10f}")

times = dt * np.arange(1, options.steps + 1)
figure, axes = plotting.panels(1, 3)
plotting.plot(A, ax=axes[0], log=True, title="permeability")
plotting.plot(early, ax=axes[1], title=f"tracer after {times[int(SHOWN * options.steps)]:.2f} pore volumes")
axes[2].plot(times, history, linewidth=3, label="multiscale")
axes[2].plot(times, fine_history, "k--", linewidth=1, label="fine solution")
axes[2].set(title="breakthrough", xlabel="pore volumes injected", ylabel="concentration at the producer")
axes[2].legend()
plotting.save_figure(figure, options.files[0])
report_files(options)
