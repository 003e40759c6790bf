"""The `lod-fenicsx` command."""

import io
import json
import os
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import redirect_stdout

from mpi4py import MPI

from .commands import inspect, solve
from .console import Console, as_text, describe
from .options import UsageError, parse
from .upscale import upscale

__all__ = ["main"]

PATIENCE = 10.0  # The seconds that a failed rank waits for the others to fail too.


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on all ranks, and return its exit status."""
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc would report a closed pipe as a crash.
    world = MPI.COMM_WORLD
    failures = world.Dup()
    try:
        with redirect_stdout(sys.stdout if world.rank == 0 else io.StringIO()):
            _run(argv)
    except SystemExit:  # After --help or --version
        pass
    except KeyboardInterrupt:
        return _fail(failures, "interrupted", 130)
    except Exception as error:
        return _fail(failures, describe(error), 2 if isinstance(error, UsageError) else 1)
    finally:
        failures.Free()
    return 0


def _run(argv: Sequence[str] | None) -> None:
    options = parse(argv)
    with Console(options.quiet) as console, redirect_stdout(sys.stderr):
        report = {"solve": solve, "upscale": upscale, "inspect": inspect}[options.command](options, console)
    report["warnings"] = console.warnings
    try:
        print(json.dumps(report, allow_nan=False) if options.json else as_text(report), flush=True)
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _fail(comm: MPI.Comm, message: str, status: int) -> int:
    """Say it once. If some ranks did not fail, as when one runs out of memory, end them too."""
    everyone = comm.Ibarrier()
    deadline = time.monotonic() + PATIENCE + min(comm.rank, 20) / 2  # The lowest rank speaks first.
    while not (is_shared := everyone.Test()) and time.monotonic() < deadline:
        time.sleep(0.001)
    if comm.rank == 0 or not is_shared:
        print(f"lod-fenicsx: error: {message}", file=sys.stderr, flush=True)
    if not is_shared:
        comm.Abort(status)
    return status
