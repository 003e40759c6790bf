"""The elimination of each subdomain's interior, once for all the patches that hold the subdomain."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm

from ..decomposition.broken import Decomposition
from ..fine.stiffness import Stiffness
from ..runtime.rows import starts_of
from .cholesky import PartialCholesky
from .packed import Packed


class Constraints(NamedTuple):
    """One subdomain's part of the rows of C."""

    keys: np.ndarray  # which rows, ascending. Each is named like the basis function that goes with it.
    rows: np.ndarray  # their entries at the subdomain's dofs
    norms: np.ndarray  # their norms over the whole domain
    relaxation: float = 0.0  # the zero block of the saddle-point matrix is minus this times the identity
    modes: np.ndarray | None = None  # the functions that they measure, if those are the seeds


class Seeds(NamedTuple):
    """What some functions grow from on one subdomain T. Each is the sum of its seeds and their correctors.

    The corrector q of a seed p solves `K q + Cᵀμ = load − K_T p` and `C q − ρ μ = target − C_T p` on U_k(T).
    It makes up for any interior that p is given, so p's trace is all that matters.
    """

    keys: np.ndarray
    traces: np.ndarray
    targets: np.ndarray
    loads: np.ndarray | None = None

    def where(self, chosen: np.ndarray) -> "Seeds":
        loads = None if self.loads is None else self.loads[chosen]
        return Seeds(self.keys[chosen], self.traces[chosen], self.targets[chosen], loads)


