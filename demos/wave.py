"""A shear pulse runs along a strip, and scatters at stiff fibres. Then a sweep finds the strip's resonances.

The left end is shaken out of the plane, and the other sides are free. Between the fibres the speed is 1.
"""

import numpy as np
import ufl
from _common import COMM, fibres, report, report_files, report_sizes, require_positive, start, timed
from dolfinx import fem, mesh

import lod_fenicsx as lod
from lod_fenicsx import plotting

LENGTH, DURATION = 3, 4
SENSORS = [(0.5, 0.5), (2.5, 0.5)]

options = start(
    __doc__,
    ["wave.png"],
    cells=(96, 32, "cells across the strip"),
    contrast=(1e4, 1e4, "the shear modulus of the fibres; that of the matrix is 1"),
    omega=(12.0, 5.0, "the highest angular frequency of the pulse and the sweep"),
    steps=(500, 60, "time steps"),
    seed=(0, 0, "the seed of the fibres"),
)
require_positive(options, "cells", "contrast", "omega", "steps")
cells = (LENGTH * options.cells, options.cells)
strip = mesh.create_rectangle(COMM, [(0, 0), (LENGTH, 1)], cells, mesh.CellType.quadrilateral)
A = fem.Function(fem.functionspace(strip, ("DG", 0)), name="shear modulus")
A.interpolate(lambda x: np.where(fibres(x - [[1], [0], [0]], 70, options.seed), options.contrast, 1))
V = fem.functionspace(strip, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, m = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, u * v * ufl.dx
end = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
at_rest, shaker = (fem.dirichletbc(value, end, V) for value in (0.0, 1.0))


def pulse(t: float) -> list[float]:
    """A bell whose spectrum has fallen to 2% at the highest frequency."""
    return [np.exp(-((options.omega * t / 4 - 3) ** 2))]


space = lod.MultiscaleSpace(a, bcs=[at_rest], mass=m, max_eigenvalue=2 * options.omega**2)
model = space.model([shaker], SENSORS)
report_sizes(V, space)

run, seconds = timed(lambda: model.wave(np.linspace(0, DURATION, options.steps + 1), pulse))
report(f"{options.steps} steps: {seconds:.2f} s")
omegas = np.linspace(0, options.omega, 1000)
response, seconds = timed(lambda: model.harmonic(omegas, [1], damping=(0.1, 0)))
report(f"{len(omegas)} frequencies: {seconds:.2f} s")

figure, axes = plotting.panels(3, 2)
figure.set_size_inches(13, 7.5)
for ax, share in zip(axes[::2], (0.4, 0.6, 0.8)):
    i = round(share * options.steps)
    title = f"displacement at t = {run.times[i]:.2f}"
    plotting.plot(run.function(i), ax=ax, title=title, limits=(-1, 1), cmap="RdBu_r", pixels=512)
plotting.plot(A, ax=axes[1], log=True, cmap="cividis", pixels=512).plot(*np.transpose(SENSORS), "ro")
axes[3].plot(run.times, run.outputs, label=["before the fibres", "behind them"])
axes[3].set(xlabel="time", ylabel="displacement")
axes[3].legend()
axes[5].semilogy(omegas, abs(response))
axes[5].set(xlabel="ω", ylabel="amplitude")
plotting.save_figure(figure, options.files[0])
report_files(options)
