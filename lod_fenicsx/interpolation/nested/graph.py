"""A graph whose vertices are shared out over the ranks. No rank sees more than its own links."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ...runtime.parallel import Route, start_and_total


class SharedGraph:
    """The vertices here are this rank's own, and those of other ranks that its links end at.

    Attributes:
        names: The global number of each vertex here.
        own: Which of them are this rank's.
        ends: The two vertices of each link, as places in `names`.
    """

    def __init__(self, comm: MPI.Comm, count: int, links: np.ndarray) -> None:
        """This rank owns `count` vertices. `links` are pairs of global numbers, which go rank by rank."""
        self._comm, self._count = comm, count
        first = start_and_total(comm, count)[0]
        self.names = np.union1d(first + np.arange(count), links)
        self.own = (first <= self.names) & (self.names < first + count)
        self.ends = self.names.searchsorted(links).T.astype(np.int32)
        self._route, self._asked = Route.to_owners(comm, self.names, count)

    def fetch(self, rows: np.ndarray) -> np.ndarray:
        """From a row for each own vertex, one for each vertex here."""
        return self._route.reply(rows[self._asked])

    def is_within(self, reach: float, sources: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Which vertices lie within `reach` of a source, along the links."""
        size = len(self.names)

        def walk(distances: np.ndarray) -> np.ndarray:
            # One more vertex is linked to all the others, by their distances so far.
            ends = np.hstack([self.ends, [np.full(size, size), np.arange(size)]]).astype(np.int32)
            graph = sp.csr_array((np.concatenate([lengths, distances]), ends), shape=(size + 1,) * 2)
            return sp.csgraph.dijkstra(graph, directed=False, indices=size, limit=reach)[:-1]

        return self._settle(np.where(sources, 0, np.inf), walk) <= reach

    def least_in_components(self, chosen: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """For each vertex, the least of each column over its component among the chosen vertices."""
        ends = self.ends[:, chosen[self.ends].all(axis=0)]
        graph = sp.csr_array((np.ones(ends.shape[1], bool), ends), shape=(len(self.names),) * 2)
        count, labels = sp.csgraph.connected_components(graph, directed=False)
        return self._settle(rows, lambda rows: _least(count, labels, rows)[labels])

    def _settle(self, rows: np.ndarray, lower: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Lower values on each rank, and agree on the least for each vertex, until no rank learns more."""
        while True:
            lowered = lower(rows)
            rows = self.fetch(_least(self._count, self._asked, self._route.send(lowered)))
            if self._comm.allreduce(np.array_equal(rows, lowered), MPI.LAND):
                return rows


def _least(count: int, groups: np.ndarray, rows: np.ndarray) -> np.ndarray:
    least = np.full((count, *rows.shape[1:]), np.inf)
    np.minimum.at(least, groups, rows)
    return least
