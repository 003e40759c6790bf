"""Which rows of C still constrain anything, and are independent, once they are cut to a patch."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..runtime.compiled import L, compiled, fortran, ref, unsigned
from ..runtime.rows import Ragged, counting, ranges
from .skeleton import Skeleton

NEGLIGIBLE = 1e-10
CLEAR = 1e-8  # A Gram matrix is quick but squares the condition number: it can only show clear independence.

dpstrf = fortran("lapack", "dpstrf", 9)


def needed_multipliers(skeleton: Skeleton, patches: sp.csr_array, multipliers: Ragged) -> np.ndarray:
    """Marks those of each patch's multipliers whose rows are needed."""
    is_needed, is_clear = np.ones(len(multipliers.items), bool), np.ones(patches.shape[0], bool)
    if not len(is_needed):
        return is_needed
    columns, holders, C = _columns(skeleton)
    arrays = *Ragged.of_rows(patches), *columns, holders, *Ragged.of_rows(C), C.data, *multipliers
    _judge(*arrays, is_needed, is_clear)

    for i in np.flatnonzero(~is_clear).tolist():
        members = patches.indices[patches.indptr[i] : patches.indptr[i + 1]]
        held, counts = np.unique(columns.items[ranges(columns.starts, members)], return_counts=True)
        real = multipliers.starts[i] + np.flatnonzero(is_needed[slice(*multipliers.starts[i : i + 2])])
        cut = C[held[counts == holders[held]]][:, multipliers.items[real]].toarray()
        R, order = scipy.linalg.qr(cut / np.linalg.norm(cut, axis=0), mode="r", pivoting=True)
        is_needed[real[order[np.count_nonzero(np.abs(R.diagonal()) >= NEGLIGIBLE) :]]] = False
    return is_needed


def _columns(skeleton: Skeleton) -> tuple[Ragged, np.ndarray, sp.csr_array]:
    """Each subdomain's columns of C, how many subdomains hold each column, and Cᵀ.

    The columns are the dofs, and then those that stand for the subdomains' interiors.
    """
    (starts, variables), cuts = skeleton.variables, skeleton.leaves.cuts
    is_extra = variables >= skeleton.dofs
    columns = np.where(is_extra, skeleton.dofs + np.cumsum(is_extra) - 1, variables)
    holders = np.concatenate([skeleton.holders[: skeleton.dofs], np.ones(is_extra.sum(), np.int64)])
    lengths = cuts.widths.repeat(cuts.heights)
    places = starts[skeleton.leaves.subdomains].repeat(cuts.heights * cuts.widths) + counting(lengths)
    entries = cuts.entries(), (columns[places], variables[is_extra].repeat(lengths))
    C = sp.csr_array(entries, shape=(len(holders), skeleton.size))
    C.eliminate_zeros()
    return Ragged(starts, columns), holders, C


@compiled
def _judge(
    patch_starts: np.ndarray,
    members: np.ndarray,
    column_starts: np.ndarray,
    columns: np.ndarray,
    holders: np.ndarray,
    entry_starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    multiplier_starts: np.ndarray,
    multipliers: np.ndarray,
    is_needed: np.ndarray,
    is_clear: np.ndarray,
) -> None:
    """Drop the rows of round-off, and tell for each patch whether the others are clearly independent."""
    seen_in, counts = np.full(len(holders), -1), np.empty(len(holders), np.int64)
    places = np.empty(len(holders), np.int64)
    for patch in range(len(is_clear)):
        first, size = multiplier_starts[patch], multiplier_starts[patch + 1] - multiplier_starts[patch]
        for i in range(size):
            places[multipliers[first + i]] = i
        gram = np.zeros((size, size))
        for T in members[patch_starts[patch] : patch_starts[patch + 1]]:
            for k in range(unsigned(column_starts[T]), unsigned(column_starts[T + 1])):
                c = unsigned(columns[k])
                counts[c], seen_in[c] = counts[c] + 1 if seen_in[c] == patch else 1, patch
                end = unsigned(entry_starts[c + unsigned(1)] if counts[c] == holders[c] else 0)
                for a in range(unsigned(entry_starts[c]), end):
                    row = unsigned(places[unsigned(rows[a])])
                    for b in range(a, end):
                        gram[row, unsigned(places[unsigned(rows[b])])] += values[a] * values[b]

        scales, work, order = np.empty(size), np.empty(2 * size), np.empty(size + 1, np.int32)
        for i in range(size):
            is_needed[first + i] = gram[i, i] >= NEGLIGIBLE**2
            scales[i] = is_needed[first + i] / np.sqrt(max(gram[i, i], NEGLIGIBLE**2))
        for i in range(size):
            for j in range(i, size):
                gram[i, j] = 1 if i == j else gram[i, j] * scales[i] * scales[j]
        if size:
            pivots, rank = order.ctypes, order[size:].ctypes
            dpstrf(ref(L), ref(size), gram.ctypes, ref(size), pivots, rank, ref(CLEAR), work.ctypes, ref(0))
            is_clear[patch] = order[size] == size
