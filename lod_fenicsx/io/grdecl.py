"""The meaning of Eclipse decks: fields on boxes, with notes on what does not fit them."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .deck import Deck, array_name
from .deck_arrays import DeckArrays
from .deck_geometry import Boxes, find_boxes
from .deck_pores import Pores
from .deck_units import Units
from .field import Field, Keyword, Shape
from .reservoir import Reservoir
from .source import listing

_PERMEABILITIES = ("PERMX", "PERMY", "PERMZ")
_NOT_USED = {
    "what changes the flow between cells is not used": (
        r"MULT([XYZR]|THT)-?|MULTFLT|MULTREGT|TRAN([XYZR]|THT)|(EDIT)?NNCR?|MINPO?R?VV?|DUAL(PORO|PERM)"
    ),
    "the permeability's full tensor is not used": r"PERM[XYZ][XYZ]",
    "changes to the corner points are not used": r"(ADD|EQL)ZCORN",
    "changes to the cells' depths are not used": r"DEPTH",
}
_RADIAL = r"RADIAL|SPIDER|INRAD|DRV?|DTHETAV?"
_CLOSING_SLASH = re.compile(r"/(?<![^\s\d'.]/)[ \t]*(--.*)?$", re.MULTILINE)
_KEYWORD_LINE = re.compile(
    r"^[ \t]*((?i:SPECGRID|DIMENS|PERM[XYZ]|PORO)\s|[A-Z][A-Z0-9_]+[ \t]*(--.*)?$)", re.MULTILINE
)


def looks_like_grdecl(text: str) -> bool:
    return bool(_CLOSING_SLASH.search(text) and _KEYWORD_LINE.search(text))


class DeckReader:
    """A deck, read once for all the arrays that are wanted."""

    def __init__(self, path: Path, text: str, shape: Shape | None, keep_nodata: bool) -> None:
        deck = Deck(path, text)
        self._arrays = DeckArrays(deck.records, shape, keep_nodata)
        self._units = Units(self._arrays)
        self._notes = deck.notes + self._units.notes
        if misplaced := self._arrays.misplaced:
            self._notes.append(f"values after the GRID section are ignored, as in OPM ({listing(misplaced)})")

    def components(self, keywords: Sequence[Keyword] | None) -> tuple[list[tuple[Keyword, Field]], Reservoir]:
        """Without keywords, these are kx, ky and kz, for each of which PERMX can stand in."""
        if keywords is None:
            keywords = [name if name in self._arrays.names else "PERMX" for name in _PERMEABILITIES]
        names = ["PERMX" if keyword is None else array_name(str(keyword)) for keyword in keywords]
        arrays = {name: self._array(name) for name in dict.fromkeys(names)}
        pores = Pores(self._arrays, self._units)
        boxes = find_boxes(self._arrays, ~pores.inactive())
        inactive = boxes.fill(pores.inactive()) | boxes.is_void[..., None]
        reservoir = self._reservoir(boxes, pores, inactive, has_net_to_gross="NTG" not in names)
        notes = [*self._notes, *pores.notes, *_notes_on_cells(pores, boxes, inactive), *self._unused(names)]
        notes = list(dict.fromkeys(notes + boxes.fit_notes + boxes.notes))
        spacing = [
            None if given is None else widths for given, widths in zip(boxes.spacing, reservoir.widths)
        ]

        fields = {}
        for name, stored in arrays.items():
            if name in _PERMEABILITIES:
                for cell in pores.aquifers:
                    stored[cell] = 0
            values, own_notes = _without_undefined(name, boxes.fill(stored), inactive)
            fields[name] = Field.from_grid(
                values, spacing=spacing, inactive=inactive, notes=notes + own_notes
            )
        return [(keyword, fields[name]) for keyword, name in zip(keywords, names)], reservoir

    def _array(self, name: str) -> np.ndarray:
        if (values := self._arrays.marked(name, self._arrays.records)) is not None:
            return values
        if name in self._arrays.misplaced:
            raise ValueError(f"{name} stands after the GRID section, where OPM ignores it; move it there")
        present = listing(filter(None, self._arrays.names), 40)
        raise ValueError(f"there is no {name}; give `keyword`, as the file has {present}")

    def _reservoir(
        self, boxes: Boxes, pores: Pores, inactive: np.ndarray, has_net_to_gross: bool
    ) -> Reservoir:
        widths = [np.ones(n) if given is None else given for given, n in zip(boxes.spacing, inactive.shape)]
        volumes = np.zeros(self._arrays.shape)
        volumes[..., boxes.layers] = np.einsum("i,j,k->ijk", *widths)
        porosity, net_to_gross = pores.porosity(volumes), pores.net_to_gross if has_net_to_gross else None
        if net_to_gross is not None:
            net_to_gross = np.where(inactive, 1, np.nan_to_num(boxes.fill(net_to_gross), nan=1))
        scale = self._units.scale
        return Reservoir(
            widths,
            is_deck=True,
            frame=boxes.frame._replace(origin=scale * boxes.frame.origin, top=scale * boxes.frame.top),
            porosity=None if porosity is None else boxes.fill(porosity) * ~inactive,
            net_to_gross=None if net_to_gross is None or (net_to_gross == 1).all() else net_to_gross,
            pore_keywords=pores.keywords,
            corners=boxes.corners,
            fit_notes=boxes.fit_notes,
            map_records=self._units.map_records,
            unit=scale,
        ).stretched([scale] * 3)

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


def _notes_on_cells(pores: Pores, boxes: Boxes, inactive: np.ndarray) -> list[str]:
    notes = pores.notes_on_ranges()
    if inactive.any():
        named = [name for name, cells in pores.causes.items() if boxes.fill(cells).any()]
        reasons = listing(named + ["no thickness"] * bool(boxes.is_void.any()))
        notes.append(f"{inactive.sum():,} of {inactive.size:,} cells are inactive ({reasons})")
    if pores.aquifers:
        notes.append(
            f"{len(pores.aquifers):,} cells stand for numerical aquifers (AQUNUM), so their permeability "
            "is 0 and their pore volume the aquifer's; their connections are not used"
        )
    return notes


def _without_undefined(name: str, values: np.ndarray, inactive: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The values with NaN for those that the deck calls undefined, and a note if any of those is active."""
    if unset := np.count_nonzero(np.isnan(values) & ~inactive):
        raise ValueError(f"{name} has no value in {unset:,} of {values.size:,} cells")
    count = np.count_nonzero(np.isinf(values) & ~inactive)
    note = (
        f"{name} is undefined in {count:,} active cells, which hold the no-data value 1e33 and are read as "
        "NaN; if it is data, give `keep_nodata`"
    )
    return np.where(np.isinf(values), np.nan, values), [note] if count else []
