"""Times `lod-fenicsx solve`, and compares its answer with that of CG and BoomerAMG on the fine mesh.

It takes the command's arguments: python benchmarks/files.py FILE [options]
Both times run from the file to the answer. Run it twice, so that the forms and kernels are compiled.
"""

import json
import resource
import sys
import time

from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI

import lod_fenicsx as lod
from lod_fenicsx.cli import commands
from lod_fenicsx.cli.console import Console, as_text
from lod_fenicsx.cli.options import parse

COMM = MPI.COMM_WORLD
REDUCTIONS = (1e-4, 1e-8)  # Of the residual: one for a fair time, and one for a reference answer.


def multigrid(model, reduction):
    options = {
        "ksp_type": "cg",
        "ksp_rtol": reduction,
        "ksp_atol": 0,
        "ksp_norm_type": "natural",
        "ksp_error_if_not_converged": True,
        "pc_type": "hypre",
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
        "pc_hypre_boomeramg_strong_threshold": 0.5 if model.dim == 3 else 0.25,
    }
    problem = LinearProblem(
        model.a, model.L, bcs=model.bcs, petsc_options=options, petsc_options_prefix="fine_"
    )
    uh = problem.solve()
    for bc in model.bcs:  # CG meets them only to its tolerance.
        bc.set(uh.x.array)
    return model.answers(uh), problem.solver.getIterationNumber()


def main():
    lod.abort_on_error()
    options = parse(["solve", *sys.argv[1:]])
    start = time.perf_counter()
    with Console(options.quiet) as console:
        report = commands.solve(options, console)
    report["seconds"] = time.perf_counter() - start
    report["peak_GiB_of_all_ranks"] = (
        COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
    )
    if COMM.rank == 0:
        print(as_text(report), flush=True)

    answer = "effective_conductivity" if "effective_conductivity" in report else "energy"
    summary = {"seconds": report["seconds"], "memory": report["peak_GiB_of_all_ranks"]}
    for reduction in REDUCTIONS:
        start = time.perf_counter()
        answers, iterations = multigrid(commands.read(options).model(), reduction)
        seconds = time.perf_counter() - start
        summary.setdefault("multigrid", seconds)
        if COMM.rank == 0:
            print(
                f"multigrid to {reduction:g}: {answers[answer]:.8g} after {iterations} iterations and "
                f"{seconds:.1f} s; LOD differs by {report[answer] / answers[answer] - 1:+.1e}",
                flush=True,
            )
    if COMM.rank == 0:
        print(json.dumps(summary))


if __name__ == "__main__":
    main()
