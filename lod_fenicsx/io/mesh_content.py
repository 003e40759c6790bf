"""What a mesh file holds, and the checks that make it safe to hand to DOLFINx."""

from dataclasses import dataclass, field, replace

import basix
import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import to_type
from scipy.spatial import KDTree

from ..meshing.curved import bulges
from .source import listing, spell_point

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
FACET_KINDS = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}  # By their corners
ROUNDING = 1e-3  # Of a cell's size: how far a file's few digits may move a node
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
    has_doubled_nodes: bool


def can_be_groups(rows: np.ndarray) -> bool:
    return rows.shape[1] == 1 and bool(((np.abs(rows) < 2**31) & (rows == np.round(rows))).all())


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
    cells = renumbered[cells]
    points = _flatten(points[used], cells[:, topology[1]], dim)
    doubled = _note_on_doubled_nodes(points, cells[:, topology[1]])
    notes = notes + doubled
    if points.shape[1] == dim > 1:
        twists = _note_on_twists(points, cells[:, :corners], topology[1])
        notes += _note_on_folds(points, cells[:, :corners], topology[dim - 1]) or twists
    if kind in _COMPLETED:
        points, cells = _with_centres(points, cells, topology)
    return MeshContent(cell, order, points, cells, members, names, cell_values, notes, bool(doubled))


def straightened(content: MeshContent) -> MeshContent:
    """The mesh with its corners alone, if that changes no cell's shape."""
    if content.order == 1:
        return content
    element = basix.create_element(basix.ElementFamily.P, basix.CellType[content.cell], content.order)
    topology, nodes = basix.topology(element.cell_type), content.points[content.cells]
    shortest = np.linalg.norm(np.diff(nodes[:, topology[1]], axis=2), axis=-1).min(axis=(1, 2))
    if (bulges(element, nodes) > ROUNDING * shortest).any():
        return content
    used, cells = np.unique(content.cells[:, : len(topology[0])], return_inverse=True)
    renumbered = np.full(len(content.points) + 1, -1)  # The last stands for -1, a node of no cell.
    renumbered[used] = np.arange(len(used))
    members = {dim: (renumbered[rows], groups) for dim, (rows, groups) in content.members.items()}
    return replace(content, order=1, points=content.points[used], cells=cells, members=members)


def facets_among(blocks: list[CellBlock], node_sets: list[np.ndarray]) -> list[CellBlock]:
    """For each set, the facets that have all their corners in it: those on the boundary, if there are any."""
    kind = _cell_kind([block for block in blocks if len(block.nodes)])
    topology = _topology(kind)
    cells, _ = _distinct_cells([block for block in blocks if block.kind == kind], len(topology[0]))
    cells = cells[:, cell_perm_vtk(to_type(_KINDS[kind][0]), len(topology[0]))]
    facets = np.sort(cells[:, topology[-2]]).reshape(-1, len(topology[-2][0]))
    found = []
    for nodes in node_sets:
        rows, counts = np.unique(facets[np.isin(facets, nodes).all(axis=1)], axis=0, return_counts=True)
        is_outer = counts == 1
        found.append(CellBlock(FACET_KINDS[facets.shape[1]], rows[is_outer] if is_outer.any() else rows))
    return found


def with_sets(
    blocks: list[CellBlock], sets: list[tuple[str, CellBlock]]
) -> tuple[list[CellBlock], dict[tuple[int, str], int]]:
    """The blocks and the groups' names, for groups that have only names. They are numbered in their order."""
    used = [block.groups.max(initial=0) for block in blocks if block.groups is not None]
    names: dict[tuple[int, str], int] = {}
    for name, block in sets:
        if len(block.nodes):
            number = names.setdefault(
                (dimension(block.kind), name), int(max(used, default=0)) + len(names) + 1
            )
            blocks = [*blocks, replace(block, groups=np.full(len(block.nodes), number))]
    return blocks, names


def dimension(kind: str) -> int:
    return len(_topology(kind)) - 1 if kind in _KINDS else -1


def _topology(kind: str) -> list[list[list[int]]]:
    return basix.topology(basix.CellType[_KINDS[kind][0]])


