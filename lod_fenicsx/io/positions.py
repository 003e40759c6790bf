"""Lists of cells in which each row says where it belongs, by coordinates or by indices."""

import math
from itertools import combinations

import numpy as np

from .field import Field, Keyword, Shape
from .source import listing
from .spelling import is_number
from .table import Table, axis_of, bare_name


def place_by_position(table: Table, keyword: Keyword) -> Field | None:
    """Use two or three of the columns x, y and z, or else of i, j and k. Rows may then come in any order."""
    columns = _position_columns(table, keyword)
    systems = ["".join(axis for axis in axes if axis in columns) for axes in ("xyz", "ijk")]
    plans = [axes for axes in systems if axes[:2] in ("xy", "ij")]
    # A vertical section needs a third column, or its z or k holds the values.
    systems = plans or [axes for axes in systems if len(table.names) > len(axes) == 2]
    if not systems:
        return None
    for axes in systems:  # A bent grid has its order in the indices alone.
        centres, indices = zip(*[_lines(table.column(columns[axis])) for axis in axes])
        shape, points = tuple(map(len, centres)), np.unique(indices, axis=1).shape[1]
        if is_grid := len(table.rows) == math.prod(shape) == points:
            break
    # These names may also stand for a tensor's components, or for other values.
    is_doubtful = not plans or (keyword is not None and list(map(bare_name, table.names)) == list("xyz"))
    if is_doubtful and 2 * points <= max(len(table.rows), math.prod(shape)):
        return None
    column = _value_column(table, keyword, [columns[axis] for axis in "".join(systems)])
    names = [table.names[columns[axis]] for axis in axes]
    for name, lines, index in zip(names, centres, indices):
        if len(bad := np.flatnonzero(~np.isfinite(lines[index]))):
            raise ValueError(f"line {table.lines[bad[0]]} has no position in column {name}")
    if not is_grid:
        raise ValueError(
            f"the {len(table.rows):,} points in columns {listing(names)} do not fill a grid once each"
        )
    grid = np.empty(shape)
    grid[indices] = table.column(column)
    if axes[0] in "xyz":
        return _spaced(grid, centres, axes)
    return _indexed(grid, centres, axes, names, has_coordinates=len(systems) > 1)


def _lines(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The grid's lines along an axis, and that of each row. Computed centres differ by their round-off."""
    values, index = np.unique(positions, return_inverse=True)
    if not np.isfinite(values).all():
        return values, index
    steps = np.diff(values)
    is_new = np.append(True, steps > 1e-6 * steps.max(initial=0))
    return values[is_new], is_new.cumsum()[index] - 1


def order_notes(table: Table, shape: Shape, values: int) -> list[str]:
    """A warning if leading columns, whatever their names, show that the rows do not run with x fastest."""
    lengths = [length for length in shape if length > 1]
    leading = [i for i in range(min(4, len(table.rows[0]))) if i != values]
    words = {i: {row[i] for row in table.rows} for i in leading}
    columns = [i for i in leading if len(words[i]) in lengths and all(map(is_number, words[i]))]
    columns = columns[: len(lengths)]
    if len(columns) < 2 or len({tuple(row[i] for i in columns) for row in table.rows}) < len(table.rows):
        return []
    order = np.lexsort([table.column(i) for i in columns])
    if [len(words[i]) for i in columns] == lengths and (np.diff(order) == 1).all():
        return []
    return [
        f"columns {listing(columns)} look like positions, but the values are read in the rows' order, with x "
        "fastest; to place them, name those columns x, y and z in a header"
    ]


def looks_like_positions(table: Table) -> tuple[int, ...]:
    """Two or three of the first or last columns that give each row its own point, and fill much of a grid."""
    count, width = len(table.rows), len(table.rows[0])
    outer = sorted({*range(min(4, width)), *range(max(0, width - 3), width)})
    sizes = {i: len({row[i] for row in table.rows}) for i in outer}
    repeating = [i for i in outer if 1 < sizes[i] <= count / 2]
    for columns in (*combinations(repeating, 3), *combinations(repeating, 2)):
        points = math.prod(sizes[i] for i in columns)
        # A small picture of few shades may pass by chance, so it must show more.
        fits = points <= 4 * count if count >= 16 else points == count and columns[-1] < 3 and width <= 6
        is_adjacent = columns[-1] - columns[0] == len(columns) - 1 < width - 1
        if fits and is_adjacent and len({tuple(row[i] for i in columns) for row in table.rows}) == count:
            return columns
    return ()


def _position_columns(table: Table, keyword: Keyword) -> dict[str, int]:
    names = [bare_name(name) for name in table.names]
    if table.width() != len(names) or names[:10] == list("abcdefghij"):  # A spreadsheet's letters
        return {}
    axes = {i: axis for i, name in enumerate(names) if (axis := axis_of(name))}
    # The wanted column holds values, even if it is called z or k.
    wanted = table.pick(keyword) if keyword is not None and len(axes) > 1 else None
    return {axis: i for i, axis in reversed(axes.items()) if i != wanted}


def _value_column(table: Table, keyword: Keyword, positions: list[int]) -> int:
    others = [i for i in range(len(table.names)) if i not in positions]
    if not others:
        remedy = f"give `keyword` if they are in {table.names[-1]}" if len(positions) > 2 else "add one"
        raise ValueError(f"the positions {listing(table.names)} have no column of values; {remedy}")
    numeric = list(filter(table.holds_numbers, others)) or others
    return numeric[0] if keyword is None and len(numeric) == 1 else table.pick(keyword)


def _indexed(
    values: np.ndarray, numbers: tuple[np.ndarray, ...], axes: str, names: list[str], has_coordinates: bool
) -> Field:
    for name, lines in zip(names, numbers):
        if len(steps := np.diff(lines)) and np.ptp(steps):
            before, after = lines[steps.argmax() :][:2]
            raise ValueError(f"column {name} skips from {before:g} to {after:g}; list inactive cells too")
    note = "the coordinates form no straight grid, so the indices place the values, in cells of no set size"
    return Field.from_grid(values, axes=[*map("ijk".index, axes)], notes=[note] if has_coordinates else [])


def _spaced(values: np.ndarray, centres: tuple[np.ndarray, ...], axes: str) -> Field:
    steps = [np.diff(axis) for axis in centres]
    spacing = [
        np.full(len(step) + 1, step.mean()) if len(step) and np.ptp(step) <= 1e-3 * step.mean() else None
        for step in steps
    ]
    uneven = any(len(step) and widths is None for step, widths in zip(steps, spacing))
    notes = ["the coordinates are unevenly spaced, and only order the values"] if uneven else []
    return Field.from_grid(values, axes=[*map("xyz".index, axes)], spacing=spacing, notes=notes)
