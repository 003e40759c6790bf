"""The fine mesh, cut along the coarse cells and moved to their owners."""

from typing import NamedTuple, NoReturn

import dolfinx
import numpy as np
from dolfinx import fem
from mpi4py import MPI

from ..meshing.building import cellwise_function
from ..meshing.mapping import TOLERANCE
from ..runtime.parallel import Route, collective
from .coarse import CoarseMesh
from .numbering import number_apart
from .ownership import Children, Ownership
from .parents import find_parents, hats_at


class Submesh(NamedTuple):
    """The fine mesh inside one coarse cell."""

    dofs: np.ndarray  # global numbers, ascending
    cells: np.ndarray  # places in `dofs`
    hats: np.ndarray  # the coarse cell's hats at the dofs
    measure: np.ndarray


class NestedMesh:
    """This rank's coarse cells, each with its own copy of the fine dofs that it holds.

    A *broken* vector has an entry for each copy. For a function the copies agree, and for a load they add
    up. Whatever is local to a coarse cell, such as a_T or L_T, is a slice.

    Attributes:
        cells: The broken dofs of each fine cell. The children of a coarse cell follow each other.
        dofs: The global number of each broken dof.
        hats: The hats of its coarse cell at each broken dof.
        entities: The coarse vertex, edge, face or interior in which each broken dof lies.
        copies: How many coarse cells hold each broken dof.
        corners: The broken dofs at the nodes of each owned coarse cell.
        parents: The coarse cell of each fine cell that this rank has in DOLFINx.
        children: How many fine cells each coarse cell has.
        measure: The quadrature weights of each fine cell.
    """

    def __init__(self, V: fem.FunctionSpace, coarse_mesh: dolfinx.mesh.Mesh, layers: int | None) -> None:
        self.V, self.comm = V, V.mesh.comm
        self.coarse = coarse = CoarseMesh(coarse_mesh)
        if (kind := V.mesh.topology.cell_type.name) != coarse.reference.name:
            _not_nested(f"the fine cells are {kind}s and the coarse ones {coarse.reference.name}s")

        geometry = V.mesh.geometry
        count = V.mesh.topology.index_map(V.mesh.topology.dim).size_local
        parents = find_parents(coarse, geometry.x, geometry.dofmaps[0][:count])
        with collective(self.comm):
            if np.any(parents < 0):
                _not_nested("a fine cell lies outside the coarse mesh")
        children = self.comm.allreduce(np.bincount(parents, minlength=coarse.size))
        if not children.all():
            swapped = ", and the fine mesh has the fewer cells" if children.sum() < coarse.size else ""
            _not_nested(f"a coarse cell holds no fine cell{swapped}")
        self.children = children
        self.ownership = Ownership(self.comm, coarse, children, layers)
        self.owned = self.ownership.cells
        self.cell_starts = np.concatenate([[0], np.cumsum(children[self.owned])])

        self.parents = parents
        self.all_children = Children(self.ownership, self.parents, children > 0)
        self._break_dofs()

        node_of_dof = np.zeros(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, np.int32)
        node_of_dof[V.dofmap.list] = geometry.dofmaps[0]
        x = self.pull(geometry.x[node_of_dof])
        self.hats = hats_at(coarse, self.dof_parents(), x)
        self.measure = coarse.reference.measure(x, self.cells)
        with collective(self.comm):
            self._check_geometry()
        self._find_entities()
        self._match_hats()

    def dofs_of(self, cell: int) -> slice:
        """The broken dofs of an owned coarse cell."""
        i = cell - self.owned.start
        return slice(self.dof_starts[i], self.dof_starts[i + 1])

    def cells_of(self, cell: int) -> slice:
        """The children of an owned coarse cell."""
        i = cell - self.owned.start
        return slice(self.cell_starts[i], self.cell_starts[i + 1])

    def dof_parents(self) -> np.ndarray:
        """The coarse cell of each broken dof."""
        return np.repeat(np.arange(self.owned.start, self.owned.stop), np.diff(self.dof_starts))

    def cells_where(self, marked: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The owned coarse cells with a marked entry, where `starts` are their first entries."""
        return self.owned.start + np.flatnonzero(np.logical_or.reduceat(marked, starts[:-1]))

    def submesh(self, cell: int) -> Submesh:
        dofs, cells = self.dofs_of(cell), self.cells_of(cell)
        local = self.cells[cells] - np.int32(dofs.start)
        return Submesh(self.dofs[dofs], local, self.hats[dofs], self.measure[cells])

    def positions(self, cell: int) -> np.ndarray:
        """The coordinates of an owned coarse cell's dofs."""
        return self.hats[self.dofs_of(cell)] @ self.coarse.x[self.coarse.cells[cell]]

    def pull(self, values: np.ndarray) -> np.ndarray:
        """Copy the values of the fine dofs to the broken ones. Ghost values are not read."""
        return self._dof_route.reply(values.take(self._asked, axis=0))

    def add(self, load: np.ndarray) -> np.ndarray:
        """Add up the copies of a broken vector, at the fine dofs that this rank owns in DOLFINx."""
        size = self.V.dofmap.index_map.size_local
        return np.bincount(self._asked, self._dof_route.send(load), size).astype(float, copy=False)

    def join(self, function: np.ndarray) -> np.ndarray:
        """The values of a broken function at the fine dofs that this rank owns: the largest of the copies."""
        values = np.full(self.V.dofmap.index_map.size_local, -np.inf)
        np.maximum.at(values, self._asked, self._dof_route.send(function))
        return values

    def split(self, load: np.ndarray) -> np.ndarray:
        """Share each fine dof's load equally among its copies."""
        return self.pull(load) / self.copies

    def function(self, broken: np.ndarray, into: fem.Function | None = None) -> fem.Function:
        """A broken function as a DOLFINx one, with its ghosts up to date."""
        u = fem.Function(self.V, name="u") if into is None else into
        u.x.array[: self.V.dofmap.index_map.size_local] = self.join(broken)
        u.x.scatter_forward()
        return u

    def cell_function(self, values: np.ndarray, name: str) -> fem.Function:
        """A value on each fine cell, as a DG0 Function."""
        own = np.empty(len(self.parents))
        own[self.all_children.cells] = self.all_children.from_parents(values)
        return cellwise_function(self.V.mesh, own, name)

    def _break_dofs(self) -> None:
        index_map = self.V.dofmap.index_map
        numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        global_cells = self.all_children.to_parents(
            numbers[self.V.dofmap.list.take(self.all_children.cells, axis=0)]
        )
        self.cells, self.dofs, self.dof_starts = number_apart(global_cells, self.cell_starts)

        ends = self.comm.allgather(index_map.local_range[1])
        self._dof_route = Route(self.comm, np.searchsorted(ends, self.dofs, side="right").astype(np.int32))
        self._asked = (self._dof_route.send(self.dofs) - index_map.local_range[0]).astype(np.int32)

    def _check_geometry(self) -> None:
        if np.isnan(self.hats).any():
            _not_nested("a fine cell crosses the boundary of a coarse cell")
        filled = np.add.reduceat(self.measure.sum(axis=1), self.cell_starts[:-1])
        if not np.allclose(filled, self.coarse.volumes[self.owned], rtol=100 * TOLERANCE, atol=0):
            _not_nested("the fine cells do not fill a coarse cell")
        reference = self.coarse.reference
        if not reference.is_simplex:
            # A coarse hat is a fine function only if the fine cells follow their parent's grid lines.
            centres = sum(self.hats[corner] for corner in self.cells.T) / reference.size
            if np.any(np.abs(reference.hats(centres @ reference.vertices) - centres) > TOLERANCE):
                _not_nested("the fine cells are not aligned with the sides of their coarse cell")

    def _find_entities(self) -> None:
        coarse, size = self.coarse, self.coarse.reference.size
        entity_of = np.zeros(2**size, int)
        for i, entity in enumerate(coarse.reference.entities):
            entity_of[sum(1 << v for v in entity)] = i
        local = entity_of[np.packbits(self.hats > 0, axis=1, bitorder="little")[:, 0]]
        parents = self.dof_parents()
        self.entities = coarse.cell_entities[parents, local].astype(np.int32)
        self.copies = np.diff(coarse.holders.indptr)[self.entities]

        at_node = np.flatnonzero(local < size)
        self.corners = np.zeros((len(self.owned), size), np.int64)
        self.corners[parents[at_node] - self.owned.start, local[at_node]] = at_node

        names = self.entities + 1.0
        joined_alike = np.array_equal(self.pull(self.add(names)), names * self.copies)
        if not self.comm.allreduce(joined_alike and len(at_node) == self.corners.size, MPI.LAND):
            _not_nested("one mesh has a crack or doubled vertices where the other has none")

    def _match_hats(self) -> None:
        """Give a dof's copies the same hats to the last bit, so that tiny differences stay continuous."""
        shared = np.flatnonzero(self.copies > 1)
        nodes = self.coarse.cells[self.dof_parents()[shared]]
        order = np.argsort(np.where(self.hats[shared] > 0, nodes, len(self.coarse.x)), axis=1)
        values = np.zeros(len(self.dofs))
        for column in order.T[: self.coarse.reference.facet_size]:
            values[shared] = self.hats[shared, column]
            self.hats[shared, column] = self.pull(self.join(values))[shared]


def _not_nested(reason: str) -> NoReturn:
    raise ValueError(
        f"The meshes are not nested: {reason}. Every fine cell must lie in one coarse cell. Make a nested "
        "pair with lod.refine or lod.meshes_from_array, and move the coefficient onto it with lod.transfer."
    )
