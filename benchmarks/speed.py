"""The time and memory of multiscale solves, against DOLFINx. It starts its own MPI runs.

F is the time of DOLFINx's LinearProblem with MUMPS Cholesky, on one rank and in the same process.
Run nothing else meanwhile, except with --ranks, which measures no time.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--quick", action="store_true", help="meshes 8 times coarser, to try the script")
parser.add_argument("--more", action="store_true", help="also the plain patch solver, and compiling")
parser.add_argument("--berea", metavar="FILE", help="a scan with the labels 0 and 255, for its row")
parser.add_argument("--spe10", metavar="FILE", help="the permeabilities of SPE10's model 2, for its row")
parser.add_argument("--scaling", action="store_true", help="instead: two ranks, and four million unknowns")
parser.add_argument("--ranks", action="store_true", help="instead: how 2, 4 and 8 ranks share the work")
options = parser.parse_args()


def last_line(script, *arguments, ranks=1, **variables):
    """The JSON that a script of this folder prints last."""
    command = ["mpirun", "-n", ranks, sys.executable, Path(__file__).with_name(script), *arguments]
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | variables
    if ranks > os.cpu_count():
        environment["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
    done = subprocess.run(
        [*map(str, command)], env=environment, check=True, stdout=subprocess.PIPE, text=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def measure(job, *extras, scale=1, **how):
    return last_line("_measure.py", job, scale / (8 if options.quick else 1), *extras, **how)


def row(*entries):
    print("|", " | ".join(map(str, entries)), "|", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def compare(case, seconds, run, *units):
    theirs = ", ".join(f"{unit} = {run[unit]:.1f} s" for unit in units)
    row(case, f"{seconds:.1f} s", theirs, ", ".join(f"{seconds / run[unit]:.2f} {unit}" for unit in units))


def compiling(job):
    """The seconds that a small first solve takes longer than a later one."""
    with tempfile.TemporaryDirectory() as folder:
        first, later = (measure(job, "cold", scale=1 / 16, NUMBA_CACHE_DIR=folder) for _ in range(2))
    return first["seconds"] - later["seconds"]


def speed():
    header("Case", "Ours", "Theirs", "Ratio")
    runs = {}
    for job, case in [
        ("paper", "the paper's size: triangles, 16 and 1024, k = 3"),
        ("small patches", "small patches: triangles, 64 and 512, k = 2"),
        ("hexahedra", "hexahedra, 8 and 64, k = 1"),
        ("one mesh", "one mesh of 1024² × 2 triangles, `layers=2`"),
    ]:
        run = runs[job] = measure(job, "F", *["plain"] * (options.more and job == "paper"))
        compare(f"{case}; error {run['error']:.0e}", run["seconds"], run, "F")
    run = last_line("changes.py", "--one", *["--quick"] * options.quick)
    case = f"from a local change in 2D to a new output, which is {run['error']:.0e} off"
    row(
        case,
        f"{run['ours']:.2f} s",
        f"BoomerAMG = {run['fresh']:.1f} s",
        f"{run['fresh'] / run['ours']:.1f} times sooner",
    )
    if options.berea:
        run = last_line("files.py", options.berea, "--phases", "0=0.01", "255=1", "--quiet")
        compare("`solve` on the Berea cube", run["seconds"], run, "multigrid")
    if options.spe10:
        run = last_line("files.py", options.spe10, "--size", 1200, 2200, 170, "--quiet")
        compare(f"`solve` on all of SPE10; peak {run['memory']:.1f} GiB", run["seconds"], run, "multigrid")
    if options.more:
        row("compiling on first use, on one mesh", f"{compiling('one mesh'):.0f} s", "", "")
        row("the same, with the paper's operators", f"{compiling('paper'):.0f} s", "", "")
    profile(runs)


def profile(runs):
    header("Phase", *runs)
    for phase in dict.fromkeys(phase for run in runs.values() for phase in run["phases"]):
        row(phase, *(f"{run['phases'].get(phase, 0) / run['seconds']:.0%}" for run in runs.values()))
    paper = runs["paper"]
    rates = [run["kernels"] and run["flops"][0] / run["kernels"] / paper["dgemm"] for run in runs.values()]
    row("patch flops, over DGEMM's rate", *(f"{rate:.0%}" if rate else "" for rate in rates))
    row("peak GiB", *(f"{run['memory'][0]:.2f}" for run in runs.values()))
    row("its forecast, over that", *(f"{run['forecast'] / run['memory'][0]:.2f}" for run in runs.values()))
    print(f"\nDGEMM runs at {paper['dgemm'] / 1e9:.0f} GFlop/s.")
    print(f"The paper's case takes {paper['flops'][0] / 1e9:.0f} GFlop.")
    if options.more:
        print(f"It is {paper['plain'] / paper['seconds']:.0f} times as fast as the plain patch solves alone.")


def scaling():
    header("Job, the better of two solves", "One rank", "Gain of two ranks", "Gain of two independent runs")
    runs = {}
    for job in ("one mesh", "quadrilaterals", "elasticity"):
        one, two = (measure(job, "again", ranks=ranks) for ranks in (1, 2))
        with ThreadPoolExecutor() as pool:
            side_by_side = max(run["best"] for run in pool.map(measure, [job] * 2, ["again"] * 2))
        runs[job], alone = one, one["best"]
        row(job, f"{alone:.1f} s", f"{alone / two['best']:.2f}", f"{2 * alone / side_by_side:.2f}")
    header("Four times the unknowns", "Time", "Times as long", "Peak", "Times as much")
    for job in ("one mesh", "quadrilaterals"):
        small, large = runs[job], measure(job, "again", scale=2)
        (less,), (more,) = small["memory"], large["memory"]
        longer = large["best"] / small["best"]
        row(job, f"{large['best']:.1f} s", f"{longer:.1f}", f"{more:.1f} GiB", f"{more / less:.1f}")


def sharing():
    header("Ranks, on one mesh", "Memory", "Patch flops", "Bytes sent", "All ranks' flops")
    for ranks in (2, 4, 8):
        run = measure("one mesh", "traffic", ranks=ranks)
        memory, flops, sent = (
            f"{max(run[name]) / sum(run[name]):.1%}" for name in ("memory", "flops", "sent")
        )
        memory += f" ({max(run['memory']):.2f} GiB)"
        sent += f" ({max(run['sent']) / 2**20:.0f} MiB)"
        row(ranks, memory, flops, sent, f"{sum(run['flops']) / 1e9:.0f} GFlop")


sharing() if options.ranks else scaling() if options.scaling else speed()
