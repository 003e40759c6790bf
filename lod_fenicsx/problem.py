"""One solve, called like `dolfinx.fem.petsc.LinearProblem`."""

from collections.abc import Callable, Sequence
from functools import partial
from inspect import signature
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from .fine import forms
from .fine.assembler import Load
from .fine.checks import NotDefinite
from .fine.spaces import check_function
from .general.linear import GeneralForm, Solution
from .interpolation import Interpolation
from .interpolation.nested.diagnosis import Diagnosis
from .reduced.flows import Flow, Solved, balanced_flow
from .solver import AUTO, Auto, Solver
from .space import MultiscaleSpace, space_of_solver


class LinearProblem:
    """Solves a(u, v) = L(v), to within 1e-6 of the fine solution by default. All calls are collective.

    It iterates on subdomains or solves directly, whichever is cheaper and fits in memory. A call that says
    something about the basis gives the multiscale solution of Localized Orthogonal Decomposition instead:
    one with `coarse_mesh`, `layers`, `interpolation`, `source_degree`, `petrov_galerkin`, `max_eigenvalue`,
    `rhs_correction=False` or `tolerance=None`.

    A form that is not symmetric and definite, such as that of convection or of Helmholtz, is solved by GMRES
    or LU. The preconditioner, the basis and the energy norm are then those of a definite form P, and the
    multiscale solution is the Galerkin solution of a on that basis.

    The constructor checks the forms and finds the subdomains. The values of the coefficient, the load and
    the boundary data are read by each `solve`.

    Args:
        a: A bilinear form on a scalar or vector Lagrange space.
        L: A linear form.
        P: A symmetric, definite form on the same space. By default it is a itself if that is one, and
            otherwise the symmetric part of its gradient terms, with its reactions made positive.
        coarse_mesh: A mesh that the fine mesh refines. Without one, the mesh of a is cut into subdomains.
        subdomains: Instead of `coarse_mesh`: their number, or cell tags that label them. With more than
            one, a tolerance is reached by iterating.
        bcs: Dirichlet conditions.
        periodic: The axes along which the two faces of the mesh's bounding box are one, such as [0, 1].
        coefficient: The A that the operators of a coarse mesh look at. By default it is inferred from a.
        interpolation: The name of a quasi-interpolation operator, or an operator object. The default is
            "geometric-full" with a coarse mesh and no `max_eigenvalue`, and otherwise "spectral".
        layers: k, the layers of subdomains in a patch. None makes each patch the whole domain. The default
            is that of `MultiscaleSpace`. With it, or with 0, a `tolerance` on one mesh solves no patch.
        rhs_correction: Add the fine-scale response to the load.
        patch_solver: "condensed", or "plain" to give PETSc each patch's whole system.
        tolerance: The relative energy error against the fine solution that the answer stays below.
        u: The Function that receives the solution. By default a new one.
        **options: The other options of `MultiscaleSpace`, such as `petsc_options` and `progress`.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        P: ufl.Form | None = None,
        coarse_mesh: dolfinx.mesh.Mesh | None = None,
        subdomains: int | dolfinx.mesh.MeshTags | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        periodic: Sequence[int] | None = None,
        coefficient: ufl.core.expr.Expr | None = None,
        interpolation: str | Interpolation | Auto = AUTO,
        layers: int | None | Auto = AUTO,
        rhs_correction: bool = True,
        patch_solver: str = "condensed",
        tolerance: float | None | Auto = AUTO,
        u: fem.Function | None = None,
        **options: Any,
    ) -> None:
        _check_names(options)
        V = forms.space_of(a)
        if not forms.is_zero(L):
            forms.check_form(L, "L", V, 1)
        if u is not None:
            check_function(u, "u", V)
        # The basis waits for a solve, which builds it in the sweep that corrects the load.
        solver_for: Callable[..., Solver] = partial(
            Solver,
            coarse_mesh=coarse_mesh,
            subdomains=subdomains,
            bcs=bcs,
            periodic=periodic,
            coefficient=coefficient,
            interpolation=interpolation,
            layers=layers,
            patch_solver=patch_solver,
            **options,
        )
        self._a, self._solver_for = a, solver_for
        self._lu_options = options.get("petsc_options_prefix") or "lod_", options.get("petsc_options")
        self._general = None if P is None else GeneralForm(a, P, solver_for, *self._lu_options)
        self._hold(self._general.solver if self._general else solver_for(a))
        self._L, self._rhs_correction = L, rhs_correction
        self._tolerance = (
            None if tolerance is AUTO and not rhs_correction else self._solver.tolerance(tolerance)
        )
        self._load = Load(self._method.assembler, L)
        self._u = fem.Function(V, name="u") if u is None else u
        self._last: Solved | Solution | None = None

    @property
    def u(self) -> fem.Function:
        """The Function that `solve` fills and returns."""
        return self._u

    @property
    def space(self) -> MultiscaleSpace:
        """The multiscale space, of P. What the solves have not built of it is built when it is needed."""
        if not self._method.has_started:
            self._refresh()
        self._method.prepare()
        return self._space

    def solve(self) -> fem.Function:
        """Solve with the current coefficient, load and boundary data.

        Only the subdomains and patches in which one of them has changed since the last solve are redone.
        """
        self._refresh()
        load = self._load.vector()
        if self._general:
            self._last = self._general.solve(
                self._L, load, self._rhs_correction, self._tolerance, self._responses
            )
            return self._method.mesh.function(self._last.u, self._u)
        (u,) = self._solver.solve(
            load[None].copy(), None, self._rhs_correction, self._tolerance, self._responses
        )
        self._last = Solved.of(self._method, self._L, load, u)
        return self._method.mesh.function(u, self._u)

    def estimate_error(self) -> float:
        """The relative energy error of the last solve against the fine solution of the same problem.

        Later changes, to the data or to `u`, do not count. It solves first if need be.
        """
        last = self._solved()
        if isinstance(last, Solution):
            assert self._general
            return self._general.estimate(last)
        return self._solver.estimate(last.stiffness, last.load, last.u)

    def boundary_flow(
        self, through: dolfinx.mesh.MeshTags | fem.DirichletBC, tag: int | Sequence[int] | None = None
    ) -> float | np.ndarray:
        """The outward flow or force through tagged facets, or into one of `bcs`. All flows balance.

        It is that of the last solve, whatever has changed since. It solves first if need be.
        """
        last = self._solved()
        if isinstance(last, Solution):
            assert self._general
            return self._general.flow(Flow(through, tag), last)
        return balanced_flow(self._method, Flow(through, tag), last)

    def diagnose(self) -> Diagnosis:
        """Check the paper's assumptions on the coefficient and the coarse mesh. No patch is solved."""
        self._method.setting.nested("diagnosis")
        try:
            if self._method.has_started:
                self._refresh()
            else:
                self._method.setting.read()
        except NotDefinite:
            self._refresh()
        return self._solver.diagnose()

    def _hold(self, solver: Solver) -> None:
        self._solver, self._method = solver, solver.method
        self._space = space_of_solver(solver, MultiscaleSpace)
        self._responses = solver.method.responses(follows=True)

    def _refresh(self) -> None:
        """Read the coefficient. A form that turns out not to be definite gets a P, and keeps it."""
        if self._general:
            self._general.refresh()
        elif not self._is_definite():
            solver_for = partial(self._solver_for, like=self._method.setting)
            general = GeneralForm(self._a, None, solver_for, *self._lu_options)
            general.refresh()
            self._general = general
            self._hold(general.solver)

    def _is_definite(self) -> bool:
        try:
            self._solver.refresh()
        except NotDefinite:
            return False
        try:
            self._method.fine.systems.check_definite(self._method.stiffness)
        except (ValueError, MemoryError):
            return False
        return True

    def _solved(self) -> Solved | Solution:
        if self._last is None:
            self.solve()
        assert self._last is not None
        return self._last


def _check_names(options: dict[str, Any]) -> None:
    """Python's own error would name MultiscaleSpace, which the user has not called."""
    known = signature(LinearProblem).parameters.keys() | signature(MultiscaleSpace).parameters.keys()
    known = {name for name in known if not name.startswith("_")} - {"options"}
    if unknown := sorted(options.keys() - known):
        raise TypeError(f"LinearProblem has no option {unknown[0]!r}. It takes {', '.join(sorted(known))}.")
