"""Binary arrays: NumPy's .npy and .npz, and raw volumes."""

import io
import zipfile
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from .field import Field, Keyword, Shape
from .source import count_cells, listing, times


def read_npy(content: bytes, shape: Shape | None, xyz: bool) -> Field:
    return _to_field(_read_array(io.BytesIO(content), len(content)), shape, xyz)


def read_npz(content: bytes, shape: Shape | None, keyword: Keyword, xyz: bool) -> Field:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        keys = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if not keys:
            raise ValueError("this archive holds no NumPy arrays; unpack it, or save a spreadsheet as CSV")
        key = keys[0] if keyword is None and len(keys) == 1 else str(keyword)
        if key not in keys:
            problem = f"there are {len(keys)} arrays" if keyword is None else f"there is no array {key!r}"
            raise ValueError(f"{problem}; give `keyword` as one of {listing(keys)}")
        member = archive.getinfo(key + ".npy")
        with archive.open(member) as stream:
            return _to_field(_read_array(stream, member.file_size), shape, xyz)


def _read_array(stream: IO[bytes], size: int) -> np.ndarray:
    """Check the header first, as NumPy allocates whatever it claims."""
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.kind not in "biuf":
        raise ValueError(f"the array holds {dtype}; save real numbers instead")
    spare = size - stream.tell() - count_cells(shape) * dtype.itemsize
    if spare < 0:
        raise ValueError(f"the file is cut short: it is too small for {times(shape)} values of {dtype}")
    if spare > 0:
        raise ValueError(
            f"{spare:,} bytes follow the array: the file holds several, or was copied as text, which changes "
            "its values; save one array, and copy it as binary"
        )
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _to_field(array: np.ndarray, shape: Shape | None, xyz: bool) -> Field:
    if array.ndim > 3:
        array = np.atleast_1d(array.squeeze())
    if array.ndim > 3:
        raise ValueError(f"the array of {times(array.shape)} has more than three axes; save one component")
    if array.ndim == 1 and shape and count_cells(shape) == array.size:
        return Field.from_grid(array.reshape(shape, order="F"))
    return Field.from_grid(array) if xyz or array.ndim == 1 else Field.from_picture(array)


def read_raw(content: bytes, shape: Shape | None, dtype: DTypeLike | None) -> Field:
    if shape is None:
        raise ValueError(
            f"a raw volume does not say which grid its {len(content):,} bytes fill; give `shape`"
        )
    cells, notes = count_cells(shape), []
    if dtype is None:
        dtype = _infer_dtype(content, shape)
        if dtype.itemsize > 1:
            notes.append(f"the values were taken as little-endian {dtype.name}; give `dtype` if they are not")
    dtype = _real_dtype(dtype)
    if len(content) != cells * dtype.itemsize:
        raise ValueError(
            f"`shape` {times(shape)} and `dtype` {dtype.name} need {cells * dtype.itemsize:,} bytes, "
            f"but the file has {len(content):,}"
        )
    return Field.from_grid(np.frombuffer(content, dtype).reshape(shape, order="F"), notes=notes)


def _real_dtype(name: DTypeLike) -> np.dtype:
    try:
        if (dtype := np.dtype(name)).kind in "biuf":
            return dtype
    except TypeError:
        pass
    raise ValueError(f"`dtype` must be a real type such as uint8, float32 or '>u2', not {name!r}")


def _infer_dtype(content: bytes, shape: Shape) -> np.dtype:
    size, spare = divmod(len(content), count_cells(shape))
    if spare or size not in (1, 2, 4, 8):
        raise ValueError(
            f"{len(content):,} bytes are not 1, 2, 4 or 8 for each cell of `shape` {times(shape)}"
        )
    if size == 1:
        return np.dtype(np.uint8)
    # Small integers read as floats are subnormal, and floats read as integers are huge: one reading fits.
    if np.frombuffer(content, f"<u{size}").max() < 2**15:
        return np.dtype(f"<u{size}")
    if size > 2:
        magnitudes = np.abs(np.frombuffer(content, f"<f{size}"))
        if not ((magnitudes > 1e30) | ((magnitudes > 0) & (magnitudes < 1e-30))).any():
            return np.dtype(f"<f{size}")
    kinds = f"uint{8 * size}, int{8 * size}" + (f", float{8 * size}" if size > 2 else "")
    raise ValueError(f"each value has {size} bytes, which may be {kinds} or big-endian; give `dtype`")
