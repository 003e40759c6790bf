"""A small dense matrix for each of many subdomains, and compiled arithmetic on all of them at once."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .compiled import L, N, T, compiled, doubles, fortran, pointer, ref
from .pages import Pages
from .rows import counting, starts_of
from .versions import page_stamps

ADDRESS, HEIGHT, WIDTH, STRIDE, BASE = range(5)  # the columns of `Matrices.table`
FEW_ROWS = 4  # Up to so many vectors, a pass over a packed matrix for each is quicker than unpacking it.

dgemm, dgemv = fortran("blas", "dgemm", 13), fortran("blas", "dgemv", 11)
dspmv, dsymm = fortran("blas", "dspmv", 9), fortran("blas", "dsymm", 12)
dtpttr = fortran("lapack", "dtpttr", 6)


class Matrices:
    """Each operation pairs the i-th matrices of its operands. Parts of them are views, as in NumPy.

    New matrices lie end to end in one array.

    Attributes:
        table: A row for each matrix, which compiled loops read: its address, its shape, the numbers from one
            of its rows to the next, and the address of the array that it lies in.
    """

    def __init__(self, table: np.ndarray, arrays: np.ndarray, is_transposed: bool = False) -> None:
        self.table, self._arrays, self._is_transposed = table, arrays, is_transposed

    @classmethod
    def zeros(cls, heights: np.ndarray, widths: np.ndarray) -> Self:
        return cls.over(np.zeros(heights @ widths), heights, widths)

    @classmethod
    def identities(cls, sizes: np.ndarray) -> Self:
        entries = np.zeros(sizes @ sizes)
        entries[_diagonal_places(sizes)] = 1
        return cls.over(entries, sizes, sizes)

    @classmethod
    def over(cls, entries: np.ndarray, heights: np.ndarray | int, widths: np.ndarray | int) -> Self:
        """Views of an array that holds them end to end."""
        return cls._within(entries, starts_of(np.multiply(heights, widths))[:-1], heights, widths, widths)

    @classmethod
    def side_by_side(cls, rows: np.ndarray, starts: np.ndarray) -> Self:
        """Views of the runs of columns of one matrix, such as rows of broken vectors."""
        return cls._within(rows, starts[:-1], len(rows), np.diff(starts), rows.shape[1])

    @classmethod
    def of(cls, matrices: Sequence[np.ndarray]) -> Self:
        """Copies of some arrays."""
        heights, widths = np.array([each.shape for each in matrices], np.int64).reshape(-1, 2).T
        return cls.over(np.concatenate([np.zeros(0), *matrices], axis=None), heights, widths)

    @classmethod
    def of_pages(cls, pages: Pages) -> Self:
        """Each page as a single row. They serve as operands only."""
        addresses, sizes = pages.table.T
        table = np.column_stack([addresses, np.ones_like(sizes), sizes, sizes, addresses])
        return cls(table, _repeated(pages, len(table)))

    @classmethod
    def chained(cls, parts: Sequence["Matrices"]) -> Self:
        return cls(np.concatenate([p.table for p in parts]), np.concatenate([p._arrays for p in parts]))

    @property
    def heights(self) -> np.ndarray:
        return self.table[:, HEIGHT]

    @property
    def widths(self) -> np.ndarray:
        return self.table[:, WIDTH]

    @property
    def T(self) -> "Matrices":
        """The transposes, as a factor of a product."""
        return Matrices(self.table, self._arrays, True)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, i: int) -> np.ndarray:
        address, height, width, stride, base = self.table[i].tolist()
        if not height * width:
            return np.zeros((height, width))
        return np.ndarray((height, width), float, self._arrays[i], address - base, (8 * stride, 8))

    def __reduce__(self) -> tuple[Any, ...]:
        return Matrices.over, (self.entries(), self.heights, self.widths)

    def take(self, chosen: np.ndarray) -> "Matrices":
        return Matrices(self.table[chosen], self._arrays[chosen])

    def rows(self, first: np.ndarray | int, stop: np.ndarray | None = None) -> "Matrices":
        return self._part(HEIGHT, first, stop, self.table[:, STRIDE])

    def columns(self, first: np.ndarray | int, stop: np.ndarray | None = None) -> "Matrices":
        return self._part(WIDTH, first, stop, 1)

    def row_addresses(self) -> np.ndarray:
        """Of all rows of all matrices."""
        first, strides = (self.table[:, column].repeat(self.heights) for column in (ADDRESS, STRIDE))
        return first + 8 * strides * counting(self.heights)

    def entries(self) -> np.ndarray:
        """A copy of all of them, end to end."""
        entries = np.zeros(self.heights @ self.widths)
        Matrices.over(entries, self.heights, self.widths).add(self)
        return entries

    def copy(self) -> "Matrices":
        return Matrices.over(self.entries(), self.heights, self.widths)

    def apart(self) -> "Matrices":
        """Copies that each have their own array, so that one can end before the others."""
        table, arrays = self.table.copy(), np.empty(len(self), object)
        for i in range(len(self)):
            arrays[i] = self[i].copy()
        table[:, ADDRESS] = table[:, BASE] = [each.ctypes.data for each in arrays]
        table[:, STRIDE] = self.widths
        return Matrices(table, arrays)

    def replaced(self, chosen: np.ndarray, new: "Matrices") -> "Matrices":
        """A version with new ones in some ascending places."""
        kept = np.delete(np.arange(len(self)), chosen)
        return merged(self.take(kept), new).take(np.concatenate([kept, chosen]).argsort(kind="stable"))

    def diagonals(self) -> "Matrices":
        """Of square ones, each as a row."""
        return Matrices.over(self.entries()[_diagonal_places(self.heights)], 1, self.heights)

    def stamps(self) -> np.ndarray:
        """Of each one's entries."""
        copy = self if np.all((self.table[:, STRIDE] == self.widths) | (self.heights < 2)) else self.copy()
        pages = np.column_stack([copy.table[:, ADDRESS], copy.heights * copy.widths])
        return page_stamps(pages, np.arange(len(pages)))

    def add(self, other: "Matrices", factor: float = 1.0) -> None:
        """Shorter rows go to the first columns."""
        add_rows(self.row_addresses(), other.row_addresses(), other.widths.repeat(other.heights), factor)

    def add_product(self, left: "Matrices", right: "Matrices", factor: float = 1.0) -> None:
        _add_products(self.table, left.table, right.table, left._is_transposed, right._is_transposed, factor)

    def add_symmetric_product(self, left: "Matrices", packed: "Matrices", factor: float = 1.0) -> None:
        """The right factors are given by the rows of their upper triangles, end to end."""
        largest = self.widths.max(initial=0, where=self.heights > FEW_ROWS)
        _add_symmetric_products(self.table, left.table, packed.table, factor, np.empty(largest**2))

    def __matmul__(self, right: "Matrices") -> "Matrices":
        heights = self.widths if self._is_transposed else self.heights
        product = Matrices.zeros(heights, right.heights if right._is_transposed else right.widths)
        product.add_product(self, right)
        return product

    def scale_columns(self, factors: "Matrices") -> None:
        """By a single row for each matrix."""
        _scale_columns(self.table, factors.table)

    def gather_columns(self, wide: "Matrices", starts: np.ndarray, columns: np.ndarray) -> None:
        """Fill the i-th matrix with the columns of a wide one that are listed from `starts[i]` on."""
        _copy_columns(self.table, wide.table, starts, columns, False)

    def scatter_columns(self, wide: "Matrices", starts: np.ndarray, columns: np.ndarray) -> None:
        """The same copy, the other way."""
        _copy_columns(self.table, wide.table, starts, columns, True)

    @classmethod
    def _within(cls, array: np.ndarray, offsets: np.ndarray, heights: Any, widths: Any, strides: Any) -> Self:
        assert array.flags.c_contiguous and array.dtype == np.float64
        table, base = np.empty((len(offsets), 5), np.int64), array.ctypes.data
        for column, values in enumerate((base + 8 * offsets, heights, widths, strides, base)):
            table[:, column] = values
        return cls(table, _repeated(array, len(table)))

    def _part(self, axis: int, first: np.ndarray | int, stop: np.ndarray | None, step: Any) -> "Matrices":
        table = self.table.copy()
        table[:, axis] = (table[:, axis] if stop is None else stop) - first
        table[:, ADDRESS] += 8 * first * step
        return Matrices(table, self._arrays)


