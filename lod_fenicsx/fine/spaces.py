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
    if V.component():
        raise ValueError("A sub-space has no dofs of its own. Use the collapsed one: W.sub(i).collapse()[0].")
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


def renumbered(u: fem.Function, name: str, V: fem.FunctionSpace) -> fem.Function:
    """A copy of a user's Function on V itself, whose array can be read in V's numbering."""
    check_function(u, name, V)
    u.x.scatter_forward()
    copy = fem.Function(V, name=u.name)
    copy.interpolate(u)
    return copy


def is_like(space: fem.FunctionSpace, V: fem.FunctionSpace) -> bool:
    """Whether both have the same functions. A sub-space, collapsed or not, numbers their dofs differently."""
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
