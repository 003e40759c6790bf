"""A sparse symmetric matrix as the sum of a dense block for each subdomain."""

import numpy as np
import scipy.sparse as sp

from ..runtime.compiled import compiled, signed, unsigned
from ..runtime.pages import Pages, page
from ..runtime.sorting import places_of
from .packed import row_start


def sum_of_blocks(size: int, starts: np.ndarray, members: np.ndarray, blocks: Pages) -> sp.csr_array:
    """Its upper triangle. Block t is packed, with the ascending rows `members[starts[t]:starts[t + 1]]`."""
    owners = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    most = blocks.table[:, 1].sum()  # Only what is filled takes memory.
    indptr, indices, values = np.zeros(size + 1, np.int32), np.empty(most, np.int32), np.empty(most)
    _sum(starts, members, owners, blocks.table, indptr, indices, values)
    for each in (indices, values):
        each.resize(indptr[-1], refcheck=False)
    return sp.csr_array((values, indices, indptr), shape=(size, size))


@compiled
def _sum(
    starts: np.ndarray,
    members: np.ndarray,
    owners: np.ndarray,
    table: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
) -> None:
    size = len(indptr) - 1
    bounds, places = places_of(members, signed(0), size)
    columns, spare, place = (
        np.empty(size + 1, np.int32),
        np.empty(size + 1, np.int32),
        np.empty(size, np.uint32),
    )
    first = count = 0
    for i in range(size):
        own = places[bounds[i] : bounds[i + 1]]
        # Most rows lie in the same blocks as the one before, and have its columns but for the first.
        is_like = i > 0 and bounds[i] - bounds[i - 1] == len(own)
        for k in range(len(own) if is_like else 0):
            is_like &= owners[own[k]] == owners[places[bounds[i - 1] + k]]
        first += 1
        if not is_like:
            first = count = 0
            for k in own:
                count = _merge(columns[:count], members[k : starts[owners[k] + 1]], spare)
                columns, spare = spare, columns
            for j in range(count):
                place[columns[j]] = j
        offset, indptr[i + 1] = unsigned(indptr[i] - first), indptr[i] + count - first
        for j in range(unsigned(first), unsigned(count)):
            indices[offset + j], values[offset + j] = columns[j], 0
        for k in own:
            t = owners[k]
            block, others = page(table, t), members[starts[t] : starts[t + 1]]
            row = row_start(len(others), k - starts[t])
            for j in range(unsigned(k - starts[t]), unsigned(len(others))):
                values[offset + place[np.uint32(others[j])]] += block[row + j]


@compiled
def _merge(some: np.ndarray, others: np.ndarray, merged: np.ndarray) -> int:
    """The union of two ascending lists, and its length."""
    i = j = count = 0
    while i < len(some) or j < len(others):
        a, b = some[i] if i < len(some) else len(merged), others[j] if j < len(others) else len(merged)
        merged[count] = min(a, b)
        i, j, count = i + (a <= b), j + (b <= a), count + 1
    return count
