"""Whole jobs in time and frequency, set-up included, against the fine problem with MUMPS.

    python benchmarks/dynamics.py [--quick]

The fine solver's steps and frequencies are timed on a sample. Its frequencies are real, undamped
factorisations, which favours it.
"""

import sys

import numpy as np
import ufl
from _cases import MUMPS, Composite, header, row, timed
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from slepc4py import SLEPc

import lod_fenicsx as lod

QUICK = "--quick" in sys.argv
SMALL, FULL = (50, 20, 10), (1000, 200, 100)  # steps, frequencies and eigenvalues
SAMPLE = 8
RADIUS = 0.08


def spot(offsets):
    return np.clip(1 - (offsets[0] ** 2 + offsets[1] ** 2) / RADIUS**2, 0, None) ** 2


def fine_matrix(case, form, diagonal=1.0):
    matrix = petsc.assemble_matrix(fem.form(form), bcs=case.bcs, diag=diagonal)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def fine_eigenvalues(case, m, count):
    eps = SLEPc.EPS().create()
    eps.setOperators(fine_matrix(case, case.a), fine_matrix(case, m, 0.0))
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    eps.setTarget(0)
    eps.setDimensions(count)
    eps.setTolerances(1e-3)  # Eigenvalues are far more accurate than this residual.
    eps.getST().setType("sinvert")
    pc = eps.getST().getKSP().getPC()
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    eps.solve()
    values = np.sort([eps.getEigenvalue(i).real for i in range(count)])
    eps.destroy()
    return values


def fine_heat_seconds(case, m, dt):
    """Of the first solve, and of the product and back-substitution of each step. The load is free."""
    factorising, problem = timed(
        lambda: petsc.LinearProblem(
            m + fem.Constant(case.mesh, dt) * case.a,
            case.L,
            bcs=case.bcs,
            petsc_options=MUMPS,
            petsc_options_prefix="fine_",
        )
    )
    factorising += timed(problem.solve)[0]
    M = fine_matrix(case, m)

    def step():
        M.mult(problem.x, problem.b)
        problem.solver.solve(problem.b, problem.x)

    return factorising, timed(step, SAMPLE)[0]


def jobs(n, report, sizes):
    steps, frequencies, count = sizes
    case = Composite("quadrilateral", n, contrast=100)
    m, sensors = case.u * case.v * ufl.dx, [(0.5, 0.5), (0.3, 0.7), case.L]
    theirs, exact = timed(lambda: fine_eigenvalues(case, m, count))
    top = exact[-1]

    build, space = timed(lambda: case.space(mass=m, max_eigenvalue=top))
    seconds, (values, _) = timed(lambda: space.eigenpairs(m, count))
    report(
        f"{count} eigenvalues",
        build + seconds,
        theirs,
        f"{np.abs(values / exact - 1).max():.2%} off",
        space,
    )

    omegas, damping = np.linspace(0, top / 2, frequencies) ** 0.5, (0.04 * exact[0] ** 0.5, 0)
    load = lod.point_source(case.V, [(0.4, 0.4)])
    seconds, _ = timed(lambda: space.model([load], sensors).harmonic(omegas, [1], damping))
    shifted = case.a - fem.Constant(case.mesh, top / 4) * m
    problem = petsc.LinearProblem(
        shifted, case.L, bcs=case.bcs, petsc_options=MUMPS, petsc_options_prefix="fine_"
    )
    problem.solve()  # The others reuse its analysis.
    report(f"{frequencies} frequencies", build + seconds, frequencies * timed(problem.solve)[0], "", space)
    del problem

    times = np.linspace(0, 200 / top, steps + 1)

    def path(t):
        angle = 2 * np.pi * t / times[-1]
        return 0.5 + 0.3 * np.cos(angle), 0.5 + 0.2 * np.sin(angle)

    source = lod.MovingSource(spot, path, RADIUS, np.linspace(0, times[-1], 201))
    seconds, run = timed(lambda: space.model([source], sensors).heat(times, lambda t: 1))
    once, each = fine_heat_seconds(case, m, times[1])
    report(f"{steps} heat steps with a moving source", build + seconds, once + steps * each, "", space)
    seconds, errors = timed(run.estimate_error)
    report("its error estimate, against one fine solve", seconds, once, f"it gives {errors.max():.2%}", space)


def report(job, ours, theirs, note, space):
    row(
        job,
        f"{ours:.0f} s",
        f"{theirs:.0f} s",
        f"{theirs / ours:.1f}",
        f"dimension {space.dim}{', ' * bool(note)}{note}",
    )


if not QUICK:
    jobs(48, lambda *_: None, SMALL)  # Warms the caches of compiled forms and loops.
header("Job", "Ours", "Fine", "Times faster", "")
jobs(48 if QUICK else 1024, report, SMALL if QUICK else FULL)
