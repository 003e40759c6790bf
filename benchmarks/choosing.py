"""Errors, dimensions and times on hard coefficients, for choosing the operator, H and k.

    python benchmarks/choosing.py [--quick] [SPE10_LAYER_FILE ...]

A layer file holds the 60 × 220 permeabilities of one layer of SPE10, x fastest, in its first column.
"""

import sys
from pathlib import Path

import numpy as np
from _cases import Case, header, row, solved, timed
from dolfinx import fem
from ufl import TestFunction, TrialFunction, dx, grad, inner

import lod_fenicsx as lod

QUICK = "--quick" in sys.argv
FIELDS = {
    "islands": lambda x: lod.gallery.random_field(x, correlation_length=1 / 32),
    "stripes between nodes": lambda x: (np.abs(8 * x[1] % 1 - 1 / 2) < 1 / 8) & (np.abs(x[0] - 1 / 2) < 0.45),
    "stripes on nodes": lambda x: lod.gallery.stripes(x, periods=8),
}


def two_valued(name, alpha, coarse, fine):
    case = Case(2, coarse, fine)
    case.A.interpolate(lambda x: np.where(FIELDS[name](x), 1, alpha))
    return case


class Layer(Case):
    """Flow along y through a layer of SPE10, on 6 × 11 coarse cells."""

    def __init__(self, path):
        values = lod.read_field(path, shape=(60, 220), keyword=0)
        self.coarse, self.fine, self.A = lod.meshes_from_array(values, block=(10, 20), size=(1200, 2200))
        V = fem.functionspace(self.fine, ("Lagrange", 1))
        self.a = self.A * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
        self.L = fem.Constant(self.fine, 0.0) * TestFunction(V) * dx
        ends = [fem.locate_dofs_geometrical(V, lambda x, y=y: np.isclose(x[1], y)) for y in (0, 2200)]
        self.bcs = [fem.dirichletbc(value, dofs, V) for value, dofs in zip((1.0, 0.0), ends)]


def fine_solution(case):
    return case.fine_problem(
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    ).solve()


def decay(cases):
    header("Problem", "Operator", "Dimension", *(f"k = {k}" for k in range(1, 6)))
    for name, case in cases.items():
        fine = fine_solution(case)
        for operator in ("geometric-full", "spectral"):
            problems = [solved(case.problem(interpolation=operator, layers=k)) for k in range(1, 6)]
            errors = [f"{lod.energy_error(case.a, problem.u, fine):.1e}" for problem in problems]
            row(name, f"`{operator}`", problems[2].space.dim, *errors)


def costs(name, fine):
    header(f"{name}, h = 1/{fine}", "1/H", "k", "Dimension", "Seconds", "Error")
    for coarse in (8, 16, 32)[: 1 if QUICK else 3]:
        case = two_valued(name, 1e-6, coarse, fine)
        reference = fine_solution(case)
        for operator, k in [(op, k) for op in ("geometric-full", "spectral") for k in (2, 3, 4)]:
            seconds, problem = timed(lambda: solved(case.problem(interpolation=operator, layers=k)))  # noqa: B023
            error = lod.energy_error(case.a, problem.u, reference)
            row(f"`{operator}`", coarse, k, problem.space.dim, f"{seconds:.1f}", f"{error:.1e}")


layers = {
    f"SPE10, {Path(path).name.split('_')[0]}": Layer(path) for path in sys.argv[1:] if path != "--quick"
}
names = list(FIELDS)[: 1 if QUICK else 2]
decay({f"{name}, α = 1e-6": two_valued(name, 1e-6, 8, 64) for name in names} | layers)
for name in ("islands", "stripes on nodes")[: 1 if QUICK else 2]:
    costs(name, 64 if QUICK else 256)
