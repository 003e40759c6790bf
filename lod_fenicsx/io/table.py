"""Splits text into a header and rows of words, whatever the delimiter."""

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .field import Keyword
from .source import listing
from .spelling import MISSING, NotANumber, decimal_mark, is_number, to_numbers

_COMMENT_MARKS = ("#", "%", "!", "//", "--", "```")
_SPREADSHEET_ERRORS = tuple(word for word in MISSING if word.startswith("#"))
_DECIMAL_COMMA_OR_TWO_COLUMNS = re.compile(r"[-+]?\d+(,\d+([eEdD][-+]?\d+)?)?")
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|\sunit\d+ scale\d+)$")  # The last is Petrel's.
_WORD_AND_UNIT = re.compile(r"[^\s(\[]\S* (?:\([^()]*\)|\[[^][]*\])(?!\S)|\S+")
# As spreadsheets, GSLIB and Petrel call them: x, Xlocation, x_coord, I, i_index.
_POSITION = re.compile(r"([xyz])[ _-]?(?:coord(?:inate)?|loc(?:ation)?)?|([ijk])[ _-]?(?:index)?")


@dataclass
class Table:
    """Rows of words, the line on which each stands, and the names of the columns, if any."""

    rows: list[list[str]]
    lines: list[int]
    names: list[str]
    decimal: str | None = "."
    usual_decimal: str | None = None
    heading: str = ""  # All that stands above the rows

    def numbers(self, words: Sequence[str]) -> np.ndarray:
        """The values of some of this table's words."""
        try:
            return to_numbers(words, self.decimal or decimal_mark(words, self.usual_decimal))
        except NotANumber as error:
            line = next(line for line, row in zip(self.lines, self.rows) if error.args[0] in row)
            raise ValueError(f"line {line}: {error}") from None

    def column(self, index: int) -> np.ndarray:
        return self.numbers([row[index] for row in self.rows])

    def holds_numbers(self, index: int) -> bool:
        return any(is_number(row[index]) for row in self.rows)

    def width(self) -> int | None:
        """The length of the rows, or None if they differ."""
        widths = set(map(len, self.rows))
        return widths.pop() if len(widths) == 1 else None

    def pick(self, keyword: Keyword) -> int:
        """The column with this name or number, or else the only one that holds numbers."""
        width = len(self.rows[0])
        if keyword is None and len(numeric := list(filter(self.holds_numbers, range(width))) or [0]) == 1:
            return numeric[0]
        if isinstance(keyword, str):
            for spell in (str, str.lower):
                if len(matches := _matches(map(spell, self.names), spell(keyword.strip()))) == 1:
                    return matches[0]
            if len(matches := _matches(map(bare_name, self.names), keyword.strip().lower())) == 1:
                return matches[0]
        if str(keyword).isdecimal() and int(str(keyword)) < width:
            return int(str(keyword))
        problem = f"there are {width} columns" if keyword is None else f"no single column is {keyword!r}"
        names = f" or one of {listing(self.names)}" if self.names else ""
        raise ValueError(f"{problem}; give `keyword` as a number from 0 to {width - 1}{names}")

    def without_margins(self) -> "Table":
        """Drop the columns at either side that have neither a name nor a value."""
        if self.names or (width := self.width()) is None:
            return self
        filled = [i for i in range(width) if any(row[i] for row in self.rows)]
        if filled[-1] - filled[0] + 1 == width:
            return self
        return replace(self, rows=[row[filled[0] : filled[-1] + 1] for row in self.rows])


def bare_name(name: str) -> str:
    """A column's name in lower case, without its unit: `perm` for `Perm (mD)`."""
    return _UNIT.sub("", name).lower()


def axis_of(name: str) -> str | None:
    """The letter of the coordinate or index that a column's name stands for, if any."""
    match = _POSITION.fullmatch(bare_name(name))
    return match and (match[1] or match[2])


def _matches(names: Iterable[str], wanted: str) -> list[int]:
    return [i for i, name in enumerate(names) if name == wanted]


