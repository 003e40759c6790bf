"""Unsymmetric, indefinite and nonlinear problems against DOLFINx's own classes, to an error of 1e-6.

    python benchmarks/nonlinear.py [--quick] [JOB...]

Each side counts its set-up and its assembly, on one rank. A rival is stopped for free at the first step of
Newton's method or of GMRES whose true error is small enough. Its Newton steps have no line search.
"""

import argparse
import time
from functools import partial

import numpy as np
import ufl
from _cases import Composite, header, row, timed
from _rivals import TUNED
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import lod_fenicsx as lod

TOLERANCE = 1e-6
RIVALS = TUNED | {
    "LU": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    "BoomerAMG": TUNED["BoomerAMG"] | {"ksp_type": "gmres", "ksp_gmres_restart": 100, "ksp_max_it": 300},
}
NEWTON = {"snes_linesearch_type": "none", "snes_max_it": 30, "ksp_rtol": 1e-3}


def plate(n, contrast=1e3):
    case = Composite("quadrilateral", n, contrast)
    return case, fem.Function(case.V)


def convection(n, speed):
    case, _ = plate(n)
    velocity = fem.Constant(case.mesh, (0.8 * speed, 0.6 * speed))
    return case, None, case.a + ufl.dot(velocity, ufl.grad(case.u)) * case.v * ufl.dx - case.L


def helmholtz(n):
    case, _ = plate(n, 10)
    return case, None, case.a - (12 * np.pi) ** 2 * case.u * case.v * ufl.dx - case.L


def conductivity(n):
    case, u = plate(n)
    flow = case.A * (1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(case.v))
    return case, u, flow * ufl.dx(degree=3) - 20 * case.L


def radiation(n):
    case, u = plate(n)
    return case, u, ufl.action(case.a, u) + ((1 + u) ** 4 - 1) * case.v * ufl.ds - 20 * case.L


def p_laplacian(n):
    case, u = plate(n)
    flow = case.A * ufl.sqrt(1e-2 + ufl.grad(u) ** 2) * ufl.inner(ufl.grad(u), ufl.grad(case.v))
    return case, u, flow * ufl.dx(degree=2) - case.L


def neo_hookean(n, weight=0.0, squeeze=0.0):
    case = Composite("hexahedron", n, elastic=True)
    u = fem.Function(case.V)
    F = ufl.as_matrix(np.diag([1 - squeeze, 1, 1])) + ufl.grad(u)
    volume = ufl.ln(ufl.det(F))
    energy = case.A * ((ufl.inner(F, F) - 3) / 2 - volume + 0.75 * volume**2) * ufl.dx(degree=2)
    return case, u, ufl.derivative(energy, u, case.v) - fem.Constant(case.mesh, weight) * case.L


JOBS = {
    "convection": ("convection at Péclet 10, 512²", partial(convection, speed=10), 512, ["LU", "BoomerAMG"]),
    "strong": ("convection at Péclet 400, 512²", partial(convection, speed=400), 512, ["LU", "BoomerAMG"]),
    "helmholtz": ("Helmholtz with six waves, 512²", helmholtz, 512, ["LU", "MUMPS"]),
    "conductivity": ("a conductivity k(u), 512²", conductivity, 512, ["LU", "BoomerAMG"]),
    "radiation": ("a radiating boundary, 512²", radiation, 512, ["CHOLMOD", "BoomerAMG"]),
    "p-laplacian": ("the p-Laplacian with p = 3, 512²", p_laplacian, 512, ["CHOLMOD", "BoomerAMG"]),
    "sagging": ("a neo-Hookean composite that sags, 36³", partial(neo_hookean, weight=1.0), 36, ["CHOLMOD"]),
    "squeezed": ("that, squeezed by 1%, 24³", partial(neo_hookean, squeeze=0.01), 24, ["CHOLMOD", "MUMPS"]),
}


def problem_of(module, case, u, F, **options):
    """The two modules take the same call."""
    if u is None:
        return module.LinearProblem(ufl.lhs(F), ufl.rhs(F), bcs=case.bcs, **options)
    u.x.array[:] = 0
    return module.NonlinearProblem(F, u, bcs=case.bcs, **options)


def ours(*job, **options):
    return problem_of(lod, *job, **options).solve().x.array.copy()


def theirs(name, case, u, F, error):
    """The seconds, or infinity if it fails."""
    unpaid = 0.0

    def test(solver, step, _):
        nonlocal unpaid
        start = time.perf_counter()
        values = solver.buildSolution() if u is None else solver.getSolution()
        is_done = step > 0 and error(values.array_r) <= TOLERANCE
        unpaid += time.perf_counter() - start
        return PETSc.KSP.ConvergedReason.CONVERGED_RTOL * int(is_done)

    def solve():
        options = RIVALS[name] | ({} if u is None else NEWTON)
        problem = problem_of(petsc, case, u, F, petsc_options=options, petsc_options_prefix="rival_")
        problem.solver.setConvergenceTest(test)
        return problem.solve().x.array

    try:
        seconds, values = timed(solve)
    except PETSc.Error:  # CHOLMOD has met a tangent that is not definite.
        return np.inf
    return seconds - unpaid if error(values) <= TOLERANCE else np.inf


def measure(make, size, rivals, **options):
    job = make(size)
    seconds, values = timed(lambda: ours(*job, **options))
    # A rival that comes within the tolerance of this solution also confirms it.
    exact, K = ours(*job, tolerance=1e-8), fem.assemble_matrix(fem.form(job[0].a)).to_scipy()

    def error(found):
        return abs((found - exact) @ (K @ (found - exact)) / (exact @ (K @ exact))) ** 0.5

    return seconds, error(values), {name: theirs(name, *job, error) for name in rivals}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("jobs", nargs="*", choices=JOBS, metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    arguments = parser.parse_args()
    header("Job", "Ours", "Error", "Rivals", "Ours over the best")
    for title, make, size, rivals in map(JOBS.get, arguments.jobs or JOBS):
        for subdomains in (8, None):  # This loads all compiled code.
            seconds, error, others = measure(make, 40 if size > 100 else 8, rivals, subdomains=subdomains)
        if not arguments.quick:
            seconds, error, others = measure(make, size, rivals)
        times = [
            f"{name} {took:.3g} s" if took < np.inf else f"{name} fails" for name, took in others.items()
        ]
        row(
            title,
            f"{seconds:.3g} s",
            f"{error:.0e}",
            ", ".join(times),
            f"{seconds / min(others.values()):.2f}",
        )
