"""Writing that never leaves half a file."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from .parallel import on_root


def check_writable(path: str | os.PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
    """Raise now if the file cannot be written later. Missing folders are made; the file is left as it is."""
    on_root(comm, lambda: _new_draft(path).unlink())


def _new_draft(path: str | os.PathLike) -> Path:
    """An empty file beside the target, so that renaming it is atomic."""
    target = Path(os.path.realpath(path))
    try:
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise ValueError(f"Cannot write {path}: it is read-only, or not a file. Choose another name.")
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{secrets.token_hex(8)}.part")
        # What is to replace a private file is private while it is written.
        draft.touch(target.stat().st_mode & 0o666 | 0o600 if target.exists() else 0o666, exist_ok=False)
    except OSError as error:
        reason = f"{error.strerror} ({error.filename})"
        raise ValueError(f"Cannot write {path}: {reason}. Choose another place.") from None
    return draft


@contextmanager
def replacing(path: str | os.PathLike, comm: MPI.Comm) -> Iterator[Path]:
    """A draft that takes the place of `path` if the body succeeds. It must fail on all ranks or none."""
    draft = on_root(comm, lambda: _new_draft(path))
    try:
        yield draft
        comm.barrier()
        on_root(comm, lambda: _publish(draft, path))
    finally:
        if comm.rank == 0:
            draft.unlink(missing_ok=True)


def _publish(draft: Path, path: str | os.PathLike) -> None:
    with draft.open("rb") as file:
        os.fsync(file.fileno())
    with suppress(FileNotFoundError):
        shutil.copymode(path, draft)
    draft.replace(os.path.realpath(path))
