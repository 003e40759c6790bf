"""What the command says: progress, warnings, errors and the summary, in the spelling of its options."""

import sys
import warnings
from typing import Any, Self

import numpy as np
from mpi4py import MPI

type Report = dict[str, Any]

_READING = "shape", "keyword", "dtype", "decimal", "xyz", "phases", "threshold", "floor", "keep_nodata"
_SOLVING = "refine", "conditions", "interpolation", "layers", "tolerance", "young", "poisson", "expansion"
# The library's messages put an argument in backticks, alone or with a value after "=".
FLAGS = {name: "--" + name.replace("_", "-") for name in _READING + _SOLVING} | {
    "log_base": "--log",
    "blocks": "--to",
    "coarse_mesh": "--block and --interpolation",
    "interpolation=lod.Geometric(threshold": "--high-from",
    "estimate_error": "the summary's estimated error",
}


def respell(message: str) -> str:
    """A message of the library as one line, with options in place of Python's arguments."""
    parts = message.split("`")
    parts[1:-1:2] = map(_as_option, parts[1:-1:2])
    if len(parts) % 2 == 0:  # The last backtick has no partner.
        parts[-1] = "`" + parts[-1]
    return _printable(" ".join("".join(parts).split()))


def _as_option(argument: str) -> str:
    name, _, value = argument.rpartition("=") if "=" in argument else (argument, "", "")
    return " ".join([FLAGS[name], *value.strip('")').split()]) if name in FLAGS else f"`{argument}`"


def describe(error: Exception) -> str:
    if isinstance(error, MemoryError) and not str(error):
        return "out of memory; take a part with --box, or use a smaller --layers, --block or --refine"
    is_explained = isinstance(error, ValueError | OSError | RuntimeError | MemoryError)
    return respell(str(error) if is_explained else f"{type(error).__name__}: {error}")


class Console:
    """Rank 0's standard error. Warnings wait for the next step, so that a refusal stays one line."""

    def __init__(self, quiet: bool = False) -> None:
        self.quiet = quiet
        self.warnings: list[str] = []
        self._catching = warnings.catch_warnings(record=True)

    def __enter__(self) -> Self:
        self._caught = self._catching.__enter__()
        warnings.simplefilter("always", UserWarning)
        return self

    def __exit__(self, kind: Any, error: Any, trace: Any) -> None:
        self._catching.__exit__(kind, error, trace)
        if error is None:
            self._show_warnings()

    def step(self, text: str) -> None:
        self._show_warnings()
        if not self.quiet:
            self._say(text)

    def _show_warnings(self) -> None:
        for warning in self._caught:
            if (text := respell(str(warning.message))) not in self.warnings:
                self.warnings.append(text)
                self._say(f"lod-fenicsx: warning: {text}")

    def _say(self, text: str) -> None:
        if MPI.COMM_WORLD.rank == 0:
            print(_printable(text), file=sys.stderr, flush=True)


def as_text(report: Report) -> str:
    """A line for each entry of the JSON object."""
    shown = {key.replace("_", " "): value for key, value in report.items() if key != "warnings"}
    width = max(map(len, shown)) + 2
    lines = []
    for label, value in shown.items():
        if isinstance(value, dict):
            rows = [f"{name}: {_format(label, entry)}" for name, entry in value.items()]
        elif label in ("diagnosis", "sketch", "written"):
            rows = value
        elif label in ("tensor", "lower", "upper", "stiffness", "expansion", "voigt", "reuss"):
            rows = _table(value) if value else []
        elif label in ("young", "percolates", "formation factor", "tortuosity"):
            rows = [", ".join(f"{axis}: {_format(label, entry)}" for axis, entry in zip("xyz", value))]
        else:
            rows = [] if value is None else [_format(label, value)]
        lines += [_printable(f"{'' if i else label:{width}}{row}".rstrip()) for i, row in enumerate(rows)]
    return "\n".join(lines)


def _table(matrix: list[list[float]]) -> list[str]:
    """An entry that is below the sixth digit of its row's and column's diagonal entries shows as 0."""
    entries = np.array(matrix)
    roots = np.sqrt(abs(entries.diagonal()))
    entries[abs(entries) <= 1e-6 * np.outer(roots, roots)] = 0
    texts = np.char.mod("%.6g", entries)
    return ["  ".join(row) for row in np.char.ljust(texts, np.char.str_len(texts).max())]


def _format(label: str, value: object) -> str:
    if isinstance(value, list):
        return (" to " if label.endswith("range") else " x ").join(_format(label, entry) for entry in value)
    if value is None or isinstance(value, bool):
        return {None: "no path", True: "yes", False: "no"}[value]
    if isinstance(value, float):
        return f"{value:.1e}" if "error" in label else f"{value:.6g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _printable(text: str) -> str:
    """Names from files must not steer the terminal, nor fail on one that lacks their letters."""
    text = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
