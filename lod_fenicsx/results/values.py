"""What people ask of a solution: flux, flow, values at points and errors. Also the dual of a point value."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import EntityMap, MeshTags
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..fine.spaces import check_space, renumbered
from ..meshing.building import at_centroids
from ..meshing.cells import mesh_of, owned_cells
from ..meshing.sampling import require_sampled, values_at_points
from ..runtime.parallel import collective
from .flows import FlowFunctional
from .points import located, point_functionals
from .vectors import accumulate


def flux(uh: fem.Function, A: Expr | ArrayLike) -> fem.Function:
    """−A∇u in the middle of each cell, as a DG0 vector Function. A is a scalar or a tensor."""
    mesh = mesh_of(uh, "uh")
    dim = mesh.geometry.dim
    if uh.ufl_shape:
        raise ValueError(
            f"flux needs a scalar solution, not one of shape {uh.ufl_shape}. For a stress, interpolate "
            "fem.Expression(sigma(uh), S.element.interpolation_points) into a DG tensor space S."
        )
    conductivity = A if isinstance(A, Expr) else fem.Constant(mesh, np.asarray(A, float))
    if conductivity.ufl_shape not in ((), (dim, dim)):
        raise ValueError(
            f"flux needs a scalar or {dim}×{dim} coefficient, not one of shape {conductivity.ufl_shape}."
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
    entity_maps: Sequence[EntityMap] | None = None,
) -> float | np.ndarray:
    """The total outward flow ∫ −A∇u·n through the facets with a tag, or into one of `bcs`, such as a well.

    For a vector it is an array, ∫ −σn: the force of the body on that boundary, or minus the reaction there.

    On Dirichlet facets it is the residual L − a(uh, ·) at their dofs. A dof between two Dirichlet parts is
    split by the area on each side, and one in several of `bcs` equally. On other facets it is what the `ds`
    terms of the forms prescribe.

    For the fine solution, the flows through all parts and wells add up to the sources less the reaction, to
    round-off. A multiscale solution leaves a residual at the free dofs, and the balance is off by its sum,
    which falls with the energy error. `LinearProblem.boundary_flow` corrects that.
    """
    mesh_of(uh, "uh")
    compile = partial(fem.form, entity_maps=entity_maps)
    first = FlowFunctional(a, through, tag, bcs, 0, compile)
    uh = renumbered(uh, "uh", first.share.function_space)
    if not uh.ufl_shape:
        return first(uh, L)
    others = [FlowFunctional(a, through, tag, bcs, i, compile) for i in range(1, uh.ufl_shape[0])]
    return np.array([flow(uh, L) for flow in (first, *others)])


def point_values(uh: fem.Function, points: ArrayLike) -> np.ndarray:
    """The values at points, given as rows. Every rank passes the same points, and gets all values."""
    mesh = mesh_of(uh, "uh")
    require_sampled(uh)
    x, mine, cells, reference = located(mesh, points)
    uh.x.scatter_forward()
    values = np.zeros((len(x), *uh.ufl_shape), uh.dtype)
    with collective(mesh.comm):
        values[mine] = values_at_points(uh, cells, reference, x[mine])
    return mesh.comm.allreduce(values)


def point_source(V: fem.FunctionSpace, points: ArrayLike, strengths: ArrayLike = 1.0) -> ufl.Form:
    """The load v ↦ Σ strength · v(point), as a form to use as L or to add to it. Points may lie anywhere.

    Give one strength for all points, or one for each. On a vector space a strength is a force, with an entry
    for each component.
    """
    check_space(V)
    functionals = point_functionals(V, points)
    one, each = tuple(V.value_shape), (functionals.count, *V.value_shape)
    weights = np.asarray(strengths, float)
    if weights.shape not in (one, each) or not np.isfinite(weights).all():
        strength = f"force with {one[0]} components" if one else "number"
        raise ValueError(
            f"strengths must be one finite {strength}, or one for each of the {functionals.count} points."
        )
    loads = fem.Function(V, name="point sources")
    loads.x.array[:] = functionals.vector(np.broadcast_to(weights, each)).array
    return _nodal_load(loads)


def _nodal_load(loads: fem.Function) -> ufl.Form:
    """A form that assembles to the values of `loads`, which it may rescale."""
    V, v = loads.function_space, ufl.TestFunction(loads.function_space)
    element = V.ufl_element()
    if element.degree == 1:
        # Over all vertices, since DOLFINx cannot add integrals that mark their vertices differently.
        return (ufl.inner(loads, v) if v.ufl_shape else loads * v) * ufl.dP
    # Other nodes are no vertices. A rule with its points at the nodes meets each once in each of its cells.
    cell_counts = la.vector(V.dofmap.index_map)
    np.add.at(cell_counts.array, V.dofmap.list[owned_cells(V.mesh)], 1)
    loads.x.array[:] /= accumulate(cell_counts).array.repeat(V.dofmap.index_map_bs)
    nodes = element.basix_element.points
    rule = {
        "quadrature_rule": "custom",
        "quadrature_points": nodes,
        "quadrature_weights": np.ones(len(nodes)),
    }
    return ufl.inner(loads, v) / abs(ufl.JacobianDeterminant(V.mesh)) * ufl.dx(metadata=rule)


def energy_error(
    a: ufl.Form, uh: fem.Function, reference: Expr, *, entity_maps: Sequence[EntityMap] | None = None
) -> float:
    """‖uh − reference‖ / ‖reference‖ in the norm √a(v, v). The reference is a Function or an expression."""
    if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
        raise ValueError("Pass the bilinear form a first, as a UFL form.")
    _require_same_mesh(uh, a.arguments()[0] if entity_maps else a, "form")

    def energy(e: Expr) -> fem.Form:
        return fem.form(ufl.replace(a, dict.fromkeys(a.arguments(), e)), entity_maps=entity_maps)

    return _relative_error(energy, uh, reference)


def l2_error(uh: fem.Function, reference: Expr) -> float:
    """‖uh − reference‖ / ‖reference‖ in L². The reference is a Function or an expression."""
    return _relative_error(lambda e: fem.form(ufl.inner(e, e) * ufl.dx), uh, reference)


def _relative_error(squared_norm: Callable[[Expr], fem.Form], uh: fem.Function, reference: Expr) -> float:
    mesh = mesh_of(uh, "uh")
    if not isinstance(reference, Expr) or reference.ufl_shape != uh.ufl_shape:
        raise ValueError("The reference must be a Function or a UFL expression with the shape of uh.")
    _require_same_mesh(uh, reference, "reference")
    switch = fem.Constant(mesh, 1.0)  # Lets one compiled form give both norms.
    form = squared_norm(switch * uh - reference)
    error = mesh.comm.allreduce(fem.assemble_scalar(form))
    switch.value = 0.0
    norm = mesh.comm.allreduce(fem.assemble_scalar(form))
    if norm == 0:
        raise ValueError("The reference has norm zero, so there is no relative error. Pass another.")
    return float(np.sqrt(abs(error / norm)))


def _require_same_mesh(uh: fem.Function, other: Expr | ufl.Form, name: str) -> None:
    if any(domain != mesh_of(uh, "uh").ufl_domain() for domain in ufl.domain.extract_domains(other)):
        raise ValueError(f"The {name} lies on another mesh than uh. Define or interpolate it on that of uh.")
