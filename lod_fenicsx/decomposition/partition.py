"""Which subdomain each fine cell belongs to: by cutting the mesh in parallel, or by a user's labels."""

from numbers import Integral
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from mpi4py import MPI

from ..meshing.cells import bounding_box, owned_cell_nodes
from ..runtime.compiled import compiled, unsigned
from ..runtime.parallel import collective
from .bisection import Tree, bisect
from .neighbours import Neighbours

# For each dimension: the nodes along a subdomain's side, by default and at least.
WIDTHS = {1: (256, 8), 2: (48, 8), 3: (8, 5)}
FEW_SUBDOMAINS = 64  # Smaller meshes get smaller subdomains, down to the least width, rather than fewer.
BINS, ZOOMS = 128, 4
THIN = 4  # So few cells across are not cut again, if there are many more along another axis.


class Partition(NamedTuple):
    """Subdomains are numbered along a bisection tree, so that a range of numbers is a compact region."""

    labels: np.ndarray  # the subdomain of each cell that this rank owns in DOLFINx
    places: np.ndarray  # integers for each subdomain, whose bisection is the tree
    neighbours: Neighbours | None = None  # By default they are found by distance.
    is_connected: bool = False  # whether each subdomain is known to be in one piece

    @classmethod
    def along_tree(cls, labels: np.ndarray, places: np.ndarray) -> "Partition":
        """From labels in any order."""
        order = bisect(places, 1).order
        return cls(np.argsort(order).astype(np.int32)[labels], places[order])

    @property
    def tree(self) -> Tree:
        return bisect(self.places, 1)


def partition(V: fem.FunctionSpace, subdomains: int | MeshTags | None) -> Partition:
    mesh, degree = V.mesh, V.ufl_element().degree
    if isinstance(subdomains, MeshTags):
        return _from_tags(mesh, subdomains)
    if subdomains is None:
        return _cut(mesh, default_count(mesh, degree, V.dofmap.index_map_bs))
    if isinstance(subdomains, bool) or not isinstance(subdomains, Integral) or subdomains < 1:
        raise ValueError(
            f"subdomains must be a whole number from 1 up, or cell MeshTags, not {subdomains!r}."
        )
    # Subdomains of single cells would have more modes than dofs.
    return _cut(mesh, max(1, min(int(subdomains), int(_count_nodes(mesh, degree) / 2**mesh.topology.dim))))


def cells_in_a_box(mesh: Mesh) -> int:
    return {"triangle": 2, "tetrahedron": 6}.get(mesh.topology.cell_name(), 1)


def _count_nodes(mesh: Mesh, degree: int) -> float:
    """About, and without those that a boundary adds."""
    dim = mesh.topology.dim
    return mesh.topology.index_map(dim).size_global / cells_in_a_box(mesh) * degree**dim


def default_count(mesh: Mesh, degree: int, components: int) -> int:
    """With more components at a node, the dense work grows, and narrower subdomains pay."""
    dim, nodes = mesh.topology.dim, _count_nodes(mesh, degree)
    usual, most = (nodes / max(width, 3 * degree) ** dim for width in WIDTHS[dim])
    return max(1, round(min(most, max(usual * components**0.5, FEW_SUBDOMAINS))))


