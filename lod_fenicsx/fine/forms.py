"""Which forms the method takes, and the parts into which it splits them."""

from collections.abc import Iterable
from numbers import Real

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import unique_pre_traversal

from .spaces import check_space, is_like


def space_of(a: ufl.Form, name: str = "a", rank: int = 2) -> fem.FunctionSpace:
    """The fine space of a form that the method can take."""
    _check_rank(a, name, rank)
    V = a.arguments()[0].ufl_function_space()
    check_space(V)
    check_form(a, name, V, rank)
    return V


def check_form(form: ufl.Form, name: str, V: fem.FunctionSpace, rank: int) -> None:
    """Refuse a form that is not a real one of this rank on V, or that has integrals we cannot split."""
    _check_rank(form, name, rank)
    if not all(is_like(argument.ufl_function_space(), V) for argument in form.arguments()):
        raise ValueError(f"The test and trial functions of {name} must all come from the space of a.")
    for integral in form.integrals():
        if (kind := integral.integral_type()) not in ("cell", "exterior_facet", "vertex"):
            what = "interior-facet integrals (dS)" if kind == "interior_facet" else f"{kind} integrals"
            raise ValueError(f"The form {name} has {what}, which are not supported. Use dx, ds and dP.")
        if kind == "vertex" and rank == 2 and extract_type(integral.integrand(), ufl.classes.Derivative):
            raise ValueError(f"A dP term of {name} has a derivative, which has no value at a vertex.")
        if integral.ufl_domain() != V.mesh.ufl_domain():
            raise ValueError(f"The form {name} integrates over another mesh than the fine one.")
    kinds = [dolfinx.default_scalar_type, *(data.dtype for data in (*form.coefficients(), *form.constants()))]
    has_complex_number = any(
        isinstance(node, ufl.classes.ComplexValue)
        for integral in form.integrals()
        for node in unique_pre_traversal(integral.integrand())
    )
    if has_complex_number or any(np.dtype(kind) != np.float64 for kind in kinds):
        raise ValueError(
            f"The form {name} has complex or single-precision scalars, which are not supported. "
            "Use real float64 data and a real build of PETSc."
        )


def _check_rank(form: ufl.Form, name: str, rank: int) -> None:
    if isinstance(form, list | tuple):
        raise ValueError(
            f"{name} is a blocked form, and mixed problems are not supported. For several loads, give the "
            "list to MultiscaleSpace.solve."
        )
    if not isinstance(form, ufl.Form):
        remedy = "Do not compile it first" if isinstance(form, fem.Form) else "Write it as integrand * dx"
        raise TypeError(f"{name} must be a UFL form, not {type(form).__name__}. {remedy}.")
    if len(form.arguments()) != rank:
        needs = "a trial and a test function" if rank == 2 else "a test function and no trial function"
        raise ValueError(f"The form {name} needs {needs}.")


def on_space(form: ufl.Form, V: fem.FunctionSpace) -> ufl.Form:
    """The form with the test and trial functions of V, so that it assembles in V's numbering."""
    others = [each for each in form.arguments() if each.ufl_function_space() is not V]
    return ufl.replace(form, {each: ufl.Argument(V, each.number()) for each in others}) if others else form


def with_surface_data_copied(form: ufl.Form) -> ufl.Form:
    """The form, with `ds` terms that keep the values which their Functions and Constants have now."""
    if is_zero(form) or not (surface := part(form, "exterior_facet")):
        return form
    mesh = form.arguments()[0].ufl_function_space().mesh
    copies = {each: each.copy() for each in surface.coefficients()}
    copies |= {each: fem.Constant(mesh, each.value.copy()) for each in surface.constants()}
    return ufl.replace(form, copies)


def is_zero(form: ufl.Form) -> bool:
    """Whether UFL has simplified a load such as `0 * v * dx` to one without a test function."""
    if isinstance(form, ufl.Form):
        return all(isinstance(integral.integrand(), ufl.classes.Zero) for integral in form.integrals())
    return isinstance(form, ufl.ZeroBaseForm)


