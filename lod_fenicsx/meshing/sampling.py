"""The values of Lagrange and DG Functions, of any degree, at reference coordinates of their cells.

Nothing here communicates, so bring the ghosts up to date first, as `prepared` does.
"""

import basix
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import fem
from dolfinx.mesh import Mesh

from .cells import (
    Cells,
    cell_corners,
    cell_nodes,
    coordinate_element,
    in_3d,
    is_curved,
    owned_cells,
    require_supported,
)


def is_lagrange(V: fem.FunctionSpace) -> bool:
    """Whether each component, continuous or not, mixes the same scalar basis on every cell."""
    element = V.ufl_element()
    return not element.is_mixed and element.family_name == "P" and not V.element.needs_dof_transformations


def require_sampled(function: fem.Function) -> None:
    """Refuse a Function that has no one value at each point of a cell."""
    require_supported(function.function_space.mesh)
    if (element := function.ufl_element()).is_mixed or element.is_quadrature:
        remedy = "Pass one of its fields, as w.sub(i)" if element.is_mixed else "Project it into a DG space"
        raise ValueError(
            f"The function {function.name!r} is mixed, or known at quadrature points only. {remedy}."
        )


def prepared(function: fem.Function) -> fem.Function:
    """With its ghosts up to date. A flux, or another that is neither Lagrange nor DG, is copied into DG."""
    require_sampled(function)
    function.x.scatter_forward()
    if is_lagrange(function.function_space):
        return function
    space = fem.functionspace(function.function_space.mesh, ("DG", degree_of(function), function.ufl_shape))
    copy = fem.Function(space, name=function.name)
    copy.interpolate(function)
    return copy


def degree_of(function: fem.Function) -> int:
    return function.ufl_element().embedded_superdegree


def cell_entries(V: fem.FunctionSpace, cells: Cells) -> np.ndarray:
    """Indices into a Function's array, indexed [cell, basis function, component]. V may be a sub-space."""
    dofs, block, element = V.dofmap.list[cells], V.dofmap.bs, V.ufl_element()
    entries = (block * dofs[..., None] + np.arange(block, dtype=dofs.dtype)).reshape(
        len(dofs), element.basix_element.dim, element.block_size
    )
    if element.is_symmetric:  # Only the lower triangle is stored, row by row.
        lower, higher = np.sort(np.indices(V.value_shape).reshape(2, -1), axis=0)
        return entries[..., higher * (higher + 1) // 2 + lower]
    return entries


def values_at(function: fem.Function, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The value at point i in cell i."""
    basis = tabulate(function.ufl_element().basix_element, reference)
    dofs = function.x.array[cell_entries(function.function_space, cells)]
    return np.einsum("ib,ibc->ic", basis, dofs).reshape(len(cells), *function.ufl_shape)


def values_at_points(
    function: fem.Function, cells: np.ndarray, reference: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """The same for any element. `points` are where the reference coordinates lie."""
    if is_lagrange(function.function_space):
        return values_at(function, cells, reference)
    found = function.eval(in_3d(points), cells) if len(cells) else np.zeros(0)
    return found.reshape(len(cells), *function.ufl_shape)


def values_in_cells(function: fem.Function, cells: Cells, reference: np.ndarray) -> np.ndarray:
    """The values at the same points in every cell, indexed [cell, point] and then by the components."""
    dofs = function.x.array[cell_entries(function.function_space, cells)]
    values = _mix(function.ufl_element().basix_element, reference, dofs)
    return values.reshape(len(dofs), len(reference), *function.ufl_shape)


def positions_in_cells(mesh: Mesh, cells: Cells, reference: np.ndarray) -> np.ndarray:
    """Where those points lie, indexed [cell, point, axis], with three axes."""
    return _mix(coordinate_element(mesh), reference, mesh.geometry.x[cell_nodes(mesh)[cells]])


def centroids(mesh: Mesh) -> np.ndarray:
    """The middle of each owned cell, where a DG0 Function has its node, indexed [cell, axis]."""
    if not is_curved(mesh):
        return cell_corners(mesh).mean(axis=0)
    middle = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
    return positions_in_cells(mesh, owned_cells(mesh), middle)[:, 0, : mesh.geometry.dim]


def tabulate(element: FiniteElement, reference: np.ndarray) -> np.ndarray:
    """A scalar basis at the points, indexed [point, basis function]."""
    return element.tabulate(0, np.ascontiguousarray(reference, element.dtype))[0, :, :, 0]


def _mix(element: FiniteElement, reference: np.ndarray, dofs: np.ndarray) -> np.ndarray:
    basis = tabulate(element, reference)
    nearest = basis.argmax(axis=1)
    # At the nodes a copy is exact, and lets no NaN or huge value spread to its neighbours.
    is_at_nodes = np.allclose(basis, np.eye(element.dim)[nearest], rtol=0, atol=1e-13)
    return dofs[:, nearest] if is_at_nodes else basis @ dofs
