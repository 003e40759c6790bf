"""The schemes of a nested pair, whose seeds are the coarse hats."""

from abc import abstractmethod
from collections.abc import Hashable
from functools import cache, partial
from math import factorial

import numpy as np

from ..condensation.elimination import Eliminator
from ..correctors.condensation import Condensation, Functionals
from ..fine.matrix import SparseBlock
from ..fine.problem import FineProblem
from ..fine.stiffness import Stiffness
from ..runtime.broken_rows import BrokenRows, total
from ..runtime.matrices import Matrices
from ..runtime.parallel import collective
from .base import NodeVariables, Spectral
from .modes import Search, inner_ones_apart, slow_modes
from .natural import set_free
from .nested.node_patch import Submeshes, node_patches, store_row
from .nested.pair import NestedPair
from .scheme import Expected, Scheme, local_rows, measuring, unit_seeds

SEARCH = Search(reach=8)
SHIFT = 1 / 16  # of the cutoff


class HatScheme(Scheme):
    reach = 1

    def __init__(
        self, problem: FineProblem, eliminator: Eliminator, source_degree: int | None, pair: NestedPair
    ) -> None:
        super().__init__(problem, eliminator, source_degree)
        self.pair = pair

    def stamps(self, stiffness: Stiffness) -> np.ndarray:
        return stiffness.stamps + 2 * self.pair.coefficient.stamps

    def liftings(self, condensation: Condensation, data: BrokenRows) -> BrokenRows:
        """g: the data's coarse interpolant at nodes that are not free, and the data at Dirichlet dofs."""
        mesh, pair, interpolants = self.mesh, self.pair, []
        for T, (_, values) in data.items():
            corners = pair.corners[T - mesh.owned.start] - mesh.dofs_of(T).start
            interpolants.append(values[:, corners] @ pair.cut_hats(T, np.arange(len(corners))))
        return self._seeds(condensation, data.having(Matrices.of(interpolants)), data.values)

    def hat_seeds(self, condensation: Condensation, some: np.ndarray, has_hat: np.ndarray) -> BrokenRows:
        return self._seeds(condensation, self.pair.hats_of(some, has_hat), None)

    def _seeds(self, condensation: Condensation, free: BrokenRows, fixed: Matrices | None) -> BrokenRows:
        """Those of coarse functions with these parts on the free dofs and on the Dirichlet dofs."""
        part = condensation.on(free.subdomains)
        targets = self._targets(part.constraints.values, free.values, fixed)
        return part.seeds(free.having(part.on_boundary(free.values)), free.having(targets))

    @abstractmethod
    def _targets(self, C: Matrices, free: Matrices, fixed: Matrices | None) -> Matrices:
        """What C is to give on the free dofs."""


