"""The paper's Assumption 2, checked: how far each part of Ω¹ is from a class I node, along Ω¹."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..compiled import compiled
from ..fine.system import FineSystem
from ..parallel import collective

LOW, COVERED, FAR, UNCOVERED = range(4)
SMALL = 0.5  # An inclusion that is narrower than this many H does no harm.
REACH = 1.5  # A node holds its channel for this many H.


class Coverage(NamedTuple):
    states: np.ndarray  # of this rank's fine cells
    components: int  # that hold no node
    stretches: int  # of channel that are far from one


def find_coverage(system: FineSystem, high: np.ndarray) -> Coverage:
    """Works on *pieces*, the connected parts of Ω¹ within one coarse cell."""
    mesh, coarse, comm = system.mesh, system.mesh.coarse, system.comm
    piece, count = _pieces(mesh.cells, high, len(mesh.dofs))
    boxes, cells = _boxes(piece, count, mesh.hats, mesh.dof_starts, coarse.x[coarse.cells[mesh.owned]])
    # Lengths count in widths of the coarse cells, along each axis.
    widths = np.ptp(coarse.x[coarse.cells[mesh.owned]], axis=1)[cells]
    widths[widths <= 1e-9 * coarse.extent] = np.inf
    anchors = system.fixed.copy()  # A Dirichlet dof holds a piece as firmly as a node does.
    anchors[mesh.corners] = True
    held = np.isin(np.arange(count), piece[anchors])

    # A speck inside one cell is harmless. Only the other pieces are gathered, and judged on rank 0.
    on_skeleton = np.isin(np.arange(count), piece[mesh.copies > 1])
    sent = np.flatnonzero(on_skeleton | _is_large(boxes[:, 0], boxes[:, 1], widths))
    names = np.full(count + 1, -1.0)
    names[sent] = sum(comm.allgather(len(sent))[: comm.rank]) + np.arange(len(sent))
    name = names[piece]
    twin = mesh.pull(mesh.join(name))
    shared = (piece >= 0) & (twin != name)
    links = np.unique(np.column_stack([name[shared], twin[shared]]).astype(np.int64), axis=0)
    parts = comm.gather((links, held[sent], boxes[sent], widths[sent]))
    with collective(comm):
        verdicts = None
        if parts:
            states, components, stretches = _judge(*(np.concatenate(field) for field in zip(*parts)))
            shares = np.split(states, np.cumsum([len(part[1]) for part in parts])[:-1])
            verdicts = [(share, components, stretches) for share in shares]
    states = np.append(np.full(count, COVERED), LOW)
    states[sent], components, stretches = comm.scatter(verdicts)
    return Coverage(states[np.where(high, piece[mesh.cells[:, 0]], -1)], components, stretches)


def _is_large(low: np.ndarray, top: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return ((top - low) / widths).max(axis=1, initial=0) > SMALL * (1 + 1e-6)


def _judge(
    links: np.ndarray, held: np.ndarray, boxes: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, int, int]:
    a, b = links.T
    lengths = np.linalg.norm(
        (boxes[a].mean(axis=1) - boxes[b].mean(axis=1)) / np.maximum(widths[a], widths[b]), axis=1
    )
    graph = sp.csr_array((lengths + 1e-9, (a.astype(np.int32), b.astype(np.int32))), shape=(len(held),) * 2)
    distance = np.full(len(held), np.inf)
    if held.any():
        distance = sp.csgraph.dijkstra(graph, directed=False, indices=np.flatnonzero(held), min_only=True)

    states, counts = np.full(len(held), COVERED), []
    for state, chosen in ((UNCOVERED, np.isinf(distance)), (FAR, (distance > REACH) & np.isfinite(distance))):
        pieces = np.flatnonzero(chosen)
        number, labels = sp.csgraph.connected_components(graph[pieces][:, pieces], directed=False)
        low, top, width = np.full((number, 3), np.inf), np.full((number, 3), -np.inf), np.zeros((number, 3))
        np.minimum.at(low, labels, boxes[pieces, 0])
        np.maximum.at(top, labels, boxes[pieces, 1])
        np.maximum.at(width, labels, widths[pieces])
        large = _is_large(low, top, width)
        states[pieces[large[labels]]] = state
        counts.append(int(large.sum()))
    return states, counts[0], counts[1]


@compiled
def _pieces(cells: np.ndarray, high: np.ndarray, size: int) -> tuple[np.ndarray, int]:
    """The piece of each broken dof, or -1, by union-find. A set's root is its lowest dof."""
    root = np.full(size, -1)
    for c in range(len(cells)):
        if high[c]:
            lowest = size
            for v in range(cells.shape[1]):
                i = cells[c, v]
                if root[i] < 0:
                    root[i] = i
                while root[i] != i:
                    root[i] = root[root[i]]
                    i = root[i]
                if lowest < size:
                    root[max(i, lowest)] = min(i, lowest)
                lowest = min(i, lowest)
    count = 0
    for i in range(size):
        if root[i] == i:
            root[i], count = count, count + 1
        elif root[i] >= 0:
            root[i] = root[root[i]]
    return root, count


@compiled
def _boxes(
    piece: np.ndarray, count: int, hats: np.ndarray, starts: np.ndarray, corners: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bounding box of each piece, and which of the owned coarse cells holds it."""
    boxes, cells = np.full((count, 2, 3), np.inf), np.empty(count, np.int64)
    boxes[:, 1] = -np.inf
    for cell in range(len(corners)):
        for i in range(starts[cell], starts[cell + 1]):
            p = piece[i]
            if p >= 0:
                cells[p] = cell
                for a in range(3):
                    x = 0.0
                    for v in range(hats.shape[1]):
                        x += hats[i, v] * corners[cell, v, a]
                    boxes[p, 0, a], boxes[p, 1, a] = min(boxes[p, 0, a], x), max(boxes[p, 1, a], x)
    return boxes, cells
