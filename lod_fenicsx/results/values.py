"""What people ask of a solution: flux, flow, values at points and errors. Also the dual of a point value."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..fine.forms import check_function, check_space
from .functionals import FlowFunctional, point_functionals
from ..meshing.building import at_centroids
from ..meshing.cells import mesh_of


def flux(uh: fem.Function, A: Expr | ArrayLike) -> fem.Function:
    """−A∇u in the middle of each cell, as a DG0 vector Function. A is a scalar or a tensor."""
    mesh = mesh_of(uh, "uh")
    dim = mesh.geometry.dim
    conductivity = A if isinstance(A, Expr) else fem.Constant(mesh, np.asarray(A, float))
    if uh.ufl_shape or conductivity.ufl_shape not in ((), (dim, dim)):
        raise ValueError(
            f"flux needs a scalar solution and a scalar or {dim}×{dim} coefficient, "
            f"not the shapes {uh.ufl_shape} and {conductivity.ufl_shape}."
        )
    if uh.ufl_element().embedded_superdegree == 0:
        raise ValueError("uh is constant on each cell, so it has no flux. Pass the solution first, then A.")
    _require_same_mesh(uh, conductivity, "coefficient")
    return at_centroids(-conductivity * ufl.grad(uh), mesh, "flux")


def boundary_flow(
    a: ufl.Form,
    L: ufl.Form,
    uh: fem.Function,
    through: MeshTags | fem.DirichletBC,
    tag: int | Sequence[int] | None = None,
    *,
    bcs: Sequence[fem.DirichletBC],
) -> float:
    """The total outward flow ∫ −A∇u·n through the facets with a tag, or into one of `bcs`, such as a well.

    On Dirichlet facets it is the residual L − a(uh, ·) at their dofs. A dof between two Dirichlet parts is
    split by the area on each side, and one in several of `bcs` equally. On other facets it is what the `ds`
    terms of the forms prescribe.

    For the fine solution, the flows through all parts and wells add up to the sources less the reaction, to
    round-off. A multiscale solution leaves a residual at the free dofs, and the balance is off by its sum,
    which falls with the energy error. `LinearProblem.boundary_flow` corrects that.
    """
    flow = FlowFunctional(a, through, tag, bcs)
    check_function(uh, "uh", flow.linear.V)
    return float(flow.linear(uh)[0] + flow.offset(L))


def point_values(uh: fem.Function, points: ArrayLike) -> np.ndarray:
    """The values at points, given as rows. Every rank passes the same points, and gets all values."""
    mesh_of(uh, "uh")
    return point_functionals(uh.function_space, points)(uh)


def point_source(V: fem.FunctionSpace, points: ArrayLike, strengths: ArrayLike = 1.0) -> ufl.Form:
    """The load v ↦ Σ strength · v(point), as a form to use as L or to add to it. Points may lie anywhere."""
    check_space(V)
    functionals = point_functionals(V, points)
    count = functionals.rows.shape[0]
    weights = np.asarray(strengths, float)
    if weights.shape not in ((), (count,)) or not np.isfinite(weights).all():
        raise ValueError(f"strengths must be one finite number, or one for each of the {count} points.")
    loads = fem.Function(V, name="point sources")
    loads.x.array[:] = functionals.vector(np.broadcast_to(weights, count)).array
    # Over all vertices, since DOLFINx cannot add integrals that mark their vertices differently.
    return loads * ufl.TestFunction(V) * ufl.dP


def energy_error(a: ufl.Form, uh: fem.Function, reference: Expr) -> float:
    """‖uh − reference‖ / ‖reference‖ in the norm √a(v, v). The reference is a Function or an expression."""
    if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
        raise ValueError("Pass the bilinear form a first, as a UFL form.")
    _require_same_mesh(uh, a, "form")
    return _relative_error(lambda e: ufl.replace(a, dict.fromkeys(a.arguments(), e)), uh, reference)


def l2_error(uh: fem.Function, reference: Expr) -> float:
    """‖uh − reference‖ / ‖reference‖ in L². The reference is a Function or an expression."""
    return _relative_error(lambda e: ufl.inner(e, e) * ufl.dx, uh, reference)


def _relative_error(squared_norm: Callable[[Expr], ufl.Form], uh: fem.Function, reference: Expr) -> float:
    mesh = mesh_of(uh, "uh")
    if not isinstance(reference, Expr) or reference.ufl_shape != uh.ufl_shape:
        raise ValueError("The reference must be a Function or a UFL expression with the shape of uh.")
    _require_same_mesh(uh, reference, "reference")
    switch = fem.Constant(mesh, 1.0)  # Lets one compiled form give both norms.
    form = fem.form(squared_norm(switch * uh - reference))
    error = mesh.comm.allreduce(fem.assemble_scalar(form))
    switch.value = 0.0
    norm = mesh.comm.allreduce(fem.assemble_scalar(form))
    if norm == 0:
        raise ValueError("The reference has norm zero, so there is no relative error. Pass another.")
    return float(np.sqrt(abs(error / norm)))


def _require_same_mesh(uh: fem.Function, other: Expr | ufl.Form, name: str) -> None:
    if any(domain != mesh_of(uh, "uh").ufl_domain() for domain in ufl.domain.extract_domains(other)):
        raise ValueError(f"The {name} lies on another mesh than uh. Define or interpolate it on that of uh.")
