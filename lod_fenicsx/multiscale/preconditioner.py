"""A two-level preconditioner on the skeleton: the slow modes, and a Neumann problem on each subdomain."""

import numpy as np
from petsc4py import PETSc

from ..correctors.condensation import Condensation, Condensed
from ..correctors.interface import Interface
from ..correctors.packed import Cholesky
from ..runtime.monitor import Monitor
from ..runtime.parallel import collective
from ..runtime.petsc import Options, destroying
from ..runtime.versions import Memo
from .coarse_level import CoarseLevel


class TwoLevel:
    """A coarse solve, then Σ_T D_T S_T⁻¹ D_T, and a coarse solve again.

    S_T is the Schur complement of a_T with its relaxed constraints. It acts on skeleton vectors without
    multipliers, which stand for functions that are a-harmonic in each subdomain.
    """

    def __init__(
        self, condensation: Condensation, factors: Memo[Cholesky], options: Options | None, prefix: str
    ) -> None:
        """`factors` keeps those of the S_T between versions. The rest is for the coarse solver."""
        self.condensation, self._interface = condensation, Interface(condensation)
        self._coarse = CoarseLevel(condensation, self._interface, options, prefix)
        subdomains = [(T, each) for T, each in condensation.subdomains.items() if len(each.boundary)]
        with collective(condensation.mesh.comm):
            self._factors = [factors(T, _neumann_factor, each) for T, each in subdomains]
        self._schurs = [(each.schur, condensation.slices[T]) for T, each in subdomains]
        ends = np.cumsum([len(each.boundary) for _, each in subdomains]).tolist()
        self._slices = [*map(slice, [0, *ends], ends)]

    def on_boundaries(self, skeleton_vector: np.ndarray) -> np.ndarray:
        return skeleton_vector[self._interface.places]

    def gathered(self, load: np.ndarray) -> np.ndarray:
        """The same load, shared anew among the copies. Else parts that cancel swamp it with round-off."""
        return self._interface.shares * self._interface.sum(load)

    def as_traces(self, values: np.ndarray) -> np.ndarray:
        traces = np.zeros(self.condensation.width)
        traces[self._interface.places] = values
        return traces

    def times(self, values: np.ndarray) -> np.ndarray:
        """The condensed load of the function with these boundary values."""
        vector = self.as_traces(values)
        for schur, own in self._schurs:
            vector[own] = schur.times_one(vector[own])
        return self.on_boundaries(vector)

    def coarse_solution(self, residual: np.ndarray) -> np.ndarray:
        """The broken function that the coarse level gives for a broken load."""
        return self.condensation.extend(self._coarse.traces(self.condensation.eliminate(residual)[0]))

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        first = self._coarse.solve(residual)
        local = self.gathered(residual - self.times(first))
        for factor, own in zip(self._factors, self._slices):
            local[own] = factor.solve(local[own])
        z = first + self._interface.sum(self._interface.shares * local)
        return z + self._coarse.solve(residual - self.times(z))


def _neumann_factor(condensed: Condensed) -> Cholesky:
    return Cholesky(condensed.relaxed_schur(), condensed.diagonal)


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