def merged(kept: Matrices, new: Matrices) -> Matrices:
    """Both in turn. The fewer are copied apart, or they would keep their whole array alive."""
    return Matrices.chained([kept, new.apart()] if len(new) < len(kept) else [kept.apart(), new])


def _diagonal_places(sizes: np.ndarray) -> np.ndarray:
    return starts_of(sizes**2)[:-1].repeat(sizes) + counting(sizes) * (sizes + 1).repeat(sizes)


def _repeated(thing: object, count: int) -> np.ndarray:
    things = np.empty(count, object)
    things.fill(thing)
    return things


@compiled
def add_rows(targets: np.ndarray, sources: np.ndarray, lengths: np.ndarray, factor: float) -> None:
    """Rows are given by their addresses."""
    for i in range(len(targets)):
        target, source = doubles(targets[i]), doubles(sources[i])
        for j in range(lengths[i]):
            target[j] += factor * source[j]


@compiled
def _add_products(
    sums: np.ndarray, lefts: np.ndarray, rights: np.ndarray, turn_left: bool, turn_right: bool, factor: float
) -> None:
    """Fortran sees the transposes, so the factors change places."""
    for i in range(len(sums)):
        m, n, k = sums[i, HEIGHT], sums[i, WIDTH], lefts[i, HEIGHT if turn_left else WIDTH]
        if m * n * k == 0:
            continue
        A, B, C = pointer(lefts[i, ADDRESS]), pointer(rights[i, ADDRESS]), pointer(sums[i, ADDRESS])
        turn, stride, one = ref(T if turn_right else N), ref(rights[i, STRIDE]), ref(1.0)
        if m == 1 and not turn_left:
            width, height = ref(rights[i, WIDTH]), ref(rights[i, HEIGHT])
            dgemv(turn, width, height, ref(factor), B, stride, A, ref(1), one, C, ref(1))
        else:
            shape = turn, ref(T if turn_left else N), ref(n), ref(m), ref(k)
            dgemm(*shape, ref(factor), B, stride, A, ref(lefts[i, STRIDE]), one, C, ref(sums[i, STRIDE]))


