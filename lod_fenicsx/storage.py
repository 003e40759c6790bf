"""The file of a saved space. docs/reuse.md describes the format."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from scipy.spatial import KDTree

from .correctors.condensation import PER_CELL, Constraints
from .correctors.sweep import Rows
from .fine.system import FineSystem
from .interpolation import Geometric, Interpolation, NodePatch, NodeVariables, Spectral, resolve
from .interpolation.operators import NAMED
from .meshing.cells import OBLIQUE
from .multiscale.memory import check_memory
from .multiscale.method import Method
from .runtime.files import replacing
from .runtime.parallel import collective, on_root

FORMAT, VERSION = "lod_fenicsx space", 1
PART = 128  # coarse cells
FIELDS = ("sizes", "positions", "fixed", "fingerprint", "numbers", "norms", "rows", "keys", "traces")
_CLASSES: dict[str, Any] = {"Geometric": Geometric, "Spectral": Spectral}

type Arrays = dict[str, np.ndarray]


def save(method: Method, path: Path) -> None:
    """Rank 0 writes one part at a time beside the path, and renames the file when it is whole."""
    system, basis = method.system, method.bases[0]
    mesh, coarse, comm = system.mesh, system.mesh.coarse, system.comm
    header = {
        "format": FORMAT,
        "version": VERSION,
        "interpolation": describe(method.operators[0]),
        "relaxation": method.operators[0].relaxation,
        "layers": method.patches.layers,
        "source_degree": method.cells.source_degree,
        "petrov_galerkin": method.petrov_galerkin,
    }
    whole = {
        "header": np.array(json.dumps(header)),
        "nodes": coarse.x,
        "cells": coarse.cells,
        "keys": basis.keys,
    }
    with replacing(path, comm) as draft:
        on_root(comm, lambda: _append(draft, whole, "w"))
        for start in range(0, coarse.size, PART):
            with collective(comm):
                records = [_record(method, cell) for cell in range(start, start + PART) if cell in mesh.owned]
            gathered = comm.gather(records)
            with collective(comm):
                if gathered:
                    records = [record for part in gathered for record in part]
                    arrays = {
                        f"{start // PART}/{f}": np.concatenate([r[f].ravel() for r in records])
                        for f in FIELDS
                    }
                    _append(draft, arrays, "a")


def read_header(path: Path) -> dict[str, Any]:
    with _opened(path) as file:
        header = json.loads(str(file["header"]))
        name, version = header["format"], header["version"]
    if name != FORMAT:
        raise ValueError(f"{path} is not a saved multiscale space.")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this release's {VERSION}. Upgrade lod_fenicsx."
        )
    return header


def describe(operator: Interpolation) -> str | dict[str, Any] | None:
    """An operator as JSON. A user's own function cannot be saved."""
    for name, named in NAMED.items():
        if named == operator:
            return name
    kind = type(operator)
    return {"class": kind.__name__, **asdict(operator)} if kind in _CLASSES.values() else None  # type: ignore[call-overload]


def saved_operator(header: dict[str, Any], given: str | Interpolation | None) -> Interpolation:
    saved = header["interpolation"]
    if given is not None:
        if describe(resolve(given)) != saved:
            raise ValueError(
                f"The space was saved with the operator {saved or 'of a user'}. Leave interpolation out."
            )
        return resolve(given)
    if isinstance(saved, dict):
        return _CLASSES[saved["class"]](**{name: value for name, value in saved.items() if name != "class"})
    return NodeVariables(_missing_operator) if saved is None else resolve(saved)


