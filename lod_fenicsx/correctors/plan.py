"""The fronts of a sweep, as integers.

All patches follow the subdomains' one bisection tree. What the elimination leaves of a patch's subdomains in
one branch then depends on those alone, and neighbouring patches share it.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..decomposition.bisection import common_ancestors
from ..runtime.compiled import compiled
from ..runtime.rows import Ragged
from .skeleton import Skeleton

LAST_DOFS = 32  # So many of a patch's dofs stay in its last system. Without constraints, K may be singular.
WINDOW = 2  # A front waits for its next use for so many patches, times the subdomains of the largest.


class Plan(NamedTuple):
    """The first fronts are the subdomains, and an empty one. Each other joins two earlier ones.

    Attributes:
        halves: Those two.
        last: The last subdomain in each front.
        roots: The last of the first fronts, and then the front that joins each whole patch. The fronts
            between two roots are first needed by the later one.
        pivots: How many of its first variables each eliminates. A root leaves its last dofs and multipliers.
        variable_starts, variables: Those of each front, ascending. Dofs on the rim of all patches that share
            a front are left out.
        key_starts, keys: The numbers of the functions that those patches add to, ascending.
    """

    halves: np.ndarray
    last: np.ndarray
    roots: np.ndarray
    pivots: np.ndarray
    variable_starts: np.ndarray
    variables: np.ndarray
    key_starts: np.ndarray
    keys: np.ndarray

    @classmethod
    def of(cls, skeleton: Skeleton, patches: sp.csr_array, keys: sp.csr_array) -> "Plan":
        """Both matrices have a row for each patch: with its subdomains, and with the functions it adds to."""
        (starts, members), leaves = Ragged.of_rows(patches), skeleton.mesh.size + 1
        cuts = common_ancestors(skeleton.mesh.tree, members[:-1], members[1:])
        halves, last, roots = _find_fronts(starts, members, cuts, leaves, WINDOW * np.diff(starts).max())
        pivots, variable_starts, variables = _find_variables(
            halves, roots, *skeleton.variables, skeleton.holders
        )
        variables = variables[: variable_starts[-1]].copy()
        pivots[roots] = np.maximum(pivots[roots] - LAST_DOFS, 0)
        reaching = Ragged.of_rows((keys.T @ _fronts_of_patches(halves, roots)).T)
        return cls(halves, last, roots, pivots, variable_starts, variables, *reaching)

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.variable_starts)

    @property
    def flops(self) -> float:
        """Of the factorisations."""
        sizes, rests = 1.0 * self.sizes, 1.0 * (self.sizes - self.pivots)
        rests[self.roots] = 0
        return float(np.sum((sizes**3 - rests**3)[self.roots[0] + 1 :]) / 3)


def _fronts_of_patches(halves: np.ndarray, roots: np.ndarray) -> sp.csr_array:
    """A row for each patch, with all its fronts that are not subdomains."""
    patches, fronts = [np.arange(len(roots) - 1)], [roots[1:]]
    while len(fronts[-1]):
        below = halves[fronts[-1]].ravel()
        patches.append(patches[-1].repeat(2)[below > roots[0]])
        fronts.append(below[below > roots[0]])
    rows, columns = np.concatenate(patches), np.concatenate(fronts)
    return sp.csr_array((rows >= 0, (rows, columns)), shape=(len(roots) - 1, len(halves)))


@compiled
def _find_fronts(
    starts: np.ndarray, members: np.ndarray, cuts: np.ndarray, leaves: int, window: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`cuts` are the nodes of the tree that part each member of a patch from the next.

    A *piece* is a set of subdomains that a patch has in one branch. It gets a new front whenever it has not
    been used within the window.
    """
    most, nothing = leaves + len(members), leaves - 1
    parts, halves = np.empty((most, 2), np.int64), np.empty((most, 2), np.int64)
    front, last, used = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most, np.int64)
    latest, earlier = np.empty(most, np.int64), np.empty(most, np.int64)  # lists of pieces by their left part
    for T in range(leaves):
        parts[T, 0], parts[T, 1], halves[T, 0], halves[T, 1] = T, nothing, nothing, nothing
        front[T], last[T], latest[T] = T, T, -1
    stack, stacked_cuts = np.empty(leaves, np.int64), np.empty(leaves, np.int64)
    roots, pieces, made = np.empty(len(starts), np.int64), leaves, leaves
    roots[0] = nothing

    for patch in range(len(starts) - 1):
        depth = 0
        for k in range(starts[patch], starts[patch + 1]):
            piece, cut = members[k], cuts[k] if k + 1 < starts[patch + 1] else 2 * leaves
            while depth and stacked_cuts[depth - 1] < cut:  # A higher node has a larger number.
                depth -= 1
                left, right, piece = stack[depth], piece, latest[stack[depth]]
                while piece >= 0 and parts[piece, 1] != right:
                    piece = earlier[piece]
                if piece < 0:
                    piece, pieces = pieces, pieces + 1
                    parts[piece, 0], parts[piece, 1], used[piece] = left, right, -window - 1
                    earlier[piece], latest[left], latest[piece] = latest[left], piece, -1
            stack[depth], stacked_cuts[depth] = piece, cut
            depth += 1

        while depth:  # The stack now holds the whole patch, and then the pieces that it waits for.
            piece = stack[depth - 1]
            left, right = parts[piece, 0], parts[piece, 1]
            if left >= leaves and used[left] < patch - window:
                stack[depth], depth = left, depth + 1
            elif right >= leaves and used[right] < patch - window:
                stack[depth], depth = right, depth + 1
            else:
                halves[made, 0], halves[made, 1], last[made] = front[left], front[right], last[front[right]]
                used[left] = used[right] = patch
                if depth > 1:
                    front[piece], used[piece] = made, patch
                made, depth = made + 1, depth - 1
        roots[patch + 1] = made - 1
    return halves[:made], last[:made], roots


