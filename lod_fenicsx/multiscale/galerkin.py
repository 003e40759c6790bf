"""The coarse problem."""

import numpy as np
from petsc4py import PETSc

from ..petsc import MUMPS, Options, Owner, Solver, destroying
from . import projection
from .basis import Basis

# Spectral and source functions may depend on the others. MUMPS then leaves the spare ones out.
SYMMETRIC = MUMPS | {"mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 1e-15, "mat_mumps_icntl_13": 1}
UNSYMMETRIC = MUMPS | {"pc_type": "lu"}


def normalise(matrix: PETSc.Mat) -> PETSc.Vec:
    """Scale a matrix to a unit diagonal, and return the scale. That is zero for a function that vanishes."""
    scale = matrix.getDiagonal()
    diagonal = np.abs(scale.array_r)
    with destroying(scale.duplicate()) as filler:
        filler.array[:] = diagonal == 0
        scale.array[:] = np.divide(1, np.sqrt(diagonal), where=diagonal > 0, out=np.zeros_like(diagonal))
        matrix.diagonalScale(scale, scale)
        matrix.setDiagonal(filler, PETSc.InsertMode.ADD_VALUES)
    return scale


class CoarseProblem:
    """Finds v in the span of the basis with a(v, w) = r(w), for all w in that span or for all hats."""

    def __init__(
        self,
        basis: Basis,
        petrov_galerkin: bool = False,
        options: Options | None = None,
        prefix: str = "lod_",
    ) -> None:
        self._basis, self._petrov_galerkin = basis, petrov_galerkin
        self._revision = basis.revision
        defaults = UNSYMMETRIC if petrov_galerkin else SYMMETRIC
        self._solver = Solver(basis.mesh.comm, "the coarse problem", prefix, defaults, options)
        self._owner = Owner(basis.mesh.comm, self._solver.close)
        if not basis.dim:
            return
        with basis.system.monitor.phase("coarse problem"), self._solver.configured():
            matrix = (projection.petrov_galerkin_matrix if petrov_galerkin else projection.stiffness_matrix)(
                basis
            )
            self._own = slice(*matrix.getOwnershipRange())
            with destroying(normalise(matrix)) as scale:
                self._scale = scale.array.copy()
                if basis.system.is_singular:
                    # A spring on one function that is part of the constant: the first hat, or the first mode.
                    pinned = len(basis.nodes) if basis.is_relaxed else 0
                    scale.array[:] = np.arange(basis.dim)[self._own] == pinned
                    matrix.setDiagonal(scale, PETSc.InsertMode.ADD_VALUES)
            self._solver.factorise(matrix)

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """The broken function v, for a broken load r."""
        basis = self._basis
        if basis.revision != self._revision:
            raise RuntimeError(
                "The space has been updated since it preconditioned this KSP. Call precondition again."
            )
        if not basis.dim:
            return np.zeros_like(residual)
        with basis.system.monitor.phase("coarse problem"), self._solver.configured():
            rhs = (
                projection.petrov_galerkin_vector(basis, residual)
                if self._petrov_galerkin
                else basis.restrict(residual)
            )
            own = self._scale * self._solver.solve(self._scale * rhs[None, self._own])[0]
            return basis.prolong(np.concatenate(basis.mesh.comm.allgather(own)))
