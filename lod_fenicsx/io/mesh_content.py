"""What a mesh file holds, and the checks that make it safe to hand to DOLFINx."""

from dataclasses import dataclass, field

import basix
import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import to_type
from scipy.spatial import KDTree

from .source import listing

# For meshio's names: Basix's name and the order. The nodes are in VTK's order, with the corners first.
_KINDS = {
    "vertex": ("point", 1),
    "line": ("interval", 1),
    "line3": ("interval", 2),
    "triangle": ("triangle", 1),
    "triangle6": ("triangle", 2),
    "quad": ("quadrilateral", 1),
    "quad8": ("quadrilateral", 2),
    "quad9": ("quadrilateral", 2),
    "tetra": ("tetrahedron", 1),
    "tetra10": ("tetrahedron", 2),
    "hexahedron": ("hexahedron", 1),
    "hexahedron20": ("hexahedron", 2),
    "hexahedron27": ("hexahedron", 2),
    "wedge": ("prism", 1),
    "pyramid": ("pyramid", 1),
}
_COMPLETED = {"quad8": 9, "hexahedron20": 27}  # DOLFINx needs the nodes in the faces and the centre too.


@dataclass
class CellBlock:
    """Elements of one kind, by meshio's name, with their groups and named values, if they have any."""

    kind: str
    nodes: np.ndarray
    groups: np.ndarray | None = None
    values: dict[str, np.ndarray] = field(default_factory=dict)

    def add_values(self, name: str, rows: np.ndarray) -> None:
        """Take a row for each element. The components of k are k_0, k_1 and so on."""
        for i, column in enumerate(rows.T):
            self.values[name if rows.shape[1] == 1 else f"{name}_{i}"] = column


@dataclass
class MeshContent:
    """A mesh of one kind of cell, in the file's numbering.

    `members` gives, for cells and for facets, rows of corners and the group of each row.
    """

    cell: str
    order: int
    points: np.ndarray
    cells: np.ndarray
    members: dict[int, tuple[np.ndarray, np.ndarray]]
    names: dict[tuple[int, str], int]
    cell_values: dict[str, np.ndarray]
    notes: list[str]


def collect(
    points: np.ndarray, blocks: list[CellBlock], names: dict[tuple[int, str], int], notes: list[str]
) -> MeshContent:
    blocks = [block for block in blocks if len(block.nodes)]
    kind = _cell_kind(blocks)
    (cell, order), topology = _KINDS[kind], _topology(kind)
    dim, corners = len(topology) - 1, len(topology[0])
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(points) for block in blocks):
        raise ValueError("some elements use nodes that the file does not have")
    cells, cell_values = _distinct_cells([block for block in blocks if block.kind == kind], corners)
    nodes = cells.shape[1]
    cells = cells[:, cell_perm_vtk(to_type(cell), _COMPLETED.get(kind, nodes))[:nodes]]
    facets = cells[:, topology[dim - 1]]
    if (np.diff(np.sort(cells)) == 0).any():
        raise ValueError("some cells use a node twice; mesh again without collapsed cells")
    if np.unique(np.sort(facets.reshape(-1, facets.shape[-1])), axis=0, return_counts=True)[1].max() > 2:
        raise ValueError("some facets belong to more than two cells; mesh again without overlaps")

    used = np.unique(cells)
    renumbered = np.full(len(points), -1, np.int64)
    renumbered[used] = np.arange(len(used))
    members = {}
    for d, width in ((dim, corners), (dim - 1, facets.shape[-1])):
        rows, groups = [np.empty((0, width), np.int64)], [np.empty(0, np.int32)]
        for block in blocks:
            shape = _topology(block.kind)
            if block.groups is not None and (len(shape) - 1, len(shape[0])) == (d, width):
                rows.append(renumbered[block.nodes[:, :width]])
                groups.append(block.groups.astype(np.int32))
        members[d] = np.concatenate(rows), np.concatenate(groups)
    points, cells = _flatten(points[used], dim), renumbered[cells]
    notes = notes + _note_on_doubled_nodes(points, cells[:, topology[1]])
    if kind in _COMPLETED:
        points, cells = _with_centres(points, cells, topology)
    return MeshContent(cell, order, points, cells, members, names, cell_values, notes)


def _topology(kind: str) -> list[list[list[int]]]:
    return basix.topology(basix.CellType[_KINDS[kind][0]])