def split_table(text: str, decimal: str | None, cells: int | None, keyword: Keyword) -> Table:
    """Find the rows of a text. The number of `cells` to fill and the wanted column can settle doubts."""
    lines = {n: line for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t\xa0,;|"')}
    comments = {n: line for n, line in lines.items() if _is_comment(line)}
    for n in comments:
        del lines[n]
    if not lines:
        raise ValueError("the file holds no numbers")
    if " #" in text:
        lines = {n: re.sub(r" #\s.*", "", line) for n, line in lines.items()}
    delimiter = _delimiter(list(lines.values()), decimal)
    rows, numbers = [_split(line, delimiter) for line in lines.values()], list(lines)
    start = _first_data_row(rows)
    if start and len(rows[start - 1]) + 1 == len(rows[start]) and _has_quoted_label(lines[numbers[start]]):
        rows[start - 1].insert(0, "")  # R's write.table puts nothing above its row labels.
    above = [_split(line.lstrip("#%!/- "), delimiter) for n, line in comments.items() if n < numbers[start]]
    headers = [*reversed(rows[:start]), *reversed(above)]
    if delimiter is None:  # Blanks have cut the units off their names.
        headers += [_WORD_AND_UNIT.findall(" ".join(header)) for header in headers]
    headers.sort(key=lambda header: _likeness_to_names(header, keyword), reverse=True)
    table = Table(rows[start:], numbers[start:], [], decimal, "," if delimiter == ";" else None)
    table.heading = "\n".join(text.split("\n", numbers[start])[: numbers[start] - 1])
    _name_columns(table, headers)
    if delimiter == "," and not (
        decimal or table.names or cells == sum(map(len, table.without_margins().rows))
    ):
        data = [lines[n].strip() for n in table.lines]
        if all(map(_DECIMAL_COMMA_OR_TWO_COLUMNS.fullmatch, data)):
            has_one_name = start > 0 and len(rows[start - 1]) == 1
            if cells == len(data) and has_one_name and not str(keyword).isdecimal():
                return split_table(text, ",", cells, keyword)
            example = max(data, key=lambda line: "," in line)
            raise ValueError(
                f"{example!r} may be one number or two; give `decimal` as ',' for one or '.' for two"
            )
    return table


def _likeness_to_names(header: list[str], keyword: Keyword) -> tuple[bool, int]:
    """Positions and the wanted column tell the names from a row of units."""
    wanted = bare_name(str(keyword))
    return wanted in map(bare_name, header), len(set(map(axis_of, header)) - {None})


def _is_comment(line: str) -> bool:
    line = line.lstrip()
    return line.startswith(_COMMENT_MARKS) and not line.lower().startswith(_SPREADSHEET_ERRORS)


def _has_quoted_label(line: str) -> bool:
    return line.startswith('"') and line.count('"') == 2


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        line = line if delimiter else line.replace("\t", " ").strip()
        words = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    else:
        words = line.split(delimiter)
    return [word.strip() for word in words] if delimiter else words


def _delimiter(lines: list[str], decimal: str | None) -> str | None:
    """The delimiter that best cuts the last lines into numbers. None stands for any blank space."""
    sample = [line[:2000] for line in lines[len(lines) // 2 :][-20:]]

    def share_of_numbers(delimiter: str | None) -> float:
        words = [word for line in sample for word in _split(line, delimiter) if word]
        return sum(map(is_number, words)) / max(len(words), 1)

    marks = [mark for mark in ";|,\t" if any(mark in line for line in sample)]
    if decimal == "," and "," in marks and not any('"' in line for line in sample):
        marks.remove(",")
    best = max([*marks, None], key=share_of_numbers)
    if best == "\t":  # Tabs that only align columns vary in number, and leave no empty cells.
        tabs, words = ({len(line.split(mark)) for line in lines[len(lines) // 2 :]} for mark in ("\t", None))
        return None if len(tabs) > 1 and len(words) == 1 else best
    return best


def _first_data_row(rows: list[list[str]]) -> int:
    """Pass titles and headers, but not a row of data with a typing error in it."""
    sample = rows[len(rows) // 2 :][-5:]
    typical = min(sample, key=lambda row: (not any(map(is_number, row)), sum(map(_is_text, row))))
    labels = {i for i, word in enumerate(typical) if _is_text(word)}
    for start, row in enumerate(rows):
        words = [word for i, word in enumerate(row) if i not in labels]
        texts = sum(map(_is_text, words))
        numbers = sum(map(bool, words)) - texts
        if numbers and (not texts or (len(row) == len(typical) and numbers >= texts)):
            return start + (start + 1 < len(rows) and _numbers_the_columns(row, rows[start + 1]))
    raise ValueError("the file holds no rows of numbers")


def _is_text(word: str) -> bool:
    return word.lower() not in MISSING and not is_number(word)


def _numbers_the_columns(row: list[str], below: list[str]) -> bool:
    """Whether this is the header 0, 1, 2, ... that a data frame gets by default."""
    counting = [str(i) for i in range(len(row))]
    if row == ["", *counting[:-1]]:
        return below[0] == "0"
    return len(row) > 2 and row == counting and not any(word.isdigit() for word in below)


def _name_columns(table: Table, headers: list[list[str]]) -> None:
    """Take names from the first header that fits, and drop empty columns and a column of row labels."""
    width = table.width()
    if width is None:
        return
    kept = [i for i in range(width) if any(row[i] for row in table.rows)]
    for header in headers:
        if len(header) > kept[-1] and all(header[i] for i in kept[1:]) and not any(header[width:]):
            if not header[kept[0]] and len(kept) > 1:
                kept = kept[1:]
            kept = [i for i in range(min(width, len(header))) if i in kept or header[i]]
            table.names = [header[i].strip("'") for i in kept]
            if len(kept) < width:
                table.rows = [[row[i] for i in kept] for row in table.rows]
            return
