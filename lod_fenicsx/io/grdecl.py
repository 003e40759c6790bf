"""The meaning of Eclipse decks: fields on boxes, with notes on what does not fit them."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .deck import Deck, array_name
from .deck_arrays import DeckArrays
from .deck_geometry import find_boxes
from .field import Field, Keyword, Shape
from .source import listing

_PERMEABILITIES = ("PERMX", "PERMY", "PERMZ")
_NOT_USED = {
    "what changes the flow between cells is not used": (
        r"NTG|MULT([XYZR]|THT)-?|MULTFLT|MULTREG[TP]|TRAN([XYZR]|THT)|(EDIT)?NNCR?|MINPO?R?VV?|DUAL(PORO|PERM)"
    ),
    "the permeability's full tensor is not used": r"PERM[XYZ][XYZ]",
    "changes to the corner points are not used": r"(ADD|EQL)ZCORN",
}
_RADIAL = r"RADIAL|SPIDER|INRAD|DRV?|DTHETAV?"
_CLOSING_SLASH = re.compile(r"/(?<![^\s\d'.]/)[ \t]*(--.*)?$", re.MULTILINE)
_KEYWORD_LINE = re.compile(
    r"^[ \t]*((?i:SPECGRID|DIMENS|PERM[XYZ]|PORO)\s|[A-Z][A-Z0-9_]+[ \t]*(--.*)?$)", re.MULTILINE
)


def looks_like_grdecl(text: str) -> bool:
    return bool(_CLOSING_SLASH.search(text) and _KEYWORD_LINE.search(text))


class Reservoir:
    """A deck, read once for all the arrays that are wanted."""

    def __init__(self, path: Path, text: str, shape: Shape | None) -> None:
        deck = Deck(path, text)
        self._arrays = DeckArrays(deck.records, shape)
        self._notes = list(dict.fromkeys(deck.notes))

    def components(self, keywords: Sequence[Keyword] | None) -> list[tuple[Keyword, Field]]:
        """Without keywords, these are kx, ky and kz, for each of which PERMX can stand in."""
        if keywords is None:
            keywords = [name if name in self._arrays.names else "PERMX" for name in _PERMEABILITIES]
        names = ["PERMX" if keyword is None else array_name(str(keyword)) for keyword in keywords]
        arrays = {name: self._array(name) for name in dict.fromkeys(names)}
        causes = self._inactive_cells()
        stored_inactive = np.zeros(self._arrays.shape, bool) | np.any(list(causes.values()), axis=0)
        boxes = find_boxes(self._arrays, ~stored_inactive)
        inactive = boxes.fill(stored_inactive) | boxes.is_void[..., None]
        if inactive.any():
            named = [name for name, cells in causes.items() if boxes.fill(cells).any()]
            reasons = listing(named + ["no thickness"] * bool(boxes.is_void.any()))
            self._notes.append(f"{inactive.sum():,} of {inactive.size:,} cells are inactive ({reasons})")
        notes = self._notes + self._unused(names) + boxes.notes

        fields = {}
        for name, stored in arrays.items():
            values = boxes.fill(stored)
            if unset := np.count_nonzero(np.isnan(values) & ~inactive):
                raise ValueError(f"{name} has no value in {unset:,} of {values.size:,} cells")
            fields[name] = Field.from_grid(values, spacing=boxes.spacing, inactive=inactive, notes=notes)
        return [(keyword, fields[name]) for keyword, name in zip(keywords, names)]

    def _array(self, name: str) -> np.ndarray:
        if (values := self._arrays.array(name)) is None:
            present = listing(filter(None, self._arrays.names), 40)
            raise ValueError(f"there is no {name}; give `keyword`, as the file has {present}")
        return values

    def _inactive_cells(self) -> dict[str, np.ndarray]:
        """The cells that each keyword switches off, or leaves without pore volume."""
        arrays = {"ACTNUM": self._arrays.array("ACTNUM")}
        for name in ("PORO", "NTG", "MULTPV", "PORV"):
            try:
                arrays[name] = self._arrays.array(name)
            except ValueError as error:
                self._notes.append(f"{name} is not searched for cells without pore volume: {error}")
        causes = {name: values == 0 for name, values in arrays.items() if values is not None}
        if (volumes := arrays.get("PORV")) is not None:
            for name in causes.keys() & {"PORO", "NTG"}:
                causes[name] &= np.isnan(volumes)
        return causes

    def _unused(self, wanted: Sequence[str]) -> list[str]:
        keywords = dict.fromkeys([*(record.keyword for record in self._arrays.records), *self._arrays.names])
        notes = []
        for note, pattern in _NOT_USED.items():
            if found := [name for name in keywords if re.fullmatch(pattern, name) and name not in wanted]:
                notes.append(f"{note} ({listing(found)})")
        radial = [name for name in keywords if re.fullmatch(_RADIAL, name)]
        if (grid := self._arrays.record("SPECGRID")) and (grid.items(5)[4] or "").upper().startswith("T"):
            radial.append("SPECGRID")
        if radial:
            notes.append(f"the grid is radial ({listing(radial)}), but its cells are taken as boxes")
        return notes
