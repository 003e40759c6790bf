"""Lists of cells in which each row says where it belongs, by coordinates or by indices."""

import math
import re

import numpy as np

from .field import Field, Keyword
from .source import listing
from .table import Table, bare_name

# As spreadsheets, GSLIB and Petrel call them: x, Xlocation, x_coord, I, i_index.
_POSITION = re.compile(r"([xyz])[ _-]?(?:coord(?:inate)?|loc(?:ation)?)?|([ijk])[ _-]?(?:index)?")


def place_by_position(table: Table, keyword: Keyword) -> Field | None:
    """Use the columns x, y and z, or else i, j and k, so that the order of the rows does not matter."""
    columns = _position_columns(table, keyword)
    systems = [[axis for axis in axes if axis in columns] for axes in ("xyz", "ijk")]
    systems = [axes for axes in systems if axes[:2] in (["x", "y"], ["i", "j"])]
    if not systems:
        return None
    values = table.column(_value_column(table, keyword, [columns[axis] for axes in systems for axis in axes]))
    for axes in systems:  # A bent grid has its order in the indices alone.
        centres, indices = zip(
            *[np.unique(table.column(columns[axis]), return_inverse=True) for axis in axes]
        )
        shape = tuple(map(len, centres))
        if len(values) == math.prod(shape) == np.unique(indices, axis=1).shape[1]:
            grid = np.empty(shape)
            grid[indices] = values
            return _spaced(grid, centres) if axes[0] == "x" else Field.from_grid(grid)
    if list(map(bare_name, table.names)) == ["x", "y", "z"]:  # Then they name a tensor's components.
        return None
    names = listing(table.names[columns[axis]] for axis in systems[-1])
    raise ValueError(f"the {len(values):,} points in columns {names} do not fill a grid once each")


def _position_columns(table: Table, keyword: Keyword) -> dict[str, int]:
    names = [bare_name(name) for name in table.names]
    if table.width() != len(names) or names[:10] == list("abcdefghij"):  # A spreadsheet's letters
        return {}
    matches = {i: match for i, name in enumerate(names) if (match := _POSITION.fullmatch(name))}
    # The wanted column holds values, even if it is called z or k.
    wanted = table.pick(keyword) if keyword is not None and len(matches) > 1 else None
    return {match[1] or match[2]: i for i, match in reversed(matches.items()) if i != wanted}


def _value_column(table: Table, keyword: Keyword, positions: list[int]) -> int:
    others = [i for i in range(len(table.names)) if i not in positions]
    if not others:
        remedy = f"give `keyword` if they are in {table.names[-1]}" if len(positions) > 2 else "add one"
        raise ValueError(f"the positions {listing(table.names)} have no column of values; {remedy}")
    numeric = list(filter(table.holds_numbers, others)) or others
    return numeric[0] if keyword is None and len(numeric) == 1 else table.pick(keyword)


def _spaced(values: np.ndarray, centres: tuple[np.ndarray, ...]) -> Field:
    steps = [np.diff(axis) for axis in centres]
    spacing = [
        np.full(len(step) + 1, step.mean()) if len(step) and np.ptp(step) <= 1e-3 * step.mean() else None
        for step in steps
    ]
    uneven = any(len(step) and widths is None for step, widths in zip(steps, spacing))
    notes = ["the coordinates are unevenly spaced, and only order the values"] if uneven else []
    return Field.from_grid(values, spacing=spacing, notes=notes)
