"""Newton's corrections: how exactly each is found, how much of it is taken, and when to stop."""

from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ..fine.assembler import FollowedForm
from ..fine.problem import FineProblem
from ..iteration.accuracy import Default
from ..runtime.parallel import warn
from .krylov import Goal
from .linear import least_norm
from .tangents import Tangents

LOOSEST, TIGHTEST, EXACT = 0.03, 1e-3, 1e-8  # relative errors of a correction
FIRST_REDUCTION = 0.2  # of the residual, at which the error of a rough correction is first estimated
# Each correction's share of the one before. Up to the first, the tangent is kept; above the second, a kept
# one has failed; and from the third on, there is no progress.
FAST, SLOW, IDLE = 0.1, 0.5, 0.9
MOST_IDLE_STEPS = 4
SMALL = 1e-5  # Corrections below this share of the solution fail to shrink only by round-off.
NEGLIGIBLE = 1e-8  # of the point that a solve or a step starts from
ROUND_OFF, AMPLIFIED = 1e-13, 1e-8  # of the values that a form adds u to, and what a contrast makes of that
PROBE = 1e-6  # So little of a correction changes the residual as the tangent says, unless it is round-off.
LEAST_LENGTH, OVERFLOW = 1e-30, 1e100
JUMP = 1.5  # Near a solution, only a kink changes a diagonal entry by such a factor, as in contact.
TURNED = -0.9  # The least cosine between a step that turns a body, and the next, which shortens it again
MOST_SHORT_STEPS = 4  # More show that a bold one has led astray.
NO_DESCENT = (
    "no part of its correction brings the solution nearer. There may be none, or the tangent is singular or "
    "wrong. Take smaller load steps, or start from another guess."
)


class Failure(Exception):
    """Why Newton's method cannot go on. It is raised on all ranks."""


class Manner(Enum):
    """Far from the solution, each of these succeeds where the others fail."""

    BOLD = auto()  # as the next, but a step that only turns a body is taken in full
    CAUTIOUS = auto()  # rough corrections, shortened until they lead nearer
    PLAIN = auto()  # exact corrections, as they are or for a line search of PETSc's


