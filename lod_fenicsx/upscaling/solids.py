"""The solid in a box as a mesh without its voids, from a grid of cells or from a mesh."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, create_submesh
from mpi4py import MPI

from ..decomposition.periodic import periodicity
from ..meshing.building import cellwise_function
from ..meshing.cells import bounding_box, owned_cells
from .corners import Corners
from .pores import pore_mesh
from .samples import Samples

STEPS = 2.0**32  # Widths are whole multiples of so small a part of the least, which hides their round-off.


class Solid(NamedTuple):
    """What a unit cell is without its materials.

    Attributes:
        mesh: Of the cells that are not void. The elements have the degree of its geometry.
        box: The lower and the upper corner of the unit cell.
        sources: For each owned cell, the one of the grid or mesh that it was made from.
        names: If the cell is periodic: for each node of each cell, a number that only its images share.
        unit: The length that 1 stands for in the mesh.
        is_even: Whether all cells have one shape.
    """

    mesh: Mesh
    box: np.ndarray
    sources: np.ndarray
    names: np.ndarray | None
    unit: float = 1.0
    is_even: bool = False

    def function(self, values: np.ndarray) -> fem.Function:
        """From a value for each cell of the grid or mesh."""
        return cellwise_function(self.mesh, values.take(self.sources))


def solid_of_grid(comm: MPI.Comm, sample: Samples, refine: int) -> Solid:
    """The cells with a value, which share a vertex only where faces join them."""
    shape, fine = sample.values.shape[2:], sample.refined(refine)
    unit = min(float(widths.min()) for widths in fine.widths)
    fine = replace(fine, widths=[np.rint(widths / unit * STEPS) / STEPS for widths in fine.widths])
    mesh, cells = pore_mesh(comm, replace(fine, periodic=False))
    box = np.array([np.zeros(sample.dim), [widths.sum() for widths in fine.widths]])
    index = np.unravel_index(cells, fine.values.shape[2:])
    sources = np.ravel_multi_index([along // refine for along in index], shape)
    names, is_even = Corners(fine).of(cells) if sample.periodic else None, not any(map(np.ptp, fine.widths))
    return Solid(mesh, box, sources, names, unit, is_even)


def solid_of_mesh(mesh: Mesh, is_solid: np.ndarray, is_periodic: bool) -> Solid:
    """`is_solid` marks this rank's cells, ghosts included."""
    dim, names = mesh.topology.dim, None
    solid, cell_map, *_ = create_submesh(mesh, dim, np.flatnonzero(is_solid).astype(np.int32))
    cells = solid.topology.index_map(dim)
    sources = cell_map.sub_topology_to_topology(
        np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32), False
    )
    if is_periodic:  # On the whole mesh, since a void may lie opposite a solid.
        V = fem.functionspace(mesh, ("Lagrange", mesh.geometry.cmaps[0].degree))
        originals, own = fem.Function(V), periodicity(V, range(dim)).originals
        originals.x.array[: len(own)] = own
        originals.x.scatter_forward()
        names = originals.x.array[V.dofmap.list[sources]].astype(np.int64)
    return Solid(solid, np.array(bounding_box(mesh)), sources[owned_cells(solid)], names)
