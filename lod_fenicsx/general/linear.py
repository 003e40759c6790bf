"""What `LinearProblem` does with a form that is not symmetric and definite."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import ufl

from ..fine import forms
from ..fine.assembler import FollowedForm, in_parts
from ..fine.checks import VERDICTS, refuse_bad_cells, verdicts
from ..fine.problem import FineProblem
from ..fine.stiffness import Stiffness
from ..iteration.accuracy import AT_NODES, Convergence, check_reached
from ..multiscale.responses import Responses
from ..reduced.flows import Flow, flow_functionals
from ..runtime.petsc import Options
from ..solver import Solver, warn_of_round_off
from .corrector import Corrector
from .definite_part import definite_part, gradient_part, stiffen
from .galerkin import GeneralGalerkin
from .krylov import Goal
from .operator import FollowedOperator, Operator

FLOW_TOLERANCE = 1e-9  # The residual that is left is what the flows fail to balance by.
ESTIMATED = 0.05  # To this share of itself an error is found.
ROUND_OFF = 1e-11  # of the values of a nearly constant solution
FURTHER = 1e-3  # of the error's energy norm, which each further solve leaves
CONSTANT_SHARE = 1e-8  # of the terms that cancel in a constant's energy


class Solution(NamedTuple):
    """All that the error and the flows of a solve depend on, as in `Solved`."""

    operator: Operator
    stiffness: Stiffness
    load: np.ndarray
    u: np.ndarray
    a: ufl.Form
    L: ufl.Form


class GeneralForm:
    """The form a, beside the solver of its P. All calls are collective."""

    def __init__(
        self,
        a: ufl.Form,
        P: ufl.Form | None,
        solver_for: Callable[[ufl.Form], Solver],
        prefix: str,
        options: Options | None,
    ) -> None:
        V = forms.space_of(a)
        if P is not None:
            forms.check_form(P, "P", V, 2)
        self.solver = solver_for(definite_part(a) if P is None else forms.on_space(P, V))
        self._a, self._method = a, self.solver.method
        self._problem = problem = self._method.problem
        if self._method.petrov_galerkin:
            raise ValueError("`petrov_galerkin` needs a symmetric, definite form a, and no `P`.")
        if P is not None:
            problem.name = "P"
        elif problem.mesh.block > 1:
            problem.mend = partial(stiffen, block=problem.mesh.block)
        self._operator = FollowedOperator(problem, a, "a")
        # Where P is nothing else, its own check is that of the gradient terms.
        gradients = gradient_part(a)
        is_checked = gradients is None or gradients.signature() == problem.a.signature() and P is None
        self._gradients = None if is_checked else _GradientTerms(problem, gradients)
        self._corrector = Corrector(problem, self._method.fine.systems, prefix, options)
        self._current: Operator | None = None
        self._coarse: GeneralGalerkin | None = None

    def refresh(self) -> None:
        """Read the coefficients, and check them."""
        self._problem.check_unmoved()
        self._current = self._operator.read()
        if self._gradients:
            self._gradients.check()
        self.solver.refresh()
        if self._problem.name == "P":
            try:
                self._method.fine.systems.check_definite(self._method.stiffness)
            except ValueError:
                raise ValueError("The form P is indefinite or singular. Leave out negative terms.") from None

    def solve(
        self,
        L: ufl.Form,
        load: np.ndarray,
        rhs_correction: bool,
        tolerance: float | None,
        responses: Responses,
    ) -> Solution:
        """With the coefficients of the last `refresh`."""
        assert self._current
        operator, stiffness, data = self._current, self._method.stiffness, self._problem.dirichlet.values()
        self.solver.convergence, is_floating = None, operator.shares_null_space(stiffness)
        if is_floating:
            stiffness.null_space.check_balance(load)
            load = stiffness.null_space.balanced(load)
        if tolerance is None:
            if not is_floating:
                self._corrector.check_regular(operator, stiffness)
            corrected = in_parts(operator.mesh, stiffness.null_space.balanced(load))
            u = self._on_basis(operator, load, self._method.solve(corrected, data, rhs_correction, responses))
        else:
            # An offset in the data, such as the ambient temperature, is a better start than zero.
            offset = np.tile(stiffness.offset(data, stiffness.fixed), len(data) // operator.mesh.block)
            start = np.where(stiffness.fixed, data, offset)
            u, self.solver.convergence = self._improve(operator, stiffness, load, start, tolerance)
            check_reached(self.solver.convergence, tolerance)
            u = self._settle_nodes(operator, stiffness, load, u, tolerance)
        if is_floating:
            u = stiffness.null_space.normalised(u)
        share = stiffness.round_off(u) * max(1, self._corrector.amplification)
        warn_of_round_off(share, operator.mesh.fine_dofs, tolerance)
        return Solution(operator, stiffness, load, u, *map(forms.with_surface_data_copied, (self._a, L)))

    def estimate(self, last: Solution) -> float:
        """The error in the energy norm of P. The residual alone would hide what a amplifies."""
        operator, stiffness, load, u, *_ = last
        negligible = 1e-6 * least_norm(stiffness, u)
        goal = Goal(lambda e: max(ESTIMATED * stiffness.energy(e), negligible), ESTIMATED)
        with self._problem.monitor.phase("error estimate"):
            error = self._corrector.solve(operator, stiffness, operator.residual(load, u), goal).function
        norm = max(stiffness.energy(u + error), least_norm(stiffness, u))
        return stiffness.energy(error) / norm if norm else 0.0

    def flow(self, flow: Flow, last: Solution) -> float | np.ndarray:
        """That of the fine solution, whose flows balance."""
        problem, mesh, components = self._problem, self._problem.mesh, []
        problem.check_unmoved()
        u, _ = self._improve(last.operator, last.stiffness, last.load, last.u, FLOW_TOLERANCE)
        residual = last.load - last.operator.blocks.times_precisely(u)
        for functional in flow_functionals(problem, last.a, flow):
            robin = sum(map(problem.assembler.vector, functional.robin_terms), np.zeros(len(u)))
            own = robin @ u + mesh.pull(functional.share.x.array) @ residual
            prescribed = sum(map(problem.assembler.scalar, functional.boundary_terms(last.L)))
            components.append(float(mesh.comm.allreduce(own) + prescribed))
        return np.array(components) if mesh.V.value_shape else components[0]

    def _on_basis(self, operator: Operator, load: np.ndarray, start: np.ndarray) -> np.ndarray:
        galerkin, coarse = self._method.galerkin, self._coarse
        with self._problem.monitor.phase("coarse problem"):
            if not coarse or coarse.galerkin is not galerkin or coarse.operator is not operator:
                self._coarse = coarse = GeneralGalerkin(galerkin, operator)
            return coarse.improve(load, start)

    def _improve(
        self, operator: Operator, stiffness: Stiffness, load: np.ndarray, u: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, Convergence]:
        """From a function that has the right Dirichlet values."""

        def allowed(e: np.ndarray) -> float:
            return tolerance * max(stiffness.norms(u + e)[1], least_norm(stiffness, u + e))

        found = self._corrector.solve(
            operator, stiffness, operator.residual(load, u), Goal(allowed, tolerance)
        )
        u = u + found.function
        norm = max(stiffness.energy(u), least_norm(stiffness, u)) or np.inf
        return u, Convergence(stiffness.energy(found.function) / norm, float(found.error / norm), found.steps)

    def _settle_nodes(
        self, operator: Operator, stiffness: Stiffness, load: np.ndarray, u: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """Go on until the error at the nodes is small too, which the energy of a penalty hides."""
        comm, previous = operator.mesh.comm, np.inf
        goal = Goal(lambda e: FURTHER * stiffness.energy(e), FURTHER)
        while True:
            residual = operator.residual(load, u)
            rough = self._corrector.rough(operator, stiffness, residual)
            own = [each.max(initial=-np.inf) for each in (np.abs(rough), u, -u)]
            peak, top, depth = np.max(comm.allgather(own), axis=0)
            if not peak > AT_NODES * tolerance * (top + depth) + ROUND_OFF * max(top, depth):
                return u
            if peak > previous / 2:
                self._corrector.factorise(operator, stiffness)
            u, previous = u + self._corrector.solve(operator, stiffness, residual, goal).function, peak


def least_norm(stiffness: Stiffness, u: np.ndarray) -> float:
    """A constant has no energy, and the round-off on it is measured against this."""
    return CONSTANT_SHARE * float(stiffness.mesh.comm.allreduce(stiffness.diagonal @ u**2)) ** 0.5


class _GradientTerms:
    """No other term may make up for a conductivity or a modulus that is not positive."""

    def __init__(self, problem: FineProblem, form: ufl.Form) -> None:
        self._problem, self._form = problem, FollowedForm(problem.assembler, form)

    def check(self) -> None:
        problem, counts = self._problem, np.zeros(VERDICTS, int)

        def inspect(_: np.ndarray, matrices: np.ndarray) -> None:
            if problem.mesh.block > 1:
                stiffen(matrices, problem.mesh.block)
            counts[:] += np.bincount(verdicts(matrices, problem.motions.count), minlength=VERDICTS)

        with problem.monitor.phase("assembly"):
            if (chosen := self._form.changes()).any():
                self._form.matrix(chosen, None, inspect)
                refuse_bad_cells(problem.mesh.comm, counts)
                self._form.settle()
