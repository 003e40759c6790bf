"""The paper's Assumption 2, checked: how far each part of Ω¹ is from a class I node, along Ω¹."""

from typing import NamedTuple

import numpy as np

from ...runtime.compiled import compiled
from ...runtime.graphs import SharedGraph, connected_nodes
from ...runtime.parallel import start_and_total
from .pair import NestedPair

LOW, COVERED, FAR, UNCOVERED = range(4)
SMALL = 0.5  # An inclusion that is narrower than this many H does no harm.
REACH = 1.5  # A node holds its channel for this many H.


class Coverage(NamedTuple):
    states: np.ndarray  # of this rank's fine cells
    components: int  # that hold no node
    stretches: int  # of channel that are far from one


def find_coverage(pair: NestedPair, high: np.ndarray) -> Coverage:
    """Works on *pieces*, the connected parts of Ω¹ within one coarse cell."""
    mesh, coarse, comm = pair.mesh, pair.coarse, pair.comm
    piece = connected_nodes(mesh.cells[high], len(mesh.dofs))
    count = int(piece.max(initial=-1)) + 1
    boxes, cells = _boxes(piece, count, pair.hats, mesh.dof_starts, coarse.x[coarse.cells[mesh.owned]])
    # Lengths count in widths of the coarse cells, along each axis.
    widths = np.ptp(coarse.x[coarse.cells[mesh.owned]], axis=1)[cells]
    widths[widths <= 1e-9 * coarse.extent] = np.inf
    anchors = pair.fixed.copy()  # A Dirichlet dof holds a piece as firmly as a node does.
    anchors[pair.corners] = True
    held = np.isin(np.arange(count), piece[anchors])

    # A speck inside one cell is harmless. The other pieces are linked where they share a dof.
    on_skeleton = np.isin(np.arange(count), piece[mesh.copies > 1])
    kept = np.flatnonzero(on_skeleton | _is_large(boxes[:, 0], boxes[:, 1], widths))
    names = np.full(count + 1, -1.0)
    names[kept] = start_and_total(comm, len(kept))[0] + np.arange(len(kept))
    name = names[piece]
    twin = mesh.pull(mesh.join(name))
    shared = (piece >= 0) & (twin != name)
    links = np.unique(np.column_stack([name[shared], twin[shared]]).astype(np.int64), axis=0)
    graph = SharedGraph(comm, len(kept), links)
    verdicts, firsts = _judge(graph, *(graph.fetch(rows[kept]) for rows in (held, boxes, widths)))
    states = np.append(np.full(count, COVERED), LOW)
    states[kept] = verdicts[graph.own]
    counts = comm.allreduce(np.bincount(verdicts[graph.own & firsts], minlength=4)).tolist()
    return Coverage(states[np.where(high, piece[mesh.cells[:, 0]], -1)], counts[UNCOVERED], counts[FAR])


def _is_large(low: np.ndarray, top: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return ((top - low) / widths).max(axis=1, initial=0) > SMALL * (1 + 1e-6)


def _judge(
    graph: SharedGraph, held: np.ndarray, boxes: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The state of each piece, and which pieces are the first of their component or stretch."""
    (a, b), centres = graph.ends, boxes.mean(axis=1)
    lengths = np.linalg.norm((centres[a] - centres[b]) / np.maximum(widths[a], widths[b]), axis=1)
    is_near = graph.is_within(REACH, held, lengths + 1e-9)
    is_apart = np.ones(len(held))
    is_apart[a[is_near[b]]] = is_apart[b[is_near[a]]] = 0
    rows = np.column_stack([graph.names, is_apart, boxes[:, 0], -boxes[:, 1], -widths])
    first, is_apart, low, top, width = np.hsplit(graph.least_in_components(~is_near, rows), [1, 2, 5, 8])
    is_bad = ~is_near & _is_large(low, -top, -width)
    return np.where(is_bad, np.where(is_apart[:, 0], UNCOVERED, FAR), COVERED), first[:, 0] == graph.names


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
