"""What the forms of a diffusion problem say of each cell: its load, its mean flux and its conductivity.

They are read by putting cellwise constants in place of the test function or of its gradient. So the forms'
own quadrature is used, and a coefficient needs no name.
"""

from collections.abc import Callable, Sequence

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.core.expr import Expr

from ..fine.forms import is_zero, on_space, part
from .vectors import accumulate, zero_vector


class Budgets:
    """Integrals over the owned cells, for the residual L − a(uh, ·)."""

    def __init__(self, a: ufl.Form, L: ufl.Form, uh: fem.Function) -> None:
        self._v, self._u = a.arguments()
        self._V, self._mesh = uh.function_space, uh.function_space.mesh
        self._a = expand_derivatives(a)
        # They stay apart, since DOLFINx cannot compile a sum of forms with different tags.
        self._residual = [
            -ufl.replace(self._a, {self._u: uh}),
            *([] if is_zero(L) else [on_space(L, self._V)]),
        ]
        self._count = self._mesh.topology.index_map(self._mesh.topology.dim).size_local

    def sources(self) -> np.ndarray:
        """The load in the cell, less the reaction."""
        return self._integrate(self._residual, "cell", (), lambda w: _split(self._v, value=w))

    def fluxes(self) -> np.ndarray:
        """The integral of all that multiplies ∇v, which is −A∇u as a rule. Indexed [cell, axis]."""
        shape = (self._mesh.geometry.dim,)
        return self._integrate(self._residual, "cell", shape, lambda w: _split(self._v, gradient=w))

    def conductivities(self) -> np.ndarray:
        """The integral of A, indexed [cell, axis, axis]."""
        dim = self._mesh.geometry.dim
        unit = fem.Constant(self._mesh, np.zeros(dim))
        columns = []
        for direction in np.eye(dim):
            unit.value[:] = direction
            columns.append(
                self._integrate(
                    [self._a],
                    "cell",
                    (dim,),
                    lambda w: _split(self._v, gradient=w) | _split(self._u, gradient=unit),
                )
            )
        return np.stack(columns, axis=-1)

    def outflows(self) -> np.ndarray:
        """What the `ds` terms let out, indexed [cell, facet]."""
        return -self._on_each_facet(self._residual, {})

    def transfers(self) -> np.ndarray:
        """How much more they let out if u rises by 1, indexed [cell, facet]."""
        return self._on_each_facet([self._a], _split(self._u, value=ufl.as_ufl(1.0)))

    def at_dofs(self, *kinds: str) -> np.ndarray:
        """The residual's integrals of some kinds at the local dofs, ghosts included."""
        vector = zero_vector(self._V)
        for form in self._residual:
            if chosen := part(form, *kinds):
                fem.assemble_vector(vector.array, fem.form(chosen))
        return accumulate(vector).array

    def _on_each_facet(self, forms: list[ufl.Form], others: dict[Expr, Expr]) -> np.ndarray:
        normal = ufl.classes.ReferenceNormal(self._mesh)
        normals = basix.cell.facet_outward_normals(self._mesh.basix_cell()).tolist()
        is_facet = ufl.as_vector(
            [ufl.conditional(ufl.dot(normal, ufl.as_vector(n)) > 0.99, 1, 0) for n in normals]
        )
        return self._integrate(
            forms,
            "exterior_facet",
            (len(normals),),
            lambda w: _split(self._v, value=ufl.dot(w, is_facet)) | others,
        )

    def _integrate(
        self,
        forms: list[ufl.Form],
        kind: str,
        shape: tuple[int, ...],
        replacements: Callable[[Expr], dict[Expr, Expr]],
    ) -> np.ndarray:
        """The integrals of one kind, after the replacements for a cellwise constant test function."""
        space = fem.functionspace(self._mesh, ("DG", 0, shape))
        mapping = replacements(ufl.TestFunction(space))
        values = zero_vector(space).array
        for form in forms:
            if integrals := _replaced(form.integrals_by_type(kind), mapping):
                fem.assemble_vector(values, fem.form(ufl.Form(integrals)))
        return values.reshape(-1, *shape)[space.dofmap.list[: self._count, 0]]


def _replaced(integrals: Sequence[ufl.Integral], mapping: dict[Expr, Expr]) -> list[ufl.Integral]:
    """Those that keep a test function, with the quadrature that they had."""
    kept = []
    for integral in integrals:
        integrand = ufl.replace(integral.integrand(), mapping)
        if extract_arguments(integrand):
            degree = ufl.algorithms.estimate_total_polynomial_degree(integral.integrand())
            metadata = {"quadrature_degree": degree} | integral.metadata()
            kept.append(integral.reconstruct(integrand=integrand, metadata=metadata))
    return kept


def _split(argument: Expr, value: Expr | None = None, gradient: Expr | None = None) -> dict[Expr, Expr]:
    """Replacements for an argument and, apart from it, for its gradient. One left out is zero."""
    return {
        argument: ufl.zero() if value is None else value,
        ufl.grad(argument): ufl.zero(*ufl.grad(argument).ufl_shape) if gradient is None else gradient,
    }
