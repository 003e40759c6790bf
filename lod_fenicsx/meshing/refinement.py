"""Uniform refinement that carries tags along, and shares the cells out evenly at every level."""

import itertools
from numbers import Integral
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh, MeshTags, meshtags
from mpi4py import MPI

from ..runtime.parallel import Route, start_and_total
from .building import build_mesh
from .capacity import require_mesh_memory
from .cells import cell_corners, coordinate_element, corner_nodes, owned_cell_nodes, require_supported
from .subdivision import Span, child_nodes, children, node_spans, parent_entities


class Refinement(NamedTuple):
    """A fine mesh, and the tags that were carried over to it."""

    mesh: Mesh
    cell_tags: MeshTags | None
    facet_tags: MeshTags | None


def refine(
    coarse_mesh: Mesh, times: int, cell_tags: MeshTags | None = None, facet_tags: MeshTags | None = None
) -> Refinement:
    """Halve every edge `times` times, so that H/h = 2**times. Returns (mesh, cell_tags, facet_tags).

    Cells are cut in reference coordinates, so curved ones of degree 2 keep their shape. The fine mesh has no
    ghost cells, except in 1D. With `times=0` it is the coarse mesh itself.
    """
    comm, cell, dim = coarse_mesh.comm, coarse_mesh.basix_cell(), coarse_mesh.topology.dim
    require_supported(coarse_mesh)
    if (degree := coordinate_element(coarse_mesh).degree) > 2:
        raise ValueError(f"The mesh has curved cells of degree {degree}. Use a geometry of degree 1 or 2.")
    if not isinstance(times, Integral) or times < 0:
        raise ValueError(f"times must be a whole number from 0 up, not {times!r}.")
    _check_tags(coarse_mesh, cell_tags, dim, "cell_tags")
    _check_tags(coarse_mesh, facet_tags, dim - 1, "facet_tags")
    if times == 0:
        return Refinement(coarse_mesh, cell_tags, facet_tags)
    count = float(coarse_mesh.topology.index_map(dim).size_global)
    with np.errstate(over="ignore"):
        count *= np.exp2(dim * float(times))
    require_mesh_memory(comm, cell.name, count, f"Refine fewer than {times} times: each halves every edge.")

    nodes = coarse_mesh.geometry.index_map()
    numbers = nodes.local_to_global(np.arange(nodes.size_local + nodes.num_ghosts, dtype=np.int32))
    cells = numbers[corner_nodes(coarse_mesh)]
    corners = cell_corners(coarse_mesh).swapaxes(0, 1)
    curved = coarse_mesh.geometry.x[owned_cell_nodes(coarse_mesh), : corners.shape[2]] if degree > 1 else None
    tags = {t.dim: t for t in (cell_tags, facet_tags) if t is not None}
    values = {d: np.unique(np.concatenate(comm.allgather(np.unique(t.values)))) for d, t in tags.items()}
    labels = {d: _labels(coarse_mesh, t, values[d]) for d, t in tags.items()}
    if cell == basix.CellType.tetrahedron:
        # Sorted corners make the result independent of the numbering, and cut a cube's six into their like.
        order = np.arange(len(cells))[:, None], np.lexsort(corners.transpose(2, 0, 1)[::-1])
        cells, corners = cells[order], corners[order]
        if curved is not None:
            curved = curved[order[0], _tetrahedron_nodes(order[1])]
        if facet_tags is not None:
            labels[dim - 1] = labels[dim - 1][order]  # Facet i lies opposite corner i.

    for _ in range(times):
        cells, corners, x = _halve(comm, cell, cells, corners)
        start, total = start_and_total(comm, len(cells))
        even = Route(comm, (start + np.arange(len(cells))) * comm.size // total)
        cells, corners = even.send(cells), even.send(corners)
        if curved is not None:
            curved = even.send((child_nodes(cell) @ curved[:, None]).reshape(-1, *curved.shape[1:]))
        labels = {d: even.send(_inherit(labels[d], parent_entities(cell, d))) for d in labels}

    del corners
    if curved is not None:
        cells, x = _number_spans(comm, cells, node_spans(cell), curved)
    mesh = build_mesh(comm, cell.name, cells, x, degree)
    rows = mesh.topology.original_cell_index[: len(cells)] - start_and_total(comm, len(cells))[0]
    fine_tags = {d: _tags(mesh, d, labels[d][rows], values[d], tags[d].name) for d in tags}
    return Refinement(mesh, fine_tags.get(dim), fine_tags.get(dim - 1))


def _halve(
    comm: MPI.Comm, cell: basix.CellType, cells: np.ndarray, corners: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The children's vertex numbers and corners, and this rank's share of the new vertices."""
    family = children(cell)
    spans = sorted(set(itertools.chain(*family)))
    points = np.stack([_centre(corners[:, span]) for span in spans], axis=1)
    numbers, x = _number_spans(comm, cells, spans, points)
    picks = [[spans.index(span) for span in child] for child in family]
    return numbers[:, picks].reshape(-1, cells.shape[1]), points[:, picks].reshape(-1, *corners.shape[1:]), x


def _number_spans(
    comm: MPI.Comm, cells: np.ndarray, spans: list[Span], points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Numbers for a point in each of these parts of each cell, and this rank's share of the points."""
    count = comm.allreduce(int(cells.max(initial=0)) + 1, MPI.MAX)
    keys = np.stack([_key(cells[:, span], count) for span in spans], axis=1)
    numbers, x = _number(comm, keys.ravel(), points.reshape(-1, points.shape[2]))
    return numbers.reshape(keys.shape), x


def _tetrahedron_nodes(corners: np.ndarray) -> np.ndarray:
    """The order of the ten nodes that goes with an order of the corners."""
    first, last = np.array([(span[0], span[-1]) for span in node_spans(basix.CellType.tetrahedron)]).T
    between = np.empty((4, 4), int)
    between[first, last] = between[last, first] = range(10)
    return between[corners[:, first], corners[:, last]]


def _key(vertices: np.ndarray, count: int) -> np.ndarray:
    """A name for an entity on which all its cells agree: its lowest vertex, and the one opposite."""
    lowest = np.arange(len(vertices)), vertices.argmin(axis=1)
    return vertices[lowest] * count + vertices[:, ::-1][lowest]


def _centre(corners: np.ndarray) -> np.ndarray:
    """The mean of the corners. Adding opposite ones first gives the same round-off in every cell."""
    while corners.shape[1] > 1:
        corners = (corners + corners[:, ::-1])[:, : corners.shape[1] // 2] / 2
    return corners[:, 0]


def _number(comm: MPI.Comm, keys: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct keys of all ranks. Also gives the points whose numbers this rank handed out."""
    distinct, first, copies = np.unique(keys, return_index=True, return_inverse=True)
    scrambled = distinct.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(33)  # Fibonacci hash.
    route = Route(comm, scrambled.astype(np.int64) % comm.size)
    _, kept, numbers = np.unique(route.send(distinct), return_index=True, return_inverse=True)
    start, _ = start_and_total(comm, len(kept))
    return route.reply(start + numbers)[copies], route.send(points[first])[kept]


def _check_tags(mesh: Mesh, tags: MeshTags | None, dim: int, name: str) -> None:
    if tags is None:
        return
    if tags.topology is not mesh.topology._cpp_object:
        raise ValueError(f"{name} belong to another mesh. Pass the tags of the coarse mesh.")
    if tags.dim != dim:
        raise ValueError(f"{name} must mark entities of dimension {dim}, not {tags.dim}.")


def _cell_entities(mesh: Mesh, dim: int) -> np.ndarray:
    """The entities of this dimension of each owned cell."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim, dim)
    each = len(basix.topology(mesh.basix_cell())[dim])
    return topology.connectivity(topology.dim, dim).array.reshape(-1, each)[: len(owned_cell_nodes(mesh))]


def _labels(mesh: Mesh, tags: MeshTags, values: np.ndarray) -> np.ndarray:
    """For each entity of each owned cell, the place of its tag in `values` counted from 1, or else 0."""
    entities = _cell_entities(mesh, tags.dim)
    labels = la.vector(mesh.topology.index_map(tags.dim), dtype=np.int32)
    own = np.searchsorted(values, tags.values) + 1
    labels.array[tags.indices] = own
    labels.scatter_forward()  # A shared facet may be tagged on just one of its ranks.
    labels.array[tags.indices] = own
    return labels.array[entities]


def _inherit(labels: np.ndarray, parents: np.ndarray) -> np.ndarray:
    return (labels[:, parents] * (parents >= 0)).reshape(-1, parents.shape[1])


def _tags(mesh: Mesh, dim: int, labels: np.ndarray, values: np.ndarray, name: str) -> MeshTags:
    mesh.topology.create_connectivity(dim, mesh.topology.dim)  # Users of facet tags need it next.
    own, marks = _cell_entities(mesh, dim), la.vector(mesh.topology.index_map(dim), dtype=np.int32)
    marks.array[own] = labels
    marks.scatter_forward()  # For the entities of ghost cells
    marks.array[own] = labels
    entities = np.flatnonzero(marks.array).astype(np.int32)
    tags = meshtags(mesh, dim, entities, values[marks.array[entities] - 1])
    tags.name = name
    return tags
