"""Pictures and stacks of them, as their stored values indexed [page, row, column]."""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import tifffile
from PIL import Image, ImageSequence, UnidentifiedImageError

from .field import Keyword
from .source import count_cells

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PNG_MARK = b"\x89PNG"
_CHANNEL_WEIGHTS = {
    "red": (1, 0, 0),
    "green": (0, 1, 0),
    "blue": (0, 0, 1),
    "grey": (0.299, 0.587, 0.114),
    "rgb": (0x10000, 0x100, 1),
}
_NEEDS_CODECS = "this kind of compressed TIFF needs the imagecodecs package; install it"
_PALETTE_NOTE = "the picture has a palette, so its values are indices into it, not shades"

PICTURE_MARKS = (*_TIFF_MARKS, _PNG_MARK)
PICTURE_SUFFIXES = {".png", ".tif", ".tiff", ".bmp", ".jpg", ".jpeg"}


def read_pixels(content: bytes, keyword: Keyword) -> tuple[np.ndarray, list[str]]:
    """The pixels, and notes on them."""
    is_tiff = content.startswith(_TIFF_MARKS)
    pixels, notes = _read_tiff(content, keyword) if is_tiff else _read_with_pillow(content)
    if pixels.dtype.kind not in "biuf" or pixels.shape[-1] > 4:
        raise ValueError(f"pixels of {pixels.shape[-1]} x {pixels.dtype} are not read; save one real channel")
    if pixels.shape[-1] in (2, 4):
        if (pixels[..., -1] != pixels[0, 0, 0, -1]).any():
            notes.append("the picture's transparency is not used")
        pixels = pixels[..., :-1]
    if keyword is None and (pixels.shape[-1] == 1 or (pixels == pixels[..., :1]).all()):
        return pixels[..., 0], notes
    weights = _CHANNEL_WEIGHTS.get(str(keyword).lower().replace("gray", "grey"))
    if weights is None:
        problem = "the picture is in colour" if keyword is None else f"a picture has no {keyword!r}"
        raise ValueError(f"{problem}; give `keyword` as red, green, blue, grey, or rgb for labels 0xRRGGBB")
    return np.broadcast_to(pixels, (*pixels.shape[:-1], 3)) @ np.array(weights, float), notes


def _read_with_pillow(content: bytes) -> tuple[np.ndarray, list[str]]:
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
        return _frames(image, bits), [_PALETTE_NOTE] if image.mode == "P" else []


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


def _read_tiff(content: bytes, keyword: Keyword) -> tuple[np.ndarray, list[str]]:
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
            return pixels.swapaxes(0, -1), ["the colour planes were taken as layers; keyword picks a colour"]
        return pixels, [_PALETTE_NOTE] if page.photometric == tifffile.PHOTOMETRIC.PALETTE else []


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