@compiled
def _find_variables(
    halves: np.ndarray, roots: np.ndarray, leaf_starts: np.ndarray, items: np.ndarray, holders: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each front's number of pivots, where its variables begin, and those."""
    count, leaves, end = len(halves), roots[0] + 1, len(holders)
    starts, pivots, most = np.zeros(count + 1, np.int64), np.zeros(count, np.int64), 0
    for f in range(count):  # No front has more variables than its subdomains.
        own = leaf_starts[f + 1] - leaf_starts[f] if f < leaves - 1 else 0
        starts[f + 1] = own + starts[halves[f, 0] + 1] + starts[halves[f, 1] + 1]
        most += starts[f + 1]
    variables, held, is_needed = np.empty(most, np.int64), np.empty(most, np.int32), np.zeros(most, np.bool_)
    for f in range(leaves):
        starts[f + 1] = leaf_starts[min(f + 1, leaves - 1)]
    for k in range(len(items)):
        variables[k], held[k] = items[k], 1

    # Upwards: a front is the first to hold all subdomains of its pivots.
    for f in range(leaves, count):
        left, right, size = halves[f, 0], halves[f, 1], starts[f]
        i, j = starts[left], starts[right]
        while i < starts[left + 1] or j < starts[right + 1]:
            a = variables[i] if i < starts[left + 1] else end
            b = variables[j] if j < starts[right + 1] else end
            v, holding = min(a, b), (held[i] if a <= b else 0) + (held[j] if b <= a else 0)
            if holding > 0:
                is_needed[size] = holding == holders[v]
                variables[size], held[size] = v, 0 if is_needed[size] else holding
                pivots[f], size = pivots[f] + is_needed[size], size + 1
            i, j = i + (a <= b), j + (b <= a)
        starts[f + 1] = size

    # Downwards: it needs those, and what the fronts above it need. A root needs its multipliers.
    for root in roots[1:]:
        for k in range(starts[root], starts[root + 1]):
            is_needed[k] |= holders[variables[k]] == 0
    for f in range(count - 1, leaves - 1, -1):
        for side in range(2):
            k = starts[f]
            for i in range(starts[halves[f, side]], starts[halves[f, side] + 1]):
                while held[i] and variables[k] < variables[i]:
                    k += 1
                is_needed[i] |= held[i] and is_needed[k]

    size = first = starts[leaves]
    for f in range(leaves, count):
        for k in range(first, starts[f + 1]):
            variables[size] = variables[k]
            size += is_needed[k]
        first, starts[f + 1] = starts[f + 1], size
    return pivots, starts, variables
