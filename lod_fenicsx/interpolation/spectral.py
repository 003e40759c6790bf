"""Constraints from local eigenproblems, for inclusions and channels that hold no coarse node."""

from dataclasses import dataclass
from math import factorial

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..correctors.cholesky import PartialCholesky
from ..correctors.condensation import PER_CELL, Constraints
from ..fine.assembly import SparseBlock, assemble
from ..fine.system import FineSystem
from ..runtime.parallel import collective
from .base import Interpolation

MOST_STEPS = 12  # Each gains a factor of 8 or more, so what is left then is round-off.


@dataclass(frozen=True)
class Spectral(Interpolation):
    """On each coarse cell, a constraint and a basis function for each slow mode of the coefficient.

    The modes solve a_T(ψ, v) = λ H⁻² ∫_T A ψ v, and the constraints are c(v) = H⁻² ∫_T A ψ v. A cell has one
    mode with λ = 0, and another small λ for each further inclusion or channel in it.

    Args:
        cutoff: Modes with λ below this are kept. A larger one gives a larger space and a faster decay.
    """

    cutoff: float = 3.0
    relaxation = 0.1

    def __post_init__(self) -> None:
        if not 0 < self.cutoff < np.inf:
            raise ValueError(f"cutoff must be a positive number, not {self.cutoff}.")

    def _constraints(
        self, system: FineSystem, changed: np.ndarray, known: dict[int, Constraints]
    ) -> dict[int, Constraints]:
        with collective(system.comm):
            return {
                T: self._on_cell(system, T) for T in system.monitor.track(system.mesh.ownership.mine(changed))
            }

    def _on_cell(self, system: FineSystem, cell: int) -> Constraints:
        mesh, reference = system.mesh, system.mesh.coarse.reference
        submesh = mesh.submesh(cell)
        H = (mesh.coarse.volumes[cell] * (factorial(reference.dim) if reference.is_simplex else 1)) ** (
            1 / reference.dim
        )
        weights = submesh.measure * system.coefficient[mesh.cells_of(cell), None] / H**2
        K = system.cell_stiffness(cell).tocsr()
        M = assemble(K, submesh.cells, np.tensordot(weights, reference.mass, 1))
        x = mesh.positions(cell)
        modes = lowest_modes(K, M, self.cutoff, submesh.hats @ reference.vertices, (x - x.min(axis=0)) / H)
        rows = np.ascontiguousarray((M @ modes).T)
        return Constraints(
            cell * PER_CELL + np.arange(len(rows)), rows, np.linalg.norm(rows, axis=1), self.relaxation
        )


def lowest_modes(
    K: sp.csr_array, M: sp.csr_array, cutoff: float, points: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """The M-orthonormal eigenvectors with λ below the cutoff, by inverse subspace iteration.

    Like inclusions give many nearly equal eigenvalues, which a block finds and a Lanczos run can miss.
    K and M share their pattern. `points` are the dofs' reference coordinates, and `x` their scaled positions.
    """
    size, shift, mass = K.shape[0], cutoff / 16, M.diagonal()
    shifted = SparseBlock(K.indptr, K.indices, K.data + shift * M.data)
    factor = PartialCholesky(shifted, np.zeros((0, size)), np.arange(size), np.arange(0), points)
    random = np.random.default_rng(0)
    loads, wanted = np.zeros((0, size)), 8
    while True:
        if 3 * wanted > size:
            scale = mass**-0.5
            values, modes = scipy.linalg.eigh(*(A.toarray() * np.outer(scale, scale) for A in (K, M)))
            return scale[:, None] * modes[:, values < cutoff]
        # The start is noise that depends on position alone, so that any numbering gives the same modes.
        waves = random.uniform(100, 1000, (wanted - len(loads), 4))
        loads = np.vstack([loads, np.sin(waves[:, :3] @ x.T + waves[:, 3:]) * np.sqrt(mass)])
        for step in range(MOST_STEPS):
            block = loads.copy()
            factor.forward(block)
            factor.backward(block)
            moments = (M @ block.T).T
            # Rayleigh-Ritz: the block times the shifted matrix is the loads.
            inverses, mix = scipy.linalg.eigh(block @ moments.T, block @ loads.T)
            values, mix = 1 / inverses[::-1] - shift, (mix / np.sqrt(inverses))[:, ::-1]
            if values[-1] < 8 * cutoff:  # The block must reach well past the cutoff to converge quickly.
                break
            previous, loads = mix.T @ loads, mix.T @ moments
            residuals = np.sqrt((previous - (values[:, None] + shift) * loads) ** 2 @ (1 / mass))
            is_settled = residuals < np.maximum(cutoff / 100, values - cutoff)
            if step == MOST_STEPS - 1 or (step and is_settled[: np.count_nonzero(values < cutoff) + 1].all()):
                return block.T @ mix[:, values < cutoff]
        wanted *= 2
