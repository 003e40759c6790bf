"""The least change to the flows between cells that makes them balance."""

import numpy as np
import scipy.sparse as sp
from dolfinx import la
from dolfinx.mesh import Mesh
from mpi4py import MPI
from petsc4py import PETSc

from ..runtime.graphs import connected_parts
from ..runtime.multigrid import anchor, multigrid
from ..runtime.parallel import warn
from ..runtime.petsc import destroying, summed_matrix
from .vectors import accumulate

BALANCE = 1e-10  # The promise, as a share of the largest flow. The rounds aim at a thousandth of it.
MOST_ROUNDS = 8
_CG = {"ksp_type": "cg", "ksp_rtol": 1e-7, "ksp_atol": 0, "ksp_norm_type": "natural", "ksp_max_it": 300}


class Facets:
    """The facets of the owned cells. Arrays are indexed [cell, facet], and need no ghost cells.

    Attributes:
        cells: The global number of each cell, as a column.
        neighbours: That of the cell across the facet, or −1 on the boundary.
    """

    def __init__(self, mesh: Mesh) -> None:
        dim, topology = mesh.topology.dim, mesh.topology
        topology.create_connectivity(dim, dim - 1)
        self.comm = mesh.comm
        self.cells = np.arange(*topology.index_map(dim).local_range)[:, None]
        facets = topology.connectivity(dim, dim - 1).array.reshape(-1, mesh.ufl_cell().num_facets)
        self._facets, self._sums = facets[: len(self.cells)], la.vector(topology.index_map(dim - 1))
        holders = self.summed(np.ones(1))
        if self.comm.allreduce(bool((holders > 2).any()), MPI.LOR):
            raise ValueError("Three or more cells share a facet, where a flux has no one direction.")
        self.neighbours = np.where(holders == 2, self.summed(self.cells) - self.cells, -1).astype(np.int64)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The sum of the values that the cells on both sides give for a facet."""
        values = np.broadcast_to(values, self._facets.shape)
        self._sums.array[:] = np.bincount(self._facets.ravel(), values.ravel(), len(self._sums.array))
        return accumulate(self._sums).array[self._facets]

    def difference(self, values: np.ndarray) -> np.ndarray:
        """This cell's value less its neighbour's, which is 0 on the boundary. Both get the same bits."""
        signs = np.sign(self.cells - self.neighbours)
        return signs * self.summed(signs * values)


def balanced(
    facets: Facets,
    outflows: np.ndarray,
    conductances: np.ndarray,
    sources: np.ndarray,
    leaks: np.ndarray,
    volumes: np.ndarray,
) -> np.ndarray:
    """Add to the outflows the conductances times the drops of a potential, so that they sum to the sources.

    A cell with a leak, which is a conductance to the ground, may lose what it must through that.
    """
    comm, is_inner = facets.comm, facets.neighbours >= 0
    matrix = _matrix(facets, conductances, leaks)
    parts, count = connected_parts(comm, matrix)

    def in_each_part(values: np.ndarray) -> np.ndarray:
        return comm.allreduce(np.bincount(parts, values, count))

    def largest(values: np.ndarray) -> float:
        return comm.allreduce(float(abs(values).max(initial=0)), MPI.MAX)

    is_closed = in_each_part(leaks + (conductances * ~is_inner).sum(axis=1)) == 0
    anchor(comm, matrix, parts, is_closed)
    shares = is_closed[parts] * volumes / in_each_part(volumes)[parts]
    # If all that flows must go, as in a closed box, round-off is all that remains to measure by.
    outflows, sources, least_scale = outflows.copy(), sources.copy(), 1e-3 * largest(outflows)
    with (
        multigrid(matrix, _CG) as ksp,
        destroying(matrix.createVecLeft()) as rhs,
        destroying(rhs.duplicate()) as u,
    ):
        for rounds in range(MOST_ROUNDS + 1):
            missing = sources - outflows.sum(axis=1)
            surplus = shares * in_each_part(missing)[parts]
            error, scale = largest(missing - surplus), max(largest(outflows), least_scale)
            if error <= BALANCE / 1000 * scale or rounds == MOST_ROUNDS:
                break
            rhs.array[:] = missing - surplus
            ksp.solve(rhs, u)
            outflows += conductances * facets.difference(u.array_r[:, None])
            sources -= leaks * u.array_r
    if not error <= BALANCE * scale:
        raise RuntimeError("The flux could not be balanced. Check that the contrast is below 1e12.")
    if largest(surplus) > BALANCE * max(scale, largest(sources)):
        warn(
            f"The load less the reaction adds up to {largest(in_each_part(surplus)):.3g} in a part of the "
            "mesh that nothing can leave. That much is out of balance, evenly over the part. Check that "
            "`bcs` has all Dirichlet conditions."
        )
    return outflows


def _matrix(facets: Facets, conductances: np.ndarray, leaks: np.ndarray) -> PETSc.Mat:
    cells, is_inner = facets.cells.ravel(), facets.neighbours >= 0
    rows = np.concatenate([cells, cells.repeat(is_inner.sum(axis=1))])
    columns = np.concatenate([cells, facets.neighbours[is_inner]])
    values = np.concatenate([conductances.sum(axis=1) + leaks, -conductances[is_inner]])
    entries = sp.coo_array((values, (rows, columns)), (facets.comm.allreduce(len(cells)),) * 2)
    return summed_matrix(facets.comm, (len(cells),) * 2, entries, diagonal=False)
