"""The heat equation in a fibre composite, by implicit Euler steps on the multiscale and the fine space.

A heater is switched on and off, and the boundary stays cold.
"""

from contextlib import ExitStack

import numpy as np
import scipy.linalg
import ufl
from _common import COMM, report, report_files, report_sizes, require_positive, start, timed
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

import lod_fenicsx as lod
from lod_fenicsx import plotting

DURATION, CYCLES = 0.2, 4

options = start(
    __doc__,
    ["heat.png"],
    fine=(320, 64, "1 / h"),
    coarse=(8, 8, "1 / H"),
    layers=(3, 3, "k, the layers of a patch"),
    contrast=(1e4, 1e4, "the conductivity of the fibres; that of the matrix is 1"),
    steps=(1000, 100, "time steps"),
    seed=(0, 0, "the seed of the fibres"),
)
require_positive(options, "fine", "coarse", "steps")
dt = DURATION / options.steps
times = dt * np.arange(1, options.steps + 1)
power = 100 * (np.sin(2 * np.pi * CYCLES * (times - dt / 2) / DURATION) >= 0)


def conductivity(x: np.ndarray) -> np.ndarray:
    """Short straight fibres, which take no notice of the coarse nodes."""
    random, inside = np.random.default_rng(options.seed), np.zeros(x.shape[1], bool)
    for centre, angle in zip(random.uniform(0.1, 0.9, (40, 2)), random.uniform(0, np.pi, 40)):
        turned = (x[0] + 1j * x[1] - complex(*centre)) * np.exp(-1j * angle)
        inside |= (np.abs(turned.real) < 0.07) & (np.abs(turned.imag) < 0.008)
    return np.where(inside, options.contrast, 1)


coarse, fine = (
    mesh.create_unit_square(COMM, n, n, mesh.CellType.quadrilateral) for n in (options.coarse, options.fine)
)
A, heater = (fem.Function(fem.functionspace(fine, ("DG", 0))) for _ in range(2))
A.interpolate(conductivity)
heater.interpolate(lambda x: np.abs(x[:2] - 3 / 8).max(axis=0) < 1 / 8)
V = fem.functionspace(fine, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, m, L = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, u * v * ufl.dx, heater * v * ufl.dx
edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2] - 1 / 2).max(axis=0), 1 / 2))
bcs = [fem.dirichletbc(0.0, edge, V)]
outputs = {
    "mean": v * ufl.dx,
    "sensor in the heater": lod.point_source(V, [[0.375, 0.375]]),
    "distant sensor": lod.point_source(V, [[0.7, 0.7]]),
}


def project(form: ufl.Form) -> np.ndarray:
    """A form on the multiscale space. It is so small that every rank can hold it as a dense array."""
    projected = space.project(form)
    is_matrix = isinstance(projected, PETSc.Mat)
    rows = projected.convert("dense").getDenseArray() if is_matrix else projected.array_r
    whole = np.concatenate(COMM.allgather(rows.copy()))
    projected.destroy()
    return whole


def step_multiscale() -> tuple[np.ndarray, float, np.ndarray]:
    """The outputs at each time, the seconds for all steps, and the last coefficients."""
    mass, probes = project(m), np.array([project(form) for form in outputs.values()])
    matrix = mass + dt * project(a)
    # Where A is constant on a coarse cell, a source function repeats a spectral one: the matrix is singular.
    scale = np.outer(*[matrix.diagonal() ** -0.5] * 2)
    inverse = scale * scipy.linalg.pinvh(scale * matrix, rtol=1e-11)
    propagator, heating = inverse @ mass, dt * inverse @ project(L)
    state = np.zeros(space.dim)

    def step(level: float) -> np.ndarray:
        state[:] = propagator @ state + level * heating
        return probes @ state

    return *timed(lambda: np.array([step(level) for level in power])), state


def step_fine() -> tuple[np.ndarray, float]:
    """The same with one factorisation by MUMPS, so that a step is a back-substitution."""
    with ExitStack() as cleanup:

        def assemble(form: ufl.Form) -> PETSc.Mat | PETSc.Vec:
            if len(form.arguments()) == 2:
                result = petsc.assemble_matrix(fem.form(form), bcs=bcs)
                result.assemble()
            else:
                result = petsc.assemble_vector(fem.form(form))
                result.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
                petsc.set_bc(result, bcs)
            cleanup.callback(result.destroy)
            return result

        matrix, mass, load, *probes = map(assemble, [m + fem.Constant(fine, dt) * a, m, L, *outputs.values()])
        solver = PETSc.KSP().create(COMM)
        state, rhs = mass.createVecs()
        for made in (solver, state, rhs):
            cleanup.callback(made.destroy)
        solver.setOperators(matrix)
        solver.setType("preonly")
        solver.pc.setType("cholesky")
        solver.pc.setFactorSolverType("mumps")
        solver.setErrorIfNotConverged(True)
        solver.setUp()

        def step(level: float) -> list[float]:
            mass.mult(state, rhs)
            rhs.axpy(dt * level, load)
            solver.solve(rhs, state)
            return [state.dot(probe) for probe in probes]

        return timed(lambda: np.array([step(level) for level in power]))


# "spectral" holds the fibres that miss every node, and the source functions take the heat that is stored.
space, build_seconds = timed(
    lambda: lod.MultiscaleSpace(
        a,
        coarse_mesh=coarse,
        bcs=bcs,
        interpolation="spectral",
        layers=options.layers,
        source_degree=1,
        progress=True,
    )
)
report_sizes(V, space)
report(f"Building the space: {build_seconds:.1f} s")
history, seconds, state = step_multiscale()
report(f"A multiscale step: {1e3 * seconds / options.steps:.3f} ms")
reference, fine_seconds = step_fine()
report(f"A fine step: {1e3 * fine_seconds / options.steps:.3f} ms")
report(f"Ratio of step times: {fine_seconds / seconds:.0f}")
errors = np.abs(history - reference) / np.abs(reference).max(axis=0)
report(f"Worst output error, relative to that output's peak: {errors.max():.3%}")

figure, axes = plotting.panels(2, 2)
plotting.plot_coefficient(space, ax=axes[0])
plotting.plot(space.function(state), ax=axes[1], title="last temperature", cmap="inferno")
axes[2].plot(times, history, linewidth=3, label=list(outputs))
axes[2].plot(times, reference, "k--", linewidth=1)[0].set_label("fine solution")
axes[2].set(title="outputs", xlabel="time", ylim=(None, 1.25 * reference.max()))
axes[2].legend(fontsize="small", loc="upper center", ncols=2)
axes[3].semilogy(times, errors)
axes[3].set(title="error, relative to the peak", xlabel="time")
plotting.save_figure(figure, options.files[0])
report_files(options)
