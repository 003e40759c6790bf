"""A nonlinear solve, called like `dolfinx.fem.petsc.NonlinearProblem`."""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap, MeshTags
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from .decomposition.broken import Decomposition
from .decomposition.partition import partition
from .fine import forms
from .fine.assembler import Assembler
from .fine.problem import FineProblem
from .fine.spaces import is_like, renumbered
from .general.newton import Newton
from .general.snes import Snes
from .general.tangents import Tangents
from .iteration.accuracy import DEFAULT_TOLERANCE, check_tolerance
from .runtime.monitor import Monitor
from .runtime.petsc import Options


class NonlinearProblem:
    """Solves F(u; v) = 0 by Newton's method on PETSc's SNES. All calls are collective.

    It stops on the error, and shortens the steps that would lead away from the solution. The values of the
    coefficients, the loads and the boundary data are read by each `solve`, so steps of the load or in time
    are a plain loop.

    Args:
        F: The residual: a form with a test function on a scalar or vector Lagrange space.
        u: The Function in F that is sought.
        bcs: Dirichlet conditions.
        J: The tangent. By default it is the derivative of F.
        P: A symmetric, definite form for the preconditioner. By default it is J itself where that is
            definite, and is otherwise derived from J.
        subdomains: Their number, or cell tags that label them. With more than one, the linear systems are
            solved by iterating, unless that stalls.
        periodic: The axes along which the two faces of the mesh's bounding box are one, such as [0, 1].
        tolerance: The relative error that the answer stays below, in the energy norm of P.
        petsc_options: Those that begin with `snes_` go to the SNES, but `tolerance` alone decides when it
            has converged. The others act on the coarse problem, or on the direct solver.
        petsc_options_prefix: The prefix of those options.
        form_compiler_options: As for `dolfinx.fem.form`.
        jit_options: As for `dolfinx.fem.form`.
        entity_maps: As for `dolfinx.fem.form`.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        J: ufl.Form | None = None,
        P: ufl.Form | None = None,
        subdomains: int | MeshTags | None = None,
        periodic: Sequence[int] | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
    ) -> None:
        V = forms.space_of(F, "F", 1)
        if not isinstance(u, fem.Function) or not is_like(u.function_space, V):
            raise ValueError("u must be a Function on the space of the test function of F.")
        if u not in expand_derivatives(F).coefficients():
            raise ValueError("F does not depend on u. Write it with that Function, and no trial function.")
        J = ufl.derivative(F, u, ufl.TrialFunction(V)) if J is None else J
        forms.check_form(J, "J", V, 2)
        if P is not None:
            forms.check_form(P, "P", V, 2)
        if tolerance is None:
            raise ValueError(
                "A nonlinear problem needs a tolerance, such as 1e-6. It has no multiscale basis."
            )
        check_tolerance(tolerance)

        self._u, self._mesh = u, Decomposition(V, partition(V, subdomains), 0, periodic)
        assembler = Assembler(
            self._mesh,
            Monitor(V.mesh.comm),
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
            entity_maps=entity_maps,
        )
        problem = FineProblem(assembler, J, [] if bcs is None else bcs)
        prefix, options = petsc_options_prefix or "lod_", dict(petsc_options or {})
        of_snes = {name: options.pop(name) for name in list(options) if name.lstrip("-").startswith("snes_")}
        tangents = Tangents(problem, P, subdomains is not None, prefix, options)
        self._snes = Snes(self._mesh, Newton(problem, tangents, F, u, tolerance), prefix, of_snes)

    @property
    def u(self) -> fem.Function:
        """The Function that `solve` starts from, fills and returns."""
        return self._u

    @property
    def solver(self) -> PETSc.SNES:
        """PETSc's SNES. It tells the steps of the last solve, and takes monitors."""
        return self._snes.snes

    def solve(self) -> fem.Function:
        """Solve from the values in `u`, with the current coefficients, loads and boundary data.

        If that fails, a RuntimeError says why, and `u` is left as it was.
        """
        mesh, u, before = self._mesh, self._u, self._u.x.array.copy()
        try:
            return mesh.function(self._snes.solve(mesh.pull(renumbered(u, "u", mesh.V).x.array)), u)
        except BaseException:
            u.x.array[:] = before
            raise