class Condensed:
    """A subdomain T with its interior I eliminated, and its boundary B and functionals F kept.

    A function with `K v + Fᵀν = 0` on I is known by its *trace* `(v_B, ν)`. The functionals are the
    constraints, and then the moments that define source functions.

    Attributes:
        sources: The moments, as rows.
        interior, boundary: The dofs of I and B. Dirichlet dofs are in neither.
        names: For each dof of B, a number on which all its holders agree. They ascend.
        multipliers: The number of constraints.
        width: The length of a trace.
    """

    def __init__(
        self,
        stiffness: Stiffness,
        T: int,
        kept: np.ndarray,
        constraints: Constraints,
        sources: np.ndarray,
    ) -> None:
        """`kept` marks the dofs that T shares, and enough others that K_II is not singular."""
        mesh, dofs = stiffness.mesh, stiffness.mesh.dofs_of(T)
        self._mesh, self._number = mesh, T
        self.K, self.constraints, self.sources = stiffness.blocks[T], constraints, sources
        self.size, self.fixed = len(kept), stiffness.fixed[dofs]
        self.interior, boundary = np.flatnonzero(~self.fixed & ~kept), np.flatnonzero(~self.fixed & kept)
        self.boundary = boundary[np.argsort(mesh.classes[dofs][boundary], kind="stable")]
        self.names = self.names_of(self.boundary)
        self.multipliers = len(constraints.keys)
        self.relaxation = constraints.relaxation
        self.width = len(boundary) + self.multipliers + len(sources)
        self._kept = np.concatenate([self.boundary, self.size + np.arange(self.width - len(boundary))])

    def names_of(self, dofs: np.ndarray) -> np.ndarray:
        """They order dofs by class, and so by nested dissection."""
        mesh, own = self._mesh, self._mesh.dofs_of(self._number)
        return mesh.classes[own][dofs] * np.int64(mesh.fine_dofs) + mesh.dofs[own][dofs]

    @property
    def functionals(self) -> np.ndarray:
        return np.concatenate([self.constraints.rows, self.sources])

    @cached_property
    def factor(self) -> PartialCholesky:
        points = dof_points(self._mesh, self._number)
        return PartialCholesky(self.K, self.functionals, self.interior, self.boundary, points)

    @property
    def is_factorised(self) -> bool:
        return "factor" in vars(self)

    @property
    def schur(self) -> Packed:
        """`[S F̂ᵀ; F̂ −D]`, the matrix that the elimination leaves on the trace."""
        return self.factor.schur

    @cached_property
    def diagonal(self) -> np.ndarray:
        """That of K on B."""
        return np.abs(self.K.diagonal()[self.boundary])

    @cached_property
    def compliance(self) -> np.ndarray:
        """(D + ρ)⁻¹, with which relaxed multipliers follow from v_B."""
        b, count = len(self.boundary), self.multipliers
        return np.linalg.inv(self.relaxation * np.eye(count) - self.factor.border[:count, b : b + count])

    @property
    def coupling(self) -> np.ndarray:
        """The constraints' rows of F̂."""
        return self.factor.border[: self.multipliers, : len(self.boundary)]

    def boundary_schur(self) -> np.ndarray:
        """The upper triangle of S, the Schur complement of K on B."""
        return self.schur.upper()[: len(self.boundary), : len(self.boundary)]

    def relaxed_schur(self) -> np.ndarray:
        """The same for K + CᵀC / ρ, with no meaning below the diagonal. It is definite even if T floats."""
        S, coupling = self.boundary_schur(), self.coupling
        if not coupling.size:
            return S
        return dgemm(1.0, coupling, self.compliance @ coupling, 1.0, S.T, trans_a=True, overwrite_c=True).T

    def seeds(self, keys: np.ndarray, values: np.ndarray, targets: np.ndarray) -> Seeds:
        """From their values on B, and the targets of the constraints."""
        traces = np.zeros((len(keys), self.width))
        traces[:, : len(self.boundary)] = values
        return Seeds(keys, traces, np.asarray(targets, float))

    def right_hand_sides(self, seeds: Seeds) -> np.ndarray:
        """Those of the seeds' correctors, on B and the multipliers."""
        b, end = len(self.boundary), len(self.boundary) + self.multipliers
        rhs = -self.schur.times(seeds.traces)[:, :end]
        rhs[:, b:] += seeds.targets
        return rhs if seeds.loads is None else rhs + self.condense(seeds.loads)[:, :end]

    def misses(self, seeds: Seeds) -> np.ndarray:
        """How far the seeds are from their targets: minus the multipliers' part of the right-hand sides."""
        b, count = len(self.boundary), self.multipliers
        misses = seeds.traces @ self.factor.border[:count].T - seeds.targets
        return misses if seeds.loads is None else misses - self.condense(seeds.loads)[:, b : b + count]

    def with_multipliers(self, seeds: Seeds) -> np.ndarray:
        """The seeds' traces with the relaxed multipliers of k = 0."""
        b, traces = len(self.boundary), seeds.traces.copy()
        traces[:, b : b + self.multipliers] += self.misses(seeds) @ self.compliance
        return traces

    def energies(self, some: np.ndarray, traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """a_T between rows of traces, and the terms that cancel in the energy of each of `some`."""
        return self.loads_of(some) @ traces.T, some**2 @ np.abs(self.schur.diagonal())

    def condense(self, loads: np.ndarray) -> np.ndarray:
        """`[r_B − K_BI K_II⁻¹ r_I; −F_I K_II⁻¹ r_I]` for each row r. Its product with v's trace is r(v)."""
        return self.eliminate(loads)[0]

    def eliminate(self, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The condensed loads, and rows y whose products are those of r_I K_II⁻¹ r_I."""
        rhs = self._padded(len(loads))
        rhs[:, : self.size] = loads
        self.factor.forward(rhs)
        return rhs[:, self._kept], rhs[:, self.interior]

    def extend(self, traces: np.ndarray, loads: np.ndarray | None = None) -> np.ndarray:
        """The functions with these traces, and with `K v + Fᵀν` equal to the loads on I."""
        return self.substitute(traces, None if loads is None else self.eliminate(loads)[1])

    def substitute(self, traces: np.ndarray, eliminated: np.ndarray | None) -> np.ndarray:
        """The same, for loads that `eliminate` has been through."""
        x = self._padded(len(traces))
        if eliminated is not None:
            x[:, self.interior] = eliminated
        x[:, self._kept] = traces
        self.factor.backward(x)
        return x[:, : self.size]

    def loads_of(self, traces: np.ndarray) -> np.ndarray:
        """a_T(v, ·) as condensed loads `[S v_B; D ν]`, for one trace or rows of them."""
        b, values = len(self.boundary), np.array(traces, ndmin=2)
        values[:, b:] = 0
        loads = self.schur.times(values).reshape(traces.shape)
        loads[..., b:] = -traces[..., b:] @ self.factor.border[:, b:]
        return loads

    def _padded(self, count: int) -> np.ndarray:
        return np.zeros((count, self.size + self.width - len(self.boundary)))


class Condensation:
    """This rank's condensed subdomains for one stiffness.

    A *skeleton vector* holds the traces of a function, or the condensed parts of a load, end to end.

    Attributes:
        stamps: Of the matrix and the constraints of every subdomain.
    """

    def __init__(self, stiffness: Stiffness, subdomains: dict[int, Condensed], stamps: np.ndarray) -> None:
        self.stiffness, self.mesh, self.stamps = stiffness, stiffness.mesh, stamps
        self.subdomains = dict(sorted(subdomains.items()))
        starts = starts_of([each.width for each in self.subdomains.values()]).tolist()
        self.slices, self.width = dict(zip(self.subdomains, map(slice, starts, starts[1:]))), starts[-1]

    def __getitem__(self, T: int) -> Condensed:
        return self.subdomains[T]

    def eliminate(self, load: np.ndarray) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """The skeleton vector of a broken load, and what `extend` needs for the interiors."""
        condensed, interiors = np.zeros(self.width), {}
        for T in self.mesh.subdomains_where(load != 0).tolist():
            condensed[self.slices[T]], interiors[T] = self[T].eliminate(load[None, self.mesh.dofs_of(T)])
        return condensed, interiors

    def extend(self, traces: np.ndarray, interiors: dict[int, np.ndarray] | None = None) -> np.ndarray:
        """The broken function with these traces."""
        u = np.empty(len(self.mesh.dofs))
        for T, own in self.slices.items():
            u[self.mesh.dofs_of(T)] = self[T].substitute(traces[None, own], (interiors or {}).get(T))
        return u

    def load_of(self, traces: np.ndarray) -> np.ndarray:
        """a(v, ·) as a skeleton vector, for one v or rows of them."""
        loads = np.empty_like(traces)
        for T, own in self.slices.items():
            loads[..., own] = self[T].loads_of(traces[..., own])
        return loads


def dof_points(mesh: Decomposition, T: int) -> np.ndarray:
    """The positions that order the elimination of a subdomain's dofs."""
    return np.repeat(mesh.grid_points[mesh.nodes_of(T)], mesh.block, axis=0)
