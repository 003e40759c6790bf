"""A deck's pore volumes, and the cells that are inactive, by the rules of OPM Flow."""

import numpy as np

from .deck import LATER_SECTIONS, Record
from .deck_arrays import DeckArrays, at, target, whole
from .deck_units import Units
from .spelling import to_numbers

_REGIONS = {"M": "MULTNUM", "F": "FLUXNUM", "O": "OPERNUM"}


class Pores:
    """Only the sections up to EDIT count. A cell without a pore volume is inactive, if the deck has any.

    Attributes:
        causes: The inactive cells, by the keyword that is to blame.
        aquifers: The items of AQUNUM for each of its cells. Those are active.
        net_to_gross: NTG, if the deck has it.
        keywords: Those that bear on the pore volume, whether they could be used or not.
    """

    def __init__(self, arrays: DeckArrays, units: Units) -> None:
        self._arrays, self._units = arrays, units
        self.notes: list[str] = []
        self._records = records = [
            record
            for record in arrays.records
            if record.section not in LATER_SECTIONS and (record.section, record.keyword) != ("GRID", "PORV")
        ]
        named = {target(record) for record in records if record.words}
        self.keywords = [name for name in ("PORO", "NTG", "MULTPV", "MULTREGP", "PORV") if name in named]
        self.aquifers = dict(map(self._aquifer, self._given("AQUNUM")))
        self.net_to_gross = self._array("NTG", records)

        # PORV starts from the arrays as they are at its first change. The MULTPV of EDIT comes last.
        changes = [i for i, record in enumerate(records) if record.words and target(record) == "PORV"]
        before = records[: min(changes, default=len(records))]
        factors = {
            "PORO": self._array("PORO", before),
            "NTG": self._array("NTG", before),
            "MULTPV": self._array("MULTPV", _up_to_edit(before)),
        }
        self._factors = {name: values for name, values in factors.items() if values is not None}
        self._last_factor = self._array("MULTPV", [record for record in records if record.section == "EDIT"])
        self._has_volumes = bool(changes) and self._array("PORV", records, np.ones(arrays.shape)) is not None
        self._is_known = self._has_volumes or "PORO" in self._factors
        self.causes = self._find_causes()

    def porosity(self, volumes: np.ndarray) -> np.ndarray | None:
        """The pore volume over the volume, which is in the grid's unit. None if it is not known."""
        if not self._is_known or self.notes:
            return None
        volumes = volumes * self._units.grid_volume
        pores = self._pore_volumes(volumes)
        for cell, (area, length, share) in self.aquifers.items():
            share = self._factors.get("PORO", pores * 0)[cell] if np.isnan(share) else share
            pores[cell] = area * length * share * self._units.system_volume
        pores[self.inactive()] = 0
        return np.divide(np.nan_to_num(pores), volumes, out=np.zeros(volumes.shape), where=volumes > 0)

    def notes_on_ranges(self) -> list[str]:
        """Percentages and marks for no data pass for values, in OPM too."""
        notes, is_active = [], ~self.inactive()
        for name, values in self._factors.items():
            is_odd = (values < 0) | (values > (np.inf if name == "MULTPV" else 1))
            if len(odd := values[is_odd & is_active]):
                notes.append(f"{name} is out of its range in {len(odd):,} active cells, such as {odd[0]:g}")
        return notes

    def inactive(self) -> np.ndarray:
        return self._any(self.causes)

    def _any(self, causes: dict[str, np.ndarray]) -> np.ndarray:
        return np.any([np.zeros(self._arrays.shape, bool), *causes.values()], axis=0)

    def _pore_volumes(self, volumes: np.ndarray) -> np.ndarray:
        pores = np.prod([volumes, self._region_factors(), *self._factors.values()], axis=0)
        if self._has_volumes:
            start = pores if "PORO" in self._factors else pores * np.nan
            pores = np.asarray(self._arrays.array("PORV", self._records, start))
        if self._last_factor is not None:
            pores *= self._last_factor
        return pores

    def _region_factors(self) -> np.ndarray:
        factors = np.ones(self._arrays.shape)
        by_region = {}  # Of several factors for one region, the last counts.
        for record in self._given("MULTREGP"):
            with at(record):
                region, multiplier, kind = record.items(3)
                name = _REGIONS.get((kind or "M")[0].upper(), "MULTNUM")
                by_region[name, whole(region)] = to_numbers([multiplier or "1"])[0]
        for (name, number), factor in by_region.items():
            regions = self._array(name, self._records)
            factors *= np.where((1 if regions is None else regions) == number, factor, 1)
        return factors

    def _find_causes(self) -> dict[str, np.ndarray]:
        causes = {}
        switches = [
            self._arrays.array("ACTNUM", part) for part in (_up_to_edit(self._records), self._records)
        ]
        if given := [values for values in switches if values is not None]:
            causes["ACTNUM"] = ~(np.min(given, axis=0) > 0)
        has_no_pores = _is_empty(self._pore_volumes(np.ones(self._arrays.shape)))
        causes |= {name: has_no_pores & _is_empty(values) for name, values in self._factors.items()}
        causes["no pore volume"] = has_no_pores & ~self._any(causes)
        for cells in causes.values():
            for cell in self.aquifers:
                cells[cell] = False
        return causes

    def _array(self, name: str, records: list[Record], start: np.ndarray | None = None) -> np.ndarray | None:
        try:
            return self._arrays.array(name, records, start)
        except ValueError as error:
            self.notes.append(f"{name} is not searched for cells without pore volume, nor used: {error}")
            return None

    def _given(self, keyword: str) -> list[Record]:
        return [record for record in self._records if record.keyword == keyword and record.words]

    def _aquifer(self, record: Record) -> tuple[tuple[int, ...], np.ndarray]:
        """A cell, and the area, length and porosity that it stands for."""
        with at(record):
            items = record.items(7)
            cell = tuple(whole(item) - 1 for item in items[1:4])
            if not all(0 <= index < length for index, length in zip(cell, self._arrays.shape)):
                raise ValueError("the cell is outside the grid")
            return cell, to_numbers([item or "" for item in items[4:]])


def _up_to_edit(records: list[Record]) -> list[Record]:
    return [record for record in records if record.section != "EDIT"]


def _is_empty(values: np.ndarray) -> np.ndarray:
    return (values == 0) | np.isnan(values)