class Step(NamedTuple):
    """A correction with its measures.

    Attributes:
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


@dataclass
class _Progress:
    """What one solve knows.

    Attributes:
        data: The Dirichlet values.
        point: Where the residual was last assembled.
        floor: The least that counts as the solution's norm, so that a solution of zero is found too.
        short_steps: How many have been shortened.
        has_turned: Whether one has been taken boldly.
        next: The step after the last, if judging that has found it already.
        has_jumped: Whether the last tangent is far from the one before.
    """

    data: np.ndarray
    manner: Manner = Manner.PLAIN
    point: np.ndarray | None = None
    last: Step | None = None
    floor: float = 0.0
    least_size: float = np.inf
    idle_steps: int = 0
    short_steps: int = 0
    has_turned: bool = False
    next: Step | None = None
    has_jumped: bool = False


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
        self._progress = _Progress(self._values)
        # A form adds u to numbers near 1, or a displacement's gradient to the identity.
        self._unit = 1.0 if self._mesh.block == 1 else np.ptp(self._mesh.boxes, axis=(0, 1)).max()

    @property
    def last(self) -> Step | None:
        return self._progress.last

    def start(self, manner: Manner) -> None:
        self._problem.check_unmoved()
        self._progress = _Progress(self._problem.dirichlet.values(), manner)

    def other_manner(self) -> Manner | None:
        """After a failure: one that would take another path from the same start."""
        self.tangents.forget()
        if self._progress.has_turned:
            return Manner.CAUTIOUS
        return Manner.PLAIN if self._progress.short_steps else None

    def gap(self, x: np.ndarray) -> np.ndarray:
        """What the Dirichlet dofs lack."""
        return np.where(self._problem.fixed, self._progress.data - x, 0)

    def residual(self, x: np.ndarray) -> np.ndarray:
        """−F(x) at the free dofs. It may hold NaN."""
        point = self._progress.point
        if point is None or self._mesh.is_anywhere(not np.array_equal(x, point)):
            with self._problem.monitor.phase("assembly"):
                self._mesh.function(x, self._u)
                self._form.fill(self._form.changes(), self._values)
                self._form.settle()
            self._progress.point = x
        return np.where(self._problem.fixed, 0, -self._values)

    def step(self, x: np.ndarray, is_exact: bool = False) -> Step:
        """The correction at x."""
        last, residual = self.last, self.residual(x)
        is_exact |= self._progress.manner is Manner.PLAIN
        if step := self._progress.next:
            self._progress.next = None
            return step
        try:
            is_kept = last is not None and last.ratio <= FAST and not (is_exact or self._progress.has_jumped)
            step = self._solve(x, residual, is_kept, is_exact)
            if is_kept and step.ratio > SLOW:
                step = self._solve(x, residual, False, False)
        except ValueError as error:
            remedy = "If that is so only for these values of u, such as zero, start from others."
            raise Failure(f"its linear system has no solution. {error} {remedy}") from None
        if not np.isfinite(step.size):
            raise Failure("its correction is not finite. The tangent is singular, or the values overflow.")
        self._progress.last = step
        return step

    def exact_solution(self, load: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For the last tangent, any broken load and Dirichlet values, as some line searches ask for it."""
        tangents, gap = self.tangents, np.where(self._problem.fixed, values, 0)
        goal = Goal(lambda e: EXACT * tangents.stiffness.energy(gap + e), EXACT)
        return gap + tangents.solve(tangents.operator.residual(load, gap), goal).function

    def has_converged(self, x: np.ndarray, step: Step) -> bool:
        """Whether x plus its correction is within the tolerance, or as near as round-off lets it come."""
        progress, is_idle = self._progress, not step.size < IDLE * self._progress.least_size
        if progress.has_jumped and step.ratio < SLOW:  # A penalty that is about to let go keeps it tiny.
            return False
        ratio = min(step.ratio, 0.95)
        error = step.size * max(1, ratio / (1 - ratio))  # Slow convergence leaves more than a step.
        if error <= self._tolerance * step.norm and (is_idle or self._is_settled(x, step)):
            return True
        progress.idle_steps = progress.idle_steps + 1 if is_idle else 0
        progress.least_size = min(progress.least_size, step.size)
        if progress.idle_steps < MOST_IDLE_STEPS or not self._is_small(x, step):
            return False
        if self._largest(x) <= ROUND_OFF * self._unit or step.size <= self._tolerance * step.norm:
            return True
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
        progress, length = self._progress, self._length(x, step)
        if 0 < length < 1 and progress.manner is Manner.BOLD and self._only_turns(x, step):
            progress.has_turned = True
            return step.correction
        progress.short_steps += length < 1
        if progress.has_turned and progress.short_steps > MOST_SHORT_STEPS:
            raise Failure(NO_DESCENT)
        if not length:
            self.tangents.forget()
            step = self.step(x, is_exact=True)
            length = self._length(x, step)
        if not length:
            raise Failure(NO_DESCENT)
        return length * step.correction

    def _only_turns(self, x: np.ndarray, step: Step) -> bool:
        """Whether the true correction after a full step is smaller, and does not just lead back.

        A slender body that is turned far gets so stretched that the old tangent misjudges the step.
        """
        progress, first, ahead = self._progress, step.correction, x + step.correction
        is_motion = self._mesh.block > 1 and self._largest(first) < self._unit
        if not (is_motion and self._largest(self.residual(ahead)) < OVERFLOW):
            return False
        with suppress(Failure):
            second = self.step(ahead)
            sizes = [self._dot(each, each) ** 0.5 for each in (first, second.correction)]
            if sizes[1] < sizes[0] and self._dot(first, second.correction) > TURNED * np.prod(sizes):
                progress.next = second
                return True
        progress.last = step._replace(ratio=1)  # The tangent is no longer that of x.
        self.tangents.forget()
        return False

    def _length(self, x: np.ndarray, step: Step) -> float:
        """The share of the correction to take, or 0.

        A full step turns stiff inclusions along straight lines, which stretches them. The residual and the
        energy then rise, although the next step mends that at once. So a step is also taken if the next
        correction has smaller values than this one, whatever their energy.
        """
        mesh, correction, start, length = self._mesh, step.correction, self.residual(x), 1.0
        is_small = self._is_small(x, step)
        is_lifting = self._largest(self.gap(x)) > 1e-10 * self._largest(correction)
        # The slope of the energy, if there is one, tells nothing while the Dirichlet values move.
        slope = 0 if is_lifting else mesh.comm.allreduce(start @ correction)
        before = cache(lambda: self._rough_size(x, start))
        least = max(LEAST_LENGTH, NEGLIGIBLE * self.tangents.stiffness.energy(x) / step.size)
        while length >= min(least, 0.1):
            residual, factor = self.residual(trial := x + length * correction), 0.5
            if self._largest(residual) < OVERFLOW:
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
        return self._dot(rough, rough) ** 0.5

    def _is_settled(self, x: np.ndarray, step: Step) -> bool:
        """Whether the values are within the tolerance too. The bending of a beam has very little energy."""
        solution, stiffness = x + step.correction, self.tangents.stiffness
        reach = self._largest(stiffness.less(solution, stiffness.offset(solution)))
        is_flat = step.norm <= max(least_norm(stiffness, solution), self._progress.floor)
        return is_flat or self._largest(step.correction) <= self._tolerance * reach

    def _is_small(self, x: np.ndarray, step: Step) -> bool:
        """Whether only round-off can keep the next correction from being smaller."""
        if step.size <= SMALL * step.norm:
            return True
        if self._largest(step.correction) > AMPLIFIED * self._unit:
            return False
        probe = PROBE * step.correction  # The units may just be tiny.
        expected = self.tangents.operator.residual(0 * x, probe)
        miss = self.residual(x + probe) - self.residual(x) - expected
        return self._largest(self._mesh.add(miss)) > self._largest(self._mesh.add(expected)) / 2

    def _is_jump(self, before: np.ndarray) -> bool:
        """From that diagonal to the tangent's."""
        lesser, larger = np.sort(np.abs([before, self.tangents.operator.diagonal]), axis=0)
        return self._mesh.is_anywhere(np.any((larger > JUMP * lesser) & ~self._problem.fixed))

    def _largest(self, u: np.ndarray) -> float:
        """It is NaN if some entry is."""
        return float(np.max(self._mesh.comm.allgather(np.abs(u).max(initial=0))))

    def _dot(self, u: np.ndarray, v: np.ndarray) -> float:
        """That of two broken functions' values at the dofs."""
        return float(self._mesh.comm.allreduce(u @ (v / self._mesh.copies)))

    def _solve(self, x: np.ndarray, residual: np.ndarray, keeps_tangent: bool, is_exact: bool) -> Step:
        tangents, gap, last = self.tangents, self.gap(x), self.last
        if not keeps_tangent:
            before = tangents.operator.diagonal if last else None
            tangents.read()
            self._progress.has_jumped = before is not None and self._is_jump(before)

        def measured(e: np.ndarray) -> Step:
            stiffness = tangents.stiffness
            size, solution = stiffness.energy(gap + e), x + gap + e
            norm = max(stiffness.norms(solution)[1], least_norm(stiffness, solution), self._progress.floor)
            ratio = size / (stiffness.energy(last.correction) or np.inf) if last else 1
            return Step(gap + e, size, norm, ratio, 0)

        def allowed(e: np.ndarray) -> float:
            """There is no use in less error than the next correction will have anyway."""
            step = measured(e)
            share = np.clip(step.ratio if keeps_tangent else step.ratio**2, TIGHTEST, LOOSEST)
            # Where Dirichlet values jump, the lifting has far more energy than the solution.
            size = min(step.size, max(step.norm, tangents.stiffness.energy(x)))
            enough = min(0.2 * size, 0.3 * self._tolerance * step.norm)
            return max(EXACT * size if is_exact else max(share * size, enough), 1e-14 * step.norm)

        rhs = tangents.operator.residual(residual, gap)
        outcome = tangents.solve(rhs, Goal(allowed, EXACT if is_exact else FIRST_REDUCTION))
        null_space = tangents.stiffness.null_space
        if null_space.size and tangents.operator.shares_null_space(tangents.stiffness):
            self._check_balance(x, rhs)
            outcome = outcome._replace(function=null_space.normalised(outcome.function))
        if not last:
            self._progress.floor = NEGLIGIBLE * tangents.stiffness.energy(x)
        return measured(outcome.function)._replace(iterations=outcome.steps)

    def _check_balance(self, x: np.ndarray, residual: np.ndarray) -> None:
        """Near a solution, the residual is no larger than the round-off of its terms."""
        stiffness = self.tangents.stiffness
        null_space, reach = stiffness.null_space, 0 if self._mesh.block == 1 else self._unit
        terms = np.abs(null_space.vectors) @ (stiffness.diagonal * (np.abs(x) + 1e-3 * reach))
        if np.abs(null_space.totals(residual)).max() > 1e-14 * self._mesh.comm.allreduce(terms).max():
            try:
                null_space.check_balance(residual)
            except ValueError as error:
                raise ValueError(f"The tangent is singular. {error}") from None
