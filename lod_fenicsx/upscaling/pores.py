"""DOLFINx meshes of the cells that conduct."""

from itertools import permutations

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, entities_to_geometry, exterior_facet_indices
from mpi4py import MPI

from ..meshing.building import build_mesh, cellwise_function
from ..meshing.grids import BOXES
from ..runtime.parallel import share
from .corners import Corners
from .hexahedra import FACES, Hexahedra
from .samples import Samples

# The six ways from a hexahedron's first corner to its last. Neighbours cut their common face alike.
_TETRAHEDRA = np.cumsum([(0, *steps) for steps in permutations((1, 2, 4))], axis=1)


def pore_mesh(comm: MPI.Comm, sample: Samples) -> tuple[Mesh, np.ndarray]:
    """A mesh whose cells share a vertex only where faces join them, and its owned cells' flat indices."""
    corners = Corners(sample)
    nodes = np.repeat(np.arange(corners.counts.size), corners.counts.ravel())
    _, *index = np.unravel_index(nodes[share(comm, len(nodes))], corners.counts.shape)
    lines = [np.append(0, widths.cumsum()) for widths in sample.widths]
    points = np.stack([line[i] for line, i in zip(lines, index)], axis=1)
    cells = np.flatnonzero(sample.conducts())
    vertices = corners.of(cells[share(comm, len(cells))]).astype(np.int64)
    mesh = build_mesh(comm, BOXES[sample.dim], vertices, points)
    owned = mesh.topology.original_cell_index[: mesh.topology.index_map(sample.dim).size_local]
    return mesh, cells[owned]


def pore_coefficient(comm: MPI.Comm, sample: Samples) -> fem.Function:
    """The values of one sample, on that mesh."""
    mesh, cells = pore_mesh(comm, sample)
    values = sample.values.reshape(len(sample.values), -1)[:, cells].T
    is_scalar = len(sample.values) == 1
    return cellwise_function(mesh, values[:, 0] if is_scalar else values[:, :, None] * np.eye(sample.dim))


def corner_point_coefficient(
    comm: MPI.Comm, grid: Hexahedra, axis: int
) -> tuple[fem.Function, np.ndarray, list[np.ndarray]]:
    """The values on the cells that lead along an axis, each owned cell's number, and the two ends' facets."""
    cells = grid.crossing([axis])
    _, first, corners = np.unique(grid.nodes()[cells], return_index=True, return_inverse=True)
    points, vertices, shape = grid.x[cells].reshape(-1, 3)[first], corners, "hexahedron"
    parents = cells
    if (corners[:, :4] == corners[:, 4:]).any():  # DOLFINx takes no cell that has a vertex twice.
        vertices, shape = corners[:, _TETRAHEDRA].reshape(-1, 4), "tetrahedron"
        has_volume = np.diff(np.sort(vertices)).all(axis=1)
        vertices, parents = vertices[has_volume], cells.repeat(len(_TETRAHEDRA))[has_volume]
    mesh = build_mesh(comm, shape, vertices[share(comm, len(vertices))], points[share(comm, len(points))])

    mesh.topology.create_connectivity(2, 3)
    facets, ends = exterior_facet_indices(mesh.topology), []
    on_facets = np.asarray(mesh.geometry.input_global_indices)[entities_to_geometry(mesh, 2, facets)]
    for face in (2 * axis, 2 * axis + 1):
        on_end = corners[grid.is_end[cells, face]][:, FACES[face]]
        ends.append(facets[np.isin(on_facets, on_end).all(axis=1)])
    owned = parents[mesh.topology.original_cell_index[: mesh.topology.index_map(3).size_local]]
    is_scalar = not np.ptp(grid.values, axis=1).any()
    values = grid.values[owned, 0] if is_scalar else grid.values[owned, :, None] * np.eye(3)
    return cellwise_function(mesh, values), owned, ends