def _cell_kind(blocks: list[CellBlock]) -> str:
    kinds = sorted({block.kind for block in blocks})
    if unknown := [kind for kind in kinds if kind not in _KINDS]:
        raise ValueError(
            f"cells of this shape or order are not supported ({listing(unknown)}); mesh again with "
            "triangles, quadrilaterals, tetrahedra or hexahedra of first or second order"
        )
    dims = {kind: dimension(kind) for kind in kinds}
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
    place = spell_point(corners[pairs.min()])
    return [
        f"{len(np.unique(pairs[:, 1])):,} nodes are doubled, as at {place}, so nothing flows "
        "between the parts that touch there; unless that is meant, merge them (in Gmsh, by Coherence)"
    ]


def _note_on_folds(points: np.ndarray, cells: np.ndarray, facets: list[list[int]]) -> list[str]:
    """Two cells on the same side of their common facet overlap."""
    dim, corners = points.shape[1], cells[:, facets].reshape(-1, len(facets[0]))
    order = np.lexsort(np.sort(corners).T)
    is_shared = ~np.diff(np.sort(corners)[order], axis=0).any(axis=1)
    first, second = order[:-1][is_shared], order[1:][is_shared]
    x, middles = points[corners[first]], points[cells].mean(axis=1)
    sides = [x[:, -1] - x[:, 0], x[:, -2] - x[:, 1 if x.shape[1] == 4 else 0]][: dim - 1]
    signs = [
        np.sign(np.linalg.det(np.stack([*sides, middles[row // len(facets)] - x.mean(axis=1)], axis=1)))
        for row in (first, second)
    ]
    if not (is_folded := signs[0] * signs[1] > 0).any():
        return []
    return [
        f"cells overlap where the mesh folds over, at {is_folded.sum():,} facets, as at "
        f"{spell_point(x[is_folded][0].mean(axis=0))}; mesh again without inverted cells"
    ]


def _note_on_twists(points: np.ndarray, cells: np.ndarray, edges: list[list[int]]) -> list[str]:
    """The volume that a corner's edges span has one sign in a sound cell."""
    is_simplex, volumes = cells.shape[1] == points.shape[1] + 1, []
    for corner in range(1 if is_simplex else cells.shape[1]):
        own = np.array(sorted((edge for edge in edges if corner in edge), key=np.ptp))
        sides = points[cells[:, own[:, 1]]] - points[cells[:, own[:, 0]]]
        spanned = np.linalg.det(sides)
        volumes.append(spanned * (abs(spanned) > 1e-14 * np.linalg.norm(sides, axis=2).prod(axis=1)))
    least, most = np.min(volumes, axis=0), np.max(volumes, axis=0)
    if len(flat := cells[(least == 0) & (most == 0)]):
        place = spell_point(points[flat[0]].mean(axis=0))
        return [f"{len(flat):,} cells have no volume, as at {place}; mesh again without flat cells"]
    if not len(twisted := cells[(least < -ROUNDING * most) & (most > -ROUNDING * least)]):
        return []
    return [
        f"{len(twisted):,} cells are twisted or not convex, as at "
        f"{spell_point(points[twisted[0]].mean(axis=0))}; check the order of their nodes, or mesh again"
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


def _flatten(points: np.ndarray, edges: np.ndarray, dim: int) -> np.ndarray:
    """Drop the coordinates that do not vary, if that leaves as many as the cells have dimensions."""
    if not np.isfinite(points).all():
        raise ValueError("some nodes have coordinates that are not finite")
    extent = np.ptp(points, axis=0)
    varies = extent > 1e-12 * extent.max()
    if varies.sum() > dim:  # A plane's nodes may be rounded off it.
        varies = extent > ROUNDING * np.linalg.norm(np.diff(points[edges], axis=2), axis=-1).min()
    if varies.sum() < dim:
        raise ValueError(f"the cells have dimension {dim}, but their nodes span only {varies.sum()}")
    if dim == 1 and varies.sum() > 1:
        raise ValueError("the file holds only curves; in Gmsh, put the surfaces in a physical group too")
    return np.ascontiguousarray(points[:, varies] if varies.sum() == dim else points, np.float64)
