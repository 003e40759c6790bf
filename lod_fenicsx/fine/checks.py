"""What the element matrices tell of a form: whether it is finite, symmetric and definite."""

import numpy as np
from mpi4py import MPI

from ..runtime.compiled import compiled

SOUND, MAY_BE_INDEFINITE, NOT_FINITE, NOT_POSITIVE, NOT_SYMMETRIC, INDEFINITE = range(6)

NOT_FINITE_MESSAGE = "The form {name} has NaN or infinite entries. Check the values of its coefficients."
NOT_POSITIVE_MESSAGE = (
    "The coefficient is zero, negative, infinite or NaN on {count} fine cells. It must be positive and "
    "finite: give those cells a small floor value, or leave them out of the mesh."
)
_MESSAGES = {
    NOT_FINITE: NOT_FINITE_MESSAGE,
    NOT_POSITIVE: NOT_POSITIVE_MESSAGE,
    NOT_SYMMETRIC: "The form a is not symmetric. Remove convection terms, and use a symmetric tensor.",
    INDEFINITE: "The form a is indefinite or singular on {count} fine cells. The coefficient or material "
    "law must be positive definite.",
}


def check_elements(comm: MPI.Comm, matrices: np.ndarray, motions: int) -> np.ndarray:
    """Refuse a bad form, and mark the cells that leave its definiteness open.

    Those have negative lower-order terms, or more motions without energy than the rigid `motions`.
    """
    verdicts = _verdicts(matrices, motions)
    counts = comm.allreduce(np.bincount(verdicts, minlength=INDEFINITE + 1))
    for verdict, message in _MESSAGES.items():
        if counts[verdict]:
            raise ValueError(message.format(name="a", count=counts[verdict]))
    return verdicts == MAY_BE_INDEFINITE


def check_mass(comm: MPI.Comm, matrices: np.ndarray) -> None:
    if bad := comm.allreduce(_count_not_definite(matrices)):
        raise ValueError(
            f"The mass form is not symmetric and positive definite on {bad} fine cells. It needs a positive "
            "density or heat capacity everywhere, as in rho * inner(u, v) * dx."
        )


@compiled
def _count_not_definite(matrices: np.ndarray) -> int:
    size = matrices.shape[1]
    count, factor = 0, np.empty((size, size))
    for c in range(len(matrices)):
        trace = skew = 0.0
        for i in range(size):
            trace += matrices[c, i, i]
            for j in range(i):
                skew += abs(matrices[c, i, j] - matrices[c, j, i])
        count += (
            not skew <= 1e-11 * trace < np.inf or _count_below(matrices, c, size, 1e-14 * trace, factor) > 0
        )
    return count


@compiled
def _verdicts(matrices: np.ndarray, motions: int) -> np.ndarray:
    size = matrices.shape[1]
    verdicts, factor = np.zeros(len(matrices), np.uint8), np.empty((size, size))
    for c in range(len(matrices)):
        scale = skew = total = largest = 0.0
        for i in range(size):
            largest = max(largest, matrices[c, i, i])
            for j in range(size):
                scale += abs(matrices[c, i, j])
                skew += abs(matrices[c, i, j] - matrices[c, j, i])
                total += matrices[c, i, j]
        reacts = abs(total) > 1e-14 * scale  # A constant has energy.
        if not scale < np.inf:
            verdicts[c] = NOT_FINITE
        elif largest <= 0 and not reacts:
            verdicts[c] = NOT_POSITIVE
        elif skew > 1e-11 * scale:
            verdicts[c] = NOT_SYMMETRIC
        # K + εI must be definite, and so must a scalar K on the functions that vanish at one node.
        elif _count_below(matrices, c, size, -1e-13 * scale, factor) or (
            motions == 1 and _count_below(matrices, c, size - 1, 0.0, factor)
        ):
            verdicts[c] = MAY_BE_INDEFINITE if reacts else INDEFINITE
        elif motions > 1 and _count_below(matrices, c, size, 1e-13 * scale, factor) > motions:
            verdicts[c] = MAY_BE_INDEFINITE
    return verdicts


@compiled
def _count_below(matrices: np.ndarray, c: int, size: int, level: float, factor: np.ndarray) -> int:
    """The eigenvalues of a matrix's leading block up to a level, by the signs in L D Lᵀ.

    The diagonal of `factor` holds 1 / D.
    """
    count = 0
    for i in range(size):
        pivot, noise = matrices[c, i, i] - level, 2e-15 * abs(matrices[c, i, i])
        for j in range(i):
            entry = matrices[c, i, j]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k] * factor[k, k]
            factor[i, j] = entry
            pivot -= entry * entry * factor[j, j]
        count += not pivot > noise
        factor[i, i] = 1 / pivot
    return count
