"""Bounds on the effective conductivity of samples, and the estimate between them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..runtime.memory import require_memory
from .energy import EXTREME_CONTRAST, least_energies
from .networks import Network, conforming, two_point
from .paths import Paths
from .samples import Samples

CONDITIONS = ("fixed", "linear", "periodic")
SOLVER = "conjugate gradients with BoomerAMG"
WIDE = 1.1  # Bounds with a larger ratio get a warning.

# An unfinished solve only loosens the upper bound, but it would lift the lower one. So that is solved
# further, and then lowered by many times the estimate of what is left.
UPPER_TOLERANCE, LOWER_TOLERANCE, SAFETY = 1e-6, 1e-9, 100
FEW_CELLS, FINE_TOLERANCE = 50_000, 1e-14  # So few cost nothing to solve to round-off.

ROUND_OFF = 1e-13  # Both bounds step back by this share, so that they hold where they are exact.
LEAST_SHARE = 1e-13  # Of the largest value: a smaller result is refused.

# Measured peaks, for each conducting cell of a rank's share, and for every cell on every rank
BYTES_PER_OWN_CELL, BYTES_PER_CELL = {1: 450, 2: 600, 3: 850}, 60


def require_room(comm: MPI.Comm, dim: int, cells: int, conducting: int) -> None:
    needed = BYTES_PER_OWN_CELL[dim] * conducting // comm.size + BYTES_PER_CELL * cells
    remedy = "Lower `refine`, take a part of the field, or use more machines."
    require_memory(comm, min(needed, 10**30), f"Upscaling {cells:,} cells", remedy)
    if (2 * dim + 1) * conducting // comm.size >= 2**31 or conducting >= 2**30:
        raise MemoryError(f"{cells:,} cells are too many for 32-bit indices. {remedy}")


def bound(
    comm: MPI.Comm, paths: Paths, conditions: str, refine: int, axes: Sequence[int], *, upper: bool
) -> np.ndarray:
    """One bound, indexed [sample, axis, axis]. It has zeros for the other axes, and those without a path."""
    count, dim = paths.percolates.shape
    result = np.zeros((count, dim, dim))
    axes = [axis for axis in axes if paths.percolates[:, axis].any()]
    for samples, grounded, driven in _problems(paths, conditions, axes):
        samples, scale = _normalised(samples)
        samples = samples.refined(refine)
        network = (conforming if upper else two_point)(comm, samples, grounded)
        gradients, cells = np.eye(dim)[driven, None] * paths.percolates, samples.values[0].size
        energies = bounding_energies(
            comm, network, gradients, samples.volumes(), cells, samples.periodic, upper
        )
        del network  # Its memory is needed for the next.
        result[:, *np.ix_(driven, driven)] = energies * scale[:, None, None]
    return result


def bounding_energies(
    comm: MPI.Comm,
    network: Network,
    gradients: np.ndarray,
    volumes: np.ndarray,
    cells: int,
    floats: bool,
    upper: bool,
) -> np.ndarray:
    """Those of `least_energies` for each volume, moved to the safe side. The largest conductivity is 1."""
    tolerance = FINE_TOLERANCE if cells <= FEW_CELLS else UPPER_TOLERANCE if upper else LOWER_TOLERANCE
    energies, excess = least_energies(comm, network, gradients, tolerance, floats)
    margins = ROUND_OFF * diagonal_of(energies) + (0 if upper else SAFETY * excess)
    energies += (1 if upper else -1) * margins[:, None] * np.eye(len(gradients))
    energies /= volumes[:, None, None]
    if (diagonal_of(energies)[gradients.any(axis=2).T] < LEAST_SHARE).any():
        raise ValueError(
            f"The effective conductivity is below {LEAST_SHARE:g} of the largest value, where round-off "
            f"decides it. {EXTREME_CONTRAST}"
        )
    return energies


def _problems(
    paths: Paths, conditions: str, axes: list[int]
) -> Iterator[tuple[Samples, Sequence[int], list[int]]]:
    """Each as the cells that take part, the axes with ground at their ends, and those that are driven."""
    if conditions == "fixed":
        yield from ((paths.crossing([axis]), [axis], [axis]) for axis in axes)
    elif conditions == "linear" and axes:
        yield paths.open(), range(paths.percolates.shape[1]), axes
    elif axes:
        yield paths.crossing(axes), [], axes


def _normalised(samples: Samples) -> tuple[Samples, np.ndarray]:
    """The samples in units that make their largest value and width 1, and each one's unit of conductivity."""
    grid = range(2, samples.values.ndim)
    scale = samples.values.max(axis=(0, *grid), keepdims=True, initial=np.finfo(float).tiny)
    unit = np.max([widths.max(axis=1, keepdims=True) for widths in samples.widths], axis=0)
    widths = [widths / unit for widths in samples.widths]
    return replace(samples, values=samples.values / scale, widths=widths), scale.ravel()


def estimate(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The geometric mean of stacked matrices, which lies between them.

    The two discretisations err by about the same factor, since in 2D they are close to each other's duals.
    """
    root, relative = _relative(lower, upper, padding=1e-14)
    shares, directions = np.linalg.eigh(relative)
    half = root @ directions * shares.clip(0, 1)[..., None, :] ** 0.25
    mean = half @ half.mT
    return np.where(np.eye(mean.shape[-1]), mean.clip(lower, upper), mean)  # Round-off must not leave them.


def widest_ratio(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Over all directions. The padding hides slanted ones without a path, where only round-off is left."""
    _, relative = _relative(lower, upper, padding=100 * UPPER_TOLERANCE)
    least, most = diagonal_of(lower), diagonal_of(upper)
    along_axes = np.divide(most, least, out=np.ones(most.shape), where=least > 0)
    return np.maximum(1 / np.linalg.eigvalsh(relative)[..., 0], along_axes.max(axis=-1))


def diagonal_of(matrices: np.ndarray) -> np.ndarray:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _relative(lower: np.ndarray, upper: np.ndarray, padding: float) -> tuple[np.ndarray, np.ndarray]:
    """R and S with upper = R Rᵀ and lower = R S Rᵀ, after adding a share of upper's diagonal to both."""
    scale = np.sqrt(diagonal_of(upper))[..., None]
    divisor = np.where(scale > 0, scale, 1)
    lower, upper = (
        each / divisor / divisor.mT + padding * np.eye(scale.shape[-2]) for each in (lower, upper)
    )
    sizes, directions = np.linalg.eigh(upper)
    roots = np.sqrt(sizes.clip(padding))[..., None, :]
    inverse = directions / roots
    return scale * directions * roots, inverse.mT @ lower @ inverse
