"""From a deck's corner points or cell sizes to a grid of boxes.

Boxes are fitted cell by cell. Resampling by position would cut dipping barriers into steps that leak.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .deck_arrays import DeckArrays
from .layers import SLACK, Layers, means
from .reservoir import Frame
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
    fit_notes: list[str] = field(default_factory=list)  # On how the boxes differ from the cells
    layers: np.ndarray | slice = field(default_factory=lambda: slice(None))  # Those that are kept
    frame: Frame = Frame()
    corners: np.ndarray | None = None  # As for `Reservoir`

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
    doubled = depths.reshape(2 * nz, 2 * ny, 2 * nx).T
    depths = depths.reshape(nz, 2, ny, 2, nx, 2).transpose(1, 3, 5, 4, 2, 0).reshape(2, 4, nx, ny, nz)
    tops, bottoms = depths  # [corner, i, j, k]
    thickness = (bottoms - tops).mean(axis=0)
    along_k = np.sign(thickness.sum())  # z may point up.
    layers = Layers(thickness * along_k, active, _pinch_threshold(arrays))
    middles = layers.heights.cumsum() - layers.heights / 2
    top = (depths.mean(axis=(0, 1)) - along_k * middles)[layers.conducts].mean()

    depths = depths[:, :, layers.used]
    shallow, deep = _plan(pillars, depths.min()), _plan(pillars, depths.max())
    plan = (shallow + deep) / 2
    widths, is_rectangular = _plan_widths(plan, layers.used)
    frame = _plan_frame(plan, widths, layers.used)._replace(top=top, along_k=along_k)
    boxes = replace(_boxes(widths, layers, []), frame=frame)
    is_upright = np.abs(deep - shallow)[:-1, :-1][layers.used].max() <= SLACK * min(map(np.min, widths))
    if not (is_rectangular and is_upright and _is_level(depths, layers.heights)):
        boxes.fit_notes.insert(
            0,
            "the corner points form no grid of boxes, so they are fitted by boxes of mean size, "
            "without dips or the throws of faults",
        )
        boxes.corners = _shared_corners(pillars, doubled, layers, frame)
    return boxes


def _shared_corners(
    pillars: np.ndarray, doubled: np.ndarray, layers: Layers, frame: Frame
) -> np.ndarray | None:
    """The corners, if there is no throw, gap or fold. `doubled` has two depths a cell along each axis."""
    depths = doubled[np.ix_(*(np.r_[0, 1:length:2] for length in doubled.shape))]
    copies = depths[np.ix_(*((np.arange(length) + 1) // 2 for length in doubled.shape))]
    z, slack = (depths - frame.top) * frame.along_k, SLACK * layers.heights[layers.kept].mean()
    if np.abs(copies - doubled).max() > slack or np.diff(z).min() < -slack:
        return None
    z = np.maximum.accumulate(z, axis=2)[..., np.append(layers.kept, layers.kept[-1] + 1)]
    plan = _plan(pillars[:, :, :, None], frame.depth(z)) - frame.origin
    x, y = (plan / frame.along_i).real, (plan / frame.along_j).real
    along_i, along_j = np.diff(x + 1j * y, axis=0), np.diff(x + 1j * y, axis=1)
    ends = slice(-1), slice(1, None)
    is_convex = all(((along_i[:, a].conj() * along_j[b]).imag > 0).all() for a in ends for b in ends)
    return np.stack([x, y, z], axis=-1) if is_convex else None


def _boxes(widths: Sequence[np.ndarray | None], layers: Layers, notes: list[str]) -> Boxes:
    spacing = [*widths, layers.heights[layers.kept]]
    notes = notes + layers.notes()
    return Boxes(spacing, layers.sources(), layers.is_void, notes, layers.fit_notes(), layers.kept)


def _is_level(depths: np.ndarray, heights: np.ndarray) -> bool:
    """Whether the layers that have a thickness are flat, and lie on each other."""
    slack = SLACK * heights[heights > 0]
    tops, bottoms = depths[..., heights > 0].reshape(2, -1, len(slack))
    is_flat = (np.ptp([tops, bottoms], axis=1) <= slack).all()
    return bool(is_flat and (np.abs(tops[0, 1:] - bottoms[0, :-1]) <= SLACK * heights.sum()).all())


def _plan(pillars: np.ndarray, depth: float | np.ndarray) -> np.ndarray:
    """Where the pillars are at a depth, as complex numbers x + iy."""
    start, step = pillars[0], pillars[1] - pillars[0]
    share = (depth - start[..., 2]) / np.where(step[..., 2] == 0, np.inf, step[..., 2])
    return (start + share[..., None] * step) @ [1, 1j, 0]


def _plan_frame(plan: np.ndarray, widths: list[np.ndarray], used: np.ndarray) -> Frame:
    """The place and the turn in which boxes of these widths lie on the columns, on average."""
    side_i, side_j = np.diff(plan, axis=0)[:, 1:][used].sum(), np.diff(plan, axis=1)[1:][used].sum()
    along_i = np.exp(1j * np.angle(side_i))
    turned = Frame(0, along_i, along_i * (1j if (side_j / along_i).imag >= 0 else -1j))
    centres = (plan[1:, 1:] + plan[:-1, 1:] + plan[1:, :-1] + plan[:-1, :-1]) / 4
    x, y = (along.cumsum() - along / 2 for along in widths)
    return turned._replace(origin=(centres - turned.on_map(x[:, None], y))[used].mean())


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
    boxes = _boxes(widths, layers, notes) if layers else _without_depths(arrays, widths, notes)
    try:
        _add_depths(boxes, arrays, active, slack=SLACK * layers.heights.mean() if layers else 0)
    except ValueError as error:
        boxes.notes.append(f"the depths are not used: {error}")
    return boxes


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


def _add_depths(boxes: Boxes, arrays: DeckArrays, active: np.ndarray, slack: float) -> None:
    nx, ny, _ = arrays.shape
    if (tops := arrays.array("TOPS")) is not None:
        name, depths = "TOPS", np.ma.masked_array(tops, np.isnan(tops) | ~active.any(axis=2, keepdims=True))
    elif (surface := arrays.vector("DEPTHZ", (nx + 1) * (ny + 1))) is not None:
        name, depths = "DEPTHZ", np.ma.masked_invalid(surface.reshape(nx + 1, ny + 1, 1, order="F"))
    else:
        return
    boxes.frame = Frame(top=float(np.ma.filled(depths[..., 0].mean(), 0)))
    fall = np.ma.filled(np.ma.ptp(depths.reshape(-1, depths.shape[2]), axis=0), 0).max()
    if fall <= slack:
        return
    has_sizes = all(widths is not None for widths in boxes.spacing)
    if name == "DEPTHZ" and has_sizes and not boxes.fit_notes and not np.ma.is_masked(depths):
        lines = [np.append(0, np.cumsum(np.asarray(widths))) for widths in boxes.spacing]
        boxes.corners = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        boxes.corners[..., 2] += depths.data - boxes.frame.top
    boxes.fit_notes.insert(0, f"{name} dips by {fall:.4g}, but the layers are taken as level")


def _pinch_threshold(arrays: DeckArrays) -> float:
    given = [record.items(1)[0] for record in arrays.records if record.keyword == "PINCH"]
    return float(to_numbers([given[0] or _PINCH_DEFAULT])[0]) if given else 0.0