class NodeScheme(HatScheme):
    """The paper's method: the basis is φ_z − Q_k φ_z."""

    def __init__(
        self,
        problem: FineProblem,
        eliminator: Eliminator,
        source_degree: int | None,
        pair: NestedPair,
        operator: NodeVariables,
    ) -> None:
        super().__init__(problem, eliminator, source_degree, pair)
        self._operator = operator

    def expected(self, modes: float | None) -> Expected:
        coarse, sources = self.pair.coarse, self.source_count
        corners = coarse.reference.size
        return Expected(corners + sources, corners, corners + sources, len(coarse.x) / coarse.size + sources)

    def context(self) -> Hashable:
        """A node variable may depend on the coefficient's bounds, as the threshold does."""
        return self.pair.coefficient.bounds

    def functionals(
        self, stiffness: Stiffness, changed: np.ndarray, known: Functionals | None
    ) -> Functionals:
        pair, mesh, coarse = self.pair, self.mesh, self.pair.coarse
        is_new = np.zeros(len(coarse.x), bool)
        is_new[coarse.cells[changed]] = True
        some = mesh.ownership.own(np.flatnonzero(is_new[coarse.cells].any(axis=1)))
        is_new &= pair.free
        nodes = np.intersect1d(np.flatnonzero(is_new), coarse.cells[some])
        around, norms = Submeshes.around(pair, nodes), np.zeros(len(coarse.x))
        shares = np.zeros(around.hats.shape)
        with collective(mesh.comm):
            for node, patch in node_patches(pair, nodes, around):
                row = np.asarray(self._operator.row(patch), float)
                if row.shape != (len(patch.hats),) or not 0 < (norm := np.linalg.norm(row)) < np.inf:
                    raise ValueError(
                        f"The node variable at {patch.position} needs one finite number for each of the "
                        f"{len(patch.hats)} dofs of its patch, not all zero."
                    )
                store_row(patch, row, shares)
                norms[node] = norm

        rows = pair.by_node(some, is_new, shares, around.dof_starts[around.subdomains.searchsorted(some)])
        lengths = rows.having(Matrices.over(norms[rows.keys], rows.counts, 1))
        if known:
            old = known.on(some)
            is_kept = ~is_new[old.constraints.keys]
            rows = total([rows, old.constraints.where(is_kept)])
            lengths = total([lengths, old.norms.where(is_kept)])
        return Functionals(rows, lengths, rows.where(rows.keys < 0), local_rows(some, self.moments(some)))

    def seeds(self, condensation: Condensation, layers: int | None, some: np.ndarray) -> list[BrokenRows]:
        return [self.hat_seeds(condensation, some, self.pair.free)]

    def _targets(self, C: Matrices, free: Matrices, fixed: Matrices | None) -> Matrices:
        """The correctors lie in the kernel."""
        return free @ C.T


class NestedSpectralScheme(HatScheme):
    """The basis is an e_j for each mode, and φ_z − Q_k φ_z − Σ_j c_j(φ_z) e_j for each node."""

    def __init__(
        self,
        problem: FineProblem,
        eliminator: Eliminator,
        source_degree: int | None,
        pair: NestedPair,
        operator: Spectral,
    ) -> None:
        super().__init__(problem, eliminator, source_degree, pair)
        self._cutoff, self.relaxation = operator.cutoff, float(operator.relaxation)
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

    def functionals(
        self, stiffness: Stiffness, changed: np.ndarray, known: Functionals | None
    ) -> Functionals:
        some = self.mesh.ownership.own(changed)
        with collective(self.mesh.comm):
            rows = [self._rows(stiffness.blocks[T], T) for T in self.problem.monitor.track(some.tolist())]
        return measuring(local_rows(some, Matrices.of(rows)), None, self.moments(some))

    def seeds(self, condensation: Condensation, layers: int | None, some: np.ndarray) -> list[BrokenRows]:
        return [self.hat_seeds(condensation, some, self._has_hat(layers)), unit_seeds(condensation, some)]

    def _targets(self, C: Matrices, free: Matrices, fixed: Matrices | None) -> Matrices:
        """The whole function aims at zero, which subtracts its e_j."""
        targets = Matrices.zeros(free.heights, C.heights)
        if fixed is not None:
            targets.add_product(fixed, C.T, -1.0)
        return targets

    def _rows(self, K: SparseBlock, T: int) -> np.ndarray:
        pair, reference, cells = self.pair, self.pair.coarse.reference, self.mesh.cells_of(T)
        jacobian = pair.coarse.volumes[T] * (factorial(reference.dim) if reference.is_simplex else 1)
        H = jacobian ** (1 / reference.dim)
        weights = pair.measure[cells] * pair.coefficient.values[cells, None] / H**2
        W, x = self.assembler.block(T, np.tensordot(weights, reference.mass, 1)), pair.positions(T)
        inverse, constant = partial(set_free, self.mesh, T, K, W, SHIFT * self._cutoff), np.ones((1, len(x)))
        modes = slow_modes(K, W, self._cutoff, SEARCH, inverse, (x - x.min(axis=0)) / H, constant)
        return W.times(inner_ones_apart(modes, W, self.boundaries.interiors[T - self.mesh.owned.start][0]))
