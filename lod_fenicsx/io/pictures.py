"""Pictures and stacks of them, in one file or in a folder."""

import io
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image, ImageSequence, UnidentifiedImageError

from .field import Field, Keyword
from .source import count_cells, naming, read_bytes, suffix

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PNG_MARK = b"\x89PNG"
_CHANNEL_WEIGHTS = {
    "red": (1, 0, 0),
    "green": (0, 1, 0),
    "blue": (0, 0, 1),
    "grey": (299, 587, 114),  # In thousandths, so that a grey pixel keeps its exact value
    "rgb": (0x10000, 0x100, 1),
}
_NEEDS_CODECS = "this kind of compressed TIFF needs the imagecodecs package; install it"
_PALETTE_NOTE = "the values are indices into the picture's palette; give `keyword` as grey for its shades"

PICTURE_MARKS = (*_TIFF_MARKS, _PNG_MARK)
PICTURE_SUFFIXES = {".png", ".tif", ".tiff", ".bmp", ".jpg", ".jpeg"}


@dataclass
class _Picture:
    """Stored values indexed [page, row, column, channel], and what the file says about them."""

    pixels: np.ndarray
    palette: np.ndarray | None = None  # Red, green and blue for each value
    voxel: tuple[float, ...] = ()
    notes: list[str] = field(default_factory=list)


def read_picture(content: bytes, keyword: Keyword) -> Field:
    picture = _read_channel(content, keyword)
    return Field.from_picture(picture.pixels[..., 0], picture.notes, picture.voxel)


def read_slices(folder: Path, keyword: Keyword) -> Field:
    """Stack a folder's pictures in the order of their names, with slice2 before slice10."""
    paths = [path for path in folder.iterdir() if suffix(path) in PICTURE_SUFFIXES and path.name[0] != "."]
    if not paths:
        raise ValueError("this is a folder without pictures; name a file")
    paths.sort(key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name.lower()))
    slices: list[np.ndarray] = []
    notes: dict[str, None] = {}
    for path in paths:
        with naming(path.name):
            picture = _read_channel(read_bytes(path), keyword)
            pixels = picture.pixels[..., 0]
            if slices and pixels.shape != slices[0].shape:
                raise ValueError(f"its size differs from that of {paths[0].name}")
        count_cells((*pixels.shape[:0:-1], len(pixels) * len(paths)))
        slices.append(pixels)
        notes |= dict.fromkeys(picture.notes)
    return Field.from_picture(np.concatenate(slices), list(notes))


def _read_channel(content: bytes, keyword: Keyword) -> _Picture:
    """The picture with only the channel that `keyword` picks."""
    picture = _read_tiff(content, keyword) if content.startswith(_TIFF_MARKS) else _read_with_pillow(content)
    pixels, notes = picture.pixels, picture.notes
    if pixels.dtype.kind not in "biuf" or pixels.shape[-1] > 4:
        raise ValueError(f"pixels of {pixels.shape[-1]} x {pixels.dtype} are not read; save one real channel")
    if pixels.shape[-1] in (2, 4):
        if (pixels[..., -1] != pixels[0, 0, 0, -1]).any():
            notes.append("the picture's transparency is not used")
        pixels = pixels[..., :-1]
    if keyword is None and (pixels.shape[-1] == 1 or (pixels == pixels[..., :1]).all()):
        if picture.palette is not None:
            notes.append(_PALETTE_NOTE)
        return replace(picture, pixels=pixels[..., :1])
    channel = str(keyword).lower().replace("gray", "grey")
    if channel not in _CHANNEL_WEIGHTS:
        problem = "the picture is in colour" if keyword is None else f"a picture has no {keyword!r}"
        raise ValueError(f"{problem}; give `keyword` as red, green, blue, grey, or rgb for labels 0xRRGGBB")
    if picture.palette is not None:
        pixels = picture.palette[pixels[..., 0].astype(int)]
    weighted = np.broadcast_to(pixels, (*pixels.shape[:-1], 3)) @ np.array(_CHANNEL_WEIGHTS[channel], float)
    return replace(picture, pixels=weighted[..., None] / (1000 if channel == "grey" else 1))


def _read_with_pillow(content: bytes) -> _Picture:
    try:
        image = Image.open(io.BytesIO(content), formats=["PNG", "BMP", "JPEG"])
    except UnidentifiedImageError:
        raise ValueError("this is not a PNG, TIFF, BMP or JPEG picture") from None
    except Image.DecompressionBombError:
        raise ValueError(
            f"the picture is over the limit of {2 * (Image.MAX_IMAGE_PIXELS or 0):,} pixels"
        ) from None
    with image:
        count_cells((*image.size, getattr(image, "n_frames", 1)))
        bits = content[24] if image.format == "PNG" else 8
        if bits == 16 and image.mode in ("RGB", "RGBA", "LA"):
            raise ValueError("a 16-bit PNG with several channels would lose digits; save it as grey or TIFF")
        if image.mode == "CMYK":
            raise ValueError("the picture is in CMYK colour; save it as grey")
        palette = np.reshape(image.getpalette() or [], (-1, 3)) if image.mode == "P" else None
        return _Picture(_frames(image, bits), palette)


