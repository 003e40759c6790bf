"""A rubber strip with short stiff fibres is stretched: plane strain, solved to a tolerance on one mesh.

The left end stands on rollers and is pinned at one corner. The right end is pulled by 1% of the length.
"""

from collections.abc import Callable

import numpy as np
import ufl
from _common import COMM, fibres, fine_solution, report, report_files, report_sizes, require_positive, start
from dolfinx import fem, mesh

import lod_fenicsx as lod
from lod_fenicsx import plotting

LENGTH, STRETCH, POISSON = 2, 0.01, 0.4

options = start(
    __doc__,
    ["composite.png", "composite.vtu"],
    cells=(160, 32, "cells across the strip"),
    contrast=(1e4, 1e4, "Young's modulus of the fibres; that of the rubber is 1"),
    tolerance=(1e-6, 1e-6, "the relative energy error"),
    seed=(0, 0, "the seed of the fibres"),
)
require_positive(options, "cells", "contrast")
cells = (LENGTH * options.cells, options.cells)
strip = mesh.create_rectangle(COMM, [(0, 0), (LENGTH, 1)], cells, mesh.CellType.quadrilateral)
young, von_mises = (fem.Function(fem.functionspace(strip, ("DG", 0))) for _ in range(2))
young.interpolate(lambda x: np.where(fibres(x, 70, options.seed, LENGTH), options.contrast, 1))


def stress(u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """In three dimensions, since plane strain leaves a stress across the plane."""
    e = ufl.sym(ufl.grad(u))
    strain = ufl.as_matrix([[e[0, 0], e[0, 1], 0], [e[1, 0], e[1, 1], 0], [0, 0, 0]])
    return young / (1 + POISSON) * (strain + POISSON / (1 - 2 * POISSON) * ufl.tr(e) * ufl.Identity(3))


def hold(axis: int, value: float, where: Callable[[np.ndarray], np.ndarray]) -> fem.DirichletBC:
    dofs = fem.locate_dofs_topological(V.sub(axis), 0, mesh.locate_entities_boundary(strip, 0, where))
    return fem.dirichletbc(value, dofs, V.sub(axis))


strip.topology.create_connectivity(0, 2)
V = fem.functionspace(strip, ("Lagrange", 1, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = sum(stress(u)[i, j] * v[i].dx(j) for i in range(2) for j in range(2)) * ufl.dx
L = ufl.inner(fem.Constant(strip, (0.0, 0.0)), v) * ufl.dx
rollers = hold(0, 0.0, lambda x: np.isclose(x[0], 0))
pin = hold(1, 0.0, lambda x: np.isclose(x[0] + x[1], 0))
grip = hold(0, STRETCH * LENGTH, lambda x: np.isclose(x[0], LENGTH))
bcs = [rollers, pin, grip]

problem = lod.LinearProblem(a, L, bcs=bcs, tolerance=options.tolerance)
uh = problem.solve()

report_sizes(V, problem.space)
error = lod.energy_error(a, uh, fine_solution(a, L, bcs))
report(f"Relative energy error after {problem.space.convergence.iterations} steps: {error:.1e}")
# A flow is the force of the body on its support, and the reaction is the opposite.
pull, hold_back = (-problem.boundary_flow(bc)[0] for bc in (grip, rollers))
report(f"Reaction force along the strip: {pull:.6f} at the grip, {hold_back:.6f} at the rollers")
report(f"The fibres stiffen the strip {pull / STRETCH * (1 - POISSON**2):.2f} times")

deviator = ufl.dev(stress(uh))
centre = von_mises.function_space.element.interpolation_points
von_mises.interpolate(fem.Expression(ufl.sqrt(1.5 * ufl.inner(deviator, deviator)), centre))

figure, axes = plotting.panels(3, 1)
figure.set_size_inches(7.5, 11)
deformed = {"displacement": uh, "scale": 10}
plotting.plot(young, ax=axes[0], title="Young's modulus", log=True, cmap="cividis")
plotting.plot(uh, ax=axes[1], title="displacement, drawn 10 times as large", **deformed)
limits = (pull / 10, 30 * pull)
plotting.plot(
    von_mises, ax=axes[2], title="von Mises stress", log=True, limits=limits, cmap="magma", **deformed
)
plotting.save_figure(figure, options.files[0])
lod.write_paraview(options.files[1], young=young, displacement=uh, von_mises=von_mises)
report_files(options)