@compiled
def _add_symmetric_products(
    sums: np.ndarray, lefts: np.ndarray, packed: np.ndarray, factor: float, square: np.ndarray
) -> None:
    for i in range(len(sums)):
        m, n, S = sums[i, HEIGHT], sums[i, WIDTH], pointer(packed[i, ADDRESS])
        A, C, a, c = lefts[i, ADDRESS], sums[i, ADDRESS], lefts[i, STRIDE], sums[i, STRIDE]
        if n and m > FEW_ROWS:
            dtpttr(ref(L), ref(n), S, square.ctypes, ref(n), ref(0))
            shape = ref(L), ref(L), ref(n), ref(m)
            dsymm(
                *shape, ref(factor), square.ctypes, ref(n), pointer(A), ref(a), ref(1.0), pointer(C), ref(c)
            )
        elif n:
            for row in range(m):
                x, y = pointer(A + 8 * a * row), pointer(C + 8 * c * row)
                dspmv(ref(L), ref(n), ref(factor), S, x, ref(1), ref(1.0), y, ref(1))


@compiled
def _scale_columns(matrices: np.ndarray, factors: np.ndarray) -> None:
    for i in range(len(matrices)):
        scales = doubles(factors[i, ADDRESS])
        for r in range(matrices[i, HEIGHT]):
            row = doubles(matrices[i, ADDRESS] + 8 * r * matrices[i, STRIDE])
            for j in range(matrices[i, WIDTH]):
                row[j] *= scales[j]


@compiled
def _copy_columns(
    narrow: np.ndarray, wide: np.ndarray, starts: np.ndarray, columns: np.ndarray, is_back: bool
) -> None:
    for i in range(len(narrow)):
        for r in range(narrow[i, HEIGHT]):
            few = doubles(narrow[i, ADDRESS] + 8 * r * narrow[i, STRIDE])
            many = doubles(wide[i, ADDRESS] + 8 * r * wide[i, STRIDE])
            for j in range(narrow[i, WIDTH]):
                if is_back:
                    many[columns[starts[i] + j]] = few[j]
                else:
                    few[j] = many[columns[starts[i] + j]]
