"""The stability constant κ of a node variable, and where the geometric operators integrate."""

from collections.abc import Callable
from math import factorial

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ...runtime.parallel import collective
from ...runtime.rows import ranges
from ..base import NodeVariables, Projection
from .node_patch import NodePatch, Submeshes, cells_among_submeshes, node_patches
from .pair import NestedPair


def at_free_nodes(pair: NestedPair, evaluate: Callable[[NodePatch], float]) -> np.ndarray:
    """A number from the patch of each free node, on all ranks."""
    coarse = pair.coarse
    nodes = np.flatnonzero(pair.free)
    first_cells = coarse.node_cells.indices[coarse.node_cells.indptr[nodes]]
    values = np.zeros(len(coarse.x))
    own = nodes[pair.mesh.ownership.ranks[first_cells] == pair.comm.rank]
    patches = node_patches(pair, own, Submeshes.around(pair, own))
    with collective(pair.comm):
        for node, patch in patches:
            values[node] = evaluate(patch)
    return pair.comm.allreduce(values, MPI.SUM)[nodes]


def kappa(pair: NestedPair, operator: NodeVariables, patch: NodePatch) -> float:
    """κ = H^{d/2} ‖ψ‖, where N_z(v) = ∫ ψ v and H^d is the mean Jacobian of the coarse cells at z."""
    reference = pair.coarse.reference
    if isinstance(operator, Projection):
        weights = np.asarray(operator.weights(patch), float)
        psi = patch.dual(weights)[0]
        squared_norm = psi @ patch.mass(psi[:, None], weights**2)[:, 0]
    else:  # Of all ψ that give this row, the fine function is the smallest.
        row, size = np.asarray(operator.row(patch), float), len(patch.hats)
        mass = sp.linalg.LinearOperator((size, size), lambda v: patch.mass(v.reshape(-1, 1)), dtype=float)
        lumped = sp.diags_array(1 / (mass @ np.ones(size)))
        squared_norm = row @ sp.linalg.cg(mass, row, rtol=1e-8, M=lumped)[0]
    mean_volume = patch.volumes.sum() / (patch.parents[-1] + 1)
    jacobian = mean_volume * (factorial(reference.dim) if reference.is_simplex else 1)
    return float(np.sqrt(jacobian * squared_norm))


def summed_weights(pair: NestedPair, operator: Projection, nodes: np.ndarray) -> np.ndarray:
    """The sum of some nodes' weights, on this rank's fine cells."""
    mesh, nodes = pair.mesh, np.intersect1d(nodes, pair.coarse.cells[pair.mesh.owned])
    around = Submeshes.around(pair, nodes)
    sums, total = np.zeros(len(around.cells)), np.zeros(len(mesh.cells))
    with collective(pair.comm):
        for _, patch in node_patches(pair, nodes, around):
            sums[cells_among_submeshes(patch)] += np.asarray(operator.weights(patch), float)
    own = around.subdomains.searchsorted(mesh.ownership.own(around.subdomains))
    cells = ranges(mesh.cell_starts, mesh.ownership.places(around.subdomains))
    total[cells] = sums[ranges(around.cell_starts, own)]
    return total
