"""The arrays of an Eclipse deck, after the operations that change them."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .deck import BOX_OPERATIONS, COPIES, LATER_SECTIONS, OPERATIONS, Record, array_name
from .field import Shape, check_shape
from .source import count_cells, listing, times
from .spelling import to_numbers

type _Box = tuple[slice, ...]

_ARITHMETIC = {"MULTIPLY": np.multiply, "ADD": np.add, "MINVALUE": np.maximum, "MAXVALUE": np.minimum}
_DEFAULTS = {"ACTNUM": 1.0, "NTG": 1.0, "MULTPV": 1.0}
_COPIED_FROM_THE_TOP = ("PERMX", "PERMY", "PERMZ", "PORO")
_DEFAULTED_TO_ZERO = ("PERMY", "PERMZ", "PORO")  # As in OPM, for items such as 4*
_GEOMETRY = ("DX", "DY", "DZ", "TOPS")  # These may end after any layer.
_ONLY_IN_GRID = ("PERMX", "PERMY", "PERMZ", "PORO", "NTG", "ACTNUM")  # Later, only operations change these.
_UNDEFINED = 9.9e32  # Writers round 1e33 in many ways. It becomes infinite, which no operation changes.


@contextmanager
def at(record: Record) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{record.keyword} on {record.where}: {error}") from None


def whole(item: str | None) -> int:
    if item is None or not item.isdecimal():
        raise ValueError(f"{repr(item[:40]) if item else 'nothing'} stands where a whole number should")
    return int(item)


def _dimensions(records: list[Record], shape: Shape | None) -> Shape:
    found = set()
    for record in records:
        if record.keyword in ("DIMENS", "SPECGRID") and record.words:
            with at(record):
                found.add(tuple(whole(item) for item in record.items(3)))
    if len(found) > 1:
        raise ValueError(f"the file gives different grids: {listing(map(times, sorted(found)))}")
    if not found and shape is None:
        raise ValueError(
            "there is no DIMENS or SPECGRID; give `shape`, or read the file that includes this one"
        )
    dimensions = found.pop() if found else (*(shape or ()), 1, 1)[:3]
    count_cells(dimensions)
    check_shape(dimensions, shape)
    return dimensions


def target(record: Record) -> str:
    """The array that a record sets or changes."""
    if record.keyword not in OPERATIONS:
        return record.keyword
    return record.words[min(record.keyword in COPIES, len(record.words) - 1)]


def _names_one_of(record: Record, arrays: set[str]) -> bool:
    return any(array_name(word) in arrays for word in record.words[:2])


def _is_misplaced(record: Record) -> bool:
    return record.keyword in _ONLY_IN_GRID and record.section in ("EDIT", *LATER_SECTIONS)


class DeckArrays:
    """Works out one array at a time, so that faults in the others do no harm."""

    def __init__(self, records: list[Record], shape: Shape | None, keep_nodata: bool) -> None:
        self.records = [record for record in records if not _is_misplaced(record)]
        self.misplaced = list(dict.fromkeys(record.keyword for record in filter(_is_misplaced, records)))
        self.shape = _dimensions(records, shape)
        self.names = list(dict.fromkeys(target(record) for record in self.records if record.words))
        self._everything: _Box = tuple(slice(0, length) for length in self.shape)
        self._undefined = np.inf if keep_nodata else _UNDEFINED

    def array(
        self, name: str, records: list[Record] | None = None, start: np.ndarray | None = None
    ) -> np.ndarray | None:
        """The values after all records, or after these, with NaN where there are none. None if never set."""
        values = self.marked(name, self.records if records is None else records, start)
        return None if values is None else np.where(np.isinf(values), np.nan, values)

    def marked(self, name: str, records: list[Record], start: np.ndarray | None = None) -> np.ndarray | None:
        """The same, but infinite where the deck calls them undefined."""
        arrays = {} if start is None else {name: start.copy()}
        steps = self._steps_towards(name, records)
        box = last_box = self._everything
        for record in records:
            if not record.follows:
                last_box = box
            with at(record):
                if record.keyword == "BOX" and record.words:
                    box = self._box(record.items(6), self._everything)
                elif record.keyword in ("ENDBOX", "EDIT", *LATER_SECTIONS):
                    box = self._everything
                elif record.keyword == "IMPORT" and name.startswith("PERM"):
                    raise ValueError(f"binary files are not read, and may set {name}; export it as text")
                elif record.keyword in BOX_OPERATIONS and steps:
                    # A record without a box takes that of the one before it in the same list.
                    last_box = self._box(record.items(8)[2:], last_box)
                    if id(record) in steps:
                        self._operate(record, last_box, arrays)
                elif id(record) in steps:
                    self._assign(record, box, arrays, name)
        return arrays.get(name)

    def _steps_towards(self, name: str, records: list[Record]) -> set[int]:
        """The records that the array depends on, through any chain of copies."""
        needed, steps = {name}, set()
        for record in reversed(records):
            if record.keyword in OPERATIONS:
                relevant = target(record) in needed
                if relevant and record.keyword in COPIES:
                    needed.add(record.words[0])
            elif record.keyword in needed:
                relevant = bool(record.words) or not record.closed
            else:  # An unknown keyword that names the array may well change it.
                relevant = bool(record.keyword) and _names_one_of(record, needed)
            if relevant:
                steps.add(id(record))
        return steps

    def _box(self, items: list[str | None], current: _Box) -> _Box:
        if not any(items):
            return current
        box = []
        for first, last, length in zip(items[::2], items[1::2], self.shape):
            start, stop = whole(first or "1"), whole(last or str(length))
            if not 1 <= start <= stop <= length:
                raise ValueError(f"the range {start} to {stop} is outside the grid of {times(self.shape)}")
            box.append(slice(start - 1, stop))
        return tuple(box)

    def _view(self, arrays: dict[str, np.ndarray], name: str, box: _Box) -> np.ndarray:
        if name not in arrays:
            arrays[name] = np.full(self.shape, _DEFAULTS.get(name, np.nan))
        return arrays[name][box]

    def _assign(self, record: Record, box: _Box, arrays: dict[str, np.ndarray], wanted: str) -> None:
        if record.keyword in OPERATIONS or _names_one_of(record, {wanted, *arrays}):
            raise ValueError(f"this operation bears on {wanted} and is not supported; export its result")
        nx, ny, nz = (part.stop - part.start for part in box)
        values = record.numbers(nx * ny * nz, nx * ny if record.keyword in _GEOMETRY else None)
        values = self._mark(values).reshape((nx, ny, nz), order="F")
        cells = self._view(arrays, record.keyword, box)
        np.copyto(cells, values, where=~np.isnan(values))
        if record.keyword in _DEFAULTED_TO_ZERO:
            cells[np.isnan(cells)] = 0
        if record.keyword in _COPIED_FROM_THE_TOP and box[2].start == 0:
            columns = self._view(arrays, record.keyword, box[:2])
            np.copyto(columns, values[..., :1], where=np.isnan(columns))

    def _operate(self, record: Record, box: _Box, arrays: dict[str, np.ndarray]) -> None:
        source, second = record.items(2)
        if source is None or second is None:
            raise ValueError("each record needs an array and a value or second array")
        if record.keyword != "EQUALS" and source not in arrays and source not in _DEFAULTS:
            raise ValueError(f"{source} has no values yet")
        cells = self._view(arrays, target(record), box)
        if record.keyword == "COPY":
            cells[...] = self._view(arrays, source, box)
        elif record.keyword == "EQUALS":
            cells[...] = self._mark(to_numbers([second]))
        else:
            _ARITHMETIC[record.keyword](cells, to_numbers([second]), out=cells, where=np.isfinite(cells))

    def _mark(self, values: np.ndarray) -> np.ndarray:
        return np.where(abs(values) >= self._undefined, np.inf, values)

    def record(self, keyword: str) -> Record | None:
        """The keyword's last record that has words."""
        return next((r for r in reversed(self.records) if r.keyword == keyword and r.words), None)

    def vector(self, keyword: str, count: int) -> np.ndarray | None:
        """The values of a keyword that has not one for each cell."""
        if (record := self.record(keyword)) is None:
            return None
        with at(record):
            values = record.numbers(count)
        return np.where(abs(values) < _UNDEFINED, values, np.nan)
