"""Which subdomains are neighbours, and the patches that follow from that."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

REACH = 0.35  # A subdomain that is nearer than this share of a width is a neighbour, even without touching.


class Neighbours:
    """A symmetric relation on the subdomains, whole on every rank. U_k(T) is k rings of it around T."""

    def __init__(self, relation: sp.csr_array) -> None:
        self._relation, self.size = relation, relation.shape[0]

    @classmethod
    def by_touch(cls, holders: sp.csr_array) -> "Neighbours":
        """Those that share one of the things for which `holders` has a row."""
        itself = sp.eye_array(holders.shape[1], dtype=bool)
        return cls((holders.T @ holders + itself).tocsr())

    def widened(
        self, low: np.ndarray, top: np.ndarray, shortest: Callable[[np.ndarray], np.ndarray]
    ) -> "Neighbours":
        """Also the neighbours' neighbours whose bounding boxes are near.

        Where four subdomains almost meet, the rim of a patch would otherwise pass right by its centre.
        `shortest` takes offsets across periodic faces, where that way is shorter.
        """
        S, T = (self._relation @ self._relation).nonzero()
        middles, halves = (low + top) / 2, (top - low) / 2
        gaps = abs(shortest(middles[S] - middles[T])) - (halves[S] + halves[T])
        widths = np.minimum(top[S] - low[S], top[T] - low[T])
        near = (gaps <= (REACH + 1e-6) * widths + 1e-9 * widths.max(axis=1, keepdims=True)).all(axis=1)
        return Neighbours(self._relation + sp.csr_array((near, (S, T)), shape=self._relation.shape))

    def patches(self, centres: np.ndarray, layers: int | None) -> sp.csr_array:
        """A row for each centre T, with the subdomains of U_k(T) in ascending order."""
        rows = np.arange(len(centres))
        return self._grow(sp.csr_array((rows >= 0, (rows, centres)), shape=(len(rows), self.size)), layers)

    def around(self, some: np.ndarray, layers: int | None) -> np.ndarray:
        """U_k of a set of subdomains. These are also the centres whose patches meet the set."""
        if not len(some):
            return np.zeros(0, int)
        region = sp.csr_array((np.ones(len(some), bool), some, [0, len(some)]), shape=(1, self.size))
        return self._grow(region, layers).indices

    def sample_patches(self, layers: int | None) -> tuple[np.ndarray, sp.csr_array]:
        """Evenly spread centres and their patches: all of them, unless that would take long."""
        size = self.patches(np.array([self.size // 2]), layers).nnz
        centres = np.arange(0, self.size, 1 + size * self.size // 500_000)
        return centres, self.patches(centres, layers)

    def _grow(self, regions: sp.csr_array, layers: int | None) -> sp.csr_array:
        if layers is None:
            return sp.csr_array(np.ones(regions.shape, bool))
        for _ in range(layers):
            size, regions = regions.nnz, regions @ self._relation
            if regions.nnz == size:
                break
        regions.sort_indices()
        return regions
