"""What all formats share: a ZIP file of arrays with a header, and the matching of its names with ours."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy.spatial import KDTree

from ..condensation.elimination import Eliminator
from ..correctors.condensation import Functionals
from ..decomposition.broken import Decomposition
from ..interpolation.scheme import local_keys, local_rows, split_keys
from ..multiscale.basis import Basis
from ..multiscale.method import Method
from ..runtime.broken_rows import BrokenRows
from ..runtime.matrices import Matrices
from ..runtime.rows import Rows

FORMAT, VERSION = "lod_fenicsx space", 3
PART = 128  # subdomains

type Arrays = dict[str, np.ndarray]


class Saved(NamedTuple):
    """A subdomain as a file has it, in the file's order of the dofs and with its keys."""

    order: np.ndarray  # our number for each dof
    kept: np.ndarray
    constraints: Rows
    norms: np.ndarray
    modes: np.ndarray  # one for each constraint, or none
    sources: np.ndarray
    traces: Rows


class Names(NamedTuple):
    """Our number for each of the file's subdomains and coarse nodes."""

    subdomains: np.ndarray
    nodes: np.ndarray

    def of(self, keys: np.ndarray) -> np.ndarray:
        nodes, homes, places = split_keys(keys)
        return np.concatenate([self.nodes[nodes], local_keys(self.subdomains[homes], places)])


def restore(
    method: Method, names: Names, keys: np.ndarray, saved: dict[int, Saved], relaxation: float
) -> None:
    """Fill a method that has not started."""
    mesh, scheme, problem = method.mesh, method.scheme, method.problem
    is_kept = np.concatenate(
        [problem.fixed[:0], *(each.kept[np.argsort(each.order)] for each in saved.values())]
    )
    if mesh.is_anywhere(np.any((is_kept != problem.is_outer) & ~problem.fixed)):
        scheme.eliminator = Eliminator(problem, is_kept)  # The traces are those of the file's kept dofs.
    scheme.relaxation, boundaries = relaxation, scheme.boundaries

    constraints, norms, modes, sources, traces = {}, {}, {}, [], {}
    for i, (T, each) in enumerate(saved.items()):
        place = np.argsort(each.order)  # of each of our dofs in the file
        ours = names.of(each.constraints.keys)
        rows = np.argsort(ours)
        constraints[T] = Rows(ours[rows], each.constraints.values[rows][:, place])
        norms[T] = Rows(ours[rows], each.norms[rows, None])
        measured = rows[: len(each.modes)]
        modes[T] = Rows(ours[measured], each.modes[measured][:, place])
        sources.append(each.sources[:, place])

        boundary = place[boundaries.dofs[boundaries.starts[i] : boundaries.starts[i + 1]]]
        known = np.concatenate([np.sort(boundary).searchsorted(boundary), len(boundary) + rows])
        columns = np.concatenate([known, len(known) + np.arange(len(each.sources))])
        ours = names.of(each.traces.keys)
        traces[T] = Rows(np.sort(ours), each.traces.values[np.argsort(ours)].take(columns, axis=1))

    C = BrokenRows.of(constraints)
    moments = local_rows(C.subdomains, Matrices.of(sources), C.counts * bool(relaxation))
    functionals = Functionals(C, BrokenRows.of(norms), BrokenRows.of(modes), moments)
    condensation = method.condenser.adopt(problem.stiffness, functionals)
    method.adopt(condensation)
    method.bases.adopt(Basis(condensation, np.sort(names.of(keys)), BrokenRows.of(traces)))


def read_header(path: Path) -> dict[str, Any]:
    with opened(path) as file:
        header = json.loads(str(file["header"]))
        name, version = header["format"], header["version"]
    if name != FORMAT:
        raise ValueError(f"{path} is not a saved multiscale space.")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this release's {VERSION}. Upgrade lod_fenicsx."
        )
    return header


def blur(mesh: Decomposition, T: int) -> float:
    """The round-off of a subdomain's coordinates, in its fine cells. It grows far from the origin."""
    x = mesh.x[mesh.nodes_of(T)]
    return float(np.finfo(float).eps * np.abs(x).max() * len(x) ** (1 / mesh.dim) / np.ptp(x, axis=0).max())


def match(theirs: np.ndarray, ours: np.ndarray, path: Path, what: str) -> np.ndarray:
    """Our row for each of the file's points."""
    if theirs.shape != ours.shape:
        mismatch(path, what)
    distances, found = KDTree(ours).query(theirs)
    allowed = 1e-9 * np.ptp(ours, axis=0).max() + 1e-14 * np.abs(ours).max()
    if distances.max() > allowed or len(np.unique(found)) < len(found):
        mismatch(path, what)
    return found


def mismatch(path: Path, what: str) -> NoReturn:
    raise ValueError(
        f"{path} was saved for another {what}. Load it with its own problem, or build a new space."
    )


def split(file: Any, part: int, shapes: dict[str, tuple[np.ndarray, ...]]) -> list[Arrays]:
    """The records of one part's subdomains. Each field's shape has a number for each subdomain and axis."""
    fields = []
    for name, axes in shapes.items():
        pieces = np.split(file[f"{part}/{name}"], np.cumsum(np.prod(axes, axis=0))[:-1])
        fields.append([piece.reshape(shape) for piece, shape in zip(pieces, zip(*axes))])
    return [dict(zip(shapes, record)) for record in zip(*fields)]


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    with path.open("rb") as stream:
        try:
            with np.lib.npyio.NpzFile(stream, allow_pickle=False) as file:
                yield file
        except (
            zipfile.BadZipFile,
            KeyError,
            ValueError,
            TypeError,
            EOFError,
            OSError,
            NotImplementedError,
        ) as error:
            raise ValueError(
                f"{path} is truncated, damaged or not a saved multiscale space ({error}). Save it again."
            ) from None


def append(path: Path, arrays: Arrays, mode: Any) -> None:
    with zipfile.ZipFile(path, mode) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
