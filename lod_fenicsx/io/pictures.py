"""Pictures and stacks of them, in one file or in a folder."""

import io
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageSequence, UnidentifiedImageError

from .field import Field, Keyword, Reading
from .pixels import Picture, note_on_resolution
from .source import count_cells, listing, naming, read_bytes, suffix
from .tiff import TIFF_MARKS, read_tiff

_CHANNEL_WEIGHTS = {
    "red": (1, 0, 0),
    "green": (0, 1, 0),
    "blue": (0, 0, 1),
    "grey": (299, 587, 114),  # In thousandths, so that a grey pixel keeps its exact value
    "rgb": (0x10000, 0x100, 1),
}
_PALETTE_NOTE = "the values are indices into the picture's palette; give `keyword` as grey for its shades"
_DEPTH_NOTE = "the depth of a voxel is not given, so it is taken to be its width"
_DIGITS = re.compile(r"\d+")

PICTURE_MARKS = (*TIFF_MARKS, b"\x89PNG")
PICTURE_SUFFIXES = {".png", ".tif", ".tiff", ".bmp", ".jpg", ".jpeg"}


def read_picture(content: bytes, keyword: Keyword) -> Reading:
    return _to_reading(_read_channel(content, keyword))


def read_slices(folder: Path, keyword: Keyword) -> Reading:
    """Stack a folder's pictures in the order of their names, with slice2 before slice10."""
    names, notes = _slice_names(folder)
    slices: list[Picture] = []
    for name in names:
        with naming(name):
            slices.append(picture := _read_channel(read_bytes(folder / name), keyword))
            if picture.pixels.shape != slices[0].pixels.shape:
                raise ValueError(f"its size differs from that of {names[0]}")
            if picture.nodata != slices[0].nodata:
                raise ValueError(f"its no-data value differs from that of {names[0]}")
        pages, rows, columns, _ = picture.pixels.shape
        count_cells((columns, rows, pages * len(names)))
        notes += picture.notes
    if len({picture.voxel for picture in slices}) > 1:
        notes.append(f"the slices give different voxel sizes, and that of {names[0]} is used")
    if len(types := {picture.pixels.dtype.name for picture in slices}) > 1:
        notes.append(f"the slices hold different types of values ({listing(sorted(types))})")
    pixels = np.concatenate([picture.pixels for picture in slices])
    return _to_reading(replace(slices[0], pixels=pixels, notes=list(dict.fromkeys(notes))))


def _slice_names(folder: Path) -> tuple[list[str], list[str]]:
    """The names in order, and notes on those that break the series."""
    names = [path.name for path in folder.iterdir() if suffix(path) in PICTURE_SUFFIXES]
    names = [name for name in names if not name.startswith(".")]
    if not names:
        raise ValueError("this is a folder without pictures; name a file")
    names.sort(key=lambda name: _DIGITS.sub(lambda digits: digits[0].zfill(20), name.lower()))
    patterns = {name: _DIGITS.sub("#", name.lower()) for name in names}
    counts = Counter(patterns.values())
    notes = []
    strays = [name for name in names if counts[patterns[name]] == 1]
    if strays and 2 * len(strays) < len(names):
        notes.append(f"stray pictures, not numbered like the others, are left out: {listing(strays)}")
        names = [name for name in names if name not in strays]
    if len(series := dict.fromkeys(patterns[name] for name in names)) > 1:
        notes.append(f"the pictures are not numbered as one series, but stacked by name: {listing(series)}")
        return names, notes
    numbers = np.array([_DIGITS.findall(name) for name in names], float)
    counters = [steps for steps in np.diff(numbers, axis=0).T if steps.any()]
    if counters and all(np.ptp(steps) for steps in counters):
        steps = counters[-1]
        odd = int(np.argmax(steps != np.sort(steps)[(len(steps) - 1) // 2]))
        notes.append(f"the numbers have a gap or a repeat between {names[odd]} and {names[odd + 1]}")
    return names, notes


def _to_reading(picture: Picture) -> Reading:
    voxel, notes = picture.voxel, picture.notes
    if len(voxel) == 2:
        voxel = (*voxel, voxel[0])
        if len(picture.pixels) > 1:
            notes.append(_DEPTH_NOTE)
    return Reading(Field.from_picture(picture.pixels[..., 0], notes, voxel), picture.nodata, "the GeoTIFF")


def _read_channel(content: bytes, keyword: Keyword) -> Picture:
    """The picture with only the channel that `keyword` picks."""
    picture = read_tiff(content, keyword) if content.startswith(TIFF_MARKS) else _read_with_pillow(content)
    pixels, palette, notes = picture.pixels, picture.palette, picture.notes
    if pixels.dtype.kind not in "biuf" or pixels.shape[-1] > 4:
        raise ValueError(f"pixels of {pixels.shape[-1]} x {pixels.dtype} are not read; save one real channel")
    if pixels.shape[-1] in (2, 4):
        if (pixels[..., -1] != pixels[0, 0, 0, -1]).any():
            notes.append("the picture's last channel, its transparency or a further band, is not used")
        pixels = pixels[..., :-1]
    if keyword is None and (pixels.shape[-1] == 1 or (pixels == pixels[..., :1]).all()):
        if palette is not None:
            notes.append(_PALETTE_NOTE)
        return replace(picture, pixels=pixels[..., :1])
    channel = str(keyword).lower().replace("gray", "grey")
    if channel not in _CHANNEL_WEIGHTS:
        problem = "the picture is in colour" if keyword is None else f"a picture has no {keyword!r}"
        raise ValueError(f"{problem}; give `keyword` as red, green, blue, grey, or rgb for labels 0xRRGGBB")

    def pick(stored: np.ndarray) -> np.ndarray:
        colours = stored if palette is None else palette[stored[..., 0].astype(int)]
        colours = np.broadcast_to(colours, (*colours.shape[:-1], 3))
        return colours @ np.array(_CHANNEL_WEIGHTS[channel], float) / (1000 if channel == "grey" else 1)

    nodata = pick(np.reshape(picture.nodata, (-1, 1))).tolist()
    return replace(picture, pixels=pick(pixels)[..., None], nodata=nodata)


def _read_with_pillow(content: bytes) -> Picture:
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
        notes = note_on_resolution(*image.info.get("dpi", image.info.get("aspect", (1, 1))))
        if "transparency" in image.info:
            notes.append("the picture's transparency is not used")
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
        return Picture(_frames(image, bits), palette, notes=notes).upright(orientation)


def _frames(image: Image.Image, bits: int) -> np.ndarray:
    """Indexed [page, row, column, channel]."""
    stretched = image.mode == "L" and bits < 8  # Pillow spreads 2 and 4 bits over 0 to 255.
    pixels = np.stack([np.atleast_3d(np.array(frame)) for frame in ImageSequence.Iterator(image)])
    if pixels.dtype == bool:
        return np.where(pixels, np.uint8(1), np.uint8(0))
    return pixels // (255 // (2**bits - 1)) if stretched else pixels