def part(form: ufl.Form, *kinds: str) -> ufl.Form | None:
    """The integrals of some kinds."""
    integrals = [integral for integral in form.integrals() if integral.integral_type() in kinds]
    return ufl.Form(integrals) if integrals else None


def reaction_forms(a: ufl.Form, motions: Iterable[fem.Function]) -> list[ufl.Form]:
    """a(u, v) for each motion u, without its gradient. No forms if u has a derivative in every term.

    In a matrix, the round-off of the gradient terms hides a weak reaction. Here they are exactly zero.
    """
    u = a.arguments()[1]
    nodes = (node for each in a.integrals() for node in unique_pre_traversal(each.integrand()))
    users = [
        node
        for node in nodes
        if any(isinstance(each, ufl.Argument) and each.number() == 1 for each in node.ufl_operands)
    ]
    if all(isinstance(node, ufl.classes.CompoundDerivative) for node in users):
        return []  # This is the usual case, and spares the expansion.
    V, a = u.ufl_function_space(), expand_derivatives(a)
    without_gradient = {u: u, ufl.grad(u): ufl.zero(ufl.grad(u).ufl_shape)}
    reacting = [each for each in a.integrals() if u in extract_arguments(ufl.replace(each, without_gradient))]
    if not (terms := part(a, *{each.integral_type() for each in reacting})):
        return []
    # With a Function and its gradient in place, the quadrature is that of a.
    nothing = fem.Constant(V.mesh, 0.0)
    return [ufl.replace(terms, {u: each, ufl.grad(u): nothing * ufl.grad(each)}) for each in motions]


def centroid_form(a: ufl.Form, coefficient: ufl.core.expr.Expr | float | None) -> ufl.Form:
    """The gradient terms under one-point quadrature, whose element matrices hold A at the centroids."""
    v, u = a.arguments()
    if coefficient is not None:
        mesh = v.ufl_function_space().mesh
        a = ufl.inner(_as_coefficient(coefficient, mesh) * ufl.grad(u), ufl.grad(v)) * ufl.dx(mesh)
    gradients_only = {key: value for f in (u, v) for key, value in ((f, 0 * f), (ufl.grad(f), ufl.grad(f)))}
    integrals = []
    for integral in a.integrals_by_type("cell"):
        integrand = ufl.replace(integral.integrand(), gradients_only)
        # The values of a quadrature element exist at its own points only, so A becomes their mean.
        is_sampled = any(f.ufl_element().is_quadrature for f in extract_coefficients(integrand))
        if extract_arguments(integrand):
            metadata = integral.metadata() if is_sampled else {"quadrature_degree": 1}
            integrals.append(integral.reconstruct(integrand=integrand, metadata=metadata))
    if not integrals:
        raise ValueError(
            "The coefficient is zero, or the form a has no dx integral with diffusion. It must be positive."
        )
    return ufl.Form(integrals)


def _as_coefficient(coefficient: object, mesh: dolfinx.mesh.Mesh) -> ufl.core.expr.Expr:
    if not isinstance(coefficient, ufl.core.expr.Expr | Real):
        raise TypeError(
            f"coefficient must be a Function or a UFL expression, not {type(coefficient).__name__}. "
            "Interpolate it into a Function, or leave it out to have it inferred."
        )
    A = ufl.as_ufl(coefficient)
    if A.ufl_shape not in ((), (mesh.geometry.dim,) * 2):
        raise ValueError(f"coefficient must be a scalar or a square tensor, not of shape {A.ufl_shape}.")
    if any(f.function_space.mesh.ufl_domain() != mesh.ufl_domain() for f in extract_coefficients(A)):
        raise ValueError("coefficient must live on the fine mesh. Move it there with lod.transfer.")
    return A
