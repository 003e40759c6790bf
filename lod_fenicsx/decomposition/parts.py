"""The connected pieces of the subdomains, and the connected parts of the domain."""

import numpy as np

from ..runtime.graphs import components, connected_nodes
from ..runtime.parallel import start_and_total
from .broken import Decomposition

# A shift by -1, 0 or 1 periods along each axis is a code of three ternary digits.
CODES, DIGITS = 27, np.array([1, 3, 9])


def lay_out(pieces: int, first: np.ndarray, second: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, ...]:
    """Join pieces across periodic faces. A link wants its first piece moved a step further than its second.

    Gives the part of each piece, its move, and what each link misses by. A link that misses closes a loop
    around the periodic cell, along which its part is endless.
    """
    parts = components(pieces, first, second)[1]
    moves, is_placed = np.zeros((pieces, steps.shape[1]), steps.dtype), np.full(pieces, not steps.any())
    is_placed[np.unique(parts, return_index=True)[1]] = True
    ends, starts, both_ways = np.append(first, second), np.append(second, first), np.vstack([steps, -steps])
    while len(ready := np.flatnonzero(is_placed[starts] & ~is_placed[ends])):
        reached, which = np.unique(ends[ready], return_index=True)
        moves[reached], is_placed[reached] = moves[starts[ready[which]]] + both_ways[ready[which]], True
    return parts, moves, moves[first] - moves[second] - steps


class Parts:
    """A *piece* is a connected set of cells in one subdomain. Pieces that share dofs make up a *part*.

    Attributes:
        part: The part of each broken dof.
        count: The number of parts.
        x: The positions of the broken nodes, moved by whole periods so that each part hangs together.
        loops: Some parts, and for each a shift by whole periods that takes it into itself.
        mismatch: The most by which a node misses the place that its original and the periods give it.
    """

    def __init__(self, mesh: Decomposition) -> None:
        unfolded, periodicity = mesh.unfolded, mesh.periodicity
        if mesh.partition.is_connected:
            own = (mesh.dof_subdomains()[:: mesh.block] - mesh.owned.start).astype(np.int32)
        else:
            own = connected_nodes(unfolded.cells, len(unfolded.x))
        first, pieces = start_and_total(mesh.comm, int(own.max(initial=-1)) + 1)

        # A name tells a node's piece, and its shift from its original there.
        names, self.mismatch = CODES * (own + np.int64(first)) + DIGITS.sum(), 0.0
        if periodicity.axes:
            offsets = unfolded.x - mesh.original_positions()[unfolded.nodes]
            shifts = periodicity.whole_periods(offsets)
            names += np.sign(shifts).astype(np.int8) @ DIGITS
            self.mismatch = max(mesh.comm.allgather(abs(offsets - shifts).max(initial=0)))
        largest = np.zeros(len(mesh.x), np.int64)
        np.maximum.at(largest, unfolded.nodes, names)
        twins = mesh.pull(mesh.join(largest.repeat(mesh.block).astype(float)))[:: mesh.block].astype(np.int64)
        twins = twins[unfolded.nodes]
        differs = twins != names
        links = mesh.ownership.everywhere(twins[differs] * CODES * pieces + names[differs])
        (twin, twin_code), (piece, code) = (
            np.divmod(each, CODES) for each in np.divmod(links, CODES * pieces)
        )
        part_of_piece, moves, misses = lay_out(pieces, twin, piece, _shifts(code) - _shifts(twin_code))

        self.count = int(part_of_piece.max()) + 1
        self.part = part_of_piece[largest // CODES].repeat(mesh.block)
        loops = np.unique(np.column_stack([part_of_piece[piece], misses])[misses.any(axis=1)], axis=0)
        self.loops = loops[:, 0], loops[:, 1:] * periodicity.periods
        self.x = mesh.x
        if periodicity.axes:
            periods = (_shifts(largest) + moves[largest // CODES]) * periodicity.periods
            self.x = mesh.original_positions() + periods


def _shifts(codes: np.ndarray) -> np.ndarray:
    """The periods along each axis, from their code or a name."""
    return codes[:, None] // DIGITS % 3 - 1
