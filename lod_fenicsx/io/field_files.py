"""Tells which format a field file has, and reads it on one rank for all."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from ..runtime.parallel import on_root, warn
from .arrays import read_npy, read_npz, read_raw
from .field import Field, Keyword, Reading, Shape, check_shape
from .grdecl import DeckReader, looks_like_grdecl
from .gslib import looks_like_gslib, read_gslib
from .mesh_formats import is_mesh
from .pictures import PICTURE_MARKS, PICTURE_SUFFIXES, read_picture, read_slices
from .rasters import looks_like_raster, read_raster
from .reservoir import Reservoir
from .source import count_cells, decode, naming, read_bytes, suffix
from .text import read_text

# Formats that people often hold, by how they start, with the way out. No title holds a zero byte.
_NOT_READ = {
    rb"MATLAB .*\0": "MAT files are not read; use save -ascii or writematrix",
    rb"\x89HDF|CDF[\1\2\5]": "HDF5 and NetCDF files are not read as fields; save the array with NumPy",
    rb"\xd0\xcf\x11\xe0": "Excel workbooks are not read; save the sheet as CSV",
    rb"GIF8.*\0": "GIF pictures are not read; save it as PNG or TIFF",
    rb"DS[BR]B.*\0": "binary Surfer grids are not read; save it as a Surfer 6 text grid",
    rb".{0,4}# vtk DataFile|.*<VTKFile": "VTK files are read only as meshes; save as CSV, NumPy or TIFF",
    rb"NRRD000|ObjectType *=|# (AmiraMesh|Avizo)": (
        "NRRD, MetaImage and Amira files are not read; save the volume as TIFF or raw"
    ),
}


def read_field(
    path: str | os.PathLike[str],
    shape: Sequence[int] | None = None,
    keyword: str | int | None = None,
    **options: Any,
) -> np.ndarray:
    """Read float64 values indexed `[x, y]` or `[x, y, z]`, without axes of length 1. Collective.

    It takes the arguments of `load_field`. What the file holds but the values do not show, such as
    corner-point geometry, gives a warning.
    """
    field = load_field(path, shape, keyword, **options)
    for note in field.notes:
        warn(f"{path}: {note}")
    return field.values


def load_field(
    path: str | os.PathLike[str],
    shape: Sequence[int] | None = None,
    keyword: str | int | None = None,
    *,
    dtype: DTypeLike | None = None,
    decimal: str | None = None,
    xyz: bool = False,
    keep_nodata: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Field:
    """Read a field with its spacing, its inactive cells, and notes on how it was read. Collective.

    Args:
        path: A NumPy, picture, raw, GSLIB, GRDECL, ESRI, Surfer or text file, gzipped or not, or a folder
            of pictures.
        shape: The number of cells in x, y and z, for files that do not say.
        keyword: A GRDECL keyword (by default PERMX), an .npz key, a column's name or number from 0,
            or a colour picture's channel.
        dtype: The type of the values in a raw volume. With it, any file is read as one.
        decimal: The decimal mark of a text file, "." or ",", where the file leaves a doubt.
        xyz: Take a NumPy array as indexed `[x, y, z]` already, not as a picture or a stack.
        keep_nodata: Keep the values by which the format marks a lack of data. They are NaN otherwise.
        comm: Its rank 0 reads, and all its ranks get the field or the error.
    """
    options = ReadingOptions(shape, dtype, decimal, xyz, keep_nodata)
    ((_, field),), reservoir = load_components(path, [keyword], options, comm)
    if reservoir.net_to_gross is None:
        return field
    return replace(field, notes=(*field.notes, "NTG scales the horizontal flow, but is not in these values"))


@dataclass(frozen=True)
class ReadingOptions:
    """Those of `load_field`."""

    shape: Sequence[int] | None
    dtype: DTypeLike | None
    decimal: str | None
    xyz: bool
    keep_nodata: bool


def load_components(
    path: str | os.PathLike[str],
    keywords: Sequence[Keyword] | None,
    options: ReadingOptions,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> tuple[list[tuple[Keyword, Field]], Reservoir]:
    """Each keyword with its field, and their grid. Without keywords, a deck gives kx, ky and kz."""

    def load() -> tuple[list[tuple[Keyword, Field]], Reservoir]:
        with naming(os.fspath(path)):
            shape = _checked_shape(options.shape)
            if options.decimal not in (None, ".", ","):
                raise ValueError(f"`decimal` must be '.' or ',', not {options.decimal!r}")
            components = []
            for keyword in keywords or [None]:
                found = _read(Path(path), shape, keyword, options)
                if isinstance(found, DeckReader):
                    return found.components(keywords)
                reading = found if isinstance(found, Reading) else Reading(found)
                check_shape(reading.field.values.shape, shape)
                components.append((keyword, reading.field if options.keep_nodata else reading.blanked()))
            return components, Reservoir.of(components[0][1])

    return on_root(comm, load)


def _checked_shape(shape: Sequence[int] | None) -> Shape | None:
    if shape is None:
        return None
    if np.ndim(shape) != 1 or not 1 <= len(shape) <= 3 or not all(hasattr(n, "__index__") for n in shape):
        raise ValueError(f"`shape` must be up to three whole numbers, not {shape!r}")
    count_cells(shape)
    return tuple(int(length) for length in shape)


def _read(
    path: Path, shape: Shape | None, keyword: Keyword, options: ReadingOptions
) -> Field | Reading | DeckReader:
    dtype, decimal, xyz = options.dtype, options.decimal, options.xyz
    content, kind = b"" if path.is_dir() else read_bytes(path), suffix(path)
    is_npy, is_npz = content.startswith(b"\x93NUMPY"), content.startswith((b"PK\3\4", b"PK\5\6"))
    is_picture = content.startswith(PICTURE_MARKS) or kind in PICTURE_SUFFIXES
    if xyz and not (is_npy or is_npz):
        raise ValueError("`xyz` applies to NumPy arrays only; leave it out")
    if path.is_dir():
        return read_slices(path, keyword)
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
        return read_picture(content, keyword)
    if kind in (".npy", ".npz"):
        raise ValueError("this is not a NumPy file; give it the suffix of its format")
    if is_mesh(path) and kind not in (".vtk", ".vtu"):
        raise ValueError("this is a mesh, not a field; read it as a mesh")
    if kind in (".sgems", ".gslib") and b"\0" in content[:8] and b"\xfe" not in content[:4]:
        raise ValueError("binary SGeMS files are not read; export the grid in GSLIB format")
    for start, reason in _NOT_READ.items():
        if re.match(start, content[:2000], re.DOTALL):
            raise ValueError(reason)
    text = decode(content, ", NumPy, PNG or TIFF; for a raw volume give `shape` and `dtype`")
    if looks_like_raster(text):
        return read_raster(text, keyword, decimal)
    if kind == ".grdecl" or looks_like_grdecl(text):
        return DeckReader(path, text, shape, options.keep_nodata)
    if kind in (".gslib", ".sgems", ".geoeas", ".eas") or looks_like_gslib(text):
        return read_gslib(text, shape, keyword, decimal)
    return read_text(text, shape, keyword, decimal)
