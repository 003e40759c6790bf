"""Parts of a mesh that overlap, or touch without sharing their nodes: cells lie beyond their boundary."""

import basix
import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices

from ..meshing.cells import cell_nodes, coordinate_element, holders
from .source import spell_point

REACH = 2e-3  # Of a cell's height: how far from a facet other cells are looked for


def notes_on_contacts(mesh: Mesh, has_doubled_nodes: bool) -> list[str]:
    """Doubled nodes have a note of their own. Collective."""
    outer, inner, sources = (np.concatenate(mesh.comm.allgather(each)) for each in _probes(mesh))
    overlaps = _in_other_cells(mesh, inner, sources)
    touches = _in_other_cells(mesh, outer, sources) & ~overlaps
    places, notes = (outer + inner) / 2, []
    if overlaps.any():
        notes.append(
            f"parts of the mesh overlap, as at {_first(places[overlaps])}, and are not joined there, so both "
            "count and nothing flows between them; cut one out of the other (in Gmsh, by BooleanFragments)"
        )
    if touches.any() and not has_doubled_nodes:
        notes.append(
            f"parts of the mesh touch with nodes that do not match, as at {_first(places[touches])}, so "
            "nothing flows between them there; unless that is a crack, mesh them together (in Gmsh, by "
            "BooleanFragments)"
        )
    return notes


def _probes(mesh: Mesh) -> list[np.ndarray]:
    """Points just outside the boundary's facets, one near each corner; the same just inside; their cells."""
    dim, cell, topology = mesh.topology.dim, mesh.basix_cell(), mesh.topology
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    reference = basix.geometry(cell)
    corners = reference[basix.topology(cell)[dim - 1]]
    of_cells = topology.connectivity(dim, dim - 1).array.reshape(-1, len(corners))
    cells, facets = np.nonzero(np.isin(of_cells, exterior_facet_indices(topology)))
    nodes = mesh.geometry.x[cell_nodes(mesh)[cells], : mesh.geometry.dim]

    middles = corners.mean(axis=1, keepdims=True)
    on_facets = middles + 0.71 * (corners - middles)  # An odd share, which hits no node of another part
    probes = []
    for step in (2 * REACH, -2 * REACH):
        points = on_facets + step * (middles - reference.mean(axis=0))
        weights = coordinate_element(mesh).tabulate(0, points.reshape(-1, dim)).reshape(*points.shape[:2], -1)
        probes.append((weights[facets] @ nodes).reshape(-1, mesh.geometry.dim))
    return [*probes, topology.original_cell_index[cells].repeat(corners.shape[1])]


def _in_other_cells(mesh: Mesh, points: np.ndarray, sources: np.ndarray) -> np.ndarray:
    point, cell, _, gaps = holders(mesh, points)
    is_other = (gaps == 0) & (mesh.topology.original_cell_index[cell] != sources[point])
    return mesh.comm.allreduce(np.bincount(point[is_other], minlength=len(points))) > 0


def _first(points: np.ndarray) -> str:
    """The same on any number of ranks."""
    points = points.round(max(2, 6 - int(np.log10(abs(points).max(initial=1e-100))))) + 0
    return spell_point(points[np.lexsort(points.T[::-1])[0]])
