"""Products and solves with one packed triangle, for rows of vectors.

They run at the speed of memory. So four rows of the triangle are taken at a time, and serve all the vectors
while they are in the cache. A row is indexed by the column: `row[j]` is its entry in column j.
"""

import numpy as np

from ..runtime.compiled import compiled, signed, unsigned


@compiled
def row_start(size: int, i: int) -> int:
    """Where row i would begin if it had all columns. Past the last row, that is taken again."""
    i = min(i, size - 1)
    return unsigned(i * size - i * (i + 1) // 2)


@compiled
def add_products(S: np.ndarray, size: int, xs: np.ndarray, ys: np.ndarray) -> None:
    """y += S x, for a symmetric S."""
    for i in range(0, size, 4):
        a, b, c, d = (
            row_start(size, i),
            row_start(size, i + 1),
            row_start(size, i + 2),
            row_start(size, i + 3),
        )
        end = min(i + 4, size)
        for v in range(len(xs)):
            if end < size:
                xa, xb, xc, xd = xs[v, i], xs[v, i + 1], xs[v, i + 2], xs[v, i + 3]
                ya = yb = yc = yd = 0.0
                for j in range(unsigned(end), unsigned(size)):
                    sa, sb, sc, sd, x = S[a + j], S[b + j], S[c + j], S[d + j], xs[v, j]
                    ya, yb, yc, yd = ya + sa * x, yb + sb * x, yc + sc * x, yd + sd * x
                    ys[v, j] += sa * xa + sb * xb + sc * xc + sd * xd
                for k, total in enumerate((ya, yb, yc, yd)):
                    ys[v, unsigned(i + k)] += total
            for k in range(unsigned(i), unsigned(end)):
                row = row_start(size, signed(k))
                total = S[row + k] * xs[v, k]
                for j in range(k + unsigned(1), unsigned(end)):
                    total += S[row + j] * xs[v, j]
                    ys[v, j] += S[row + j] * xs[v, k]
                ys[v, k] += total


@compiled
def solve_forward(U: np.ndarray, size: int, xs: np.ndarray) -> None:
    """x ← U⁻ᵀ x. A reciprocal, unlike a quotient, need not wait for the row before."""
    for i in range(0, size, 4):
        a, b, c, d = (
            row_start(size, i),
            row_start(size, i + 1),
            row_start(size, i + 2),
            row_start(size, i + 3),
        )
        end = min(i + 4, size)
        for v in range(len(xs)):
            for k in range(unsigned(i), unsigned(end)):
                row = row_start(size, signed(k))
                value = xs[v, k] = xs[v, k] * (1.0 / U[row + k])
                for j in range(k + unsigned(1), unsigned(end)):
                    xs[v, j] -= U[row + j] * value
            if end < size:
                xa, xb, xc, xd = xs[v, i], xs[v, i + 1], xs[v, i + 2], xs[v, i + 3]
                for j in range(unsigned(end), unsigned(size)):
                    xs[v, j] -= U[a + j] * xa + U[b + j] * xb + U[c + j] * xc + U[d + j] * xd


@compiled
def solve_backward(U: np.ndarray, size: int, xs: np.ndarray) -> None:
    """x ← U⁻¹ x."""
    for i in range((size - 1) // 4 * 4, -1, -4):
        a, b, c, d = (
            row_start(size, i),
            row_start(size, i + 1),
            row_start(size, i + 2),
            row_start(size, i + 3),
        )
        end = min(i + 4, size)
        for v in range(len(xs)):
            if end < size:
                ya = yb = yc = yd = 0.0
                for j in range(unsigned(end), unsigned(size)):
                    x = xs[v, j]
                    ya, yb, yc, yd = (
                        ya + U[a + j] * x,
                        yb + U[b + j] * x,
                        yc + U[c + j] * x,
                        yd + U[d + j] * x,
                    )
                for k, total in enumerate((ya, yb, yc, yd)):
                    xs[v, unsigned(i + k)] -= total
            for k in range(end - 1, i - 1, -1):
                row, here = row_start(size, k), unsigned(k)
                total = xs[v, here]
                for j in range(unsigned(k + 1), unsigned(end)):
                    total -= U[row + j] * xs[v, j]
                xs[v, here] = total * (1.0 / U[row + here])
