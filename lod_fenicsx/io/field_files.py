"""Tells which format a field file has, and reads it on one rank for all."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from ..parallel import on_root
from .arrays import read_npy, read_npz, read_raw
from .field import Field, Keyword, Shape
from .grdecl import looks_like_grdecl, read_grdecl
from .gslib import looks_like_gslib, read_gslib
from .pictures import PICTURE_MARKS, PICTURE_SUFFIXES, read_pixels
from .source import count_cells, decode, naming, read_bytes, suffix, times
from .text import read_text


def read_field(
    path: str | os.PathLike[str],
    shape: Sequence[int] | None = None,
    keyword: str | int | None = None,
    *,
    dtype: DTypeLike | None = None,
    decimal: str | None = None,
    xyz: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> np.ndarray:
    """Read float64 values indexed `[x, y]` or `[x, y, z]`, without axes of length 1. Collective.

    What the file holds but the values do not show, such as corner-point geometry, gives a warning.

    Args:
        path: A NumPy, picture, raw, GSLIB, GRDECL or text file, gzipped or not, or a folder of pictures.
        shape: The number of cells in x, y and z, for files that do not say.
        keyword: A GRDECL keyword (by default PERMX), an .npz key, a column's name or number from 0,
            or a colour picture's channel.
        dtype: The type of the values in a raw volume. With it, any file is read as one.
        decimal: The decimal mark of a text file, "." or ",", where the file leaves a doubt.
        xyz: Take a NumPy array as indexed `[x, y, z]` already, not as a picture or a stack.
        comm: Its rank 0 reads, and all its ranks get the values or the error.
    """
    field = load_field(path, shape, keyword, dtype=dtype, decimal=decimal, xyz=xyz, comm=comm)
    for note in field.notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return field.values


def load_field(
    path: str | os.PathLike[str],
    shape: Sequence[int] | None = None,
    keyword: str | int | None = None,
    *,
    dtype: DTypeLike | None = None,
    decimal: str | None = None,
    xyz: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Field:
    """Like `read_field`, but keep the file's spacing and inactive cells, and give notes for warnings."""

    def load() -> Field:
        with naming(os.fspath(path)):
            lengths = _checked_shape(shape)
            if decimal not in (None, ".", ","):
                raise ValueError(f"`decimal` must be '.' or ',', not {decimal!r}")
            field = _read(Path(path), lengths, keyword, dtype, decimal, xyz)
            if lengths and field.values.shape != (tuple(n for n in lengths if n > 1) or (1,)):
                raise ValueError(
                    f"the file holds {times(field.values.shape)} values in the order x, y, z, "
                    f"but `shape` is {times(lengths)}; correct it or leave it out"
                )
            return field

    return on_root(comm, load)


def _checked_shape(shape: Sequence[int] | None) -> Shape | None:
    if shape is None:
        return None
    if np.ndim(shape) != 1 or not 1 <= len(shape) <= 3 or not all(hasattr(n, "__index__") for n in shape):
        raise ValueError(f"`shape` must be up to three whole numbers, not {shape!r}")
    count_cells(shape)
    return tuple(int(length) for length in shape)


def _read(
    path: Path, shape: Shape | None, keyword: Keyword, dtype: DTypeLike | None, decimal: str | None, xyz: bool
) -> Field:
    content, kind = b"" if path.is_dir() else read_bytes(path), suffix(path)
    is_npy, is_npz = content.startswith(b"\x93NUMPY"), content.startswith((b"PK\3\4", b"PK\5\6"))
    is_picture = content.startswith(PICTURE_MARKS) or kind in PICTURE_SUFFIXES
    if xyz and not (is_npy or is_npz):
        raise ValueError("`xyz` applies to NumPy arrays only; leave it out")
    if path.is_dir():
        return _read_slices(path, keyword)
    if not content:
        raise ValueError("the file is empty")
    is_raw = dtype is not None or (kind in (".raw", ".bin", ".vol") and not (is_npy or is_npz or is_picture))
    if is_raw or is_npy:
        if keyword is not None:
            raise ValueError(f"the file holds one array, so there is no {keyword!r}; leave `keyword` out")
        return read_raw(content, shape, dtype) if is_raw else read_npy(content, shape, xyz)
    if is_npz:
        return read_npz(content, shape, keyword, xyz)
    if is_picture:
        return Field.from_picture(*read_pixels(content, keyword))
    if kind in (".npy", ".npz"):
        raise ValueError("this is not a NumPy file; give it the suffix of its format")
    if kind in (".msh", ".xdmf"):
        raise ValueError("this is a mesh, not a field; read it as a mesh")
    if kind in (".sgems", ".gslib") and b"\0" in content[:8] and b"\xfe" not in content[:4]:
        raise ValueError("binary SGeMS files are not read; export the grid in GSLIB format")
    text = decode(content)
    if kind == ".grdecl" or looks_like_grdecl(text):
        return read_grdecl(path, text, shape, keyword)
    if kind in (".gslib", ".sgems", ".geoeas", ".eas") or looks_like_gslib(text):
        return read_gslib(text, shape, keyword, decimal)
    return read_text(text, shape, keyword, decimal)


def _read_slices(folder: Path, keyword: Keyword) -> Field:
    """Stack a folder's pictures in the order of their names, with slice2 before slice10."""
    paths = [path for path in folder.iterdir() if suffix(path) in PICTURE_SUFFIXES and path.name[0] != "."]
    if not paths:
        raise ValueError("this is a folder without pictures; name a file")
    paths.sort(key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name.lower()))
    slices: list[np.ndarray] = []
    notes: dict[str, None] = {}
    for path in paths:
        with naming(path.name):
            pixels, its_notes = read_pixels(read_bytes(path), keyword)
            if slices and pixels.shape != slices[0].shape:
                raise ValueError(f"its size differs from that of {paths[0].name}")
        count_cells((*pixels.shape[:0:-1], len(pixels) * len(paths)))
        slices.append(pixels)
        notes |= dict.fromkeys(its_notes)
    return Field.from_picture(np.concatenate(slices), list(notes))
