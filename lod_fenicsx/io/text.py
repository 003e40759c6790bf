"""Lays rows of numbers on a grid: as a table, as one row for each cell, or as one run of values."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .field import Field, Keyword, Shape, even_spacing
from .positions import looks_like_positions, order_notes, place_by_position
from .source import count_cells, listing, times
from .spelling import is_number
from .table import Table, split_table

# Text that would pass for a table with a title, and give wrong values.
_MISLEADING = {
    r"(?m)^ *(1\.0+e[-+]\d+ \*|Columns \d+ (through|and) \d+:?) *$": (
        "this is MATLAB's or Octave's display of a matrix, which is scaled or cut in parts; use save -ascii"
    ),
    r"# name: .*\n# type: (?s:.*)\n# name: ": "this Octave file holds several variables; save one alone",
    r"# name: .*\n# type: (.*\n# ndims: |.*(sparse|diagonal|permutation|range))": (
        "this Octave variable is not a full 2D matrix of doubles; make it one, and use save -ascii"
    ),
}


def read_text(text: str, shape: Shape | None, keyword: Keyword, decimal: str | None) -> Field:
    for pattern, reason in _MISLEADING.items():
        if re.search(pattern, text):
            raise ValueError(reason)
    whole = split_table(text, decimal, count_cells(shape) if shape else None, keyword)
    if (placed := place_by_position(whole, keyword)) is not None:
        return placed
    table = whole.without_margins()
    if shape is None:
        _require_table(table, keyword)
        notes = [] if table is whole else [_margin_note(whole)]
        if groups := _note_on_groups(table, least=2):
            notes.append(f"{groups}, but are read as one picture; give `shape` if they are slices")
        width, height = _size(table)
        if width <= 10 and height > 5 * width:
            notes.append(
                f"its {height:,} rows of {width} are read as a picture, but may be a list of cells; give "
                f"`shape` and `keyword` if they are, or `shape` as {width} x {height} if not"
            )
        if rest := _without_labels(table):
            notes.append(
                f"the first column runs evenly, but is read as values; give `shape` as {times(_size(rest))} "
                f"if it labels the rows, or as {times(_size(table))} if not"
            )
        return _as_picture(table, notes)
    if keyword is None:
        for candidate in _readings(table, whole, count_cells(shape)):
            if candidate and candidate.width() != 1 and shape in (size := _size(candidate), (*size, 1)):
                return _as_picture(candidate, [])
    return fill_grid(table, shape, keyword)


def _readings(table: Table, whole: Table, cells: int) -> Iterator[Table | None]:
    """The parts of a table that may hold the values, the likeliest first."""
    yield table
    yield whole
    yield _without_scales(table)
    if len(table.rows) != cells:  # The columns of a list of cells may be long, and hold anything.
        yield _without_labels(table)


def _size(table: Table) -> tuple[int, int]:
    return table.width() or 0, len(table.rows)


def _as_picture(table: Table, notes: list[str]) -> Field:
    values = table.numbers([word for row in table.rows for word in row])
    return Field.from_picture(values.reshape(len(table.rows), -1), notes)


def _require_table(table: Table, keyword: Keyword) -> None:
    """Refuse rows that do not show their grid by themselves."""
    width, height = _size(table)
    if not width:
        raise ValueError(f"{_uneven_rows(table)}; if the values just run on, give `shape`")
    if keyword is not None or 1 in (width, height) or (width <= 10 and height > 50 * width):
        raise ValueError(f"{height:,} rows of {width:,} do not say how large the grid is; give `shape`")
    if sign := _sign_of_a_volume(table):
        raise ValueError(f"{sign}; give `shape`, as {width} x {height} if this is one picture")
    if columns := looks_like_positions(table):
        raise ValueError(
            f"columns {listing(columns)} look like the positions of a list of cells; name them x, y and z "
            f"in a header, or give `shape` as {width} x {height} if this is a picture"
        )
    if inner := _without_scales(table):
        raise ValueError(
            f"the first row and column look like coordinates; give `shape` as {times(_size(inner))} "
            f"if they are, or as {times(_size(table))} if they are values"
        )


def _sign_of_a_volume(table: Table) -> str | None:
    """Why the rows seem to be those of several slices."""
    width, height = _size(table)
    stated = [int(word) for word in re.findall(r"(?<![\d.])\d{1,9}(?![\d.])", table.heading[:10_000])]
    for shape in zip(stated, stated[1:], stated[2:]):
        is_this_picture = sorted(shape) == [1, *sorted((width, height))]
        if math.prod(shape) == width * height and not is_this_picture and sorted(shape)[1] > 1:
            return f"the header seems to give a volume of {times(shape)}"
    sizes = [int(word) for word in table.rows[0] if word.isdecimal()]
    if len(sizes) == width == 3 and min(sizes) > 1 and math.prod(sizes) == width * (height - 1):
        return f"line {table.lines[0]} seems to give a volume of {times(sizes)}, and must then be removed"
    return _note_on_groups(table, least=3)


def _note_on_groups(table: Table, least: int) -> str | None:
    """Empty lines or comments that part the rows evenly. A single one may well be chance."""
    steps, (width, height) = np.diff(table.lines), _size(table)
    groups = np.diff([0, *np.flatnonzero(steps > steps.min()) + 1, height])
    if len(groups) < least or np.ptp(groups):
        return None
    return f"the rows come in groups, like the slices of a volume of {width} x {groups[0]} x {len(groups)}"


def _margin_note(whole: Table) -> str:
    return f"empty columns at the side are left out; give `shape` as {times(_size(whole))} if they are cells"


def _without_scales(table: Table) -> Table | None:
    """The rest of a table whose first row and column rise or fall steadily from an empty corner."""
    if table.rows[0][0] or min(_size(table)) < 3:
        return None
    for scale in (table.rows[0][1:], [row[0] for row in table.rows[1:]]):
        if (
            not all(map(is_number, scale))
            or abs(np.sign(np.diff(table.numbers(scale))).sum()) != len(scale) - 1
        ):
            return None
    return replace(table, rows=[row[1:] for row in table.rows[1:]], lines=table.lines[1:])


def _without_labels(table: Table) -> Table | None:
    """The rest of a table whose first column alone runs in even steps, as depths or row numbers do."""

    def runs_evenly(column: int) -> bool:
        try:
            with np.errstate(all="ignore"):
                steps = np.diff(table.column(column))
        except ValueError:
            return False
        return bool(np.isfinite(steps).all() and np.ptp(steps) < 1e-2 * abs(steps[0]))

    width, height = _size(table)
    if width < 3 or height < 4 or not runs_evenly(0) or runs_evenly(1):
        return None
    return replace(table, rows=[row[1:] for row in table.rows])


def fill_grid(table: Table, shape: Shape, keyword: Keyword, sizes: Sequence[float] = ()) -> Field:
    """Fill a grid with x fastest, from one column or from all the values in turn."""
    if len(table.rows) == count_cells(shape) and table.width() is not None:
        column = table.pick(keyword)
        values, notes = table.column(column), order_notes(table, shape, column)
    else:
        values, notes = _one_run(table, shape, keyword), []
        if min(size := _size(table)) > 1 and size != shape[:2] and size[::-1] == shape:
            notes.append(
                f"its {size[1]} rows of {size[0]} values are read as one run; if they are a picture of the "
                f"grid, give `shape` as {times(size)}"
            )
    return Field.from_grid(values.reshape(shape, order="F"), spacing=even_spacing(shape, sizes), notes=notes)


def _one_run(table: Table, shape: Shape, keyword: Keyword) -> np.ndarray:
    cells, width = count_cells(shape), table.width()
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
        block = table.pick(keyword) if keyword is not None else 0
    elif str(keyword).isdecimal() and int(str(keyword)) < blocks:
        block = int(str(keyword))
    else:
        raise ValueError(
            f"the {len(words):,} values fill `shape` {times(shape)} {blocks} times; "
            f"correct `shape`, or give `keyword` from 0 to {blocks - 1} to pick one run"
        )
    return table.numbers(words[block * cells : (block + 1) * cells])


def _without_padding(row: list[str]) -> list[str]:
    filled = [i for i, word in enumerate(row) if word]
    return row[filled[0] : filled[-1] + 1] if filled else []


def _uneven_rows(table: Table) -> str:
    first = len(table.rows[0])
    line, row = next((line, row) for line, row in zip(table.lines, table.rows) if len(row) != first)
    total = sum(map(len, table.rows))
    return f"{total:,} values in uneven rows: {first} on line {table.lines[0]} and {len(row)} on line {line}"
