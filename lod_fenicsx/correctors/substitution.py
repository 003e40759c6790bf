"""The solves of a sweep: right-hand sides go up through the factorised fronts, and solutions come down.

On the way down a front collects the values of all patches above it, summed by key, and finds its pivots
once for each function.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.compiled import L, N, T, compiled, doubles, fortran, matrix_at, pointer, ref, signed, unsigned
from ..runtime.matrices import ADDRESS, STRIDE
from ..runtime.rows import counting, places_in, starts_of
from .blocks import PANEL, release, values_of
from .plan import Plan
from .problems import Loaded, Sums
from .skeleton import Skeleton

FEW_ROWS = 4  # For so few right-hand sides, BLAS takes longer to copy a panel than a loop to use it.

dgemm, dtrsm = fortran("blas", "dgemm", 13), fortran("blas", "dtrsm", 11)


class Copies(NamedTuple):
    """Where each variable lies in the traces."""

    starts: np.ndarray
    subdomains: np.ndarray
    columns: np.ndarray
    run_ends: np.ndarray  # The variables up to this one lie side by side, in the same subdomains.
    dofs: int  # The other variables are multipliers.

    @classmethod
    def of(cls, skeleton: Skeleton) -> "Copies":
        (starts, variables), classes = skeleton.variables, skeleton.classes
        order, sizes = variables.argsort(kind="stable"), np.diff(starts)
        ends = np.arange(1, skeleton.size + 1)
        ends[: skeleton.dofs] = classes.searchsorted(classes, side="right")
        subdomains = np.arange(len(sizes)).repeat(sizes)[order]
        return cls(starts_of(np.bincount(variables)), subdomains, counting(sizes)[order], ends, skeleton.dofs)


@compiled
def forward(plan: Plan, blocks: np.ndarray, loaded: Loaded, first: int, stop: int) -> None:
    """Carry the right-hand sides of some patches from their centres up to the roots."""
    starts, path = plan.variable_starts, np.empty(len(plan.halves), np.int64)
    for patch in range(first, stop):
        for k in range(loaded.starts[patch], loaded.starts[patch + 1]):
            path[0], depth = plan.roots[patch + 1], 0
            while path[depth] > plan.roots[0]:
                is_right = loaded.centres[k] > plan.last[plan.halves[path[depth], 0]]
                path[depth + 1], depth = plan.halves[path[depth], signed(is_right)], depth + 1
            keys = loaded.keys[loaded.key_starts[k] : loaded.key_starts[k + 1]]
            n, x = len(keys), matrix_at(loaded.table[k, ADDRESS], len(keys), loaded.table[k, STRIDE])
            for level in range(depth - 1, -1, -1):
                f, half = path[level], path[level + 1]
                variables, skipped = plan.variables[starts[f] : starts[f + 1]], plan.pivots[half]
                places = places_in(plan.variables[starts[half] + skipped : starts[half + 1]], variables)
                p, m, y = plan.pivots[f], len(variables), np.zeros((n, len(variables)))
                for c in range(n):
                    for j in range(len(places)):
                        if places[j] >= 0:
                            y[c, places[j]] = x[c, skipped + j]
                if p:
                    _substitute(blocks[f, PANEL], p, y, N)
                rows = places_in(keys, plan.keys[plan.key_starts[f] : plan.key_starts[f + 1]])
                values, x = values_of(plan, blocks, f), y
                for c in range(n):
                    for j in range(p if level else m):
                        values[rows[c], j] += y[c, j]


@compiled
def backward(
    plan: Plan,
    blocks: np.ndarray,
    unsolved: np.ndarray,
    first: int,
    stop: int,
    member_starts: np.ndarray,
    members: np.ndarray,
    copies: Copies,
    sums: Sums,
) -> None:
    """From the solved roots of some patches, go down through the fronts that wait for no other patch."""
    starts, key_starts = plan.variable_starts, plan.key_starts
    pending, inside = np.empty(len(plan.halves), np.int64), np.full(plan.roots[0], -1)
    for patch in range(first, stop):
        for k in range(member_starts[patch], member_starts[patch + 1]):
            inside[members[k]] = patch
        pending[0], count = plan.roots[patch + 1], 1
        while count:
            count -= 1
            f = pending[count]
            variables = plan.variables[starts[f] : starts[f + 1]]
            keys = plan.keys[key_starts[f] : key_starts[f + 1]]
            x, p, is_root = values_of(plan, blocks, f), plan.pivots[f], f == plan.roots[patch + 1]
            if p:
                _substitute(blocks[f, PANEL], p, x, T)
            _record(x, variables[: len(variables) if is_root else p], keys, inside, patch, copies, sums)
            for side in range(2):
                half = plan.halves[f, side]
                if half > plan.roots[0]:
                    skipped, values = plan.pivots[half], values_of(plan, blocks, half)
                    places = places_in(plan.variables[starts[half] + skipped : starts[half + 1]], variables)
                    rows = places_in(keys, plan.keys[key_starts[half] : key_starts[half + 1]])
                    for c in range(len(keys)):
                        target = values[rows[c], skipped:]
                        for j in range(len(places)):
                            if places[j] >= 0:
                                target[j] += x[c, unsigned(places[j])]
                    unsolved[half] -= 1
                    pending[count], count = half, count + (unsolved[half] == 0)
            if not is_root:
                release(blocks[f : f + 1])


@compiled
def _record(
    x: np.ndarray,
    variables: np.ndarray,
    keys: np.ndarray,
    inside: np.ndarray,
    patch: int,
    copies: Copies,
    sums: Sums,
) -> None:
    """Add to all copies of each dof at once, so they agree to the last bit. Multipliers stay in the patch."""
    j = 0
    while j < len(variables):
        length = copies.run_ends[variables[j]] - variables[j]
        for k in range(copies.starts[variables[j]], copies.starts[variables[j] + 1]):
            row = sums.key_starts[copies.subdomains[k]]
            is_wanted = variables[j] < copies.dofs or inside[copies.subdomains[k]] == patch
            for c in range(len(keys) if is_wanted else 0):
                while sums.keys[unsigned(row)] != keys[c]:
                    row += 1
                target = doubles(sums.addresses[unsigned(row)] + 8 * copies.columns[k])
                for i in range(unsigned(length)):
                    target[i] += x[c, unsigned(j) + i]
        j += length


@compiled
def _substitute(address: int, p: int, x: np.ndarray, turn: int) -> None:
    """For the rows of x, forward (N) or backward (T) through a panel: p columns of the factor, as rows."""
    n, m = x.shape
    if turn == N and n <= FEW_ROWS:
        for i in range(p):
            row = doubles(address + 8 * i * m)
            for c in range(n):
                value = x[c, i] = x[c, i] / row[i]
                for j in range(unsigned(i + 1), unsigned(m)):
                    x[c, j] -= value * row[j]
        return
    panel, below, pivots, rest = pointer(address), pointer(address + 8 * p), x.ctypes, x[0, p:].ctypes
    minus, one, step = ref(-1.0), ref(1.0), ref(m)
    if turn == T and m > p:
        dgemm(ref(T), ref(N), ref(p), ref(n), ref(m - p), minus, below, step, rest, step, one, pivots, step)
    dtrsm(ref(L), ref(L), ref(turn), ref(N), ref(p), ref(n), one, panel, step, pivots, step)
    if turn == N and m > p:
        dgemm(ref(N), ref(N), ref(m - p), ref(n), ref(p), minus, below, step, pivots, step, one, rest, step)
