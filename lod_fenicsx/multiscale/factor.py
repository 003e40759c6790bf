"""PETSc's solver for a coarse matrix, of which each rank has a part."""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..condensation.elimination import NOT_DEFINITE
from ..runtime.inverse import definite_defaults
from ..runtime.parallel import on_root, share
from ..runtime.petsc import DEFINITE, Ksp, Options, Owner, destroying, has_options
from .projection import distributed

# Of an energy, relative to the terms that cancel in it. The first that makes the matrix definite is taken.
SHIFTS = 1e-15 * 8.0 ** np.arange(7)
SMALL = 10_000  # Up to this dimension one rank is quicker than several that exchange messages.


class CoarseFactor:
    """It works on rows of coarse vectors, which are whole on every rank.

    Unlike an `Inverse`, it applies a user's solver as it is, and shifts each row by that row's own round-off.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        dim: int,
        prefix: str,
        defaults: Options,
        options: Options | None = None,
    ) -> None:
        self._comm, self._team = comm, MPI.COMM_SELF if dim <= SMALL else comm
        self._rows = share(self._team, dim)
        if defaults is DEFINITE and not has_options(prefix, options):
            defaults = definite_defaults(self._team)
        self._solver = Ksp(self._team, "the coarse problem", prefix, defaults, options)
        self._owner = Owner(self._team, self._solver.close)

    def factorise(self, part: sp.csr_array, added: np.ndarray) -> bool:
        """Of the matrix plus a diagonal, scaled to a unit diagonal. Tells whether that seems definite."""
        diagonal = np.abs(self._comm.allreduce(part.diagonal()) + added)
        self._scale = np.divide(1, np.sqrt(diagonal), where=diagonal > 0, out=np.zeros_like(diagonal))
        if self._team is not self._comm and self._comm.size > 1:
            part = self._comm.reduce(part)

        def work() -> bool:
            scales = np.repeat(self._scale, np.diff(part.indptr)) * self._scale[part.indices]
            scaled = sp.csr_array((scales * part.data, part.indices, part.indptr), shape=part.shape)
            filler = np.where(diagonal > 0, added * self._scale**2, 1) * (self._team.rank == 0)
            matrix = distributed(self._team, scaled + sp.diags_array(filler))
            with destroying(matrix), self._solver.configured():
                return self._solver.factorise_definite(matrix)

        return self._in_team(work)

    def factorise_definite(
        self, part: sp.csr_array, terms: np.ndarray, springs: np.ndarray | float = 0
    ) -> np.ndarray:
        """Of a semidefinite matrix, shifted by the round-off of its diagonal's terms. Gives that shift."""
        for shift in SHIFTS:
            if self.factorise(part, shift * terms + springs):
                return shift * terms
        raise ValueError(NOT_DEFINITE)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """For whole vectors."""
        return self._in_team(lambda: np.hstack(self._team.allgather(self._solve(rhs[:, self._rows]))))

    def _solve(self, rhs: np.ndarray) -> np.ndarray:
        with self._solver.configured() if self._solver.has_options else nullcontext():
            return self._scale[self._rows] * self._solver.solve(self._scale[self._rows] * rhs)

    def _in_team[R](self, work: Callable[[], R]) -> R:
        return work() if self._team is self._comm else on_root(self._comm, work)
