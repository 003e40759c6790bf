"""The linear systems of Newton's method: their matrices, and a preconditioner that is kept while it works."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import ufl

from ..condensation.elimination import Eliminator
from ..fine.assembler import FollowedForm
from ..fine.checks import VERDICTS, refuse_bad_cells, verdicts
from ..fine.matrix import BrokenMatrix, positive
from ..fine.problem import FineProblem
from ..fine.stiffness import SUMMARY, Stiffness
from ..iteration.choice import Systems
from ..iteration.systems import Direct, System
from ..runtime.petsc import Options
from ..runtime.versions import page_stamps
from .corrector import approximate
from .definite_part import definite_part, springs_between, stiffen
from .krylov import FIRST_STEPS, Goal, Krylov, Map, Outcome
from .lu import LU, MOST_CONTRAST
from .operator import FollowedOperator, Operator

OWN_STEPS = 40  # A tangent that needs more with its own preconditioner gets that of P.
SPARE_STEPS = 20  # A new preconditioner costs about so many steps.
MOST_DRIFT = 4  # If some diagonal entries have grown so much more than others, the old one is not tried.


class Tangents:
    """All calls are collective.

    Attributes:
        operator: The tangent, as of the last `read`.
        stiffness: The P that the preconditioner was made for. Errors are measured by it.
    """

    operator: Operator
    stiffness: Stiffness

    def __init__(
        self, problem: FineProblem, P: ufl.Form | None, iterates: bool, prefix: str, options: Options | None
    ) -> None:
        """The problem's form is the tangent."""
        self._problem, self._mesh, self._P = problem, problem.mesh, P
        self._tangent = FollowedOperator(problem, problem.a, "J")
        self._systems = Systems(problem, Eliminator(problem), options, prefix, iterates)
        self._lu = LU(problem, self._systems, prefix, options)
        self._precondition: Map | None = None
        self._diagonal: np.ndarray | None = None  # of the tangent that the preconditioner was made for
        self._is_symmetric = self._needs_P = self._has_stalled = False
        self._usual_steps = self._spent_steps = 0

    def read(self) -> None:
        self.operator = self._tangent.read()

    def precondition(self, load: np.ndarray) -> np.ndarray:
        """From a broken load to a broken function, as in the last `solve`."""
        assert self._precondition
        return self._precondition(load)

    def forget(self) -> None:
        """Let the next solve make a new preconditioner."""
        self._diagonal = None

    def solve(self, residual: np.ndarray, goal: Goal) -> Outcome:
        """The e with J(e, v) = r(v) that vanishes at the Dirichlet dofs."""
        steps = 0
        if self._is_worth_trying():
            most = self._usual_steps + SPARE_STEPS - self._spent_steps
            outcome = self._iterate(residual, goal, most)
            self._spent_steps += max(0, (steps := outcome.steps) - self._usual_steps)
            if outcome.is_enough:
                return outcome
        self.forget()
        outcome = self._solve_afresh(residual, goal)
        self._diagonal, self._spent_steps = self.operator.diagonal, 0
        self._usual_steps = 2 * outcome.steps  # Later solves gain more digits.
        return outcome._replace(steps=steps + outcome.steps)

    def _is_worth_trying(self) -> bool:
        old, new = self._diagonal, self.operator.diagonal
        if old is None or self._spent_steps > SPARE_STEPS - FIRST_STEPS:
            return False
        is_counted = ~self._problem.fixed & (old != 0)
        ratios, comm = np.abs(new[is_counted] / old[is_counted]), self._mesh.comm
        low, top = min(comm.allgather(ratios.min(initial=np.inf))), max(comm.allgather(ratios.max(initial=0)))
        return top <= MOST_DRIFT * low and self.operator.shares_null_space(self.stiffness)

    def _solve_afresh(self, residual: np.ndarray, goal: Goal) -> Outcome:
        """By the first that works: the tangent's own preconditioner, that of P, Cholesky's factor, LU."""
        operator, systems = self.operator, self._systems
        attempt = partial(self._attempt, residual, goal)
        self._precondition = None  # Two would double the memory.
        is_positive = not self._mesh.is_anywhere(np.any(operator.diagonal[~operator.fixed] <= 0))
        own = None
        if self._P is None and is_positive and operator.is_symmetric:
            own = self._stiffness_of(operator.blocks)
        if own and own.contrast > MOST_CONTRAST:
            systems.give_up_iterating()
        if own and not self._needs_P:
            if outcome := attempt(systems.best, own, OWN_STEPS):
                return outcome
            # Under pressure, subdomains would buckle on their own, and their modes are not found.
            self._needs_P = self._precondition is not None
            own = own if self._needs_P else None

        definite = self._stiffness_of(self._definite_blocks())
        is_floating = operator.shares_null_space(definite)
        if is_floating and not self._has_stalled and (most := self._lu.rival_steps(definite)):
            if outcome := attempt(systems.two_level, definite, most):
                return outcome
            self._has_stalled = not systems.iterates
        if own and systems.give_up_iterating() and (outcome := attempt(systems.direct, own, 0)):
            self._needs_P = False
            return outcome

        self._lu.factorise(operator, definite)
        if not is_floating:
            self._lu.check_regular(definite)
        self.stiffness, self._precondition, self._is_symmetric = definite, self._lu.solve, False
        return Outcome(self._lu.solve(residual))

    def _attempt(
        self,
        residual: np.ndarray,
        goal: Goal,
        system_for: Callable[[Stiffness], System],
        stiffness: Stiffness,
        most_steps: int,
    ) -> Outcome | None:
        try:
            system = system_for(stiffness)
        except ValueError:  # It is not definite.
            return None
        self.stiffness, self._precondition = stiffness, partial(approximate, system)
        self._is_symmetric = stiffness.blocks is self.operator.blocks
        if isinstance(system, Direct):
            return Outcome(self.precondition(residual))
        outcome = self._iterate(residual, goal, most_steps)
        return outcome if outcome.is_enough else None

    def _iterate(self, residual: np.ndarray, goal: Goal, most: int) -> Outcome:
        operator, precondition, stiffness = self.operator, self.precondition, self.stiffness
        is_patient, is_definite = self._systems.iterates, self._is_symmetric and operator.is_symmetric
        with self._problem.monitor.phase("iteration"):
            return Krylov(
                operator, precondition, stiffness, goal, most, is_patient=is_patient, is_definite=is_definite
            ).solve(residual)

    def _definite_blocks(self) -> BrokenMatrix:
        """Those of the user's P, or of the tangent's definite part."""
        mesh, counts = self._mesh, np.zeros(VERDICTS, int)

        def inspect(_: np.ndarray, matrices: np.ndarray) -> None:
            if self._P is not None:
                counts[:] += np.bincount(verdicts(matrices, self._problem.motions.count), minlength=VERDICTS)
                return
            # A power law leaves no stiffness where the gradient vanishes. The softest other cell stands in.
            largest = np.einsum("cii->ci", matrices).max(axis=1)
            is_void = ~((largest > 0) & np.isfinite(matrices.sum(axis=(1, 2))))
            springs = springs_between(matrices.shape[1] // mesh.block, mesh.block)
            matrices[is_void] = springs * (1 if is_void.all() else largest[~is_void].min())
            stiffen(matrices, mesh.block)

        with self._problem.monitor.phase("assembly"):
            blocks = self._definite_form.matrix(self._definite_form.changes(), None, inspect)
        refuse_bad_cells(mesh.comm, counts, "P")
        return blocks

    @cached_property
    def _definite_form(self) -> FollowedForm:
        """It is never settled, so that it assembles all subdomains."""
        return FollowedForm(self._problem.assembler, self._P or definite_part(self._problem.a))

    def _stiffness_of(self, blocks: BrokenMatrix) -> Stiffness:
        """No cell is checked: the factorisations tell whether the whole is definite."""
        mesh, fixed = self._mesh, self._problem.fixed
        diagonal, starts = positive(blocks.diagonal(), mesh.block), mesh.dof_starts[:-1]
        summaries = np.zeros(len(mesh.owned), SUMMARY)
        summaries["least"] = np.minimum.reduceat(np.where(diagonal > 0, diagonal, np.inf), starts)
        summaries["largest"] = np.maximum.reduceat(diagonal, starts)
        summaries["stamp"] = page_stamps(blocks.entries.table, np.arange(len(mesh.owned)))
        reactions = blocks.times(np.tile(np.eye(mesh.block), len(fixed) // mesh.block))
        stiffest = diagonal.reshape(-1, mesh.block).max(axis=1).repeat(mesh.block)
        reactions[np.abs(reactions) <= 1e-13 * mesh.V.ufl_element().degree ** 2 * stiffest] = 0
        return Stiffness(fixed, self._problem.motions, blocks, mesh.ownership.gather(summaries), reactions)
