"""Numbers for the corners of conducting cells.

The cells around a grid node share a number only as far as faces at that node join them. So nothing passes
between cells that touch at a corner or along an edge.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from .samples import Samples, at

GROUND = -1  # In place of a number, where the potential is prescribed


class Corners:
    """Numbers that run through the nodes in order. Nodes at the ends of the `grounded` axes get none.

    Bit a of a corner is set if it is at the cell's upper end along axis a, as in DOLFINx. Likewise, bit a of
    a cell's seat at a node is set if the cell lies above the node.

    Attributes:
        counts: How many numbers each node has, indexed [sample, x, y, z].
    """

    def __init__(self, samples: Samples, grounded: Sequence[int] = ()) -> None:
        self._samples = samples
        conducts = self._by_seat(samples.conducts())
        joined = [self._by_seat(samples.joined(axis)) for axis in range(samples.dim)]
        self._patterns = np.zeros(conducts[0].shape, np.uint16)
        for bit, (axis, seat) in enumerate(_faces(samples.dim)):
            self._patterns |= joined[axis][seat] * np.uint16(1 << bit)
        self._groups = np.zeros(conducts[0].shape, np.uint8)  # Has the bit of each group that conducts.
        for seat, groups in enumerate(_groups(samples.dim)):
            self._groups |= groups[self._patterns] * conducts[seat]
        for axis in grounded:
            self._groups[at(axis, 0)] = self._groups[at(axis, -1)] = 0
        self.counts = np.bitwise_count(self._groups)
        self._firsts = np.cumsum(self.counts, dtype=np.int32) - self.counts.ravel()

    def of(self, cells: np.ndarray) -> np.ndarray:
        """Those of some conducting cells, given by their flat indices, indexed [cell, corner]."""
        dim, shape = self._samples.dim, self.counts.shape
        sample, *index = np.unravel_index(cells, self._samples.values.shape[1:])
        nodes = [sample]
        for i, n in zip(index, shape[1:]):
            nodes = [node * n + end for end in (i, (i + 1) % n) for node in nodes]
        numbers = np.empty((len(cells), 2**dim), np.int32)
        for corner, node in enumerate(nodes):
            groups, own = self._groups.take(node), _groups(dim)[~corner][self._patterns.take(node)]
            earlier = np.bitwise_count(groups & (own - 1))
            numbers[:, corner] = np.where(groups, self._firsts[node] + earlier, GROUND)
        return numbers

    def _by_seat(self, marks: np.ndarray) -> list[np.ndarray]:
        """For each seat, the mark of the cell that has it at each node."""
        dim, periodic = self._samples.dim, self._samples.periodic
        margins = [(0, 0), *[(1, 0 if periodic else 1)] * dim]
        padded = np.pad(marks, margins, "wrap") if periodic else np.pad(marks, margins)
        sides = slice(-1), slice(1, None)
        return [padded[:, *(sides[seat >> axis & 1] for axis in range(dim))] for seat in range(2**dim)]


def lower_corners(dim: int, axis: int) -> list[int]:
    """The corners, or seats, at the lower end along an axis. Adding 2**axis gives those across."""
    return [corner for corner in range(2**dim) if not corner >> axis & 1]


def _faces(dim: int) -> list[tuple[int, int]]:
    """The faces that meet at a node, each as its axis and the seat below it."""
    return [(axis, seat) for axis in range(dim) for seat in lower_corners(dim, axis)]


@cache
def _groups(dim: int) -> np.ndarray:
    """Indexed [seat, pattern of joining faces]: a bit that stands for the first seat of the seat's group."""
    faces = _faces(dim)
    patterns = np.arange(2 ** len(faces))
    groups = np.repeat(1 << np.arange(2**dim, dtype=np.uint8)[:, None], len(patterns), axis=1)
    for _ in range(2**dim):
        for bit, (axis, seat) in enumerate(faces):
            pair = np.ix_([seat, seat + 2**axis], patterns >> bit & 1 == 1)
            groups[pair] = groups[pair].min(axis=0)
    return groups
