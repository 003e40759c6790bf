"""What a space that is built once saves: queries, updates, loading, and the cost of knowing the error.

python benchmarks/reuse.py [--quick]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from _cases import COMM, MULTIGRID, MUMPS, Case, solved, timed

import lod_fenicsx as lod

SHRINK = 4 if "--quick" in sys.argv else 1


def report(*entries):
    if COMM.rank == 0:
        print("|", " | ".join(entries), "|", flush=True)


def ratio(name, ours, other, theirs):
    report(name, f"{ours:.3g} s", other, f"{theirs:.3g} s", f"{theirs / ours:.3g}")


def fine_times(case, options):
    """The seconds of a solver's set-up, and of each solve after it."""
    first, problem = timed(lambda: solved(case.fine_problem(options)))
    each = timed(lambda: problem.solver.solve(problem.b, problem.x), repeats=2)[0]
    return first - each, each


def one_space(coarse, fine, ratio=ratio):
    case = Case(2, coarse, fine)
    mumps, multigrid = fine_times(case, MUMPS), fine_times(case, MULTIGRID)
    build, space = timed(case.space)
    outputs = [(0.3, 0.3), (0.7, 0.6), case.L, lod.Flow(case.bcs[0])]
    prepare, query = timed(lambda: space.query("cells", outputs))
    amplitudes = np.random.default_rng(0).random(len(query.centroids))
    each = timed(lambda: query(amplitudes), repeats=1000)[0]
    ratio("a query: a load on each coarse cell, 4 outputs", each, "a back-substitution", mumps[1])
    for name, (start, solve) in (("MUMPS", mumps), ("BoomerAMG", multigrid)):
        queries = max(1, np.ceil((build + prepare - start) / (solve - each)))
        ratio(
            f"space and query set-up; it pays after {queries:.0f} queries",
            build + prepare,
            f"{name}'s set-up",
            start,
        )

    seconds, uh = timed(lambda: space.solve(case.L, rhs_correction=False))
    ratio("`solve` without correction", seconds, "a back-substitution", mumps[1])
    ratio(
        "`estimate_error`",
        timed(lambda: space.estimate_error(uh, case.L))[0],
        "a multigrid solve",
        sum(multigrid),
    )

    with tempfile.TemporaryDirectory() as folder:
        path = COMM.bcast(Path(folder, "space.lod"))
        space.save(path)
        loads = []
        for _ in range(3):
            loaded = None
            seconds, loaded = timed(
                lambda: lod.MultiscaleSpace.load(path, case.a, coarse_mesh=case.coarse, bcs=case.bcs)
            )
            loads.append(seconds)
        seconds = np.median(loads)
        ratio(
            f"`load`, of {path.stat().st_size / 2**20:.0f} MiB (median of three)", seconds, "a rebuild", build
        )
        first = timed(lambda: loaded.solve(case.L, rhs_correction=False))[0]
        again = timed(lambda: loaded.solve(case.L, rhs_correction=False))[0]
        ratio(
            "`load`, with the set-up that its first solve does", seconds + first - again, "a rebuild", build
        )
        COMM.barrier()


def spectral(coarse, fine, ratio=ratio):
    case = Case(2, coarse, fine)
    seconds = [
        timed(lambda name=name: case.problem(interpolation=name).solve())[0]
        for name in ("spectral", "geometric-full")
    ]
    ratio("a solve with `spectral`", seconds[0], "one with `geometric-full`", seconds[1])


def update(coarse, fine, ratio=ratio):
    case = Case(2, coarse, fine)
    build, space = timed(lambda: case.space(layers=2))
    x = case.A.function_space.tabulate_dof_coordinates()[:, :2] * coarse - coarse // 2
    inside, seconds = (x.min(axis=1) > 0) & (x.sum(axis=1) < 1), []
    for _ in range(3):
        case.A.x.array[inside] = np.where(case.A.x.array[inside] < 1, 1, 1e-3)
        seconds.append(timed(space.update)[0])
    ratio(f"`update` of one coarse cell, {coarse} and {fine}, k = 2", np.median(seconds), "a rebuild", build)


for warm_up in (one_space, spectral, update):
    warm_up(4, 32, ratio=lambda *_: None)
report("Ours", "Time", "Against", "Time", "Times faster"), report(*["---"] * 5)
one_space(16 // SHRINK, 1024 // SHRINK**2)
spectral(16 // SHRINK, 1024 // SHRINK**2)
update(32 // SHRINK, 256 // SHRINK)
update(32 // SHRINK, 1024 // SHRINK**2)
