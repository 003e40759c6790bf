"""The patch problems that one rank solves in a sweep: their right-hand sides, and where the solutions go."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..runtime.broken_rows import BrokenRows
from ..runtime.matrices import Matrices
from ..runtime.rows import Ragged, joined, ranges, starts_of
from .independence import needed_multipliers
from .skeleton import Skeleton


class Loaded(NamedTuple):
    """The right-hand sides of all patches in turn. Each matrix of them belongs to one centre."""

    starts: np.ndarray  # of each patch's matrices
    centres: np.ndarray
    table: np.ndarray  # that of the matrices, with a column for each of the centre's variables
    key_starts: np.ndarray
    keys: np.ndarray


class Sums(NamedTuple):
    """The traces that solutions are added to: a row for each function that reaches each subdomain."""

    key_starts: np.ndarray
    keys: np.ndarray  # ascending in each subdomain
    addresses: np.ndarray


class Problems:
    """Centres with equal patches share one. Here the keys of all jobs are numbered from 0, in turn.

    Attributes:
        patches: A row for each patch, with its subdomains.
        keys: A row for each patch, with the keys of its right-hand sides.
        rhs: The matrices of `loaded`.
        multipliers, is_needed: Those of each patch, and which of them constrain it.
        parcels: For each job, the rows of `sums` that each rank is to get.
    """

    def __init__(
        self, skeleton: Skeleton, centres: np.ndarray, layers: int | None, jobs: list[BrokenRows]
    ) -> None:
        self.skeleton = skeleton
        self.patches, patch_of = _distinct(skeleton.mesh.neighbours.patches(centres, layers))
        self.multipliers = skeleton.multipliers(self.patches)
        self.is_needed = needed_multipliers(skeleton, self.patches, self.multipliers)

        names, numbers = zip(*(np.unique(job.keys, return_inverse=True) for job in jobs))
        firsts, given = starts_of([*map(len, names)]), BrokenRows.chained(jobs)
        patches = patch_of[centres.searchsorted(given.subdomains)]
        order = patches.argsort(kind="stable")
        self.rhs = given.values.take(order)
        keys = joined(map(np.add, numbers, firsts))[ranges(given.starts, order)]
        starts = starts_of(np.bincount(patches))
        self.loaded = Loaded(
            starts, given.subdomains[order], self.rhs.table, starts_of(self.rhs.heights), keys
        )
        self.keys = sp.csr_array((keys >= 0, (patches[order].repeat(self.rhs.heights), keys)))

        key_starts, keys = Ragged.of_rows((self.keys.T @ self.patches).T)
        self.sums = Sums(key_starts, keys, np.empty(len(keys), np.int64))
        self.parcels = [*map(self._make_room, firsts, names)]

    def _make_room(self, first: int, names: np.ndarray) -> dict[int, BrokenRows]:
        """For the sums of one job, whose keys have the numbers from `first` on."""
        mesh, leaves, (starts, keys, addresses) = self.skeleton.mesh, self.skeleton.leaves, self.sums
        rows = np.flatnonzero((first <= keys) & (keys < first + len(names)))
        counts, parcels = np.diff(rows.searchsorted(starts)), {}
        for rank in np.unique(mesh.ownership.ranks[counts > 0]).tolist():
            some = np.flatnonzero((counts > 0) & (mesh.ownership.ranks == rank))
            own = rows[slice(*rows.searchsorted(starts[[some[0], some[-1] + 1]]))]
            values = Matrices.zeros(counts[some], leaves.widths[leaves.subdomains.searchsorted(some)])
            parcels[rank] = BrokenRows(some, names[keys[own] - first], values)
            addresses[own] = values.row_addresses()
        return parcels


def _distinct(patches: sp.csr_array) -> tuple[sp.csr_array, np.ndarray]:
    """Without repeats, and the place of each among those. A patch is known by a sum of random names."""
    names = np.random.default_rng(0).integers(2**64, size=patches.shape[1], dtype=np.uint64)
    sums = np.add.reduceat(names[patches.indices], patches.indptr[:-1])
    _, first, numbers = np.unique(sums, return_index=True, return_inverse=True)
    kept = np.sort(first)
    return patches[kept], kept.searchsorted(first)[numbers]
