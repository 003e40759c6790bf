"""Ending all ranks when one fails."""

import sys
from types import TracebackType

from mpi4py import MPI


def abort_on_error() -> None:
    """Make an uncaught exception end all ranks. Otherwise the others wait for the failed one forever."""

    def abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        sys.__excepthook__(kind, error, trace)
        sys.stderr.flush()
        MPI.COMM_WORLD.Abort(1)

    if MPI.COMM_WORLD.size > 1:
        sys.excepthook = abort
