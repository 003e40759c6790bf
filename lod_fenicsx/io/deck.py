"""The syntax of Eclipse decks: keywords, records that end in a slash, repeat counts and INCLUDE."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .source import MAX_BYTES, decode, naming, read_bytes
from .spelling import to_numbers

MAX_INCLUDE_DEPTH = 32
MAX_INCLUDES = 10_000

BOX_OPERATIONS = {"EQUALS", "COPY", "MULTIPLY", "ADD", "MINVALUE", "MAXVALUE"}
COPIES = {"COPY", "COPYREG"}
OPERATIONS = BOX_OPERATIONS | COPIES | {"COPYBOX", "OPERATE", "OPERATER", "EQUALREG", "MULTIREG", "ADDREG"}
LATER_SECTIONS = {"PROPS", "REGIONS", "SOLUTION"}

_ALIASES = {"PERMR": "PERMX", "PERMTHT": "PERMY"}
_LONGEST_OPERATION = 11
_REPORTS = {"RPTGRID", "RPTGRIDL", "RPTINIT", "RPTPROPS", "RPTREGS", "RPTRST", "RPTSOL", "RPTISOL"}
_LOCAL_GRIDS = {"CARFIN", "RADFIN", "RADFIN4", "REFINE"}
_KEYWORD = re.compile(r"\s*(?!(?:nan|inf)\b)([a-z][\w+-]*)(?=[\s,/]|$)", re.IGNORECASE)
_WORD = re.compile(r"""'([^']*)'|"([^"]*)"|(/)|([^\s,/]+)""")
_FILE_NAME = re.compile(r"""\s*(?:'([^']*)'|"([^"]*)"|(\S*[^\s/]))""")
_LONE_FILE_NAME = re.compile(r"""\s*(?:(?:'[^']*'|"[^"]*")\s*(?:/.*)?|\S+\s*/\s*)""")
_DATUM = re.compile(r"(\d*\*)?([-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+|[-+]\d+)?)?|[TF]")
_OPERATION = re.compile(r"""\s*['"]?\w+['"]?[\s,]+\S+[-+.\d*eEdD,\s]*/(?!\S)""")
_UNIT = re.compile(r"""\s*['"]?(MET|FEET|CM)""", re.IGNORECASE)
_UP_TO_COMMENT = re.compile(r"""(?:'[^']*'|"[^"]*"|(?!--).)*""")

type _Lines = Iterator[tuple[int, str]]


@dataclass
class Record:
    """The words up to a slash, and the keyword that they belong to."""

    keyword: str
    where: str
    words: list[str]
    closed: bool = True
    follows: bool = False  # It is in a list of operations, and not the first.
    section: str = ""  # Empty in a bare grid, which has no sections.
    beside: int = 0  # So many of the words stand on the keyword's line, and may be a remark.

    def items(self, count: int) -> list[str | None]:
        """The first `count` items, with repeats written out and None for defaults."""
        below = _written_out(self.words[self.beside :], count)
        items = below if len(below) >= count else _written_out(self.words, count)
        return (items + [None] * count)[:count]

    def numbers(self, wanted: int, layer: int | None = None) -> np.ndarray:
        """The values, with NaN for defaults. With the size of a `layer`, they may end after any layer.

        They are counted before anything is allocated.
        """
        words, repeats = list(self.words), {}
        for i, word in enumerate(words):
            if "*" in word:
                repeats[i], words[i] = _split_repeat(word)
        values = to_numbers(words)
        count = len(words) - len(repeats) + sum(repeats.values())
        if count not in range(layer or wanted, wanted + 1, layer or wanted):
            if 0 < self.beside < len(self.words):
                return replace(self, words=self.words[self.beside :], beside=0).numbers(wanted, layer)
            raise ValueError(f"there are {count:,} values for {wanted:,} cells")
        if not self.closed:
            raise ValueError("the closing slash is missing, so the file may be cut short")
        counts = np.ones(len(words), np.int64)
        counts[list(repeats)] = list(repeats.values())
        return np.pad(np.repeat(values, counts), (0, wanted - count), constant_values=np.nan)


