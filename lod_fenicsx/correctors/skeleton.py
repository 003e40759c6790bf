"""The variables of the patch problems that one rank solves, and which of them belong to each patch."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..decomposition.broken import Decomposition
from ..runtime.compiled import compiled
from ..runtime.rows import Ragged
from .condensation import Condensed

_MULTIPLIERS = 1 << 62  # Their names follow those of all dofs.


class Block(NamedTuple):
    """What a subdomain adds to the system of every patch that holds it."""

    names: np.ndarray  # the same for each variable on all ranks: dofs, then multipliers
    matrix: Any
    traced: np.ndarray  # the places of the variables that are part of the trace
    cut: np.ndarray  # rows of C, over their whole norms; columns past the block's dofs stand for the interior

    @classmethod
    def of(cls, condensed: Condensed, dofs: np.ndarray, matrix: Any) -> "Block":
        """The block on some dofs, which begin with the boundary, and on all multipliers."""
        keys, rows, norms, *_ = condensed.constraints
        names, C = [condensed.names_of(dofs), _MULTIPLIERS + keys], rows / norms[:, None]
        cut = C[:, dofs]
        if len(C) and len(dofs) == len(condensed.boundary) and len(condensed.interior):
            # Only the rows' lengths and angles matter, and a triangular factor keeps them.
            cut = np.hstack([cut, np.linalg.qr(C[:, condensed.interior].T, mode="r").T])
        traced = np.concatenate([np.arange(len(condensed.boundary)), len(dofs) + np.arange(len(C))])
        return cls(np.concatenate(names), matrix, traced, cut)


class Skeleton:
    """Numbers the variables of some blocks: dofs in nested-dissection order, and multipliers last.

    Attributes:
        variables: Those of each block.
        dofs: How many of all variables are dofs.
        classes: The class of each dof.
        slots: The place of each variable in the current patch's vectors. It is -1 outside the patch, so
            that such vectors have a spare last entry.
        inside: Which subdomains the current patch holds.
    """

    def __init__(self, mesh: Decomposition, blocks: dict[int, Block]) -> None:
        self.mesh, self.blocks = mesh, blocks
        named = Ragged.of(mesh.size, {T: block.names for T, block in blocks.items()})
        keys, numbers = np.unique(named.items, return_inverse=True)
        self.variables = Ragged(named.starts, numbers)
        self.dofs = int(np.searchsorted(keys, _MULTIPLIERS))
        self.classes = keys[: self.dofs] // mesh.fine_dofs
        # A dof joins a patch with all the subdomains that hold it, and a multiplier with the first.
        self._needed = np.ones(len(keys), np.int32)
        self._needed[: self.dofs] = np.diff(mesh.holders.indptr)[self.classes]
        self._counts = np.zeros(len(keys), np.int32)
        self.slots = np.full(len(keys), -1, np.int32)
        self.inside = np.zeros(mesh.size, bool)
        self._patch = self._active = np.zeros(0, int)

    @cached_property
    def traced(self) -> Ragged:
        """The variables of each block's trace."""
        return Ragged.of(self.mesh.size, {T: self.variables.at(T)[b.traced] for T, b in self.blocks.items()})

    def enter(self, patch: np.ndarray) -> np.ndarray:
        """Make a patch the current one, and return its variables in the order of their slots."""
        self.inside[self._patch], self.slots[self._active] = False, -1
        self.inside[patch] = True
        self._patch = patch
        self._active = _enter(patch, *self.variables, self._needed, self._counts, self.slots)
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
    for T in patch:
        for k in range(starts[T], starts[T + 1]):
            counts[variables[k]] = 0
        most += starts[T + 1] - starts[T]
    active, found = np.empty(most, np.int64), 0
    for T in patch:
        for k in range(starts[T], starts[T + 1]):
            v = variables[k]
            counts[v] += 1
            if counts[v] == needed[v]:
                active[found], slots[v] = v, found
                found += 1
    return active[:found]
