"""The spectral scheme that needs only element matrices and subdomains. docs/method.md derives it."""

from functools import cached_property, lru_cache, partial

import numpy as np
import scipy.linalg

from ..condensation.elimination import Elimination, Eliminator
from ..correctors.condensation import Condensation, Functionals
from ..decomposition.shapes import widths_in_nodes
from ..fine.matrix import SparseBlock, positive_diagonal
from ..fine.motions import rigid_motions
from ..fine.problem import FineProblem
from ..fine.stiffness import Stiffness
from ..meshing.cells import OBLIQUE
from ..runtime.broken_rows import BrokenRows, total
from ..runtime.matrices import Matrices
from ..runtime.parallel import collective
from ..runtime.versions import stamps_of_rows
from .base import DefaultRelaxation, Spectral
from .modes import Search, inner_ones_apart, slow_modes
from .natural import set_free, with_springs
from .scheme import Expected, Scheme, local_rows, measuring, unit_seeds
from .spread import spread

RELAXATION = 1 / 4
SEARCH = Search(reach=3, slack=0.1)
# Of the cutoff. A tiny one makes the modes of floating inclusions exact, as high contrast needs.
SHIFT = 1e-4
CROWDED = 0.7  # functions for each dof of a subdomain's share
DEPENDENT = 1e-6  # The share of a combination of modes or moments below which it counts as nothing


