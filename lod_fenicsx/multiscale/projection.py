"""Matrices on the multiscale space, as sums of one small dense block for each subdomain."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from ..decomposition.broken import Decomposition, unrolled
from ..fine.matrix import BrokenMatrix
from ..runtime.broken_rows import BrokenRows
from ..runtime.compiled import compiled, matrix_at, unsigned
from ..runtime.matrices import ADDRESS, HEIGHT, WIDTH, Matrices
from ..runtime.parallel import share
from ..runtime.petsc import destroying, summed_matrix
from ..runtime.rows import Ragged, is_among, places_in, starts_of
from .basis import Basis


class Energies(NamedTuple):
    """This rank's part of a(v_j, v_i), from the traces alone.

    Attributes:
        terms: For each function, the sum of the terms that cancel in its energy. They set its round-off.
    """

    keys: np.ndarray
    matrix: sp.csr_array
    terms: np.ndarray

    @classmethod
    def of(cls, basis: Basis, old: "Energies | None" = None, stale: np.ndarray | None = None) -> "Energies":
        """With those of an older basis, only the rows and columns of the `stale` keys are made again."""
        is_new = np.ones(basis.dim, bool) if old is None or stale is None else is_among(basis.keys, stale)
        traces, terms = basis.numbered, np.zeros(basis.dim)
        new = traces if is_new.all() else traces.where(is_new[traces.keys]).filled()

        def blocks(some: BrokenRows) -> Matrices:
            part, values = basis.condensation.on(some.subdomains), some.values
            squares = Matrices.over(values.entries() ** 2, values.heights, values.widths)
            np.add.at(terms, some.keys, (part.diagonals @ squares.T).entries())
            return part.loads_of(values) @ traces.on(some.subdomains).values.T

        rows = coarse_matrix(basis.dim, new, traces.on(new.subdomains), blocks)
        if old is None or is_new.all():
            return cls(basis.keys, rows, terms)
        # Every step keeps the entries of a row in order, which spares the factorisation a sort.
        places = places_in(old.keys, basis.keys)
        is_kept = np.append(~is_new, False)[places]
        terms[places[is_kept]] += old.terms[is_kept]
        mirrored = _renumbered(rows.T.tocsr(), np.arange(basis.dim), ~is_new, is_new, basis.dim)
        kept = _renumbered(old.matrix, places, is_kept, is_kept, basis.dim)
        return cls(basis.keys, kept + (rows + mirrored), terms)


def _renumbered(
    matrix: sp.csr_array, places: np.ndarray, rows: np.ndarray, columns: np.ndarray, dim: int
) -> sp.csr_array:
    """The marked rows and columns, moved to ascending places in a matrix of another dimension."""
    is_taken = rows.repeat(np.diff(matrix.indptr)) & columns[matrix.indices]
    taken, lengths = np.flatnonzero(is_taken), np.zeros(dim, np.int64)
    lengths[places[rows]] = np.diff(taken.searchsorted(matrix.indptr))[rows]
    indices = places.astype(np.int32)[matrix.indices[taken]]
    return sp.csr_array((matrix.data[taken], indices, starts_of(lengths).astype(np.int32)), shape=(dim, dim))


def projected(basis: Basis, matrix: BrokenMatrix) -> sp.csr_array:
    """This rank's part of m(v_j, v_i), for any form m."""

    def block(T: int) -> np.ndarray:
        condensed, traces = basis.condensation[T], basis.traces[T].values
        # With more functions than a trace is long, the unit traces are fewer to extend.
        is_many = len(traces) > condensed.width
        values = condensed.extend(np.eye(condensed.width) if is_many else traces)
        products = values @ (matrix[T].tocsr() @ values.T)
        return traces @ products @ traces.T if is_many else products

    def blocks(some: BrokenRows) -> Matrices:
        return Matrices.of([*map(block, some.subdomains.tolist())])

    return coarse_matrix(basis.dim, basis.numbered, basis.numbered, blocks)


def distributed(comm: MPI.Comm, part: sp.sparray) -> PETSc.Mat:
    """The sum of all ranks' parts, in even shares. The caller destroys it."""
    own = share(comm, part.shape[0])
    return summed_matrix(comm, (own.stop - own.start,) * 2, part)


def basis_matrix(basis: Basis) -> PETSc.Mat:
    """The basis functions as columns, with DOLFINx's rows."""
    mesh = basis.mesh
    parts = (
        (T, columns, basis.condensation[T].extend(traces) / mesh.copies[mesh.dofs_of(T)])
        for T, (columns, traces) in basis.numbered.items()
    )
    at_originals = fine_columns(mesh, basis.dim, parts)
    if not mesh.periodicity.axes:
        return at_originals
    originals, first = unrolled(mesh.periodicity.originals, mesh.block), at_originals.getOwnershipRange()[0]
    places = first + np.arange(len(originals)), originals
    picks = sp.coo_array((np.ones(len(originals)), places), shape=(mesh.fine_dofs,) * 2)
    with destroying(at_originals), destroying(summed_matrix(mesh.comm, (len(originals),) * 2, picks)) as copy:
        return copy.matMult(at_originals)


def fine_columns(
    mesh: Decomposition, count: int, parts: Iterable[tuple[int, np.ndarray, np.ndarray]]
) -> PETSc.Mat:
    """The sum of broken vectors as columns. A part is a subdomain, some columns, and their values there."""
    found = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for T, numbers, vectors in parts:
        j, i = np.nonzero(vectors)
        found.append((vectors[j, i], mesh.dofs[mesh.dofs_of(T)][i], numbers[j]))
    values, rows, columns = (np.concatenate(field) for field in zip(*found))
    entries = sp.coo_array((values, (rows, columns)), shape=(mesh.fine_dofs, count))
    own = share(mesh.comm, count)
    shape = mesh.V.dofmap.index_map.size_local * mesh.block, own.stop - own.start
    return summed_matrix(mesh.comm, shape, entries, diagonal=False)


def coarse_matrix(
    dim: int, rows: BrokenRows, columns: BrokenRows, blocks: Callable[[BrokenRows], Matrices]
) -> sp.csr_array:
    """The sum of a block for each of some subdomains, in the rows and columns that their keys name.

    `blocks` makes those of a batch of the `rows`.
    """
    left, right = (
        sp.csr_array((part.keys >= 0, part.keys, part.starts), shape=(len(part.subdomains), dim))
        for part in (rows, columns)
    )
    starts, indices = Ragged.of_rows((right.T @ left).tocsr().T)  # Each change of layout sorts the indices.
    values = np.zeros(len(indices))
    for some in rows.batches():
        found = blocks(some)
        _add_blocks(starts, indices, values, some.keys, columns.on(some.subdomains).keys, found.table)
    return sp.csr_array((values, indices.astype(np.int32), starts.astype(np.int32)), shape=(dim, dim))


@compiled
def _add_blocks(
    starts: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    table: np.ndarray,
) -> None:
    for t in range(len(table)):
        block = matrix_at(table[t, ADDRESS], table[t, HEIGHT], table[t, WIDTH])
        for i in range(len(block)):
            k = unsigned(starts[rows[i]])
            for j in range(block.shape[1]):
                while indices[k] != columns[j]:
                    k += unsigned(1)
                values[k] += block[i, j]
        rows, columns = rows[len(block) :], columns[block.shape[1] :]
