"""The lowest eigenpairs of a(u, v) = λ m(u, v) on the multiscale space."""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from slepc4py import SLEPc

from ..runtime.petsc import MUMPS, destroying, options_set
from .basis import Basis
from .galerkin import normalise, regularise
from .projection import projected_matrix, stiffness_matrix

PREFIX = "lod_eigen_"
SPARE = 4  # Further pairs give the second of two equal eigenvalues time to appear.


def eigenpairs(basis: Basis, mass: sp.csr_array, count: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Ascending eigenvalues, and broken functions with m(u, u) = 1, for the block-diagonal matrix of m."""
    system, comm = basis.system, basis.mesh.comm
    # A tiny shift makes a pure Neumann problem regular, and moves no eigenvector.
    shift = system.is_singular * system.bounds[0] * basis.coarse.volumes.sum() / basis.coarse.extent**2
    shift /= abs(comm.allreduce(mass.sum())) or 1
    options = {f"st_{name}": value for name, value in MUMPS.items()}
    with (
        destroying(stiffness_matrix(basis)) as A,
        destroying(projected_matrix(basis, mass)) as M,
        destroying(SLEPc.EPS().create(comm)) as eps,
        destroying(A.createVecRight()) as x,
        options_set(PREFIX, options),
    ):
        if not M.norm() or not _is_symmetric(M):
            raise ValueError("The form m must be symmetric and not zero, such as u * v * dx.")
        A.axpy(shift, M)
        regularise(basis, A)
        with destroying(normalise(A)) as scale:
            M.diagonalScale(scale, scale)
            M.scale(1 / M.norm())
            weights = scale.array.copy()
        # The largest 1/λ, in the product of a: m may be semidefinite.
        eps.setOptionsPrefix(PREFIX)
        eps.setOperators(M, A)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setDimensions(min(count + SPARE, basis.dim))
        eps.setTolerances(1e-12)
        eps.setFromOptions()
        try:
            eps.solve()
        except PETSc.Error as error:
            raise RuntimeError(
                f"The eigensolver failed. Check that m is positive. SLEPc says: {error}"
            ) from None
        functions = []
        for i in range(min(count, eps.getConverged())):
            if eps.getEigenpair(i, x).real > 1e-14 * eps.getEigenvalue(0).real:
                functions.append(basis.prolong(np.concatenate(comm.allgather(weights * x.array_r))))
    if len(functions) < count:
        raise RuntimeError(
            f"Only {len(functions)} of {count} eigenpairs were found. Ask for fewer, with a positive m."
        )

    for u in functions:
        u /= np.sqrt(comm.allreduce(u @ (mass @ u)))
        u *= np.sign(comm.allreduce(system.integrals @ (u * np.abs(u)))) or 1
    values = np.array([system.energy(u) ** 2 for u in functions])
    order = np.argsort(values, kind="stable")
    return values[order], [functions[i] for i in order]


def _is_symmetric(matrix: PETSc.Mat) -> bool:
    with destroying(matrix.copy()) as skew:
        skew.transpose()
        skew.axpy(-1, matrix)
        return skew.norm() <= 1e-10 * matrix.norm()
