"""Matrices on the multiscale space, as sums of one small dense block for each subdomain."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from ..decomposition.broken import Decomposition, unrolled
from ..fine.assembler import BrokenMatrix
from ..runtime.compiled import compiled
from ..runtime.parallel import share
from ..runtime.petsc import destroying, summed_matrix
from ..runtime.rows import Ragged, is_among, places_in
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
        picks = {T: chosen for T, columns in basis.columns.items() if (chosen := is_new[columns]).any()}
        terms = np.zeros(basis.dim)

        def block(T: int) -> np.ndarray:
            traces = basis.traces[T].values
            products, cancelling = basis.condensation[T].energies(traces[picks[T]], traces)
            terms[basis.columns[T][picks[T]]] += cancelling
            return products

        rows = coarse_matrix(
            basis.dim, {T: basis.columns[T][chosen] for T, chosen in picks.items()}, basis.columns, block
        )
        if old is None or is_new.all():
            return cls(basis.keys, rows, terms)
        kept = np.flatnonzero(~is_new)
        places = places_in(basis.keys[kept], old.keys)
        carry = sp.csr_array((np.ones(len(kept)), (kept, places)), shape=(basis.dim, len(old.keys)))
        mirrored = sp.diags_array(1.0 * ~is_new) @ rows.T
        return cls(basis.keys, carry @ old.matrix @ carry.T + rows + mirrored, terms + carry @ old.terms)


def projected(basis: Basis, matrix: BrokenMatrix) -> sp.csr_array:
    """This rank's part of m(v_j, v_i), for any form m."""

    def block(T: int) -> np.ndarray:
        condensed, traces = basis.condensation[T], basis.traces[T].values
        # With more functions than a trace is long, the unit traces are fewer to extend.
        is_many = len(traces) > condensed.width
        values = condensed.extend(np.eye(condensed.width) if is_many else traces)
        products = values @ (matrix[T].tocsr() @ values.T)
        return traces @ products @ traces.T if is_many else products

    return coarse_matrix(basis.dim, basis.columns, basis.columns, block)


def distributed(comm: MPI.Comm, part: sp.sparray, own: slice | None = None) -> PETSc.Mat:
    """The sum of all ranks' parts, in even shares unless each has `own` rows. The caller destroys it."""
    own = own or share(comm, part.shape[0])
    return summed_matrix(comm, (own.stop - own.start,) * 2, part)


def basis_matrix(basis: Basis) -> PETSc.Mat:
    """The basis functions as columns, with DOLFINx's rows."""
    mesh = basis.mesh
    parts = ((T, basis.columns[T], basis.values(T) / mesh.copies[mesh.dofs_of(T)]) for T in mesh.owned)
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
    dim: int, rows: dict[int, np.ndarray], columns: dict[int, np.ndarray], block: Callable[[int], np.ndarray]
) -> sp.csr_array:
    """The sum of `block(T)`, in the ascending rows and columns that are given for T."""
    subdomains = sorted(rows)
    size = max(subdomains, default=0) + 1
    left, right = (
        sp.csr_array((np.ones(len(part.items), bool), part.items, part.starts), shape=(size, dim))
        for part in (Ragged.of(size, {T: each[T] for T in subdomains}) for each in (rows, columns))
    )
    matrix = (right.T @ left).tocsr().T.tocsr()  # Each change of layout sorts the indices.
    matrix.data = np.zeros(matrix.nnz)
    for T in subdomains:
        _add_block(matrix.indptr, matrix.indices, matrix.data, rows[T], columns[T], block(T))
    return matrix


@compiled
def _add_block(
    starts: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    block: np.ndarray,
) -> None:
    for i in range(len(rows)):
        k = np.uint64(starts[rows[i]])
        for j in range(len(columns)):
            while indices[k] != columns[j]:
                k += np.uint64(1)
            values[k] += block[i, j]
