"""A numbering of the fine nodes in which each subdomain has its own."""

import numpy as np
from dolfinx import fem

from ..meshing.cells import cell_nodes, is_curved
from ..runtime.compiled import compiled
from ..runtime.sorting import ascending


def vertex_dofs(V: fem.FunctionSpace) -> list[int]:
    """Which of a cell's nodes lies at each of its vertices. An element may order them as it likes."""
    return [V.dofmap.dof_layout.entity_dofs(0, vertex)[0] for vertex in range(V.mesh.ufl_cell().num_vertices)]


def node_positions(V: fem.FunctionSpace) -> np.ndarray:
    """Of this rank's nodes in DOLFINx. Vertices keep their coordinates to the last bit."""
    if V.ufl_element().degree > 1 or is_curved(V.mesh):
        return V.tabulate_dof_coordinates()
    point = np.zeros(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, np.int32)
    point.put(V.dofmap.list, cell_nodes(V.mesh).take(np.argsort(vertex_dofs(V)), axis=1))
    return V.mesh.geometry.x.take(point, axis=0)


@compiled
def number_apart(cells: np.ndarray, cell_starts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells in broken nodes; their global numbers, ascending in each subdomain; and their starts."""
    broken, dofs = np.empty(cells.shape, np.int32), np.empty(cells.size, np.int64)
    starts = np.zeros(len(cell_starts), np.int64)
    for t in range(len(starts) - 1):
        numbers = cells[cell_starts[t] : cell_starts[t + 1]].ravel()
        places = broken[cell_starts[t] : cell_starts[t + 1]].ravel()
        # A hash table finds the distinct numbers, which are far fewer to sort.
        mask = (4 << int(np.log2(len(numbers)))) - 1
        table, found, count = np.full(mask + 1, -1, np.int32), np.empty_like(numbers), 0
        for k in range(len(numbers)):
            slot = (numbers[k] * 2654435761 >> 7) & mask
            while table[slot] >= 0 and found[table[slot]] != numbers[k]:
                slot = (slot + 1) & mask
            if table[slot] < 0:
                table[slot], found[count], count = count, numbers[k], count + 1
            places[k] = table[slot]
        order = ascending(found[:count])
        for i in range(count):
            table[order[i]], dofs[starts[t] + i] = starts[t] + i, found[order[i]]
        for k in range(len(places)):
            places[k] = table[places[k]]
        starts[t + 1] = starts[t] + count
    return broken, dofs[: starts[-1]].copy(), starts
