"""A rubber strip with stiff fibres sags under a growing weight: a neo-Hookean solid, in steps of the load.

The left end is clamped. Each step starts from the last one's displacement.
"""

import numpy as np
import ufl
from _common import COMM, fibres, report, report_files, require_positive, start
from dolfinx import fem, mesh

import lod_fenicsx as lod
from lod_fenicsx import plotting

LENGTH = 3

options = start(
    __doc__,
    ["hyperelastic.png"],
    cells=(96, 16, "cells across the strip"),
    contrast=(100.0, 100.0, "the shear modulus of the fibres; that of the rubber is 1"),
    weight=(0.06, 0.06, "the final weight of a unit volume"),
    steps=(6, 3, "steps of the load"),
    seed=(0, 0, "the seed of the fibres"),
)
require_positive(options, "cells", "contrast", "weight", "steps")
cells = (LENGTH * options.cells, options.cells)
strip = mesh.create_rectangle(COMM, [(0, 0), (LENGTH, 1)], cells, mesh.CellType.quadrilateral)
shear = fem.Function(fem.functionspace(strip, ("DG", 0)))
shear.interpolate(lambda x: np.where(fibres(x, 120, options.seed, LENGTH), options.contrast, 1))

V = fem.functionspace(strip, ("Lagrange", 1, (2,)))
u, weight = fem.Function(V), fem.Constant(strip, 0.0)
deformation = ufl.Identity(2) + ufl.grad(u)
volume = ufl.ln(ufl.det(deformation))
stored = shear * ((ufl.inner(deformation, deformation) - 2) / 2 - volume + 2 * volume**2)
F = ufl.derivative((stored + weight * u[1]) * ufl.dx(degree=2), u)
clamp = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)

problem = lod.NonlinearProblem(F, u, bcs=[clamp])
weights, sags, tip = np.linspace(0, options.weight, options.steps + 1), [0.0], [(LENGTH, 0.5)]
for weight.value in weights[1:]:
    problem.solve()
    sags.append(-lod.point_values(u, tip)[0, 1])
    steps = problem.solver.getIterationNumber()
    report(f"Weight {float(weight):.3f}: the tip sags by {sags[-1]:.4f}, after {steps} Newton steps")

# The tangent at rest is linear elasticity.
at_rest = ufl.replace(F, {u: (rest := fem.Function(V))})
linear = lod.LinearProblem(ufl.derivative(at_rest, rest), -at_rest, bcs=[clamp]).solve()
linear_sag = -lod.point_values(linear, tip)[0, 1]
report(f"Sag at the last step: {sags[-1]:.4f}, and {linear_sag:.4f} by linear elasticity")

figure, (picture, curve) = plotting.panels(1, 2)
plotting.plot(shear, ax=picture, title="shear modulus", log=True, cmap="cividis", displacement=u, scale=1)
curve.plot(weights, sags, "o-", label="neo-Hookean")
curve.plot(weights[[0, -1]], [0, linear_sag], "--", label="linear")
curve.set(xlabel="weight", ylabel="sag of the tip")
curve.legend()
plotting.save_figure(figure, options.files[0])
report_files(options)
