"""From a deck's corner points or cell sizes to a grid of boxes.

Boxes are fitted cell by cell. Resampling by position would cut dipping barriers into steps that leak.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .deck_arrays import DeckArrays
from .layers import SLACK, Layers, means
from .source import listing
from .spelling import to_numbers

_PINCH_DEFAULT = "0.001"


@dataclass
class Boxes:
    """One box for each of the deck's cells, except in layers of no thickness."""

    spacing: list[np.ndarray | None]
    sources: np.ndarray  # The layer of the deck whose values each box takes
    is_void: np.ndarray  # The columns that have no thickness at all
    notes: list[str]

    def fill(self, values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, self.sources, axis=2)


def find_boxes(arrays: DeckArrays, active: np.ndarray) -> Boxes:
    corner_point = [name for name in ("COORD", "ZCORN", "GDFILE") if name in arrays.names]
    if not corner_point:
        return _from_cell_sizes(arrays, active)
    try:
        return _from_corner_points(arrays, active)
    except ValueError as error:
        note = f"corner-point geometry is not used ({listing(corner_point)}): {error}"
        return _without_depths(arrays, [None, None], [note])


def _without_depths(arrays: DeckArrays, widths: list[np.ndarray | None], notes: list[str]) -> Boxes:
    sources = np.broadcast_to(np.arange(arrays.shape[2]), arrays.shape)
    return Boxes([*widths, None], sources, np.zeros(arrays.shape[:2], bool), notes)


def _from_corner_points(arrays: DeckArrays, active: np.ndarray) -> Boxes:
    nx, ny, nz = arrays.shape
    pillars = arrays.vector("COORD", 6 * (nx + 1) * (ny + 1))
    depths = arrays.vector("ZCORN", 8 * nx * ny * nz)
    if pillars is None or depths is None or np.isnan(pillars).any() or np.isnan(depths).any():
        raise ValueError("the deck itself must hold all the values of COORD and ZCORN")
    pillars = pillars.reshape(ny + 1, nx + 1, 2, 3).transpose(2, 1, 0, 3)  # [end, i, j, coordinate]
    depths = depths.reshape(nz, 2, ny, 2, nx, 2).transpose(1, 3, 5, 4, 2, 0).reshape(2, 4, nx, ny, nz)
    tops, bottoms = depths  # [corner, i, j, k]
    thickness = (bottoms - tops).mean(axis=0)
    layers = Layers(thickness * np.sign(thickness.sum()), active, _pinch_threshold(arrays))  # z may point up.

    depths = depths[:, :, layers.used]
    shallow, deep = _plan(pillars, depths.min()), _plan(pillars, depths.max())
    widths, is_rectangular = _plan_widths((shallow + deep) / 2, layers.used)
    is_upright = np.abs(deep - shallow)[:-1, :-1][layers.used].max() <= SLACK * min(map(np.min, widths))
    notes = []
    if not (is_rectangular and is_upright and _is_level(depths, layers.heights)):
        notes.append(
            "the corner points form no grid of boxes, so they are fitted by boxes of mean size, "
            "without dips or the throws of faults"
        )
    return _boxes(widths, layers, notes)


def _boxes(widths: Sequence[np.ndarray | None], layers: Layers, notes: list[str]) -> Boxes:
    return Boxes(
        [*widths, layers.heights[layers.kept]], layers.sources(), layers.is_void, notes + layers.notes()
    )


def _is_level(depths: np.ndarray, heights: np.ndarray) -> bool:
    """Whether the layers that have a thickness are flat, and lie on each other."""
    slack = SLACK * heights[heights > 0]
    tops, bottoms = depths[..., heights > 0].reshape(2, -1, len(slack))
    is_flat = (np.ptp([tops, bottoms], axis=1) <= slack).all()
    return bool(is_flat and (np.abs(tops[0, 1:] - bottoms[0, :-1]) <= SLACK * heights.sum()).all())


def _plan(pillars: np.ndarray, depth: float) -> np.ndarray:
    """Where the pillars are at a depth, as complex numbers x + iy."""
    start, step = pillars[0], pillars[1] - pillars[0]
    share = np.divide(depth - start[..., 2], step[..., 2], np.zeros(step.shape[:2]), where=step[..., 2] != 0)
    return (start + share[..., None] * step) @ [1, 1j, 0]


