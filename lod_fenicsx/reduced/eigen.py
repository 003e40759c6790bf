"""The lowest eigenpairs of a(u, v) = λ m(u, v) on the multiscale space."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from ..fine.matrix import BrokenMatrix
from ..multiscale.galerkin import Galerkin
from ..multiscale.projection import distributed, projected
from ..runtime.petsc import MUMPS, destroying, options_set

PREFIX = "lod_eigen_"
SPARE = 4  # Further pairs give the second of two equal eigenvalues time to appear.


def eigenpairs(galerkin: Galerkin, mass: BrokenMatrix, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Ascending eigenvalues, and rows of broken functions with m(u, u) = 1."""
    basis, mesh, comm = galerkin.basis, galerkin.basis.mesh, galerkin.basis.mesh.comm
    stiffness, M = basis.condensation.stiffness, projected(basis, mass)
    if not comm.allreduce(abs(M).sum()):
        raise ValueError("The form m is zero on all functions of the basis.")
    # A small shift makes a singular problem regular, and moves no eigenvector.
    shift, weak = 0.0, stiffness.weak.size
    if slow := stiffness.null_space.size + weak:
        softest = stiffness.summaries["least"].min()
        total_mass = abs(comm.allreduce(sum(m.data.sum() for m in mass.values())))
        shift = softest * mesh.fine_dofs ** (1 - 2 / mesh.dim) / total_mass
    K = galerkin.energies.matrix + shift * M + sp.diags_array(galerkin.shift / comm.size)
    coefficients = _lowest(comm, K, M, min(max(count, slow if weak else 0) + SPARE, basis.dim))
    if len(coefficients) < count:
        raise RuntimeError(
            f"Only {len(coefficients)} of {count} eigenpairs were found. Ask for fewer, with a positive m."
        )

    # Rayleigh-Ritz on the functions themselves takes back what the shifts and the round-off of the coarse
    # matrix have mixed in.
    traces, functions = basis.prolong(coefficients), np.empty((len(coefficients), len(mesh.dofs)))
    grams = np.zeros((2, len(traces), len(traces)))
    for T, own in basis.condensation.slices.items():
        functions[:, mesh.dofs_of(T)] = values = basis.condensation[T].extend(traces[:, own])
        grams += (
            basis.condensation[T].loads_of(traces[:, own]) @ traces[:, own].T,
            values @ (mass[T].tocsr() @ values.T),
        )
    energies, masses = comm.allreduce(grams)
    inverses, mixes = scipy.linalg.eigh(masses, energies + shift * masses)
    mixes = (mixes / np.sqrt(np.abs(inverses))).T[::-1]
    values = np.abs(np.vecdot(mixes @ energies, mixes))
    for T in mesh.owned:
        functions[:, mesh.dofs_of(T)] = mixes @ functions[:, mesh.dofs_of(T)]
    if weak:  # Only the exact forces of the springs tell these modes apart.
        forces = np.array([*map(stiffness.times, functions[:slow])])
        values[:slow], turns = np.linalg.eigh(comm.allreduce(forces @ functions[:slow].T))
        functions[:slow] = turns.T @ functions[:slow]
    order = np.argsort(np.abs(values), kind="stable")[:count]
    return np.abs(values[order]), functions[order]


def _lowest(comm: MPI.Comm, K: sp.csr_array, M: sp.csr_array, count: int) -> np.ndarray:
    """Rows of eigenvectors with the largest 1/λ, in the product of K: M may be semidefinite."""
    diagonal = comm.allreduce(K.diagonal())
    scale = sp.diags_array(np.divide(1, np.sqrt(diagonal), where=diagonal > 0, out=np.zeros_like(diagonal)))
    filler = sp.diags_array((diagonal <= 0) / comm.size)
    with (
        destroying(distributed(comm, scale @ K @ scale + filler)) as A,
        destroying(distributed(comm, scale @ M @ scale)) as B,
        destroying(SLEPc.EPS().create(comm)) as eps,
        destroying(A.createVecRight()) as x,
        options_set(PREFIX, {f"st_{name}": value for name, value in MUMPS.items()}),
    ):
        B.scale(1 / B.norm())
        eps.setOptionsPrefix(PREFIX)
        eps.setOperators(B, A)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setDimensions(count)
        eps.setTolerances(1e-12)
        eps.setFromOptions()
        try:
            eps.solve()
        except PETSc.Error as error:
            raise RuntimeError(
                f"The eigensolver failed. Check that m is positive. SLEPc says: {error}"
            ) from None
        found = [
            np.concatenate(comm.allgather(x.array_r))
            for i in range(min(count, eps.getConverged()))
            if eps.getEigenpair(i, x).real > 1e-14 * eps.getEigenvalue(0).real
        ]
    return np.reshape(found, (-1, len(diagonal))) @ scale
