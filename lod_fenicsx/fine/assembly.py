"""The subdomains' sparse matrices, as sums of small dense ones on a pattern that is found once."""

from typing import NamedTuple

import numpy as np

from ..decomposition.broken import Decomposition
from ..runtime.compiled import compiled, unsigned
from ..runtime.pages import page
from ..runtime.sorting import places_of


class Pattern(NamedTuple):
    """An entry for each pair of dofs that share a cell, as one CSR pattern for each owned subdomain.

    Attributes:
        dof_starts, entry_starts: Where each subdomain's dofs and entries begin.
        indptr, indices: The patterns end to end, each in the subdomain's own numbering.
        diagonal: For each dof, the place of its diagonal entry among the subdomain's.
    """

    dof_starts: np.ndarray
    entry_starts: np.ndarray
    indptr: np.ndarray
    indices: np.ndarray
    diagonal: np.ndarray

    @classmethod
    def of(cls, mesh: Decomposition) -> "Pattern":
        dofs, count = len(mesh.dofs), len(mesh.owned)
        most = mesh.cells.size * mesh.cells.shape[1] * mesh.block**2  # Only what is filled takes memory.
        sizes = dofs + count, most, dofs
        found = cls(mesh.dof_starts, np.zeros(count + 1, np.int64), *(np.empty(n, np.int32) for n in sizes))
        _find_pattern(mesh.cells, mesh.cell_starts, mesh.block, found)
        found.indices.resize(found.entry_starts[-1], refcheck=False)
        return found


@compiled
def rows_of(pattern: Pattern, t: int) -> tuple[np.ndarray, np.ndarray]:
    """The `indptr` and `indices` of the t-th owned subdomain."""
    return (
        pattern.indptr[pattern.dof_starts[t] + t : pattern.dof_starts[t + 1] + t + 1],
        pattern.indices[pattern.entry_starts[t] : pattern.entry_starts[t + 1]],
    )


def cells_at_dofs(cells: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells at dof i are `found[starts[i]:starts[i + 1]]`."""
    starts, corners = places_of(cells.ravel(), 0, size)
    return starts, corners // np.int32(cells.shape[1])


@compiled
def _find_pattern(all_cells: np.ndarray, cell_starts: np.ndarray, block: int, pattern: Pattern) -> None:
    width = np.uint32(all_cells.shape[1])
    for t in range(len(cell_starts) - 1):
        cells, first_dof = all_cells[cell_starts[t] : cell_starts[t + 1]], pattern.dof_starts[t]
        first, size = first_dof // block, (pattern.dof_starts[t + 1] - first_dof) // block
        starts, corners = places_of(cells.ravel(), first, size)
        # Node i joins the lists of its neighbours in ascending order of i, so that they need no sorting.
        ends, seen = np.empty(size, np.int64), np.full(size, -1, np.int32)
        neighbours = np.empty(starts[-1] * width, np.int32)
        for i in range(size):
            ends[i] = starts[i] * width
        for i in range(size):
            for k in range(starts[i], starts[i + 1]):
                cell = np.uint32(corners[k]) // width
                for v in range(width):
                    j = np.uint32(cells[cell, v] - first)
                    if seen[j] != i:
                        seen[j], neighbours[unsigned(ends[j])] = i, i
                        ends[j] += 1
        indptr = pattern.indptr[first_dof + t :]
        indices = pattern.indices[pattern.entry_starts[t] :]
        count = 0
        for i in range(size):
            for row in range(i * block, (i + 1) * block):
                indptr[row] = count
                for k in range(starts[i] * width, ends[i]):
                    if neighbours[k] == i:
                        pattern.diagonal[first_dof + row] = count + row - i * block
                    for component in range(block):
                        indices[unsigned(count)] = neighbours[k] * block + component
                        count += 1
        indptr[size * block], pattern.entry_starts[t + 1] = count, pattern.entry_starts[t] + count


@compiled
def assemble(
    pattern: Pattern,
    all_cells: np.ndarray,
    cell_starts: np.ndarray,
    chosen: np.ndarray,
    matrices: np.ndarray,
    table: np.ndarray,
) -> None:
    """Fill the pages of some subdomains with the sums of their cells' matrices, which follow each other."""
    width, done = np.uint32(all_cells.shape[1]), 0
    block = matrices.shape[1] // width
    for t in chosen:
        cells, (indptr, indices) = all_cells[cell_starts[t] : cell_starts[t + 1]], rows_of(pattern, t)
        first, size = pattern.dof_starts[t] // block, (len(indptr) - 1) // block
        starts, corners = places_of(cells.ravel(), first, size)
        values, place = page(table, t), np.empty(size * block, np.uint32)
        values[:] = 0
        for i in range(size):  # Row by row, so that no column has to be searched for
            start, length = indptr[i * block], indptr[i * block + 1] - indptr[i * block]
            for k in range(np.uint32(start), np.uint32(start + length)):
                place[np.uint32(indices[k])] = k
            for k in range(starts[i], starts[i + 1]):
                cell, u = divmod(np.uint32(corners[k]), width)
                c = unsigned(done + cell)
                if block == 1:
                    for v in range(width):
                        values[place[np.uint32(cells[cell, v] - first)]] += matrices[c, u, v]
                    continue
                for v in range(width):
                    at = place[np.uint32((cells[cell, v] - first) * block)]
                    for a in range(block):
                        for b in range(block):
                            entry = matrices[c, np.uint32(u * block + a), np.uint32(v * block + b)]
                            values[np.uint32(at + a * length + b)] += entry
        done += len(cells)


@compiled
def assemble_vector(
    cells: np.ndarray,
    cell_starts: np.ndarray,
    dof_starts: np.ndarray,
    chosen: np.ndarray,
    vectors: np.ndarray,
    broken: np.ndarray,
) -> None:
    """The same for a broken vector."""
    block, done = vectors.shape[1] // cells.shape[1], 0
    for t in chosen:
        own, terms, sums = broken[dof_starts[t] : dof_starts[t + 1]], 0.0, 0.0
        own[:] = 0
        for c in range(cell_starts[t], cell_starts[t + 1]):
            for v in range(cells.shape[1]):
                for a in range(block):
                    broken[unsigned(cells[c, v] * block + a)] += vectors[done, v * block + a]
                    terms = max(terms, abs(vectors[done, v * block + a]))
            done += 1
        for entry in own:
            sums += abs(entry) - min(abs(entry), 1e-12 * terms)
        # Between periodic faces, a uniform stress leaves only round-off, which need not balance.
        if sums == 0:
            own[:] = 0
