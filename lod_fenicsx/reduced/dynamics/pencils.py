"""The pair of M and K of a model: as sparse matrices, or made diagonal if that is cheap."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from mpi4py import MPI

from ...multiscale.factor import CoarseFactor
from ...runtime.memory import require_memory
from ...runtime.parallel import on_root
from ...runtime.petsc import DEFINITE

KEPT_FACTORS = 3
MOST_DENSE = 6000  # Up to this dimension a pencil is made diagonal for a long run.
STEPS_PER_FACTOR = 25  # A factorisation costs about so many steps.
STEPS_PER_DIAGONALISATION = 120  # at a dimension of 2000. It grows with the square of that.
REDUNDANT = 1e-13  # What a function adds to the others, over the terms that cancel in it, if it adds nothing


class SparsePencil:
    """Its coordinates are the coefficients of the basis. All methods take a vector, or rows of them."""

    def __init__(self, comm: MPI.Comm, M: sp.csr_array, K: sp.csr_array, terms: np.ndarray) -> None:
        """Each rank gives its parts of the matrices, and of the terms that set K's round-off."""
        self.comm, self.dim, self._M, self._K, self._own_terms = comm, len(terms), M, K, terms
        self._terms = comm.allreduce(np.array([M.diagonal(), terms]))
        self._factors: list[tuple[float, CoarseFactor]] = []

    def matrices(self) -> tuple[sp.sparray, sp.sparray]:
        return self.comm.allreduce(self._M), self.comm.allreduce(self._K)

    def coefficients(self, x: np.ndarray) -> np.ndarray:
        """Those of the basis, from coordinates."""
        return x

    def loads(self, on_basis: np.ndarray) -> np.ndarray:
        """In these coordinates, from their values at the basis functions."""
        return on_basis

    def mass(self, x: np.ndarray) -> np.ndarray:
        return self.comm.allreduce(self._M @ x.T).T

    def stiffness(self, x: np.ndarray) -> np.ndarray:
        return self.comm.allreduce(self._K @ x.T).T

    def solve(self, tau: float, rhs: np.ndarray) -> np.ndarray:
        """With M + τ K. The latest few factors are kept."""
        if not rhs.size:
            return rhs
        known = [i for i, (other, _) in enumerate(self._factors) if abs(other - tau) <= 1e-9 * tau]
        if known:
            tau, factor = self._factors.pop(known[0])
        else:
            if len(self._factors) == KEPT_FACTORS:
                _, factor = self._factors.pop()
            else:
                factor = CoarseFactor(self.comm, self.dim, "lod_model_", DEFINITE)
            factor.factorise_definite(self._M + tau * self._K, self._terms[0] + tau * self._terms[1])
        self._factors.insert(0, (tau, factor))
        return factor.solve(np.atleast_2d(rhs)).reshape(rhs.shape)

    def is_dearer_than_eigenvectors(self, steps: np.ndarray) -> bool:
        """Whether steps of these lengths cost more here than making the pencil diagonal does."""
        lengths = np.unique(np.round(np.log(steps), 8))
        in_steps = STEPS_PER_DIAGONALISATION * (self.dim / 2000) ** 2
        return self.dim <= MOST_DENSE and len(steps) + STEPS_PER_FACTOR * len(lengths) > in_steps

    def diagonal(self, tau: float) -> "DiagonalPencil":
        comm, parts = self.comm, self.matrices()
        needed = 8 * self.dim**2 * (9 if comm.rank == 0 else 2)
        require_memory(comm, needed, "Making the model diagonal", "Lower max_eigenvalue.")
        terms = self._terms[0] + tau * self._terms[1]
        return on_root(comm, lambda: diagonalised(parts[0].toarray(), parts[1].toarray(), tau, terms))

    def extended(self, masses: np.ndarray, energies: np.ndarray) -> "SparsePencil":
        """With more functions. A row has one's products with the basis, and then with those functions."""
        is_first = float(self.comm.rank == 0)

        def bordered(matrix: sp.csr_array, rows: np.ndarray) -> sp.csr_array:
            side, corner = (sp.csr_array(is_first * each) for each in np.hsplit(rows, [self.dim]))
            return sp.block_array([[matrix, side.T], [side, (corner + corner.T) / 2]], format="csr")

        terms = np.append(self._own_terms, is_first * np.abs(energies[:, self.dim :].diagonal()))
        return SparsePencil(self.comm, bordered(self._M, masses), bordered(self._K, energies), terms)


class DiagonalPencil:
    """The same in the coordinates of eigenvectors, where a step is a few operations on vectors.

    Attributes:
        modes: As columns, with their coefficients in the basis.
        M, K: The diagonals.
    """

    def __init__(self, modes: np.ndarray, M: np.ndarray, K: np.ndarray) -> None:
        self.modes, self.M, self.K, self.dim = modes, M, K, len(M)

    def matrices(self) -> tuple[sp.sparray, sp.sparray]:
        return sp.diags_array(self.M), sp.diags_array(self.K)

    def coefficients(self, x: np.ndarray) -> np.ndarray:
        return x @ self.modes.T

    def loads(self, on_basis: np.ndarray) -> np.ndarray:
        return on_basis @ self.modes

    def mass(self, x: np.ndarray) -> np.ndarray:
        return self.M * x

    def stiffness(self, x: np.ndarray) -> np.ndarray:
        return self.K * x

    def solve(self, tau: float, rhs: np.ndarray) -> np.ndarray:
        return rhs / (self.M + tau * self.K)


type EitherPencil = SparsePencil | DiagonalPencil


def diagonalised(M: np.ndarray, K: np.ndarray, tau: float, terms: np.ndarray) -> DiagonalPencil:
    """The eigenvectors are found in the product of M + τ K, which keeps the slow ones accurate.

    `terms` set the round-off of that matrix. Functions that the others span up to it are left out.
    """
    if not len(M):
        return DiagonalPencil(M, terms, terms)
    scale = np.divide(1, np.sqrt(terms), out=np.zeros(len(M)), where=terms > 0)
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf((M + tau * K) * scale * scale[:, None], tol=REDUNDANT)
    kept, upper = order[:rank] - 1, factor[:rank, :rank]
    masses = M[np.ix_(kept, kept)] * scale[kept] * scale[kept, None]
    whitened = scipy.linalg.lapack.dsygst(masses, upper)[0]
    rotation = scipy.linalg.eigh(whitened, lower=False, driver="evd")[1][:, ::-1]
    modes = np.zeros((len(M), rank))
    modes[kept] = scale[kept, None] * scipy.linalg.solve_triangular(upper, rotation)
    of_mass, of_stiffness = (np.abs(np.vecdot(modes.T, modes.T @ matrix)) for matrix in (M, K))
    return DiagonalPencil(modes, np.maximum(of_mass, 1e-16), of_stiffness)
