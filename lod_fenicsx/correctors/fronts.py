"""The fast patch solver: eliminate a patch's skeleton up to its last separator, and give PETSc the rest."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..runtime.compiled import compiled
from ..runtime.petsc import Solver, serial_matrix
from ..runtime.rows import Ragged, Rows, places_in
from . import dense
from .condensation import Condensed, Seeds
from .packed import Packed
from .plain import Task
from .plan import Cache, Piece, cache_capacity, plan
from .skeleton import Block, Skeleton


class Step(NamedTuple):
    """The factor of one front, over the subdomains from `first` to `last`."""

    panel: np.ndarray
    variables: np.ndarray
    first: int
    last: int


class Front(NamedTuple):
    """What is left of a set of subdomains, and the steps that led there."""

    update: np.ndarray
    variables: np.ndarray
    steps: tuple[Step, ...]


_NOTHING = Front(np.zeros(0), np.zeros(0, np.int64), ())


class CondensedPatches:
    """Solves `[S Ĉᵀ; Ĉ −D]` on the skeleton and the multipliers of a patch.

    Relaxed multipliers are eliminated in their own subdomain, which leaves a definite system.
    """

    @staticmethod
    def block(condensed: Condensed) -> Block:
        b = len(condensed.boundary)
        if condensed.relaxation:
            return Block(
                condensed.names, Packed.of(condensed.relaxed_schur()), np.arange(b), np.zeros((0, b))
            )
        return Block.of(condensed, condensed.boundary, condensed.schur.leading(b + condensed.multipliers))

    @staticmethod
    def right_hand_sides(condensed: Condensed, seeds: Seeds) -> Rows:
        """On the variables of the subdomain's block."""
        b, rhs = len(condensed.boundary), condensed.right_hand_sides(seeds)
        if condensed.relaxation:
            rhs = rhs[:, :b] + rhs[:, b:] @ condensed.compliance @ condensed.coupling
        return Rows(seeds.keys, rhs)

    def __init__(self, skeleton: Skeleton, solver: Solver, patches: list[np.ndarray]) -> None:
        self._skeleton, self._solver = skeleton, solver
        self._leaves = {
            c: Front(b.matrix.entries, skeleton.variables.at(c), ()) for c, b in skeleton.blocks.items()
        }
        diagonals = np.concatenate([block.matrix.diagonal() for block in skeleton.blocks.values()])
        self._diagonal = np.abs(np.bincount(skeleton.variables.items, diagonals))
        self._pieces = plan(skeleton.mesh.tree, patches)
        self._patches = Ragged.of(len(patches), dict(enumerate(patches)))
        block_bytes = 8 * np.diff(skeleton.variables.starts) ** 2
        self._cache = Cache[Front](cache_capacity(max(block_bytes[patch].sum() for patch in patches)))
        self.flops = 0.0

    def solve(
        self, number: int, active: np.ndarray, loaded: list[int], tasks: list[Task], x: np.ndarray
    ) -> None:
        """On one patch, replace the right-hand sides in x, from the `loaded` subdomains, by the solutions."""
        slots, piece = self._skeleton.slots, self._pieces[number]
        left, right = map(self._front, piece.halves) if piece.halves else (self._front(piece), _NOTHING)
        steps = left.steps + right.steps
        for step in steps:
            if step.first <= loaded[-1] and loaded[0] <= step.last:
                _forward(step.panel, step.variables, slots, x)

        root = _union(left.variables, right.variables)
        root = root[slots[root] >= 0]
        separator = root[: root.searchsorted(self._skeleton.dofs)]
        for multipliers, rows in tasks:
            variables = np.concatenate([separator, multipliers])
            places = slots[variables]
            rhs = x[rows].take(places, axis=1)
            x[rows, slots[root[len(separator) :]]] = 0
            if len(variables):
                x[rows, places] = self._solve_root(left, right, variables, len(separator), rhs)

        x[:, -1] = 0
        for step in reversed(steps):
            _backward(step.panel, step.variables, slots, x)

    def _solve_root(
        self, left: Front, right: Front, variables: np.ndarray, dofs: int, rhs: np.ndarray
    ) -> np.ndarray:
        matrix, scale = _root(*left[:2], *right[:2], variables, dofs, self._diagonal)
        self.flops += len(matrix) ** 3 / 3
        if not self._solver.has_options:
            return self._solver.solve_dense(matrix, rhs * scale, dofs == len(variables)) * scale
        # Most of PETSc's solvers take sparse matrices only.
        self._solver.factorise(serial_matrix(sp.coo_array(matrix + np.triu(matrix, 1).T)))
        return self._solver.solve(rhs * scale) * scale

    def _front(self, piece: Piece) -> Front:
        return self._cache.take(piece, self._build) if piece.halves else self._leaves[piece.first]

    def _build(self, piece: Piece) -> tuple[Front, int]:
        left, right = map(self._front, piece.halves)
        skeleton, holders, tree = self._skeleton, self._skeleton.mesh.holders, self._skeleton.mesh.tree
        start, stop = int(tree.start[piece.node]), int(tree.stop[piece.node])
        panel, update, variables = _merge(
            *left[:2],
            *right[:2],
            skeleton.classes,
            holders.indptr,
            holders.indices,
            start,
            stop,
            skeleton.inside,
            np.array(piece.users, np.int64),
            *self._patches,
        )
        p, m = panel.shape
        self.flops += p**3 / 3 + p * m * (m - p)
        step = (Step(panel, variables, piece.first, piece.last),) if p else ()
        return Front(update, variables[p:], left.steps + right.steps + step), panel.nbytes + update.nbytes


