"""Where points lie in the coarse mesh, judged in reference coordinates so that units do not matter."""

import numpy as np

from ..compiled import compiled
from .bisection import Tree
from .coarse import CoarseMesh

TOLERANCE = 1e-7  # In reference coordinates. Mesh files often hold only nine or ten digits.


def find_parents(coarse: CoarseMesh, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The coarse cell that holds the centroid of each fine cell, or -1."""
    return _find_parents(coarse.tree, coarse.x[coarse.cells], *_shape(coarse), x, cells)


def hats_at(coarse: CoarseMesh, parents: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The parent's hats at each point. They are exactly 0 on its facets, and NaN outside it."""
    return _hats_at(coarse.x[coarse.cells], *_shape(coarse), parents, x)


def _shape(coarse: CoarseMesh) -> tuple[int, int]:
    """The dimension, and the Newton steps that invert a cell's map."""
    return coarse.reference.dim, 1 if coarse.reference.is_affine else 12


@compiled
def _find_parents(
    tree: Tree, corners: np.ndarray, dim: int, steps: int, x: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    low, high = np.empty((len(tree.left), 3)), np.empty((len(tree.left), 3))
    for n in range(len(tree.left)):
        for a in range(3):
            if tree.left[n] < 0:
                low[n, a], high[n, a] = corners[tree.start[n], :, a].min(), corners[tree.start[n], :, a].max()
            else:
                low[n, a] = min(low[tree.left[n], a], low[n - 1, a])
                high[n, a] = max(high[tree.left[n], a], high[n - 1, a])
    margin = 1e-9 * (high[-1] - low[-1]).max()

    parents = np.full(len(cells), -1)
    point, work, pending = np.empty(3), np.empty((8, 3)), np.empty(len(tree.left) + 1, np.int64)
    guess = 0
    for c in range(len(cells)):
        for a in range(3):
            total = 0.0
            for v in range(cells.shape[1]):
                total += x[cells[c, v], a]
            point[a] = total / cells.shape[1]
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
            elif inside and _pull_back(corners, tree.start[n], dim, steps, point, work):
                parents[c], guess = tree.start[n], n
                break
    return parents


@compiled
def _hats_at(corners: np.ndarray, dim: int, steps: int, parents: np.ndarray, x: np.ndarray) -> np.ndarray:
    size = corners.shape[1]
    hats = np.full((len(x), size), np.nan)
    point, work = np.empty(3), np.empty((8, 3))
    for i in range(len(x)):
        point[0], point[1], point[2] = x[i, 0], x[i, 1], x[i, 2]
        if _pull_back(corners, parents[i], dim, steps, point, work):
            for a in range(dim):
                work[0, a] = _snap(work[0, a])
            for v in range(size):
                hats[i, v] = _hat(size, dim, v, work, -1)
            if size == dim + 1:
                hats[i, 0] = _snap(hats[i, 0])
    return hats


@compiled
def _snap(value: float) -> float:
    return 0.0 if value < TOLERANCE else 1.0 if value > 1 - TOLERANCE else value


@compiled
def _hat(size: int, dim: int, vertex: int, work: np.ndarray, derivative: int) -> float:
    """A hat at the reference point `work[0]`, or its derivative along an axis. Basix's vertex order."""
    if size == dim + 1:
        if derivative >= 0:
            return -1.0 if vertex == 0 else 1.0 if vertex == derivative + 1 else 0.0
        return 1 - work[0, 0] - work[0, 1] - work[0, 2] if vertex == 0 else work[0, vertex - 1]
    value = 1.0
    for a in range(dim):
        if vertex >> a & 1:
            value *= 1.0 if a == derivative else work[0, a]
        else:
            value *= -1.0 if a == derivative else 1 - work[0, a]
    return value


@compiled
def _pull_back(
    corners: np.ndarray, cell: int, dim: int, steps: int, point: np.ndarray, work: np.ndarray
) -> bool:
    """Put the point's reference coordinates in `work[0]`, and tell whether it lies in the cell.

    Gauss-Newton steps with an orthogonalised Jacobian also serve surfaces and very flat cells.
    """
    size = corners.shape[1]
    MISFIT, JACOBIAN, TRIANGLE = 1, 2, 5  # rows of `work`
    for a in range(3):
        work[0, a] = 1 / 3 if a < dim else 0.0
    longest = 0.0
    for _ in range(steps):
        for a in range(3):
            work[MISFIT, a] = point[a] - corners[cell, 0, a]
            for i in range(dim):
                work[JACOBIAN + i, a] = 0.0
        for v in range(1, size):
            for i in range(-1, dim):
                weight = _hat(size, dim, v, work, i) * (-1 if i < 0 else 1)
                for a in range(3):
                    work[JACOBIAN + i, a] += weight * (corners[cell, v, a] - corners[cell, 0, a])
        for i in range(dim):
            length = _dot(work, JACOBIAN + i, JACOBIAN + i)
            longest = max(longest, length)
            for j in range(
                i + 1, dim + 1
            ):  # The misfit counts as the last column, and lands on the diagonal.
                row = JACOBIAN + j if j < dim else MISFIT
                share = _dot(work, JACOBIAN + i, row) / length
                work[TRIANGLE + i, j if j < dim else i] = share
                for a in range(3):
                    work[row, a] -= share * work[JACOBIAN + i, a]
        change = 0.0
        for i in range(dim - 1, -1, -1):
            for j in range(i + 1, dim):
                work[TRIANGLE + i, i] -= work[TRIANGLE + i, j] * work[TRIANGLE + j, j]
            work[0, i] += work[TRIANGLE + i, i]
            change += abs(work[TRIANGLE + i, i])
        if change < 1e-12:
            break
    inside = _dot(work, MISFIT, MISFIT) <= TOLERANCE**2 * longest and (steps == 1 or change < TOLERANCE)
    for a in range(dim):
        inside &= -TOLERANCE <= work[0, a] <= 1 + TOLERANCE
    return inside and (size > dim + 1 or _hat(size, dim, 0, work, -1) >= -TOLERANCE)


@compiled
def _dot(rows: np.ndarray, i: int, j: int) -> float:
    return rows[i, 0] * rows[j, 0] + rows[i, 1] * rows[j, 1] + rows[i, 2] * rows[j, 2]
