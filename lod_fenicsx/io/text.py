"""Lays rows of numbers on a grid: as a table, as one row for each cell, or as one run of values."""

import math

import numpy as np

from .field import Field, Keyword, Shape
from .source import count_cells, listing, times
from .table import Table, split_table


def read_text(text: str, shape: Shape | None, keyword: Keyword, decimal: str | None) -> Field:
    table = split_table(text, decimal, count_cells(shape) if shape else None, keyword)
    width, height = table.width(), len(table.rows)
    if (placed := place_by_coordinates(table, keyword)) is not None:
        return placed
    if shape and (keyword is not None or width == 1 or shape not in [(width, height), (width, height, 1)]):
        return Field.from_grid(fill_grid(table, shape, keyword))
    if width is None:
        raise ValueError(f"{_uneven_rows(table)}; if the values just run on, give `shape`")
    if not shape and {"x", "y"} <= set(map(str.lower, table.names)):
        raise ValueError("the coordinates x and y have no column of values; add one that is not named z")
    if not shape and (keyword is not None or 1 in (width, height) or (width <= 10 and height > 50 * width)):
        raise ValueError(f"{height:,} rows of {width:,} do not say how large the grid is; give `shape`")
    return Field.from_picture(table.numbers([word for row in table.rows for word in row]).reshape(-1, width))


def fill_grid(table: Table, shape: Shape, keyword: Keyword) -> np.ndarray:
    """Fill a grid with x fastest, from one column or from all the values in turn."""
    cells, width = count_cells(shape), table.width()
    if len(table.rows) == cells and width is not None:
        return table.column(_pick_column(table, keyword)).reshape(shape, order="F")
    words = [word for row in table.rows for word in (row if width else _without_padding(row))]
    while len(words) % cells and not words[-1]:
        words.pop()
    blocks, spare = divmod(len(words), cells)
    has_columns = len(table.names) > 1 and (keyword is not None or blocks > 1)
    if spare or has_columns:
        found = f"{len(words):,} in {len(table.rows):,} rows from line {table.lines[0]} on"
        found = found if width else _uneven_rows(table)
        raise ValueError(f"`shape` {times(shape)} needs {cells:,} values, but the file has {found}")
    if blocks == 1 and (keyword is None or table.names):
        block = _pick_column(table, keyword) if keyword is not None else 0
    elif str(keyword).isdecimal() and int(str(keyword)) < blocks:
        block = int(str(keyword))
    else:
        raise ValueError(
            f"the {len(words):,} values fill `shape` {times(shape)} {blocks} times; "
            f"correct `shape`, or give `keyword` from 0 to {blocks - 1} to pick one run"
        )
    return table.numbers(words[block * cells : (block + 1) * cells]).reshape(shape, order="F")


def place_by_coordinates(table: Table, keyword: Keyword) -> Field | None:
    """Use columns named x, y and z, if there are any, so that the order of the rows does not matter."""
    names = [name.lower() for name in table.names]
    if "x" not in names or "y" not in names or table.width() != len(names):
        return None
    columns = [names.index(axis) for axis in "xyz" if axis in names]
    others = [i for i in range(len(names)) if i not in columns]
    if not others:
        return None
    centres, indices = zip(*[np.unique(table.column(i), return_inverse=True) for i in columns])
    shape = tuple(map(len, centres))
    if not len(table.rows) == math.prod(shape) == np.unique(indices, axis=1).shape[1]:
        raise ValueError(f"the {len(table.rows):,} points in columns x and y do not fill a grid once each")
    values = np.empty(shape)
    numeric = list(filter(table.holds_numbers, others)) or others
    sole = keyword is None and len(numeric) == 1
    values[indices] = table.column(numeric[0] if sole else _pick_column(table, keyword))
    steps = [np.diff(axis) for axis in centres]
    spacing = [
        np.full(len(step) + 1, step.mean()) if len(step) and np.ptp(step) <= 1e-3 * step.mean() else None
        for step in steps
    ]
    uneven = any(len(step) and widths is None for step, widths in zip(steps, spacing))
    notes = ["the coordinates are unevenly spaced, and only order the values"] if uneven else []
    return Field.from_grid(values, spacing=spacing, notes=notes)


def _pick_column(table: Table, keyword: Keyword) -> int:
    width = len(table.rows[0])
    if keyword is None and len(numeric := list(filter(table.holds_numbers, range(width))) or [0]) == 1:
        return numeric[0]
    if isinstance(keyword, str):
        for spell in (str, str.lower):
            matches = [i for i, name in enumerate(table.names) if spell(name) == spell(keyword.strip())]
            if len(matches) == 1:
                return matches[0]
    if str(keyword).isdecimal() and int(str(keyword)) < width:
        return int(str(keyword))
    problem = f"there are {width} columns" if keyword is None else f"no single column is {keyword!r}"
    names = f" or one of {listing(table.names)}" if table.names else ""
    raise ValueError(f"{problem}; give `keyword` as a number from 0 to {width - 1}{names}")


def _without_padding(row: list[str]) -> list[str]:
    filled = [i for i, word in enumerate(row) if word]
    return row[filled[0] : filled[-1] + 1] if filled else []


def _uneven_rows(table: Table) -> str:
    first = len(table.rows[0])
    line, row = next((line, row) for line, row in zip(table.lines, table.rows) if len(row) != first)
    total = sum(map(len, table.rows))
    return f"{total:,} values in uneven rows: {first} on line {table.lines[0]} and {len(row)} on line {line}"
