"""The checks of values on a rectilinear grid, and of its sizes."""

import zlib
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

BOXES = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}


def grid_values(values: ArrayLike, diagonal: bool) -> tuple[np.ndarray, tuple[int, ...]]:
    """The values as an array, and the shape of their grid. Masked ones become NaN."""
    if diagonal and isinstance(values, list | tuple) and len({np.shape(k) for k in values}) > 1:
        raise ValueError(f"kx, ky and kz must have one shape, not {[np.shape(k) for k in values]}.")
    array = np.asarray(values)
    shape = array.shape[1:] if diagonal else array.shape
    if array.dtype.kind not in "biuf":
        raise ValueError(f"values must be an array of real numbers on every rank, not of {array.dtype}.")
    if len(shape) not in BOXES or array.size == 0:
        raise ValueError(
            f"values must be indexed [x], [x, y] or [x, y, z] and not be empty, but its shape is {shape}. "
            "For a tensor, pass (kx, ky, kz) and diagonal=True."
        )
    if diagonal and len(array) != len(shape):
        raise ValueError(f"With diagonal=True, pass one array for each axis: {len(shape)}, not {len(array)}.")
    components = values if diagonal and isinstance(values, list | tuple) else [values]
    if any(map(np.ma.is_masked, components)):
        is_masked = np.reshape([*map(np.ma.getmaskarray, components)], array.shape)
        array = np.where(is_masked, np.nan, array)
    return array, shape


def per_axis(option: object, dim: int, name: str) -> list:
    entries = option.tolist() if isinstance(option, np.ndarray) else option
    if not isinstance(entries, Sequence):
        return [entries] * dim
    if len(entries) != dim:
        raise ValueError(f"{name} takes one entry for each of the {dim} axes, not {len(entries)}.")
    return list(entries)


def grid_lines(shape: tuple[int, ...], size: object, spacing: object) -> list[np.ndarray]:
    """Along each axis, the positions between the values, from 0."""
    if size is not None and spacing is not None:
        raise ValueError("Pass size or spacing, not both.")
    if size is not None:
        lines = [np.linspace(0, end, n + 1) for end, n in zip(per_axis(size, len(shape), "size"), shape)]
    else:
        lines = []
        for axis, n, width in zip("xyz", shape, per_axis(spacing, len(shape), "spacing")):
            if np.shape(width) not in ((), (n,)):
                raise ValueError(f"spacing along {axis} must be one width or {n}, not {np.size(width)}.")
            lines.append(np.cumsum([0.0, *width]) if np.ndim(width) else np.arange(n + 1.0) * width)
    if not all(np.isfinite(line).all() and (np.diff(line) > 0).all() for line in lines):
        raise ValueError(
            f"Every entry of {'spacing' if size is None else 'size'} must be positive and finite."
        )
    return lines


def is_same_everywhere(comm: MPI.Comm, array: np.ndarray) -> bool:
    """Whether all ranks have these values. Another shape is an error."""
    if comm.size == 1:
        return True
    shapes, sums = zip(*comm.allgather((array.shape, zlib.crc32(np.ascontiguousarray(array).data))))
    if len(set(shapes)) > 1:
        raise ValueError("The ranks passed arrays of different shapes. Pass the whole array on every rank.")
    return len(set(sums)) == 1


def even_cuts(cells: int, blocks: int) -> np.ndarray:
    """The first cell of each block, and the end. The blocks' sizes differ by at most one cell."""
    return np.linspace(0, cells, blocks + 1).round().astype(int)


def count_blocks(shape: Sequence[int], block: Sequence[int]) -> list[int]:
    """Along each axis, for blocks of about so many cells."""
    return [max(1, round(cells / per_block)) for cells, per_block in zip(shape, block)]
