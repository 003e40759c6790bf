"""Which forms the method takes, and the parts into which it splits them."""

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from ..mesh.coarse import check_cells

_INTEGRALS = {"interior_facet": "interior-facet integrals (dS)", "vertex": "point integrals (dP)"}


def space_of(a: ufl.Form) -> fem.FunctionSpace:
    """The fine space of a bilinear form, which must be scalar, continuous and of degree 1."""
    _check_rank(a, "a", 2)
    V = a.arguments()[0].ufl_function_space()
    check_cells(V.mesh, "fine")
    element = V.ufl_element()
    if element.is_mixed or element.reference_value_shape != ():
        raise ValueError('Vector and mixed spaces are not supported. Use the scalar space ("Lagrange", 1).')
    if element.degree != 1 or element.discontinuous or element.family_name not in ("P", "Q"):
        kind = "discontinuous " if element.discontinuous else ""
        raise ValueError(
            f"The {kind}element {element.family_name} of degree {element.degree} is not supported. "
            'Use the space ("Lagrange", 1).'
        )
    check_form(a, "a", V, 2)
    if not a.integrals_by_type("cell"):
        raise ValueError("The form a has no dx integral. It needs a diffusion term.")
    return V


def check_form(form: ufl.Form, name: str, V: fem.FunctionSpace, rank: int) -> None:
    """Refuse a form that is not a real one of this rank on V, or that has integrals we cannot split."""
    _check_rank(form, name, rank)
    if any(argument.ufl_function_space() != V for argument in form.arguments()):
        raise ValueError(f"The test and trial functions of {name} must all come from the space of a.")
    allowed = ("cell", "exterior_facet", "vertex") if rank == 1 else ("cell", "exterior_facet")
    for integral in form.integrals():
        if (kind := integral.integral_type()) not in allowed:
            raise ValueError(
                f"The form {name} has {_INTEGRALS.get(kind, kind + ' integrals')}, which are not supported. "
                "Use dx and ds integrals, and dP for point sources in a load."
            )
        if integral.ufl_domain() != V.mesh.ufl_domain():
            raise ValueError(f"The form {name} integrates over another mesh than the fine one.")
    kinds = [dolfinx.default_scalar_type, *(data.dtype for data in (*form.coefficients(), *form.constants()))]
    has_complex_number = any(
        isinstance(node, ufl.classes.ComplexValue)
        for integral in form.integrals()
        for node in ufl.corealg.traversal.unique_pre_traversal(integral.integrand())
    )
    if has_complex_number or any(np.dtype(kind) != np.float64 for kind in kinds):
        raise ValueError(
            f"The form {name} has complex or single-precision scalars, which are not supported. "
            "Use real float64 data and a real build of PETSc."
        )


def _check_rank(form: ufl.Form, name: str, rank: int) -> None:
    if not isinstance(form, ufl.Form):
        raise TypeError(f"{name} must be a UFL form, not {type(form).__name__}. Do not compile it first.")
    if len(form.arguments()) != rank:
        needs = "a trial and a test function" if rank == 2 else "a test function and no trial function"
        raise ValueError(f"The form {name} needs {needs}.")


def is_zero(form: ufl.Form) -> bool:
    """Whether UFL has simplified a load such as `0 * v * dx` to one without a test function."""
    if isinstance(form, ufl.Form):
        return all(isinstance(integral.integrand(), ufl.classes.Zero) for integral in form.integrals())
    return isinstance(form, ufl.ZeroBaseForm)


def part(form: ufl.Form, *kinds: str) -> ufl.Form | None:
    """The integrals of some kinds."""
    integrals = [integral for integral in form.integrals() if integral.integral_type() in kinds]
    return ufl.Form(integrals) if integrals else None


def at_centroids(a: ufl.Form, coefficient: ufl.core.expr.Expr | float | None) -> ufl.Form:
    """A form whose element matrices hold A at the centroids: the dx terms under one-point quadrature."""
    if coefficient is not None:
        v, u = a.arguments()
        mesh = v.ufl_function_space().mesh
        A = ufl.as_ufl(coefficient)
        if A.ufl_shape not in ((), (mesh.geometry.dim,) * 2):
            raise ValueError(f"coefficient must be a scalar or a square tensor, not of shape {A.ufl_shape}.")
        if any(f.function_space.mesh.ufl_domain() != mesh.ufl_domain() for f in extract_coefficients(A)):
            raise ValueError("coefficient must live on the fine mesh. Move it there with lod.transfer.")
        a = ufl.inner(A * ufl.grad(u), ufl.grad(v)) * ufl.dx(mesh)

    def one_point(integral: ufl.Integral) -> ufl.Integral:
        if any(f.ufl_element().is_quadrature for f in extract_coefficients(integral)):
            return integral  # Its values exist at its own points only, so A becomes their mean.
        return integral.reconstruct(metadata={"quadrature_degree": 1})

    return ufl.Form([one_point(integral) for integral in a.integrals_by_type("cell")])
