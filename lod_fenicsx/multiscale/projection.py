"""Matrices on the multiscale space, as sums of one small dense block for each coarse cell."""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..correctors.skeleton import Ragged
from ..fine.assembly import SparseBlock
from ..mesh.nested import NestedMesh
from ..runtime.compiled import compiled
from ..runtime.parallel import share
from ..runtime.petsc import summed_matrix
from .basis import Basis


def stiffness_matrix(basis: Basis) -> PETSc.Mat:
    """a(v_j, v_i), from the traces alone."""
    return _coarse_matrix(
        basis, basis.columns, lambda cell: basis.cells[cell].energies(basis.traces[cell].values)
    )


def projected_matrix(basis: Basis, matrix: sp.csr_array) -> PETSc.Mat:
    """m(v_j, v_i), for the block-diagonal matrix of any form m."""

    def block(cell: int) -> np.ndarray:
        values = basis.values(cell)
        return values @ SparseBlock.of(matrix, basis.mesh.dofs_of(cell)).times(values).T

    return _coarse_matrix(basis, basis.columns, block)


def petrov_galerkin_matrix(basis: Basis) -> PETSc.Mat:
    """a(v_j, φ_i), tested with the hats."""

    def block(cell: int) -> np.ndarray:
        loads = basis.system.cell_stiffness(cell).times(_test_hats(basis, cell)[1])
        return basis.cells[cell].condense(loads) @ basis.traces[cell].values.T

    return _coarse_matrix(basis, lambda cell: _test_hats(basis, cell)[0], block)


def petrov_galerkin_vector(basis: Basis, load: np.ndarray) -> np.ndarray:
    """The value of a broken load at each hat."""
    vector = np.zeros(basis.dim)
    for cell in basis.mesh.owned:
        rows, hats = _test_hats(basis, cell)
        vector[rows] += hats @ load[basis.mesh.dofs_of(cell)]
    return basis.mesh.comm.allreduce(vector)


def basis_matrix(basis: Basis) -> PETSc.Mat:
    """The basis functions as columns, with DOLFINx's rows."""
    mesh = basis.mesh
    parts = ((T, basis.columns(T), basis.values(T) / mesh.copies[mesh.dofs_of(T)]) for T in mesh.owned)
    return fine_columns(mesh, basis.dim, parts)


def fine_columns(
    mesh: NestedMesh, count: int, parts: Iterable[tuple[int, np.ndarray, np.ndarray]]
) -> PETSc.Mat:
    """The sum of broken vectors as columns. A part is a coarse cell, some columns, and their values there."""
    found = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for cell, numbers, vectors in parts:
        j, i = np.nonzero(vectors)
        found.append((vectors[j, i], mesh.dofs[mesh.dofs_of(cell)][i], numbers[j]))
    values, rows, columns = (np.concatenate(field) for field in zip(*found))
    index_map, own = mesh.V.dofmap.index_map, share(mesh.comm, count)
    entries = sp.coo_array((values, (rows, columns)), shape=(index_map.size_global, count))
    return summed_matrix(mesh.comm, (index_map.size_local, own.stop - own.start), entries, diagonal=False)


def _test_hats(basis: Basis, cell: int) -> tuple[np.ndarray, np.ndarray]:
    nodes = basis.coarse.cells[cell]
    free = basis.system.free[nodes]
    return basis.keys.searchsorted(nodes[free]), basis.system.cut_hats(cell, free)


def _coarse_matrix(
    basis: Basis, rows_of: Callable[[int], np.ndarray], block: Callable[[int], np.ndarray]
) -> PETSc.Mat:
    owned, size = basis.mesh.owned, basis.coarse.size
    rows, columns = (Ragged.of(size, {cell: of(cell) for cell in owned}) for of in (rows_of, basis.columns))
    left, right = (
        sp.csr_array((np.ones(len(part.items), bool), part.items, part.starts), shape=(size, basis.dim))
        for part in (rows, columns)
    )
    matrix = (right.T @ left).tocsr().T.tocsr()  # Each change of layout sorts the indices.
    matrix.data = np.zeros(matrix.nnz)
    for cell in owned:
        _add_block(matrix.indptr, matrix.indices, matrix.data, rows.at(cell), columns.at(cell), block(cell))
    own = share(basis.mesh.comm, basis.dim)
    return summed_matrix(basis.mesh.comm, (own.stop - own.start,) * 2, matrix.tocoo())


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
