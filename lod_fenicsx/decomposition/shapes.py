"""The shapes of the subdomains: their widths, also where cells are stretched, and their outlines."""

import numpy as np

from ..runtime.compiled import compiled
from .broken import Decomposition
from .partition import cells_in_a_box

HARMLESS_STRETCH = 2.2


def widths_in_nodes(mesh: Decomposition) -> dict[int, float]:
    """r of each owned subdomain: about its diameter over the distance of the nodes across its cells."""
    counts = mesh.counts[mesh.owned]
    widths = mesh.V.ufl_element().degree * (counts / cells_in_a_box(mesh.V.mesh)) ** (1 / mesh.dim)
    logarithms = np.add.reduceat(_log_stretches(mesh.x, mesh.cells, mesh.dim), mesh.cell_starts[:-1])
    stretches = np.exp(logarithms / counts) / HARMLESS_STRETCH
    return dict(zip(mesh.owned, (np.maximum(widths, 1) * np.maximum(stretches, 1)).tolist()))


def outlines(mesh: Decomposition) -> np.ndarray:
    """The edges around the subdomains of a 2D mesh, indexed [edge, end, axis], on all ranks."""
    ends = [
        mesh.V.dofmap.dof_layout.entity_closure_dofs(1, edge)[:2]
        for edge in range(mesh.V.mesh.ufl_cell().num_facets)
    ]
    edges = np.sort(mesh.cells[:, ends].reshape(-1, 2), axis=1).astype(np.int64)
    _, first, counts = np.unique(edges @ [len(mesh.x), 1], return_index=True, return_counts=True)
    return mesh.ownership.gather(mesh.x[edges[first[counts == 1]], :2])


@compiled
def _log_stretches(x: np.ndarray, cells: np.ndarray, dim: int) -> np.ndarray:
    """Of each cell's mean side over its thickness, from the invariants of its nodes' covariance."""
    found, C, mean = np.zeros(len(cells)), np.empty((3, 3)), np.empty(3)
    for c in range(len(cells) if dim > 1 else 0):
        C[:], mean[:] = 0, 0
        for node in cells[c]:
            for i in range(3):
                mean[i] += x[node, i] - x[cells[c, 0], i]
                for j in range(i + 1):
                    C[i, j] += (x[node, i] - x[cells[c, 0], i]) * (x[node, j] - x[cells[c, 0], j])
        for i in range(3):
            for j in range(i + 1):
                C[i, j] -= mean[i] * mean[j] / cells.shape[1]
        xx, yy, zz, xy, xz, yz = C[0, 0], C[1, 1], C[2, 2], C[1, 0], C[2, 0], C[2, 1]
        first, second = xx + yy + zz, xx * yy + xx * zz + yy * zz - xy**2 - xz**2 - yz**2
        third = xx * yy * zz + 2 * xy * xz * yz - xx * yz**2 - yy * xz**2 - zz * xy**2
        lower, top = (first, second) if dim == 2 else (second, third)
        top = max(top, 1e-15 * first * lower)
        found[c] = (np.log(lower / dim) + (1 / dim - 1) * np.log(top)) / 2
    return found
