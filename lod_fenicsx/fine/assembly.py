"""A subdomain's sparse matrix, as a sum of small dense ones on a pattern that is found once."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..runtime.compiled import compiled, compiled_in_order, fused_multiply_add


class SparseBlock(NamedTuple):
    """A square matrix in SciPy's CSR layout. SciPy's checks would cost more than the work on a small one."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray

    def tocsr(self) -> sp.csr_array:
        return sp.csr_array(self[::-1], shape=(len(self.indptr) - 1,) * 2)

    def having(self, data: np.ndarray) -> "SparseBlock":
        """Other entries on the same pattern."""
        return SparseBlock(self.indptr, self.indices, data)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The product with each row of `vectors`, as rows."""
        return _multiply(*self, np.ascontiguousarray(vectors))

    def times_precisely(self, vector: np.ndarray) -> np.ndarray:
        """The product in twice the precision. In a floating inclusion its terms cancel by the contrast."""
        return _multiply_precisely(*self, vector)

    def diagonal_places(self) -> np.ndarray:
        return _diagonal_places(self.indptr, self.indices)

    def diagonal(self) -> np.ndarray:
        return self.data[self.diagonal_places()]


class Pattern(NamedTuple):
    """An entry for each pair of dofs that share a cell. Each node has `block` dofs."""

    indptr: np.ndarray
    indices: np.ndarray
    block: int

    @classmethod
    def of(cls, cells: np.ndarray, nodes: int, block: int) -> "Pattern":
        return cls(*_pattern(cells, nodes, block), block)

    def assemble(self, *terms: tuple[np.ndarray, np.ndarray]) -> SparseBlock:
        """The sum of some terms. Each has the nodes of some cells, and a matrix for each cell."""
        data = np.zeros(len(self.indices))
        for cells, matrices in terms:
            _add(self.indptr, self.indices, self.block, cells, matrices, data)
        return SparseBlock(self.indptr, self.indices, data)


def positive_diagonal(K: SparseBlock, block: int) -> np.ndarray:
    """A scale for each dof. Across a bar of a truss there is no stiffness, and the node's stands in."""
    diagonal = np.abs(K.diagonal()).reshape(-1, block)
    stiffest = diagonal.max(axis=1, keepdims=True)
    return np.where(diagonal > 1e-14 * stiffest, diagonal, stiffest).ravel()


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


@compiled_in_order
def _multiply_precisely(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, vector: np.ndarray
) -> np.ndarray:
    """Collects what each product and each sum has rounded away."""
    product = np.empty_like(vector)
    for i in range(len(vector)):
        total = lost = 0.0
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            entry = vector[np.uint32(columns[k])]
            term = values[k] * entry
            before, total = total, total + term
            added = total - before
            lost += fused_multiply_add(values[k], entry, -term) + (
                (before - (total - added)) + (term - added)
            )
        product[i] = total + lost
    return product


@compiled
def _diagonal_places(starts: np.ndarray, columns: np.ndarray) -> np.ndarray:
    places = np.empty(len(starts) - 1, np.int64)
    for i in range(len(places)):
        places[i] = _find(columns, starts[i], starts[i + 1] - starts[i], 1, i)
    return places


@compiled
def _find(columns: np.ndarray, first: int, count: int, stride: int, column: int) -> int:
    """The place of a column among every `stride`-th of a row's, by bisection."""
    while count > 1:
        half = count // 2
        first += half * stride * (columns[np.uint64(first + half * stride)] <= column)
        count -= half
    return first


@compiled
def _pattern(cells: np.ndarray, size: int, block: int) -> tuple[np.ndarray, np.ndarray]:
    first, found = cells_at_dofs(cells, size)
    # Node i joins the lists of its neighbours in ascending order of i, so that they need no sorting.
    bounds = first * cells.shape[1]
    ends, neighbours = bounds[:-1].copy(), np.empty(bounds[-1], np.int32)
    seen, count = np.full(size, -1, np.int32), 0
    for i in range(size):
        for k in range(first[i], first[i + 1]):
            for v in range(cells.shape[1]):
                j = np.uint32(cells[found[k], v])
                if seen[j] != i:
                    seen[j], neighbours[ends[j]] = i, i
                    ends[j] += 1
                    count += 1
    starts, columns = np.zeros(size * block + 1, np.int32), np.empty(count * block * block, np.int32)
    count = 0
    for i in range(size):
        for component in range(block):
            for k in range(bounds[i], ends[i]):
                for other in range(block):
                    columns[count] = neighbours[k] * block + other
                    count += 1
            starts[i * block + component + 1] = count
    return starts, columns


@compiled
def _add(
    starts: np.ndarray,
    columns: np.ndarray,
    block: int,
    cells: np.ndarray,
    matrices: np.ndarray,
    values: np.ndarray,
) -> None:
    for c in range(len(cells)):
        for i in range(cells.shape[1]):
            first = starts[cells[c, i] * block]
            width = starts[cells[c, i] * block + 1] - first
            nodes = width if block == 1 else width // block
            for j in range(cells.shape[1]):
                place = _find(columns, first, nodes, block, cells[c, j] * block)
                if block == 1:
                    values[np.uint64(place)] += matrices[c, i, j]
                    continue
                for a in range(block):
                    for b in range(block):
                        values[place + a * width + b] += matrices[c, i * block + a, j * block + b]
