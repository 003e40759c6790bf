"""The kinds of operator, and the two ways for users to define their own."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from ..correctors.condensation import Constraints
from ..fine.system import FineSystem
from ..runtime.parallel import collective
from .node_patch import NodePatch, node_patches


class Interpolation(ABC):
    """What the patch problems need of an operator."""

    relaxation: ClassVar[float] = 0.0

    @abstractmethod
    def _constraints(
        self, system: FineSystem, changed: np.ndarray, known: dict[int, Constraints]
    ) -> dict[int, Constraints]:
        """New constraints for the owned cells whose known ones a change on some cells may have outdated."""


class NodeVariables(Interpolation):
    """An operator given by its node variables: `N_z(v) = row(patch) @ v`, on the dofs of the `NodePatch`."""

    def __init__(self, row: Callable[[NodePatch], np.ndarray]) -> None:
        self._row = row

    def row(self, patch: NodePatch) -> np.ndarray:
        """The value of the node variable at each fine hat of the patch."""
        return self._row(patch)

    def _constraints(
        self, system: FineSystem, changed: np.ndarray, known: dict[int, Constraints]
    ) -> dict[int, Constraints]:
        mesh, coarse = system.mesh, system.mesh.coarse
        nodes = np.unique(coarse.cells[changed])
        found = {}
        for cell in mesh.ownership.mine(np.unique(coarse.node_cells[nodes].indices)):
            if cell in known:
                found[cell] = Constraints(
                    known[cell].numbers, known[cell].rows.copy(), known[cell].norms.copy()
                )
            else:
                numbers = np.sort(coarse.cells[cell][system.free[coarse.cells[cell]]]).astype(np.int64)
                size = len(mesh.dofs[mesh.dofs_of(cell)])
                found[cell] = Constraints(numbers, np.empty((len(numbers), size)), np.empty(len(numbers)))

        patches = node_patches(system, np.intersect1d(nodes[system.free[nodes]], coarse.cells[mesh.owned]))
        with collective(system.comm):
            for node, patch in patches:
                row = np.asarray(self.row(patch), float)
                if row.shape != (len(patch.hats),) or not 0 < (norm := np.linalg.norm(row)) < np.inf:
                    raise ValueError(
                        f"The node variable at {patch.position} needs one finite number for each of the "
                        f"{len(patch.hats)} dofs of its patch, not all zero."
                    )
                for cell, share in patch._share(row).items():
                    if cell in found:
                        i = found[cell].numbers.searchsorted(node)
                        found[cell].rows[i], found[cell].norms[i] = share, norm
        return found


class Projection(NodeVariables):
    """An operator given by weights w ≥ 0, one for each fine cell of the `NodePatch`.

    N_z(v) is the value at z of the w-weighted L² projection of v onto the coarse hats.
    """

    def __init__(self, weights: Callable[[NodePatch], np.ndarray]) -> None:
        self._weights = weights

    def weights(self, patch: NodePatch) -> np.ndarray:
        """w on each fine cell of the patch."""
        return self._weights(patch)

    def row(self, patch: NodePatch) -> np.ndarray:
        weights = np.asarray(self.weights(patch), float)
        if weights.shape != patch.coefficient.shape or not (
            weights.min() >= 0 and 0 < weights.max() < np.inf
        ):
            raise ValueError(
                f"The weights at {patch.position} need one finite number for each of the "
                f"{len(patch.coefficient)} fine cells of the patch, none negative and not all zero."
            )
        return patch.dual(weights)[1]
