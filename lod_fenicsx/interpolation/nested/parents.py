"""Where fine cells and dofs lie in the coarse mesh."""

import numpy as np

from ...decomposition.bisection import Tree
from ...meshing.mapping import TOLERANCE, hat_factor, plus, pull_back, row
from ...runtime.compiled import compiled
from .coarse import CoarseMesh


def find_parents(coarse: CoarseMesh, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The coarse cell that holds the centroid of each fine cell, or -1."""
    parents = np.full(len(cells), -1, np.int32)
    _find_parents(coarse.tree, coarse.x, coarse.cells, coarse.reference.dim, x, cells, parents)
    return parents


def hats_at(coarse: CoarseMesh, parents: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The parent's hats at each point. They are exactly 0 on its facets, and NaN outside it."""
    hats = np.empty((len(x), coarse.reference.size))
    _hats_at(coarse.x, coarse.cells, coarse.reference.dim, parents, x, hats)
    return hats


@compiled
def _find_parents(
    tree: Tree,
    nodes: np.ndarray,
    coarse_cells: np.ndarray,
    dim: int,
    x: np.ndarray,
    cells: np.ndarray,
    parents: np.ndarray,
) -> None:
    low, high = np.full((len(tree.left), 3), np.inf), np.full((len(tree.left), 3), -np.inf)
    for n in range(len(tree.left)):
        for a in range(3):
            if tree.left[n] < 0:
                for node in coarse_cells[tree.start[n]]:
                    low[n, a], high[n, a] = min(low[n, a], nodes[node, a]), max(high[n, a], nodes[node, a])
            else:
                low[n, a] = min(low[tree.left[n], a], low[n - 1, a])
                high[n, a] = max(high[tree.left[n], a], high[n - 1, a])
    margin = 1e-9 * (high[-1] - low[-1]).max()

    pending, guess = np.empty(len(tree.left) + 1, np.int64), 0
    for c in range(len(cells)):
        point = 0.0, 0.0, 0.0
        for v in range(cells.shape[1]):
            point = plus(point, 1 / cells.shape[1], row(x, cells[c, v]))
        pending[0], pending[1], count = len(tree.left) - 1, guess, 2  # Neighbours mostly share a parent.
        while count:
            count -= 1
            n = pending[count]
            inside = True
            for a in range(3):
                inside &= low[n, a] - margin <= point[a] <= high[n, a] + margin
            if inside and tree.left[n] >= 0:
                pending[count], pending[count + 1] = tree.left[n], n - 1
                count += 2
            elif inside and pull_back(nodes, coarse_cells, tree.start[n], dim, point)[1]:
                parents[c], guess = tree.start[n], n
                break


@compiled
def _hats_at(
    nodes: np.ndarray, cells: np.ndarray, dim: int, parents: np.ndarray, x: np.ndarray, hats: np.ndarray
) -> None:
    size = cells.shape[1]
    for i in range(len(x)):
        found, inside = pull_back(nodes, cells, parents[i], dim, row(x, i))
        found = _snap(found[0]), _snap(found[1]), _snap(found[2])
        for v in range(size):
            if not inside:
                hats[i, v] = np.nan
            elif size == dim + 1:
                hats[i, v] = found[v - 1] if v else _snap(1 - sum(found))
            else:
                hats[i, v] = 1
                for a in range(dim):
                    hats[i, v] *= hat_factor(v, a, found)[0]


@compiled
def _snap(value: float) -> float:
    return 0.0 if value < TOLERANCE else 1.0 if value > 1 - TOLERANCE else value
