"""A partial Cholesky factorisation of one subdomain's matrix, by nested dissection."""

import numpy as np

from ..decomposition.bisection import bisect, common_ancestors
from ..fine.matrix import SparseBlock
from ..runtime.compiled import compiled, number
from . import dense
from .packed import Packed

LEAF_SIZE = number(24)


class PartialCholesky:
    """Eliminates the `interior` dofs from [K Fᵀ; F 0], and keeps the `boundary` dofs and the rows of F.

    Other dofs are ignored. Vectors are rows, with an entry for each dof and then one for each row of F.

    Attributes:
        schur: The Schur complement on what is kept.
        border: Its rows for those of F.
    """

    def __init__(
        self, K: SparseBlock, F: np.ndarray, interior: np.ndarray, boundary: np.ndarray, points: np.ndarray
    ) -> None:
        """`points` are the dofs' positions, in fine cells."""
        keys = np.rint(points[interior, None] * 2**16).astype(np.int64)
        order, first, left = _dissect(K.indptr, K.indices, interior, keys)
        order = np.concatenate([order, boundary, F.shape[1] + np.arange(len(F))])
        shapes, variables, panels, upper = _factorise(*K, F, order, first, left)
        self._fronts = shapes, variables, panels
        self.schur, self.border = Packed.of(upper), upper[:, len(boundary) :].T.copy()
        corner = self.border[:, len(boundary) :]
        corner += np.tril(corner, -1).T

    def forward(self, x: np.ndarray) -> None:
        """Condense right-hand sides onto the kept variables, in place."""
        _substitute(*self._fronts, x, False)

    def backward(self, x: np.ndarray) -> None:
        """After `forward`, find the interior from the values put at the kept variables, in place."""
        _substitute(*self._fronts, x, True)


@compiled
def _dissect(
    starts: np.ndarray, columns: np.ndarray, interior: np.ndarray, keys: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The interior dofs in their order of elimination, each front's first pivot, and its left child."""
    tree = bisect(keys, LEAF_SIZE)
    dofs = interior[tree.order]
    place = np.full(len(starts) - 1, len(dofs))
    for p in range(len(dofs)):
        place[dofs[p]] = p
    # A dof belongs to the separator of the highest cut that parts it from a neighbour on its left.
    leftmost = np.arange(len(dofs))
    for p in range(len(dofs)):
        for k in range(starts[dofs[p]], starts[dofs[p] + 1]):
            leftmost[p] = min(leftmost[p], place[columns[k]])
    front = common_ancestors(tree, leftmost, np.arange(len(dofs)))
    first = np.zeros(len(tree.left) + 2, np.int64)
    for n in front:
        first[n + 2] += 1
    for n in range(len(tree.left)):
        first[n + 2] += first[n + 1]
    order = np.empty_like(dofs)
    for p in range(len(dofs)):
        order[first[front[p] + 1]] = dofs[p]
        first[front[p] + 1] += 1
    return order, first[:-1], tree.left


@compiled
def _front_variables(
    starts: np.ndarray,
    columns: np.ndarray,
    order: np.ndarray,
    step: np.ndarray,
    first: np.ndarray,
    left: np.ndarray,
) -> list[np.ndarray]:
    """Each front's variables, as ascending steps of the elimination."""
    dofs = len(starts) - 1
    seen, found = np.full(len(order), -1), np.empty(len(order), np.int64)
    fronts = [found for _ in range(0)]
    for n in range(len(left)):
        for i in range(first[n], first[n + 1]):
            seen[i] = n
            for k in range(starts[order[i]], starts[order[i] + 1]):
                if step[columns[k]] >= 0:
                    seen[step[columns[k]]] = n
        if left[n] >= 0:
            for child in (left[n], n - 1):
                for variable in fronts[child]:
                    seen[variable] = n
        count = 0
        for i in range(first[n], len(order)):
            if seen[i] == n or order[i] >= dofs:
                found[count] = i
                count += 1
        fronts.append(found[:count].copy())
    return fronts


@compiled
def _factorise(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    F: np.ndarray,
    order: np.ndarray,
    first: np.ndarray,
    left: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    step = np.full(F.shape[1] + len(F), -1)
    for i in range(len(order)):
        step[order[i]] = i
    fronts = _front_variables(starts, columns, order, step, first, left)

    shapes = np.empty((len(fronts), 2), np.int32)
    stored = entries = 0
    for n, front in enumerate(fronts):
        shapes[n, 0], shapes[n, 1] = first[n + 1] - first[n], len(front)
        stored, entries = stored + len(front), entries + len(front) * shapes[n, 0]
    variables, panels = np.empty(stored, np.int32), np.zeros(entries)

    place = np.empty(len(order), np.int64)
    nothing = np.zeros(0), np.zeros(0, np.int64)
    waiting = [nothing]
    stored = entries = 0
    for n, front in enumerate(fronts):
        p, m = shapes[n]
        panel = panels[entries : entries + p * m].reshape(p, m)
        for i in range(m):
            place[front[i]], variables[stored + i] = i, order[front[i]]
        _add_entries(panel, starts, columns, values, F, order[first[n] : first[n + 1]], step, place)
        b = waiting.pop() if left[n] >= 0 else nothing
        a = waiting.pop() if left[n] >= 0 else nothing
        update = dense.eliminate(panel, a[0], dense.take(place, a[1]), b[0], dense.take(place, b[1]))
        waiting.append((update, front[p:]))
        stored, entries = stored + m, entries + p * m

    eliminated = first[-1]
    schur = np.zeros((len(order) - eliminated, len(order) - eliminated))
    for i in range(len(order)):
        place[i] = i - eliminated
    _add_entries(schur, starts, columns, values, F, order[eliminated : len(order) - len(F)], step, place)
    dense.add_rows(schur, dense.ALL, waiting[1][0], dense.take(place, waiting[1][1]))
    return shapes, variables, panels, schur


@compiled
def _add_entries(
    front: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    F: np.ndarray,
    dofs: np.ndarray,
    step: np.ndarray,
    place: np.ndarray,
) -> None:
    """Put the entries of K and F for some dofs into the first rows of a front."""
    for i, dof in enumerate(dofs):
        for k in range(starts[dof], starts[dof + 1]):
            if step[columns[k]] >= step[dof]:
                front[i, place[step[columns[k]]]] = values[k]
        for j in range(len(F)):
            front[i, front.shape[1] - len(F) + j] = F[j, dof]


@compiled
def _substitute(
    shapes: np.ndarray, variables: np.ndarray, panels: np.ndarray, x: np.ndarray, back: bool
) -> None:
    stored, entries = (len(variables), len(panels)) if back else (0, 0)
    for n in range(len(shapes)):
        p, m = shapes[-1 - n] if back else shapes[n]
        if back:
            stored, entries = stored - m, entries - p * m
        panel, places = panels[entries : entries + p * m].reshape(p, m), variables[stored : stored + m]
        if back:
            dense.backward(panel, places, x)
        else:
            dense.forward(panel, places, x)
            stored, entries = stored + m, entries + p * m
