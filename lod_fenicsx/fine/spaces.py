"""Which function spaces the method takes, and what it needs to know of their dofs."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem, la

from ..meshing.cells import require_supported
from ..runtime.parallel import collective

_REMEDY = 'Use ("Lagrange", degree), or ("Lagrange", degree, (d,)) for a vector.'


def check_space(V: fem.FunctionSpace) -> None:
    """Refuse all but continuous scalar and vector Lagrange spaces."""
    require_supported(V.mesh, "fine mesh")
    element = V.ufl_element()
    if element.is_mixed or len(element.reference_value_shape) > 1 or element.is_symmetric:
        raise ValueError(f"Mixed and tensor-valued spaces are not supported. {_REMEDY}")
    is_lagrange = element.family_name in ("P", "Q") and not element.discontinuous
    if not is_lagrange or not V.element.interpolation_ident or V.element.needs_dof_transformations:
        kind = "discontinuous " if element.discontinuous else ""
        variant = f" ({element.lagrange_variant.name})" if is_lagrange else ""
        raise ValueError(
            f"The {kind}element {element.family_name}{variant} of degree {element.degree} is not "
            f"supported. {_REMEDY}"
        )


def check_function(u: fem.Function, name: str, V: fem.FunctionSpace) -> None:
    if not isinstance(u, fem.Function) or not is_like(u.function_space, V):
        raise ValueError(f"{name} must be a Function on the space of the form a.")


def is_like(space: fem.FunctionSpace, V: fem.FunctionSpace) -> bool:
    """Spaces that were made separately from one mesh and element have the same dofs."""
    return space.ufl_domain() == V.ufl_domain() and space.ufl_element() == V.ufl_element()


def fixed_dofs(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    """Which entries of a Function's array, ghosts included, the conditions fix."""
    marks = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
    with collective(V.mesh.comm):
        if not isinstance(bcs, Sequence) or not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
            raise TypeError("bcs must be a list of dolfinx.fem.DirichletBC objects.")
        for bc in bcs:
            if not V._cpp_object.contains(getattr(bc.function_space, "_cpp_object", bc.function_space)):
                raise ValueError("A Dirichlet condition belongs to another function space than the form a.")
            marks.array[bc.dof_indices()[0]] = 1
    marks.scatter_forward()
    return marks.array > 0