def cell_boxes(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the sides of the box around each owned cell, from the mesh's lower corner."""
    x = np.ascontiguousarray(mesh.geometry.x[:, : mesh.geometry.dim] - bounding_box(mesh)[0])
    return _boxes(x, owned_cell_nodes(mesh))


def _from_tags(mesh: Mesh, tags: MeshTags) -> Partition:
    comm, count = mesh.comm, len(owned_cell_nodes(mesh))
    with collective(comm):
        if tags.topology is not mesh.topology._cpp_object or tags.dim != mesh.topology.dim:
            raise ValueError("subdomains must be tags on the cells of the mesh of the form a.")
    own = tags.indices < count
    if bare := comm.allreduce(count - len(np.unique(tags.indices[own]))):
        raise ValueError(f"subdomains leaves {bare} cells without a tag. Give every cell one.")
    names = np.unique(np.concatenate(comm.allgather(np.unique(tags.values[own]))))
    labels = np.zeros(count, np.int32)
    labels[tags.indices[own]] = names.searchsorted(tags.values[own])
    low, top, _, _ = _measure(comm, labels, len(names), *cell_boxes(mesh))
    middles = np.rint((low + top) / (top.max() or 1) * 2**30).astype(np.int64)
    return Partition.along_tree(labels, middles[:, None])


def _cut(mesh: Mesh, count: int) -> Partition:
    """Recursive coordinate bisection, one level of all branches at a time.

    Cuts follow from counts of cells and from their positions, so that no numbering matters. The simplices of
    one box have the same centre, and stay together.
    """
    comm, (centres, sides) = mesh.comm, cell_boxes(mesh)
    branch = np.zeros(len(centres), np.int32)
    quotas = np.array([min(count, comm.allreduce(len(centres)))])  # the subdomains that each branch is to get
    paths = np.zeros((1, 1), np.int64)
    while quotas.max() > 1:
        low, top, sizes, cells = _measure(comm, branch, len(quotas), centres, sides)
        axes, shares = _choose_cuts(top - low, sizes, quotas)
        first, last = (bound[np.arange(len(axes)), axes] for bound in (low, top))
        positions, below = _quantiles(comm, (branch, centres, axes), first, last, shares * cells, cells)
        is_cut = shares > 0
        left = np.clip(np.rint(quotas * below / cells + 1e-9), 1, quotas - 1).astype(int)
        halves = np.column_stack([np.where(is_cut, left, 1), is_cut * (quotas - left)])
        old, side = np.nonzero(halves)
        lower_halves = old.searchsorted(np.arange(len(quotas)))
        _descend(branch, centres, axes, np.where(is_cut, positions, np.inf), lower_halves)
        quotas, paths = halves[old, side], np.column_stack([paths[old], side])
    return Partition.along_tree(branch, np.ascontiguousarray(paths[:, :, None]))


def _choose_cuts(spans: np.ndarray, sizes: np.ndarray, quotas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each branch an axis, and the share of its cells to put below the cut, or 0 to leave it whole.

    `spans` are those of the cells' centres, and `sizes` the cells' mean sides.
    """
    can_cut = spans > 1e-6 * sizes + 1e-12 * spans.max(axis=1, keepdims=True)
    lengths = (spans + sizes) * can_cut
    across = np.divide(lengths, sizes, out=np.zeros_like(lengths), where=sizes > 0)
    lengths *= across >= np.minimum(THIN, across.max(axis=1, keepdims=True) / 3) * (1 + 1e-6)
    axes = np.argmax(lengths >= (1 - 1e-6) * lengths.max(axis=1, keepdims=True), axis=1)

    # Cubes of this side would fill the branch, also if it is thinner than they are.
    descending = -np.sort(-lengths, axis=1)
    dims = np.arange(1, spans.shape[1] + 1)
    side = ((descending.cumprod(axis=1) / quotas[:, None]) ** (1 / dims)).max(axis=1)
    is_cut = (quotas > 1) & (side > 0)
    slabs = np.rint(descending[:, 0] / np.where(is_cut, side, 1) + 1e-6).clip(2, np.maximum(quotas, 2))
    return axes, is_cut * np.rint(quotas * (slabs // 2) / slabs - 1e-6).clip(1) / quotas


def _quantiles(
    comm: MPI.Comm,
    cuts: tuple[np.ndarray, np.ndarray, np.ndarray],
    low: np.ndarray,
    top: np.ndarray,
    wanted: np.ndarray,
    cells: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each branch, a position between its cells with about `wanted` below, and how many those are.

    `cuts` has the branch and the centre of each cell, and the axis of each branch.
    """
    # Odd margins keep the bins' edges off the lines of a grid, where round-off would decide.
    span, rows = np.where(top > low, top - low, 1), np.arange(len(low))
    start, width = low - span / np.pi**3, span * (1 + np.e**-2)
    below = np.zeros(len(low), np.int64)
    best, positions, least = np.zeros(len(low), np.int64), np.zeros(len(low)), np.full(len(low), np.inf)
    for zoom in range(ZOOMS):
        penalty, width = zoom * cells / 8, width / BINS
        if np.all(least <= penalty):
            break
        counts = comm.allreduce(_histogram(*cuts, start, width))
        totals = below[:, None] + np.cumsum(counts[:, :-1], axis=1)
        # A cut in a gap between rows of cells is worth some imbalance. One through a row leaves a comb.
        costs = abs(totals - wanted[:, None] + 0.1) + counts[:, :-1] + counts[:, 1:] + penalty[:, None]
        costs[(totals == 0) | (totals == cells[:, None])] = np.inf
        edge = costs.argmin(axis=1)
        is_better = costs[rows, edge] < least
        least = np.minimum(least, costs[rows, edge])
        best = np.where(is_better, totals[rows, edge], best)
        positions = np.where(is_better, start + edge * width, positions)
        crossing = (totals[:, 1:-1] <= wanted[:, None]).sum(axis=1)
        start, below = start + crossing * width, totals[rows, crossing]
    return positions, best


def _measure(
    comm: MPI.Comm, branch: np.ndarray, count: int, centres: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each branch: the least and the largest centre, the cells' mean sides, and their number."""
    extremes, sums = _gather(branch, count, centres, sides)
    comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    comm.Allreduce(MPI.IN_PLACE, sums)
    return -extremes[:, 0], extremes[:, 1], sums[:, :-1] / sums[:, -1:], sums[:, -1].astype(np.int64)


@compiled
def _boxes(x: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centres, sides = np.empty((len(cells), x.shape[1])), np.empty((len(cells), x.shape[1]))
    for c in range(len(cells)):
        for a in range(x.shape[1]):
            low = top = x[cells[c, 0], a]
            for v in range(1, cells.shape[1]):
                low, top = min(low, x[cells[c, v], a]), max(top, x[cells[c, v], a])
            centres[c, a], sides[c, a] = (low + top) / 2, top - low
    return centres, sides


@compiled
def _gather(
    branch: np.ndarray, count: int, centres: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    dim = centres.shape[1]
    extremes, sums = np.full((count, 2, dim), -np.inf), np.zeros((count, dim + 1))
    first = 0
    while first < len(branch):  # A run of cells in one branch is summed up in registers.
        b, last = branch[first], first + 1
        while last < len(branch) and branch[last] == b:
            last += 1
        for a in range(dim):
            low, top, total = -extremes[b, 0, a], extremes[b, 1, a], 0.0
            for c in range(unsigned(first), unsigned(last)):
                low, top, total = min(low, centres[c, a]), max(top, centres[c, a]), total + sides[c, a]
            extremes[b, 0, a], extremes[b, 1, a] = -low, top
            sums[b, a] += total
        sums[b, dim] += last - first
        first = last
    return extremes, sums


@compiled
def _histogram(
    branch: np.ndarray, centres: np.ndarray, axes: np.ndarray, start: np.ndarray, width: np.ndarray
) -> np.ndarray:
    """How many cells lie in each bin of their branch. There is an empty bin at both ends."""
    counts = np.zeros((len(start), BINS + 2), np.int64)
    for c in range(len(branch)):
        b = unsigned(branch[c])
        place = (centres[c, unsigned(axes[b])] - start[b]) / width[b]
        if 0 <= place < BINS:
            counts[b, np.uint32(np.int32(place) + 1)] += 1
    return counts


@compiled
def _descend(
    branch: np.ndarray, centres: np.ndarray, axes: np.ndarray, positions: np.ndarray, lower_halves: np.ndarray
) -> None:
    """Put each cell into its half of its branch."""
    for c in range(len(branch)):
        b = unsigned(branch[c])
        branch[c] = lower_halves[b] + (centres[c, unsigned(axes[b])] > positions[b])
