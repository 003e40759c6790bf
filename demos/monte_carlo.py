"""How much hotter a heater gets when the wire grid that cools it has random breaks.

Each sample changes the coefficient in a few places. `space.update()` and `query.update()` redo only what
those reach, while multigrid starts anew.
"""

import numpy as np
import ufl
from _common import COMM, report, report_files, report_sizes, require_positive, start, timed
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import lod_fenicsx as lod
from lod_fenicsx import plotting

COMPARED = 3  # The last samples, which multigrid solves too

options = start(
    __doc__,
    ["monte_carlo.png"],
    coarse=(32, 8, "squares along a side, each with two wires"),
    refinements=(4, 3, "how often their edges are halved, at least twice"),
    layers=(2, 2, "k, the layers of a patch"),
    defects=(1, 1, "squares with broken wires in a sample"),
    samples=(50, 4, "samples"),
    seed=(0, 0, "the seed of the defects"),
)
require_positive(options, "coarse", "samples")
if options.refinements < 2:
    raise ValueError("--refinements must be at least 2, or the mesh misses the wires.")
n, cells = options.coarse, options.coarse * 2**options.refinements
plate = mesh.create_unit_square(COMM, cells, cells, mesh.CellType.quadrilateral)
A, heater = (fem.Function(fem.functionspace(plate, ("DG", 0))) for _ in range(2))
squares, within = np.divmod(n * A.function_space.tabulate_dof_coordinates()[:, :2], 1)
square = (squares @ [n, 1]).astype(int)
on_wire = within.min(axis=1) < 1 / 4
breakable = np.abs(within.max(axis=1) - 5 / 8) < 1 / 8


def break_wires(defective: np.ndarray) -> None:
    A.x.array[:] = np.where(on_wire & ~(breakable & np.isin(square, defective)), 1, 1e-3)


break_wires(np.array([]))
heater.x.array[:] = n**2 * (square == n // 2 * (n + 1))
V = fem.functionspace(plate, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, L = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, heater * v * ufl.dx
edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2] - 1 / 2).max(axis=0), 1 / 2))
bcs = [fem.dirichletbc(0.0, edge, V)]

space = lod.MultiscaleSpace(a, bcs=bcs, subdomains=n * n, layers=options.layers, progress=True)
query = space.query([L], [L])  # As an output, L is the heater's mean temperature.
report_sizes(V, space)

boomer = {"ksp_type": "cg", "ksp_rtol": 1e-6, "pc_type": "hypre", "ksp_error_if_not_converged": True}
multigrid = LinearProblem(a, L, bcs=bcs, petsc_options=boomer, petsc_options_prefix="multigrid_")
heater_mean = fem.form(ufl.action(L, multigrid.u))


def by_update() -> float:
    space.update()
    query.update()
    return query([1])[0]


def by_multigrid() -> float:
    multigrid.solve()
    return COMM.allreduce(fem.assemble_scalar(heater_mean))


flawless, fine_flawless = by_update(), by_multigrid()
random = np.random.default_rng(options.seed)  # Every rank draws the same numbers.
samples, fine_samples = [], []
for sample in range(options.samples):
    break_wires(random.integers(n * n, size=options.defects))
    samples.append(timed(by_update))
    if sample >= options.samples - COMPARED:
        fine_samples.append(timed(by_multigrid))

(temperatures, seconds), (fine_temperatures, fine_seconds) = np.transpose(samples), np.transpose(fine_samples)
rises, fine_rises = temperatures - flawless, fine_temperatures - fine_flawless
report(f"Heater temperature without defects: {flawless:.6f} multiscale, {fine_flawless:.6f} fine")
report(f"Rise in {options.samples} samples: mean {rises.mean():.2e}, largest {rises.max():.2e}")
report(f"Rise in the last sample: {rises[-1]:.3e} multiscale, {fine_rises[-1]:.3e} fine")
report(f"From a change to a new output, with the sample before mended: {seconds.mean():.3f} s")
report(f"The same by CG and BoomerAMG to 1e-6: {fine_seconds.mean():.3f} s")
report(f"Ratio of the times, update to multigrid: {seconds.mean() / fine_seconds.mean():.2f}")

figure, axes = plotting.panels(1, 3)
plotting.plot(A, ax=axes[0], title="conductivity of the last sample", log=True, cmap="cividis")
limits = (flawless / 1e4, flawless)
plotting.plot(space.solve(L), ax=axes[1], title="its temperature", log=True, limits=limits, cmap="inferno")
axes[2].ecdf(rises)
axes[2].set(title="share of the samples below", xlabel="rise of the heater's temperature")
plotting.save_figure(figure, options.files[0])
report_files(options)
