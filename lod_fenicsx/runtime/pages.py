"""An array of numbers for each subdomain, of which a new version shares those that did not change."""

import numba
import numpy as np

from .compiled import compiled, pointer
from .rows import starts_of


class Pages:
    """The pages lie end to end in one array, but for the few that a small change has replaced.

    Attributes:
        table: A row for each page, with its address and its size. Compiled loops read it with `page`.
    """

    def __init__(self, sizes: np.ndarray, dtype: type = np.float64) -> None:
        """All numbers are left undefined."""
        starts, self._dtype = starts_of(sizes), dtype
        self._whole: np.ndarray = np.empty(starts[-1], dtype)
        self._starts, self._replaced = starts, dict[int, np.ndarray]()
        self.table = np.column_stack([self._whole.ctypes.data + self._whole.itemsize * starts[:-1], sizes])

    def __getitem__(self, i: int) -> np.ndarray:
        found = self._replaced.get(i)
        return self._whole[self._starts[i] : self._starts[i + 1]] if found is None else found

    def renewed(self, chosen: np.ndarray) -> "Pages":
        """A version in which the chosen pages are new, and undefined."""
        sizes = self.table[:, 1]
        if 2 * len(chosen) > len(sizes):
            new = Pages(sizes, self._dtype)
            for i in np.setdiff1d(np.arange(len(sizes)), chosen).tolist():
                new[i][:] = self[i]
            return new
        new = object.__new__(Pages)
        fresh = {i: np.empty(sizes[i], self._dtype) for i in chosen.tolist()}
        vars(new).update(vars(self), _replaced=self._replaced | fresh, table=self.table.copy())
        new.table[chosen, 0] = [each.ctypes.data for each in fresh.values()]
        return new

    def joined(self) -> np.ndarray:
        """All pages end to end. Do not write to it."""
        return np.concatenate([self[i] for i in range(len(self.table))]) if self._replaced else self._whole


@compiled
def page(table: np.ndarray, i: int) -> np.ndarray:
    """One page. The caller keeps the `Pages` alive."""
    return numba.carray(pointer(table[i, 0]), table[i, 1], np.float64)


@compiled
def short_page(table: np.ndarray, i: int) -> np.ndarray:
    """The same for 16-bit integers."""
    return numba.carray(pointer(table[i, 0]), table[i, 1], np.int16)
