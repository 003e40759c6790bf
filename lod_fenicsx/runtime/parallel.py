"""What every module needs of MPI: errors that reach all ranks, and rows sent between them."""

import os
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the body raises on the lowest. The body must not communicate."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if first < comm.size:
        try:
            shared = comm.bcast(_portable(error) if comm.rank == first else None, first)
            raise error if error is not None and comm.rank == first else shared
        finally:
            error = shared = None  # A cycle through this frame would keep the callers' large arrays alive.


def _portable(error: Exception | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do the work on rank 0, and give its result or its error to every rank."""
    with collective(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line. Every rank does, so that a warning turned into an error reaches all."""
    warnings.warn(message, category, stacklevel=2, skip_file_prefixes=(_PACKAGE,))


def share(comm: MPI.Comm, size: int) -> slice:
    """This rank's even part of range(size), as PETSc divides a vector."""
    each, rest = divmod(size, comm.size)
    return slice(*(rank * each + min(rank, rest) for rank in (comm.rank, comm.rank + 1)))


def start_and_total(comm: MPI.Comm, count: int) -> tuple[int, int]:
    """The sum of the counts of the lower ranks, and of all ranks."""
    counts = comm.allgather(count)
    return sum(counts[: comm.rank]), sum(counts)


class Route:
    """A reusable plan that sends row i of an array to rank `ranks[i]`.

    Rows arrive grouped by sender, in the order in which each sender listed them.
    """

    def __init__(self, comm: MPI.Comm, ranks: np.ndarray) -> None:
        self._comm = comm
        is_in_order = np.all(ranks[:-1] <= ranks[1:])
        self._order = None if is_in_order else np.argsort(ranks, kind="stable").astype(np.int32)
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    @classmethod
    def to_owners(cls, comm: MPI.Comm, numbers: np.ndarray, count: int) -> tuple["Route", np.ndarray]:
        """The route to the owners of some global numbers, which go rank by rank, `count` to this one.

        Also gives the local number that each row arriving here is for.
        """
        ends = np.cumsum(comm.allgather(count))
        route = cls(comm, ends.searchsorted(numbers, side="right").astype(np.int32))
        return route, (route.send(numbers) - int(ends[comm.rank] - count)).astype(np.int32)

    def send(self, values: np.ndarray) -> np.ndarray:
        """The rows that the other ranks, and this one, send here."""
        ordered = np.ascontiguousarray(values) if self._order is None else values.take(self._order, axis=0)
        return self._swap(ordered, self._sent, self._received)

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """Return one answer for each received row to its sender."""
        returned = self._swap(np.ascontiguousarray(answers), self._received, self._sent)
        if self._order is None:
            return returned
        result = np.empty_like(returned)
        result[self._order] = returned
        return result

    def _swap(self, values: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return values
        rank, width = self._comm.rank, int(np.prod(values.shape[1:]))
        result = np.empty((received.sum(), *values.shape[1:]), values.dtype)
        sources, targets = np.cumsum(sent) - sent, np.cumsum(received) - received
        # MPICH passes a rank's own rows through its message buffers, several times as slowly as a copy.
        result[targets[rank] :][: sent[rank]] = values[sources[rank] :][: sent[rank]]
        others = width * (np.arange(self._comm.size) != rank)
        self._comm.Alltoallv(
            [values, (others * sent, width * sources)], [result, (others * received, width * targets)]
        )
        return result
