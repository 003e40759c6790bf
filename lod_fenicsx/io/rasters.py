"""Text rasters whose header gives the grid: those of ESRI, GRASS and Surfer."""

import re

import numpy as np

from .field import Field, Keyword, Reading
from .source import count_cells, times
from .spelling import decimal_mark, to_number, to_numbers

_KEYS = (
    "ncols|nrows|[xy]llcorner|[xy]llcenter|cellsize|d[xy]|nodata_value|nodata"  # ESRI
    "|cols|rows|north|south|east|west|null|type|multiplier"  # GRASS
)
_ENTRY = re.compile(rf"\s*({_KEYS})[ \t:]+(\S+)[ \t]*\n", re.IGNORECASE)
_SURFER = re.compile(r"\s*DSAA\s")
_ESRI_NO_DATA = "-9999"
_SURFER_NO_DATA = 1.70141e38


def looks_like_raster(text: str) -> bool:
    keys = _header(text)[0].keys()
    return bool(_SURFER.match(text)) or keys >= {"ncols", "nrows"} or keys >= {"cols", "rows", "north"}


def read_raster(text: str, keyword: Keyword, decimal: str | None) -> Reading:
    if keyword is not None:
        raise ValueError(f"the file holds one grid, so there is no {keyword!r}; leave `keyword` out")
    return _read_surfer(text, decimal) if _SURFER.match(text) else _read_esri_or_grass(text, decimal)


def _header(text: str) -> tuple[dict[str, str], int]:
    """Its entries, and where it ends."""
    header, end = {}, 0
    while entry := _ENTRY.match(text, end):
        header[entry[1].lower()], end = entry[2], entry.end()
    return header, end


def _read_esri_or_grass(text: str, decimal: str | None) -> Reading:
    header, end = _header(text)
    words = text[end:].split()

    def number(*keys: str, default: str = "nan") -> float:
        word = next((header[key] for key in keys if key in header), default)
        value = to_number(word.replace(",", "."))
        return np.nan if value is None else value

    nx, ny = number("ncols", "cols"), number("nrows", "rows")
    if "ncols" in header:
        pixels = _rows(words, nx, ny, decimal)
        sides = number("dx", "cellsize"), number("dy", "cellsize")
        nodata = number("nodata_value", "nodata", default=_ESRI_NO_DATA)
        return Reading(Field.from_picture(pixels, voxel=sides), [nodata], "the ESRI grid")
    pixels = _rows(["nan" if word == "*" else word for word in words], nx, ny, decimal)
    sides = (number("east") - number("west")) / nx, (number("north") - number("south")) / ny
    factor = number("multiplier", default="1")
    field = Field.from_picture(factor * pixels, voxel=sides)
    return Reading(field, [factor * number("null")], "the GRASS grid")


def _read_surfer(text: str, decimal: str | None) -> Reading:
    """Each node is the centre of a cell, and the rows run upwards."""
    words = text.split()[1:]
    if len(words) < 8:
        raise ValueError("the header of the Surfer grid is cut short")
    nx, ny, left, right, bottom, top = to_numbers([word.replace(",", ".") for word in words[:6]])
    pixels = _rows(words[8:], nx, ny, decimal)[::-1]
    sides = (right - left) / max(nx - 1, 1), (top - bottom) / max(ny - 1, 1)
    blanks = np.unique(pixels[pixels >= 0.999 * _SURFER_NO_DATA])  # All that is larger is blank too.
    return Reading(Field.from_picture(pixels, voxel=sides), blanks.tolist(), "the Surfer grid")


def _rows(words: list[str], nx: float, ny: float, decimal: str | None) -> np.ndarray:
    """Line ends mean nothing, as writers wrap long rows."""
    if not (nx.is_integer() and ny.is_integer()):
        raise ValueError(f"the header must count the columns and rows, but has {nx:g} and {ny:g}")
    shape = int(nx), int(ny)
    if len(words) != (cells := count_cells(shape)):
        raise ValueError(f"the header's {times(shape)} needs {cells:,} values, but {len(words):,} follow it")
    return to_numbers(words, decimal or decimal_mark(words, ",")).reshape(shape[::-1])
