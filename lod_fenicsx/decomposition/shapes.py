"""The shapes of the subdomains: their widths, also where cells are stretched, and their outlines."""

import basix
import numpy as np
from scipy.spatial import KDTree

from ..meshing.cells import OBLIQUE
from ..runtime.compiled import compiled
from .broken import Decomposition
from .numbering import vertex_dofs
from .partition import cells_in_a_box

HARMLESS_STRETCH = 1.5
STRETCHED_SHARE = 0.2  # of the width that thin cells suggest. The full one would keep too few modes.


def widths_in_nodes(mesh: Decomposition) -> dict[int, float]:
    """r of each owned subdomain: how many nodes lie along it, or would if its cells were not stretched."""
    degree, found = mesh.V.ufl_element().degree, {}
    stretches, thicknesses = _logarithms_of_shapes(mesh.unfolded.x, mesh.unfolded.cells, mesh.dim)
    for T in mesh.owned:
        cells = mesh.cells_of(T)
        x = mesh.x[mesh.nodes_of(T)]
        is_shared = mesh.copies[mesh.dofs_of(T)][:: mesh.block] > 1
        across = (mesh.counts[T] / cells_in_a_box(mesh.V.mesh)) ** (1 / mesh.dim)
        if np.exp(stretches[cells].mean()) > HARMLESS_STRETCH:
            # The points of a square are on average a sixth of its side from its rim.
            rim = x[is_shared] if is_shared.any() else x[[(x @ OBLIQUE).argmin()]]
            side = 6 * KDTree(rim).query(x)[0].mean()
            across = max(across, STRETCHED_SHARE * side / np.exp(thicknesses[cells].mean()))
        found[T] = degree * max(across, 1)
    return found


def outlines(mesh: Decomposition) -> np.ndarray:
    """The edges around the subdomains of a 2D mesh, indexed [edge, end, axis], on all ranks."""
    ends = np.take(vertex_dofs(mesh.V), basix.topology(mesh.V.mesh.basix_cell())[1])
    cells, x = mesh.unfolded.cells, mesh.unfolded.x
    edges = np.sort(cells[:, ends].reshape(-1, 2), axis=1).astype(np.int64)
    _, first, counts = np.unique(edges @ [len(x), 1], return_index=True, return_counts=True)
    return mesh.ownership.gather(x[edges[first[counts == 1]], :2])


@compiled
def _logarithms_of_shapes(x: np.ndarray, cells: np.ndarray, dim: int) -> np.ndarray:
    """Of each cell's mean side over its thickness, and of that, from its nodes' covariance."""
    found, C, mean = np.zeros((2, len(cells))), np.empty((3, 3)), np.empty(3)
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
        found[1, c] = np.log(4 * top / (lower * cells.shape[1])) / 2
        found[0, c] = np.log(top * (4 / (dim * cells.shape[1])) ** dim) / (2 * dim) - found[1, c]
    return found
