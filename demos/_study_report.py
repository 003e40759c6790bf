"""The study's figures and its fitted decay rates, from its CSV file."""

from pathlib import Path

import numpy as np
from _study_table import read_errors
from matplotlib.figure import Figure

OPERATORS = ["scott-zhang", "nodal", "geometric", "geometric-full", "weighted", "quasi-monotone"]
ROUND_OFF = 1e-9


def draw(path: Path) -> None:
    """The paper's figures: for each coefficient, a panel for each operator and a line for each α."""
    errors = read_errors(path)
    for name in dict.fromkeys(run[0] for run in errors):
        runs = sorted(run for run in errors if run[0] == name)
        operators = sorted({run[1] for run in runs}, key=lambda each: [*OPERATORS, each].index(each))
        rows = -(-len(operators) // 3)
        figure = Figure(figsize=(11, 3.3 * rows), layout="constrained")
        panels = figure.subplots(rows, min(3, len(operators)), sharex=True, sharey=True, squeeze=False)
        for ax, operator in zip(panels.flat, operators):
            for alpha in sorted({run[2] for run in runs}, reverse=True):
                line = [run for run in runs if run[1:3] == (operator, alpha)]
                ax.semilogy(
                    [run[3] for run in line],
                    [errors[run] for run in line],
                    "o-",
                    ms=4,
                    label=f"α = {alpha:.0e}",
                )
            ax.set(
                title=operator,
                xlabel="layers k",
                ylabel="relative energy error",
                xticks=sorted({run[3] for run in runs}),
            )
            ax.grid(alpha=0.3)
            ax.label_outer()
        figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside right center")
        figure.suptitle(name)
        figure.savefig(path.with_name(f"{path.stem}_{name}.png"), dpi=90)


def rates(path: Path) -> str:
    """A table of θ in the least-squares fit of error ≈ C θ^k, over the last three k above round-off.

    The first k would mislead: at high contrast their errors level off near 1.
    """
    errors = read_errors(path)
    alphas = sorted({run[2] for run in errors}, reverse=True)
    rows = [
        ["Coefficient", "Operator", *(f"α = {alpha:.0e}" for alpha in alphas)],
        ["---"] * (2 + len(alphas)),
    ]
    for name, operator in dict.fromkeys(run[:2] for run in errors):
        rows.append([name, f"`{operator}`"])
        for alpha in alphas:
            line = [
                (run[3], np.log(e))
                for run, e in errors.items()
                if run[:3] == (name, operator, alpha) and e > ROUND_OFF
            ]
            rows[-1].append(
                f"{np.exp(np.polyfit(*zip(*sorted(line)[-3:]), 1)[0]):.2f}" if len(line) > 1 else "-"
            )
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
