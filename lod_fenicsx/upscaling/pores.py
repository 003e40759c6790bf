"""A DOLFINx mesh of the cells that conduct."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI

from ..meshing.building import build_mesh, cellwise_function
from ..meshing.grids import BOXES
from ..runtime.parallel import share
from .corners import Corners
from .samples import Samples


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
