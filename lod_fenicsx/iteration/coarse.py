"""The coarse level of the iteration: the modes, weighted by their subdomain's share of each dof."""

import numpy as np
import scipy.sparse as sp

from ..condensation.elimination import NOT_DEFINITE, Elimination
from ..decomposition.broken import Decomposition
from ..runtime.compiled import compiled, unsigned
from ..runtime.inverse import Inverse
from ..runtime.pages import Pages, page
from ..runtime.parallel import Route, start_and_total
from ..runtime.rows import ranges, starts_of
from .blocks import sum_of_blocks
from .modes import Modes
from .packed import row_start
from .unknowns import Unknowns

# Modes may depend on each other. The least of these shifts that makes their matrix definite is taken.
SHIFTS = 1e-15 * 8.0 ** np.arange(8)


class CoarseLevel:
    """E (Eᵀ S E)⁻¹ Eᵀ, with a column D_T ψ for each mode. Each rank has its own subdomains' columns."""

    def __init__(
        self,
        mesh: Decomposition,
        skeleton: Unknowns,
        elimination: Elimination,
        modes: Modes,
        diagonal: np.ndarray,
        springs: np.ndarray,
        inverse: Inverse,
    ) -> None:
        """`diagonal` is that of K_T at each kept dof, and `springs` add to that of S_T."""
        self._skeleton, self._inverse, starts = skeleton, inverse, elimination.fronts.kept_starts
        total = skeleton.add_copies(diagonal[None])[0, skeleton.at]
        holders = np.repeat(np.arange(len(modes.counts)), modes.counts)
        copies, bounds = ranges(starts, holders), starts_of(np.diff(starts)[holders])
        values = modes.values * (diagonal / total / np.sqrt(modes.weights))[copies]
        # Now the terms that cancel in each mode's energy add up to one, and its round-off is known.
        values /= np.sqrt(np.add.reduceat(values**2 * total[copies], bounds[:-1])).repeat(np.diff(bounds))
        parts = values, skeleton.at[copies], bounds.astype(np.int32)
        self._rows = sp.csr_array(parts, shape=(len(holders), skeleton.size))
        self._columns = self._rows.T

        first, self.dim = start_and_total(mesh.comm, len(holders))
        if self.dim:
            numbers, E = _with_neighbours(mesh, skeleton, self._rows, first)
            upper = _energies(elimination, skeleton.at, E, springs)
            if not inverse.factorise(upper, numbers, len(holders), SHIFTS):
                raise ValueError(NOT_DEFINITE)

    def __call__(self, loads: np.ndarray) -> np.ndarray:
        if not self.dim:
            return np.zeros_like(loads)
        coefficients = self._inverse.solve((self._rows @ loads.T).T)
        return self._skeleton.complete(np.ascontiguousarray((self._columns @ coefficients.T).T))


def _with_neighbours(
    mesh: Decomposition, skeleton: Unknowns, rows: sp.csr_array, first: int
) -> tuple[np.ndarray, sp.csr_array]:
    """The global numbers of all modes that meet this rank's skeleton, and E on it."""
    E, comm = rows.T.tocsr(), mesh.comm
    if comm.size == 1:
        return np.arange(E.shape[1]), E
    holders = mesh.holders
    ranks = sp.csr_array((holders.data, mesh.ownership.ranks[holders.indices], holders.indptr.copy()))
    ranks.sum_duplicates()
    entries, receivers = ranks[skeleton.classes].nonzero()
    entries, receivers = entries[receivers != comm.rank], receivers[receivers != comm.rank]
    sent, own = E[entries].tocoo(), E.tocoo()
    route = Route(comm, receivers[sent.row])
    places = skeleton.names.searchsorted(route.send(skeleton.names[entries[sent.row]]))
    received = route.send(first + sent.col)
    numbers = np.union1d(first + np.arange(E.shape[1]), received)
    columns = np.concatenate([own.col + numbers.searchsorted(first), numbers.searchsorted(received)])
    coordinates = np.concatenate([own.row, places]).astype(np.int32), columns.astype(np.int32)
    values = np.concatenate([own.data, route.send(sent.data)])
    return numbers, sp.csr_array((values, coordinates), shape=(skeleton.size, len(numbers)))


def _energies(elimination: Elimination, at: np.ndarray, E: sp.csr_array, springs: np.ndarray) -> sp.csr_array:
    """The upper triangle of the sum of Eᵀ S_T E over this rank's subdomains."""
    starts = elimination.fronts.kept_starts
    kept = sp.csr_array((np.ones(len(at), bool), at, starts), shape=(len(starts) - 1, E.shape[0]))
    meeting = kept @ sp.csr_array((np.ones(E.nnz, bool), E.indices, E.indptr), shape=E.shape)
    meeting.sort_indices()
    bounds, members = meeting.indptr.astype(np.int64), meeting.indices.astype(np.int32)
    counts = np.diff(bounds)
    blocks = Pages(counts * (counts + 1) // 2)
    sparse = E.indptr.astype(np.int32), E.indices.astype(np.int32, copy=False), E.data, E.shape[1]
    _project(starts, at, elimination.schurs.table, springs, *sparse, bounds, members, blocks.table)
    return sum_of_blocks(E.shape[1], bounds, members, blocks)


@compiled
def _project(
    starts: np.ndarray,
    at: np.ndarray,
    schurs: np.ndarray,
    springs: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    dim: int,
    bounds: np.ndarray,
    members: np.ndarray,
    blocks: np.ndarray,
) -> None:
    """Eᵀ S E is G + Gᵀ, where G has only the triangle of S, with half its diagonal. E is sparse."""
    place = np.empty(dim, np.uint32)
    for t in range(len(schurs)):
        S, own, count = page(schurs, t), at[starts[t] : starts[t + 1]], bounds[t + 1] - bounds[t]
        size = len(own)
        for k in range(count):
            place[members[bounds[t] + k]] = k
        left, turned, G = np.zeros((count, size)), np.empty(count), np.zeros((count, count))
        for i in range(size):
            row = row_start(size, i)
            half = (S[row + unsigned(i)] + springs[starts[t] + i]) / 2
            for k in range(indptr[own[i]], indptr[own[i] + 1]):
                mode, value = place[indices[k]], values[k]
                left[mode, i] += value * half
                for j in range(unsigned(i + 1), unsigned(size)):
                    left[mode, j] += value * S[row + j]
            for j in range(count):  # Column i is complete.
                turned[j] = left[j, i]
            for k in range(indptr[own[i]], indptr[own[i] + 1]):
                mode, value = place[indices[k]], values[k]
                for j in range(count):
                    G[mode, j] += value * turned[j]
        block = page(blocks, t)
        for i in range(count):
            row = row_start(count, i)
            for j in range(unsigned(i), unsigned(count)):
                block[row + j] = G[i, j] + G[j, i]
