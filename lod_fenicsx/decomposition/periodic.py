"""Which nodes are one node, because the mesh repeats along some axes."""

from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, compute_midpoints
from mpi4py import MPI
from scipy.spatial import KDTree

from ..meshing.cells import OBLIQUE, bounding_box
from ..runtime.parallel import Route, collective
from .numbering import node_positions
from .partition import cell_boxes

FILE_ROUNDING = 1e-5  # of the largest coordinate, in a file with six digits
LARGEST_MISS = 0.01  # of the thinnest cell


class Periodicity(NamedTuple):
    """Nodes whose positions differ by whole periods are *images* of each other, and one is their *original*.

    Attributes:
        periods: The period along x, y and z, or 0 where the mesh does not repeat.
        originals: For each node that this rank owns in DOLFINx, the global number of its original.
    """

    periods: np.ndarray
    originals: np.ndarray

    @property
    def axes(self) -> list[int]:
        return np.flatnonzero(self.periods).tolist()

    def whole_periods(self, offsets: np.ndarray) -> np.ndarray:
        """Each row of offsets, rounded to the nearest shift from a node to one of its images."""
        periods = self.periods[: offsets.shape[-1]]
        return np.rint(offsets / np.where(periods > 0, periods, np.inf)) * periods

    def shortest(self, offsets: np.ndarray) -> np.ndarray:
        """The offsets to the nearest images of the points that some offsets lead to."""
        return offsets - self.whole_periods(offsets)


type Periodic = Sequence[int] | np.ndarray | Periodicity | None


def periodic_axes(periodic: Periodic, mesh: Mesh) -> list[int]:
    """The axes that a user's option names, ascending."""
    if isinstance(periodic, Periodicity):
        return periodic.axes
    if periodic is None:
        return []
    known = list(range(mesh.geometry.dim))
    is_list = isinstance(periodic, Sequence | np.ndarray) and np.ndim(periodic) == 1
    if not is_list or not all(
        isinstance(i, Integral) and not isinstance(i, bool) and i in known for i in periodic
    ):
        raise ValueError(f"`periodic` must be a list of axes, out of {known}, not {periodic!r}.")
    return sorted({int(axis) for axis in periodic})


def periodicity(V: fem.FunctionSpace, periodic: Periodic) -> Periodicity:
    """Match the nodes on the two faces of the bounding box, along each of some axes."""
    if isinstance(periodic, Periodicity):
        return periodic
    mesh, axes = V.mesh, periodic_axes(periodic, V.mesh)
    found = Periodicity(np.zeros(3), np.arange(*V.dofmap.index_map.local_range))
    if not axes:
        return found
    low, top = bounding_box(mesh)
    slack = face_slack(mesh)
    x = node_positions(V)[: len(found.originals), : len(low)]
    for axis in axes:
        if top[axis] - low[axis] <= 2 * slack[axis]:
            raise ValueError(f"The mesh is flat along axis {axis}, so it cannot be periodic there.")
        lower, upper = (np.flatnonzero(abs(x[:, axis] - end[axis]) <= slack[axis]) for end in (low, top))
        on_face = (x[np.concatenate([lower, upper])] - low) / slack
        on_face[:, axis] = 0
        below, above = np.split(on_face, [len(lower)])
        partners, counts = _look_up(mesh.comm, above, below, found.originals[lower])
        counts_below = _look_up(mesh.comm, below, above, upper)[1]
        with collective(mesh.comm):
            _require_pairs(x[np.concatenate([upper, lower])], np.concatenate([counts, counts_below]), axis)
        found.originals[upper], found.periods[axis] = partners, top[axis] - low[axis]
    if mesh.comm.allreduce(np.sum(found.originals == np.arange(*V.dofmap.index_map.local_range))) == 1:
        raise ValueError("With its faces joined, the mesh has a single node. Use two cells along some axis.")
    return found


