"""The variables of the patch problems that one rank solves, and which of them belong to each patch."""

from typing import Any, NamedTuple

import numpy as np

from ..mesh.coarse import CoarseMesh
from ..runtime.compiled import compiled
from .condensation import Condensation

_MULTIPLIERS = 1 << 62  # Their keys follow those of all dofs.
_OPERATOR = 40  # bits for the number of a constraint


class Block(NamedTuple):
    """What a coarse cell adds to the system of every patch that holds it."""

    keys: np.ndarray  # the same name for each variable on all ranks: dofs, then multipliers
    matrix: Any
    traced: np.ndarray  # the places of the variables that make up the trace
    cut: np.ndarray  # rows of C, over their whole norms; columns past the block's dofs stand for the interior

    @classmethod
    def of(cls, cells: Condensation, cell: int, dofs: np.ndarray, matrix: Any) -> "Block":
        """The block on some dofs, which begin with the cell's boundary, and on all its multipliers."""
        mesh, condensed = cells.system.mesh, cells[cell]
        broken = mesh.dofs_of(cell).start + dofs
        keys = [mesh.entities[broken] * np.int64(mesh.V.dofmap.index_map.size_global) + mesh.dofs[broken]]
        keys += [
            _MULTIPLIERS + (i << _OPERATOR) + part.numbers for i, part in enumerate(condensed.constraints)
        ]
        C = np.concatenate([part.rows / part.norms[:, None] for part in condensed.constraints])
        cut = C[:, dofs]
        if len(C) and len(dofs) == len(condensed.boundary) and len(condensed.interior):
            # Only the rows' lengths and angles matter, and a triangular factor keeps them.
            cut = np.hstack([cut, np.linalg.qr(C[:, condensed.interior].T, mode="r").T])
        traced = np.concatenate([np.arange(len(condensed.boundary)), len(dofs) + np.arange(len(C))])
        return cls(np.concatenate(keys), matrix, traced, cut)


class Ragged(NamedTuple):
    """The numbers of coarse cell T are `items[starts[T]:starts[T + 1]]`."""

    starts: np.ndarray
    items: np.ndarray

    @classmethod
    def of(cls, size: int, parts: dict[int, np.ndarray]) -> "Ragged":
        """From arrays for some of the `size` cells, in ascending order of the cells."""
        lengths = np.zeros(size + 1, np.int64)
        lengths[1:][list(parts)] = [len(part) for part in parts.values()]
        return cls(np.cumsum(lengths), np.concatenate([np.zeros(0, np.int64), *parts.values()]))

    def at(self, cell: int) -> np.ndarray:
        return self.items[self.starts[cell] : self.starts[cell + 1]]


class Skeleton:
    """Numbers the variables of some blocks: dofs in nested-dissection order, and multipliers last.

    Attributes:
        variables: Those of each block.
        dofs: How many of all variables are dofs.
        entities: The coarse entity of each dof.
        operators: The operator of each multiplier, and -1 for a dof.
        slots: The place of each variable in the current patch's vectors. It is -1 outside the patch, so
            that such vectors have a spare last entry.
        inside: Which coarse cells the current patch holds.
    """

    def __init__(self, coarse: CoarseMesh, fine_dofs: int, blocks: dict[int, Block]) -> None:
        self.coarse, self.blocks = coarse, blocks
        named = Ragged.of(coarse.size, {cell: block.keys for cell, block in blocks.items()})
        keys, numbers = np.unique(named.items, return_inverse=True)
        self.variables = Ragged(named.starts, numbers)
        self.dofs = int(np.searchsorted(keys, _MULTIPLIERS))
        self.entities = keys[: self.dofs] // fine_dofs
        self.operators = np.maximum((keys - _MULTIPLIERS) >> _OPERATOR, -1)
        # A dof joins a patch with all the cells that hold it, and a multiplier with the first.
        self._needed = np.ones(len(keys), np.int32)
        self._needed[: self.dofs] = np.diff(coarse.holders.indptr)[self.entities]
        self._counts = np.zeros(len(keys), np.int32)
        self.slots = np.full(len(keys), -1, np.int32)
        self.inside = np.zeros(coarse.size, bool)
        self._patch = self._active = np.zeros(0, int)

    def enter(self, patch: np.ndarray) -> np.ndarray:
        """Make a patch the current one, and return its variables in the order of their slots."""
        self.inside[self._patch], self.slots[self._active] = False, -1
        self.inside[patch] = True
        self._patch, self._active = (
            patch,
            _enter(patch, *self.variables, self._needed, self._counts, self.slots),
        )
        return self._active


@compiled
def _enter(
    patch: np.ndarray,
    starts: np.ndarray,
    variables: np.ndarray,
    needed: np.ndarray,
    counts: np.ndarray,
    slots: np.ndarray,
) -> np.ndarray:
    most = 0
    for cell in patch:
        for k in range(starts[cell], starts[cell + 1]):
            counts[variables[k]] = 0
        most += starts[cell + 1] - starts[cell]
    active, found = np.empty(most, np.int64), 0
    for cell in patch:
        for k in range(starts[cell], starts[cell + 1]):
            v = variables[k]
            counts[v] += 1
            if counts[v] == needed[v]:
                active[found], slots[v] = v, found
                found += 1
    return active[:found]
