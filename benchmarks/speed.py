"""The time and memory of one solve, against DOLFINx with MUMPS. It starts its own MPI runs:

    python benchmarks/speed.py [--quick] [--ranks]

The unit F is the time of DOLFINx's LinearProblem with MUMPS Cholesky, on one rank, in the same process.
Run nothing else meanwhile, except with --ranks, which measures no time.
"""

import argparse
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--quick", action="store_true", help="meshes 8 times coarser, to try the script")
parser.add_argument(
    "--ranks", action="store_true", help="print how the work is shared among 2, 4 and 8 ranks instead"
)
options = parser.parse_args()
PAPER = 2, 16, 1024, 3


def measure(dim, coarse, fine, layers, *extras, ranks=1):
    sizes = (max(2, coarse // 8), fine // 8) if options.quick else (coarse, fine)
    command = [
        "mpirun",
        "-n",
        ranks,
        sys.executable,
        Path(__file__).with_name("_measure.py"),
        dim,
        *sizes,
        layers,
        *extras,
    ]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    if ranks > os.cpu_count():
        environment["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
    output = subprocess.run(
        [*map(str, command)], env=environment, check=True, stdout=subprocess.PIPE, text=True
    )
    return json.loads(output.stdout.splitlines()[-1])


def row(*entries):
    print("|", " | ".join(entries), "|", flush=True)


def in_units_of_F(run):
    return f"{run['seconds'] / run['F']:.2f} F ({run['seconds']:.1f} s, F = {run['F']:.1f} s)"


def speed():
    print("| Case | Measured |\n|---|---|")
    paper = measure(*PAPER, "fine", "details", "again")
    row("triangles, 16 and 1024, k = 3, one rank", in_units_of_F(paper))
    row(
        "the same, against the plain patch solves alone",
        f"{paper['plain'] / paper['seconds']:.0f} times faster",
    )
    two = measure(*PAPER, "again", ranks=2)["best"]
    with ThreadPoolExecutor() as pool:
        side_by_side = max(run["best"] for run in pool.map(lambda _: measure(*PAPER, "again"), range(2)))
    gains = paper["best"] / two, 2 * paper["best"] / side_by_side
    row(
        "the same, on two ranks (the best of three solves on each)",
        "{:.2f} times faster; two independent runs gain {:.2f}".format(*gains),
    )
    row("the same, peak memory of the process on one rank", f"{paper['memory'][0]:.2f} GiB")
    many = measure(2, 64, 512, 2, "fine")
    row("many small patches: triangles, 64 and 512, k = 2", in_units_of_F(many))
    boxes = measure(3, 8, 64, 1, "fine")
    row("hexahedra, 8 and 64, k = 1", in_units_of_F(boxes))
    small, large = measure(2, 32, 256, 2), measure(2, 128, 1024, 2)
    growth = [run["memory"][0] - run["at start"][0] for run in (small, large)]
    row(
        "16 times the coarse cells: 32 and 256 to 128 and 1024, k = 2",
        f"{large['seconds'] / small['seconds']:.1f} times the time; "
        f"{large['memory'][0] / small['memory'][0]:.1f} times "
        f"the memory, or {growth[1] / max(growth[0], 1e-3):.1f} without what the process had at its start",
    )
    row(
        "CG with BoomerAMG to 1e-8, on the first case", in_units_of_F(paper | {"seconds": paper["multigrid"]})
    )

    runs = paper, many, boxes
    print("\n| Phase | 16 and 1024 | 64 and 512 | hexahedra |\n|---|---|---|---|")
    for phase in paper["phases"]:
        row(phase, *(f"{run['phases'][phase] / run['seconds']:.0%}" for run in runs))
    rates = [run["flops"][0] / run["kernels"] for run in runs]
    row(
        "flop rate of the patch kernels, as a share of DGEMM's",
        *(f"{rate / paper['dgemm']:.0%}" for rate in rates),
    )
    row(
        "GiB that the heavy work adds, estimated and real",
        *(f"{run['estimated growth']:.2f}, {run['growth']:.2f}" for run in runs),
    )
    print(
        f"\nDGEMM runs at {paper['dgemm'] / 1e9:.0f} GFlop/s. "
        f"The first case takes {paper['flops'][0] / 1e9:.0f} GFlop."
    )


def sharing():
    print("The largest rank's share, for triangles, 16 and 1024, k = 3:\n")
    print("| Ranks | Memory | Patch flops | Bytes sent | All ranks' flops |\n|---|---|---|---|---|")
    for ranks in (2, 4, 8):
        run = measure(*PAPER, "traffic", ranks=ranks)
        memory, flops, sent = (
            f"{max(run[name]) / sum(run[name]):.1%}" for name in ("memory", "flops", "sent")
        )
        memory, sent = (
            f"{memory} ({max(run['memory']):.2f} GiB)",
            f"{sent} ({max(run['sent']) / 2**20:.0f} MiB)",
        )
        row(str(ranks), memory, flops, sent, f"{sum(run['flops']) / 1e9:.0f} GFlop")


sharing() if options.ranks else speed()