def periodicity_by_names(V: fem.FunctionSpace, names: np.ndarray, periods: np.ndarray) -> Periodicity:
    """From a number for each node of each of this rank's cells, which only the node's images share."""
    comm, index_map = V.mesh.comm, V.dofmap.index_map
    by_node = np.zeros(index_map.size_local + index_map.num_ghosts, np.int64)
    by_node[V.dofmap.list[: len(names)]] = names
    own = by_node[: index_map.size_local]
    route = Route(comm, (own % comm.size).astype(np.int32))
    _, first, inverse = np.unique(route.send(own), return_index=True, return_inverse=True)
    originals = route.reply(route.send(np.arange(*index_map.local_range))[first][inverse])
    return Periodicity(np.pad(periods, (0, 3 - len(periods))), originals)


def facets_on_faces(mesh: Mesh, facets: np.ndarray) -> np.ndarray:
    """Which lie on the faces of the bounding box, indexed [lower or upper face, facet, axis]."""
    middles = compute_midpoints(mesh, mesh.topology.dim - 1, facets)[:, : mesh.geometry.dim]
    return abs(middles - np.array(bounding_box(mesh))[:, None]) <= face_slack(mesh)


def require_outer(mesh: Mesh, facets: np.ndarray, axes: list[int]) -> None:
    """Refuse a flow through facets that lie on a periodic face."""
    if mesh.comm.allreduce(bool(facets_on_faces(mesh, facets)[:, :, axes].any()), MPI.LOR):
        raise ValueError(
            "The tag marks facets of a periodic face, which is no boundary. For the mean flow along a "
            "periodic axis, integrate the flux over the cells."
        )


def place(point: np.ndarray) -> str:
    """A point in a message."""
    return "(" + ", ".join(f"{each:.8g}" for each in point) + ")"


def face_slack(mesh: Mesh) -> np.ndarray:
    """How far a node may miss a face, or the place opposite another, along each axis."""
    sides, largest_coordinate = cell_boxes(mesh)[1], np.abs(bounding_box(mesh)).max()
    # The cells of a surface may be flat along an axis.
    thinnest = sides.min(axis=0, initial=np.inf, where=sides > 1e-12 * largest_coordinate)
    mesh.comm.Allreduce(MPI.IN_PLACE, thinnest, MPI.MIN)
    return np.minimum(FILE_ROUNDING * largest_coordinate, LARGEST_MISS * thinnest)


def _look_up(
    comm: MPI.Comm, wanted: np.ndarray, points: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each wanted place: the value at a point of any rank within 1 of it, and 0, 1 or 2 such points.

    Each rank searches one slab of the face.
    """
    direction = OBLIQUE[: points.shape[1]]
    along, reach = points @ direction, direction.sum()
    width = max(comm.allreduce(along.max(initial=0), MPI.MAX) / comm.size, 4 * reach)

    def slab(position: np.ndarray) -> np.ndarray:
        return (position // width).clip(0, comm.size - 1).astype(np.int32)

    first, last = slab(along - reach), slab(along + reach)
    offered = np.concatenate([np.arange(len(points)), np.flatnonzero(first != last)])
    offer, ask = (
        Route(comm, np.concatenate([first, last[first != last]])),
        Route(comm, slab(wanted @ direction)),
    )
    tree, values = KDTree(offer.send(points[offered])), offer.send(values[offered])
    distances, nearest = tree.query(ask.send(wanted), k=2, p=np.inf, distance_upper_bound=1)
    return ask.reply(np.append(values, -1)[nearest[:, 0]]), ask.reply(np.isfinite(distances).sum(axis=1))


def _require_pairs(x: np.ndarray, partners: np.ndarray, axis: int) -> None:
    if (partners == 0).any():
        raise ValueError(
            f"The mesh is not periodic along axis {axis}: the node at {place(x[partners.argmin()])} has no "
            "match on the opposite face of the bounding box. Mesh both faces alike. In Gmsh, use Periodic "
            "Curve or Periodic Surface, or gmsh.model.mesh.setPeriodic."
        )
    if (partners > 1).any():
        raise ValueError(
            f"Along the periodic axis {axis}, several nodes lie opposite the one at "
            f"{place(x[partners.argmax()])}. Merge them (Coherence Mesh in Gmsh), or choose a unit cell "
            "whose faces no crack meets."
        )
