"""Reads a mesh file on one rank, and makes a distributed mesh with its physical groups."""

import os
from pathlib import Path
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from ..runtime.parallel import on_root, warn
from .contacts import notes_on_contacts
from .mesh_content import MeshContent, straightened
from .mesh_formats import read_content
from .source import listing


class TaggedMesh:
    """A mesh and its physical groups.

    Attributes:
        mesh: The DOLFINx mesh.
        cell_tags: The group number of each cell that has one. Of overlapping groups, that with the fewest
            members wins.
        facet_tags: The same for facets.
        cell_groups: The numbers of all groups of cells, and their names or None.
        facet_groups: The same for facets.
        cell_values: By name, the values that the file holds on this rank's cells, ghosts included, or NaN.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, elements: MeshContent) -> None:
        dim = mesh.topology.dim
        self.mesh = mesh
        self.cell_groups, self._cells, self.cell_tags = _groups(mesh, elements, dim)
        self.facet_groups, self._facets, self.facet_tags = _groups(mesh, elements, dim - 1)
        self.cell_tags.name, self.facet_tags.name = "cell_tags", "facet_tags"
        in_file = mesh.topology.original_cell_index
        self.cell_values = {name: values[in_file] for name, values in elements.cell_values.items()}

    def cell_number(self, group: str | int) -> int:
        """The number of a group of cells, given by name or number."""
        return _look_up(group, self.cell_groups, "cells")

    def facet_number(self, group: str | int) -> int:
        """The number of a group of facets, given by name or number."""
        return _look_up(group, self.facet_groups, "facets")

    def cells(self, group: str | int) -> np.ndarray:
        """All of this rank's cells in a group, ghosts included, even where groups overlap."""
        return self._cells[self.cell_number(group)].copy()

    def facets(self, group: str | int) -> np.ndarray:
        """All of this rank's facets in a group, ghosts included, even where groups overlap."""
        return self._facets[self.facet_number(group)].copy()


def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> TaggedMesh:
    """Read a Gmsh, XDMF, Abaqus, Medit or VTK mesh of one kind of cell, of first or second order. Collective.

    A surface in a coordinate plane becomes a mesh in two dimensions. Parts that overlap, or touch without
    sharing their nodes, give a warning.
    """
    return load_mesh(path, comm, straighten=False)


def load_mesh(path: str | os.PathLike[str], comm: MPI.Comm, straighten: bool) -> TaggedMesh:
    """To `straighten` is to drop the further nodes of second order, if no cell is curved."""
    elements = on_root(comm, lambda: read_content(Path(path)))
    elements = straightened(elements) if straighten else elements
    points, cells = elements.points, elements.cells
    geometry = basix.ufl.element(
        "Lagrange", elements.cell, elements.order, basix.LagrangeVariant.equispaced, shape=points.shape[1:]
    )
    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    # ParMETIS fails on a graph without edges, as that of a single cell is.
    method = [_all_on_rank_0] if len(elements.cells) <= comm.size else []
    partitioner = dolfinx.mesh.create_cell_partitioner(*method, dolfinx.mesh.GhostMode.shared_facet, 2)
    mesh = dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(geometry), points, partitioner)
    for note in elements.notes + notes_on_contacts(mesh, elements.has_doubled_nodes):
        warn(f"{path}: {note}")
    return TaggedMesh(mesh, elements)


def _all_on_rank_0(comm: MPI.Comm, parts: int, graph: Any, ghosting: bool) -> Any:
    return dolfinx.graph.adjacencylist(np.zeros((graph.num_nodes, 1), np.int32))._cpp_object


def _groups(
    mesh: dolfinx.mesh.Mesh, elements: MeshContent, dim: int
) -> tuple[dict[int, str | None], dict[int, np.ndarray], dolfinx.mesh.MeshTags]:
    """The names of the groups of one dimension, their local entities, and those as tags."""
    rows, groups = elements.members[dim]
    entities = _find_entities(mesh, dim, rows)
    numbers, sizes = np.unique(groups, return_counts=True)
    names = {number: name for (d, name), number in elements.names.items() if d == dim}
    members = {int(number): np.unique(entities[(groups == number) & (entities >= 0)]) for number in numbers}
    smallest_first = np.lexsort((groups, sizes[np.searchsorted(numbers, groups)]))
    here = smallest_first[entities[smallest_first] >= 0]
    tagged, first = np.unique(entities[here], return_index=True)
    tags = dolfinx.mesh.meshtags(mesh, dim, tagged, groups[here[first]])
    return {number: names.get(number) for number in members}, members, tags


def _find_entities(mesh: dolfinx.mesh.Mesh, dim: int, rows: np.ndarray) -> np.ndarray:
    """The local entity that has each row of the file's nodes as its corners, or -1."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(dim, topology.dim)
    topology.create_connectivity(topology.dim, dim)
    count = topology.index_map(dim).size_local + topology.index_map(dim).num_ghosts
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dim, np.arange(count, dtype=np.int32))
    corners = nodes[:, : rows.shape[1]].reshape(count, rows.shape[1])
    local = np.asarray(mesh.geometry.input_global_indices)[corners]
    keys = np.unique(np.sort(np.concatenate([local, rows])), axis=0, return_inverse=True)[1]
    entity_of_key = np.full(len(keys), -1, np.int32)
    entity_of_key[keys[:count]] = np.arange(count)
    return entity_of_key[keys[count:]]


def _look_up(group: str | int, groups: dict[int, str | None], kind: str) -> int:
    for spell in (str, str.lower):
        matches = [n for n, name in groups.items() if name and spell(name) == spell(str(group))]
        if isinstance(group, str) and len(matches) == 1:
            return matches[0]
    if str(group).removeprefix("-").isdecimal() and int(group) in groups:
        return int(group)
    known = listing((f"{name} ({n})" if name else n for n, name in groups.items()), 100)
    hint = "" if groups else " (in Gmsh's format 2.2, Mesh.SaveAll drops all groups)"
    raise ValueError(f"no group of {kind} is {str(group)!r}; the file has {known}{hint}")
