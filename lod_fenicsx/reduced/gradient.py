"""The derivative of an output by a coefficient, from one solve and one adjoint solve."""

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives

from ..fine.assembler import whole
from ..fine.forms import is_zero
from ..multiscale.method import Method
from .flows import require_current
from .solving import solve_within
from .terminals import Output, OutputList


def gradient(
    method: Method, L: ufl.Form, output: Output, A: fem.Function, tolerance: float | None
) -> fem.Function:
    """That of the Lagrangian ℓ(u) + L(z) − a(u, z), in which u and the adjoint solution z are held fixed."""
    problem, mesh, null = method.problem, method.mesh, method.stiffness.null_space
    if not isinstance(A, fem.Function) or A not in problem.a.coefficients():
        raise ValueError("A must be a Function that the form a holds.")
    require_current(method, "A gradient")
    outputs = OutputList(method, [output])
    if outputs.count != 1:
        raise ValueError(
            f"A gradient needs one number, but this output has {outputs.count} components. Pick one with "
            "lod.Flow(..., component=i), or with lod.point_source(V, [point], direction)."
        )
    load = method.assembler.vector(L)
    null.check_balance(load)
    flow, functional = outputs.flows.get(0), whole(mesh, outputs.read()[0][0])
    share = mesh.pull(flow.share.x.array) if flow else np.zeros(len(load))
    loads, data = np.array([load, null.balanced(functional)]), np.array([problem.dirichlet.values(), share])
    u, z = map(mesh.function, solve_within(method, loads, data, tolerance)[0])

    terms = [-_at(problem.a, z, u), *([] if is_zero(L) else [_at(L, z)])]
    terms += [_at(form, u) for form in (flow.robin_terms if flow else outputs.forms.values())]
    terms += flow.boundary_terms(L) if flow else []
    space = A.function_space.collapse()[0] if A.function_space.component() else A.function_space
    result = fem.Function(space, name="gradient")
    for term in (each for each in terms if A in each.coefficients()):
        derivative = expand_derivatives(ufl.derivative(term, A, ufl.TestFunction(space)))
        if not derivative.empty():
            fem.assemble_vector(result.x.array, method.assembler.compile(derivative))
    result.x.scatter_reverse(la.InsertMode.add)
    result.x.scatter_forward()
    return result


def _at(form: ufl.Form, *functions: fem.Function) -> ufl.Form:
    return ufl.replace(form, dict(zip(form.arguments(), functions)))
