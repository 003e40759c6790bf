"""The time and memory of multiscale solves, against DOLFINx. Each case has its own process.

F is the time of DOLFINx's LinearProblem with MUMPS Cholesky, on one rank and in the same process.
Each side counts the better of two solves. Run nothing else meanwhile.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

from _table import header, row

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--quick", action="store_true", help="meshes 8 times coarser, to try the script")
parser.add_argument("--plain", action="store_true", help="also time the plain patch solver")
parser.add_argument("--berea", metavar="FILE", help="a scan with the labels 0 and 255, for its row")
parser.add_argument("--spe10", metavar="FILE", help="the permeabilities of SPE10's model 2, for its row")
options = parser.parse_args()


def last_line(script, *arguments):
    """The JSON that a script of this folder prints last."""
    command = [sys.executable, Path(__file__).with_name(script), *map(str, arguments)]
    printed = subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, text=True)
    return json.loads(printed.splitlines()[-1])


def compare(case, seconds, run, *units):
    theirs = ", ".join(f"{unit} = {run[unit]:.1f} s" for unit in units)
    row(case, f"{seconds:.1f} s", theirs, ", ".join(f"{seconds / run[unit]:.2f} {unit}" for unit in units))


def speed():
    header("Case", "Ours", "Theirs", "Ratio")
    runs, scale = {}, 1 / 8 if options.quick else 1
    for job, case in [
        ("paper", "the paper's size: triangles, 16 and 1024, k = 3"),
        ("small patches", "small patches: triangles, 64 and 512, k = 2"),
        ("hexahedra", "hexahedra, 8 and 64, k = 1"),
        ("one mesh", "one mesh of 1024² × 2 triangles, `layers=2`"),
    ]:
        extras = ["plain"] if options.plain and job == "paper" else []
        run = runs[job] = last_line("_measure.py", job, scale, *extras)
        compare(f"{case}; error {run['error']:.0e}", run["best"], run, "F")
    if options.berea:
        run = last_line("files.py", options.berea, "--phases", "0=0.01", "255=1", "--quiet")
        compare("`solve` on the Berea cube", run["seconds"], run, "multigrid")
    if options.spe10:
        run = last_line("files.py", options.spe10, "--size", 1200, 2200, 170, "--quiet")
        compare(f"`solve` on all of SPE10; peak {run['memory']:.1f} GiB", run["seconds"], run, "multigrid")
    profile(runs)


def profile(runs):
    header("Phase", *runs)
    for phase in dict.fromkeys(phase for run in runs.values() for phase in run["phases"]):
        row(phase, *(f"{run['phases'].get(phase, 0) / run['seconds']:.0%}" for run in runs.values()))
    paper = runs["paper"]
    rates = [run["kernels"] and run["flops"] / run["kernels"] / paper["dgemm"] for run in runs.values()]
    row("patch flops, over DGEMM's rate", *(f"{rate:.0%}" if rate else "" for rate in rates))
    row("peak GiB", *(f"{run['memory']:.2f}" for run in runs.values()))
    row("its forecast, over that", *(f"{run['forecast'] / run['memory']:.2f}" for run in runs.values()))
    print(f"\nDGEMM runs at {paper['dgemm'] / 1e9:.0f} GFlop/s.")
    print(f"The paper's case takes {paper['flops'] / 1e9:.0f} GFlop.")
    if options.plain:
        print(f"It is {paper['plain'] / paper['seconds']:.0f} times as fast as the plain patch solves alone.")


speed()
