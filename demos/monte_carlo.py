"""How much hotter a heater gets when the wire grid that cools it has random breaks.

Each sample changes the coefficient in a few coarse cells, and `space.update()` redoes only what they affect.
"""

import numpy as np
import ufl
from _common import COMM, report, report_files, report_sizes, require_positive, start, timed
from dolfinx import fem, mesh

import lod_fenicsx as lod
from lod_fenicsx import plotting

options = start(
    __doc__,
    ["monte_carlo.png"],
    coarse=(32, 8, "coarse squares along a side, each with two wires"),
    refinements=(4, 2, "how often the coarse edges are halved, at least twice"),
    layers=(2, 2, "k, the layers of a patch"),
    defects=(1, 1, "squares with broken wires in a sample"),
    samples=(50, 4, "samples"),
    seed=(0, 0, "the seed of the defects"),
)
require_positive(options, "coarse", "samples")
if options.refinements < 2:
    raise ValueError("--refinements must be at least 2, or the fine mesh misses the wires.")
n = options.coarse
coarse = mesh.create_unit_square(COMM, n, n, mesh.CellType.quadrilateral)
fine = lod.refine(coarse, options.refinements).mesh
A, heater = (fem.Function(fem.functionspace(fine, ("DG", 0))) for _ in range(2))
squares, within = np.divmod(n * A.function_space.tabulate_dof_coordinates()[:, :2], 1)
square = (squares @ [n, 1]).astype(int)
on_wire = within.min(axis=1) < 1 / 4
breakable = np.abs(within.max(axis=1) - 5 / 8) < 1 / 8


def break_wires(defective: np.ndarray) -> None:
    A.x.array[:] = np.where(on_wire & ~(breakable & np.isin(square, defective)), 1, 1e-3)


heater.x.array[:] = n**2 * (square == n // 2 * (n + 1))
V = fem.functionspace(fine, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, L = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, heater * v * ufl.dx
edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2] - 1 / 2).max(axis=0), 1 / 2))
bcs = [fem.dirichletbc(0.0, edge, V)]
uh = fem.Function(V)
heater_mean = fem.form(ufl.action(L, uh))


def build() -> lod.MultiscaleSpace:
    return lod.MultiscaleSpace(a, coarse_mesh=coarse, bcs=bcs, layers=options.layers)


def heater_temperature(space: lod.MultiscaleSpace) -> float:
    uh.x.array[:] = space.solve(L).x.array
    return COMM.allreduce(fem.assemble_scalar(heater_mean))


break_wires(np.array([]))
space = build()
report_sizes(V, space)
flawless = heater_temperature(space)

random = np.random.default_rng(options.seed)  # Every rank draws the same numbers.
temperatures, update_seconds = np.zeros((2, options.samples))
for sample in range(options.samples):
    break_wires(random.integers(n * n, size=options.defects))
    _, update_seconds[sample] = timed(space.update)
    temperatures[sample] = heater_temperature(space)

rebuilt, rebuild_seconds = timed(build)
rises, update = temperatures - flawless, update_seconds.mean()
report(f"Heater temperature without defects: {flawless:.6f}")
report(f"Rise in {options.samples} samples: mean {rises.mean():.2e}, largest {rises.max():.2e}")
report(f"An update, which also mends the defects of the sample before: {update:.3f} s")
report(f"A rebuild: {rebuild_seconds:.3f} s, or {rebuild_seconds / update:.1f} updates")
difference = lod.energy_error(a, uh, rebuilt.solve(L))
report(f"Relative energy difference of their solutions, in the last sample: {difference:.1e}")

figure, axes = plotting.panels(1, 3)
plotting.plot(A, ax=axes[0], title="conductivity of the last sample", log=True, cmap="cividis")
plotting.plot(
    uh, ax=axes[1], title="its temperature", log=True, limits=(flawless / 1e4, flawless), cmap="inferno"
)
axes[2].ecdf(rises)
axes[2].set(title="share of the samples below", xlabel="rise of the heater's temperature")
plotting.save_figure(figure, options.files[0])
report_files(options)
