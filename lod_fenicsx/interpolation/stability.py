"""The stability constant κ of a node variable, and where the geometric operators integrate."""

from collections.abc import Callable
from math import factorial

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..fine.system import FineSystem
from ..runtime.parallel import collective
from .base import NodeVariables, Projection
from .node_patch import NodePatch, node_patches


def at_free_nodes(system: FineSystem, evaluate: Callable[[NodePatch], float]) -> np.ndarray:
    """A number from the patch of each free node, on all ranks."""
    coarse = system.mesh.coarse
    nodes = np.flatnonzero(system.free)
    first_cells = coarse.node_cells.indices[coarse.node_cells.indptr[nodes]]
    values = np.zeros(len(coarse.x))
    patches = node_patches(system, nodes[system.mesh.ownership.ranks[first_cells] == system.comm.rank])
    with collective(system.comm):
        for node, patch in patches:
            values[node] = evaluate(patch)
    return system.comm.allreduce(values, MPI.SUM)[nodes]


def kappa(system: FineSystem, operator: NodeVariables, patch: NodePatch) -> float:
    """κ = H^{d/2} ‖ψ‖, where N_z(v) = ∫ ψ v and H^d is the mean Jacobian of the coarse cells at z."""
    reference = system.mesh.coarse.reference
    if isinstance(operator, Projection):
        weights = np.asarray(operator.weights(patch), float)
        psi = patch.dual(weights)[0]
        squared_norm = psi @ patch.mass(psi[:, None], weights**2)[:, 0]
    else:  # Of all ψ that give this row, the fine function is the smallest.
        row, size = np.asarray(operator.row(patch), float), len(patch.hats)
        mass = sp.linalg.LinearOperator((size, size), lambda v: patch.mass(v.reshape(-1, 1)), dtype=float)
        squared_norm = (
            row @ sp.linalg.cg(mass, row, rtol=1e-8, M=sp.diags_array(1 / (mass @ np.ones(size))))[0]
        )
    jacobian = (
        patch.volumes.sum()
        / (patch.parents[-1] + 1)
        * (factorial(reference.dim) if reference.is_simplex else 1)
    )
    return float(np.sqrt(jacobian * squared_norm))


def summed_weights(system: FineSystem, operator: Projection, nodes: np.ndarray) -> np.ndarray:
    """The sum of some nodes' weights, on this rank's fine cells."""
    total = np.zeros(len(system.coefficient))
    patches = node_patches(system, np.intersect1d(nodes, system.mesh.coarse.cells[system.mesh.owned]))
    with collective(system.comm):
        for _, patch in patches:
            for cells, weights in patch._owned_cells(system, np.asarray(operator.weights(patch), float)):
                total[cells] += weights
    return total
