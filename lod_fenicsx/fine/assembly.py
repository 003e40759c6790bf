"""Sparse matrices as sums of small dense ones, on a pattern that is found once."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..runtime.compiled import compiled


@compiled
def cells_at_dofs(cells: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells at dof i are `found[starts[i]:starts[i + 1]]`."""
    starts = np.zeros(size + 2, np.int64)
    for c in range(len(cells)):
        for v in range(cells.shape[1]):
            starts[cells[c, v] + 2] += 1
    for i in range(size):
        starts[i + 2] += starts[i + 1]
    found = np.empty(cells.size, np.int32)
    for c in range(len(cells)):
        for v in range(cells.shape[1]):
            found[starts[cells[c, v] + 1]] = c
            starts[cells[c, v] + 1] += 1
    return starts[:-1], found


def pattern(cells: np.ndarray, size: int) -> sp.csr_array:
    """A matrix with an entry for each pair of dofs that share a cell."""
    starts, columns = _pattern(cells, size)
    return sp.csr_array((np.zeros(len(columns), bool), columns, starts), shape=(size, size))


def assemble(
    like: sp.csr_array, cells: np.ndarray, matrices: np.ndarray, onto: np.ndarray | None = None
) -> sp.csr_array:
    """The sum of the cells' matrices, on the pattern of another matrix, and `onto` given entries."""
    values = np.zeros(like.nnz) if onto is None else onto
    _add(like.indptr, like.indices, cells, matrices, values)
    return sp.csr_array((values, like.indices, like.indptr), shape=like.shape)


class SparseBlock(NamedTuple):
    """A square block in SciPy's CSR layout. SciPy's checks would cost more than the work on a small one."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray

    @classmethod
    def of(cls, matrix: sp.csr_array, rows: slice) -> "SparseBlock":
        """One block of a block-diagonal matrix."""
        starts = matrix.indptr[rows.start : rows.stop + 1]
        entries = slice(starts[0], starts[-1])
        return cls(starts - starts[0], matrix.indices[entries] - np.int32(rows.start), matrix.data[entries])

    def tocsr(self) -> sp.csr_array:
        return sp.csr_array(self[::-1], shape=(len(self.indptr) - 1,) * 2)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The product with each row of `vectors`, as rows."""
        return _multiply(*self, np.ascontiguousarray(vectors))


@compiled
def _multiply(starts: np.ndarray, columns: np.ndarray, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    products = np.empty_like(vectors)
    for c in range(len(vectors)):
        for i in range(vectors.shape[1]):
            total = 0.0
            for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                total += values[k] * vectors[c, np.uint32(columns[k])]
            products[c, i] = total
    return products


@compiled
def _pattern(cells: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    first, found = cells_at_dofs(cells, size)
    starts = np.zeros(size + 1, np.int32)
    columns = np.empty(cells.size * cells.shape[1], np.int32)  # an upper bound, mostly never touched
    seen = np.full(size, -1, np.int32)
    count = 0
    for i in range(size):
        for k in range(first[i], first[i + 1]):
            for v in range(cells.shape[1]):
                j = cells[found[k], v]
                if seen[j] != i:
                    seen[j] = i
                    place = count
                    while place > starts[i] and columns[place - 1] > j:
                        columns[place] = columns[place - 1]
                        place -= 1
                    columns[place] = j
                    count += 1
        starts[i + 1] = count
    return starts, columns[:count].copy()


@compiled
def _add(
    starts: np.ndarray, columns: np.ndarray, cells: np.ndarray, matrices: np.ndarray, values: np.ndarray
) -> None:
    for c in range(len(cells)):
        for i in range(cells.shape[1]):
            for j in range(cells.shape[1]):
                place = np.uint32(starts[cells[c, i]])
                while columns[place] != cells[c, j]:
                    place += np.uint32(1)
                values[place] += matrices[c, i, j]
