"""The reader of format 1, which holds spaces on nested pairs. Its rules are frozen."""

from pathlib import Path
from typing import Any

import numpy as np

from ..interpolation.nested.pair import NestedPair
from ..interpolation.scheme import local_keys
from ..multiscale.method import Method
from ..runtime.parallel import collective
from ..runtime.rows import Rows
from .archive import PART, Arrays, Names, Saved, blur, match, mismatch, opened, restore, split

PER_CELL = 1 << 16
OBLIQUE = np.array([1, np.pi / 7, np.e / 13])


def load(method: Method, path: Path, header: dict[str, Any]) -> None:
    mesh, pair = method.mesh, method.setting.pair
    if pair is None:
        mismatch(path, "element or fine mesh")
    with collective(mesh.comm):
        with opened(path) as file:
            nodes, cells, keys = file["nodes"], file["cells"], file["keys"]
        names = _names(pair, path, nodes, cells)
        numbers = np.argsort(names.subdomains)[mesh.owned]
        with opened(path) as file:
            parts = {part: _records(file, part) for part in np.unique(numbers // PART)}
        saved = {
            T: _subdomain(method, pair, T, parts[number // PART][number % PART], path, header)
            for T, number in zip(mesh.owned, numbers)
        }
    restore(method, names, _keys(keys, len(nodes)), saved, header["relaxation"])


def _names(pair: NestedPair, path: Path, nodes: np.ndarray, cells: np.ndarray) -> Names:
    coarse = pair.coarse
    subdomains = match(nodes[cells].mean(axis=1), coarse.x[coarse.cells].mean(axis=1), path, "coarse mesh")
    if nodes.shape != coarse.x.shape or cells.shape != coarse.cells.shape:
        mismatch(path, "coarse mesh")
    # Cell by cell, since the two sides of a crack have their nodes at the same points.
    ours, theirs = (
        np.take_along_axis(corners, np.argsort(x[corners] @ OBLIQUE, axis=1), axis=1)
        for x, corners in ((coarse.x, coarse.cells[subdomains]), (nodes, cells))
    )
    if np.abs(coarse.x[ours] - nodes[theirs]).max() > 1e-9 * coarse.extent + 1e-14 * np.abs(nodes).max():
        mismatch(path, "coarse mesh")
    numbers = np.empty(len(nodes), np.int64)
    numbers[theirs] = ours
    return Names(subdomains, numbers)


def _keys(keys: np.ndarray, nodes: int) -> np.ndarray:
    return np.concatenate([keys[keys < nodes], local_keys(*np.divmod(keys[keys >= nodes] - nodes, PER_CELL))])


def _records(file: Any, part: int) -> list[Arrays]:
    dofs, constraints, functions, width = file[f"{part}/sizes"].reshape(-1, 4).T
    shapes: dict[str, tuple[np.ndarray, ...]] = {
        "positions": (dofs,),
        "fixed": (dofs,),
        "fingerprint": (dofs + 1,),
        "numbers": (constraints,),
        "norms": (constraints,),
        "rows": (constraints, dofs),
        "keys": (functions,),
        "traces": (functions, width),
    }
    return split(file, part, shapes)


def _subdomain(
    method: Method, pair: NestedPair, T: int, record: Arrays, path: Path, header: dict[str, Any]
) -> Saved:
    mesh, K, dofs = method.mesh, method.problem.stiffness.blocks[T], method.mesh.dofs_of(T)
    corners = pair.coarse.x[pair.coarse.cells[T]] @ OBLIQUE
    positions = pair.hats[dofs] @ ((corners - corners.min()) / np.ptp(corners))
    order, diagonal = np.argsort(positions), K.diagonal()
    fingerprint = np.log(diagonal) + K.times(np.cos(100 * positions)[None])[0] / diagonal
    mean = np.log(pair.coefficient.values[mesh.cells_of(T)]).mean()
    allowed = 1e-8 + 1e3 * blur(mesh, T)
    for field, ours, what in (
        ("positions", positions[order], "fine mesh"),
        ("fixed", 1.0 * pair.fixed[dofs][order], "set of Dirichlet dofs"),
        ("fingerprint", np.append(fingerprint[order], mean), "coefficient, form or fine mesh"),
    ):
        if ours.shape != record[field].shape or np.abs(ours - record[field]).max() > allowed:
            mismatch(path, what)

    kept = mesh.copies[dofs] > 1
    kept[pair.corners[T - mesh.owned.start] - dofs.start] = True
    keys = local_keys(*np.divmod(record["numbers"], PER_CELL)) if header["relaxation"] else record["numbers"]
    constraints = Rows(keys, record["rows"]), record["norms"], record["rows"][:0]
    traces = Rows(_keys(record["keys"], len(pair.coarse.x)), record["traces"])
    return Saved(
        order, kept[order], *constraints, _moments(pair, T, header["source_degree"])[:, order], traces
    )


def _moments(pair: NestedPair, T: int, degree: int | None) -> np.ndarray:
    """The rows of ∫_T p v, for 1 and for coordinates along edges that position alone picks."""
    mesh, reference, size = pair.mesh, pair.coarse.reference, len(pair.hats[pair.mesh.dofs_of(T)])
    if degree is None:
        return np.zeros((0, size))
    polynomials = np.ones((size, 1))
    if degree == 1:
        corners = pair.coarse.x[pair.coarse.cells[T]]
        corners = corners[np.argsort(corners @ OBLIQUE)]
        sides = corners[1:] - corners[0]
        axes = [sides[0]]
        for _ in range(1, reference.dim):
            across = sides - sides @ np.linalg.pinv(axes) @ axes
            lengths = np.linalg.norm(across, axis=1)
            axes.append(across[np.argmax(lengths > 0.314 * lengths.max())])
        centred = pair.positions(T) - corners.mean(axis=0)
        polynomials = np.hstack([polynomials, centred @ np.linalg.pinv(axes)])
    cells = mesh.cells[mesh.cells_of(T)] - np.int32(mesh.dofs_of(T).start)
    return reference.apply_mass(cells, pair.measure[mesh.cells_of(T)], polynomials).T
