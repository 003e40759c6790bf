"""The pair of M and K of a model: as sparse matrices, or made diagonal if that is cheap."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from mpi4py import MPI

from ...multiscale.factor import Factor
from ...runtime.memory import require_memory
from ...runtime.parallel import on_root
from ...runtime.petsc import DEFINITE

KEPT_FACTORS = 3
MOST_DIAGONAL = 2000  # Up to this dimension a pencil is made diagonal at once.
MOST_DENSE = 6000  # And up to this one for a long run.
STEPS_PER_FACTOR = 25  # A factorisation costs about so many steps.
STEPS_PER_DIAGONALISATION = 120  # at a dimension of 2000. It grows with the square of that.
FIRST_BLOCKS = 16  # of a Krylov space
NOTHING_NEW = 1e-12  # The share of its energy below which a Krylov vector counts as known


class SparsePencil:
    """Its coordinates are the coefficients of the basis. All methods take a vector, or rows of them."""

    def __init__(self, comm: MPI.Comm, M: sp.csr_array, K: sp.csr_array, terms: np.ndarray) -> None:
        """Each rank gives its parts of the matrices, and of the terms that set K's round-off."""
        self._comm, self._M, self._K = comm, M, K
        self._terms = comm.allreduce(np.array([M.diagonal(), terms]))
        self._factors: list[tuple[float, Factor]] = []

    def matrices(self) -> tuple[sp.sparray, sp.sparray]:
        return self._comm.allreduce(self._M), self._comm.allreduce(self._K)

    def coefficients(self, c: np.ndarray) -> np.ndarray:
        """Those of the basis, from coordinates."""
        return c

    def loads(self, on_basis: np.ndarray | sp.sparray) -> np.ndarray | sp.sparray:
        """In these coordinates, from their values at the basis functions."""
        return on_basis

    def mass(self, c: np.ndarray) -> np.ndarray:
        return self._comm.allreduce(self._M @ c.T).T

    def stiffness(self, c: np.ndarray) -> np.ndarray:
        return self._comm.allreduce(self._K @ c.T).T

    def is_dearer_than_eigenvectors(self, steps: np.ndarray) -> bool:
        """Whether steps of these lengths cost more here than making the pencil diagonal does."""
        dim, lengths = self._terms.shape[1], np.unique(np.round(np.log(steps), 8))
        in_steps = STEPS_PER_DIAGONALISATION * (dim / 2000) ** 2
        return 0 < dim <= MOST_DENSE and len(steps) + STEPS_PER_FACTOR * len(lengths) > in_steps

    def solve(self, tau: float, rhs: np.ndarray) -> np.ndarray:
        """With M + τ K. The latest few factors are kept."""
        if not rhs.size:
            return rhs
        known = [i for i, (other, _) in enumerate(self._factors) if abs(other - tau) <= 1e-9 * tau]
        if known:
            tau, factor = self._factors.pop(known[0])
        else:
            is_full = len(self._factors) == KEPT_FACTORS
            factor = (
                self._factors.pop()[1]
                if is_full
                else Factor(self._comm, rhs.shape[-1], "lod_model_", DEFINITE)
            )
            factor.factorise_definite(self._M + tau * self._K, self._terms[0] + tau * self._terms[1])
        self._factors.insert(0, (tau, factor))
        return factor.solve(np.atleast_2d(rhs)).reshape(rhs.shape)

    def diagonal(self, tau: float) -> "DiagonalPencil":
        """The eigenvectors are found in the product of M + τ K, which keeps the slow ones accurate."""
        comm, parts = self._comm, self.matrices()
        needed = 8 * parts[0].shape[0] ** 2 * (9 if comm.rank == 0 else 2)
        require_memory(comm, needed, "Making the model diagonal", "Lower max_eigenvalue.")

        def diagonalise() -> DiagonalPencil:
            M, K = (part.toarray() for part in parts)
            both = M + tau * K
            V = scipy.linalg.eigh(M, both + np.diag(1e-15 * both.diagonal()))[1][:, ::-1]
            return DiagonalPencil(V, _products(V, M), _products(V, K), tau)

        return on_root(comm, diagonalise)

    def reductions(self, loads: np.ndarray, tau: float, most: int) -> Iterator["DiagonalPencil"]:
        """On Krylov spaces of (M + τ K)⁻¹ M from rows of loads, which double in size up to `most`."""
        X = loads_of_X = masses_of_X = loads[:0]
        size = FIRST_BLOCKS * len(loads)
        while size <= most and len(loads):
            block, loads = self._orthonormal(loads, tau, X, loads_of_X)
            X, loads_of_X = np.vstack([X, block]), np.vstack([loads_of_X, loads])
            loads = self.mass(block)
            masses_of_X = np.vstack([masses_of_X, loads])
            if len(X) >= size:
                M, K = X @ masses_of_X.T, X @ self.stiffness(X).T
                Z = self._eigh(M)[1]
                yield DiagonalPencil(X.T @ Z, _products(Z, M), _products(Z, K), tau)
                size *= 2

    def _orthonormal(
        self, loads: np.ndarray, tau: float, X: np.ndarray, loads_of_X: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the responses to some loads add to X, orthonormal in M + τ K, and the loads of that."""
        known = loads @ X.T
        for _ in range(2):
            loads = loads - loads @ X.T @ loads_of_X
        block = self.solve(tau, loads)
        scale = (np.abs(np.vecdot(block, loads)) + np.vecdot(known, known) + 1e-300) ** -0.5
        shares, mixes = self._eigh(block @ loads.T * scale * scale[:, None])
        is_new = shares > NOTHING_NEW
        mixes = (mixes[:, is_new] / shares[is_new] ** 0.5).T * scale
        return mixes @ block, mixes @ loads

    def _eigh(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All ranks must get the same signs."""
        return on_root(self._comm, lambda: scipy.linalg.eigh(matrix))


class DiagonalPencil:
    """The same in the coordinates of the eigenvectors, where a step is a few operations on vectors."""

    def __init__(self, V: np.ndarray, masses: np.ndarray, stiffnesses: np.ndarray, tau: float) -> None:
        """The columns of V are orthonormal in M + τ K, shifted by its round-off."""
        # Where much of the norm is the shift, the vector is round-off.
        is_real = masses + tau * stiffnesses > 0.9
        self._V = V * is_real
        self._M = np.where(is_real, np.maximum(masses, 1e-16), 1)
        self._K = np.where(is_real, stiffnesses, 1 / tau)

    def matrices(self) -> tuple[sp.sparray, sp.sparray]:
        return sp.diags_array(self._M), sp.diags_array(self._K)

    def coefficients(self, c: np.ndarray) -> np.ndarray:
        return c @ self._V.T

    def loads(self, on_basis: np.ndarray | sp.sparray) -> np.ndarray:
        return on_basis @ self._V

    def mass(self, c: np.ndarray) -> np.ndarray:
        return self._M * c

    def stiffness(self, c: np.ndarray) -> np.ndarray:
        return self._K * c

    def solve(self, tau: float, rhs: np.ndarray) -> np.ndarray:
        return rhs / (self._M + tau * self._K)


def pencil(
    comm: MPI.Comm, M: sp.csr_array, K: sp.csr_array, terms: np.ndarray, tau: float
) -> SparsePencil | DiagonalPencil:
    sparse = SparsePencil(comm, M, K, terms)
    return sparse.diagonal(tau) if 0 < len(terms) <= MOST_DIAGONAL else sparse


def _products(columns: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.abs(np.vecdot(columns.T, columns.T @ matrix))
