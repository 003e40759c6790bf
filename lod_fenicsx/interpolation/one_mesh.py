"""The spectral scheme that needs only element matrices and subdomains. docs/method.md derives it."""

from functools import cached_property

import numpy as np
import scipy.linalg

from ..correctors.condensation import Condensation, Condensed, Constraints, Seeds, dof_points
from ..correctors.packed import Cholesky
from ..decomposition.shapes import widths_in_nodes
from ..fine.inertia import Inertia
from ..fine.matrix import SparseBlock, positive_diagonal
from ..fine.motions import rigid_motions
from ..fine.problem import FineProblem
from ..fine.stiffness import Stiffness
from ..meshing.cells import OBLIQUE
from ..runtime.parallel import collective
from ..runtime.rows import Rows
from ..runtime.versions import Memo
from .modes import Search, inner_ones_apart, slow_modes
from .scheme import Expected, Scheme, local_keys, source_seeds, stacked
from .spread import Spread, boundary_modes

RELAXATION = 1 / 4
# A tiny shift makes the modes of floating inclusions exact, as high contrast needs.
SEARCH = Search(shift=1e-4, reach=3, slack=0.1)
CROWDED = 0.7  # functions for each dof of a subdomain's share
DEPENDENT = 1e-6  # The share of a combination of modes or moments below which it counts as nothing


