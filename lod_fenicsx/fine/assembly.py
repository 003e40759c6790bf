"""Sparse matrices as sums of small dense ones, on a pattern that is found once."""

import numpy as np
import scipy.sparse as sp

from ..compiled import compiled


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


def assemble(like: sp.csr_array, cells: np.ndarray, matrices: np.ndarray) -> sp.csr_array:
    """The sum of the cells' matrices, on the pattern of another matrix."""
    values = _add(like.indptr, like.indices, cells, matrices)
    return sp.csr_array((values, like.indices, like.indptr), shape=like.shape)


def diagonal_block(matrix: sp.csr_array, rows: slice) -> sp.csr_array:
    """One block of a block-diagonal matrix."""
    starts = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(starts[0], starts[-1])
    columns = matrix.indices[entries] - np.int32(rows.start)
    return sp.csr_array((matrix.data[entries], columns, starts - starts[0]), shape=(len(starts) - 1,) * 2)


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
def _add(starts: np.ndarray, columns: np.ndarray, cells: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    values = np.zeros(len(columns))
    for c in range(len(cells)):
        for i in range(cells.shape[1]):
            for j in range(cells.shape[1]):
                place = np.uint32(starts[cells[c, i]])
                while columns[place] != cells[c, j]:
                    place += np.uint32(1)
                values[place] += matrices[c, i, j]
    return values
