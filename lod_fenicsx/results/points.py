"""Values at points as functionals: set up once, and then a dot product for each solution."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy import sparse

from ..meshing.cells import locate, require_supported
from ..meshing.sampling import cell_entries, tabulate
from ..runtime.parallel import collective
from .vectors import accumulate, zero_vector


@dataclass(frozen=True)
class PointFunctionals:
    """The values at `count` points are the sum over the ranks of `rows @ u`.

    `rows` has a row for each point and component, and a column for each entry of a Function's array.
    """

    V: fem.FunctionSpace
    count: int
    rows: sparse.csr_array

    def vector(self, weights: np.ndarray) -> la.Vector:
        """The sum of the functionals with weights [point] or [point, component], assembled like a load."""
        vector = zero_vector(self.V)
        vector.array[:] = np.ravel(weights) @ self.rows
        return accumulate(vector)


class Located(NamedTuple):
    """All points, and the numbers, cells and reference coordinates of those that this rank answers for."""

    points: np.ndarray
    mine: np.ndarray
    cells: np.ndarray
    reference: np.ndarray


def located(mesh: Mesh, points: ArrayLike) -> Located:
    """Every rank passes the same points."""
    comm = mesh.comm
    require_supported(mesh)
    with collective(comm):
        x = point_rows(points, mesh.geometry.dim)
    if comm.allreduce(not np.array_equal(x, comm.bcast(x)), MPI.LOR):
        raise ValueError("The ranks passed different points. Pass the same points on every rank.")

    cells, reference, priority = locate(mesh, x)
    highest = priority.copy()
    comm.Allreduce(MPI.IN_PLACE, highest, MPI.MAX)
    if np.isinf(highest).any():
        raise ValueError(
            f"The point {x[np.isinf(highest)][0].tolist()} lies outside the mesh. Move it inside."
        )
    owner = np.where(priority == highest, comm.rank, comm.size)
    comm.Allreduce(MPI.IN_PLACE, owner, MPI.MIN)
    mine = np.flatnonzero(owner == comm.rank)
    return Located(x, mine, cells[mine], reference[mine])


def point_functionals(V: fem.FunctionSpace, points: ArrayLike) -> PointFunctionals:
    """u ↦ u(p) on a Lagrange or DG space, for each row p of `points`."""
    x, mine, cells, reference = located(V.mesh, points)
    columns = cell_entries(V, cells)
    components = columns.shape[2]
    rows = components * mine[:, None, None] + np.arange(components)
    weights = tabulate(V.ufl_element().basix_element, reference)[..., None]
    weights, rows, columns = (each.ravel() for each in np.broadcast_arrays(weights, rows, columns))
    shape = len(x) * components, len(zero_vector(V).array)
    return PointFunctionals(V, len(x), sparse.csr_array((weights, (rows, columns)), shape))


def point_rows(points: ArrayLike, dim: int) -> np.ndarray:
    x = np.asarray(points, float)
    if x.ndim < 2:
        x = x.reshape(-1, 1) if dim == 1 or x.size == 0 else x.reshape(1, -1)
    if x.size and (x.ndim != 2 or x.shape[1] not in (dim, 3) or x[:, dim:].any() or not np.isfinite(x).all()):
        raise ValueError(
            f"points must have a row of {dim} finite coordinates for each point, not {points!r}."
        )
    return x[:, :dim].reshape(-1, dim)