def _cell_kind(blocks: list[CellBlock]) -> str:
    kinds = sorted({block.kind for block in blocks})
    if unknown := [kind for kind in kinds if kind not in _KINDS]:
        raise ValueError(
            f"cells of this shape or order are not supported ({listing(unknown)}); mesh again with "
            "triangles, quadrilaterals, tetrahedra or hexahedra of first or second order"
        )
    dims = {kind: len(_topology(kind)) - 1 for kind in kinds}
    if not any(dims.values()):
        raise ValueError("the file holds no cells")
    top = [kind for kind in kinds if dims[kind] == max(dims.values())]
    shapes = list(dict.fromkeys(_KINDS[kind][0] for kind in top))
    if len(top) > 1:
        names = listing(shapes if len(shapes) > 1 else top)
        raise ValueError(f"mixed cells are not supported ({names}); mesh again with one kind")
    if shapes[0] in ("prism", "pyramid"):
        raise ValueError(f"{shapes[0]} cells are not supported; mesh again with tetrahedra or hexahedra")
    return top[0]


def _distinct_cells(blocks: list[CellBlock], corners: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The cells and their values. Gmsh 2.2 and XDMF list a cell again for each group or tag that it has."""
    listed = np.concatenate([block.nodes for block in blocks])
    _, first, copies = np.unique(np.sort(listed[:, :corners]), axis=0, return_index=True, return_inverse=True)
    kept = np.sort(first)
    cell_of_row = np.searchsorted(kept, first[copies])
    starts = np.cumsum([len(block.nodes) for block in blocks[:-1]], dtype=int)
    values: dict[str, np.ndarray] = {}
    for block, cells in zip(blocks, np.split(cell_of_row, starts)):
        for name, given in block.values.items():
            if (is_set := ~np.isnan(given)).any():
                values.setdefault(name, np.full(len(kept), np.nan))[cells[is_set]] = given[is_set]
    return listed[kept], values


def _note_on_doubled_nodes(points: np.ndarray, edges: np.ndarray) -> list[str]:
    shortest = np.linalg.norm(points[edges[..., 0]] - points[edges[..., 1]], axis=-1).min()
    corners = points[np.unique(edges)]
    pairs = KDTree(corners).query_pairs(1e-4 * shortest, output_type="ndarray")
    if not len(pairs):
        return []
    place = ", ".join(f"{x:g}" for x in corners[pairs.min()])
    return [
        f"{len(np.unique(pairs[:, 1])):,} nodes are doubled, as at ({place}), so nothing flows "
        "between the parts that touch there; unless that is meant, merge them (in Gmsh, by Coherence)"
    ]


def _with_centres(
    points: np.ndarray, cells: np.ndarray, topology: list[list[list[int]]]
) -> tuple[np.ndarray, np.ndarray]:
    """Give second-order cells the nodes in their faces and centres, without changing their shape."""
    first_edge = len(topology[0])
    for dim in range(2, len(topology)):
        corners = np.array(topology[dim])
        edges = [[i for i, edge in enumerate(topology[1]) if set(edge) <= set(own)] for own in topology[dim]]
        # The serendipity functions at the centre: -1/4 for a corner, and 1/2 or 1/4 for an edge.
        on_edges = points[cells[:, first_edge + np.array(edges)]].sum(axis=2)
        centres = on_edges / 2 ** (dim - 1) - points[cells[:, corners]].sum(axis=2) / 4
        keys = np.sort(cells[:, corners]).reshape(-1, corners.shape[1])
        _, first, numbers = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        cells = np.hstack([cells, len(points) + numbers.reshape(len(cells), -1)])
        points = np.vstack([points, centres.reshape(len(keys), -1)[first]])
    return points, cells


def _flatten(points: np.ndarray, dim: int) -> np.ndarray:
    """Drop the coordinates that do not vary, if that leaves as many as the cells have dimensions."""
    if not np.isfinite(points).all():
        raise ValueError("some nodes have coordinates that are not finite")
    extent = np.ptp(points, axis=0)
    varies = extent > 1e-12 * extent.max()
    if varies.sum() < dim:
        raise ValueError(f"the cells have dimension {dim}, but their nodes span only {varies.sum()}")
    if dim == 1 and varies.sum() > 1:
        raise ValueError("the file holds only curves; in Gmsh, put the surfaces in a physical group too")
    return np.ascontiguousarray(points[:, varies] if varies.sum() == dim else points, np.float64)
