"""Vectors on some subdomains, each a part of the function that its key names."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from .compiled import compiled
from .matrices import Matrices, add_rows, merged
from .rows import Rows, batches, is_among, joined, ranges, starts_of
from .versions import stamps_of_rows

BATCH = 2**19  # numbers, which stay in the processor's cache


class BrokenRows:
    """The `Rows` of many subdomains, for work on all at once. `rows[T]` is a view of one's.

    Attributes:
        subdomains: They ascend. One may have no rows.
        keys: Those of all rows, ascending in each subdomain.
        values: A matrix for each subdomain.
    """

    def __init__(self, subdomains: np.ndarray, keys: np.ndarray, values: Matrices) -> None:
        self.subdomains, self.keys, self.values = subdomains, keys, values

    @classmethod
    def of(cls, parts: Mapping[int, Rows]) -> "BrokenRows":
        subdomains = sorted(parts)
        rows = [parts[T] for T in subdomains]
        values = Matrices.of([each.values for each in rows])
        return cls(np.array(subdomains, np.int64), joined(each.keys for each in rows), values)

    @classmethod
    def chained(cls, parts: Sequence["BrokenRows"]) -> "BrokenRows":
        """End to end. The result is in order only if the subdomains ascend from one part to the next."""
        subdomains, keys = joined(p.subdomains for p in parts), joined(p.keys for p in parts)
        return cls(subdomains, keys, Matrices.chained([p.values for p in parts]))

    @property
    def counts(self) -> np.ndarray:
        """How many rows each subdomain has."""
        return self.values.heights

    @cached_property
    def starts(self) -> np.ndarray:
        return starts_of(self.counts)

    @property
    def homes(self) -> np.ndarray:
        """The subdomain of each row."""
        return self.subdomains.repeat(self.counts)

    def __getitem__(self, T: int) -> Rows:
        i = self._places[T]
        return Rows(self.keys[self.starts[i] : self.starts[i + 1]], self.values[i])

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, np.ndarray, Matrices]]:
        return BrokenRows, (self.subdomains, self.keys, self.values)

    def get[D](self, T: int, default: D) -> Rows | D:
        return self[T] if T in self._places else default

    def items(self) -> Iterator[tuple[int, Rows]]:
        return ((T, self[T]) for T in self._places)

    def having(self, values: Matrices) -> "BrokenRows":
        """Other values under the same keys."""
        return BrokenRows(self.subdomains, self.keys, values)

    def named(self, keys: np.ndarray) -> "BrokenRows":
        """The same values under other keys."""
        return BrokenRows(self.subdomains, keys, self.values)

    def take(self, places: np.ndarray) -> "BrokenRows":
        """A view of the subdomains at some places."""
        keys = self.keys[ranges(self.starts, places)]
        return BrokenRows(self.subdomains[places], keys, self.values.take(places))

    def on(self, some: np.ndarray) -> "BrokenRows":
        """A view of those of some ascending subdomains that it has."""
        return self.take(np.flatnonzero(is_among(self.subdomains, some)))

    def filled(self) -> "BrokenRows":
        """A view of the subdomains that have rows."""
        return self.take(np.flatnonzero(self.counts))

    def padded(self, some: np.ndarray, widths: np.ndarray) -> "BrokenRows":
        """A view on exactly these subdomains. Those that it lacks have no rows, of these widths."""
        own, is_missing = self.on(some), ~is_among(some, self.subdomains)
        nothing = Matrices.zeros(np.zeros_like(widths[is_missing]), widths[is_missing])
        both = BrokenRows.chained([own, BrokenRows(some[is_missing], self.keys[:0], nothing)])
        return both.take(both.subdomains.argsort(kind="stable"))

    def stamps(self) -> np.ndarray:
        """Of each subdomain's keys and values."""
        sums = starts_of(stamps_of_rows(self.keys))
        return stamps_of_rows(np.diff(sums[self.starts]), self.values.stamps())

    def batches(self) -> Iterator["BrokenRows"]:
        """Views of a few subdomains at a time."""
        return map(self.take, batches(self.counts * self.values.widths, BATCH))

    def where(self, chosen: np.ndarray) -> "BrokenRows":
        """A copy of the marked rows, on the same subdomains."""
        widths = self.values.widths
        values = Matrices.zeros(np.diff(starts_of(chosen)[self.starts]), widths)
        sources = self.values.row_addresses()[chosen]
        add_rows(values.row_addresses(), sources, widths.repeat(values.heights), 1.0)
        return BrokenRows(self.subdomains, self.keys[chosen], values)

    def add(self, other: "BrokenRows", factor: float = 1.0) -> None:
        """Add rows whose keys it has, in place. Shorter rows go to the first columns."""
        places = self.subdomains.searchsorted(other.subdomains)
        rows = _find(self.starts, self.keys, places, other.starts, other.keys)
        targets, lengths = self.values.row_addresses()[rows], other.values.widths.repeat(other.counts)
        add_rows(targets, other.values.row_addresses(), lengths, factor)

    def combined(self, weights: np.ndarray, starts: np.ndarray, first: int) -> np.ndarray:
        """For each row of weights by key, the sum as one vector, with T's part from `starts[T - first]`."""
        sums, mixes = np.zeros((len(weights), starts[-1])), np.ascontiguousarray(weights[:, self.keys], float)
        targets = Matrices.side_by_side(sums, starts).take(self.subdomains - first)
        targets.add_product(Matrices.side_by_side(mixes, self.starts), self.values)
        return sums

    def __or__(self, new: "BrokenRows") -> "BrokenRows":
        """As for dictionaries: the new ones replace these on their subdomains."""
        kept = self.take(np.flatnonzero(~is_among(self.subdomains, new.subdomains)))
        both = BrokenRows.chained([kept, new]).having(merged(kept.values, new.values))
        return both.take(both.subdomains.argsort(kind="stable"))

    @cached_property
    def _places(self) -> dict[int, int]:
        return {T: i for i, T in enumerate(self.subdomains.tolist())}


NO_ROWS = BrokenRows.of({})


def total(parts: Sequence[BrokenRows]) -> BrokenRows:
    """A new sum, key by key, in the order of the parts. Their keys may repeat, and come in any order."""
    given = Matrices.chained([part.values for part in parts])
    subdomains, places = np.unique(joined(part.subdomains for part in parts), return_inverse=True)
    widths = np.zeros(len(subdomains), np.int64)
    np.maximum.at(widths, places, given.widths)

    homes, keys = places.repeat(given.heights), joined(part.keys for part in parts)
    order = np.lexsort([keys, homes])
    homes, keys = homes[order], keys[order]
    is_first = (np.diff(homes, prepend=-1) != 0) | (np.diff(keys, prepend=-1) != 0)
    values = Matrices.zeros(np.bincount(homes[is_first], minlength=len(subdomains)), widths)
    targets = values.row_addresses()[np.cumsum(is_first) - 1]
    add_rows(targets, given.row_addresses()[order], given.widths.repeat(given.heights)[order], 1.0)
    return BrokenRows(subdomains, keys[is_first], values)


@compiled
def _find(
    starts: np.ndarray, keys: np.ndarray, places: np.ndarray, other_starts: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """The row of each of the other keys."""
    rows = np.empty(len(others), np.int64)
    for i in range(len(places)):
        row = starts[places[i]]
        for k in range(other_starts[i], other_starts[i + 1]):
            while keys[row] != others[k]:
                row += 1
            rows[k] = row
    return rows
