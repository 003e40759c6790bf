"""One multiscale solve, called like `dolfinx.fem.petsc.LinearProblem`."""

from collections.abc import Sequence
from inspect import signature
from typing import Any

import dolfinx
import ufl
from dolfinx import fem

from .accuracy.diagnosis import Diagnosis
from .accuracy.iteration import check_tolerance
from .fine import forms
from .interpolation import Interpolation
from .space import MultiscaleSpace


class LinearProblem:
    """Solves a(u, v) = L(v) by Localized Orthogonal Decomposition. All calls are collective.

    The constructor checks the forms and matches the meshes. The values of the coefficient, the load and the
    boundary data are read by each `solve`.

    Args:
        a: A symmetric bilinear form on a degree-1 Lagrange space of the fine mesh.
        L: A linear form.
        coarse_mesh: A mesh that the fine mesh refines, with any numbering and partition.
        bcs: Dirichlet conditions.
        coefficient: The A that operators look at. By default it is inferred from a.
        interpolation: The name of a quasi-interpolation operator, or an operator object.
        layers: k, the layers of coarse cells in a patch. None makes each patch the whole domain.
        rhs_correction: Add the fine-scale response to the load.
        patch_solver: "condensed", or "plain" to give PETSc each patch's whole system.
        tolerance: Iterate until the relative energy error against the fine solution is below this.
        u: The Function that receives the solution. By default a new one.
        **options: The other options of `MultiscaleSpace`, such as `petsc_options` and `progress`.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        coarse_mesh: dolfinx.mesh.Mesh,
        bcs: Sequence[fem.DirichletBC] | None = None,
        coefficient: ufl.core.expr.Expr | None = None,
        interpolation: str | Interpolation = "geometric-full",
        layers: int | None = 3,
        rhs_correction: bool = True,
        patch_solver: str = "condensed",
        tolerance: float | None = None,
        u: fem.Function | None = None,
        **options: Any,
    ) -> None:
        _check_names(options)
        check_tolerance(tolerance)
        V = forms.space_of(a)
        if not forms.is_zero(L):
            forms.check_form(L, "L", V, 1)
        if u is not None:
            forms.check_function(u, "u", V)
        self._space = MultiscaleSpace(
            a,
            coarse_mesh=coarse_mesh,
            bcs=bcs,
            coefficient=coefficient,
            interpolation=interpolation,
            layers=layers,
            patch_solver=patch_solver,
            _build=False,  # The first solve builds the basis in the sweep that corrects the load.
            **options,
        )
        self._L, self._rhs_correction, self._tolerance = L, rhs_correction, tolerance
        self._u = fem.Function(V, name="u") if u is None else u
        self._is_solved = False

    @property
    def u(self) -> fem.Function:
        """The Function that `solve` fills and returns."""
        return self._u

    @property
    def space(self) -> MultiscaleSpace:
        """The multiscale space. Asking for it before the first solve builds it."""
        if not self._space._method.has_started:
            self._space._method.refresh()
        self._space._method.complete()
        return self._space

    def solve(self) -> fem.Function:
        """Solve with the current coefficient, load and boundary data. No patch is factorised twice."""
        space = self._space
        space._method.refresh()
        space._system.mesh.function(
            space._solve(self._L, None, self._rhs_correction, self._tolerance), self._u
        )
        self._is_solved = True
        return self._u

    def estimate_error(self) -> float:
        """The relative energy error of the solution against the fine one. It solves first if need be."""
        return self._space.estimate_error(self._solution(), self._L)

    def boundary_flow(
        self, through: dolfinx.mesh.MeshTags | fem.DirichletBC, tag: int | Sequence[int] | None = None
    ) -> float:
        """The outward flow through the facets with a tag, or into one of `bcs`. All flows balance."""
        return self._space.boundary_flow(self._solution(), self._L, through, tag)

    def diagnose(self) -> Diagnosis:
        """Check the paper's assumptions on the coefficient. No patch is solved."""
        method = self._space._method
        method.refresh() if method.has_started else method.read_coefficient()
        return self._space.diagnose()

    def _solution(self) -> fem.Function:
        return self._u if self._is_solved else self.solve()


def _check_names(options: dict[str, Any]) -> None:
    """Python's own error would name MultiscaleSpace, which the user has not called."""
    known = signature(LinearProblem).parameters.keys() | signature(MultiscaleSpace).parameters.keys()
    known = {name for name in known if not name.startswith("_")} - {"options"}
    if unknown := sorted(options.keys() - known):
        raise TypeError(f"LinearProblem has no option {unknown[0]!r}. It takes {', '.join(sorted(known))}.")
