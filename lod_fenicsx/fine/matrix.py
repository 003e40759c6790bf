"""A sparse matrix for each subdomain, and the products with it."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..decomposition.broken import Decomposition
from ..runtime.compiled import compiled, compiled_in_order, fused_multiply_add, signed, unsigned
from ..runtime.pages import Pages, page
from ..runtime.sorting import places_of
from .assembly import Pattern, rows_of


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
        products = np.empty(vectors.shape)
        _multiply(*self, np.ascontiguousarray(vectors, float), 0, products)
        return products

    def diagonal_places(self) -> np.ndarray:
        return np.flatnonzero(self.indices == np.arange(len(self.indptr) - 1).repeat(np.diff(self.indptr)))

    def diagonal(self) -> np.ndarray:
        return self.data[self.diagonal_places()]


class BrokenMatrix(Mapping[int, SparseBlock]):
    """The matrices of a form on the owned subdomains. It never changes."""

    def __init__(self, mesh: Decomposition, pattern: Pattern, entries: Pages) -> None:
        self.mesh, self.pattern, self.entries = mesh, pattern, entries

    def __getitem__(self, T: int) -> SparseBlock:
        t = self.mesh.owned.index(T)
        indptr, indices = rows_of.py_func(self.pattern, t)  # type: ignore[attr-defined]
        return SparseBlock(indptr, indices, self.entries[t])

    def __iter__(self) -> Iterator[int]:
        return iter(self.mesh.owned)

    def __len__(self) -> int:
        return len(self.mesh.owned)

    def times(self, u: np.ndarray) -> np.ndarray:
        """The broken load that it makes of a broken function, or of each row of them."""
        rows = np.ascontiguousarray(np.atleast_2d(u), float)
        return _multiply_all(self.pattern, self.entries.table, rows, False).reshape(u.shape)

    def sizes_times(self, rows: np.ndarray) -> np.ndarray:
        """The same with the sizes of its entries, for rows. It bounds the terms that cancel in a product."""
        return _multiply_all(self.pattern, self.entries.table, np.ascontiguousarray(rows), True)

    def times_precisely(self, u: np.ndarray) -> np.ndarray:
        """For one function, in twice the precision. In a floating inclusion terms cancel by the contrast."""
        return _multiply_precisely(self.pattern, self.entries.table, np.ascontiguousarray(u))

    def diagonal(self, places: np.ndarray | None = None) -> np.ndarray:
        """As a broken vector, or only on the subdomains at some places among the owned."""
        places = np.arange(len(self)) if places is None else places
        diagonal = np.empty(np.diff(self.pattern.dof_starts)[places].sum())
        _take_diagonal(self.pattern, self.entries.table, places, diagonal)
        return diagonal

    def summed(self, copies: np.ndarray, at: np.ndarray, size: int, is_upper: bool = False) -> sp.csr_array:
        """The sum of the rows and columns of some broken dofs, each in the place that `at` gives it."""
        numbers = np.full(len(self.mesh.dofs), -1, np.int32)
        numbers[copies] = at
        most = self.pattern.entry_starts[-1]  # Only what is filled takes memory.
        indptr, indices, values = np.zeros(size + 1, np.int32), np.empty(most, np.int32), np.empty(most)
        holders = self.mesh.dof_subdomains() - self.mesh.owned.start
        _sum(
            self.pattern, self.entries.table, holders, copies, at, numbers, is_upper, indptr, indices, values
        )
        matrix = sp.csr_array((values[: indptr[-1]], indices[: indptr[-1]], indptr), shape=(size, size))
        matrix.sum_duplicates()
        return matrix


def positive(diagonal: np.ndarray, block: int) -> np.ndarray:
    """A scale for each dof. Across a bar of a truss there is no stiffness, and the node's stands in."""
    diagonal = np.abs(diagonal)
    stiffest = np.maximum.reduce([diagonal[i::block] for i in range(block)]).repeat(block)
    return np.where(diagonal > 1e-14 * stiffest, diagonal, stiffest)


def positive_diagonal(K: SparseBlock, block: int) -> np.ndarray:
    return positive(K.diagonal(), block)


@compiled
def _multiply(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    vectors: np.ndarray,
    first: int,
    products: np.ndarray,
) -> None:
    for c in range(len(vectors)):
        vector, product = vectors[c, first:], products[c, first:]
        for i in range(len(starts) - 1):
            total = 0.0
            for k in range(unsigned(starts[i]), unsigned(starts[i + 1])):
                total += values[k] * vector[np.uint32(columns[k])]
            product[i] = total


@compiled
def _multiply_all(pattern: Pattern, table: np.ndarray, vectors: np.ndarray, is_absolute: bool) -> np.ndarray:
    products = np.empty_like(vectors)
    for t in range(len(table)):
        (starts, columns), values = rows_of(pattern, t), page(table, t)
        if is_absolute:
            entries, values = values, np.empty(len(values))
            for k in range(len(values)):
                values[k] = abs(entries[k])
        _multiply(starts, columns, values, vectors, pattern.dof_starts[t], products)
    return products


@compiled_in_order
def _multiply_precisely(pattern: Pattern, table: np.ndarray, broken: np.ndarray) -> np.ndarray:
    """Collects what each product and each sum has rounded away."""
    product = np.empty_like(broken)
    for t in range(len(table)):
        (starts, columns), values, first = rows_of(pattern, t), page(table, t), pattern.dof_starts[t]
        vector = broken[first:]
        for i in range(len(starts) - 1):
            total = lost = 0.0
            for k in range(unsigned(starts[i]), unsigned(starts[i + 1])):
                entry = vector[np.uint32(columns[k])]
                term = values[k] * entry
                before, total = total, total + term
                added = total - before
                lost_in_sum = (before - (total - added)) + (term - added)
                lost += fused_multiply_add(values[k], entry, -term) + lost_in_sum
            product[first + i] = total + lost
    return product


@compiled
def _take_diagonal(pattern: Pattern, table: np.ndarray, chosen: np.ndarray, diagonal: np.ndarray) -> None:
    count = 0
    for t in chosen:
        values = page(table, t)
        for dof in range(pattern.dof_starts[t], pattern.dof_starts[t + 1]):
            diagonal[count] = values[pattern.diagonal[dof]]
            count += 1


@compiled
def _sum(
    pattern: Pattern,
    table: np.ndarray,
    holders: np.ndarray,
    copies: np.ndarray,
    at: np.ndarray,
    numbers: np.ndarray,
    is_upper: bool,
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
) -> None:
    """Put the rows of each dof's copies end to end."""
    bounds, places = places_of(at, signed(0), len(indptr) - 1)
    count = 0
    for i in range(len(indptr) - 1):
        for place in places[bounds[i] : bounds[i + 1]]:
            t = holders[copies[place]]
            (starts, columns), entries, first = rows_of(pattern, t), page(table, t), pattern.dof_starts[t]
            for k in range(starts[copies[place] - first], starts[copies[place] - first + 1]):
                j = numbers[first + columns[k]]
                if j >= i * is_upper:
                    indices[count], values[count] = j, entries[k]
                    count += 1
        indptr[i + 1] = count
