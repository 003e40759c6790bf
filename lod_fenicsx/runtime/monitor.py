"""How long work runs: its BLAS threads, the time of each phase, and its progress bar."""

import os
import sys
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import cache

from mpi4py import MPI
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

LONG = 10.0  # seconds
_controller = cache(ThreadpoolController)


class Monitor:
    """Adds up this rank's seconds in each phase. Rank 0 can show the progress of its share."""

    def __init__(self, comm: MPI.Comm, progress: bool = False) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._is_asked, self._is_first_rank = progress, comm.rank == 0
        self._phase: str | None = None
        self._since = 0.0

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Run the body on one BLAS thread, unless OMP_NUM_THREADS is set. Inner phases count on their own."""
        outer = self._switch(name)
        try:
            with _controller().limit(limits=None if "OMP_NUM_THREADS" in os.environ else 1):
                yield
        finally:
            self._switch(outer)

    def track[T](self, items: Collection[T]) -> Iterable[T]:
        return self.track_if_long(items) if self._is_asked else items

    def track_if_long[T](self, items: Collection[T]) -> Iterable[T]:
        """Unless progress is asked for, the bar appears only after a while."""
        if not self._is_first_rank:
            return items
        # A log file keeps every frame. Under mpirun a terminal looks like one too, so the bar stays on.
        seconds = 0.1 if sys.stderr.isatty() else 2
        return tqdm(
            items,
            desc=self._phase,
            leave=False,
            unit="",
            mininterval=seconds,
            delay=0 if self._is_asked else LONG,
        )

    def _switch(self, name: str | None) -> str | None:
        outer, now = self._phase, time.perf_counter()
        if outer is not None:
            self.seconds[outer] += now - self._since
        self._phase, self._since = name, now
        return outer
