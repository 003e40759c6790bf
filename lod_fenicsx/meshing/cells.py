"""The geometry of a DOLFINx mesh's cells: their corners, and the points that they hold."""

import basix
import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh
from mpi4py import MPI

from . import curved
from .mapping import TOLERANCE, pull_back_all

CELLS = ("interval", "triangle", "tetrahedron", "quadrilateral", "hexahedron")
# No two points of a regular mesh lie level along this direction, so it orders them whatever their numbers.
OBLIQUE = np.array([1, np.pi / 7, np.e / 13])

type Cells = np.ndarray | slice


def require_supported(mesh: Mesh, name: str = "mesh") -> None:
    """Refuse a mesh whose cells the package does not cover."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"The {name} must be a dolfinx Mesh, not {type(mesh).__name__}.")
    kinds = [kind.name for kind in mesh.topology.entity_types[mesh.topology.dim]]
    if len(kinds) > 1 or kinds[0] not in CELLS:
        raise ValueError(f"The {name} has unsupported cells ({', '.join(kinds)}). Use one of {CELLS}.")
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError(f"The {name} is in single precision. Create it with dtype=numpy.float64.")


def is_curved(mesh: Mesh) -> bool:
    return mesh.geometry.cmaps[0].degree > 1


def require_straight(mesh: Mesh, name: str = "mesh") -> None:
    require_supported(mesh, name)
    if is_curved(mesh):
        raise ValueError(f"The {name} has curved cells. Use a mesh whose geometry has degree 1.")


def mesh_of(function: fem.Function, name: str) -> Mesh:
    if not isinstance(function, fem.Function):
        raise TypeError(f"{name} must be a dolfinx Function, not {type(function).__name__}.")
    return function.function_space.mesh


def owned_cells(mesh: Mesh) -> slice:
    return slice(mesh.topology.index_map(mesh.topology.dim).size_local)


def cell_nodes(mesh: Mesh) -> np.ndarray:
    """For each local cell, its rows of `mesh.geometry.x`, in Basix's usual order: corners first."""
    layout, nodes = mesh.geometry.cmaps[0].create_dof_layout(), mesh.geometry.dofmaps[0]
    order = [
        node
        for dim, entities in enumerate(basix.topology(mesh.basix_cell()))
        for entity in range(len(entities))
        for node in layout.entity_dofs(dim, entity)
    ]
    return nodes if order == sorted(order) else nodes.take(order, axis=1)


def owned_cell_nodes(mesh: Mesh) -> np.ndarray:
    return cell_nodes(mesh)[owned_cells(mesh)]


def corner_nodes(mesh: Mesh) -> np.ndarray:
    """For each owned cell, the rows of its corners."""
    return owned_cell_nodes(mesh)[:, : len(basix.geometry(mesh.basix_cell()))]


def coordinate_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    """The scalar element whose basis mixes a row of `cell_nodes`."""
    cmap = mesh.geometry.cmaps[0]
    variant = basix.LagrangeVariant(cmap.variant)
    return basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), cmap.degree, variant)


def cell_corners(mesh: Mesh) -> np.ndarray:
    """The coordinates of the owned cells' corners, indexed [corner, cell, axis]."""
    return np.ascontiguousarray(mesh.geometry.x[:, : mesh.geometry.dim]).take(corner_nodes(mesh).T, axis=0)


def bounding_boxes(mesh: Mesh) -> np.ndarray:
    """The box around each rank's part, indexed [rank, lower or upper, axis]. Empty ones are inside out."""
    # NumPy reduces one long row far faster than many short ones.
    axes = mesh.geometry.x.T[: mesh.geometry.dim]
    box = [[x.min(initial=np.inf) for x in axes], [x.max(initial=-np.inf) for x in axes]]
    return np.array(mesh.comm.allgather(box))


