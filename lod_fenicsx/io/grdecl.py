"""The meaning of Eclipse decks: arrays on a grid, and the operations that change them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from .deck import BOX_OPERATIONS, COPIES, LATER_SECTIONS, OPERATIONS, Deck, Record
from .field import Field, Keyword, Shape
from .source import count_cells, listing, times
from .spelling import to_numbers

type _Box = tuple[slice, ...]

_ARITHMETIC = {"MULTIPLY": np.multiply, "ADD": np.add, "MINVALUE": np.maximum, "MAXVALUE": np.minimum}
_WIDTHS = ("DX", "DY", "DZ")
_FLOW_MODIFIERS = re.compile(r"NTG|MULT[XYZ]-?|MULTFLT|MULTREGT|TRAN[XYZ]|NNC")
_CLOSING_SLASH = re.compile(r"/(?<![^\s\d'.]/)[ \t]*(--.*)?$", re.MULTILINE)
_KEYWORD_LINE = re.compile(
    r"^[ \t]*((?i:SPECGRID|DIMENS|PERM[XYZ]|PORO)\s|[A-Z][A-Z0-9_]+[ \t]*(--.*)?$)", re.MULTILINE
)


def looks_like_grdecl(text: str) -> bool:
    return bool(_CLOSING_SLASH.search(text) and _KEYWORD_LINE.search(text))


def read_grdecl(path: Path, text: str, shape: Shape | None, keyword: Keyword) -> Field:
    name = "PERMX" if keyword is None else str(keyword).upper()
    deck = Deck(path, text)
    grid = _Grid(deck.records, _dimensions(deck.records, shape))
    values = grid.array(name)
    present = dict.fromkeys(_target(record) for record in deck.records if record.words)
    if values is None:
        raise ValueError(
            f"there is no {name}; give `keyword`, as the file has {listing(filter(None, present), 40)}"
        )
    active = grid.array("ACTNUM")
    inactive = np.zeros(grid.shape, bool) if active is None else active == 0
    if unset := np.count_nonzero(np.isnan(values) & ~inactive):
        raise ValueError(f"{name} has no value in {unset:,} of {values.size:,} cells")

    notes = list(dict.fromkeys(deck.notes))
    if inactive.any():
        notes.append(f"{inactive.sum():,} of {values.size:,} cells are inactive (ACTNUM)")
    if modifiers := [key for key in present if _FLOW_MODIFIERS.fullmatch(key) and key != name]:
        notes.append(f"what changes the flow between cells is not used ({listing(modifiers)})")
    if corner_point := [key for key in ("COORD", "ZCORN", "GDFILE") if key in present]:
        notes.append(f"corner-point geometry is not used ({listing(corner_point)})")
    spacing: list[np.ndarray | None] = [None] * 3
    for axis in range(0 if corner_point else 3):
        try:
            spacing[axis] = grid.widths(axis, ~inactive)
        except ValueError as error:
            notes.append(f"the cell sizes in {'xyz'[axis]} are not used: {error}")
    return Field.from_grid(values, spacing=spacing, inactive=inactive, notes=notes)


@contextmanager
def _at(record: Record) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{record.keyword} on {record.where}: {error}") from None


def _whole(item: str | None) -> int:
    if item is None or not item.isdecimal():
        raise ValueError(f"{repr(item[:40]) if item else 'nothing'} stands where a whole number should")
    return int(item)


def _dimensions(records: list[Record], shape: Shape | None) -> Shape:
    found = set()
    for record in records:
        if record.keyword in ("DIMENS", "SPECGRID") and record.words:
            with _at(record):
                found.add(tuple(_whole(item) for item in record.items(3)))
    if len(found) > 1:
        raise ValueError(f"the file gives different grids: {listing(map(times, sorted(found)))}")
    if not found and shape is None:
        raise ValueError(
            "there is no DIMENS or SPECGRID; give `shape`, or read the file that includes this one"
        )
    dimensions = found.pop() if found else (*(shape or ()), 1, 1)[:3]
    count_cells(dimensions)
    return dimensions


def _target(record: Record) -> str:
    """The array that a record sets or changes."""
    if record.keyword not in OPERATIONS:
        return record.keyword
    return record.words[min(record.keyword in COPIES, len(record.words) - 1)].upper()


class _Grid:
    """Works out one array at a time, so that faults in the others do no harm."""

    def __init__(self, records: list[Record], shape: Shape) -> None:
        self.records = records
        self.shape = shape
        self.whole: _Box = tuple(slice(0, length) for length in shape)

    def array(self, name: str) -> np.ndarray | None:
        """The final values of an array, with NaN where none was set, or None if the deck never sets it."""
        arrays: dict[str, np.ndarray] = {}
        steps = self._steps_towards(name)
        box = last_box = self.whole
        previous = None
        for record in self.records:
            if previous is None or (record.keyword, record.where) != (previous.keyword, previous.where):
                last_box = box
            previous = record
            with _at(record):
                if record.keyword == "BOX" and record.words:
                    box = self._box(record.items(6), self.whole)
                elif record.keyword in ("ENDBOX", "EDIT", *LATER_SECTIONS):
                    box = self.whole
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

    def _steps_towards(self, name: str) -> set[int]:
        """The records that the array depends on, through any chain of copies."""
        needed, steps = {name}, set()
        for record in reversed(self.records):
            if record.keyword in OPERATIONS:
                relevant = _target(record) in needed
                if relevant and record.keyword in COPIES:
                    needed.add(record.words[0].upper())
            elif record.keyword in needed:
                relevant = bool(record.words) or not record.closed
            else:  # An unknown keyword that names the array may well change it.
                relevant = bool(record.keyword) and any(word.upper() in needed for word in record.words[:2])
            if relevant:
                steps.add(id(record))
        return steps

    def _box(self, items: list[str | None], current: _Box) -> _Box:
        if not any(items):
            return current
        box = []
        for first, last, length in zip(items[::2], items[1::2], self.shape):
            start, stop = _whole(first or "1"), _whole(last or str(length))
            if not 1 <= start <= stop <= length:
                raise ValueError(f"the range {start} to {stop} is outside the grid of {times(self.shape)}")
            box.append(slice(start - 1, stop))
        return tuple(box)

    def _view(self, arrays: dict[str, np.ndarray], name: str, box: _Box) -> np.ndarray:
        if name not in arrays:
            arrays[name] = np.full(self.shape, 1.0 if name == "ACTNUM" else np.nan)
        return arrays[name][box]

    def _assign(self, record: Record, box: _Box, arrays: dict[str, np.ndarray], wanted: str) -> None:
        if record.keyword in OPERATIONS or any(
            word.upper() in {wanted, *arrays} for word in record.words[:2]
        ):
            raise ValueError(f"this operation bears on {wanted} and is not supported; export its result")
        nx, ny, nz = (part.stop - part.start for part in box)
        top_layer_only = [nx * ny] if record.keyword in _WIDTHS else []
        values = record.numbers(nx * ny * nz, *top_layer_only).reshape((nx, ny, -1), order="F")
        np.copyto(self._view(arrays, record.keyword, box), values, where=~np.isnan(values))

    def _operate(self, record: Record, box: _Box, arrays: dict[str, np.ndarray]) -> None:
        first, second = record.items(2)
        if first is None or second is None:
            raise ValueError("each record needs an array and a value or second array")
        source = first.upper()
        if record.keyword != "EQUALS" and source not in arrays and source != "ACTNUM":
            raise ValueError(f"{source} has no values yet")
        target = self._view(arrays, _target(record), box)
        if record.keyword == "COPY":
            target[...] = self._view(arrays, source, box)
        elif record.keyword == "EQUALS":
            target[...] = to_numbers([second])
        else:
            _ARITHMETIC[record.keyword](target, to_numbers([second]), out=target)

    def widths(self, axis: int, active: np.ndarray) -> np.ndarray | None:
        """The cells' widths along an axis, which must not vary along the other two."""
        name, length = _WIDTHS[axis], self.shape[axis]
        if vectors := [record for record in self.records if record.keyword == name + "V" and record.words]:
            with _at(vectors[-1]):
                widths = vectors[-1].numbers(length)
        elif (sizes := self.array(name)) is None:
            return None
        else:
            for k in range(1, self.shape[2]):  # A layer without sizes has those of the one above.
                np.copyto(sizes[..., k], sizes[..., k - 1], where=np.isnan(sizes[..., k]))
            sizes, used = (np.moveaxis(array, axis, 0).reshape(length, -1) for array in (sizes, active))
            widths = sizes[np.arange(length), used.argmax(axis=1)]
            if not np.isclose(sizes, widths[:, None], rtol=1e-6, atol=0)[used].all():
                raise ValueError(f"{name} varies along another axis")
        if not (np.isfinite(widths) & (widths > 0)).all():
            raise ValueError(f"{name} is not positive everywhere")
        return widths
