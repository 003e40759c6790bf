"""The writer and the reader of formats 2 and 3, which hold any space with its subdomains."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from ..decomposition.broken import Decomposition, unrolled
from ..decomposition.partition import Partition
from ..fine.matrix import positive_diagonal
from ..meshing.cells import OBLIQUE, owned_cell_nodes
from ..multiscale.method import Method
from ..runtime.files import replacing
from ..runtime.parallel import collective, on_root
from ..runtime.rows import Rows
from .archive import (
    FORMAT,
    PART,
    Arrays,
    Names,
    Saved,
    append,
    blur,
    match,
    mismatch,
    opened,
    restore,
    split,
)

INTERIOR, KEPT, FIXED = range(3)


def save(method: Method, options: dict[str, Any], path: Path) -> None:
    """The ranks write their parts in turn beside the path, and the file is renamed when it is whole."""
    mesh, comm, basis, coarse = method.mesh, method.mesh.comm, method.galerkin.basis, method.setting.coarse
    header = {
        "format": FORMAT,
        "version": 2,
        "relaxation": basis.condensation.relaxation,
        "has_coarse_mesh": coarse is not None,
    }
    if mesh.periodicity.axes:  # A reader of version 2 would take the faces for free.
        header |= {"version": 3, "periodic": mesh.periodicity.axes}
    centres = _cell_centres(mesh.V.mesh)
    centres = mesh.all_children.to_owners(centres[mesh.all_children.cells])
    whole = {
        "header": np.array(json.dumps(header | options)),
        "keys": basis.keys,
        "places": mesh.partition.places,
    }
    whole["centroids"] = mesh.centroids if coarse is None else coarse.x[coarse.cells].mean(axis=1)
    if method.setting.pair and coarse:
        whole["nodes"] = _landmarks(coarse.x, coarse.cells)
    starts = [*range(mesh.owned.start, mesh.owned.stop, PART)]
    whole["starts"] = np.append(mesh.ownership.gather(np.array(starts, np.int64)), mesh.size)
    corners = [
        end.reduceat(centres, mesh.cell_starts[np.array(starts, int) - mesh.owned.start])
        for end in (np.minimum, np.maximum)
    ]
    whole["boxes"] = mesh.ownership.gather(np.stack(corners, axis=1))

    with replacing(path, comm) as draft:
        on_root(comm, lambda: append(draft, whole, "w"))
        for part, start in enumerate(whole["starts"][:-1].tolist()):
            with collective(comm):
                if start in mesh.owned:
                    draft.stat()  # A rank that cannot see the draft must fail.
                    own = range(start, whole["starts"][part + 1])
                    records = [
                        _record(method, T, centres[mesh.cells_of(T)] if coarse is None else centres[:0])
                        for T in own
                    ]
                    joined = {f: np.concatenate([each[f].ravel() for each in records]) for f in records[0]}
                    append(draft, {f"{part}/{field}": values for field, values in joined.items()}, "a")


def read_partition(path: Path, mesh: Mesh) -> Partition:
    """Each cell gets the subdomain of the saved cell at its place. A rank reads only nearby parts."""
    centres, labels = _cell_centres(mesh), np.zeros(0, np.int32)
    with collective(mesh.comm):
        with opened(path) as file:
            places, starts, boxes = file["places"], file["starts"], file["boxes"]
            slack = 1e-9 * np.ptp(boxes.reshape(-1, 3), axis=0).max() + 1e-14 * np.abs(boxes).max()
            low = centres.min(axis=0, initial=np.inf) - slack
            top = centres.max(axis=0, initial=-np.inf) + slack
            near = np.flatnonzero(((boxes[:, 0] <= top) & (low <= boxes[:, 1])).all(axis=1))
            points = [file[f"{part}/centres"].reshape(-1, 3) for part in near]
            counts = [
                file[f"{part}/sizes"].reshape(starts[part + 1] - starts[part], -1)[:, 0] for part in near
            ]
            owners = [
                np.repeat(np.arange(starts[p], starts[p + 1], dtype=np.int32), n)
                for p, n in zip(near, counts)
            ]
        if len(centres):
            if not points:
                mismatch(path, "fine mesh")
            tree = KDTree(np.concatenate(points), leafsize=32, balanced_tree=False, compact_nodes=False)
            distances, found = tree.query(centres, distance_upper_bound=slack)
            if np.isinf(distances).any():
                mismatch(path, "fine mesh")
            labels = np.concatenate(owners)[found]
    if not mesh.comm.allreduce(np.bincount(labels, minlength=len(places))).all():
        mismatch(path, "fine mesh")
    return Partition(labels, places)


def load(method: Method, path: Path, header: dict[str, Any]) -> None:
    mesh, coarse = method.mesh, method.setting.coarse
    with collective(mesh.comm):
        with opened(path) as file:
            keys = file["keys"]
            starts = file["starts"]
            centroids = file["centroids"]
            nodes = file.get("nodes")
        names = Names(np.arange(mesh.size), np.zeros(0, int))
        if (nodes is None) != (method.setting.pair is None):
            mismatch(path, "element or fine mesh")
        if coarse:
            subdomains = match(centroids, coarse.x[coarse.cells].mean(axis=1), path, "coarse mesh")
            names = names._replace(subdomains=subdomains)
        if coarse and nodes is not None:
            names = names._replace(
                nodes=match(nodes, _landmarks(coarse.x, coarse.cells), path, "coarse mesh")
            )
        numbers = np.argsort(names.subdomains)[mesh.owned]
        homes = starts.searchsorted(numbers, side="right") - 1
        with opened(path) as file:
            parts = {part: _records(file, part, starts[part + 1] - starts[part]) for part in np.unique(homes)}
        saved = {
            T: _subdomain(method, T, parts[part][number - starts[part]], path)
            for T, number, part in zip(mesh.owned, numbers, homes)
        }
    restore(method, names, keys, saved, header["relaxation"])


def _cell_centres(mesh: Mesh) -> np.ndarray:
    nodes = owned_cell_nodes(mesh)
    return sum(mesh.geometry.x.take(column, axis=0) for column in nodes.T) / nodes.shape[1]


def _landmarks(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Nodes, drawn a little towards their cells, which parts the two sides of a crack."""
    nodes, centres = cells.ravel(), np.repeat(x[cells].mean(axis=1), cells.shape[1], axis=0)
    sums = np.column_stack([np.bincount(nodes, along) for along in (centres - x[nodes]).T])
    return x + sums / (8 * np.bincount(nodes)[:, None])


