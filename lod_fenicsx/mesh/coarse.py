"""The coarse mesh, whole on every rank and numbered by position alone."""

import dolfinx
import numpy as np
import scipy.sparse as sp

from ..meshing.cells import require_straight
from .bisection import bisect, common_ancestors
from .reference import ReferenceCell


class CoarseMesh:
    """Cells are numbered along a bisection tree, so that a range of numbers is a compact region.

    Attributes:
        cells: The nodes of each cell.
        x: The position of each node.
        cell_entities: The vertices, edges, faces and interior of each cell. An entity comes after all
            that lie inside a smaller branch of the tree, so their order is a nested dissection.
        holders: A row for each entity, with the cells that hold it.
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
        self.tree = bisect(np.rint(keys / unit).astype(np.int64), 1)
        vertices, points = vertices[self.tree.order], points[self.tree.order]

        _, first, cells = np.unique(vertices, return_index=True, return_inverse=True)
        x = points.reshape(-1, 3)[first]
        order = np.lexsort([*np.rint(x / unit).T[::-1], first // self.reference.size])
        self.x = x[order]
        self.numbers = self.tree.order  # DOLFINx's global number of each cell
        self.cells = np.argsort(order)[cells].reshape(vertices.shape).astype(np.int32)
        self.extent = float(np.ptp(self.x, axis=0).max())
        self.volumes = self.reference.measure(self.x, self.cells).sum(axis=1)

        self.node_cells = _holders(self.cells)
        self._neighbours = (self.node_cells.T @ self.node_cells).tocsr()
        self.cell_entities = self._number_entities()
        self.holders = _holders(self.cell_entities)

    def patches(self, cells: np.ndarray, layers: int | None) -> sp.csr_array:
        """A row for each cell T, with the cells of U_k(T) in ascending order."""
        rows = np.arange(len(cells))
        return self._grow(sp.csr_array((rows >= 0, (rows, cells)), shape=(len(cells), self.size)), layers)

    def around(self, cells: np.ndarray, layers: int | None) -> np.ndarray:
        """U_k of a set of cells. These are also the cells whose patches meet the set."""
        if not len(cells):
            return np.zeros(0, int)
        region = sp.csr_array((np.ones(len(cells), bool), cells, [0, len(cells)]), shape=(1, self.size))
        return self._grow(region, layers).indices

    def sample_patches(self, layers: int | None) -> tuple[np.ndarray, sp.csr_array]:
        """Evenly spread cells and their patches: all of them, unless that would take long."""
        size = self.patches(np.array([self.size // 2]), layers).nnz
        cells = np.arange(0, self.size, 1 + size * self.size // 500_000)
        return cells, self.patches(cells, layers)

    def share_a_patch(self, nodes: np.ndarray, layers: int | None) -> np.ndarray:
        """For each node, whether all the cells at it have the same patch."""
        if layers is None:
            return np.ones(len(nodes), bool)
        cells = np.unique(self.node_cells[nodes].indices)
        around, patches = self.node_cells[nodes][:, cells], self.patches(cells, layers)
        return around @ np.diff(patches.indptr) == np.diff(around.indptr) * np.diff((around @ patches).indptr)

    def components(self) -> np.ndarray:
        """The number of the connected part of the domain that holds each cell."""
        return sp.csgraph.connected_components(self._neighbours, directed=False)[1]

    def _grow(self, regions: sp.csr_array, layers: int | None) -> sp.csr_array:
        if layers is None:
            return sp.csr_array(np.ones(regions.shape, bool))
        for _ in range(layers):
            size, regions = regions.nnz, regions @ self._neighbours
            if regions.nnz == size:
                break
        regions.sort_indices()
        return regions

    def _number_entities(self) -> np.ndarray:
        entities = self.reference.entities
        corners = np.full((self.size, len(entities), self.reference.size), -1, np.int32)
        for i, entity in enumerate(entities):
            corners[:, i, : len(entity)] = np.sort(self.cells[:, entity], axis=1)
        rows = corners.reshape(-1, self.reference.size).astype(">i4").view(f"V{4 * self.reference.size}")
        numbers = np.unique(rows.ravel(), return_inverse=True)[1].reshape(self.size, -1)
        holders = _holders(numbers)
        cells = holders.indices.astype(np.int64)
        branch = common_ancestors(self.tree, cells[holders.indptr[:-1]], cells[holders.indptr[1:] - 1])
        return np.argsort(np.argsort(branch, kind="stable"))[numbers]


def _gather(mesh: dolfinx.mesh.Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The vertex numbers and the vertex positions of all cells."""
    topology = mesh.topology
    geometry = mesh.geometry.dofmaps[0]
    owned = topology.index_map(topology.dim).size_local
    vertices = topology.connectivity(topology.dim, 0).array[: owned * geometry.shape[1]]
    vertices = topology.index_map(0).local_to_global(vertices).reshape(owned, geometry.shape[1])
    parts = mesh.comm.allgather((vertices, mesh.geometry.x[geometry[:owned]]))
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def _holders(items: np.ndarray) -> sp.csr_array:
    """Turn the items of each cell into the cells of each item."""
    cells = np.repeat(np.arange(len(items), dtype=np.int32), items.shape[1])
    return sp.csr_array((np.ones(items.size, bool), (items.ravel().astype(np.int32), cells)))
