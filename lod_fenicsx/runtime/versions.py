"""How results follow changes: by stamps of what they were made from."""

from typing import Any

import numpy as np

from .compiled import compiled
from .pages import page


def stamp(*arrays: np.ndarray) -> int:
    """A 64-bit number for the contents of some arrays of 64-bit numbers. It is never 0."""
    return hash(tuple(_scrambled_sum(np.ravel(array).view(np.uint64)) for array in arrays)) | 1


def stamps_of_rows(*columns: np.ndarray) -> np.ndarray:
    """One for each row of some columns of integers."""
    words = np.column_stack(columns).astype(np.int64)
    addresses = words.ctypes.data + words.strides[0] * np.arange(len(words))
    table = np.column_stack([addresses, np.full_like(addresses, len(columns))])
    return page_stamps(table, np.arange(len(words)))


@compiled
def page_stamps(table: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """One for each of some pages."""
    stamps = np.empty(len(chosen), np.int64)
    for k in range(len(chosen)):
        stamps[k] = _scrambled_sum(page(table, chosen[k]).view(np.uint64)) | 1
    return stamps


@compiled
def _scrambled_sum(words: np.ndarray) -> int:
    """Of each word and its place. It runs at the speed of memory."""
    total = np.uint64(len(words))
    for i in range(len(words)):
        total += scrambled(words[i] + np.uint64(i + 1) * np.uint64(0x9E3779B97F4A7C15))
    return int(total >> np.uint64(1))


@compiled
def scrambled(z: Any) -> Any:
    """The mixer of SplitMix64."""
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> np.uint64(31)


class Versions[S]:
    """The latest version of a result and the one that it came from, so that going back costs nothing.

    A version is never changed. It comes with a stamp of its inputs on each subdomain, the same on all ranks.
    """

    def __init__(self, small_change: float = 1 / 4) -> None:
        """The origin of a larger share of changes is not kept, or it would double the memory."""
        self._small_change = small_change
        self._kept: list[tuple[np.ndarray, S]] = []

    def nearest(self, stamps: np.ndarray) -> tuple[S | None, np.ndarray]:
        """The version to start from, if any is worth it, and the subdomains where its inputs differ."""
        differences = [np.flatnonzero(known != stamps) for known, _ in self._kept]
        if not differences or min(map(len, differences)) == len(stamps):
            self._kept = []
            return None, np.arange(len(stamps))
        best = int(np.argmin([len(found) for found in differences]))
        self._kept.insert(0, self._kept.pop(best))
        return self._kept[0][1], differences[best]

    def keep(self, stamps: np.ndarray, version: S) -> None:
        """Add the version that was made from the nearest."""
        origins = [each for each in self._kept[:1] if 0 < np.mean(each[0] != stamps) <= self._small_change]
        self._kept = [(stamps, version), *origins]