class OneMeshScheme(Scheme):
    """The seeds are the slow modes of each subdomain, weighted by its share D_T of the diagonal."""

    reach = 2
    lacks_constants = True

    def __init__(
        self, problem: FineProblem, eliminator: Eliminator, source_degree: int | None, operator: Spectral
    ) -> None:
        super().__init__(problem, eliminator, source_degree)
        self._cutoff = operator.cutoff
        is_default = isinstance(operator.relaxation, DefaultRelaxation)
        self.relaxation = RELAXATION if is_default else operator.relaxation
        self._extensions: dict[int, tuple[int, np.ndarray]] = {}

    def expected(self, modes: float | None) -> Expected:
        mesh = self.mesh
        if modes is None:
            modes = self.problem.motions.count
            if self.mass:
                modes = max(modes, self.mass.expected_modes(self.problem.stiffness) / mesh.size)
        own = max(1, modes + self.source_count)
        return Expected(own, 0, 3**mesh.dim * own, own)

    def stamps(self, stiffness: Stiffness) -> np.ndarray:
        return stiffness.stamps + 2 * self.mass.stamps if self.mass else stiffness.stamps

    def functionals(
        self, stiffness: Stiffness, changed: np.ndarray, known: Functionals | None
    ) -> Functionals:
        some = self.mesh.ownership.own(changed)
        elimination, moments = self.eliminator.follow(stiffness), self.moments(some)
        modes, rows, sources = [], [], []
        with collective(self.mesh.comm):
            for i, T in enumerate(self.problem.monitor.track(some.tolist())):
                W = self._weight(stiffness.blocks[T], T)
                modes.append(self._modes(elimination, T, stiffness.blocks[T], W))
                rows.append(W.times(modes[-1]))
                sources.append(self._new_moments(T, moments[i], modes[-1], rows[-1]))
        return measuring(local_rows(some, Matrices.of(rows)), Matrices.of(modes), Matrices.of(sources))

    def seeds(self, condensation: Condensation, layers: int | None, some: np.ndarray) -> list[BrokenRows]:
        shares = _spread(condensation, condensation.functionals.modes, some)
        return [shares, unit_seeds(condensation, some)]

    def liftings(self, condensation: Condensation, data: BrokenRows) -> BrokenRows:
        """Σ_T D_T g_T, where g_T is the harmonic extension of the data into T."""
        mesh, part = self.mesh, condensation.on(data.subdomains)
        stamps = stamps_of_rows(condensation.stamps[data.subdomains], data.stamps())
        with collective(mesh.comm):
            for (T, rows), stamp in zip(data.items(), stamps.tolist()):
                if self._extensions.get(T, (0,))[0] != stamp:
                    self._extensions[T] = stamp, _harmonic_extension(condensation, T, rows.values)
        extensions = data.having(Matrices.of([self._extensions[T][1] for T in data.subdomains.tolist()]))
        reached = mesh.ownership.own(mesh.touching.around(mesh.ownership.everywhere(data.subdomains), 1))
        targets = data.having(extensions.values @ part.constraints.values.T)
        return total([_spread(condensation, extensions, reached), part.seeds(targets=targets)])

    def _new_moments(self, T: int, moments: np.ndarray, modes: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Only what the constraints do not span already, so that the basis stays independent."""
        if not len(moments):
            return moments
        counted, rests = self._counted(T, len(moments) + len(rows)), moments - moments @ modes.T @ rows
        known, kept = scipy.linalg.orth(_unit(rows[:, counted]).T, 1e-13).T, []
        for moment, rest in zip(moments, rests):
            new = moment[counted] - moment[counted] @ known.T @ known
            if np.linalg.norm(new) > 1e3 * DEPENDENT * np.linalg.norm(moment):
                known = np.vstack([known, _unit(new)])
                kept.append(rest)
        return np.reshape(kept, (-1, len(counted)))

    @cached_property
    def _widths(self) -> dict[int, float]:
        return widths_in_nodes(self.mesh)

    def _is_crowded(self, T: int, functions: int) -> bool:
        """Whether a subdomain has so many functions for its size that they may depend on its neighbours'."""
        dofs = self.mesh.dofs_of(T)
        return functions > CROWDED * np.sum(1 / self.mesh.copies[dofs], where=~self.problem.fixed[dofs])

    def _counted(self, T: int, functions: int) -> np.ndarray:
        """The dofs on which a subdomain's functions must be independent.

        Counting a shared dof for its last holder alone makes all seeds independent. But it also drops modes
        that the accuracy needs, so it is kept for crowded subdomains.
        """
        dofs, holders = self.mesh.dofs_of(T), self.mesh.holders
        is_free = ~self.problem.fixed[dofs]
        if not self._is_crowded(T, functions):
            return is_free
        last_holders = holders.indices[holders.indptr[self.mesh.classes[dofs] + 1] - 1]
        return is_free & (last_holders == T)

    def _weight(self, K: SparseBlock, T: int) -> SparseBlock:
        mesh = self.mesh
        weights = positive_diagonal(K, mesh.block) / (2 * mesh.dim * self._widths[T] ** 2)
        if self.mass:
            W = K.having(self.mass.sigma / self._cutoff * self.mass.blocks[T].data)
            W.data[K.diagonal_places()] += weights
        else:
            numbers = np.arange(len(weights) + 1, dtype=np.int32)
            W = SparseBlock(numbers, numbers[:-1], weights)
        return W

    def _modes(self, elimination: Elimination, T: int, K: SparseBlock, W: SparseBlock) -> np.ndarray:
        mesh, place, shift = self.mesh, T - self.mesh.owned.start, SHIFT * self._cutoff
        if self.problem.fixed[mesh.dofs_of(T)].any():  # The subdomain's factor leaves those dofs out.
            inverse = partial(set_free, mesh, T, K, W, shift)
        else:
            inverse = partial(with_springs, elimination, self.boundaries, place, shift * W.diagonal())
        x = mesh.x[mesh.nodes_of(T)]
        x = x - [along.min() for along in x.T]
        # Positions themselves would hardly differ across thin cells.
        phases = np.empty((len(x), 3))
        phases[np.argsort(x @ OBLIQUE)] = _phases(len(x))
        motions = rigid_motions(x[:, : mesh.gdim] / x.max(), mesh.block)
        modes = slow_modes(K, W, self._cutoff, SEARCH, inverse, phases, motions)
        modes = _independent(modes, self._counted(T, len(modes)))
        return inner_ones_apart(modes, W, self.boundaries.interiors[place][0])


@lru_cache(maxsize=16)
def _phases(count: int) -> np.ndarray:
    return np.sin(np.outer(np.arange(count) ** 2, [1, 2, 3]))


def _spread(condensation: Condensation, functions: BrokenRows, some: np.ndarray) -> BrokenRows:
    """The seeds Σ_T D_T v_T on some subdomains, for functions v_T on the dofs of single ones."""

    def on_boundaries(asked: np.ndarray) -> BrokenRows:
        own = functions.on(asked)
        return own.having(condensation.on(own.subdomains).on_boundary(own.values))

    return condensation.on(some).seeds(spread(condensation, on_boundaries, some))


def _independent(modes: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Drop the combinations that vanish on some dofs."""
    if counted.all():
        return modes
    Q, R = np.linalg.qr(modes.T)
    shares, mixes = np.linalg.eigh(Q[counted].T @ Q[counted])
    if not (is_lost := shares < DEPENDENT**2).any():
        return modes
    lost = scipy.linalg.solve_triangular(R, mixes[:, is_lost])
    return np.linalg.qr(lost, mode="complete")[0].T[lost.shape[1] :] @ modes


def _harmonic_extension(condensation: Condensation, T: int, data: np.ndarray) -> np.ndarray:
    """Its values at the free dofs, with natural conditions elsewhere. Weak springs hold pieces that float."""
    mesh, K = condensation.mesh, condensation.stiffness.blocks[T]
    springs = 1e-14 * positive_diagonal(K, mesh.block)
    solve = with_springs(condensation.elimination, condensation.boundaries, T - mesh.owned.start, springs)
    return solve(-K.times(data))


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)
