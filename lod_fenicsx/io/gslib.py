"""GSLIB (Geo-EAS) text: a title, the number of variables, their names, and one row for each cell."""

import re
from dataclasses import replace
from itertools import islice

from .field import Keyword, Reading, Shape
from .positions import place_by_position
from .source import count_cells, times
from .spelling import is_number, to_number
from .table import Table
from .text import fill_grid

_NO_DATA = (-99.0, -999.0, -9966699.0, -1e21)  # The defaults of GSLIB's programs and of SGeMS.


def looks_like_gslib(text: str) -> bool:
    """Whether the second line counts the names that follow it."""
    lines = [line.split() for line in text[:20_000].split("\n") if line.strip()]
    if len(lines) < 4 or not re.fullmatch(r"[1-9]\d{0,2}", lines[1][0]):
        return False
    count = int(lines[1][0])
    return [is_number(line[0]) for line in lines[2 : count + 3]] == [False] * count + [True]


def read_gslib(text: str, shape: Shape | None, keyword: Keyword, decimal: str | None) -> Reading:
    table, own_shape, sizes = _parse(text, decimal)
    field = place_by_position(table, keyword)
    if field is None:
        shape = own_shape or shape
        if shape is None:
            raise ValueError(
                f"the header does not say which grid the {len(table.rows):,} rows fill; give `shape`"
            )
        field = fill_grid(table, shape, keyword, sizes)
    return Reading(field, _NO_DATA, "GSLIB")


def _parse(text: str, decimal: str | None) -> tuple[Table, Shape | None, list[float]]:
    numbered = [(n, line.strip()) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    if not text.partition("\n")[0].strip() and not looks_like_gslib(text):
        numbered.insert(0, (1, ""))  # The title may be empty.
    while len(numbered) > 1 and numbered[0][1].startswith("#") and not _leading_numbers(numbered[1][1]):
        if numbered[1][1].lower() == "grid":
            break
        del numbered[0]
    lines = iter(numbered)
    title, second = (next(lines, (0, ""))[1] for _ in range(2))
    if second.lower() == "grid":  # Then come lines for the shape, the origin and the cell sizes.
        lengths, _, sizes, counts = (_leading_numbers(next(lines, (0, ""))[1]) for _ in range(4))
    elif len(counts := _leading_numbers(second)) >= 4:  # nvar nx ny nz, then origin and sizes
        lengths, sizes = counts[1:4], counts[7:10]
    elif match := re.search(r"(\d+) ?x ?(\d+) ?x ?(\d+)", title):  # name (nx x ny x nz)
        lengths, sizes = [float(length) for length in match.groups()], []
    else:  # nx ny nz, then sizes and origin
        numbers = _leading_numbers(title)
        lengths, sizes = numbers[:3], numbers[3:6]
    if not counts or not counts[0].is_integer() or not 0 < counts[0] < len(numbered):
        raise ValueError(f"the line after a GSLIB title must count the variables, but it is {second[:40]!r}")
    shape = tuple(map(int, lengths)) if len(lengths) > 1 and all(n.is_integer() for n in lengths) else None
    if shape:
        count_cells(shape)
    names = [name for _, name in islice(lines, int(counts[0]))]
    body = list(lines)
    if not body:
        raise ValueError("no values follow the GSLIB header")
    table = Table([line.split() for _, line in body], [n for n, _ in body], names, decimal)
    if table.width() != len(names):
        table = _regroup(table, shape)
    return table, shape, sizes


def _leading_numbers(line: str) -> list[float]:
    numbers = []
    for word in line.replace(",", " ").split():
        if (number := to_number(word)) is None:
            break
        numbers.append(number)
    return numbers


def _regroup(table: Table, shape: Shape | None) -> Table:
    """Fortran reads on across line ends and commas, so a line need not be one cell."""
    words = [
        (line, part)
        for line, row in zip(table.lines, table.rows)
        for word in row
        for part in (word.split(",") if len(table.names) > 1 and table.decimal != "," else [word])
        if part
    ]
    width = len(table.names)
    if len(words) % width:
        grid = f" on the grid of {times(shape)}" if shape else ""
        raise ValueError(f"{len(words):,} values cannot be shared among {width} variables{grid}")
    rows = [[word for _, word in words[i : i + width]] for i in range(0, len(words), width)]
    return replace(table, rows=rows, lines=[line for line, _ in words[::width]])
