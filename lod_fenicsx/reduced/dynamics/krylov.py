"""Small pencils that answer some loads as a large one does, from one factorisation."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...runtime.parallel import on_root
from .pencils import DiagonalPencil, SparsePencil, diagonalised

FIRST_BLOCKS = 12
NOTHING_NEW = 1e-12  # The share of its energy below which a Krylov vector counts as known


def reductions(pencil: SparsePencil, loads: np.ndarray, tau: float, most: int) -> Iterator[DiagonalPencil]:
    """On Krylov spaces of (M + τ K)⁻¹ M from rows of loads.

    They double in size, until nothing is left to add or the next would be larger than `most`.
    """
    X = loads_of_X = loads[:0]  # orthonormal in M + τ K, and their products with that
    count, room = 0, FIRST_BLOCKS * len(loads)
    while len(loads) and room <= most:
        X, loads_of_X = (np.pad(rows[:count], [(0, room - count), (0, 0)]) for rows in (X, loads_of_X))
        while 0 < len(loads) <= room - count:
            block, loads = _next_block(pencil, tau, loads, X[:count], loads_of_X[:count])
            new = slice(count, count + len(block))
            X[new], loads_of_X[new], loads, count = block, loads, pencil.mass(block), new.stop
        M, K = (X[:count] @ times(X[:count]).T for times in (pencil.mass, pencil.stiffness))
        small = on_root(pencil.comm, partial(diagonalised, M, K, tau, np.ones(count)))
        yield DiagonalPencil(X[:count].T @ small.modes, small.M, small.K)
        room *= 2


def _next_block(
    pencil: SparsePencil, tau: float, loads: np.ndarray, X: np.ndarray, loads_of_X: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the responses to some loads add to X, and the loads of that. Gram-Schmidt needs two passes."""
    known = loads @ X.T
    loads = loads - known @ loads_of_X
    loads -= loads @ X.T @ loads_of_X
    block = pencil.solve(tau, loads)
    energies = np.abs(np.vecdot(block, loads)) + np.vecdot(known, known)
    mixes = on_root(pencil.comm, partial(orthonormalising, block @ loads.T, energies, NOTHING_NEW))
    return mixes @ block, mixes @ loads


def orthonormalising(gram: np.ndarray, squares: np.ndarray, least: float) -> np.ndarray:
    """Rows that mix some vectors into orthonormal ones, less those below a share of these squared norms."""
    scale = np.divide(1, np.sqrt(np.abs(squares)), out=np.zeros(len(gram)), where=squares > 0)
    shares, mixes = np.linalg.eigh((gram + gram.T) / 2 * scale * scale[:, None])
    is_kept = shares > least
    return (mixes[:, is_kept] / np.sqrt(shares[is_kept])).T * scale
