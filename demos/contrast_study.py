"""The paper's study: the error against the patch size, for each coefficient, operator and contrast.

    mpirun python demos/contrast_study.py

Each row is saved as it finishes. Run the same command again to go on after a stop.
"""

import argparse
import itertools
import sys
import time
from pathlib import Path

from _study_report import OPERATORS, draw, rates
from _study_table import Run, Table
from mpi4py import MPI
from tqdm import tqdm

import lod_fenicsx as lod

COMM = MPI.COMM_WORLD
PAPER = {
    "coarse": 16,
    "fine": 1024,
    "periods": 16,
    "alphas": [float(f"1e-{n}") for n in range(1, 7)],
    "layers": range(1, 7),
}
QUICK = {"coarse": 8, "fine": 128, "periods": 8, "alphas": [1e-1, 1e-3, 1e-6], "layers": range(1, 5)}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a small copy of the study, with fewer runs")
    parser.add_argument("--coefficients", nargs="+", choices=lod.gallery.NAMES, default=lod.gallery.NAMES)
    parser.add_argument(
        "--interpolations",
        nargs="+",
        choices=[*OPERATORS, "averaged", "clement", "spectral"],
        default=OPERATORS,
    )
    parser.add_argument("--alphas", nargs="+", type=float)
    parser.add_argument("--layers", nargs="+", type=int)
    parser.add_argument("--coarse", type=int, help="1/H")
    parser.add_argument("--fine", type=int, help="1/h")
    parser.add_argument("--periods", type=int, help="stripes and balls lie 1/periods apart")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--correlation-length", type=float, default=1 / 16)
    parser.add_argument("--output", type=Path, help="the CSV file; the figures go beside it")
    quick = parser.parse_args().quick
    parser.set_defaults(
        **QUICK if quick else PAPER, output=Path("results", f"contrast_study{'_quick' * quick}.csv")
    )
    return parser.parse_args()


def cost(run: Run) -> float:
    """Roughly in proportion to a run's time, for the estimate of the time left."""
    return 4 + run[3] ** 2


def compute(runs: list[Run], settings: dict, table: Table | None) -> None:
    bar_format = "{l_bar}{bar}| {elapsed} spent, {remaining} left"
    with tqdm(
        total=sum(map(cost, runs)), bar_format=bar_format, smoothing=0, disable=not (table and runs)
    ) as bar:
        for name, of_coefficient in itertools.groupby(runs, lambda run: run[0]):
            problem = lod.gallery.experiment(name, alpha=1, **settings)
            for alpha, of_contrast in itertools.groupby(of_coefficient, lambda run: run[2]):
                wanted = list(of_contrast)
                bar.set_description(f"{name}, α = {alpha:g}")
                problem.alpha = alpha
                reference = problem.fine_solution()
                for operator, layers, uh in lod.compare(
                    problem.a,
                    problem.L,
                    coarse_mesh=problem.coarse_mesh,
                    bcs=problem.bcs,
                    interpolations=list(dict.fromkeys(run[1] for run in wanted)),
                    layers=sorted({run[3] for run in wanted}),
                ):
                    if (run := (name, operator, alpha, layers)) in wanted:
                        error = lod.energy_error(problem.a, uh, reference)
                        bar.update(cost(run))
                        if table:
                            table.add(run, error)


def main() -> None:
    arguments = parse_arguments()
    settings = {
        name: vars(arguments)[name] for name in ("coarse", "fine", "periods", "seed", "correlation_length")
    }
    table, refusal = None, None
    if COMM.rank == 0:
        try:
            table = Table(arguments.output, settings)
        except (OSError, ValueError) as error:
            refusal = str(error)
    if COMM.bcast(refusal):
        sys.exit(refusal or 1)

    done = COMM.bcast(table and set(table.errors))
    choices = arguments.coefficients, arguments.alphas, arguments.layers, arguments.interpolations
    everything = [
        (name, op, alpha, k) for name, alpha, k, op in itertools.product(*map(dict.fromkeys, choices))
    ]
    runs = [run for run in everything if run not in done]
    start, cpu = time.perf_counter(), time.process_time()
    compute(runs, settings, table)
    wall, cpu = time.perf_counter() - start, COMM.allreduce(time.process_time() - cpu)
    if table:
        table.close()
        draw(arguments.output)
        print(rates(arguments.output))
        print(
            f"{len(runs)} runs took {wall:.0f} s ({cpu:.0f} s of CPU). "
            f"{len(everything) - len(runs)} were there already."
        )
        print(f"The table is {arguments.output}, and the figures are beside it.")


if __name__ == "__main__":
    lod.abort_on_error()
    main()
