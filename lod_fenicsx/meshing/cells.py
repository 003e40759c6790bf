"""The geometry of straight cells: their corners, and the points that they hold.

Containment is decided in reference coordinates, so that the size of the domain does not matter.
"""

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

TOLERANCE = 1e-8  # How far outside a cell a point may lie, relative to the cell's size.
_NEWTON_STEPS = 30
_TIE_BREAKER = np.array([1, np.sqrt(2) / 10, np.pi / 200])  # A direction that no grid is aligned with.


def require_straight(mesh: Mesh) -> None:
    """Refuse all but first-order intervals, triangles, tetrahedra, quadrilaterals and hexahedra."""
    if mesh.topology.cell_name() in ("prism", "pyramid"):
        raise ValueError("Prisms and pyramids are not supported. Mesh with tetrahedra or hexahedra.")
    if mesh.geometry.cmaps[0].degree != 1:
        raise ValueError("Curved cells are not supported. Make the mesh with first-order geometry.")
    if mesh.geometry.dim != mesh.topology.dim:
        raise ValueError(
            f"The mesh has {mesh.topology.dim}D cells but {mesh.geometry.dim}D coordinates. "
            f"Make it with {mesh.topology.dim} coordinates for each point."
        )


def owned_cell_nodes(mesh: Mesh) -> np.ndarray:
    """For each cell that this rank owns, its rows of `mesh.geometry.x`."""
    return mesh.geometry.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local]


def cell_corners(mesh: Mesh) -> np.ndarray:
    """The coordinates of the owned cells, indexed [corner, cell, axis]."""
    return np.ascontiguousarray(mesh.geometry.x[:, : mesh.geometry.dim]).take(
        owned_cell_nodes(mesh).T, axis=0
    )


def bounding_boxes(mesh: Mesh) -> np.ndarray:
    """The box around each rank's part, indexed [rank, lower or upper, axis]. Empty ones are inside out."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    return np.array(mesh.comm.allgather([x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)]))


def bounding_box(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper corner of the box around the whole mesh."""
    boxes = bounding_boxes(mesh)
    return boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)


def hats(mesh: Mesh, reference: np.ndarray, derivatives: int = 0) -> np.ndarray:
    """The hats of the reference cell at the points, indexed [derivative, point, corner]."""
    element = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
    return element.tabulate(derivatives, np.ascontiguousarray(reference))[..., 0]


def pull_back(mesh: Mesh, corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The reference coordinates of point i in the cell `corners[:, i]`, and whether it lies inside."""
    edges, target = corners - corners[0], points - corners[0]
    if len(corners) == mesh.topology.dim + 1:
        reference = np.linalg.solve(edges[1:].transpose(1, 2, 0), target[..., None])[..., 0]
        return reference, (reference >= -TOLERANCE).all(axis=1) & (reference.sum(axis=1) <= 1 + TOLERANCE)
    reference = np.full(points.shape, 0.5)
    moving = np.arange(len(points))
    for _ in range(_NEWTON_STEPS):
        if not len(moving):
            break
        start = reference[moving].clip(0, 1)  # Outside its cell the Jacobian may be singular.
        mapped = hats(mesh, start, 1).transpose(1, 0, 2) @ edges[:, moving].transpose(1, 0, 2)
        miss = target[moving] - mapped[:, 0]
        reference[moving] = start + np.linalg.solve(mapped[:, 1:].mT, miss[..., None])[..., 0]
        moving = moving[np.abs(reference[moving].clip(0, 1) - start).max(axis=1) > TOLERANCE]
    return reference, (np.abs(reference - 0.5) <= 0.5 + TOLERANCE).all(axis=1)


def locate(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each point: an owned cell that holds it, its reference coordinates there, and the cell's priority.

    The priority is −inf where no owned cell does. Of the cells that share a point, the one with the highest
    is taken. It depends on position alone, so ranks can compare theirs.
    """
    cells = np.zeros(len(points), np.int32)
    reference = np.zeros(points.shape)
    priority = np.full(len(points), -np.inf)
    corners = cell_corners(mesh)
    point, cell = _candidates(mesh, corners, points)
    found, inside = pull_back(mesh, corners[:, cell], points[point])
    point, cell, found = point[inside], cell[inside], found[inside]
    score = corners[:, cell].mean(axis=0) @ _TIE_BREAKER[: points.shape[1]]
    np.maximum.at(priority, point, score)
    best = score == priority[point]
    cells[point[best]], reference[point[best]] = cell[best], found[best]
    return cells, reference, priority


def _candidates(mesh: Mesh, corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of a point and a cell whose bounding box holds it."""
    lower, upper = corners.min(axis=0), corners.max(axis=0)
    padding = TOLERANCE * (upper - lower).max(initial=0)
    # A tree of all cells takes seconds to build, which a few points do not repay.
    near = np.arange(len(lower), dtype=np.int32)
    for axis, along in enumerate(np.sort(points.T)):
        first, last = np.searchsorted(along, [lower[near, axis] - padding, upper[near, axis] + padding])
        near = near[first < last]
    if not len(near):
        return near, near
    tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=padding, entities=near)
    hits = geometry.compute_collisions_points(tree, in_3d(points).astype(mesh.geometry.x.dtype))
    return np.repeat(np.arange(len(points)), np.diff(hits.offsets)), hits.array


def in_3d(points: np.ndarray) -> np.ndarray:
    """The points with zeros for the coordinates that they lack, as DOLFINx wants them."""
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
