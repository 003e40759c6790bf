"""TIFF files, with what ImageJ, OME and GeoTIFF add to them."""

import io
import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from .field import Keyword
from .pixels import Picture, note_on_resolution
from .source import count_cells, listing

TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

_COLOUR_MODELS = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE)
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)
_METRES = {
    name: metres
    for metres, names in {
        1e-12: "pm",
        1e-10: "å \\u00c5 \\u212b angstrom",
        1e-9: "nm nanometer nanometre",
        1e-6: "um µm μm \\u00b5m \\u03bcm micron micrometer micrometre",
        1e-3: "mm millimeter millimetre",
        1e-2: "cm centimeter centimetre",
        0.0254: "in inch inche",
        1.0: "m meter metre",
    }.items()
    for name in names.split()
}
_GEOGRAPHIC = 2  # GeoTIFF's model of latitude and longitude


def read_tiff(content: bytes, keyword: Keyword) -> Picture:
    # The other files of an OME data set are not at hand, and would be read as zeros.
    with _logged_errors_raise(), tifffile.TiffFile(io.BytesIO(content), _multifile=False) as tiff:
        series = [part for part in tiff.series if not part.keyframe.is_reduced]
        _check_stack(series)
        page = series[0].keyframe
        # tifffile sorts pages into series by how they are stored.
        pages = [other.aspage() for other in tiff.pages]
        pages = [other for other in pages if not other.is_reduced]
        try:
            stack = np.stack([part.asarray() for part in (series if len(series) == 1 else pages)])
        except (ValueError, RuntimeError) as error:
            raise ValueError(f"the TIFF is damaged, cut short or oddly packed ({error})") from None
        if stack.size != sum(part.size for part in series):
            raise ValueError("the TIFF holds several stacks; save each in its own file")
        planes, _, rows, columns, samples = page.shaped
        pixels = np.moveaxis(stack.reshape(-1, *page.shaped), 1, -1)
        picture = Picture(pixels.reshape(-1, rows, columns, planes * samples), _palette(page))
        if len(series) == 1 and (ordered := _by_named_axes(stack[0], series[0].axes.upper())) is not None:
            picture.pixels = ordered
        elif keyword is None and page.is_shaped and series[0].axes == "SYX":
            # By default, tifffile saves an array of three or four layers as planes of colour.
            picture.pixels = picture.pixels.swapaxes(0, -1)
            picture.notes.append("the colour planes were taken as layers; `keyword` picks a colour")
        for axis, kind in (("C", "channels"), ("T", "times")):
            if axis in series[0].sizes:
                picture.notes.append(f"the {kind} were taken as layers")
        if tiff.is_ome and len(series) > 1:
            picture.notes.append(f"the {len(series)} images of the OME-TIFF were taken as one stack")
        return _upright(_calibrated(picture, tiff, page), pages)


def _by_named_axes(array: np.ndarray, axes: str) -> np.ndarray | None:
    """As [page, row, column, channel], if the file's own axes differ from how the pages store them."""
    if axes.count("X") != 1 or axes.count("Y") != 1:
        if set(axes) <= set("XYZ") and len(set(axes)) == len(axes) == 2:  # A vertical section
            return _by_named_axes(array[..., None], axes + ("X" if "Y" in axes else "Y"))
        return None
    colours = [i for i, axis in enumerate(axes) if axis == "S" or (axis == "C" and axes.endswith("C"))]
    others = [i for i, axis in enumerate(axes) if axis not in "XY" and i not in colours]
    if axes.startswith("S") and axes.endswith("YX"):
        return None
    array = array.transpose(*others, axes.index("Y"), axes.index("X"), *colours)
    return array.reshape(-1, *array.shape[len(others) :][:2], math.prod(array.shape[len(others) + 2 :]))


@contextmanager
def _logged_errors_raise() -> Iterator[None]:
    """On a broken chain of pages, tifffile only logs and returns the pages so far."""
    errors = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR or "Missing data are zeroed" in record.getMessage():
            errors.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
    if errors:
        raise ValueError(f"the TIFF is damaged or cut short ({errors[0]})")


