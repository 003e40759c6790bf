"""A mesh and its functions as VTK's unstructured grid, of Lagrange cells where the degree is above 1."""

from dataclasses import dataclass

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType, Mesh
from scipy.spatial import KDTree

from ..meshing.cells import Cells, cell_nodes, coordinate_element, owned_cells
from ..meshing.sampling import degree_of, positions_in_cells, values_in_cells

# VTK's numbers for the cells of degree 1, 2 and more
_TYPES = {
    "interval": (3, 68, 68),
    "triangle": (5, 69, 69),
    "quadrilateral": (9, 70, 70),
    "tetrahedron": (10, 71, 71),
    "hexahedron": (12, 29, 72),
}


@dataclass(frozen=True)
class VtkGrid:
    """One rank's part. `cells` has a row of points for each owned cell."""

    points: np.ndarray
    cells: np.ndarray
    cell_type: int
    point_data: dict[str, np.ndarray]
    cell_data: dict[str, np.ndarray]

    @property
    def file_version(self) -> str:
        """meshio reads up to 1.0, but in such a file VTK reorders the nodes of Lagrange hexahedra."""
        return "2.2" if self.cell_type == _TYPES["hexahedron"][-1] else "1.0"


def grid_of(mesh: Mesh, functions: dict[str, fem.Function]) -> VtkGrid:
    """The cells take the highest degree of the geometry and the functions, so they hold all exactly."""
    varying = {name: function for name, function in functions.items() if degree_of(function) > 0}
    degree = max([mesh.geometry.cmaps[0].degree, *map(degree_of, varying.values())])
    element = basix.ufl.element(
        "Lagrange", mesh.basix_cell(), degree, lagrange_variant=basix.LagrangeVariant.equispaced
    )
    nodes, owned = element.basix_element.points, owned_cells(mesh)

    cells: Cells = slice(None)
    if any(function.ufl_element().discontinuous for function in varying.values()):
        cells = owned  # Each gets points of its own, to keep the jumps.
        numbers = np.arange(owned.stop * len(nodes)).reshape(-1, len(nodes))
    else:
        numbers = cell_nodes(mesh) if degree == 1 else fem.functionspace(mesh, element).dofmap.list

    def at_points(values: np.ndarray) -> np.ndarray:
        gathered = np.zeros((numbers.max(initial=-1) + 1, *values.shape[2:]), values.dtype)
        gathered[numbers] = values
        return gathered

    order, mirrored = _node_orders(element.basix_element)
    return VtkGrid(
        points=at_points(positions_in_cells(mesh, cells, nodes)),
        cells=np.where(_is_positive(mesh)[:, None], numbers[owned, order], numbers[owned, mirrored]),
        cell_type=_TYPES[mesh.topology.cell_name()][min(degree, 3) - 1],
        point_data={name: at_points(values_in_cells(u, cells, nodes)) for name, u in varying.items()},
        cell_data={
            name: values_in_cells(u, owned, nodes[:1])[:, 0]
            for name, u in functions.items()
            if name not in varying
        },
    )


def _node_orders(element: basix.finite_element.FiniteElement) -> tuple[np.ndarray, np.ndarray]:
    """The element's nodes in VTK's order, and in that of the mirror image."""
    order = np.argsort(cell_perm_vtk(CellType[element.cell_type.name], element.dim))
    nodes = element.points
    images = 1 - nodes if nodes.shape[1] == 1 else nodes[:, [1, 0, 2][: nodes.shape[1]]]
    return order, KDTree(nodes).query(images[order])[1]


def _is_positive(mesh: Mesh) -> np.ndarray:
    """DOLFINx allows either orientation of a cell, but ParaView would integrate with negative volumes."""
    middle = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
    slopes = coordinate_element(mesh).tabulate(1, middle)[1:, 0, :, 0]
    return np.linalg.det(slopes @ mesh.geometry.x[:, : len(slopes)][cell_nodes(mesh)[owned_cells(mesh)]]) > 0
