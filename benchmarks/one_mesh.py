"""One mesh with all defaults, against DOLFINx with MUMPS and with BoomerAMG to 1e-6.

python benchmarks/one_mesh.py [--quick]
"""

import sys

from _cases import MUMPS, ROUGH_MULTIGRID, Composite, header, row, timed

import lod_fenicsx as lod


def measure(n, report):
    case = Composite("triangle", n)
    direct, exact = timed(lambda: case.fine_problem(MUMPS).solve())
    multigrid = timed(lambda: case.fine_problem(ROUGH_MULTIGRID).solve())[0]

    def job(name, work, before=0):
        seconds, uh = timed(work)
        seconds += before
        error = lod.energy_error(case.a, uh, exact)
        report(
            name, f"{seconds:.1f} s", f"{error:.0e}", f"{seconds / direct:.2f}", f"{seconds / multigrid:.2f}"
        )

    job("a solve with `tolerance=1e-6`", lambda: case.problem(tolerance=1e-6).solve())
    set_up, problem = timed(case.problem)
    job("a solve with all defaults", problem.solve, set_up)
    job("a load to 1e-6 on that space", lambda: problem.space.solve(case.L, tolerance=1e-6))
    job("each further one", lambda: problem.space.solve(case.L, tolerance=1e-6))
    report("MUMPS and BoomerAMG", f"{direct:.1f} s and {multigrid:.1f} s", "", "", "")


measure(64, lambda *_: None)  # Warms the caches of compiled forms and loops.
header("Job", "Time", "Error", "Over MUMPS", "Over BoomerAMG")
measure(64 if "--quick" in sys.argv else 1024, row)
