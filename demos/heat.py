"""A laser spot circles on a fibre composite whose boundary stays cold, and is then switched off."""

import numpy as np
import ufl
from _common import COMM, fibres, report, report_files, report_sizes, require_positive, start, timed
from dolfinx import fem, mesh

import lod_fenicsx as lod
from lod_fenicsx import plotting

LAP, RADIUS = 0.1, 0.08
SENSORS = [(0.5, 0.75), (0.25, 0.5), (0.5, 0.5)]

options = start(
    __doc__,
    ["heat.png", "heat.pvd"],
    fine=(192, 48, "cells along a side"),
    coarse=(8, 4, "the square root of the number of subdomains"),
    layers=(2, 2, "k, the layers of a patch"),
    contrast=(1e4, 1e4, "the conductivity of the fibres; that of the matrix is 1"),
    rate=(200.0, 100.0, "the fastest rate that the space resolves"),
    steps=(300, 60, "time steps"),
    seed=(0, 0, "the seed of the fibres"),
)
require_positive(options, "fine", "coarse", "contrast", "steps")
plate = mesh.create_unit_square(COMM, options.fine, options.fine, mesh.CellType.quadrilateral)
A = fem.Function(fem.functionspace(plate, ("DG", 0)), name="conductivity")
A.interpolate(lambda x: np.where(fibres(x, 40, options.seed), options.contrast, 1))
V = fem.functionspace(plate, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, m = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, u * v * ufl.dx
edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2] - 1 / 2).max(axis=0), 1 / 2))
bcs = [fem.dirichletbc(0.0, edge, V)]
laser = lod.MovingSource(
    density=lambda offset: 1e3 * (1 - (offset**2).sum(axis=0) / RADIUS**2) ** 2,
    path=lambda t: (0.5 + np.cos(2 * np.pi * t / LAP) / 4, 0.5 + np.sin(2 * np.pi * t / LAP) / 4),
    radius=RADIUS,
    times=np.linspace(0, LAP, 81),
)
times = np.linspace(0, 2 * LAP, options.steps + 1)

space = lod.MultiscaleSpace(
    a, bcs=bcs, mass=m, max_eigenvalue=options.rate, subdomains=options.coarse**2, layers=options.layers
)
model = space.model([laser], [*SENSORS, v * ufl.dx])
run, seconds = timed(lambda: model.heat(times, lambda t: [t < LAP]))

report_sizes(V, space)
report(f"{options.steps} steps: {seconds:.2f} s")
names = [*(f"at {sensor}" for sensor in SENSORS), "mean"]
for name, peak, error in zip(names, run.outputs.max(axis=0), run.estimate_error()):
    report(f"Temperature {name}: peak {peak:.4f}, estimated error {error:.2%} of that")

figure, axes = plotting.panels(2, 2)
plotting.plot(A, ax=axes[0], log=True, cmap="cividis")
axes[0].plot(*laser.path(laser.times), "w--", *np.transpose(SENSORS), "ro")
axes[1].plot(run.times, run.outputs, label=names)
axes[1].set(title="temperatures", xlabel="time")
axes[1].legend()
for ax, i in zip(axes[2:], (options.steps // 6, options.steps * 9 // 20)):
    plotting.plot(run.function(i), ax=ax, title=f"temperature at t = {times[i]:.3f}", cmap="inferno")
plotting.save_figure(figure, options.files[0])
run.write_paraview(options.files[1], every=max(1, options.steps // 10))
report_files(options)
