"""The checks of the arguments of `upscale`."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike


def conductivities(values: ArrayLike, diagonal: bool) -> np.ndarray:
    """As floats, indexed [component, x, y, z]."""
    array = np.asarray(values) if diagonal else np.asarray(values)[None]
    if array.dtype.kind not in "biuf" or array.ndim not in (2, 3, 4) or not array.size:
        raise ValueError(
            f"values must be real numbers, indexed [x], [x, y] or [x, y, z], not {array.dtype} of the shape "
            f"{array.shape[1:]}. For a tensor, pass (kx, ky, kz) and diagonal=True."
        )
    if diagonal and len(array) != array.ndim - 1:
        raise ValueError(f"diagonal=True takes an array for each of the {array.ndim - 1} axes.")
    if np.ma.is_masked(values):
        raise ValueError("values has masked cells. If they do not conduct, pass values.filled(0).")
    if count := np.count_nonzero(~((array >= 0) & (array < np.inf))):
        raise ValueError(
            f"{count:,} of the {array.size:,} values are negative, infinite or NaN. "
            "Give cells that do not conduct the value 0."
        )
    return np.ascontiguousarray(array, float)


def cell_widths(shape: tuple[int, ...], size: object, spacing: object) -> list[np.ndarray]:
    """Along each axis."""
    if size is not None and spacing is not None:
        raise ValueError("Pass size or spacing, not both.")
    name = "spacing" if size is None else "size"
    if size is not None:
        spacing = [length / n for length, n in zip(_for_each_axis(size, shape, name), shape)]
    widths = []
    for axis, n, width in zip("xyz", shape, _for_each_axis(1 if spacing is None else spacing, shape, name)):
        if np.shape(width) not in ((), (n,)) or not np.all(np.greater(width, 0) & np.isfinite(width)):
            raise ValueError(f"{name} must give the {n} cells along {axis} positive and finite widths.")
        widths.append(np.full(n, width, float))
    return widths


def block_cuts(shape: tuple[int, ...], blocks: object) -> list[np.ndarray]:
    """Along each axis, the first cell of each block and the end. Their sizes differ by at most one cell."""
    counts = _for_each_axis(blocks, shape, "`blocks`")
    for axis, n, count in zip("xyz", shape, counts):
        if not isinstance(count, int | np.integer) or not 1 <= count <= n:
            raise ValueError(f"`blocks` takes from 1 to the {n} cells along {axis}, not {count!r}.")
    return [np.linspace(0, n, count + 1).round().astype(int) for n, count in zip(shape, counts)]


def _for_each_axis(option: object, shape: tuple[int, ...], name: str) -> Sequence:
    entries = option.tolist() if isinstance(option, np.ndarray) else option
    if not isinstance(entries, Sequence):
        return [entries] * len(shape)
    if len(entries) != len(shape):
        raise ValueError(f"{name} takes one entry for each of the {len(shape)} axes, not {len(entries)}.")
    return entries