@compiled
def _merge(
    left: np.ndarray,
    left_variables: np.ndarray,
    right: np.ndarray,
    right_variables: np.ndarray,
    classes: np.ndarray,
    starts: np.ndarray,
    holders: np.ndarray,
    start: int,
    stop: int,
    inside: np.ndarray,
    users: np.ndarray,
    patch_starts: np.ndarray,
    members: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Join two fronts in the branch of subdomains [start, stop), and eliminate the dofs within it.

    Dofs on the rim of the current patch are dropped, unless another that shares this front may hold them.
    """
    variables = _union(left_variables, right_variables)
    size, pivots, known, enclosed, on_rim = 0, 0, -1, False, False
    for k in range(len(variables)):
        v = variables[k]
        if v >= len(classes):
            enclosed, on_rim = False, False
        elif classes[v] != known:
            known, enclosed, on_rim = classes[v], True, False
            for T in holders[starts[known] : starts[known + 1]]:
                in_branch = start <= T < stop
                enclosed &= in_branch
                if not inside[T] and not on_rim:
                    on_rim = in_branch or not _may_hold(users, patch_starts, members, T)
        if not on_rim:  # Enclosed dofs have the lowest numbers, so the pivots come first.
            variables[size] = v
            size, pivots = size + 1, pivots + enclosed
    variables = variables[:size]
    panel = np.zeros((pivots, size))
    places = places_in(left_variables, variables), places_in(right_variables, variables)
    return panel, dense.eliminate(panel, left, places[0], right, places[1]), variables


@compiled
def _may_hold(users: np.ndarray, starts: np.ndarray, members: np.ndarray, T: int) -> bool:
    """Whether one of some patches holds a subdomain. An empty list stands for any patch."""
    for patch in users:
        for k in range(starts[patch], starts[patch + 1]):
            if members[k] == T:
                return True
    return len(users) == 0


@compiled
def _root(
    left: np.ndarray,
    left_variables: np.ndarray,
    right: np.ndarray,
    right_variables: np.ndarray,
    variables: np.ndarray,
    dofs: int,
    diagonal: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The saddle-point matrix that two fronts leave, scaled so that units and contrast do not matter."""
    size = len(variables)
    matrix = np.zeros((size, size))
    dense.add_rows(matrix, dense.ALL, left, places_in(left_variables, variables))
    dense.add_rows(matrix, dense.ALL, right, places_in(right_variables, variables))
    scale = np.empty(size)
    for j in range(size):
        weight = diagonal[variables[j]]
        if j >= dofs:
            weight = abs(matrix[j, j])
            for i in range(dofs):
                weight += (matrix[i, j] * scale[i]) ** 2
        scale[j] = 1 / np.sqrt(weight)
    for i in range(size):
        for j in range(np.uint64(i), np.uint64(size)):
            matrix[i, j] *= scale[i] * scale[j]
    return matrix, scale


@compiled
def _union(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Of two ascending lists."""
    union = np.empty(len(left) + len(right), np.int64)
    i = j = size = 0
    while i < len(left) or j < len(right):
        a, b = left[i] if i < len(left) else 2**62, right[j] if j < len(right) else 2**62
        union[size] = min(a, b)
        i, j, size = i + (a <= b), j + (b <= a), size + 1
    return union[:size]


@compiled
def _forward(panel: np.ndarray, variables: np.ndarray, slots: np.ndarray, x: np.ndarray) -> None:
    dense.forward(panel, dense.take(slots, variables), x)


@compiled
def _backward(panel: np.ndarray, variables: np.ndarray, slots: np.ndarray, x: np.ndarray) -> None:
    dense.backward(panel, dense.take(slots, variables), x)
