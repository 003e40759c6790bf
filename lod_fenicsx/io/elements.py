"""What a mesh file holds, and the checks that make it safe to hand to DOLFINx."""

from dataclasses import dataclass

import basix
import numpy as np

from .source import listing

# For meshio's names: Basix's name, the dimension, and Basix's order of the vertices.
_CELLS = {
    "vertex": ("point", 0, [0]),
    "line": ("interval", 1, [0, 1]),
    "triangle": ("triangle", 2, [0, 1, 2]),
    "quad": ("quadrilateral", 2, [0, 1, 3, 2]),
    "tetra": ("tetrahedron", 3, [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", 3, [0, 1, 3, 2, 4, 5, 7, 6]),
    "wedge": ("prism", 3, []),
    "pyramid": ("pyramid", 3, []),
}


@dataclass
class Block:
    """Elements of one kind, by meshio's name, and the group of each, if they have any."""

    kind: str
    vertices: np.ndarray
    groups: np.ndarray | None = None


@dataclass
class Elements:
    """A first-order mesh of one kind of cell, in the file's numbering.

    `members` gives, for cells and for facets, rows of vertices and the group of each row.
    """

    cell: str
    points: np.ndarray
    cells: np.ndarray
    members: dict[int, tuple[np.ndarray, np.ndarray]]
    names: dict[tuple[int, str], int]


def collect(points: np.ndarray, blocks: list[Block], names: dict[tuple[int, str], int]) -> Elements:
    blocks = [block for block in blocks if len(block.vertices)]
    cell, dim, order = _CELLS[_cell_kind(blocks)]
    if any(block.vertices.min() < 0 or block.vertices.max() >= len(points) for block in blocks):
        raise ValueError("some elements use nodes that the file does not have")
    cells = np.concatenate([block.vertices for block in blocks if _CELLS[block.kind][1] == dim])[:, order]
    # Gmsh 2.2 and XDMF tags list a cell again for each group that it is in.
    cells = cells[np.sort(np.unique(np.sort(cells), axis=0, return_index=True)[1])]
    facets = cells[:, basix.topology(basix.CellType[cell])[dim - 1]]
    if (np.diff(np.sort(cells)) == 0).any():
        raise ValueError("some cells use a node twice; mesh again without collapsed cells")
    if np.unique(np.sort(facets.reshape(-1, facets.shape[-1])), axis=0, return_counts=True)[1].max() > 2:
        raise ValueError("some facets belong to more than two cells; mesh again without overlaps")

    used = np.unique(cells)
    renumbered = np.full(len(points), -1, np.int64)
    renumbered[used] = np.arange(len(used))
    members = {}
    for d, width in ((dim, cells.shape[1]), (dim - 1, facets.shape[-1])):
        rows, groups = [np.empty((0, width), np.int64)], [np.empty(0, np.int32)]
        for block in blocks:
            if block.groups is not None and _CELLS[block.kind][1] == d and block.vertices.shape[1] == width:
                rows.append(renumbered[block.vertices])
                groups.append(block.groups.astype(np.int32))
        members[d] = np.concatenate(rows), np.concatenate(groups)
    return Elements(cell, _flatten(points[used], dim), renumbered[cells], members, names)


def _cell_kind(blocks: list[Block]) -> str:
    kinds = sorted({block.kind for block in blocks})
    if unknown := [kind for kind in kinds if kind not in _CELLS]:
        raise ValueError(
            f"second-order and other curved or polygonal cells are not supported ({listing(unknown)}); "
            "mesh again with first-order cells"
        )
    dim = max((_CELLS[kind][1] for kind in kinds), default=0)
    if dim == 0:
        raise ValueError("the file holds no cells")
    top = [kind for kind in kinds if _CELLS[kind][1] == dim]
    names = listing(_CELLS[kind][0] for kind in top)
    if len(top) > 1:
        raise ValueError(f"mixed cells are not supported ({names}); mesh again with one kind")
    if not _CELLS[top[0]][2]:
        raise ValueError(f"{names} cells are not supported; mesh again with tetrahedra or hexahedra")
    return top[0]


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
