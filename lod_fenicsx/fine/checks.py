"""What the element matrices tell of a form: whether it is finite, symmetric and definite."""

import numpy as np
from mpi4py import MPI

from ..runtime.compiled import compiled

VERDICTS = 6
SOUND, MAY_BE_INDEFINITE, NOT_FINITE, NOT_POSITIVE, NOT_SYMMETRIC, INDEFINITE = range(VERDICTS)
LANES = 64

NOT_FINITE_MESSAGE = "The form {name} has NaN or infinite entries. Check the values of its coefficients."
NOT_POSITIVE_MESSAGE = (
    "The coefficient is zero, negative, infinite or NaN on {count} fine cells. It must be positive and "
    "finite: give those cells a small floor value, or leave them out of the mesh."
)
_MESSAGES = {
    NOT_FINITE: NOT_FINITE_MESSAGE,
    NOT_POSITIVE: NOT_POSITIVE_MESSAGE,
    NOT_SYMMETRIC: "The form {name} is not symmetric. Leave convection terms out of it, and use a symmetric "
    "tensor.",
    INDEFINITE: "The form {name} is indefinite or singular on {count} fine cells. The coefficient or "
    "material law must be positive definite.",
}


class NotDefinite(ValueError):
    """A form is not symmetric and definite. It may still have a solution."""


def verdicts(matrices: np.ndarray, motions: int) -> np.ndarray:
    """One for each cell. `MAY_BE_INDEFINITE` leaves the form's definiteness open.

    Such a cell has negative lower-order terms, or more motions without energy than the rigid `motions`.
    """
    size, (scale, skew, total, largest) = matrices.shape[1], _measures(matrices)
    reacts = np.abs(total) > 1e-14 * scale  # A constant has energy.
    found = np.zeros(len(matrices), np.uint8)
    # K + εI must be definite, and so must a scalar K on the functions that vanish at one node.
    is_negative = has_negative_energy(matrices, scale)
    if motions == 1:
        is_negative |= _count_below(matrices, size - 1, np.zeros(len(scale))) > 0
    else:
        found[_count_below(matrices, size, 1e-13 * scale) > motions] = MAY_BE_INDEFINITE
    found[is_negative] = np.where(reacts[is_negative], MAY_BE_INDEFINITE, INDEFINITE)
    found[skew > 1e-11 * scale] = NOT_SYMMETRIC
    found[(largest <= 0) & ~reacts] = NOT_POSITIVE
    found[~np.isfinite(scale)] = NOT_FINITE
    return found


def has_negative_energy(matrices: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Marks the symmetric matrices with a negative eigenvalue beyond the round-off of their `scale`."""
    return _count_below(matrices, matrices.shape[1], -1e-13 * scale) > 0


def refuse_bad_cells(comm: MPI.Comm, counts: np.ndarray, name: str = "a") -> None:
    """`counts` tells how many of this rank's cells got each verdict."""
    counts = comm.allreduce(counts)
    for verdict, message in _MESSAGES.items():
        if counts[verdict]:
            kind = NotDefinite if verdict in (NOT_SYMMETRIC, INDEFINITE) else ValueError
            raise kind(message.format(name=name, count=counts[verdict]))


def count_bad_masses(matrices: np.ndarray) -> int:
    """The cells whose matrix is not symmetric and definite."""
    scale, skew, _, _ = _measures(matrices)
    is_singular = _count_below(matrices, matrices.shape[1], 1e-14 * np.einsum("cii->c", matrices)) > 0
    return int(np.sum(is_singular | ~(skew <= 1e-11 * scale) | ~np.isfinite(scale)))


@compiled
def _measures(matrices: np.ndarray) -> np.ndarray:
    """Rows with each matrix's sum of |K|, of |K − Kᵀ| and of K, and with its largest diagonal entry."""
    size, found = matrices.shape[1], np.empty((4, len(matrices)))
    for c in range(len(matrices)):
        scale = skew = total = largest = 0.0
        for i in range(size):
            entry = matrices[c, i, i]
            scale, total, largest = scale + abs(entry), total + entry, max(largest, entry)
            for j in range(i):
                lower, upper = matrices[c, i, j], matrices[c, j, i]
                scale += abs(lower) + abs(upper)
                skew += 2 * abs(lower - upper)
                total += lower + upper
        found[0, c], found[1, c], found[2, c], found[3, c] = scale, skew, total, largest
    return found


@compiled
def _count_below(matrices: np.ndarray, size: int, levels: np.ndarray) -> np.ndarray:
    """The eigenvalues of each matrix's leading block up to its level, by the signs in L D Lᵀ.

    The last axis of the work arrays runs over `LANES` matrices, so that the loops vectorise.
    """
    counts, last = np.zeros(len(matrices) + LANES, np.int64), len(matrices) - 1
    rest, column, noise = np.empty((size, size, LANES)), np.empty(LANES), np.empty((size, LANES))
    for first in range(0, len(matrices), LANES):
        for lane in range(LANES):
            c = min(first + lane, last)
            for i in range(size):
                for j in range(i):
                    rest[j, i, lane] = matrices[c, i, j]
                rest[i, i, lane] = matrices[c, i, i] - levels[c]
                noise[i, lane] = 2e-15 * abs(matrices[c, i, i])
        for k in range(size):
            for lane in range(LANES):
                counts[np.uint64(first + lane)] += not rest[k, k, lane] > noise[k, lane]
                rest[k, k, lane] = 1 / rest[k, k, lane]
            for i in range(k + 1, size):
                for lane in range(LANES):
                    column[lane] = rest[k, i, lane] * rest[k, k, lane]
                for j in range(i, size):
                    target, source = rest[i, j], rest[k, j]
                    for lane in range(len(column)):
                        target[lane] -= column[lane] * source[lane]
    return counts[: len(matrices)]