def _frames(image: Image.Image, bits: int) -> np.ndarray:
    """Indexed [page, row, column, channel]."""
    stretched = image.mode == "L" and bits < 8  # Pillow spreads 2 and 4 bits over 0 to 255.
    pixels = np.stack([np.atleast_3d(np.array(frame)) for frame in ImageSequence.Iterator(image)])
    if pixels.dtype == bool:
        return np.where(pixels, np.uint8(1), np.uint8(0))
    return pixels // (255 // (2**bits - 1)) if stretched else pixels


@contextmanager
def _logged_errors_raise() -> Iterator[None]:
    """On a broken chain of pages, tifffile only logs and returns the pages so far."""
    errors = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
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


def _read_tiff(content: bytes, keyword: Keyword) -> _Picture:
    with _logged_errors_raise(), tifffile.TiffFile(io.BytesIO(content)) as tiff:
        series = [part for part in tiff.series if not part.keyframe.is_reduced]
        if not series or len({(part.keyframe.shape, part.dtype) for part in series}) > 1:
            raise ValueError("the TIFF needs one or more pages, all of the same size and type")
        page, sizes = series[0].keyframe, series[0].sizes
        if sum(size > 1 for axis, size in zip(series[0].axes, series[0].shape) if axis not in "YXS") > 1:
            raise ValueError(f"the TIFF has more axes than a stack ({sizes}); save one channel and time")
        count_cells((page.imagewidth, page.imagelength, sum(part.size for part in series) // page.size))
        count_cells((page.imagewidth, page.imagelength, page.imagedepth, -(-page.samplesperpixel // 4)))
        if _can_decode(page):
            planes, _, rows, columns, samples = page.shaped
            try:
                stack = np.concatenate([part.asarray().reshape(-1, *page.shaped) for part in series])
            except ValueError as error:
                raise ValueError(f"the TIFF is damaged or cut short ({error})") from None
            pixels = np.moveaxis(stack, 1, -1).reshape(-1, rows, columns, planes * samples)
        else:
            pixels = _decode_with_pillow(content, page)
            if pixels.size != sum(part.size for part in series):
                raise ValueError(_NEEDS_CODECS)
        if keyword is None and page.is_shaped and series[0].axes == "SYX":
            # By default, tifffile saves an array of three or four layers as planes of colour.
            note = "the colour planes were taken as layers; `keyword` picks a colour"
            return _Picture(pixels.swapaxes(0, -1), notes=[note])
        notes = ["the channels were taken as layers"] if "C" in sizes else []
        return _Picture(pixels, _palette(page), _imagej_voxel(tiff, page), notes)


def _palette(page: tifffile.TiffPage) -> np.ndarray | None:
    if page.photometric != tifffile.PHOTOMETRIC.PALETTE or page.colormap is None:
        return None
    return page.colormap.T >> (8 if page.colormap.max() > 255 else 0)  # Some writers use only the low byte.


def _imagej_voxel(tiff: tifffile.TiffFile, page: tifffile.TiffPage) -> tuple[float, ...]:
    """The sides of a voxel, if ImageJ calibrated them. Other programs' resolutions are meant for print."""
    metadata = tiff.imagej_metadata or {}
    if "unit" not in metadata or metadata.keys() & {"yunit", "zunit"} or not all(page.resolution):
        return ()
    return 1 / page.resolution[0], 1 / page.resolution[1], abs(float(metadata.get("spacing", 1)))


def _can_decode(page: tifffile.TiffPage) -> bool:
    """Without the large imagecodecs package, tifffile lacks LZW, fax compression and odd bit depths."""
    try:
        page.asarray()
    except (ValueError, NotImplementedError, ImportError) as error:
        return "imagecodecs" not in str(error)
    return True


def _decode_with_pillow(content: bytes, page: tifffile.TiffPage) -> np.ndarray:
    bits = page.bitspersample
    faithful = bits <= 8 or (
        page.samplesperpixel == 1 and bits <= (32 if page.parent.byteorder == "<" else 16)
    )
    if not faithful or page.tags.valueof("Orientation", 1) != 1:
        raise ValueError(_NEEDS_CODECS)
    try:
        with Image.open(io.BytesIO(content), formats=["TIFF"]) as image:
            pixels = _frames(image, bits)
    except (UnidentifiedImageError, Image.DecompressionBombError):
        raise ValueError(_NEEDS_CODECS) from None
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and bits <= 8:
        pixels = 2**bits - 1 - pixels  # Pillow inverts these for display.
    return pixels.astype(page.dtype)