def _written_out(words: list[str], most: int) -> list[str | None]:
    return [value or None for repeats, value in map(_split_repeat, words) for _ in range(min(repeats, most))]


def _split_repeat(word: str) -> tuple[int, str]:
    count, star, value = word.partition("*")
    if not star:
        return 1, word
    if count and not (count.isdecimal() and len(count) < 100 and int(count) > 0):
        raise ValueError(f"{word[:40]!r} has no valid repeat count")
    return int(count or 1), value


class Deck:
    """The records of a file and of those that it includes, up to the simulation's schedule."""

    def __init__(self, path: Path, text: str) -> None:
        self.records: list[Record] = []
        self.notes: list[str] = []
        self._folders: dict[str, str] = {}
        self._includes = self._bytes = 0
        self._section = ""
        self._in_local_grid = self._ended = self._skipping = False
        self._read(text, [path.resolve()])

    def _read(self, text: str, chain: list[Path]) -> None:
        lines = self._meaningful_lines(text)
        record = Record("", "", [])
        for number, line in lines:
            where = f"line {number}" + (f" of {chain[-1].name}" if len(chain) > 1 else "")
            match = _KEYWORD.match(line)
            if not match:
                if record.closed:
                    record = self._add(Record(record.keyword, where, []))
                record.closed = _extend(record.words, line)
                continue
            keyword, rest = _standard_keyword(match[1]), line[match.end() :]
            if keyword in ("GRID", "EDIT", *LATER_SECTIONS):
                self._section = keyword
            self._ended |= keyword in ("END", "SUMMARY", "SCHEDULE") and not _extend([], rest)
            if keyword in _LOCAL_GRIDS:
                self.notes.append(f"local grid refinement ({keyword}) is not used")
            if keyword in _LOCAL_GRIDS or keyword == "ENDFIN":
                self._in_local_grid = keyword != "ENDFIN"
            record = Record("", where, [])
            if keyword in _REPORTS:
                _finish_record(rest, lines)
            elif keyword in ("GRIDUNIT", "MAPUNITS"):  # Their unquoted items would pass for keywords.
                words = _finish_record(rest if _UNIT.match(rest) else "", lines)
                self._add(Record(keyword, where, words or ["1*"]))
            elif keyword == "INCLUDE":
                self._include(rest, lines, where, chain)
            elif keyword in OPERATIONS or keyword == "PATHS":
                self._read_list(keyword, where, rest, lines)
            else:
                record = self._add(_first_record(keyword, where, rest))
            if self._ended or keyword == "ENDINC":
                return

    def _meaningful_lines(self, text: str) -> _Lines:
        """Without comments, titles, and what is skipped, which may run on from one file into the next."""
        lines = enumerate(text.split("\n"), 1)
        for number, line in lines:
            if "--" in line:
                quoted = ("'" in line or '"' in line) and _UP_TO_COMMENT.match(line)
                line = quoted[0] if quoted else line.partition("--")[0]
            first, *rest = line.upper().split(maxsplit=1) or [""]
            if first in ("SKIP", "SKIP100", "ENDSKIP"):  # As OPM Flow, we read what SKIP300 encloses.
                self._skipping = first != "ENDSKIP"
            elif self._skipping or first in ("", "SKIP300"):
                continue
            elif first != "TITLE":
                yield number, line
            elif not rest:
                next(lines, None)  # The title may be blank.

    def _add(self, record: Record) -> Record:
        record.section = self._section
        if not self._in_local_grid:
            self.records.append(record)
        return record

    def _read_list(self, keyword: str, where: str, rest: str, lines: _Lines) -> None:
        if not _OPERATION.match(rest):
            rest = ""
        elif keyword != "PATHS":
            self.notes.append(
                f"the record beside {keyword} on {where} is applied, though OPM Flow ignores it"
            )
        follows = False
        while words := _finish_record(rest, lines):
            if words[0].upper() in OPERATIONS | {"INCLUDE", "BOX"} or len(words) > _LONGEST_OPERATION:
                words = None  # The list was left open, and ran into the next keyword.
                break
            if keyword == "PATHS":
                self._folders[words[0]] = words[-1]
            else:
                self._add(Record(keyword, where, list(map(array_name, words)), follows=follows))
            rest, follows = "", True
        if words is None:
            raise ValueError(f"{keyword} on {where} needs a slash after each record, and one to end the list")

    def _include(self, rest: str, lines: _Lines, where: str, chain: list[Path]) -> None:
        name, path = self._find(rest, chain)
        if path is None and not _LONE_FILE_NAME.fullmatch(rest):  # Then the rest is a remark.
            name, path = self._find(next(lines, (0, ""))[1], chain)
        if not name:
            raise ValueError(f"INCLUDE on {where} names no file")
        if path is None and self._section in LATER_SECTIONS:
            self.notes.append(f"{name}, included after the grid section, is missing")
            return
        if path is None:
            raise FileNotFoundError(f"INCLUDE on {where} names {name}, which is not in {chain[0].parent}")
        if path in chain:
            raise ValueError(f"INCLUDE on {where} makes {path.name} include itself")
        if len(chain) > MAX_INCLUDE_DEPTH:
            raise ValueError(f"INCLUDE on {where} is over the limit of {MAX_INCLUDE_DEPTH} levels")
        with naming(name):
            text = decode(read_bytes(path))
        self._includes += 1
        self._bytes += len(text)
        if self._includes > MAX_INCLUDES or self._bytes > MAX_BYTES:
            raise ValueError(
                f"the includes are over the limit of {MAX_INCLUDES:,} files or {MAX_BYTES:,} bytes"
            )
        self._read(text, [*chain, path])

    def _find(self, line: str, chain: list[Path]) -> tuple[str, Path | None]:
        """The name that a line starts with, and its file if there is one."""
        match = _FILE_NAME.match(line)
        name = "".join(match.groups("")).strip().replace("\\", "/") if match else ""
        name = re.sub(r"\$(\w+)", lambda alias: self._folders.get(alias[1], alias[0]), name)
        # Simulators look beside the main file. Some writers mean the including file.
        places = [(parent.parent / name).resolve() for parent in (chain[0], chain[-1])]
        return name, next((place for place in places if place.is_file()), None)


