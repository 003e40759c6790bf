"""Which rank owns each coarse cell, and how data about cells moves between ranks."""

from collections.abc import Callable, Iterable

import numpy as np
from mpi4py import MPI

from ..runtime.parallel import Route
from .coarse import CoarseMesh


class Ownership:
    """Each rank owns a range of coarse cells, and solves their patches. The ranges cost about the same."""

    def __init__(self, comm: MPI.Comm, coarse: CoarseMesh, children: np.ndarray, layers: int | None) -> None:
        """`children` counts the fine cells of each coarse cell."""
        self.comm = comm
        costs = np.ones(coarse.size)
        if comm.size > 1:
            sample, patches = coarse.sample_patches(layers)
            # Fitted to CPU times. It is steeper than nested dissection's n^1.5 or n^2, because the small
            # patches at the boundary share more of their fronts.
            work = (patches @ children.astype(float)) ** 2.5
            costs = np.interp(np.arange(coarse.size), sample, work)
        self.ranks = ((np.cumsum(costs) - costs / 2) * comm.size / costs.sum()).astype(np.int32)
        self.cells = range(*np.searchsorted(self.ranks, [comm.rank, comm.rank + 1]).tolist())

    def fetch[T](self, cells: Iterable[int], get: Callable[[int], T]) -> dict[int, T]:
        """`get(cell)` for the cells that this rank asks for, each evaluated by its owner."""
        wanted: list[list[int]] = [[] for _ in range(self.comm.size)]
        for cell in cells:
            wanted[self.ranks[cell]].append(int(cell))
        answers = [{cell: get(cell) for cell in asked} for asked in self._swap(wanted)]
        return {cell: item for part in self._swap(answers) for cell, item in part.items()}

    def deliver[T](self, items: dict[int, T]) -> dict[int, list[T]]:
        """Send each item to the owner of its cell, who gets a list of them for the cell."""
        parcels: list[dict[int, T]] = [{} for _ in range(self.comm.size)]
        for cell, item in items.items():
            parcels[self.ranks[cell]][cell] = item
        delivered: dict[int, list[T]] = {}
        for parcel in self._swap(parcels):
            for cell, item in parcel.items():
                delivered.setdefault(cell, []).append(item)
        return delivered

    def everywhere(self, cells: Iterable[int]) -> np.ndarray:
        """The numbers that any rank gives, sorted and without repeats."""
        return np.unique(np.concatenate(self.comm.allgather(np.fromiter(cells, np.int64))))

    def mine(self, cells: np.ndarray) -> list[int]:
        return cells[self.ranks[cells] == self.comm.rank].tolist()

    def _swap[T](self, parcels: list[T]) -> list[T]:
        """An all-to-all that does not copy this rank's own parcel."""
        rank = self.comm.rank
        received = self.comm.alltoall([None if r == rank else parcel for r, parcel in enumerate(parcels)])
        received[rank] = parcels[rank]
        return received


class Children:
    """Moves a row for each fine cell of some coarse cells between DOLFINx's ranks and the parents' owners.

    Attributes:
        cells: The fine cells that this rank has in DOLFINx, in the order of the rows on that side.
    """

    def __init__(self, ownership: Ownership, parents: np.ndarray, chosen: np.ndarray) -> None:
        """`parents` are those of this rank's cells in DOLFINx, and `chosen` marks coarse cells."""
        cells = np.flatnonzero(chosen[parents]).astype(np.int32)
        self.cells = cells[np.argsort(parents[cells], kind="stable")]
        self._route = None
        if ownership.comm.size > 1:
            self._route = Route(ownership.comm, ownership.ranks[parents[self.cells]])
            self._order = np.argsort(self._route.send(parents[self.cells]), kind="stable").astype(np.int32)

    def to_parents(self, rows: np.ndarray) -> np.ndarray:
        return self._route.send(rows).take(self._order, axis=0) if self._route else rows

    def from_parents(self, rows: np.ndarray) -> np.ndarray:
        return self._route.reply(rows[np.argsort(self._order)]) if self._route else rows
