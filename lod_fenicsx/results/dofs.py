"""Where the values of a Lagrange or DG Function lie in its array."""

import numpy as np
from dolfinx import fem, la


def is_lagrange(V: fem.FunctionSpace) -> bool:
    """Whether each component, continuous or not, mixes the same scalar basis on every cell."""
    element = V.ufl_element()
    return not element.is_mixed and element.family_name == "P" and not V.element.needs_dof_transformations


def cell_entries(V: fem.FunctionSpace, cells: np.ndarray | slice) -> np.ndarray:
    """Indices into a Function's array, indexed [cell, basis function, component]. V may be a sub-space."""
    dofs, block, element = V.dofmap.list[cells], V.dofmap.bs, V.ufl_element()
    entries = (block * dofs[..., None] + np.arange(block)).reshape(
        len(dofs), element.basix_element.dim, element.block_size
    )
    if element.is_symmetric:  # Only the lower triangle is stored, row by row.
        lower, higher = np.sort(np.indices(V.value_shape).reshape(2, -1), axis=0)
        return entries[..., higher * (higher + 1) // 2 + lower]
    return entries


def entry_count(V: fem.FunctionSpace) -> int:
    """The length of a Function's array, ghosts included."""
    index_map = V.dofmap.index_map
    return V.dofmap.index_map_bs * (index_map.size_local + index_map.num_ghosts)


def accumulate(vector: la.Vector) -> la.Vector:
    """Add up the ranks' contributions, and give the sums to the ghosts too."""
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector
