"""Which cells carry a flow. Cells join only through faces."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..decomposition.parts import lay_out
from .samples import Samples, at


class Paths:
    """The clusters of joined cells, and the axes along which each leads through its sample.

    Attributes:
        percolates: Whether any does, indexed [sample, axis].
    """

    def __init__(self, samples: Samples) -> None:
        self._samples = samples
        self._labels, count = _clusters(samples)
        self._touches = np.zeros((count + 1, samples.dim, 2), bool)  # [cluster, axis, end]
        for axis, end in np.ndindex(samples.dim, 2):
            face = at(axis, -end)
            self._touches[self._labels[face][samples.component(axis)[face] > 0], axis, end] = True
        self._crosses = _windings(samples, self._labels, count) if samples.periodic else self._touches.all(2)

        self.percolates = np.zeros((samples.count, samples.dim), bool)
        for axis in range(samples.dim):
            ends = self._labels[at(axis, 0)].reshape(samples.count, -1)
            self.percolates[:, axis] = self._crosses[ends, axis].any(axis=1)

    def crossing(self, axes: Sequence[int]) -> Samples:
        """The samples with only the clusters that lead through them along one of these axes."""
        return self._samples.only(self._crosses[:, list(axes)].any(axis=1)[self._labels])

    def open(self) -> Samples:
        """The samples with only the clusters that reach the boundary."""
        return self._samples.only(self._touches.any(axis=(1, 2))[self._labels])


def _clusters(samples: Samples) -> tuple[np.ndarray, int]:
    """Each cell's cluster within the box, from 1, or 0 if it does not conduct. Also their number."""
    dim, shape = samples.dim, samples.values.shape[1:]
    if samples.values.all():
        return np.broadcast_to(np.arange(1, samples.count + 1).reshape(-1, *[1] * dim), shape), samples.count
    # A cell may conduct along some axes only, so the faces get pixels of their own between the cells.
    picture = np.zeros((samples.count, *(2 * n - 1 for n in shape[1:])), bool)
    cells = (slice(None), *[slice(None, None, 2)] * dim)
    picture[cells] = samples.conducts()
    for axis in range(dim):
        faces = (*cells[: axis + 1], slice(1, None, 2), *cells[axis + 2 :])
        picture[faces] = samples.joined(axis)[at(axis, slice(-1))]
    neighbours = ndimage.generate_binary_structure(dim + 1, 1)
    neighbours[[0, 2]] = False  # Samples do not touch each other.
    labels, count = ndimage.label(picture, neighbours)
    return labels[cells].copy(), count


def _windings(samples: Samples, labels: np.ndarray, count: int) -> np.ndarray:
    pairs = {}
    for axis in range(samples.dim):
        joined = samples.joined(axis)[at(axis, -1)]
        pairs[axis] = labels[at(axis, -1)][joined], labels[at(axis, 0)][joined]
    return windings(pairs, count + 1, samples.dim)


def windings(pairs: dict[int, tuple[np.ndarray, np.ndarray]], count: int, dim: int) -> np.ndarray:
    """Whether each cluster is endless along each axis, given those that join across that axis's ends.

    It is if a walk from cluster to cluster comes back to one of them in another period.
    """
    links = [np.column_stack(np.broadcast_arrays(*ends, axis)) for axis, ends in pairs.items()]
    last, first, axes = np.unique(np.vstack([np.zeros((0, 3), int), *links]), axis=0).T
    parts, _, misses = lay_out(count, first, last, np.eye(dim, dtype=int)[axes])
    winds = np.zeros((count, dim), bool)
    np.logical_or.at(winds, parts[first], misses != 0)
    return winds[parts]
