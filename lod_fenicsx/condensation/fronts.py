"""The symbolic work: a tree of cuts through each subdomain's cells, and the variables of its fronts.

A dof is eliminated in the lowest front that holds all its cells. So the order is a nested dissection.
"""

from typing import NamedTuple

import numpy as np

from ..decomposition.bisection import Tree, bisect
from ..decomposition.broken import Decomposition
from ..decomposition.partition import cells_in_a_box
from ..runtime.compiled import compiled, signed
from ..runtime.rows import starts_of
from ..runtime.sorting import places_of
from .dense import packed_size

PIVOTS, SIZE, LEFT, VARIABLES, PANEL, WORK = range(6)  # the columns of `Fronts.shapes`
LEAF_DOFS = {1: 4, 2: 16, 3: 32}  # about the most in a front that is not cut, for each dimension
_KEPT, _FIXED = -1, -2


class Fronts(NamedTuple):
    """Those of all owned subdomains, children before parents. Dofs have their subdomain's own numbers.

    Attributes:
        dof_starts, front_starts, kept_starts: Where each subdomain's dofs, fronts and kept dofs begin.
        shapes: A row for each front: the numbers of its pivots and of all its variables; its left child, or
            -1, while the right one comes just before it; and where it begins among the `variables`, in its
            subdomain's panels and in the work array.
        variables: Those of each front, in their order of elimination. A root's end with the kept dofs.
        kept: The broken dofs that are not eliminated, ordered by class and number in each subdomain.
    """

    dof_starts: np.ndarray
    front_starts: np.ndarray
    kept_starts: np.ndarray
    shapes: np.ndarray
    variables: np.ndarray
    kept: np.ndarray

    @classmethod
    def of(cls, mesh: Decomposition, is_kept: np.ndarray, is_fixed: np.ndarray) -> "Fronts":
        """Fixed dofs take no part."""
        kept = np.flatnonzero(is_kept & ~is_fixed)
        kept_starts = kept.searchsorted(mesh.dof_starts)
        places = np.repeat(np.arange(len(mesh.owned)), np.diff(kept_starts))
        kept = kept[np.argsort(places * mesh.holders.shape[0] + mesh.classes[kept], kind="stable")]
        fronts = np.zeros(len(is_kept), np.int32)
        fronts[kept], fronts[is_fixed] = _KEPT, _FIXED

        found = _analysed(mesh, slice(None), kept_starts, kept, fronts)
        return cls(mesh.dof_starts, found[0], kept_starts, *found[1:], kept)

    @classmethod
    def of_whole(cls, mesh: Decomposition, T: int) -> "Fronts":
        """Those of one subdomain alone, which eliminate all its dofs."""
        ends, nothing = slice(T - mesh.owned.start, T - mesh.owned.start + 2), np.zeros(2, np.int64)
        found = _analysed(mesh, ends, nothing, nothing[:0], np.zeros(len(mesh.dofs), np.int32))
        return cls(mesh.dof_starts[ends] - mesh.dofs_of(T).start, found[0], nothing, *found[1:], nothing[:0])

    @property
    def panel_sizes(self) -> np.ndarray:
        """The numbers in each subdomain's factor."""
        roots = self.shapes[self.front_starts[1:] - 1]
        pivots = roots[:, PIVOTS]
        return roots[:, PANEL] + pivots * roots[:, SIZE] - pivots * (pivots - 1) // 2

    @property
    def schur_sizes(self) -> np.ndarray:
        """The numbers in the triangle of each subdomain's Schur complement."""
        kept = np.diff(self.kept_starts)
        return kept * (kept + 1) // 2

    @property
    def work_size(self) -> int:
        return int((self.shapes[:, WORK] + self.shapes[:, SIZE] ** 2).max(initial=0))


