"""What the method asks of an operator: constraints and seeds on each subdomain."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..condensation.elimination import Eliminator
from ..correctors.condensation import Boundaries, Condensation, Functionals
from ..fine.mass import Mass
from ..fine.problem import FineProblem
from ..fine.stiffness import Stiffness
from ..runtime.broken_rows import BrokenRows
from ..runtime.matrices import Matrices
from ..runtime.rows import counting

_LOCAL, _PLACES = 1 << 32, 1 << 20


def local_keys(T: np.ndarray | int, places: np.ndarray) -> np.ndarray:
    """The keys of functions that belong to a subdomain. They follow those of the hats, which are nodes."""
    return _LOCAL + np.int64(_PLACES) * T + places


def split_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of ascending keys: the nodes of the hats, and the subdomains and places of the others."""
    hats = keys.searchsorted(_LOCAL)
    return keys[:hats], *np.divmod(keys[hats:] - _LOCAL, _PLACES)


def local_rows(subdomains: np.ndarray, values: Matrices, first: np.ndarray | int = 0) -> BrokenRows:
    """Rows for the functions that belong to some subdomains, from a place on."""
    firsts = local_keys(subdomains, first + 0 * subdomains)
    return BrokenRows(subdomains, firsts.repeat(values.heights) + counting(values.heights), values)


class Expected(NamedTuple):
    """What a scheme puts on a subdomain, on average."""

    constraints: float
    exact: float  # of those, the ones that are not relaxed
    seeds: float
    functions: float  # the subdomain's share of the dimension


class Scheme(ABC):
    """An operator at work on one problem. All methods that take several subdomains are collective.

    Attributes:
        reach: A function's seeds lie within so many rings of touching subdomains from each other.
        relaxation: The zero block of the saddle-point matrix is minus this times the identity.
        lacks_constants: Whether a reaction or Robin term leaves the constants out of the space.
        mass: The mass, if the space is to resolve eigenvalues.
    """

    reach: int
    relaxation = 0.0
    lacks_constants = False
    mass: Mass | None = None

    def __init__(self, problem: FineProblem, eliminator: Eliminator, source_degree: int | None) -> None:
        self.problem, self.mesh, self.eliminator = problem, problem.mesh, eliminator
        self.assembler, self.source_degree = problem.assembler, source_degree

    @cached_property
    def boundaries(self) -> Boundaries:
        return Boundaries(self.mesh, self.eliminator.fronts, self.problem.fixed)

    def stamps(self, stiffness: Stiffness) -> np.ndarray:
        """Of what the constraints depend on in each subdomain."""
        return stiffness.stamps

    def context(self) -> Hashable:
        """What else they depend on."""
        return None

    @abstractmethod
    def expected(self, modes: float | None) -> Expected:
        """With the mean number of modes, once that is known."""

    @property
    def source_count(self) -> int:
        degree = self.source_degree
        return 0 if degree is None else self.mesh.block * (1 + degree * self.mesh.dim)

    @abstractmethod
    def functionals(
        self, stiffness: Stiffness, changed: np.ndarray, known: Functionals | None
    ) -> Functionals:
        """New ones for the owned subdomains whose known ones a change on some may have outdated."""

    @abstractmethod
    def seeds(self, condensation: Condensation, layers: int | None, some: np.ndarray) -> list[BrokenRows]:
        """The terms of those of the basis, but for the source functions, on some owned subdomains."""

    @abstractmethod
    def liftings(self, condensation: Condensation, data: BrokenRows) -> BrokenRows:
        """Seeds that carry Dirichlet values into the domain. `data` holds those where they are not zero."""

    def moments(self, some: np.ndarray) -> Matrices:
        """The rows of ∫_T p·v, for a basis of the polynomials p up to the degree of the source functions."""
        if self.source_degree is None:
            return Matrices.zeros(0 * some, np.diff(self.mesh.dof_starts)[some - self.mesh.owned.start])
        mass = self.assembler.mass
        return Matrices.of([mass[T].times(self._polynomials(T)) for T in some.tolist()])

    def _polynomials(self, T: int) -> np.ndarray:
        x = self.mesh.x[self.mesh.nodes_of(T), : self.mesh.gdim]
        polynomials, across = [np.ones(len(x))], (x - x.mean(axis=0)).T
        for _ in range(self.mesh.dim if self.source_degree else 0):  # A surface has only two coordinates.
            lengths = np.linalg.norm(across, axis=1)
            axis = across[np.argmax(lengths > 0.314 * lengths.max())]
            polynomials.append(axis / np.abs(axis).max())
            across = across - np.outer(across @ axis, axis / (axis @ axis))
        return np.kron(polynomials, np.eye(self.mesh.block))


def measuring(rows: BrokenRows, modes: Matrices | None, sources: Matrices) -> Functionals:
    """The functionals of a spectral scheme, whose constraints each lie in one subdomain."""
    norms = Matrices.over(np.sqrt((rows.values @ rows.values.T).diagonals().entries()), rows.counts, 1)
    modes = rows.values.rows(0, 0 * rows.counts) if modes is None else modes
    some = rows.subdomains
    return Functionals(
        rows, rows.having(norms), local_rows(some, modes), local_rows(some, sources, rows.counts)
    )


def unit_seeds(condensation: Condensation, some: np.ndarray) -> BrokenRows:
    """Those that aim at 1 in their own constraint, and at 0 in the others."""
    part = condensation.on(some)
    return part.seeds(targets=part.constraints.having(Matrices.identities(part.multipliers)))


def source_seeds(condensation: Condensation, some: np.ndarray) -> BrokenRows:
    """Those of the source functions. A ν of −1 puts its moment on the right-hand side."""
    part, sources = condensation.on(some), condensation.functionals.sources.on(some)
    seeds = Matrices.zeros(sources.counts, part.widths + part.multipliers)
    seeds.columns(part.widths - sources.counts).add(Matrices.identities(sources.counts), -1.0)
    return sources.having(seeds)
