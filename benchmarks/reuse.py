"""What a space that is built once saves: queries, loading, and the cost of knowing the error.

    python benchmarks/reuse.py [--quick]

The fine solvers answer any number of loads with one adjoint solve for each output. Their time for that is
scaled up from a sample, which MUMPS solves as a block.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from _cases import COMM, MUMPS, ROUGH_MULTIGRID, Composite, header, row, solved, timed
from petsc4py import PETSc

import lod_fenicsx as lod


def fine_times(case, options, sample):
    """The seconds of a solver's first solve, and of each further one."""
    first, problem = timed(lambda: solved(case.fine_problem(options)))
    loads = np.asfortranarray(np.outer(problem.b.array, np.ones(sample)))
    B = PETSc.Mat().createDense((problem.b.getSizes(), (None, sample)), array=loads, comm=COMM)
    X = B.duplicate()
    each = timed(lambda: problem.solver.matSolve(B, X))[0] / sample
    B.destroy(), X.destroy()
    return first, each


def measure(n, report):
    case = Composite("triangle", n)
    rivals = {"MUMPS": fine_times(case, MUMPS, 16), "BoomerAMG": fine_times(case, ROUGH_MULTIGRID, 2)}
    build, space = timed(case.space)
    for count in (4, 400):
        points = np.random.default_rng(0).random((count, 2))
        prepare, _ = timed(lambda points=points: space.query("cells", points))
        theirs, name = min((first + (count - 1) * each, name) for name, (first, each) in rivals.items())
        report(
            f"{count} outputs for a load on each subdomain, set-up included", build + prepare, name, theirs
        )

    uh = space.solve(case.L)
    seconds = timed(lambda: space.estimate_error(uh, case.L))[0]
    report("the first `estimate_error`", seconds, "BoomerAMG", rivals["BoomerAMG"][0])
    with tempfile.TemporaryDirectory() as folder:
        space.save(path := COMM.bcast(Path(folder, "space.lod")))
        seconds, loaded = timed(lambda: lod.MultiscaleSpace.load(path, case.a, bcs=case.bcs))
        report(f"`load`, of {path.stat().st_size / 2**20:.0f} MiB", seconds, "a rebuild", build)
        seconds += timed(loaded.update)[0]
        report("the same, with the factors that its first solve makes", seconds, "a rebuild", build)
        COMM.barrier()


def report(job, ours, other, theirs):
    row(job, f"{ours:.1f} s", other, f"{theirs:.1f} s", f"{theirs / ours:.1f}")


measure(32, lambda *_: None)  # Warms the caches of compiled forms and loops.
header("Job", "Ours", "Against", "Theirs", "Times faster")
measure(64 if "--quick" in sys.argv else 1024, report)
