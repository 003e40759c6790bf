"""The coarse problem."""

import numpy as np
from petsc4py import PETSc

from ..runtime.petsc import MUMPS, Options, Owner, Solver, destroying
from . import projection
from .basis import Basis

# Where H/h is tiny, even the leading functions can outnumber the fine dofs. MUMPS then leaves some out.
SYMMETRIC = MUMPS | {"mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 1e-15, "mat_mumps_icntl_13": 1}
ROUND_OFF = 1e-15  # of an energy, relative to the sum of the terms that cancel in it
MOST_PASSES = 3


def regularise(basis: Basis, matrix: PETSc.Mat) -> None:
    """Make the stiffness matrix of a redundant basis definite, by adding its round-off to its diagonal.

    Spectral and source functions can depend on the others. At high contrast round-off then leaves tiny
    pivots of either sign, which no threshold tells from those of floating inclusions.
    """
    if basis.is_redundant:
        terms = np.zeros(basis.dim)
        for cell, (_, values) in basis.traces.items():
            terms[basis.columns(cell)] += values**2 @ np.abs(basis.cells[cell].schur.diagonal())
        with destroying(matrix.createVecLeft()) as shift:
            shift.array[:] = ROUND_OFF * basis.mesh.comm.allreduce(terms)[slice(*matrix.getOwnershipRange())]
            matrix.setDiagonal(shift, PETSc.InsertMode.ADD_VALUES)


def normalise(matrix: PETSc.Mat, mask: np.ndarray | float = 1.0) -> PETSc.Vec:
    """Scale a matrix to a unit diagonal, and return the scale. That is zero for masked or zero functions."""
    scale = matrix.getDiagonal()
    diagonal = np.abs(scale.array_r) * mask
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
        self._basis, self._petrov_galerkin, self._revision = basis, petrov_galerkin, basis.revision
        if not basis.dim:
            return
        defaults = MUMPS | {"pc_type": "lu"} if petrov_galerkin else SYMMETRIC
        assemble = projection.petrov_galerkin_matrix if petrov_galerkin else projection.stiffness_matrix
        with basis.system.monitor.phase("coarse problem"), destroying(assemble(basis)) as matrix:
            self._whole = self._leading = _Factor(basis, matrix, basis.leading, prefix, defaults, options)
            if basis.is_redundant:
                regularise(basis, matrix)
                self._whole = _Factor(basis, matrix, np.ones(basis.dim), prefix, defaults, options)

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """The broken function v, for a broken load r.

        Round-off in a redundant basis costs half the digits of what it is asked for. So the leading
        functions take the bulk first, and the whole basis only refines that.
        """
        system, v = self._basis.system, self.apply(residual, leading=True)
        for leading in (True, False) if self._basis.is_redundant else ():
            for _ in range(MOST_PASSES):
                v += (change := self.apply(system.residual(residual, v), leading))
                if system.energy(change) <= 1e-6 * system.energy(v):
                    break
        return v

    def apply(self, residual: np.ndarray, leading: bool = False) -> np.ndarray:
        """One pass: a linear map, as a preconditioner needs."""
        basis = self._basis
        if basis.revision != self._revision:
            raise RuntimeError(
                "The space has been updated since it preconditioned this KSP. Call precondition again."
            )
        if not basis.dim:
            return np.zeros_like(residual)
        with basis.system.monitor.phase("coarse problem"):
            rhs = (
                projection.petrov_galerkin_vector(basis, residual)
                if self._petrov_galerkin
                else basis.restrict(residual)
            )
            return basis.prolong((self._leading if leading else self._whole).solve(rhs))


class _Factor:
    """A solver for the coarse matrix, on the functions that a mask marks."""

    def __init__(
        self,
        basis: Basis,
        matrix: PETSc.Mat,
        mask: np.ndarray,
        prefix: str,
        defaults: Options,
        options: Options | None,
    ) -> None:
        self._comm, self._own = basis.mesh.comm, slice(*matrix.getOwnershipRange())
        self._solver = Solver(self._comm, "the coarse problem", prefix, defaults, options)
        self._owner = Owner(self._comm, self._solver.close)
        with self._solver.configured():
            scaled = matrix.copy()
            with destroying(normalise(scaled, mask[self._own])) as scale:
                self._scale = scale.array.copy()
                if basis.system.is_singular:  # A spring on one function that is part of the constant
                    scale.array[:] = np.arange(basis.dim)[self._own] == basis.leading.argmax()
                    scaled.setDiagonal(scale, PETSc.InsertMode.ADD_VALUES)
            self._solver.factorise(scaled)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        with self._solver.configured():
            own = self._scale * self._solver.solve(self._scale * rhs[None, self._own])[0]
        return np.concatenate(self._comm.allgather(own))
