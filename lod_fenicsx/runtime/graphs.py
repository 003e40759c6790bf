"""Connected parts: of a few links, of a mesh's cells, and of graphs that are shared out over the ranks."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from .compiled import compiled
from .parallel import Route, start_and_total


def components(size: int, first: np.ndarray, second: np.ndarray) -> tuple[int, np.ndarray]:
    """How many parts some links between `size` vertices make, and the part of each vertex."""
    graph = sp.csr_array((np.ones(len(first), bool), (first, second)), shape=(size, size))
    return sp.csgraph.connected_components(graph, directed=False)


@compiled
def connected_nodes(cells: np.ndarray, size: int) -> np.ndarray:
    """A number for each node, equal for those that some cells join, and -1 for those in none of them."""
    parents = np.full(size, -1, np.int32)  # a forest, in which each node points to a lower one or to itself
    for c in range(len(cells)):
        joined = size
        for v in range(cells.shape[1]):
            node = cells[c, v]
            if parents[node] < 0:
                parents[node] = node
            while parents[node] != node:
                parents[node] = parents[parents[node]]
                node = parents[node]
            if joined < size:
                parents[max(node, joined)] = min(node, joined)
            joined = min(node, joined)
    count = 0
    for node in range(size):
        if parents[node] == node:
            parents[node], count = count, count + 1
        elif parents[node] >= 0:
            parents[node] = parents[parents[node]]
    return parents


def connected_parts(comm: MPI.Comm, matrix: PETSc.Mat) -> tuple[np.ndarray, int]:
    """For each of this rank's rows, the number of its part of the network. Also the count of the parts."""
    first, stop = matrix.getOwnershipRange()
    starts, columns, values = matrix.getValuesCSR()
    rows = sp.csr_array((values, columns, starts), (stop - first, matrix.getSize()[1]))
    count, pieces = sp.csgraph.connected_components(rows[:, first:stop], directed=False)
    counts = comm.allgather(count)
    pieces = pieces + sum(counts[: comm.rank])

    # Both ranks report an entry between them, which joins a piece of each.
    outside = np.flatnonzero((columns < first) | (columns >= stop))
    row = np.searchsorted(starts, outside, side="right") - 1
    ends = np.sort([row + first, columns[outside]], axis=0)
    low, high, piece = np.hstack(comm.allgather(np.vstack([ends, pieces[row]])))
    count, parts = components(sum(counts), *piece[np.lexsort([low, high])].reshape(-1, 2).T)
    return parts[pieces], count


class SharedGraph:
    """No rank sees more than its own links. The vertices here are its own, and those that its links end at.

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
        count, labels = components(len(self.names), *self.ends[:, chosen[self.ends].all(axis=0)])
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
