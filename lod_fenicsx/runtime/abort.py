"""Ending all ranks when one fails or is interrupted."""

import faulthandler
import signal
import sys
import threading
import time
import traceback
from contextlib import suppress
from types import FrameType, TracebackType

from mpi4py import MPI

PATIENCE = 5.0  # The seconds that an interrupted call may take to clean up.


def abort_on_error() -> None:
    """Make an uncaught exception end all ranks. Otherwise the others wait for the failed one forever."""

    def abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        sys.__excepthook__(kind, error, trace)
        _abort(error)

    if _has_other_ranks():
        sys.excepthook = abort


def _abort_on_interrupt() -> None:
    """Make an uncaught Ctrl-C end all ranks.

    Python acts on a signal only between its own instructions, so a rank that waits inside MPI never sees
    it. The rank that it waits for does, and would in turn wait for it in MPI_Finalize.
    """
    report = sys.excepthook

    def abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        report(kind, error, trace)
        if _is_interrupt(error) and _has_other_ranks():
            _abort(error)

    sys.excepthook = abort
    is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_default and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, _interrupt)


def _interrupt(number: int, frame: FrameType | None) -> None:
    """Raise KeyboardInterrupt, and end the process if that gets stuck on its way out of the library.

    Freeing a MUMPS factor, for one, waits for all ranks. It holds the GIL, so the timer is faulthandler's.
    """
    calls = [each for each in _stack(frame) if _is_library(each)]
    if calls:
        faulthandler.dump_traceback_later(PATIENCE, exit=True, file=2)
        threading.Thread(target=_stop_timer_after, args=calls[-1:], daemon=True).start()
    signal.default_int_handler(number, frame)


def _stop_timer_after(call: FrameType) -> None:
    while call in _stack(sys._current_frames().get(threading.main_thread().ident or 0)):
        time.sleep(0.01)
    faulthandler.cancel_dump_traceback_later()


def _stack(frame: FrameType | None) -> list[FrameType]:
    """A frame and its callers, from the inside out."""
    return [each for each, _ in traceback.walk_stack(frame)] if frame else []


def _is_library(frame: FrameType) -> bool:
    """The command catches an interrupt and ends the ranks itself, as a user's program may."""
    package = f"{frame.f_globals.get('__package__')}."
    is_command = package.startswith("lod_fenicsx.cli.") or frame.f_globals.get("__name__") == "__main__"
    return package.startswith("lod_fenicsx.") and not is_command


def _has_other_ranks() -> bool:
    return MPI.Is_initialized() and not MPI.Is_finalized() and MPI.COMM_WORLD.size > 1


def _is_interrupt(error: BaseException | None) -> bool:
    """Numba and PETSc wrap an interrupt in an error of their own."""
    seen = set()
    while error is not None and id(error) not in seen and not isinstance(error, KeyboardInterrupt):
        seen.add(id(error))
        error = error.__cause__ or error.__context__
    return isinstance(error, KeyboardInterrupt)


def _abort(error: BaseException) -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):  # Ctrl-C also ends the reader of a pipe.
            stream.flush()
    time.sleep(0.5)  # An abort makes mpirun drop the output that it has not passed on yet.
    MPI.COMM_WORLD.Abort(128 + signal.SIGINT if _is_interrupt(error) else 1)


if _has_other_ranks():
    _abort_on_interrupt()
