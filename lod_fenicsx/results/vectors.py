"""Vectors that are laid out like a Function's array."""

from dolfinx import fem, la


def zero_vector(V: fem.FunctionSpace) -> la.Vector:
    return la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)


def accumulate(vector: la.Vector) -> la.Vector:
    """Add up the ranks' contributions, and give the sums to the ghosts too."""
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector
