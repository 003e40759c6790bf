"""Which rows of C still constrain anything, and are independent, once they are cut to a patch."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..runtime.compiled import compiled
from ..runtime.rows import Ragged
from .skeleton import Skeleton

NEGLIGIBLE = 1e-10


class CutRows:
    """The columns of C at one rank's dofs, followed by those that stand for the subdomains' interiors."""

    def __init__(self, skeleton: Skeleton) -> None:
        self._skeleton = skeleton
        extra, entries, size = {}, [], len(skeleton.slots)
        for T, block in skeleton.blocks.items():
            variables = skeleton.variables.at(T)
            dofs = len(variables) - len(block.cut)
            extra[T] = np.arange(size, size + block.cut.shape[1] - dofs)
            size += len(extra[T])
            i, j = np.nonzero(block.cut)
            entries.append(
                (block.cut[i, j], np.concatenate([variables[:dofs], extra[T]])[j], variables[dofs + i])
            )
        values, rows, columns = (np.concatenate(part) for part in zip(*entries))
        self._extra = Ragged.of(skeleton.mesh.size, extra)
        places = rows.astype(np.int32), columns.astype(np.int32)
        self._matrix = sp.csr_array((values, places), shape=(size, len(skeleton.slots)))
        self._places = np.zeros(len(skeleton.slots), np.int64)

    def independent(self, patch: np.ndarray, active: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Of the multipliers in the current patch, those whose rows are needed."""
        if not len(multipliers):
            return multipliers
        matrix = self._matrix
        self._places[multipliers] = np.arange(len(multipliers))
        rows = _rows(patch, active, *self._extra)
        gram = _gram(rows, matrix.indptr, matrix.indices, matrix.data, self._places, len(multipliers))
        norms = np.sqrt(gram.diagonal())
        real = norms >= NEGLIGIBLE
        multipliers, norms = multipliers[real], norms[real]
        if len(multipliers) < 2:
            return multipliers
        # The Gram matrix is quick but squares the condition number: it can only show clear independence.
        if scipy.linalg.lapack.dpstrf(gram[real][:, real] / norms / norms[:, None], tol=1e-8)[2] == len(
            norms
        ):
            return multipliers
        R, order = scipy.linalg.qr(matrix[rows][:, multipliers].toarray() / norms, mode="r", pivoting=True)
        return np.sort(multipliers[order[: np.count_nonzero(np.abs(R.diagonal()) >= NEGLIGIBLE)]])


@compiled
def _rows(patch: np.ndarray, active: np.ndarray, starts: np.ndarray, extra: np.ndarray) -> np.ndarray:
    count = len(active)
    for T in patch:
        count += starts[T + 1] - starts[T]
    rows = np.empty(count, np.int64)
    for k in range(len(active)):
        rows[k] = active[k]
    for T in patch:
        for k in range(starts[T], starts[T + 1]):
            count -= 1
            rows[count] = extra[k]
    return rows


@compiled
def _gram(
    rows: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    places: np.ndarray,
    size: int,
) -> np.ndarray:
    """The upper triangle of C Cᵀ."""
    gram = np.zeros((size, size))
    for row in rows:
        end = np.uint64(starts[row + 1])
        for i in range(np.uint64(starts[row]), end):
            first = np.uint64(places[np.uint32(columns[i])])
            for j in range(i, end):
                gram[first, np.uint64(places[np.uint32(columns[j])])] += values[i] * values[j]
    return gram
