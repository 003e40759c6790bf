"""PETSc's GMRES or conjugate gradients on broken vectors, stopped by the error in the energy norm of P."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..fine.stiffness import Stiffness
from ..runtime.memory import has_memory
from ..runtime.petsc import destroying, options_set
from .operator import Operator

type Map = Callable[[np.ndarray], np.ndarray]

PREFIX = "default_lod_krylov_"
SAFETY = 2
FIRST_STEPS = 3  # They find the least singular value, on which the estimate rests.
TRIAL_STEPS = 20  # From then on, the steps so far tell how many there will be.
SPEED_UP = 1.5  # Later steps may gain so much more than those.
SHORT, LONG = 50, 400  # steps between restarts. Waves need long runs, if their vectors fit in memory.
# Shares of the first residual: one that needs no more `FIRST_STEPS`, and one that is round-off
NEARLY_EXACT, ROUND_OFF = 1e-8, 1e-13
LEAST_CUT, MOST_CUT = 0.7, 1e-4  # of the residual, from one estimate of the error to the next
Reason = PETSc.KSP.ConvergedReason


class Goal(NamedTuple):
    """When a correction is good enough.

    Attributes:
        allowed: The error that a correction may have, once it is roughly known.
        reduction: The share of the residual at which that is first asked for.
    """

    allowed: Callable[[np.ndarray], float]
    reduction: float


class Outcome(NamedTuple):
    """What a solve has reached.

    Attributes:
        function: The correction that has been found.
        error: An estimate from above of the energy norm of the rest.
        lowest: The least by which the preconditioned matrix multiplies a function, as far as it is known.
    """

    function: np.ndarray
    error: float = 0.0
    steps: int = 0
    lowest: float = 1.0
    is_enough: bool = True


@dataclass
class _Cycle:
    """The steps from one true residual, `rhs`, which the function `start` has left.

    The norms are those of preconditioned residuals: the first, the one at which the error is next
    estimated, and the true one at the last estimate.
    """

    rhs: np.ndarray
    start: np.ndarray
    length: int
    first: float = np.inf
    due: float = np.inf
    checked: float = np.inf


class Krylov:
    """One solve, with a preconditioner that takes a broken load to a broken function.

    The error is the preconditioned residual over the preconditioned matrix's least singular value.
    Its eigenvalues would not do: a flow amplifies a residual far more than they tell.
    """

    def __init__(
        self,
        operator: Operator,
        precondition: Map,
        stiffness: Stiffness,
        goal: Goal,
        most_steps: int,
        *,
        is_patient: bool,
        is_definite: bool = False,
        lowest: float = np.inf,
    ) -> None:
        """Unless it `is_patient`, it gives up as soon as the steps seem to run out.

        It uses conjugate gradients if it `is_definite`, as far as is known, and both maps are symmetric.
        """
        self._operator, self._precondition, self._stiffness = operator, precondition, stiffness
        self._goal, self._most_steps = goal, most_steps
        self._is_patient, self._is_definite, self._lowest = is_patient, is_definite, lowest
        self._found, self._error, self._steps = np.zeros(len(operator.fixed)), np.inf, 0
        self._is_enough = self._is_hopeless = False

    def solve(self, residual: np.ndarray) -> Outcome:
        comm, most = self._operator.mesh.comm, self._most_steps
        is_long = most <= SHORT or has_memory(comm, 2 * min(most, LONG) * residual.nbytes)
        while True:
            previous, length = self._error, min(most - self._steps, LONG if is_long else SHORT)
            self._iterate(_Cycle(self._operator.residual(residual, self._found), self._found, length))
            has_stalled = self._is_hopeless or self._steps >= most or not self._error < previous / 2
            if self._is_enough or has_stalled:
                return Outcome(self._found, self._error, self._steps, self._lowest, self._is_enough)

    def _iterate(self, run: _Cycle) -> None:
        comm, sizes = self._operator.mesh.comm, (len(run.rhs), None)
        options: dict[str, Any] = {"ksp_type": "gmres", "ksp_gmres_restart": run.length + 1}
        options |= {"ksp_gmres_cgs_refinement_type": "refine_ifneeded"}
        if self._is_definite:
            options = {"ksp_type": "cg", "ksp_norm_type": "natural"}
        with ExitStack() as stack:
            context = _Maps(self._operator.blocks.times, self._precondition)
            matrix = stack.enter_context(destroying(PETSc.Mat().createPython((sizes, sizes), context, comm)))
            b = stack.enter_context(destroying(PETSc.Vec().createWithArray(run.rhs, comm=comm)))
            x, work = (stack.enter_context(destroying(b.duplicate())) for _ in range(2))
            ksp = stack.enter_context(destroying(PETSc.KSP().create(comm)))
            ksp.setOptionsPrefix(PREFIX)
            with options_set(PREFIX, {}, options | {"ksp_max_it": run.length + 1}):
                ksp.setFromOptions()
            with destroying(ksp.getPC()) as pc:
                pc.setType("python")
                pc.setPythonContext(context)
            ksp.setOperators(matrix)
            ksp.setComputeSingularValues(True)
            ksp.setConvergenceTest(self._test, (run, work))
            ksp.solve(b, x)
            self._steps += ksp.getIterationNumber()
            if not ksp.getIterationNumber() and ksp.getConvergedReason() > 0:  # There is no residual.
                self._error, self._is_enough = 0.0, True
            self._is_hopeless |= ksp.getConvergedReason() < 0

    def _test(self, ksp: PETSc.KSP, step: int, norm: float, run: _Cycle, work: PETSc.Vec) -> int:
        if not np.isfinite(norm):
            return Reason.DIVERGED_NANORINF
        if step == 0:
            run.first, run.due = norm, self._goal.reduction * norm
            return Reason.CONVERGED_ITERATING if norm else Reason.CONVERGED_ATOL
        if step >= TRIAL_STEPS and not self._is_patient and norm:
            gained, wanted = np.log(run.first / norm), np.log(run.first / run.due)
            self._is_hopeless = step * wanted > (SPEED_UP * self._most_steps - self._steps) * gained
        is_last = self._is_hopeless or step >= run.length or norm <= ROUND_OFF * run.first
        is_due = norm <= run.due and (step >= FIRST_STEPS or norm <= NEARLY_EXACT * run.first)
        if not (is_last or is_due):
            return Reason.CONVERGED_ITERATING
        left = self._measure(ksp, norm, run, work)
        allowed = self._goal.allowed(self._found)
        self._is_enough = self._error <= allowed
        # Round-off may have parted the residual from its recurrence.
        if self._is_enough or is_last or left > run.checked:
            return Reason.CONVERGED_RTOL
        run.due, run.checked = norm * np.clip(LEAST_CUT * allowed / self._error, MOST_CUT, LEAST_CUT), left
        return Reason.CONVERGED_ITERATING

    def _measure(self, ksp: PETSc.KSP, norm: float, run: _Cycle, work: PETSc.Vec) -> float:
        """Take the latest iterate and estimate its error. Gives the size of its preconditioned residual."""
        function = ksp.buildSolution(work).array_r
        self._found = run.start + function
        if not self._is_definite:
            norm = self._stiffness.energy(self._precondition(self._operator.residual(run.rhs, function)))
        least = min(self._lowest, ksp.computeExtremeSingularValues()[1])
        self._error = SAFETY * norm / least if least else np.inf
        if self._error <= self._stiffness.energy(self._found):  # Until then, it may be by chance.
            self._lowest = least
        return norm


class _Maps(NamedTuple):
    """The Python context of both the matrix and the preconditioner."""

    times: Map
    precondition: Map

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.times(x.array_r.copy())

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.precondition(x.array_r.copy())
