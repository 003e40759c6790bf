"""The fine space, cut along the subdomains and moved to their owners."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from mpi4py import MPI

from ..meshing.building import cellwise_function
from ..runtime.parallel import Route
from ..runtime.rows import starts_of
from .bisection import common_ancestors
from .neighbours import Neighbours
from .numbering import node_positions, number_apart
from .ownership import Children, Ownership
from .partition import Partition, cell_boxes
from .periodic import Periodic, periodicity


class Unfolded(NamedTuple):
    """The subdomains as they lie in space, where a node on a periodic face is apart from its images."""

    cells: np.ndarray  # the nodes of each fine cell
    x: np.ndarray  # the position of each node
    starts: np.ndarray  # the first node of each subdomain
    nodes: np.ndarray  # the broken node that each is


class Decomposition:
    """This rank's subdomains, each with its own copy of the fine dofs that it holds.

    A *broken* vector has an entry for each copy. For a function the copies agree, and for a load they add
    up. Whatever is local to a subdomain T, such as a_T or L_T, is a slice. A *node* is a point with one dof
    for each of the `block` components, which follow each other.

    In a periodic problem, a node and its images are one node, with the number of the original. A subdomain
    that reaches from face to face holds it once, and a cell that does so names it twice.

    Attributes:
        size: The number of subdomains.
        counts: How many fine cells each has.
        owned: Those of this rank.
        cells: The broken nodes of each fine cell. The cells of a subdomain follow each other.
        x: The position of each broken node in its subdomain's cells: the lowest, if it has several there.
        unfolded: The cells with their true shapes.
        dofs: The global number of each broken dof in DOLFINx. They ascend in each subdomain.
        fine_dofs: All those numbers are below this. No broken dof has the number of an image.
        cancelled: Where a cell names a node twice, terms cancel within the entries of a matrix. This is their
            size in units of the diagonal, or 0 without such cells.
        copies: How many subdomains hold each broken dof.
        classes: The class of each broken dof. Dofs with the same holders form one. A class comes after all
            that lie inside a smaller branch of the tree, so their order is a nested dissection.
        holders: A row for each class, with its subdomains.
        touching: The subdomains that share a dof.
        neighbours: Those that make up the layers of a patch.
    """

    def __init__(
        self, V: fem.FunctionSpace, partition: Partition, layers: int | None = 0, periodic: Periodic = None
    ) -> None:
        """`layers` only balances the ranks' work."""
        self.V, self.comm, self.block = V, V.mesh.comm, V.dofmap.index_map_bs
        self.dim, self.gdim = V.mesh.topology.dim, V.mesh.geometry.dim
        self.partition, self.tree, self.size = partition, partition.tree, len(partition.places)
        self.fine_dofs = V.dofmap.index_map.size_global * self.block
        self.periodicity = periodicity(V, periodic)
        self.counts = self.comm.allreduce(np.bincount(partition.labels, minlength=self.size))
        self.ownership = Ownership(self.comm, self.counts, partition.neighbours, layers)
        self.owned = self.ownership.subdomains
        self.cell_starts = starts_of(self.counts[self.owned])
        self.all_children = Children(self.ownership, partition.labels)

        self._link_images()
        self._break_dofs()
        self._find_classes()
        self.cancelled = self._measure_cancellation() if self.periodicity.axes else 0.0
        self.touching = Neighbours.by_touch(self.holders)
        self.neighbours = partition.neighbours or self.touching.widened(
            *self.boxes, self.periodicity.shortest
        )

    def dofs_of(self, T: int) -> slice:
        """The broken dofs of an owned subdomain."""
        return self._dof_slices[T - self.owned.start]

    def nodes_of(self, T: int) -> slice:
        dofs = self.dofs_of(T)
        return slice(dofs.start // self.block, dofs.stop // self.block)

    def cells_of(self, T: int) -> slice:
        i = T - self.owned.start
        return slice(self.cell_starts[i], self.cell_starts[i + 1])

    def dof_subdomains(self) -> np.ndarray:
        """The subdomain of each broken dof."""
        return np.repeat(np.arange(self.owned.start, self.owned.stop), np.diff(self.dof_starts))

    def subdomains_where(self, marked: np.ndarray) -> np.ndarray:
        """The owned subdomains with a marked dof."""
        return self.owned.start + np.flatnonzero(np.logical_or.reduceat(marked, self.dof_starts[:-1]))

    def pull(self, values: np.ndarray) -> np.ndarray:
        """Copy the values of the fine dofs to the broken ones. Those of ghosts and images are not read."""
        return self._route.reply(values.reshape(-1, self.block).take(self._asked, axis=0)).ravel()

    def add(self, load: np.ndarray) -> np.ndarray:
        """Add up the copies of a broken vector, at the fine dofs that this rank owns. Images get 0."""
        return self._reduce(np.add, load, 0)

    def join(self, function: np.ndarray) -> np.ndarray:
        """The values of a broken function at the fine dofs that this rank owns: the largest of the copies."""
        return self._with_images(self._reduce(np.maximum, function, -np.inf))

    def fold(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Values at the owned fine dofs, in which each node and its images get the sum, say, of theirs."""
        rows = values.reshape(-1, self.block)[: self.V.dofmap.index_map.size_local]
        if not self.periodicity.axes:
            return rows.ravel()
        folded = rows.copy()
        operation.at(folded, self._originals, self._to_originals.send(rows[self._images]))
        return self._with_images(folded.ravel())

    def split(self, load: np.ndarray) -> np.ndarray:
        """Share each fine dof's load equally among its copies."""
        return self.pull(self.fold(np.add, load)) / self.copies

    def function(self, broken: np.ndarray, into: fem.Function | None = None) -> fem.Function:
        """A broken function as a DOLFINx one, with its ghosts up to date."""
        u, values = fem.Function(self.V, name="u"), self.join(broken)
        u.x.array[: len(values)] = values
        u.x.scatter_forward()
        if into is None:
            return u
        into.interpolate(u)  # It may number its dofs differently, or share its array with other fields.
        return into

    def cell_function(self, values: np.ndarray, name: str) -> fem.Function:
        """A value on each fine cell, as a DG0 Function."""
        own = np.empty(len(self.partition.labels))
        own[self.all_children.cells] = self.all_children.from_owners(values)
        return cellwise_function(self.V.mesh, own, name)

    def original_positions(self) -> np.ndarray:
        """For each broken node, the position of its original. All its copies get the same."""
        if not self.periodicity.axes:
            return self.x
        return self._route.reply(node_positions(self.V).take(self._asked, axis=0))

    @cached_property
    def centroids(self) -> np.ndarray:
        """The mean of each subdomain's fine cells' centres."""
        cells, x = self.unfolded.cells, self.unfolded.x
        centres = [x[cells[self.cells_of(T)]].mean(axis=(0, 1)) for T in self.owned]
        return self.ownership.gather(np.reshape(centres, (-1, 3)))

    @cached_property
    def boxes(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper corner of every subdomain."""
        x, starts = self.unfolded.x, self.unfolded.starts[:-1]
        low, top = (self.ownership.gather(end.reduceat(x, starts)) for end in (np.minimum, np.maximum))
        return low, top

    def is_anywhere(self, found: bool | np.bool_) -> bool:
        return self.comm.allreduce(bool(found), MPI.LOR)

    def _reduce(self, operation: np.ufunc, broken: np.ndarray, start: float) -> np.ndarray:
        result = np.full(self.V.dofmap.index_map.size_local * self.block, start, broken.dtype)
        operation.at(result, self._asked_dofs, self._route.send(broken.reshape(-1, self.block)).ravel())
        return result

    def _with_images(self, values: np.ndarray) -> np.ndarray:
        """Give the images among the owned fine dofs the values of their originals, in place."""
        if self.periodicity.axes:
            rows = values.reshape(-1, self.block)
            rows[self._images] = self._to_originals.reply(rows[self._originals])
        return values

    def _link_images(self) -> None:
        index_map, originals = self.V.dofmap.index_map, self.periodicity.originals
        self._images = np.flatnonzero(originals != np.arange(*index_map.local_range))
        self._to_originals, self._originals = Route.to_owners(
            self.comm, originals[self._images], index_map.size_local
        )

    def _break_dofs(self) -> None:
        index_map, children = self.V.dofmap.index_map, self.all_children
        numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        global_cells = children.to_owners(numbers[self.V.dofmap.list.take(children.cells, axis=0)])
        self.cells, nodes, node_starts = number_apart(global_cells, self.cell_starts)
        self._route, self._asked = Route.to_owners(self.comm, nodes, index_map.size_local)
        self.x = self._route.reply(node_positions(self.V).take(self._asked, axis=0))
        self.unfolded = Unfolded(self.cells, self.x, node_starts, np.arange(len(nodes), dtype=np.int32))
        if self.periodicity.axes:
            originals = self._route.reply(self.periodicity.originals[self._asked])
            merged, nodes, node_starts = number_apart(originals.reshape(-1, 1), node_starts)
            self.unfolded = self.unfolded._replace(nodes=merged.ravel())
            self.cells, self.x = merged.ravel()[self.cells], np.full((len(nodes), 3), np.inf)
            np.minimum.at(self.x, self.unfolded.nodes, self.unfolded.x)
            self._route, self._asked = Route.to_owners(self.comm, nodes, index_map.size_local)

        self.dofs, self.dof_starts = unrolled(nodes, self.block), node_starts * self.block
        self._dof_slices = [*map(slice, self.dof_starts[:-1].tolist(), self.dof_starts[1:].tolist())]
        self._asked_dofs = unrolled(self._asked, self.block)

    def _measure_cancellation(self) -> float:
        """A cell that is thin between its two faces is stiffer across than along, by its aspect squared."""
        sides = cell_boxes(self.V.mesh)[1]
        periods = self.periodicity.periods[: self.gdim]
        spans = (periods > 0) & (sides > 0.99 * periods)
        aspects = sides.max(axis=1)[spans.nonzero()[0]] / sides[spans]
        return self.comm.allreduce(float(aspects.max(initial=0)) ** 2, MPI.MAX)

    def _find_classes(self) -> None:
        """A set of holders is known by the sum of their random names."""
        names = np.random.default_rng(0).integers(2**64, size=self.size, dtype=np.uint64)
        subdomains = self.dof_subdomains()
        sums = self.pull(self.add(names[subdomains]))
        shared = np.flatnonzero(sums != names[subdomains])
        local, inverse = np.unique(sums[shared], return_inverse=True)
        pairs = np.divmod(np.unique(inverse * self.size + subdomains[shared]), self.size)
        found = self.comm.allgather((local[pairs[0]], pairs[1]))
        known, rows = np.unique(np.concatenate([names, *(each[0] for each in found)]), return_inverse=True)
        columns = np.concatenate([np.arange(self.size), *(each[1] for each in found)])
        holders = sp.csr_array((rows >= 0, (rows.astype(np.int32), columns.astype(np.int32))))

        first, last = (
            holders.indices[ends].astype(np.int64) for ends in (holders.indptr[:-1], holders.indptr[1:] - 1)
        )
        order = np.lexsort([last, first, common_ancestors(self.tree, first, last)])
        number = np.argsort(order).astype(np.int32)
        self.holders = holders[order]
        self.classes = number[rows[: self.size]][subdomains]
        self.classes[shared] = number[known.searchsorted(local)][inverse]
        self.copies = np.diff(self.holders.indptr)[self.classes]


def unrolled(nodes: np.ndarray, block: int) -> np.ndarray:
    """The dofs of some nodes, along the last axis."""
    if block == 1:
        return nodes
    dofs = block * nodes[..., None] + np.arange(block, dtype=nodes.dtype)
    return dofs.reshape(*nodes.shape[:-1], nodes.shape[-1] * block)