def _points(mesh: Decomposition, T: int, has_crack: bool) -> np.ndarray:
    x = mesh.x[mesh.nodes_of(T)]
    return _landmarks(x, mesh.cells[mesh.cells_of(T)] - mesh.nodes_of(T).start) if has_crack else x


def _fingerprint(method: Method, T: int, order: np.ndarray) -> np.ndarray:
    """What tells a subdomain's matrix, and the coefficient that operators look at, from others."""
    K, pair, wave = method.problem.stiffness.blocks[T], method.setting.pair, np.empty(len(order))
    wave[order] = np.cos(np.arange(len(order)))
    diagonal = positive_diagonal(K, method.mesh.block)
    mean = np.log(pair.coefficient.values[method.mesh.cells_of(T)]).mean() if pair else 0
    return np.append((np.log(diagonal) + K.times(wave[None])[0] / diagonal)[order], mean)


def _record(method: Method, T: int, centres: np.ndarray) -> Arrays:
    mesh, condensed = method.mesh, method.condensation[T]
    along = np.sort((mesh.x[mesh.nodes_of(T)] - mesh.x[mesh.nodes_of(T).start]) @ OBLIQUE)
    has_crack = np.diff(along).min() <= 1e-12 * np.ptp(along)
    points = _points(mesh, T, has_crack)
    nodes = np.argsort((points - points[0]) @ OBLIQUE)
    order = unrolled(nodes, mesh.block)
    roles = np.where(method.problem.fixed[mesh.dofs_of(T)], FIXED, INTERIOR).astype(np.int8)
    roles[condensed.boundary] = KEPT

    constraints, norms, modes, sources = (field[T] for field in method.condensation.functionals)
    keys, traces = method.galerkin.basis.traces[T]
    boundary = np.argsort(np.argsort(order)[condensed.boundary])
    counts = len(constraints.keys), len(modes.keys), len(sources.keys), *traces.shape
    mass = method.setting.mass
    return {
        "sizes": np.array([len(centres), len(nodes), len(order), *counts, has_crack]),
        "centres": centres,
        "points": points[nodes],
        "roles": roles[order],
        "fingerprint": _fingerprint(method, T, order),
        "mass": np.array([mass.blocks[T].diagonal().sum() if mass else 0]),
        "names": constraints.keys,
        "norms": norms.values,
        "rows": constraints.values[:, order],
        "modes": modes.values[:, order],
        "sources": sources.values[:, order],
        "keys": keys,
        "traces": np.hstack([traces[:, boundary], traces[:, len(boundary) :]]),
    }


def _records(file: Any, part: int, count: int) -> list[Arrays]:
    sizes = file[f"{part}/sizes"].reshape(count, -1)
    _, nodes, dofs, constraints, modes, sources, functions, width, _ = sizes.T
    one = np.ones(count, int)
    shapes: dict[str, tuple[np.ndarray, ...]] = {
        "sizes": (sizes.shape[1] * one,),
        "points": (nodes, 3 * one),
        "roles": (dofs,),
        "fingerprint": (dofs + 1,),
        "mass": (one,),
        "names": (constraints,),
        "norms": (constraints,),
        "rows": (constraints, dofs),
        "modes": (modes, dofs),
        "sources": (sources, dofs),
        "keys": (functions,),
        "traces": (functions, width),
    }
    return split(file, part, shapes)


def _subdomain(method: Method, T: int, record: Arrays, path: Path) -> Saved:
    mesh, theirs, dofs = method.mesh, record["points"], method.mesh.dofs_of(T)
    points = _points(mesh, T, record["sizes"][-1])
    nodes = np.argsort((points - points[0]) @ OBLIQUE)
    if (
        points.shape != theirs.shape
        or np.abs(points[nodes] - theirs).max() > 1e-12 * np.abs(theirs - theirs[0]).max()
    ):
        nodes = match(theirs, points, path, "fine mesh or element")  # Round-off may have changed the order.
    order = unrolled(nodes, mesh.block)
    if len(order) != len(record["roles"]):
        mismatch(path, "fine mesh or element")
    if np.any(method.problem.fixed[dofs][order] != (record["roles"] == FIXED)):
        mismatch(path, "set of Dirichlet dofs")
    if np.any((mesh.copies[dofs][order] > 1) & (record["roles"] == INTERIOR)):
        mismatch(path, "fine mesh")
    allowed, mass = 1e-8 + 1e3 * blur(mesh, T), method.setting.mass
    if np.abs(_fingerprint(method, T, order) - record["fingerprint"]).max() > allowed:
        mismatch(path, "coefficient, form or fine mesh")
    if mass and record["mass"] and abs(mass.blocks[T].diagonal().sum() / record["mass"] - 1) > allowed:
        mismatch(path, "mass form")

    constraints = Rows(record["names"], record["rows"]), record["norms"], record["modes"]
    traces = Rows(record["keys"], record["traces"])
    return Saved(order, record["roles"] == KEPT, *constraints, record["sources"], traces)