def load(method: Method, path: Path, relaxation: float) -> None:
    """Fill a method that has not started, after checking that the file is for its problem."""
    system, mesh, coarse = method.system, method.system.mesh, method.system.mesh.coarse
    system.update()
    check_memory(method.patches, method.operators)
    with system.monitor.phase("loading"):
        with collective(mesh.comm):
            with _opened(path) as file:
                nodes, cells, keys = file["nodes"], file["cells"], file["keys"]
            names = _Names(system, path, nodes, cells)
            saved_cells = np.argsort(names.cells)[mesh.owned]
            with _opened(path) as file:
                parts = {part: _split(file, part) for part in np.unique(saved_cells // PART)}
            records = {
                cell: parts[saved // PART][saved % PART] for cell, saved in zip(mesh.owned, saved_cells)
            }
        orders = _check(system, path, records)

        permutations = {}
        for cell, record in records.items():
            numbers = names.of(record["numbers"] + (len(nodes) if relaxation else 0)) - (
                len(nodes) if relaxation else 0
            )
            permutations[cell] = order = np.argsort(numbers)
            rows = np.empty((len(order), len(orders[cell])))
            rows[:, orders[cell]] = record["rows"].reshape(rows.shape)[order]
            method.constraints[0][cell] = Constraints(
                numbers[order], rows, record["norms"][order], relaxation
            )
        method.renew(np.arange(coarse.size))

        traces = {}
        for cell, record in records.items():
            found = names.of(record["keys"])
            values = record["traces"].reshape(len(found), record["sizes"][3])
            places = np.argsort(np.argsort(np.argsort(orders[cell])[method.cells[cell].boundary]))
            known = np.concatenate([places, len(places) + permutations[cell]])
            columns = np.concatenate([known, np.arange(len(known), values.shape[1])])
            traces[cell] = Rows(np.sort(found), values[np.argsort(found)][:, columns])
        method.bases[0].restore(traces, np.sort(names.of(keys)))


class _Names:
    """Our numbers for the file's coarse cells and nodes, matched by position."""

    def __init__(self, system: FineSystem, path: Path, nodes: np.ndarray, cells: np.ndarray) -> None:
        coarse = system.mesh.coarse
        if nodes.shape != coarse.x.shape or cells.shape != coarse.cells.shape:
            _mismatch(path, "coarse mesh")
        self.cells = KDTree(coarse.x[coarse.cells].mean(axis=1)).query(nodes[cells].mean(axis=1))[1]
        ours, theirs = (
            np.take_along_axis(corners, np.argsort(x[corners] @ OBLIQUE, axis=1), axis=1)
            for x, corners in ((coarse.x, coarse.cells[self.cells]), (nodes, cells))
        )
        if np.abs(coarse.x[ours] - nodes[theirs]).max() > 1e-9 * coarse.extent:
            _mismatch(path, "coarse mesh")
        self._nodes = np.empty(len(nodes), np.int64)
        self._nodes[theirs] = ours

    def of(self, keys: np.ndarray) -> np.ndarray:
        """Our keys for ascending keys of the file."""
        count = len(self._nodes)
        cells, places = np.divmod(keys[keys >= count] - count, PER_CELL)
        return np.concatenate(
            [self._nodes[keys[keys < count]], count + self.cells[cells] * PER_CELL + places]
        )


def _identity(system: FineSystem, cell: int) -> tuple[np.ndarray, Arrays]:
    """The file's order of a cell's dofs, and what tells its problem from another."""
    mesh, K = system.mesh, system.cell_stiffness(cell).tocsr()
    corners = mesh.coarse.x[mesh.coarse.cells[cell]] @ OBLIQUE
    positions = mesh.hats[mesh.dofs_of(cell)] @ ((corners - corners.min()) / np.ptp(corners))
    order = np.argsort(positions)
    diagonal = K.diagonal()
    mean = np.log(system.coefficient[mesh.cells_of(cell)]).mean()
    fingerprint = np.concatenate([(np.log(diagonal) + K @ np.cos(100 * positions) / diagonal)[order], [mean]])
    return order, {
        "positions": positions[order],
        "fixed": system.fixed[mesh.dofs_of(cell)][order],
        "fingerprint": fingerprint,
    }


def _record(method: Method, cell: int) -> Arrays:
    order, record = _identity(method.system, cell)
    if np.diff(record["positions"]).min() < 1e-14:
        raise ValueError("Two fine dofs of a coarse cell lie at one point, so a file cannot tell them apart.")
    numbers, rows, norms, _ = method.constraints[0][cell]
    keys, traces = method.bases[0].traces[cell]
    boundary = np.argsort(np.argsort(order)[method.cells[cell].boundary])
    traces = np.hstack([traces[:, boundary], traces[:, len(boundary) :]])
    sizes = np.array([len(order), len(numbers), *traces.shape])
    return record | {
        "sizes": sizes,
        "numbers": numbers,
        "norms": norms,
        "rows": rows[:, order],
        "keys": keys,
        "traces": traces,
    }


def _split(file: Any, part: int) -> list[Arrays]:
    """The records of one part's cells."""
    dofs, constraints, functions, width = file[f"{part}/sizes"].reshape(-1, 4).T
    lengths = (
        4 + 0 * dofs,
        dofs,
        dofs,
        dofs + 1,
        constraints,
        constraints,
        constraints * dofs,
        functions,
        functions * width,
    )
    fields = [
        np.split(file[f"{part}/{field}"], np.cumsum(length)[:-1]) for field, length in zip(FIELDS, lengths)
    ]
    return [dict(zip(FIELDS, record)) for record in zip(*fields)]


def _check(system: FineSystem, path: Path, records: dict[int, Arrays]) -> dict[int, np.ndarray]:
    """Refuse another problem, and return the file's order of each cell's dofs."""
    identities = {cell: _identity(system, cell) for cell in records}
    meanings = {
        "positions": "fine mesh",
        "fixed": "set of Dirichlet dofs",
        "fingerprint": "coefficient, form or fine mesh",
    }
    for field, meaning in meanings.items():
        with collective(system.comm):
            for cell, (_, identity) in identities.items():
                ours, theirs = identity[field], records[cell][field]
                if ours.shape != theirs.shape or np.abs(ours - theirs.astype(float)).max() > 1e-8:
                    _mismatch(path, meaning)
    return {cell: order for cell, (order, _) in identities.items()}


def _mismatch(path: Path, what: str) -> NoReturn:
    raise ValueError(
        f"{path} was saved for another {what}. Load it with its own problem, or build a new space."
    )


def _missing_operator(_: NodePatch) -> NoReturn:
    raise ValueError("This space was saved with a user's own operator. Pass that to load, as interpolation.")


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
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


def _append(path: Path, arrays: Arrays, mode: Any) -> None:
    with zipfile.ZipFile(path, mode) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
