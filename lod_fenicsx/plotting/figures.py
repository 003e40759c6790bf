"""Figures that need neither pyplot nor a display."""

import os
from pathlib import Path
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mpi4py import MPI

from ..runtime.files import replacing
from ..runtime.parallel import on_root

_SLENDER = 8  # The largest ratio of sides that is drawn to scale


def panels(rows: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure, and its axes row by row."""
    figure = Figure(figsize=(5.2 * columns, 4.3 * rows), layout="compressed")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def aspect(sides: np.ndarray) -> Literal["equal", "auto"]:
    """A slender domain is stretched to fill its axes."""
    return "equal" if sides.max() <= _SLENDER * sides.min() else "auto"


def tidy_ticks(ax: Axes) -> None:
    """Keep the labels of small lengths, such as 0.00025, from running into each other."""
    ax.ticklabel_format(scilimits=(-2, 4))
    ax.locator_params(axis="x", nbins=5)


def save_figure(
    figure: Figure | Axes, path: str | os.PathLike, *, dpi: float = 150, comm: MPI.Comm = MPI.COMM_WORLD
) -> None:
    """Write rank 0's figure, or the figure of its axes. An older file stays whole if that fails."""
    whole = figure.get_figure(root=True)
    assert whole is not None
    kind, kinds = Path(path).suffix[1:].lower(), whole.canvas.get_supported_filetypes()
    if kind not in kinds:
        raise ValueError(f"Cannot tell a picture format from {path}. End it in one of {', '.join(kinds)}.")
    with replacing(path, comm) as draft:
        on_root(comm, lambda: whole.savefig(draft, format=kind, dpi=dpi, bbox_inches="tight"))
