"""Recursive coordinate bisection. Its trees order every elimination in the package."""

from typing import NamedTuple

import numpy as np

from ..runtime.compiled import compiled


class Tree(NamedTuple):
    """A binary tree, children before parents. Node n holds the items `order[start[n]:stop[n]]`."""

    order: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    left: np.ndarray  # -1 at a leaf. The right child of n is n - 1.
    parent: np.ndarray
    leaf: np.ndarray  # of each place in `order`


@compiled
def bisect(keys: np.ndarray, leaf_size: int) -> Tree:
    """Halve a set of points along its longest axis until `leaf_size` are left.

    `keys[i, 0]` are the integer coordinates of point i, and `keys[i, 1]`, if given, separate points that
    coincide. Integers make the tree independent of the points' order, and keep a grid's lines whole.
    """
    count = len(keys)
    order = np.arange(count)
    nodes = np.empty((2 * count + 1, 3), np.int64)
    pending = [(0, count, -1)]
    made = 0
    while pending:  # Parents first and right before left: the reverse of the final numbering.
        start, stop, parent = pending.pop()
        nodes[made, 0], nodes[made, 1], nodes[made, 2] = start, stop, parent
        if stop - start > leaf_size:
            middle = start + _partition(keys, order[start:stop])
            pending.append((start, middle, made))
            pending.append((middle, stop, made))
        made += 1

    tree = Tree(order, np.arange(made), np.arange(made), np.full(made, -1), np.full(made, -1), order.copy())
    for n in range(made):
        start, stop, parent = nodes[made - 1 - n, 0], nodes[made - 1 - n, 1], nodes[made - 1 - n, 2]
        tree.start[n], tree.stop[n] = start, stop
        if tree.left[n] < 0:
            for place in range(start, stop):
                tree.leaf[place] = n
        if parent >= 0:
            tree.parent[n] = made - 1 - parent
            if tree.left[tree.parent[n]] < 0:
                tree.left[tree.parent[n]] = n
    return tree


@compiled
def _partition(keys: np.ndarray, items: np.ndarray) -> int:
    """Move the items below the mean of the longest axis to the front, and count them."""
    for group in range(keys.shape[1]):
        longest, axis, total = 0, 0, 0
        for a in range(keys.shape[2]):
            low = high = keys[items[0], group, a]
            added = 0
            for i in items:
                key = keys[i, group, a]
                low, high, added = min(low, key), max(high, key), added + key
            if high - low > longest:
                longest, axis, total = high - low, a, added
        if longest > 0:
            below = 0
            for k in range(len(items)):
                if keys[items[k], group, axis] * len(items) < total:
                    items[below], items[k] = items[k], items[below]
                    below += 1
            return below
    return len(items) // 2


@compiled
def common_ancestors(tree: Tree, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """For each pair of places in the tree's order, the lowest node that holds both."""
    nodes = np.empty(len(last), np.int64)
    for i in range(len(last)):
        node = tree.leaf[last[i]]
        while tree.start[node] > first[i]:
            node = tree.parent[node]
        nodes[i] = node
    return nodes