def array_name(word: str) -> str:
    return _ALIASES.get(word.upper(), word.upper())


def _standard_keyword(word: str) -> str:
    """Simulators read eight letters, but exported properties have longer names."""
    name = array_name(word)
    return name[:8] if name[:8] in OPERATIONS else name


def _first_record(keyword: str, where: str, rest: str) -> Record:
    """What stands beside a keyword is a remark to simulators, but some writers start their numbers there."""
    words: list[str] = []
    closed = _extend(words, rest)
    if all(_DATUM.fullmatch(word) for word in words):
        return Record(keyword, where, words, closed, beside=len(words))
    return Record(keyword, where, [], closed=False)


def _extend(words: list[str], line: str) -> bool:
    """Add a line's words, and say whether a slash ends the record. What follows a slash is a comment."""
    if "'" not in line and '"' not in line:
        data, slash, _ = line.partition("/")
        words += data.replace(",", " ").split()
        return bool(slash)
    for single, double, slash, bare in _WORD.findall(line):
        if slash:
            return True
        words.append((single or double or bare).strip())
    return False


def _finish_record(start: str, lines: _Lines) -> list[str] | None:
    """The words up to the next slash, or None if the file ends first."""
    words: list[str] = []
    if _extend(words, start) or any(_extend(words, line) for _, line in lines):
        return words
    return None
