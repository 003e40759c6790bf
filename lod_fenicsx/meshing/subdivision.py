"""How a reference cell is halved along every edge.

A vertex of a child is the centre of a vertex, an edge, a face or the whole of its parent, and is named by the
parent's corners that span that part.
"""

import itertools

import basix
import numpy as np

type Span = tuple[int, ...]

# The order of a tetrahedron's vertices picks the diagonal of its next cut. This one, Freudenthal's,
# gives at most three shapes however often it is repeated.
_SIMPLEX_CHILDREN = {
    "triangle": ["0 01 02", "01 1 12", "02 12 2", "01 02 12"],
    "tetrahedron": [
        "0 01 02 03",
        "01 1 12 13",
        "02 12 2 23",
        "03 13 23 3",
        "01 02 03 13",
        "01 02 12 13",
        "02 03 13 23",
        "02 12 13 23",
    ],
}


def children(cell: basix.CellType) -> list[list[Span]]:
    """The vertices of each child."""
    if cell.name in _SIMPLEX_CHILDREN:
        return [[tuple(map(int, span)) for span in child.split()] for child in _SIMPLEX_CHILDREN[cell.name]]
    corners = basix.geometry(cell)

    def span(point: np.ndarray) -> Span:
        return tuple(np.flatnonzero((np.abs(corners - point) < 1).all(axis=1)).tolist())

    return [[span((child + vertex) / 2) for vertex in corners] for child in corners]


def parent_entities(cell: basix.CellType, dim: int) -> np.ndarray:
    """For each child and each of its entities of this dimension, the parent's that it is part of, or −1."""
    entities = basix.topology(cell)[dim]

    def holder(spans: list[Span]) -> int:
        corners = set(itertools.chain(*spans))
        return next((i for i, entity in enumerate(entities) if corners <= set(entity)), -1)

    return np.array([[holder([child[v] for v in entity]) for entity in entities] for child in children(cell)])


def node_spans(cell: basix.CellType) -> list[Span]:
    """The parts that hold the nodes of a cell of degree 2, in Basix's order."""
    parts = basix.topology(cell)[: 2 if cell.name in _SIMPLEX_CHILDREN else None]
    return [tuple(span) for span in itertools.chain(*parts)]


def child_nodes(cell: basix.CellType) -> np.ndarray:
    """For cells of degree 2: the weight of each of the parent's nodes, indexed [child, node, parent's]."""
    element, corners = basix.create_element(basix.ElementFamily.P, cell, 2), basix.geometry(cell)
    weights = []
    for child in children(cell):
        own = np.array([corners[list(span)].mean(axis=0) for span in child])
        nodes = np.array([own[list(span)].mean(axis=0) for span in node_spans(cell)])
        weights.append(element.tabulate(0, nodes)[0, :, :, 0])
    return np.round(weights, 12)  # They are multiples of 1/512.
