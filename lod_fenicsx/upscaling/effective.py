"""`upscale`: from an array to the effective conductivity of all of it, or of its blocks."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..meshing.arrays import Spacing
from ..meshing.grids import is_same_everywhere
from ..runtime.parallel import collective, warn
from .bounds import CONDITIONS, WIDE, bound, diagonal_of, estimate, require_room, widest_ratio
from .inputs import block_cuts, cell_widths, conductivities
from .paths import Paths
from .samples import Samples

BATCH_CELLS = 100_000  # Smaller blocks are solved together, about so many cells at a time on one rank.


@dataclass(frozen=True, eq=False)
class Upscaled:
    """What `upscale` finds. With `blocks`, all but `spacing` are first indexed by the block, as [x, y, z].

    Attributes:
        tensor: The best estimate of the effective conductivity K, a d × d matrix.
        lower: A matrix with ξᵀ lower ξ ≤ ξᵀKξ for every direction ξ.
        upper: One with ξᵀKξ ≤ ξᵀ upper ξ.
        percolates: For each axis, whether conducting cells that share faces lead through.
        porosity: The share of the volume that conducts, closed pores included.
        formation_factor: If all that conducts has one conductivity σ: σ / K_ii for each axis, which is
            infinite without a path. Otherwise None.
        tortuosity: The porosity times the formation factor, or None.
        spacing: For each axis, the widths of the blocks.
    """

    tensor: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    percolates: np.ndarray
    porosity: np.ndarray
    formation_factor: np.ndarray | None
    tortuosity: np.ndarray | None
    spacing: tuple[np.ndarray, ...]


def upscale(
    values: ArrayLike,
    *,
    size: float | Sequence[float] | None = None,
    spacing: Spacing | None = None,
    diagonal: bool = False,
    conditions: str = "fixed",
    refine: int = 1,
    blocks: int | Sequence[int] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Upscaled:
    """The effective conductivity tensor of a grid of boxes, with bounds that hold for the medium itself.

    It warns if the bounds are over 10% apart, and if there is no path along an axis.

    Args:
        values: Conductivities, indexed [x], [x, y] or [x, y, z], and the same on every rank. Zeros do not
            conduct, and the other cells join only through faces.
        size: As for `meshes_from_array`.
        spacing: As for `meshes_from_array`.
        diagonal: `values` is (kx, ky) or (kx, ky, kz).
        conditions: "fixed" holds the two ends of each axis in turn and seals the sides, which gives a
            diagonal tensor. "linear" sets u = ξ·x on the whole boundary. "periodic" repeats the medium.
        refine: Cut each cell in so many along each axis, which narrows the bounds.
        blocks: Cut the grid in so many blocks along each axis, and upscale each on its own.
    """
    with collective(comm):
        array = conductivities(values, diagonal)
        shape = array.shape[1:]
        widths = cell_widths(shape, size, spacing)
        cuts = block_cuts(shape, 1 if blocks is None else blocks)
        if conditions not in CONDITIONS:
            raise ValueError(f"`conditions` must be one of {', '.join(CONDITIONS)}, not {conditions!r}.")
        if not isinstance(refine, int | np.integer) or refine < 1:
            raise ValueError(f"`refine` must be a whole number from 1 up, not {refine!r}.")
    if not is_same_everywhere(comm, array):
        raise ValueError("The ranks passed different arrays. Pass the whole array on every rank.")

    found = _all_blocks(comm, array, widths, cuts, conditions, int(refine))
    lower, upper, percolates, porosity = (
        each if blocks is not None else each[(0,) * len(shape)] for each in found
    )
    sides = tuple(np.add.reduceat(along, cut[:-1]) for along, cut in zip(widths, cuts))
    return summarise(lower, upper, percolates, porosity, array, sides, refine)


def summarise(
    lower: np.ndarray,
    upper: np.ndarray,
    percolates: np.ndarray,
    porosity: np.ndarray,
    array: np.ndarray,
    sides: tuple[np.ndarray, ...],
    refine: int,
) -> Upscaled:
    """What follows from the bounds for the conductivities in `array`, with the warnings."""
    tensor = estimate(lower, upper)
    least, most = array.min(where=array > 0, initial=np.inf), array.max()
    _warn_of_doubts(widest_ratio(lower, upper), percolates, refine)

    formation_factor = tortuosity = None
    if least == most:
        along = diagonal_of(tensor)
        formation_factor = np.divide(most, along, out=np.full(along.shape, np.inf), where=percolates)
        tortuosity = np.where(percolates, porosity[..., None], 1) * formation_factor
    return Upscaled(tensor, lower, upper, percolates, porosity, formation_factor, tortuosity, sides)


def require_room_for(comm: MPI.Comm, values: np.ndarray, refine: int) -> None:
    """Refuse values, indexed [component, x, y, z], that are too many to be solved in one piece."""
    dim, conducts = values.ndim - 1, values.any(axis=0)
    require_room(comm, dim, conducts.size * refine**dim, int(np.count_nonzero(conducts)) * refine**dim)


def _all_blocks(
    comm: MPI.Comm,
    values: np.ndarray,
    widths: list[np.ndarray],
    cuts: list[np.ndarray],
    conditions: str,
    refine: int,
) -> list[np.ndarray]:
    """What `_solve` finds, indexed by the block. The ranks share a large block, and divide small ones."""
    dim, counts = len(cuts), [len(cut) - 1 for cut in cuts]
    cells = math.prod(int(np.diff(cut).max()) * refine for cut in cuts)
    if math.prod(counts) == 1:
        require_room_for(comm, values, refine)
    else:
        require_room(comm, dim, *[cells if cells > BATCH_CELLS else BATCH_CELLS * comm.size] * 2)

    def solve(team: MPI.Comm, index: np.ndarray) -> tuple[np.ndarray, ...]:
        return index, *_solve(team, _cut_out(values, widths, cuts, index, conditions), conditions, refine)

    batches = list(_batches(cuts, max(1, BATCH_CELLS // cells)))
    if cells > BATCH_CELLS:
        solved = [solve(comm, index) for index in batches]
    else:
        with collective(comm):
            solved = [solve(MPI.COMM_SELF, index) for index in batches[comm.rank :: comm.size]]
        solved = comm.allreduce(solved)
    index, *found = map(np.concatenate, zip(*solved))
    order = np.argsort(np.ravel_multi_index(tuple(index.T), counts))
    return [each[order].reshape(*counts, *each.shape[1:]) for each in found]


def _batches(cuts: list[np.ndarray], most: int) -> Iterator[np.ndarray]:
    """Blocks of one shape, indexed [block, axis]."""
    sizes = [np.diff(cut) for cut in cuts]
    for shape in product(*map(np.unique, sizes)):
        index = np.array(list(product(*(np.flatnonzero(each == n) for each, n in zip(sizes, shape)))))
        yield from np.array_split(index, math.ceil(len(index) / most))


def _cut_out(
    values: np.ndarray, widths: list[np.ndarray], cuts: list[np.ndarray], index: np.ndarray, conditions: str
) -> Samples:
    starts = [cut[i] for cut, i in zip(cuts, index.T)]
    shape = [cut[i + 1] - cut[i] for cut, i in zip(cuts, index[0])]
    windows = np.lib.stride_tricks.sliding_window_view
    return Samples(
        np.stack([windows(component, shape)[*starts] for component in values]),
        [windows(along, n)[start] for along, n, start in zip(widths, shape, starts)],
        periodic=conditions == "periodic",
    )


def _solve(comm: MPI.Comm, samples: Samples, conditions: str, refine: int) -> tuple[np.ndarray, ...]:
    """For each sample: the lower and the upper bound, the axes with a path, and the porosity."""
    paths, axes = Paths(samples), range(samples.dim)
    lower, upper = (bound(comm, paths, conditions, refine, axes, upper=side) for side in (False, True))
    return lower, upper, paths.percolates, samples.porosity()


def _warn_of_doubts(ratios: np.ndarray, percolates: np.ndarray, refine: int) -> None:
    if ratios.ndim == 0:
        if closed := [name for name, has_path in zip("xyz", percolates) if not has_path]:
            warn(no_path(closed))
        if ratios > WIDE:
            warn(wide_bounds(float(ratios), 2 * refine))
        return
    if count := np.count_nonzero(~percolates.all(axis=-1)):
        warn(f"{count:,} of {ratios.size:,} blocks have no path along some axis, and get zero there.")
    if count := np.count_nonzero(ratios > WIDE):
        warn(
            f"The bounds of {count:,} of {ratios.size:,} blocks are over {WIDE - 1:.0%} apart, and the "
            f"widest are {_gap(ratios.max())} apart. {_narrowing(2 * refine)}"
        )


def no_path(axes: Sequence[str]) -> str:
    return (
        f"There is no path along {' or '.join(axes)} through conducting cells that share faces, "
        "so the effective conductivity is zero there."
    )


def wide_bounds(ratio: float, refine: int) -> str:
    return f"The bounds on the effective conductivity are {_gap(ratio)} apart. {_narrowing(refine)}"


def _gap(ratio: float) -> str:
    return f"{ratio - 1:.0%}" if ratio < 2 else f"a factor of {ratio:.3g}"


def _narrowing(refine: int) -> str:
    return (
        "The cells are too coarse for the flow around corners and through throats. "
        f"Narrow the bounds with `refine={refine}` or more."
    )