class OneMeshScheme(Scheme):
    """The seeds are the slow modes of each subdomain, weighted by its share D_T of the diagonal."""

    reach = 2

    def __init__(
        self,
        problem: FineProblem,
        source_degree: int | None = None,
        cutoff: float = 3.0,
        inertia: Inertia | None = None,
        is_independent: bool = True,
    ) -> None:
        """A basis that need not be independent keeps all modes, even in tiny subdomains."""
        super().__init__(problem, source_degree)
        self._cutoff, self.inertia = cutoff, inertia
        self.kept = (self.mesh.copies > 1) | problem.motions.anchors
        self._is_independent = is_independent
        self._thinned: set[int] = set()
        self._extensions = Memo[tuple[Rows, Rows]]()

    def expected(self, modes: float | None) -> Expected:
        mesh = self.mesh
        if modes is None:
            modes = self.problem.motions.count
            if self.inertia:
                modes = max(modes, self.inertia.expected_modes(self.problem.stiffness) / mesh.size)
        own = max(1, modes + self.source_count)
        return Expected(own, 0, 3**mesh.dim * own, own)

    def stamps(self, stiffness: Stiffness) -> np.ndarray:
        return stiffness.stamps + 2 * self.inertia.stamps if self.inertia else stiffness.stamps

    def constraints(
        self, stiffness: Stiffness, changed: np.ndarray, known: dict[int, Constraints]
    ) -> dict[int, Constraints]:
        with collective(self.mesh.comm):
            own = self.problem.monitor.track(self.mesh.ownership.mine(changed))
            return {T: self._on_subdomain(stiffness.blocks[T], T) for T in own}

    def sources(self, T: int, constraints: Constraints) -> np.ndarray:
        """Only what the constraints do not span already, so that the basis stays independent."""
        moments = super().sources(T, constraints)
        if not len(moments):
            return moments
        counted, modes = self._counted(T, len(moments) + len(constraints.keys)), constraints.modes
        assert modes is not None
        rests = moments - moments @ modes.T @ constraints.rows
        known, kept = scipy.linalg.orth(_unit(constraints.rows[:, counted]).T, 1e-13).T, []
        for moment, rest in zip(moments, rests):
            new = moment[counted] - moment[counted] @ known.T @ known
            if np.linalg.norm(new) > 1e3 * DEPENDENT * np.linalg.norm(moment):
                known = np.vstack([known, _unit(new)])
                kept.append(rest)
        return np.reshape(kept, (-1, len(counted)))

    def seeds(self, condensation: Condensation, layers: int | None, some: list[int]) -> dict[int, Seeds]:
        spread, found = Spread(condensation, lambda T: boundary_modes(condensation[T]), some), {}
        for T in some:
            condensed, (keys, values) = condensation[T], spread.rows(T)
            own = condensed.constraints.keys
            shares = condensed.seeds(keys, values, keys[:, None] == own)
            found[T] = stacked(shares, source_seeds(condensed, T, len(own)))
        return found

    def liftings(self, condensation: Condensation, data: dict[int, Rows]) -> dict[int, Seeds]:
        """Σ_T D_T g_T, where g_T is the harmonic extension of the data into T."""
        mesh = self.mesh
        with collective(mesh.comm):
            extensions = {
                T: self._extensions(T, _harmonic_extension, condensation[T], rows) for T, rows in data.items()
            }

        def values(T: int) -> Rows:
            return extensions[T][0] if T in extensions else Rows.none(len(condensation[T].boundary))

        reached = mesh.ownership.mine(mesh.touching.around(mesh.ownership.everywhere(data), 1))
        spread, found = Spread(condensation, values, reached), {}
        for T in reached:
            keys, shares = spread.rows(T)
            targets = extensions[T][1] if T in extensions else Rows.none(condensation[T].multipliers)
            found[T] = condensation[T].seeds(keys, shares, targets.on(keys))
        return found

    @cached_property
    def _widths(self) -> dict[int, float]:
        return widths_in_nodes(self.mesh)

    def may_lack_modes(self, T: int, modes: int) -> bool:
        """Whether independence may have cost a subdomain some. A loaded space knows only the rest."""
        return T in self._thinned or modes < self.mesh.block or self._is_crowded(T, modes)

    def _is_crowded(self, T: int, functions: int) -> bool:
        """Whether a subdomain has so many functions for its size that they may depend on its neighbours'."""
        dofs = self.mesh.dofs_of(T)
        return functions > CROWDED * np.sum(1 / self.mesh.copies[dofs], where=~self.problem.fixed[dofs])

    def _counted(self, T: int, functions: int) -> np.ndarray:
        """The dofs on which a subdomain's functions must be independent.

        Counting a shared dof for its last holder alone makes all seeds independent. But it also drops modes
        that the accuracy needs, so it is kept for crowded subdomains.
        """
        dofs = self.mesh.dofs_of(T)
        if self._is_independent and self._is_crowded(T, functions):
            last_holders = self.mesh.holders.indices[
                self.mesh.holders.indptr[self.mesh.classes[dofs] + 1] - 1
            ]
            return ~self.problem.fixed[dofs] & (last_holders == T)
        return ~self.problem.fixed[dofs]

    def _on_subdomain(self, K: SparseBlock, T: int) -> Constraints:
        mesh = self.mesh
        weights = positive_diagonal(K, mesh.block) / (2 * mesh.dim * self._widths[T] ** 2)
        if self.inertia:
            W = K.having(self.inertia.sigma / self._cutoff * self.inertia.blocks[T].data)
            W.data[K.diagonal_places()] += weights
        else:
            numbers = np.arange(len(weights) + 1, dtype=np.int32)
            W = SparseBlock(numbers, numbers[:-1], weights)
        x = mesh.x[mesh.nodes_of(T)] - mesh.x[mesh.nodes_of(T)].min(axis=0)
        motions = rigid_motions(x[:, : mesh.gdim] / x.max(), mesh.block)
        # Positions themselves would hardly differ across thin cells.
        ranks = np.argsort(np.argsort(x @ OBLIQUE))
        phases = np.sin(np.outer(ranks**2, [1, 2, 3]))
        modes = slow_modes(K, W, self._cutoff, SEARCH, dof_points(mesh, T), phases, motions)
        kept = _independent(modes, self._counted(T, len(modes)))
        if len(kept) < len(modes) and self._is_crowded(T, len(modes)):
            self._thinned.add(T)
        modes = inner_ones_apart(kept, W, self.outer(T))
        rows = W.times(modes)
        keys = local_keys(T, np.arange(len(rows)))
        return Constraints(keys, rows, np.linalg.norm(rows, axis=1), RELAXATION, modes)


def _independent(modes: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Drop the combinations that vanish on some dofs."""
    Q, R = np.linalg.qr(modes.T)
    shares, mixes = np.linalg.eigh(Q[counted].T @ Q[counted])
    if not (is_lost := shares < DEPENDENT**2).any():
        return modes
    lost = scipy.linalg.solve_triangular(R, mixes[:, is_lost])
    return np.linalg.qr(lost, mode="complete")[0].T[lost.shape[1] :] @ modes


def _harmonic_extension(condensed: Condensed, data: Rows) -> tuple[Rows, Rows]:
    """With natural conditions elsewhere. Gives its values on B, and those of the constraints on free dofs."""
    b, traces = len(condensed.boundary), np.zeros((len(data.keys), condensed.width))
    loads, interiors = condensed.eliminate(-condensed.K.times(data.values))
    if b:  # The shift holds the pieces that float.
        traces[:, :b] = Cholesky(condensed.boundary_schur(), condensed.diagonal, 1e-14).solve(loads[:, :b])
    targets = condensed.substitute(traces, interiors) @ condensed.constraints.rows.T
    return Rows(data.keys, traces[:, :b]), Rows(data.keys, targets)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)