def _check_stack(series: list[tifffile.TiffPageSeries]) -> None:
    if not series or len({(part.keyframe.shape, part.dtype) for part in series}) > 1:
        raise ValueError("the TIFF needs one or more pages, all of the same size and type")
    page, sizes = series[0].keyframe, series[0].sizes
    if sum(size > 1 for axis, size in zip(series[0].axes.upper(), series[0].shape) if axis not in "YXS") > 1:
        raise ValueError(f"the TIFF has more axes than a stack ({sizes}); save one channel and time")
    count_cells((page.imagewidth, page.imagelength, sum(part.size for part in series) // page.size))
    count_cells((page.imagewidth, page.imagelength, page.imagedepth, -(-page.samplesperpixel // 4)))
    if len({part.keyframe.photometric for part in series}) > 1:
        raise ValueError("the TIFF's pages have different colour models; save them all as grey")
    decodes_to_rgb = page.photometric == PHOTOMETRIC.YCBCR and page.compression in _JPEG
    if page.photometric not in _COLOUR_MODELS and not decodes_to_rgb:
        model = getattr(page.photometric, "name", str(page.photometric)).replace("SEPARATED", "CMYK")
        raise ValueError(f"the colour model {model} is not read; save the picture as grey or RGB")


def _palette(page: tifffile.TiffPage) -> np.ndarray | None:
    if page.photometric != PHOTOMETRIC.PALETTE or page.colormap is None:
        return None
    return page.colormap.T >> (8 if page.colormap.max() > 255 else 0)  # Some writers use only the low byte.


def _upright(picture: Picture, pages: list[tifffile.TiffPage]) -> Picture:
    orientations = [page.tags.valueof("Orientation", 1) for page in pages]
    if len(set(orientations)) == 1:
        return picture.upright(orientations[0])
    parts = np.split(picture.pixels, len(pages))
    turned = [replace(picture, pixels=part).upright(turn) for part, turn in zip(parts, orientations)]
    if len({part.pixels.shape for part in turned}) > 1:
        raise ValueError("the TIFF's pages differ in size once their orientation tags are applied")
    return replace(turned[0], pixels=np.concatenate([part.pixels for part in turned]))


def _calibrated(picture: Picture, tiff: tifffile.TiffFile, page: tifffile.TiffPage) -> Picture:
    """With the sides of a voxel and the no-data value, if a program that measures wrote them."""
    imagej, notes = tiff.imagej_metadata or {}, picture.notes
    if "cf" in imagej or re.search(r'role="(scale">(?!1<)|offset">(?!0<))', _gdal(page, "METADATA")):
        notes.append("the values are read as stored, without the file's scale, offset or calibration")
    if nodata := _gdal(page, "NODATA").strip():
        picture.nodata = [float(nodata.replace(",", "."))]
    if ome := _ome_sides(tiff):
        picture.voxel = _in_one_unit(ome, notes)
    elif imagej.keys() & {"unit", "spacing"} and all(page.resolution):
        picture.voxel = _in_one_unit(_imagej_sides(imagej, page.resolution), notes)
    elif "ModelPixelScaleTag" in page.tags or "ModelTransformationTag" in page.tags:
        return _on_the_map(picture, page)
    else:
        notes += note_on_resolution(*page.resolution)
    return picture


def _gdal(page: tifffile.TiffPage, name: str) -> str:
    return page.tags.valueof(f"GDAL_{name}", "")


def _ome_sides(tiff: tifffile.TiffFile) -> list[tuple[float, str]]:
    pixels = ElementTree.fromstring(tiff.ome_metadata or "<OME/>").find(".//{*}Pixels")
    given = {} if pixels is None else pixels.attrib
    if not given.keys() & {"PhysicalSizeX", "PhysicalSizeY", "PhysicalSizeZ"}:
        return []
    names = [f"PhysicalSize{axis}" for axis in ("XYZ" if "PhysicalSizeZ" in given else "XY")]
    return [(float(given.get(name, "nan")), given.get(f"{name}Unit", "µm")) for name in names]


def _imagej_sides(metadata: dict[str, str], resolution: Sequence[float]) -> list[tuple[float, str]]:
    unit = metadata.get("unit", "pixel")
    sides = [(1 / resolution[0], unit), (1 / resolution[1], metadata.get("yunit", unit))]
    if metadata.keys() & {"spacing", "zunit"}:  # ImageJ leaves out a spacing of 1.
        sides.append((abs(float(metadata.get("spacing", 1))), metadata.get("zunit", unit)))
    return sides


def _in_one_unit(sides: list[tuple[float, str]], notes: list[str]) -> tuple[float, ...]:
    """In the unit of x."""
    lengths = np.array([length for length, _ in sides])
    units = [str(unit).lower().removesuffix("s") for _, unit in sides]
    if len(set(units)) > 1:
        metres = np.array([_METRES.get(unit, np.nan) for unit in units])
        lengths *= metres / metres[0]
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        shown = listing(f"{length:g} {unit}" for length, unit in sides)
        notes.append(f"the sides of a voxel ({shown}) cannot be compared, and are not used")
        return ()
    return tuple(lengths.tolist())


def _on_the_map(picture: Picture, page: tifffile.TiffPage) -> Picture:
    """North is up, whichever way the rows run."""
    if scale := page.tags.valueof("ModelPixelScaleTag"):
        steps = np.diag([scale[0], -scale[1]])  # The step on the map from column to column, and row to row
    else:
        steps = np.reshape(page.tags.valueof("ModelTransformationTag"), (4, 4))[:2, :2]
    picture.voxel = tuple(np.linalg.norm(steps, axis=0).tolist())
    if (page.geotiff_tags or {}).get("GTModelTypeGeoKey") == _GEOGRAPHIC:
        picture.notes.append("the pixels' sides are in degrees, which are shorter to the east than the north")
    row_step, column_step = -1 if steps[1, 1] > 0 else 1, -1 if steps[0, 0] < 0 else 1
    return replace(picture, pixels=picture.pixels[:, ::row_step, ::column_step])
