"""The coarse mesh, whole on every rank and numbered by position alone."""

import dolfinx
import numpy as np
import scipy.sparse as sp

from ...decomposition.bisection import bisect
from ...decomposition.neighbours import Neighbours
from ...meshing.cells import cell_nodes, require_straight
from .reference import ReferenceCell


class CoarseMesh:
    """Cells are numbered along a bisection tree, so that a range of numbers is a compact region.

    Attributes:
        cells: The nodes of each cell.
        x: The position of each node.
        places: Integers for each cell, whose bisection is the tree.
        copies: How many cells hold each vertex, edge, face and interior of each cell.
        node_cells: A row for each node z, with the cells of U(z).
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        require_straight(mesh, "coarse mesh")
        vertices, points = _gather(mesh)
        self.reference = ReferenceCell(mesh.topology.cell_type.name, points)
        self.gdim = mesh.geometry.dim
        self.size = len(points)

        low = points.min(axis=1)
        widths = (points.max(axis=1) - low).mean(axis=0)
        unit = np.where(widths > 1e-9 * widths.max(), widths, widths.max()) / 2**16
        # The simplices of one box share their low corner, so that cuts run between the boxes.
        keys = np.stack([low - low.min(axis=0), points.mean(axis=1) - low], axis=1)
        places = np.rint(keys / unit).astype(np.int64)
        self.tree = bisect(places, 1)
        self.places = places[self.tree.order]
        vertices, points = vertices[self.tree.order], points[self.tree.order]

        _, first, cells = np.unique(vertices, return_index=True, return_inverse=True)
        x = points.reshape(-1, 3)[first]
        order = np.lexsort([*np.rint(x / unit).T[::-1], first // self.reference.size])
        self.x = x[order]
        self.numbers = self.tree.order  # DOLFINx's global number of each cell
        self.own_range = mesh.topology.index_map(mesh.topology.dim).local_range
        self.cells = np.argsort(order)[cells].reshape(vertices.shape).astype(np.int32)
        self.extent = float(np.ptp(self.x, axis=0).max())
        self.volumes = self.reference.measure(self.x, self.cells).sum(axis=1)

        self.node_cells = _holders(self.cells)
        self.neighbours = Neighbours.by_touch(self.node_cells)

    def share_a_patch(self, nodes: np.ndarray, layers: int | None) -> np.ndarray:
        """For each node, whether all the cells at it have the same patch."""
        if layers is None:
            return np.ones(len(nodes), bool)
        cells = np.unique(self.node_cells[nodes].indices)
        around, patches = self.node_cells[nodes][:, cells], self.neighbours.patches(cells, layers)
        return around @ np.diff(patches.indptr) == np.diff(around.indptr) * np.diff((around @ patches).indptr)

    @property
    def copies(self) -> np.ndarray:
        entities = self.reference.entities
        corners = np.full((self.size, len(entities), self.reference.size), -1, np.int32)
        for i, entity in enumerate(entities):
            corners[:, i, : len(entity)] = np.sort(self.cells[:, entity], axis=1)
        rows = corners.reshape(-1, self.reference.size).view(f"V{4 * self.reference.size}")
        _, numbers, counts = np.unique(rows.ravel(), return_inverse=True, return_counts=True)
        return counts[numbers].reshape(self.size, -1)


def _gather(mesh: dolfinx.mesh.Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The vertex numbers and the vertex positions of all cells."""
    topology = mesh.topology
    geometry = cell_nodes(mesh)
    owned = topology.index_map(topology.dim).size_local
    vertices = topology.connectivity(topology.dim, 0).array[: owned * geometry.shape[1]]
    vertices = topology.index_map(0).local_to_global(vertices).reshape(owned, geometry.shape[1])
    parts = mesh.comm.allgather((vertices, mesh.geometry.x[geometry[:owned]]))
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def _holders(items: np.ndarray) -> sp.csr_array:
    """Turn the items of each cell into the cells of each item."""
    cells = np.repeat(np.arange(len(items), dtype=np.int32), items.shape[1])
    return sp.csr_array((np.ones(items.size, bool), (items.ravel().astype(np.int32), cells)))
