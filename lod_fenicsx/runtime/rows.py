"""Small containers for data that differs in size from one subdomain to the next."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .compiled import compiled


class Rows(NamedTuple):
    """Vectors on one subdomain, each a part of the function that its key names. Keys ascend."""

    keys: np.ndarray
    values: np.ndarray

    @classmethod
    def none(cls, width: int) -> "Rows":
        return cls(np.zeros(0, np.int64), np.zeros((0, width)))

    def where(self, chosen: np.ndarray) -> "Rows":
        return Rows(self.keys[chosen], self.values[chosen])

    def on(self, keys: np.ndarray) -> np.ndarray:
        """The rows for some keys that include all of these, with zeros for the others."""
        values = np.zeros((len(keys), self.values.shape[1]))
        values[keys.searchsorted(self.keys)] = self.values
        return values


def add(parts: Sequence[Rows]) -> Rows:
    """The sum, key by key."""
    keys = np.unique(joined(part.keys for part in parts))
    return Rows(keys, np.sum([part.on(keys) for part in parts], axis=0))


def joined(keys: Iterable[np.ndarray]) -> np.ndarray:
    """Any number of integer arrays, end to end."""
    return np.concatenate([np.zeros(0, np.int64), *keys])


def starts_of(lengths: Sequence[int] | np.ndarray) -> np.ndarray:
    """Where each of some runs begins, and where the last ends."""
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def counting(lengths: np.ndarray) -> np.ndarray:
    """0, 1, 2 and so on, in each of some runs."""
    starts = starts_of(lengths)
    return np.arange(starts[-1]) - starts[:-1].repeat(lengths)


def ranges(starts: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The places in some runs, end to end."""
    first, lengths = starts[chosen], starts[chosen + 1] - starts[chosen]
    return np.repeat(first - starts_of(lengths)[:-1], lengths) + np.arange(lengths.sum())


def batches(sizes: np.ndarray, most: int) -> list[np.ndarray]:
    """The numbers of some items, in runs whose sizes add up to about `most`."""
    return np.split(np.arange(len(sizes)), 1 + np.flatnonzero(np.diff(np.cumsum(sizes) // most)))


@compiled
def places_in(some: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Where each of some ascending numbers is found in another ascending list, or -1."""
    places, k = np.full(len(some), -1), 0
    for i in range(len(some)):
        while k < len(numbers) and numbers[k] < some[i]:
            k += 1
        if k < len(numbers) and numbers[k] == some[i]:
            places[i] = k
    return places


def is_among(keys: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    """As `numpy.isin`, but quick for a few keys in a long list."""
    return ascending.searchsorted(keys) < ascending.searchsorted(keys, side="right")


class Ragged(NamedTuple):
    """The numbers of subdomain T are `items[starts[T]:starts[T + 1]]`."""

    starts: np.ndarray
    items: np.ndarray

    @classmethod
    def of_rows(cls, matrix: sp.sparray) -> "Ragged":
        """The columns of each row's entries, ascending. It sorts a CSR matrix in place."""
        rows = matrix.tocsr()
        rows.sort_indices()
        return cls(rows.indptr.astype(np.int64), rows.indices.astype(np.int64))

    def at(self, T: int) -> np.ndarray:
        return self.items[self.starts[T] : self.starts[T + 1]]
