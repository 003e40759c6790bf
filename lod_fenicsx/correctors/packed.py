"""Symmetric matrices in LAPACK's packed storage. In 3D, the subdomains' are most of the memory."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

FEW_ROWS = 4  # Up to so many vectors, a pass over the matrix for each is quicker than unpacking it.


class Packed(NamedTuple):
    """The entries [i, j] with j >= i, row by row: the lower triangle, as Fortran sees it."""

    size: int
    entries: np.ndarray

    @classmethod
    def of(cls, upper: np.ndarray) -> "Packed":
        """From a square array, of which the entries below the diagonal are not read."""
        return cls(len(upper), lapack.dtrttp(upper.T, uplo="L")[0] if len(upper) else np.zeros(0))

    def upper(self) -> np.ndarray:
        """A square array with zeros below the diagonal."""
        return lapack.dtpttr(self.size, self.entries, uplo="L")[0].T if self.size else np.zeros((0, 0))

    def leading(self, size: int) -> "Packed":
        return self if size == self.size else Packed.of(self.upper()[:size, :size])

    def diagonal(self) -> np.ndarray:
        i = np.arange(self.size)
        return self.entries[i * self.size - i * (i - 1) // 2]

    def times(self, rows: np.ndarray) -> np.ndarray:
        """The product with each row, as rows."""
        if not rows.size:
            return np.zeros(rows.shape)
        if len(rows) > FEW_ROWS:
            return blas.dsymm(1.0, self.upper().T, rows.T, lower=True).T
        return np.array([*map(self.times_one, rows)])

    def times_one(self, vector: np.ndarray) -> np.ndarray:
        return blas.dspmv(self.size, 1.0, self.entries, vector, lower=True)


class Cholesky:
    """The packed factor of a matrix plus the least multiple of a diagonal that has one."""

    def __init__(self, upper: np.ndarray, diagonal: np.ndarray, least: float = 0) -> None:
        for shift in (0, *np.logspace(-15, 3, 10)):
            shifted = upper.copy()
            shifted.flat[:: len(upper) + 1] += (least + shift) * diagonal
            factor, failed = lapack.dpotrf(shifted.T, lower=True, clean=False, overwrite_a=True)
            if not failed:
                self._factor = Packed.of(factor.T)
                return
        raise RuntimeError("A subdomain's matrix is far from definite. Check the signs of the terms of a.")

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """For a vector, or each row of them."""
        columns = rhs.reshape(-1, self._factor.size).T
        return lapack.dpptrs(*self._factor, columns, lower=True)[0].T.reshape(rhs.shape)
