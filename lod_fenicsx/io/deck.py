"""The syntax of Eclipse decks: keywords, records that end in a slash, repeat counts and INCLUDE."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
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

_LONGEST_OPERATION = 11
_REPORTS = {"RPTGRID", "RPTGRIDL", "RPTINIT", "RPTPROPS", "RPTREGS", "RPTRST", "RPTSOL", "RPTISOL"}
_LOCAL_GRIDS = {"CARFIN", "RADFIN", "RADFIN4", "REFINE"}
_KEYWORD = re.compile(r"\s*(?!(?:nan|inf)\b)([a-z][\w+-]*)(?=\s|/|$)", re.IGNORECASE)
_WORD = re.compile(r"""'([^']*)'|"([^"]*)"|(/)|([^\s,/]+)""")
_FILE_NAME = re.compile(r"""\s*(?:'([^']*)'|"([^"]*)"|(\S*[^\s/]))""")
_UP_TO_COMMENT = re.compile(r"""(?:'[^']*'|"[^"]*"|(?!--).)*""")

type _Lines = Iterator[tuple[int, str]]


@dataclass
class Record:
    """The words up to a slash, and the keyword that they belong to."""

    keyword: str
    where: str
    words: list[str]
    closed: bool = True

    def items(self, count: int) -> list[str | None]:
        """The first `count` items, with repeats written out and None for defaults."""
        items: list[str | None] = []
        for word in self.words:
            repeats, value = _split_repeat(word)
            items += [value or None] * min(repeats, count)
        return (items + [None] * count)[:count]

    def numbers(self, *allowed_counts: int) -> np.ndarray:
        """All the values, with NaN for defaults. They are counted before anything is allocated."""
        words, repeats = list(self.words), {}
        for i, word in enumerate(words):
            if "*" in word:
                repeats[i], words[i] = _split_repeat(word)
        values = to_numbers(words)
        count = len(words) - len(repeats) + sum(repeats.values())
        if count not in allowed_counts:
            raise ValueError(f"there are {count:,} values for {allowed_counts[0]:,} cells")
        if not self.closed:
            raise ValueError("the closing slash is missing, so the file may be cut short")
        counts = np.ones(len(words), np.int64)
        counts[list(repeats)] = list(repeats.values())
        return np.repeat(values, counts)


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
        self._aliases: dict[str, str] = {}
        self._includes = self._bytes = 0
        self._past_grid = self._in_local_grid = self._ended = False
        self._read(text, [path.resolve()])

    def _read(self, text: str, chain: list[Path]) -> None:
        lines = _meaningful_lines(text)
        record = Record("", "", [])
        for number, line in lines:
            where = f"line {number}" + (f" of {chain[-1].name}" if len(chain) > 1 else "")
            match = _KEYWORD.match(line)
            if not match:
                if record.closed:
                    record = self._add(Record(record.keyword, where, []))
                record.closed = _extend(record.words, line)
                continue
            keyword, rest = match[1].upper(), line[match.end() :]
            self._past_grid |= keyword in LATER_SECTIONS
            self._ended |= keyword in ("END", "SUMMARY", "SCHEDULE") and not _extend([], rest)
            if keyword in _LOCAL_GRIDS:
                self.notes.append(f"local grid refinement ({keyword}) is not used")
            if keyword in _LOCAL_GRIDS or keyword == "ENDFIN":
                self._in_local_grid = keyword != "ENDFIN"
            record = Record("", where, [])
            if keyword == "TITLE":
                if not rest.strip():
                    next(lines, None)
            elif keyword in _REPORTS:
                _finish_record(rest, lines)
            elif keyword == "INCLUDE":
                self._include(rest if rest.strip() else next(lines, (0, ""))[1], where, chain)
            elif keyword in OPERATIONS or keyword == "PATHS":
                self._read_list(keyword, where, rest, lines)
            else:
                record = self._add(Record(keyword, where, []))
                record.closed = _extend(record.words, rest)
            if self._ended or keyword == "ENDINC":
                return

    def _add(self, record: Record) -> Record:
        if not self._in_local_grid:
            self.records.append(record)
        return record

    def _read_list(self, keyword: str, where: str, rest: str, lines: _Lines) -> None:
        while words := _finish_record(rest, lines):
            rest = ""
            if words[0].upper() in OPERATIONS | {"INCLUDE", "BOX"} or len(words) > _LONGEST_OPERATION:
                words = None  # The list was left open, and ran into the next keyword.
                break
            if keyword == "PATHS":
                self._aliases[words[0]] = words[-1]
            else:
                self._add(Record(keyword, where, words))
        if words is None:
            raise ValueError(f"{keyword} on {where} needs a slash after each record, and one to end the list")

    def _include(self, line: str, where: str, chain: list[Path]) -> None:
        match = _FILE_NAME.match(line)
        if not match:
            raise ValueError(f"INCLUDE on {where} names no file")
        name = "".join(match.groups("")).strip().replace("\\", "/")
        name = re.sub(r"\$(\w+)", lambda alias: self._aliases.get(alias[1], alias[0]), name)
        # Simulators look beside the main file. Some writers mean the including file.
        places = [(parent.parent / name).resolve() for parent in (chain[0], chain[-1])]
        path = next((place for place in places if place.exists()), None)
        if path is None and self._past_grid:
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


def _meaningful_lines(text: str) -> _Lines:
    skipping = False
    for number, line in enumerate(text.split("\n"), 1):
        if "--" in line:
            quoted = ("'" in line or '"' in line) and _UP_TO_COMMENT.match(line)
            line = quoted[0] if quoted else line.partition("--")[0]
        bare = line.strip()
        if bare in ("SKIP", "ENDSKIP"):
            skipping = bare == "SKIP"
        elif bare and not skipping:
            yield number, line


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
