"""Which rank owns each subdomain, and how data about subdomains and their cells moves between ranks."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ..runtime.parallel import Route
from ..runtime.rows import ranges, starts_of
from .neighbours import Neighbours


class Ownership:
    """Each rank owns a range of subdomains, and solves their patches. The ranges cost about the same."""

    def __init__(
        self, comm: MPI.Comm, counts: np.ndarray, neighbours: Neighbours | None, layers: int | None
    ) -> None:
        """`counts` are the subdomains' fine cells. They alone give the cost without `neighbours`."""
        self.comm = comm
        costs = counts.astype(float)
        if comm.size > 1 and neighbours:
            sample, patches = neighbours.sample_patches(layers)
            # Fitted to CPU times. It is steeper than nested dissection's n^1.5 or n^2, because the small
            # patches at the boundary share more of their fronts.
            costs = np.interp(np.arange(len(counts)), sample, (patches @ costs) ** 2.5)
        self.ranks = ((np.cumsum(costs) - costs / 2) * comm.size / costs.sum()).astype(np.int32)
        self.subdomains = range(*np.searchsorted(self.ranks, [comm.rank, comm.rank + 1]).tolist())

    def ask[R](self, some: np.ndarray, get: Callable[[np.ndarray], R]) -> list[R]:
        """The answers of the owners of some ascending subdomains, and this rank's own, in their order."""
        rank = self.comm.rank
        wanted = np.split(some, self.ranks[some].searchsorted(np.arange(1, self.comm.size)))
        asked = self._swap(wanted)
        answers = [
            get(each.astype(np.int64)) if len(each) or r == rank else None for r, each in enumerate(asked)
        ]
        return [answer for answer in self._swap(answers) if answer is not None]

    def deliver[R](self, parcels: dict[int, R]) -> dict[int, R]:
        """Send parcels to some ranks. Gives those that this one gets, by their senders."""
        received = self._swap([parcels.get(rank) for rank in range(self.comm.size)])
        return {rank: parcel for rank, parcel in enumerate(received) if parcel is not None}

    def gather(self, rows: np.ndarray) -> np.ndarray:
        """From rows for the owned subdomains, those for all."""
        return np.concatenate(self.comm.allgather(rows))

    def everywhere(self, numbers: np.ndarray) -> np.ndarray:
        """The numbers that any rank gives, sorted and without repeats."""
        return np.unique(self.gather(np.unique(numbers.astype(np.int64, copy=False))))

    def own(self, some: np.ndarray) -> np.ndarray:
        """Those of some subdomains that this rank owns."""
        return self.places(some) + self.subdomains.start

    def places(self, some: np.ndarray) -> np.ndarray:
        """Where those come among all that it owns."""
        return some[self.ranks[some] == self.comm.rank].astype(np.int64) - self.subdomains.start

    def _swap[R](self, parcels: list[R]) -> list[R]:
        """An all-to-all that does not copy this rank's own parcel."""
        rank = self.comm.rank
        received = self.comm.alltoall([None if r == rank else parcel for r, parcel in enumerate(parcels)])
        received[rank] = parcels[rank]
        return received


class Children:
    """Moves a row for each fine cell of some subdomains between DOLFINx's ranks and the subdomains' owners.

    Attributes:
        cells: The fine cells that this rank has in DOLFINx, in the order of the rows on that side.
    """

    def __init__(self, ownership: Ownership, labels: np.ndarray, cells: np.ndarray | None = None) -> None:
        """`labels` are those of this rank's cells in DOLFINx. The `cells` ascend by them. None takes all."""
        self._ownership, self._labels = ownership, labels
        self.cells = _sorting(labels).astype(np.int32) if cells is None else cells
        self._route = None
        if ownership.comm.size > 1:
            self._route = Route(ownership.comm, ownership.ranks[labels[self.cells]])
            self._order = _sorting(self._route.send(labels[self.cells])).astype(np.int32)

    def part(self, some: np.ndarray) -> "Children":
        """Those of some ascending subdomains."""
        if len(some) == len(self._ownership.ranks):
            return self
        return Children(self._ownership, self._labels, self.cells[ranges(self._starts, some)])

    @cached_property
    def _starts(self) -> np.ndarray:
        return starts_of(np.bincount(self._labels[self.cells], minlength=len(self._ownership.ranks)))

    def to_owners(self, rows: np.ndarray) -> np.ndarray:
        return self._route.send(rows).take(self._order, axis=0) if self._route else rows

    def from_owners(self, rows: np.ndarray) -> np.ndarray:
        return self._route.reply(rows[np.argsort(self._order)]) if self._route else rows


def _sorting(labels: np.ndarray) -> np.ndarray:
    """NumPy sorts 16-bit numbers by radix, which is several times as fast."""
    return np.argsort(labels.astype(np.min_scalar_type(labels.max(initial=0))), kind="stable")
