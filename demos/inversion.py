"""Fit a permeability field to the pressures in wells, with SciPy's L-BFGS and adjoint gradients.

Water flows through a square of rock from left to right, and in a second test from bottom to top. The unknown
is the logarithm of the permeability in every cell. A smoothing filter stands for what is known of the rock.
"""

import numpy as np
import ufl
from _common import COMM, report, report_files, report_sizes, require_positive, start
from dolfinx import fem, mesh
from scipy import ndimage, optimize

import lod_fenicsx as lod
from lod_fenicsx import plotting

CORRELATION, NOISE, TOLERANCE = 0.07, 2e-3, 1e-7

options = start(
    __doc__,
    ["inversion.png"],
    cells=(64, 16, "cells along a side"),
    wells=(7, 4, "wells along a side"),
    iterations=(40, 3, "the most steps of the optimiser"),
    seed=(0, 0, "the seed of the rock and the noise"),
)
require_positive(options, "cells", "wells", "iterations")
n = options.cells
rock = mesh.create_unit_square(COMM, n, n, mesh.CellType.quadrilateral)
log_k = fem.Function(fem.functionspace(rock, ("DG", 0)))
pixels = (n * log_k.function_space.tabulate_dof_coordinates()[:, :2]).astype(int) @ [n, 1]
owned = log_k.function_space.dofmap.index_map.size_local
V = fem.functionspace(rock, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.exp(log_k) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2] - 1 / 2).max(axis=0), 1 / 2))
wells = (np.indices((options.wells,) * 2).reshape(2, -1).T + 0.5) / options.wells
boundary = fem.Function(V)
L = fem.Constant(rock, 0.0) * v * ufl.dx
space = lod.MultiscaleSpace(a, bcs=[fem.dirichletbc(boundary, edge)], layers=0)


def smooth(values: np.ndarray) -> np.ndarray:
    """A symmetric filter, which turns white noise into a field of about unit variance."""
    width = CORRELATION * n
    return 2 * np.pi**0.5 * width * ndimage.gaussian_filter(values.reshape(n, n), width).ravel()


def set_rock(parameters: np.ndarray) -> None:
    log_k.x.array[:] = smooth(parameters)[pixels]
    space.update()


def pressures(axis: int) -> np.ndarray:
    """Those in the wells, when the pressure on the boundary falls along an axis."""
    boundary.interpolate(lambda x: 1 - x[axis])
    return lod.point_values(space.solve(L, tolerance=TOLERANCE), wells)


def objective(parameters: np.ndarray) -> tuple[float, np.ndarray]:
    """The negative logarithm of the posterior, and its gradient. Every rank gets the same numbers."""
    set_rock(parameters)
    misfit, by_pixel = 0.0, np.zeros(n * n)
    for axis, data in enumerate(measured):
        residuals = (pressures(axis) - data) / NOISE
        misfit += residuals @ residuals / 2
        # The misfit changes as this one sum of pressures does, so one adjoint solve serves all wells.
        output = lod.point_source(V, wells, residuals / NOISE)
        by_pixel[pixels[:owned]] += space.gradient(L, output, log_k, TOLERANCE).x.array[:owned]
    misfits.append(NOISE * np.sqrt(2 * misfit / measured.size))
    return misfit + parameters @ parameters / 2, smooth(COMM.allreduce(by_pixel)) + parameters


random = np.random.default_rng(options.seed)  # Every rank draws the same numbers.
truth = random.standard_normal(n * n)
set_rock(truth)
report_sizes(V, space)
measured = np.array([pressures(axis) + random.normal(0, NOISE, len(wells)) for axis in range(2)])

misfits: list[float] = []
steps = {"maxiter": options.iterations}
fit = optimize.minimize(objective, np.zeros(n * n), jac=True, method="L-BFGS-B", options=steps)
report(f"{fit.nit} steps, with {fit.nfev} evaluations")
report(f"Root mean square misfit: {misfits[0]:.4f} at first, {misfits[-1]:.4f} at last, noise {NOISE}")
report(f"Correlation of the fitted and the true field: {np.corrcoef(smooth(fit.x), smooth(truth))[0, 1]:.2f}")

figure, axes = plotting.panels(1, 3)
for ax, parameters, title in zip(axes, (truth, fit.x), ("true", "fitted")):
    log_k.x.array[:] = smooth(parameters)[pixels]
    plotting.plot(log_k, ax=ax, title=f"{title} log permeability", limits=(-3, 3), cmap="BrBG", pixels=4 * n)
    ax.plot(*wells.T, "k.")
axes[2].semilogy(misfits, label="misfit")
axes[2].axhline(NOISE, color="k", linestyle="--", label="noise")
axes[2].set(title="pressures in the wells", xlabel="evaluation")
axes[2].legend()
plotting.save_figure(figure, options.files[0])
report_files(options)
