"""Solves on one subdomain with natural conditions, by its interior's factor and one of what is left."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from ..condensation.elimination import NOT_DEFINITE, Elimination, factorise_whole
from ..correctors.condensation import Boundaries
from ..decomposition.broken import Decomposition
from ..fine.matrix import SparseBlock
from ..runtime.matrices import Matrices

type Solve = Callable[[np.ndarray], np.ndarray]
SHIFTS = 8.0 ** np.arange(20)  # Negative terms in K may need a larger shift than was asked for.


def with_springs(elimination: Elimination, boundaries: Boundaries, place: int, springs: np.ndarray) -> Solve:
    """For rows of loads, with K plus a diagonal on B. Dirichlet dofs are held at 0."""
    boundary = boundaries.dofs[boundaries.starts[place] : boundaries.starts[place + 1]]
    factor, places = _shifted_factor(elimination.schurs[place], springs[boundary]), np.array([place])

    def solve(loads: np.ndarray) -> np.ndarray:
        x = np.array(loads, order="C")
        rows = Matrices.side_by_side(x, np.array([0, x.shape[1]]))
        elimination.substitute(places, rows, back=False)
        on_boundary = x[:, boundary]
        x *= boundaries.interiors[place]
        if len(boundary):
            x[:, boundary] = lapack.dpotrs(factor, on_boundary.T, lower=True)[0].T
        elimination.substitute(places, rows, back=True)
        return x

    return solve


def set_free(mesh: Decomposition, T: int, K: SparseBlock, W: SparseBlock, least: float) -> Solve:
    """With K plus a multiple of W, and no dof held. It needs a factor of its own.

    W has K's pattern, or is diagonal.
    """
    places = slice(None) if len(W.data) == len(K.data) else K.diagonal_places()
    for shift in least * SHIFTS:
        entries = K.data.copy()
        entries[places] += shift * W.data
        if elimination := factorise_whole(mesh, T, K.having(entries)):
            break
    else:
        raise ValueError(NOT_DEFINITE)

    def solve(loads: np.ndarray) -> np.ndarray:
        x = np.array(loads, order="C")
        elimination.forward(x)
        elimination.backward(x)
        return x

    return solve


def _shifted_factor(packed: np.ndarray, springs: np.ndarray) -> np.ndarray:
    if not (size := len(springs)):
        return packed
    for shift in SHIFTS:
        square = lapack.dtpttr(size, packed, uplo="L")[0]
        square.T.flat[:: size + 1] += shift * springs
        factor, failed = lapack.dpotrf(square, lower=True, clean=False, overwrite_a=True)
        if not failed:
            return factor
    raise ValueError(NOT_DEFINITE)
