"""The schemes of a nested pair, whose seeds are the coarse hats."""

from abc import abstractmethod
from collections.abc import Hashable
from functools import cache
from math import factorial

import numpy as np

from ..correctors.condensation import Condensation, Constraints, Seeds, dof_points
from ..fine.problem import FineProblem
from ..fine.stiffness import Stiffness
from ..runtime.parallel import collective
from ..runtime.rows import Rows
from .base import NodeVariables, Spectral
from .modes import Search, inner_ones_apart, slow_modes
from .nested.node_patch import node_patches, row_by_cell
from .nested.pair import NestedPair
from .scheme import Expected, Scheme, local_keys, source_seeds, stacked


class HatScheme(Scheme):
    reach = 1

    def __init__(self, problem: FineProblem, source_degree: int | None, pair: NestedPair) -> None:
        super().__init__(problem, source_degree)
        self.pair, self.kept = pair, self.mesh.copies > 1
        self.kept[pair.corners] = True

    def stamps(self, stiffness: Stiffness) -> np.ndarray:
        return stiffness.stamps + 2 * self.pair.coefficient.stamps

    def liftings(self, condensation: Condensation, data: dict[int, Rows]) -> dict[int, Seeds]:
        """g: the data's coarse interpolant at nodes that are not free, and the data at Dirichlet dofs."""
        found = {}
        for T, (keys, values) in data.items():
            condensed, corners = condensation[T], self.pair.corners[T - self.mesh.owned.start]
            at_nodes = values[:, corners - self.mesh.dofs_of(T).start]
            g = at_nodes @ self.pair.cut_hats(T, np.arange(len(corners)))
            targets = self._targets(condensed.constraints.rows, g, values)
            found[T] = condensed.seeds(keys, g[:, condensed.boundary], targets)
        return found

    def hat_seeds(self, condensation: Condensation, T: int, has_hat: np.ndarray) -> Seeds:
        condensed, nodes = condensation[T], self.pair.coarse.cells[T]
        vertices = nodes.argsort()
        vertices = vertices[has_hat[nodes[vertices]]]
        hats = self.pair.cut_hats(T, vertices)
        targets = self._targets(condensed.constraints.rows, hats, 0 * hats)
        return condensed.seeds(nodes[vertices].astype(np.int64), hats[:, condensed.boundary], targets)

    @abstractmethod
    def _targets(self, C: np.ndarray, free: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """What C is to give on the free dofs, for coarse functions with these free and Dirichlet parts."""


class NodeScheme(HatScheme):
    """The paper's method: the basis is φ_z − Q_k φ_z."""

    def __init__(
        self, problem: FineProblem, source_degree: int | None, pair: NestedPair, operator: NodeVariables
    ) -> None:
        super().__init__(problem, source_degree, pair)
        self._operator = operator

    def expected(self, modes: float | None) -> Expected:
        coarse, sources = self.pair.coarse, self.source_count
        corners = coarse.reference.size
        return Expected(corners + sources, corners, corners + sources, len(coarse.x) / coarse.size + sources)

    def context(self) -> Hashable:
        """A node variable may depend on the coefficient's bounds, as the threshold does."""
        return self.pair.coefficient.bounds

    def constraints(
        self, stiffness: Stiffness, changed: np.ndarray, known: dict[int, Constraints]
    ) -> dict[int, Constraints]:
        pair, mesh, coarse = self.pair, self.mesh, self.pair.coarse
        nodes, found = np.unique(coarse.cells[changed]), {}
        for T in mesh.ownership.mine(np.unique(coarse.node_cells[nodes].indices)):
            if T in known:
                found[T] = Constraints(known[T].keys, known[T].rows.copy(), known[T].norms.copy())
            else:
                keys = np.sort(coarse.cells[T][pair.free[coarse.cells[T]]]).astype(np.int64)
                size = len(mesh.dofs[mesh.dofs_of(T)])
                found[T] = Constraints(keys, np.empty((len(keys), size)), np.empty(len(keys)))

        patches = node_patches(pair, np.intersect1d(nodes[pair.free[nodes]], coarse.cells[mesh.owned]))
        with collective(mesh.comm):
            for node, patch in patches:
                row = np.asarray(self._operator.row(patch), float)
                if row.shape != (len(patch.hats),) or not 0 < (norm := np.linalg.norm(row)) < np.inf:
                    raise ValueError(
                        f"The node variable at {patch.position} needs one finite number for each of the "
                        f"{len(patch.hats)} dofs of its patch, not all zero."
                    )
                for T, share in row_by_cell(patch, row).items():
                    if T in found:
                        i = found[T].keys.searchsorted(node)
                        found[T].rows[i], found[T].norms[i] = share, norm
        return found

    def seeds(self, condensation: Condensation, layers: int | None, some: list[int]) -> dict[int, Seeds]:
        found = {T: self.hat_seeds(condensation, T, self.pair.free) for T in some}
        if self.source_degree is None:
            return found
        return {T: stacked(hats, source_seeds(condensation[T], T, 0)) for T, hats in found.items()}

    def _targets(self, C: np.ndarray, free: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """The correctors lie in the kernel."""
        return free @ C.T


class NestedSpectralScheme(HatScheme):
    """The basis is an e_j for each mode, and φ_z − Q_k φ_z − Σ_j c_j(φ_z) e_j for each node."""

    def __init__(
        self, problem: FineProblem, source_degree: int | None, pair: NestedPair, operator: Spectral
    ) -> None:
        super().__init__(problem, source_degree, pair)
        self._operator = operator
        mesh, coarse = self.mesh, pair.coarse

        @cache
        def has_hat(layers: int | None) -> np.ndarray:
            """Where the cells at a node share their patch, their spectral functions span its hat."""
            nodes, marks = np.unique(coarse.cells[mesh.owned]), pair.free.copy()
            marks[mesh.ownership.everywhere(nodes[coarse.share_a_patch(nodes, layers)])] = False
            return marks

        self._has_hat = has_hat

    def expected(self, modes: float | None) -> Expected:
        coarse, own = self.pair.coarse, (modes or 1) + self.source_count
        return Expected(own, 0, coarse.reference.size + own, len(coarse.x) / coarse.size + own)

    def constraints(
        self, stiffness: Stiffness, changed: np.ndarray, known: dict[int, Constraints]
    ) -> dict[int, Constraints]:
        with collective(self.mesh.comm):
            own = self.problem.monitor.track(self.mesh.ownership.mine(changed))
            return {T: self._on_cell(stiffness, T) for T in own}

    def seeds(self, condensation: Condensation, layers: int | None, some: list[int]) -> dict[int, Seeds]:
        has_hat, found = self._has_hat(layers), {}
        for T in some:
            condensed = condensation[T]
            keys = condensed.constraints.keys
            units = condensed.seeds(keys, np.zeros((len(keys), 1)), np.eye(len(keys)))
            hats = self.hat_seeds(condensation, T, has_hat)
            found[T] = stacked(hats, units, source_seeds(condensed, T, len(keys)))
        return found

    def _targets(self, C: np.ndarray, free: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """The whole function aims at zero, which subtracts its e_j."""
        return -fixed @ C.T

    def _on_cell(self, stiffness: Stiffness, T: int) -> Constraints:
        pair, reference, submesh = self.pair, self.pair.coarse.reference, self.pair.submesh(T)
        jacobian = pair.coarse.volumes[T] * (factorial(reference.dim) if reference.is_simplex else 1)
        H = jacobian ** (1 / reference.dim)
        weights = submesh.measure * pair.coefficient.values[self.mesh.cells_of(T), None] / H**2
        W = self.problem.assembler.block(T, np.tensordot(weights, reference.mass, 1))
        x = pair.positions(T)
        where = dof_points(self.mesh, T), (x - x.min(axis=0)) / H
        search, constant = Search(shift=1 / 16, reach=8), np.ones((1, len(x)))
        modes = slow_modes(stiffness.blocks[T], W, self._operator.cutoff, search, *where, constant)
        rows = W.times(inner_ones_apart(modes, W, self.outer(T)))
        keys = local_keys(T, np.arange(len(rows)))
        return Constraints(keys, rows, np.linalg.norm(rows, axis=1), self._operator.relaxation)