def _plan_widths(plan: np.ndarray, used: np.ndarray) -> tuple[list[np.ndarray], bool]:
    """The mean widths along I and J, and whether the columns are such rectangles, however they are turned."""
    along_i, along_j = np.diff(plan, axis=0), np.diff(plan, axis=1)
    sides_i, sides_j = (along_i[:, 1:] + along_i[:, :-1]) / 2, (along_j[1:] + along_j[:-1]) / 2
    dx, dy = means(np.abs(sides_i).T, used.T), means(np.abs(sides_j), used)
    if not (dx.all() and dy.all()):
        raise ValueError("some pillars coincide")
    areas = np.abs((sides_i * sides_j.conj()).imag)
    pairs = (np.abs(sides_i), dx[:, None]), (np.abs(sides_j), dy), (areas, np.outer(dx, dy))
    return [dx, dy], all(np.isclose(found, fitted, rtol=SLACK, atol=0)[used].all() for found, fitted in pairs)


def _from_cell_sizes(arrays: DeckArrays, active: np.ndarray) -> Boxes:
    widths: list[np.ndarray | None] = [None, None]
    layers, notes = None, []
    for axis in range(3):
        try:
            if (sizes := _cell_sizes(arrays, axis)) is None:
                continue
            if axis < 2:
                widths[axis] = _widths(sizes, active, axis)
            elif (sizes[active] >= 0).all():
                layers = Layers(np.nan_to_num(sizes), active, _pinch_threshold(arrays))
            else:
                raise ValueError("DZ is negative or missing in some cells")
        except ValueError as error:
            notes.append(f"the cell sizes in {'xyz'[axis]} are not used: {error}")
    notes += _note_on_dip(arrays, active, slack=SLACK * layers.heights.mean() if layers else 0)
    return _boxes(widths, layers, notes) if layers else _without_depths(arrays, widths, notes)


def _cell_sizes(arrays: DeckArrays, axis: int) -> np.ndarray | None:
    name = ("DX", "DY", "DZ")[axis]
    if (widths := arrays.vector(name + "V", arrays.shape[axis])) is not None:
        return np.broadcast_to(np.moveaxis(widths[:, None, None], 0, axis), arrays.shape)
    if (sizes := arrays.array(name)) is not None:
        for k in range(1, arrays.shape[2]):  # A layer without sizes has those of the one above.
            np.copyto(sizes[..., k], sizes[..., k - 1], where=np.isnan(sizes[..., k]))
    return sizes


def _widths(sizes: np.ndarray, active: np.ndarray, axis: int) -> np.ndarray:
    """The cells' widths along an axis, which must not vary along the other two."""
    name, length = ("DX", "DY")[axis], sizes.shape[axis]
    sizes, used = (np.moveaxis(array, axis, 0).reshape(length, -1) for array in (sizes, active))
    widths = sizes[np.arange(length), used.argmax(axis=1)]
    if not np.isclose(sizes, widths[:, None], rtol=1e-6, atol=0)[used].all():
        raise ValueError(f"{name} varies along another axis")
    if not (np.isfinite(widths) & (widths > 0)).all():
        raise ValueError(f"{name} is not positive everywhere")
    return widths


def _note_on_dip(arrays: DeckArrays, active: np.ndarray, slack: float) -> list[str]:
    nx, ny, _ = arrays.shape
    try:
        tops, corners = arrays.array("TOPS"), arrays.vector("DEPTHZ", (nx + 1) * (ny + 1))
    except ValueError as error:
        return [f"the depths are not used: {error}"]
    if tops is not None:
        name, layers = "TOPS", np.ma.masked_array(tops, np.isnan(tops) | ~active.any(axis=2, keepdims=True))
        fall = np.ma.filled(np.ma.ptp(layers.reshape(nx * ny, -1), axis=0), 0).max()
    else:
        name, fall = "DEPTHZ", 0 if corners is None else np.ptp(corners)
    if fall > slack:
        return [f"{name} dips by {fall:.4g}, but the layers are taken as level"]
    return []


def _pinch_threshold(arrays: DeckArrays) -> float:
    given = [record.items(1)[0] for record in arrays.records if record.keyword == "PINCH"]
    return float(to_numbers([given[0] or _PINCH_DEFAULT])[0]) if given else 0.0
