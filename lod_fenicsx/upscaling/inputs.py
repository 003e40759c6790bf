"""The checks of the arguments of `upscale`."""

import numpy as np
from numpy.typing import ArrayLike

from ..meshing.grids import even_cuts, grid_values, per_axis


def conductivities(values: ArrayLike, diagonal: bool) -> np.ndarray:
    """As floats, indexed [component, x, y, z]."""
    array, shape = grid_values(values, diagonal)
    if count := np.count_nonzero(~((array >= 0) & (array < np.inf))):
        raise ValueError(
            f"{count:,} of the {array.size:,} values are negative, infinite, NaN or masked. "
            "Give cells that do not conduct the value 0."
        )
    return np.ascontiguousarray(array.reshape(-1, *shape), float)


def cell_widths(shape: tuple[int, ...], size: object, spacing: object) -> list[np.ndarray]:
    """Along each axis."""
    if size is not None and spacing is not None:
        raise ValueError("Pass size or spacing, not both.")
    name = "spacing" if size is None else "size"
    if size is not None:
        spacing = [length / n for length, n in zip(per_axis(size, len(shape), name), shape)]
    widths = []
    for axis, n, width in zip("xyz", shape, per_axis(1 if spacing is None else spacing, len(shape), name)):
        if np.shape(width) not in ((), (n,)) or not np.all(np.greater(width, 0) & np.isfinite(width)):
            raise ValueError(f"{name} must give the {n} cells along {axis} positive and finite widths.")
        widths.append(np.full(n, width, float))
    return widths


def block_cuts(shape: tuple[int, ...], blocks: object) -> list[np.ndarray]:
    """Along each axis, the first cell of each block and the end."""
    counts = per_axis(blocks, len(shape), "`blocks`")
    for axis, n, count in zip("xyz", shape, counts):
        if not isinstance(count, int | np.integer) or not 1 <= count <= n:
            raise ValueError(f"`blocks` takes from 1 to the {n} cells along {axis}, not {count!r}.")
    return [*map(even_cuts, shape, counts)]