def bounding_box(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper corner of the box around the whole mesh."""
    boxes = bounding_boxes(mesh)
    return boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)


def overhang(mesh: Mesh) -> float:
    """How far beyond the box of a rank's nodes `locate` may find a point in a curved cell."""
    if not is_curved(mesh):
        return 0.0
    element = coordinate_element(mesh)
    bulge = curved.bulges(element, mesh.geometry.x[owned_cell_nodes(mesh)]).max(initial=0)
    return curved.reach(element) * mesh.comm.allreduce(bulge, MPI.MAX)


def hats(mesh: Mesh, reference: np.ndarray, derivatives: int = 0) -> np.ndarray:
    """The hats of the reference cell at the points, indexed [derivative, point, corner]."""
    element = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
    return element.tabulate(derivatives, np.ascontiguousarray(reference))[..., 0]


def locate(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each point: an owned cell that holds it, its reference coordinates there, and the cell's priority.

    The priority is −inf where no owned cell does. Of the cells that share a point, the one with the highest
    is taken. It depends on position alone, so ranks can compare theirs. A curved cell also takes, with a
    lower priority, points of the true boundary that it misses narrowly.
    """
    cells = np.zeros(len(points), np.int32)
    reference = np.zeros((len(points), mesh.topology.dim))
    priority = np.full(len(points), -np.inf)
    point, cell, found, gap = holders(mesh, points)
    middles = mesh.geometry.x[corner_nodes(mesh)[cell]].mean(axis=1)
    score = np.where(gap > 0, -1e200 * gap, middles @ OBLIQUE)
    np.maximum.at(priority, point, score)
    best = score == priority[point]
    cells[point[best]], reference[point[best]] = cell[best], found[best]
    return cells, reference, priority


def holders(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """The pairs of a point and an owned cell that holds it, the reference coordinates, and the gap."""
    return (_in_curved_cells if is_curved(mesh) else _in_straight_cells)(mesh, points)


def _in_straight_cells(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, ...]:
    corners = cell_corners(mesh)
    lower, upper = corners.min(axis=0), corners.max(axis=0)
    padding = TOLERANCE * (upper - lower).max(initial=0)
    point, cell = _candidates(mesh, np.arange(len(lower)), lower, upper, padding, points)
    nodes = owned_cell_nodes(mesh)[cell]
    found, inside = pull_back_all(mesh.geometry.x, nodes, mesh.topology.dim, in_3d(points[point]))
    return point[inside], cell[inside], found[inside], np.zeros(inside.sum())


def _in_curved_cells(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, ...]:
    element, nodes = coordinate_element(mesh), mesh.geometry.x[:, : mesh.geometry.dim][owned_cell_nodes(mesh)]
    lower, upper, bulges = nodes.min(axis=1), nodes.max(axis=1), curved.bulges(element, nodes)
    paddings = curved.reach(element) * bulges + TOLERANCE * (upper - lower).max(axis=1)
    # A tree has one padding, and that of the large cells would make every small one a candidate.
    classes = np.ceil(np.log2(np.maximum(paddings, 0.1 * (upper - lower).max(axis=1))))
    pairs = [np.zeros((2, 0), int)]
    for cells in (np.flatnonzero(classes == each) for each in np.unique(classes)):
        pairs.append(np.array(_candidates(mesh, cells, lower, upper, paddings[cells].max(), points)))
    point, cell = np.hstack(pairs)
    outside = np.maximum(lower[cell] - points[point], points[point] - upper[cell]).max(axis=1)
    point, cell = point[outside <= paddings[cell]], cell[outside <= paddings[cell]]
    found, gap = curved.pull_back(element, nodes, cell, points[point])
    held = gap <= curved.SLACK * bulges[cell]
    return point[held], cell[held], found[held], gap[held]


def _candidates(
    mesh: Mesh, cells: np.ndarray, lower: np.ndarray, upper: np.ndarray, padding: float, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of a point and one of the cells whose padded bounding box holds it."""
    # A tree of all cells takes seconds to build, which a few points do not repay.
    near = cells.astype(np.int32)
    for axis, along in enumerate(np.sort(points.T)):
        first, last = np.searchsorted(along, [lower[near, axis] - padding, upper[near, axis] + padding])
        near = near[first < last]
    if not len(near):
        return near, near
    if len(near) == 1:  # DOLFINx reads out of bounds when a point misses a tree of one cell.
        near = np.repeat(near, 2)
    tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=padding, entities=near)
    hits = geometry.compute_collisions_points(tree, in_3d(points))
    return np.repeat(np.arange(len(points)), np.diff(hits.offsets)), hits.array


def in_3d(points: np.ndarray) -> np.ndarray:
    """The points with zeros for the coordinates that they lack, as DOLFINx wants them."""
    return np.pad(np.ascontiguousarray(points, float), [(0, 0), (0, 3 - points.shape[1])])
