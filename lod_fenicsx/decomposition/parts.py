"""The connected pieces of the subdomains, and the connected parts of the domain."""

import numpy as np
import scipy.sparse as sp

from ..runtime.parallel import start_and_total
from .broken import Decomposition


def connected_nodes(cells: np.ndarray, size: int) -> np.ndarray:
    """A number for each node, equal for those that some cells join, and -1 for those in none of them."""
    others = cells[:, 1:].ravel()
    links = np.repeat(cells[:, 0], cells.shape[1] - 1), others
    graph = sp.csr_array((np.ones(len(others), bool), links), shape=(size, size))
    labels = sp.csgraph.connected_components(graph, directed=False)[1]
    is_used = np.zeros(labels.max(initial=-1) + 1, bool)
    is_used[labels[cells[:, 0]]] = True
    return np.where(is_used, np.cumsum(is_used, dtype=np.int32) - 1, -1)[labels]


class Parts:
    """A *piece* is a connected set of cells in one subdomain. Pieces that share dofs make up a *part*.

    Attributes:
        part: The part of each broken dof.
        count: The number of parts.
    """

    def __init__(self, mesh: Decomposition) -> None:
        if mesh.partition.is_connected:
            own = (mesh.dof_subdomains()[:: mesh.block] - mesh.owned.start).astype(np.int32)
        else:
            own = connected_nodes(mesh.cells, len(mesh.x))
        first, pieces = start_and_total(mesh.comm, int(own.max(initial=-1)) + 1)
        piece = np.repeat(own + np.int32(first), mesh.block)

        twin = mesh.pull(mesh.join(piece.astype(float))).astype(np.int64)
        differs = twin != piece
        links = mesh.ownership.everywhere(np.unique(twin[differs] * pieces + piece[differs]))
        graph = sp.csr_array((links >= 0, np.divmod(links, pieces)), shape=(pieces,) * 2)
        self.count, part_of_piece = sp.csgraph.connected_components(graph, directed=False)
        self.part = part_of_piece[piece]
