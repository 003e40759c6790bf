"""Newton's corrections: how exactly each is found, how much of it is taken, and when to stop."""

from functools import cache
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ..fine.assembler import FollowedForm
from ..fine.problem import FineProblem
from ..iteration.accuracy import Default
from ..runtime.parallel import warn
from .linear import least_norm
from .tangents import Tangents

LOOSEST, TIGHTEST, EXACT = 0.03, 1e-3, 1e-8  # relative errors of a correction
FAST = 0.1  # While each correction is at most this share of the one before, the tangent is kept.
LEAST_LENGTH = 1e-30
SMALL = 1e-5  # Corrections below this share of the solution fail to shrink only by round-off.
MOST_IDLE_STEPS = 4


class Failure(Exception):
    """Why Newton's method cannot go on. It is raised on all ranks."""


class Step(NamedTuple):
    """Attributes:
    correction: It leads to the Dirichlet values too.
    size, norm: The energy norms of the correction, and of the solution that it leads to.
    ratio: Its size over that of the one before, or 1.
    iterations: Those of its linear solve.
    """

    correction: np.ndarray
    size: float
    norm: float
    ratio: float
    iterations: int


class Newton:
    """Functions and residuals are broken vectors. The user's Function holds the point last evaluated."""

    def __init__(
        self, problem: FineProblem, tangents: Tangents, F: ufl.Form, u: fem.Function, tolerance: float
    ) -> None:
        self._problem, self._mesh, self.tangents = problem, problem.mesh, tangents
        self._u, self._tolerance = u, tolerance
        with problem.monitor.phase("assembly"):
            self._form = FollowedForm(problem.assembler, F)
        self._values = np.zeros(len(problem.fixed))

    def start(self, is_exact: bool) -> None:
        """Begin a solve. Another method than ours may need corrections that are exact."""
        self._problem.check_unmoved()
        self._data, self._is_exact = self._problem.dirichlet.values(), is_exact
        self._point: np.ndarray | None = None
        self.last: Step | None = None
        self._least_size, self._idle_steps, self._floor = np.inf, 0, 0.0

    def gap(self, x: np.ndarray) -> np.ndarray:
        """What the Dirichlet dofs lack."""
        return np.where(self._problem.fixed, self._data - x, 0)

    def residual(self, x: np.ndarray) -> np.ndarray:
        """−F(x) at the free dofs. It may hold NaN."""
        if self._point is None or self._mesh.is_anywhere(not np.array_equal(x, self._point)):
            with self._problem.monitor.phase("assembly"):
                self._mesh.function(x, self._u)
                self._form.fill(self._form.changes(), self._values)
                self._form.settle()
            self._point = x
        return np.where(self._problem.fixed, 0, -self._values)

    def step(self, x: np.ndarray, is_exact: bool = False) -> Step:
        """The correction at x."""
        last, residual, is_exact = self.last, self.residual(x), is_exact or self._is_exact
        try:
            is_kept = last is not None and last.ratio <= FAST and not is_exact
            step = self._solve(x, residual, is_kept, is_exact)
            if is_kept and step.ratio > 0.5:
                step = self._solve(x, residual, False, False)
        except ValueError as error:
            raise Failure(f"its linear system has no solution. {error}") from None
        if not np.isfinite(step.size):
            raise Failure("its correction is not finite. The tangent is singular, or the values overflow.")
        self.last = step
        return step

    def has_converged(self, x: np.ndarray, step: Step) -> bool:
        """Whether x plus its correction is within the tolerance. Slow convergence leaves more than a step."""
        ratio = min(step.ratio, 0.95)
        if step.size * max(1, ratio / (1 - ratio)) <= self._tolerance * step.norm:
            return True
        if step.ratio > 0.5 and self._is_round_off(x, step) and self._least_size < np.inf:
            return True
        self._idle_steps = 0 if step.size < 0.9 * self._least_size else self._idle_steps + 1
        self._least_size = min(self._least_size, step.size)
        if self._idle_steps < MOST_IDLE_STEPS or step.size > SMALL * step.norm:
            return False
        message = (
            f"round-off stops the corrections at {step.size / step.norm:.1e} of the solution, above the "
            f"tolerance {self._tolerance:g}. Ask for less."
        )
        if not isinstance(self._tolerance, Default):
            raise Failure(message)
        warn(f"In Newton's method, {message}")
        return True

    def damped(self, x: np.ndarray, step: Step) -> np.ndarray:
        """What to add to x. If no part of a rough correction helps, an exact one is tried."""
        if not (length := self._length(x, step)):
            self.tangents.forget()
            step = self.step(x, is_exact=True)
            length = self._length(x, step)
        if not length:
            raise Failure(
                "no part of its correction brings the solution nearer. There may be none, or the tangent is "
                "singular or wrong. Take smaller load steps, or start from another guess."
            )
        return length * step.correction

    def _length(self, x: np.ndarray, step: Step) -> float:
        """The share of the correction to take, or 0.

        A full step turns stiff inclusions along straight lines, which stretches them. The residual and the
        energy then rise, although the next step mends that at once. So a step is also taken if the next
        correction has smaller values than this one, whatever their energy.
        """
        mesh, correction, start, length = self._mesh, step.correction, self.residual(x), 1.0
        is_small = step.size <= SMALL * step.norm or self._is_round_off(x, step)
        # The slope of the energy, if there is one, tells nothing while the Dirichlet values move.
        slope = 0 if mesh.is_anywhere(self._lifts(x, step)) else mesh.comm.allreduce(start @ correction)
        before = cache(lambda: self._rough_size(x, start))
        least = max(LEAST_LENGTH, 1e-8 * self.tangents.stiffness.energy(x) / step.size)
        while length >= min(least, 0.1):
            residual, factor = self.residual(trial := x + length * correction), 0.5
            if not mesh.is_anywhere(not np.abs(residual).max(initial=0) < 1e100):
                later = mesh.comm.allreduce(residual @ correction)
                if is_small or (slope > 0 and -0.5 * slope <= later <= slope):
                    return length
                if self._rough_size(trial, residual) < (1 - length / 10) * before():
                    return length
                if slope > 0 > later:
                    factor = np.clip(slope / (slope - later), 0.1, 0.5)
            length *= factor
        return 0.0

    def _rough_size(self, x: np.ndarray, residual: np.ndarray) -> float:
        """The Euclidean norm of the correction that the preconditioner gives."""
        tangents, gap = self.tangents, self.gap(x)
        with self._problem.monitor.phase("iteration"):
            rough = gap + tangents.precondition(tangents.operator.residual(residual, gap))
        rough = tangents.stiffness.null_space.normalised(rough)
        return float(self._mesh.comm.allreduce(rough @ (rough / self._mesh.copies))) ** 0.5

    def _lifts(self, x: np.ndarray, step: Step) -> bool:
        return np.abs(self.gap(x)).max(initial=0) > 1e-10 * np.abs(step.correction).max(initial=0)

    def _is_round_off(self, x: np.ndarray, step: Step) -> bool:
        """A form adds u to numbers near 1, or its gradient to the identity. So zero is no exact solution."""
        mesh = self._mesh
        unit = 1.0 if mesh.block == 1 else np.ptp(mesh.boxes, axis=(0, 1)).max()
        return not mesh.is_anywhere(np.abs([x, step.correction]).max(initial=0) > 1e-13 * unit)

    def _solve(self, x: np.ndarray, residual: np.ndarray, keeps_tangent: bool, is_exact: bool) -> Step:
        tangents, gap, last = self.tangents, self.gap(x), self.last
        if not keeps_tangent:
            tangents.read()

        def measured(e: np.ndarray) -> Step:
            stiffness = tangents.stiffness
            size, solution = stiffness.energy(gap + e), x + gap + e
            norm = max(stiffness.norms(solution)[1], least_norm(stiffness, solution), self._floor)
            ratio = size / (stiffness.energy(last.correction) or np.inf) if last else 1
            return Step(gap + e, size, norm, ratio, 0)

        def target(e: np.ndarray) -> float:
            """There is no use in less error than the next correction will have anyway."""
            step = measured(e)
            share = np.clip(step.ratio if keeps_tangent else step.ratio**2, TIGHTEST, LOOSEST)
            # Where Dirichlet values jump, the lifting has far more energy than the solution.
            size = min(step.size, max(step.norm, tangents.stiffness.energy(x)))
            enough = min(0.5 * size, 0.3 * self._tolerance * step.norm)
            return max(EXACT * size if is_exact else max(share * size, enough), 1e-14 * step.norm)

        rhs = tangents.operator.residual(residual, gap)
        outcome = tangents.solve(rhs, target, EXACT if is_exact else 0.2)
        null_space = tangents.stiffness.null_space
        if null_space.size and tangents.operator.shares_null_space(tangents.stiffness):
            self._check_balance(x, rhs)
            outcome = outcome._replace(function=null_space.normalised(outcome.function))
        if not last:  # Against the start, a solution of zero is found too.
            self._floor = 1e-8 * tangents.stiffness.energy(x)
        return measured(outcome.function)._replace(iterations=outcome.steps)

    def _check_balance(self, x: np.ndarray, residual: np.ndarray) -> None:
        """Near a solution, the residual is no larger than the round-off of its terms."""
        stiffness = self.tangents.stiffness
        reach = 0 if self._mesh.block == 1 else np.ptp(self._mesh.boxes, axis=(0, 1)).max()
        terms = np.abs(stiffness.null_space.vectors) @ (stiffness.diagonal * (np.abs(x) + 1e-3 * reach))
        if (
            np.abs(stiffness.null_space.totals(residual)).max()
            > 1e-14 * self._mesh.comm.allreduce(terms).max()
        ):
            try:
                stiffness.null_space.check_balance(residual)
            except ValueError as error:
                raise ValueError(f"The tangent is singular. {error}") from None