def _analysed(
    mesh: Decomposition, ends: slice, kept_starts: np.ndarray, kept: np.ndarray, fronts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The starts, shapes and variables of the fronts of a range of the owned subdomains."""
    dofs_in_a_box = mesh.block * mesh.V.ufl_element().degree ** mesh.dim
    leaf = cells_in_a_box(mesh.V.mesh) * max(1, LEAF_DOFS[mesh.dim] // dofs_in_a_box)
    starts = mesh.cell_starts[ends], mesh.dof_starts[ends], kept_starts
    geometry = mesh.unfolded.cells, mesh.unfolded.x, mesh.gdim
    counts, shapes, variables = _analyse(mesh.cells, *starts, mesh.block, kept, fronts, *geometry, leaf)
    return starts_of(counts), shapes.copy(), variables.copy()


@compiled
def _analyse(
    all_cells: np.ndarray,
    cell_starts: np.ndarray,
    dof_starts: np.ndarray,
    kept_starts: np.ndarray,
    block: int,
    kept: np.ndarray,
    all_fronts: np.ndarray,
    corners: np.ndarray,
    x: np.ndarray,
    gdim: int,
    leaf: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    counts = np.empty(len(cell_starts) - 1, np.int64)
    # Room for the worst case costs nothing while it is not written to.
    shapes = np.empty((2 * (cell_starts[-1] - cell_starts[0]), 6), np.int64)
    variables, made, used = np.empty(16 * (dof_starts[-1] - dof_starts[0]), np.int32), 0, signed(0)
    for t in range(len(counts)):
        cells = all_cells[cell_starts[t] : cell_starts[t + 1]]
        fronts = all_fronts[dof_starts[t] : dof_starts[t + 1]]
        tree = bisect(_grid_keys(corners[cell_starts[t] : cell_starts[t + 1]], x, gdim), leaf)
        starts, leaves = _leaves_at_nodes(tree, cells, dof_starts[t] // block, len(fronts) // block)
        own = shapes[made : made + len(tree.left)]
        order = _order(tree, starts, leaves, fronts, kept[kept_starts[t] : kept_starts[t + 1]], dof_starts[t])
        _enter(tree, starts, leaves, fronts, order, own, variables[:0])
        used = _lay_out(tree, own, used)
        if used > len(variables):
            variables = _longer(variables, 2 * used)
        _enter(tree, starts, leaves, fronts, order, own, variables)
        counts[t], made = len(own), made + len(own)
    return counts, shapes[:made], variables[:used]


@compiled
def _grid_keys(cells: np.ndarray, x: np.ndarray, gdim: int) -> np.ndarray:
    """The centre of the box around each cell, in fractions of the cells' mean sides."""
    keys, centres = np.empty((len(cells), 1, gdim), np.int64), np.empty(len(cells))
    for a in range(gdim):
        sides = 0.0
        for c in range(len(cells)):
            low = top = x[np.uint32(cells[c, 0]), a]
            for v in range(1, cells.shape[1]):
                low, top = min(low, x[np.uint32(cells[c, v]), a]), max(top, x[np.uint32(cells[c, v]), a])
            centres[c], sides = (low + top) / 2, sides + top - low
        scale = 256 * len(cells) / sides if sides > 1e-9 * len(cells) * abs(centres[0]) else 0.0
        for c in range(len(cells)):
            keys[c, 0, a] = np.rint((centres[c] - centres[0]) * scale)
    return keys


@compiled
def _leaves_at_nodes(tree: Tree, cells: np.ndarray, first: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The leaves of node i's cells are `leaves[starts[i]:starts[i + 1]]`, ascending."""
    numbers, owners = np.empty(cells.size, np.int32), np.empty(cells.size, np.int32)
    latest, count = np.full(nodes, -1, np.int32), 0
    for place in range(len(cells)):
        for v in range(cells.shape[1]):
            node = np.uint32(cells[tree.order[place], v] - first)
            numbers[count], owners[count] = node, tree.leaf[place]
            count += latest[node] != tree.leaf[place]
            latest[node] = tree.leaf[place]
    starts, leaves = places_of(numbers[:count], signed(0), nodes)
    for k in range(count):
        leaves[k] = owners[leaves[k]]
    return starts, leaves


@compiled
def _order(
    tree: Tree, starts: np.ndarray, leaves: np.ndarray, fronts: np.ndarray, kept: np.ndarray, first: int
) -> np.ndarray:
    """Find the front of each interior dof. Gives those dofs in their fronts' order, and then the kept."""
    block, root = len(fronts) // (len(starts) - 1), len(tree.left) - 1
    steps = np.empty(len(fronts), np.int32)
    for node in range(len(starts) - 1):
        front = signed(leaves[starts[node]])
        while front < leaves[starts[node + 1] - 1]:
            front = tree.parent[front]
        for dof in range(node * block, (node + 1) * block):
            if fronts[dof] >= 0:
                fronts[dof] = front
            steps[dof] = front if fronts[dof] >= 0 else root + 1
    bounds, order = places_of(steps, signed(0), root + 2)
    for k in range(len(kept)):
        order[bounds[root + 1] + k] = kept[k] - first
    return order[: bounds[root + 1] + len(kept)]


@compiled
def _enter(
    tree: Tree,
    starts: np.ndarray,
    leaves: np.ndarray,
    fronts: np.ndarray,
    order: np.ndarray,
    shapes: np.ndarray,
    variables: np.ndarray,
) -> None:
    """Enter each dof in the fronts from its leaves up to its own. Without `variables` it only counts."""
    block, latest = np.uint32(len(fronts) // (len(starts) - 1)), np.full(len(shapes), -1, np.int32)
    for n in range(len(shapes)):
        shapes[n, PIVOTS] = shapes[n, SIZE] = 0
    for dof in order:
        node = np.uint32(dof) // block
        for k in range(starts[node], starts[node + 1]):
            n = signed(leaves[k])
            while n >= 0 and latest[n] != dof:
                if len(variables):
                    variables[shapes[n, VARIABLES] + shapes[n, SIZE]] = dof
                latest[n] = dof
                shapes[n, SIZE] += 1
                shapes[n, PIVOTS] += n == fronts[dof]
                n = -1 if n == fronts[dof] else tree.parent[n]


@compiled
def _lay_out(tree: Tree, shapes: np.ndarray, used: int) -> int:
    """Give each front its places. In the work array it lies before its children, and those before theirs."""
    entries = shapes[-1, WORK] = 0
    for n in range(len(shapes)):
        shapes[n, LEFT], shapes[n, VARIABLES], shapes[n, PANEL] = tree.left[n], used, entries
        used, entries = used + shapes[n, SIZE], entries + packed_size(shapes[n, PIVOTS], shapes[n, SIZE])
    for n in range(len(shapes) - 1, 0, -1):
        left = tree.left[n]
        if left >= 0:
            shapes[left, WORK] = shapes[n, WORK] + shapes[n, SIZE] * shapes[n, SIZE]
            shapes[n - 1, WORK] = shapes[left, WORK] + shapes[left, SIZE] * shapes[left, SIZE]
    return used


@compiled
def _longer(numbers: np.ndarray, size: int) -> np.ndarray:
    longer = np.empty(size, np.int32)
    for i in range(len(numbers)):
        longer[i] = numbers[i]
    return longer
