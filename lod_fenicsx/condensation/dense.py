"""Cholesky's method on a dense symmetric matrix, of which only the entries [i, j] with j >= i are read.

Fortran sees these as the lower triangle.
"""

import numpy as np

from ..runtime.compiled import L, N, T, compiled, fortran, ref, signed, unsigned

dgemm = fortran("blas", "dgemm", 13)
dsyrk = fortran("blas", "dsyrk", 10)
STRIP = 16  # pivots, which plain loops eliminate between two calls of DGEMM. It is a power of two.
NARROW = 64  # Up to this size, DGEMM makes a whole square sooner than DSYRK makes half.


@compiled
def eliminate(front: np.ndarray, p: int) -> bool:
    """The factor's columns replace the first p rows, and the Schur complement the rest. Tells if it can."""
    m = len(front)
    for first in range(0, p, STRIP):
        last = min(first + STRIP, p)
        if first:
            # As in a recursion: each finished block of strips is applied to as many that follow it.
            block = first & -first
            _subtract_products(front, first - block, first, min(block, p - first))
        for i in range(first, last):
            _subtract_rows(front, i, first)
            if not front[i, i] > 0:
                return False
            scale = 1 / np.sqrt(front[i, i])
            for j in range(unsigned(i), unsigned(m)):
                front[i, j] *= scale
    if p and m - p > NARROW:
        rows, rest = front[0, p:].ctypes, front[p, p:].ctypes
        dsyrk(ref(L), ref(N), ref(m - p), ref(p), ref(-1.0), rows, ref(m), ref(1.0), rest, ref(m))
    elif p and m > p:
        _subtract_products(front, signed(0), p, m - p)
    return True


@compiled
def _subtract_products(front: np.ndarray, start: int, first: int, count: int) -> None:
    """Apply the pivots from `start` up to `first` to the rows that follow them."""
    m, done = len(front), front[start, first:].ctypes
    shape = ref(N), ref(T), ref(m - first), ref(count), ref(first - start)
    dgemm(*shape, ref(-1.0), done, ref(m), done, ref(m), ref(1.0), front[first, first:].ctypes, ref(m))


@compiled
def _subtract_rows(front: np.ndarray, i: int, first: int) -> None:
    """Apply the pivots from `first` on to row i, four in each pass."""
    row = front[i, i:]
    for k in range(first, i, 4):
        a, b, c, d = (
            front[k, i:],
            front[min(k + 1, i - 1), i:],
            front[min(k + 2, i - 1), i:],
            front[min(k + 3, i - 1), i:],
        )
        u, v, w, z = a[0], b[0] * (k + 1 < i), c[0] * (k + 2 < i), d[0] * (k + 3 < i)
        for j in range(len(row)):
            row[j] -= u * a[j] + v * b[j] + w * c[j] + z * d[j]


@compiled
def pack(square: np.ndarray, first: int, stop: int, packed: np.ndarray) -> None:
    """Copy some rows from their diagonal on, end to end. To the last row, it is LAPACK's packed storage."""
    count = 0
    for i in range(first, stop):
        row, target = square[i, i:], packed[count:]
        for j in range(len(row)):
            target[j] = row[j]
        count += len(row)


@compiled
def packed_size(rows: int, width: int) -> int:
    """The numbers in the first rows of a triangle, and so the place of the next row's diagonal entry."""
    return rows * width - rows * (rows - 1) // 2
