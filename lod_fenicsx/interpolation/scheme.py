"""What the method asks of an operator: constraints and seeds on each subdomain."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ..correctors.condensation import Condensation, Condensed, Constraints, Seeds
from ..fine.inertia import Inertia
from ..fine.problem import FineProblem
from ..fine.stiffness import Stiffness
from ..runtime.rows import Rows

_LOCAL, _PLACES = 1 << 32, 1 << 20


def local_keys(T: np.ndarray | int, places: np.ndarray) -> np.ndarray:
    """The keys of functions that belong to a subdomain. They follow those of the hats, which are nodes."""
    return _LOCAL + np.int64(_PLACES) * T + places


def split_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of ascending keys: the nodes of the hats, and the subdomains and places of the others."""
    hats = keys.searchsorted(_LOCAL)
    return keys[:hats], *np.divmod(keys[hats:] - _LOCAL, _PLACES)


class Expected(NamedTuple):
    """What a scheme puts on a subdomain, on average."""

    constraints: float
    exact: float  # of those, the ones that are not relaxed
    seeds: float
    functions: float  # the subdomain's share of the dimension


class Scheme(ABC):
    """An operator at work on one problem. All methods that take several subdomains are collective.

    Attributes:
        kept: The broken dofs that condensation keeps.
        reach: A function's seeds lie within so many rings of touching subdomains from each other.
        inertia: The mass, if the space is to resolve eigenvalues.
    """

    kept: np.ndarray
    reach: int
    inertia: Inertia | None = None

    def __init__(self, problem: FineProblem, source_degree: int | None) -> None:
        self.problem, self.mesh, self.source_degree = problem, problem.mesh, source_degree

    def stamps(self, stiffness: Stiffness) -> np.ndarray:
        """Of what the constraints depend on in each subdomain."""
        return stiffness.stamps

    def context(self) -> Hashable:
        """What else they depend on."""
        return None

    @abstractmethod
    def expected(self, modes: float | None) -> Expected:
        """With the mean number of modes, once that is known."""

    def outer(self, T: int) -> np.ndarray:
        """Marks a subdomain's dofs that are not in its interior."""
        dofs = self.mesh.dofs_of(T)
        return self.kept[dofs] | self.problem.fixed[dofs]

    @property
    def source_count(self) -> int:
        degree = self.source_degree
        return 0 if degree is None else self.mesh.block * (1 + degree * self.mesh.dim)

    @abstractmethod
    def constraints(
        self, stiffness: Stiffness, changed: np.ndarray, known: dict[int, Constraints]
    ) -> dict[int, Constraints]:
        """New constraints for the owned subdomains whose known ones a change on some may have outdated."""

    @abstractmethod
    def seeds(self, condensation: Condensation, layers: int | None, some: list[int]) -> dict[int, Seeds]:
        """Those of the basis, on some owned subdomains."""

    @abstractmethod
    def liftings(self, condensation: Condensation, data: dict[int, Rows]) -> dict[int, Seeds]:
        """Seeds that carry Dirichlet values into the domain. `data` holds those where they are not zero."""

    def sources(self, T: int, constraints: Constraints) -> np.ndarray:
        """The rows of ∫_T p·v, for a basis of the polynomials p up to the degree of the source functions."""
        mesh = self.mesh
        x = mesh.x[mesh.nodes_of(T), : mesh.gdim]
        if self.source_degree is None:
            return np.zeros((0, len(x) * mesh.block))
        polynomials = [np.ones(len(x))]
        across = (x - x.mean(axis=0)).T
        for _ in range(self.source_degree * mesh.dim):  # On a surface, only as many coordinates as it has
            lengths = np.linalg.norm(across, axis=1)
            axis = across[np.argmax(lengths > 0.314 * lengths.max())]
            polynomials.append(axis / np.abs(axis).max())
            across = across - np.outer(across @ axis, axis / (axis @ axis))
        return self.problem.assembler.mass[T].times(np.kron(polynomials, np.eye(mesh.block)))


def source_seeds(condensed: Condensed, T: int, first: int) -> Seeds:
    """Those of T's source functions, from a place on. A ν of −1 puts its moment on the right-hand side."""
    count = len(condensed.sources)
    traces = -np.eye(count, condensed.width, condensed.width - count)
    return Seeds(local_keys(T, first + np.arange(count)), traces, np.zeros((count, condensed.multipliers)))


def stacked(*parts: Seeds) -> Seeds:
    """Seeds without loads and with distinct keys, as one."""
    filled = [part for part in parts if len(part.keys)]
    if len(filled) < 2:
        return (filled or parts)[0]
    keys, traces, targets = (np.concatenate([part[field] for part in filled]) for field in range(3))
    return Seeds(keys, traces, targets).where(keys.argsort())
