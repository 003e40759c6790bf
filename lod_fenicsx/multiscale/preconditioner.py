"""A two-level preconditioner on the skeleton: a multiscale space, and a Neumann problem on each subdomain."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from petsc4py import PETSc

from ..correctors.condensation import Condensed, definite_factor
from ..correctors.interface import Interface
from ..runtime.monitor import Monitor
from ..runtime.parallel import collective
from ..runtime.petsc import destroying
from ..runtime.rows import joined, starts_of
from ..runtime.versions import Memo
from .galerkin import Galerkin


class TwoLevel:
    """A coarse solve, then Σ_T D_T S_T⁻¹ D_T, and a coarse solve again.

    S_T is the Schur complement of a_T with its relaxed constraints. It acts on skeleton vectors without
    multipliers, which stand for functions that are a-harmonic in each subdomain.
    """

    def __init__(self, coarse: Galerkin, factors: Memo[np.ndarray]) -> None:
        """`factors` keeps those of the S_T from one version to the next."""
        self._coarse, self.condensation = coarse, coarse.basis.condensation
        self._interface, self._comm = Interface(self.condensation), self.condensation.mesh.comm
        subdomains = [(T, each) for T, each in self.condensation.subdomains.items() if len(each.boundary)]
        with collective(self._comm):
            self._factors = [factors(T, _neumann_factor, each) for T, each in subdomains]
        self._schurs = [each.schur[: len(each.boundary), : len(each.boundary)] for _, each in subdomains]
        ends = np.cumsum([len(each.boundary) for _, each in subdomains]).tolist()
        self._slices = [*map(slice, [0, *ends], ends)]
        diagonal = np.concatenate([np.zeros(0), *(each.diagonal for _, each in subdomains)])
        self._shares = diagonal / self._interface.sum(diagonal)

        numbers = [T for T, _ in subdomains]
        values = [coarse.basis.traces[T].values[:, : len(each.boundary)].T for T, each in subdomains]
        self._functions = self._as_columns(numbers, values)
        self._loads = self._as_columns(numbers, [*map(np.matmul, self._schurs, values)])

    def on_boundaries(self, skeleton_vector: np.ndarray) -> np.ndarray:
        return skeleton_vector[self._interface.places]

    def gathered(self, load: np.ndarray) -> np.ndarray:
        """The same load, shared anew among the copies. Else parts that cancel swamp it with round-off."""
        return self._shares * self._interface.sum(load)

    def as_traces(self, values: np.ndarray) -> np.ndarray:
        traces = np.zeros(self.condensation.width)
        traces[self._interface.places] = values
        return traces

    def times(self, values: np.ndarray) -> np.ndarray:
        """The condensed load of the function with these boundary values."""
        load = np.empty_like(values)
        for schur, own in zip(self._schurs, self._slices):
            np.matmul(schur, values[own], out=load[own])
        return load

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        rhs = self._comm.allreduce(residual @ self._functions)
        (first,) = self._coarse.apply(rhs[None])
        local = self.gathered(residual - self._loads @ first)
        for factor, own in zip(self._factors, self._slices):
            local[own] = scipy.linalg.lapack.dpotrs(factor, local[own])[0]
        z = self._functions @ first + self._interface.sum(self._shares * local)
        (second,) = self._coarse.apply((rhs - self._comm.allreduce(z @ self._loads))[None])
        return z + self._functions @ second

    def _as_columns(self, subdomains: list[int], blocks: list[np.ndarray]) -> sp.csr_array:
        """From a block for each subdomain, with a column for each function that reaches it."""
        basis = self._coarse.basis
        columns = joined(np.tile(basis.columns[T], len(block)) for T, block in zip(subdomains, blocks))
        starts = starts_of(joined(np.full(len(block), block.shape[1]) for block in blocks))
        values = np.concatenate([np.zeros(0), *(block.ravel() for block in blocks)])
        matrix = sp.csr_array(
            (values, columns.astype(np.int32), starts.astype(np.int32)), (len(starts) - 1, basis.dim)
        )
        matrix.eliminate_zeros()
        return matrix


def _neumann_factor(condensed: Condensed) -> np.ndarray:
    return definite_factor(condensed.relaxed_schur(), condensed.diagonal)


class FinePreconditioner:
    """The same with exact solves in the interiors, as the Python context of a PETSc PC on the fine dofs."""

    def __init__(self, two_level: TwoLevel, monitor: Monitor) -> None:
        self._two_level, self._monitor = two_level, monitor

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        two_level, condensation = self._two_level, self._two_level.condensation
        mesh, fixed = condensation.mesh, condensation.stiffness.fixed
        with self._monitor.phase("iteration"):
            values = mesh.pull(x.array_r)
            load, interiors = condensation.eliminate(values / mesh.copies)
            u = condensation.extend(two_level.as_traces(two_level(two_level.on_boundaries(load))), interiors)
            y.array[:] = mesh.join(np.where(fixed, values, u))

    def attach(self, ksp: PETSc.KSP) -> None:
        with destroying(ksp.getPC()) as pc:
            pc.setType("python")
            pc.setPythonContext(self)
