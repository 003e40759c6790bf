"""Time series for ParaView: a `.pvd` file that lists a `.vtu` file for each time."""

import itertools
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..runtime.files import check_writable, replacing
from ..runtime.parallel import on_root
from .paraview import named_functions, write_paraview

type Fields = fem.Function | Mapping[str, fem.Function]


def write_series(path: str | os.PathLike, times: ArrayLike, functions: Iterable[Fields]) -> None:
    """Write what `functions` yields for each time, before the next is asked for.

    The frames go into a new folder beside the `.pvd` file, so an older series stays whole until this one is
    complete. Its frames are then removed. After a failure the finished frames stay, and the error says where.
    """
    if Path(path).suffix != ".pvd":
        raise ValueError(f"ParaView knows a time series by its ending: change {path} to end in .pvd.")
    moments = np.asarray(times, float)
    if moments.ndim != 1 or not len(moments) or not np.isfinite(moments).all() or any(np.diff(moments) <= 0):
        raise ValueError("times must be a list of one or more finite numbers that increase.")
    target, frames = Path(os.path.realpath(path)), iter(functions)

    files: list[Path] = []
    try:
        for number in range(len(moments)):
            named = _named(next(frames, None), number, len(moments))
            if number == 0:
                comm = next(iter(named.values())).function_space.mesh.comm
                check_writable(path, comm)
                folder = on_root(comm, lambda: _new_folder(target))
            file = folder / f"{number:06}.vtu"
            write_paraview(file, **named)
            files.append(file)
        if next(frames, None) is not None:
            raise ValueError(f"There are more frames than the {len(moments)} times. Give one for each.")
        _publish(target, moments, files, comm)
    except BaseException as error:
        if files:
            error.add_note(f"The {len(files)} finished frames are in {files[0].parent}.")
        raise


def _named(frame: Fields | None, number: int, count: int) -> dict[str, fem.Function]:
    if frame is None:
        raise ValueError(f"There are {count} times, but only {number} frames. Give one for each.")
    return named_functions((), frame) if isinstance(frame, Mapping) else named_functions((frame,), {})


def _new_folder(target: Path) -> Path:
    folders = (target.with_name(f"{target.stem}_frames_{number}") for number in itertools.count(1))
    folder = next(each for each in folders if not os.path.lexists(each))
    folder.mkdir()
    return folder


def _publish(target: Path, times: np.ndarray, files: list[Path], comm: MPI.Comm) -> None:
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    collection = ElementTree.SubElement(root, "Collection")
    for time, file in zip(times.tolist(), files):
        name = file.relative_to(target.parent).as_posix()
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=name)
    ElementTree.indent(root)

    older = on_root(comm, lambda: _listed_frames(target) - set(files))
    with replacing(target, comm) as draft:
        on_root(comm, lambda: ElementTree.ElementTree(root).write(draft, "utf-8", xml_declaration=True))
    on_root(comm, lambda: _remove(older))


def _listed_frames(target: Path) -> set[Path]:
    """The frames of an older series of this name. Files that another program listed are not among them."""
    try:
        names = [entry.get("file", "") for entry in ElementTree.parse(target).iter("DataSet")]
    except (OSError, ElementTree.ParseError):
        return set()
    ours = re.compile(re.escape(target.stem) + r"_frames_\d+/\d+\.vtu")
    return {target.parent / name for name in names if ours.fullmatch(name)}


def _remove(frames: set[Path]) -> None:
    for frame in frames:
        with suppress(OSError):
            frame.unlink()
    for folder in {frame.parent for frame in frames}:
        with suppress(OSError):  # It stays if it holds other files.
            folder.rmdir()
