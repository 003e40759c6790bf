"""A deck's units, and the records that put its grid on a map."""

from .deck_arrays import DeckArrays

_METRES = {"METRES": 1.0, "FEET": 0.3048, "CM": 0.01}
_SPELLINGS = {"METERS": "METRES", "M": "METRES", "FT": "FEET"}
_SYSTEMS = {"METRIC": "METRES", "PVT-M": "METRES", "FIELD": "FEET", "LAB": "CM"}
_CUBIC_FEET_IN_A_BARREL = 42 * 231 / 12**3


class Units:
    """A whole deck has a system of units, to which GRIDUNIT's lengths are converted. A bare grid has none.

    Attributes:
        scale: From the lengths of the grid's keywords to those that are reported.
        grid_volume: A cube of the grid's unit, in that of PORV.
        system_volume: A cube of the system's unit, in that of PORV.
        map_records: The items of GRIDUNIT, MAPUNITS and MAPAXES, as a simulator takes them.
    """

    def __init__(self, arrays: DeckArrays) -> None:
        self._arrays = arrays
        self.notes: list[str] = []
        keywords = [record.keyword for record in arrays.records]
        systems = [_SYSTEMS[keyword] for keyword in keywords if keyword in _SYSTEMS]
        is_whole = bool(systems) or "RUNSPEC" in keywords
        system = systems[-1] if systems else "METRES"
        grid = self._unit("GRIDUNIT") or (system if is_whole else None)
        in_system = _METRES[grid or system] / _METRES[system]
        self.scale = in_system if is_whole else 1.0
        self.system_volume = 1 / _CUBIC_FEET_IN_A_BARREL if system == "FEET" else 1.0
        self.grid_volume = in_system**3 * self.system_volume
        if self.scale != 1:
            self.notes.append(f"lengths are converted from GRIDUNIT's {grid} to the deck's {system}")

        self.map_records: dict[str, list[str]] = {}
        if on_map := self._unit("MAPUNITS"):
            self.map_records["MAPUNITS"] = [f"'{on_map}'"]
        try:
            if (axes := arrays.vector("MAPAXES", 6)) is not None:
                self.map_records["MAPAXES"] = [f"{value:.15g}" for value in axes]
        except ValueError as error:
            self.notes.append(f"the map axes are not used: {error}")
        if grid:
            is_on_map = (record := arrays.record("GRIDUNIT")) and record.words[-1].upper() == "MAP"
            self.map_records["GRIDUNIT"] = [f"'{grid}'", *["'MAP'"] * bool(is_on_map)]

    def _unit(self, keyword: str) -> str | None:
        if (record := self._arrays.record(keyword)) is None:
            return None
        name = (record.items(1)[0] or "METRES").upper()
        name = _SPELLINGS.get(name, name)
        if name not in _METRES:
            self.notes.append(f"{keyword} {name[:40]!r} is not METRES, FEET or CM, and is not used")
            return None
        return name
