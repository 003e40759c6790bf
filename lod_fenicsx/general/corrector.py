"""Solves for one operator and any load: by GMRES while that is the cheaper way, and otherwise by LU."""

from functools import partial

import numpy as np

from ..fine.problem import FineProblem
from ..fine.stiffness import Stiffness
from ..iteration.choice import Systems
from ..iteration.systems import System
from ..runtime.petsc import Options
from .krylov import Goal, Krylov, Outcome
from .lu import LU, MOST_AMPLIFICATION
from .operator import Operator, noise

PROBED = 1e-3  # To this error a random load is solved, to show that the operator is not singular.
SUSPECT = 1e-3 * MOST_AMPLIFICATION  # From here on, only LU tells whether it is.


class Corrector:
    """All calls are collective.

    Attributes:
        amplification: Roughly the most by which the last operator's inverse exceeds that of P.
    """

    def __init__(self, problem: FineProblem, systems: Systems, prefix: str, options: Options | None) -> None:
        self._monitor, self._systems = problem.monitor, systems
        self._lu = LU(problem, systems, prefix, options)
        self._ready: tuple[Operator, Stiffness] | None = None
        self._lowest, self._is_direct, self.amplification = np.inf, False, 1.0

    def solve(self, operator: Operator, stiffness: Stiffness, residual: np.ndarray, goal: Goal) -> Outcome:
        """The e with a(e, v) = r(v) that vanishes at the Dirichlet dofs. A singular operator is refused."""
        if self._ready != (operator, stiffness):
            self._ready, self._lowest, self.amplification = None, np.inf, 1.0
            self._is_direct = not self._can_iterate(operator, stiffness)
            if self._is_direct:
                self.factorise(operator, stiffness)
            self._ready = operator, stiffness
        if not self._is_direct:
            outcome = self._iterate(operator, stiffness, residual, goal)
            if outcome.is_enough:
                return outcome
            self.factorise(operator, stiffness)
        return self._refine(operator, stiffness, residual, goal)

    def rough(self, operator: Operator, stiffness: Stiffness, residual: np.ndarray) -> np.ndarray:
        """What the preconditioner makes of the residual that a solve has left. LU leaves nothing."""
        if self._is_direct:
            return np.zeros_like(residual)
        with self._monitor.phase("iteration"):
            rough = approximate(self._systems.two_level(stiffness), residual)
        return stiffness.null_space.normalised(rough) / operator.unit_of(stiffness)

    def check_regular(self, operator: Operator, stiffness: Stiffness) -> None:
        self._ready = None
        self._lu.factorise(operator, stiffness)
        self.amplification = self._lu.check_regular(stiffness)

    def factorise(self, operator: Operator, stiffness: Stiffness) -> None:
        """Go on by LU."""
        self.check_regular(operator, stiffness)
        self._ready, self._is_direct = (operator, stiffness), True

    def _can_iterate(self, operator: Operator, stiffness: Stiffness) -> bool:
        if not self._lu.rival_steps(stiffness) or not operator.shares_null_space(stiffness):
            return False
        try:
            self._systems.check_definite(stiffness)
            self._systems.two_level(stiffness)
        except ValueError:  # P is singular, and so a may be.
            return False
        if _only_loses(operator):
            return True
        # The user's load may be orthogonal to a null vector, but a random one is not.
        load = stiffness.null_space.less_sink(stiffness.diagonal**0.5 * noise(operator.mesh))
        goal = Goal(lambda e: PROBED * stiffness.energy(e), PROBED / 100)
        outcome = self._iterate(operator, stiffness, load, goal)
        self._lowest, self.amplification = outcome.lowest, operator.unit_of(stiffness) / outcome.lowest
        return outcome.is_enough and self.amplification < SUSPECT

    def _iterate(self, operator: Operator, stiffness: Stiffness, residual: np.ndarray, goal: Goal) -> Outcome:
        precondition = partial(approximate, self._systems.two_level(stiffness))
        most, is_patient = self._lu.rival_steps(stiffness), self._systems.iterates
        with self._monitor.phase("iteration"):
            return Krylov(
                operator, precondition, stiffness, goal, most, is_patient=is_patient, lowest=self._lowest
            ).solve(residual)

    def _refine(self, operator: Operator, stiffness: Stiffness, residual: np.ndarray, goal: Goal) -> Outcome:
        found, previous = self._lu.solve(residual), np.inf
        while True:
            found += (step := self._lu.solve(operator.residual(residual, found)))
            size = stiffness.energy(step)
            if (is_enough := size <= goal.allowed(found)) or not size < previous / 2:
                return Outcome(found, size, is_enough=is_enough)
            previous = size


def approximate(system: System, load: np.ndarray) -> np.ndarray:
    return system.approximate(load[None])[0]


def _only_loses(operator: Operator) -> bool:
    """Whether it is scalar, and a constant is nowhere a source. The maximum principle makes it regular."""
    mesh = operator.mesh
    if mesh.block > 1:
        return False
    sinks = mesh.add(operator.blocks.times(np.ones(len(mesh.dofs))))
    return not mesh.is_anywhere(np.any(sinks < -1e-14 * mesh.add(np.abs(operator.diagonal))))
