"""PETSc's GMRES or conjugate gradients on broken vectors, stopped by the error in the energy norm of P."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..fine.stiffness import Stiffness
from ..runtime.memory import has_memory
from ..runtime.petsc import destroying, options_set
from .operator import Operator

type Map = Callable[[np.ndarray], np.ndarray]
type Target = Callable[[np.ndarray], float]  # the error that a correction may have, once it is roughly known

SAFETY = 2
FIRST_STEPS = 3  # They find the eigenvalue nearest to zero, on which the estimate rests.
TRIAL_STEPS = 20  # From then on, the steps so far tell how many there will be.
SHORT, LONG = 50, 400  # steps between restarts. Waves need long runs, if their vectors fit in memory.
Reason = PETSc.KSP.ConvergedReason


class Outcome(NamedTuple):
    """Attributes:
    function: The correction that has been found.
    error: An estimate from above of the energy norm of the rest.
    lowest: The least by which the preconditioned matrix multiplies a function, as far as it is known.
    """

    function: np.ndarray
    error: float
    steps: int
    lowest: float
    is_enough: bool


class Krylov:
    """Solves for one operator, with a preconditioner that takes a broken load to a broken function.

    The error is the preconditioned residual over the preconditioned matrix's eigenvalue nearest to zero.
    """

    def __init__(
        self, operator: Operator, precondition: Map, stiffness: Stiffness, is_definite: bool = False
    ) -> None:
        """If both maps are symmetric and the operator seems definite, conjugate gradients are used."""
        self._operator, self._precondition, self._stiffness = operator, precondition, stiffness
        self._is_definite = is_definite

    def solve(
        self,
        residual: np.ndarray,
        target: Target,
        reduction: float,
        most_steps: int,
        is_patient: bool = False,
        lowest: float = np.inf,
    ) -> Outcome:
        """`reduction` is the share of the residual at which the target is first asked for.

        Unless it `is_patient`, it gives up as soon as the steps seem to run out.
        """
        self._target, self._reduction, self._most_steps = target, reduction, most_steps
        self._is_patient, self._lowest, self._steps = is_patient, lowest, 0
        self._found, self._error, self._is_enough = np.zeros_like(residual), np.inf, False
        comm = self._operator.mesh.comm
        is_long = most_steps <= SHORT or has_memory(comm, 2 * min(most_steps, LONG) * residual.nbytes)
        while True:
            previous, self._is_hopeless = self._error, False
            length = min(most_steps - self._steps, LONG if is_long else SHORT)
            self._run(self._operator.residual(residual, self._found), length)
            has_stalled = self._is_hopeless or self._steps >= most_steps or not self._error < previous / 2
            if self._is_enough or has_stalled:
                return Outcome(self._found, self._error, self._steps, self._lowest, self._is_enough)

    def _run(self, rhs: np.ndarray, length: int) -> None:
        """One run from the true residual."""
        comm, sizes = self._operator.mesh.comm, (len(rhs), None)
        options: dict[str, Any] = {"ksp_type": "gmres", "ksp_gmres_restart": length + 1}
        options |= {"ksp_gmres_cgs_refinement_type": "refine_ifneeded"}
        if self._is_definite:
            options = {"ksp_type": "cg", "ksp_norm_type": "natural"}
        self._rhs, self._start, self._length, self._checked = rhs, self._found, length, np.inf
        with ExitStack() as stack:
            context = _Maps(self._operator.blocks.times, self._precondition)
            matrix = stack.enter_context(destroying(PETSc.Mat().createPython((sizes, sizes), context, comm)))
            b = stack.enter_context(destroying(PETSc.Vec().createWithArray(rhs, comm=comm)))
            x, self._work = (stack.enter_context(destroying(b.duplicate())) for _ in range(2))
            ksp = stack.enter_context(destroying(PETSc.KSP().create(comm)))
            ksp.setOptionsPrefix("default_lod_krylov_")
            with options_set("default_lod_krylov_", {}, options | {"ksp_max_it": length + 1}):
                ksp.setFromOptions()
            with destroying(ksp.getPC()) as pc:
                pc.setType("python")
                pc.setPythonContext(context)
            ksp.setOperators(matrix)
            ksp.setComputeEigenvalues(True)
            ksp.setConvergenceTest(self._test)
            ksp.solve(b, x)
            self._steps += ksp.getIterationNumber()
            if not ksp.getIterationNumber() and ksp.getConvergedReason() > 0:  # There is no residual.
                self._error, self._is_enough = 0.0, True
            self._is_hopeless |= ksp.getConvergedReason() < 0

    def _test(self, ksp: PETSc.KSP, step: int, norm: float) -> int:
        if not np.isfinite(norm):
            return Reason.DIVERGED_NANORINF
        if step == 0:
            self._first, self._threshold = norm, self._reduction * norm
            return Reason.CONVERGED_ITERATING if norm else Reason.CONVERGED_ATOL
        if step >= TRIAL_STEPS and not self._is_patient:
            gained, wanted = np.log(self._first / (norm or 1e-300)), np.log(self._first / self._threshold)
            self._is_hopeless = self._steps * gained + step * wanted > 1.5 * self._most_steps * gained
        is_last = self._is_hopeless or step >= self._length or norm <= 1e-13 * self._first
        is_due = norm <= self._threshold and (step >= FIRST_STEPS or norm <= 1e-8 * self._first)
        if not (is_last or is_due):
            return Reason.CONVERGED_ITERATING
        left = self._measure(ksp, norm)
        allowed = self._target(self._found)
        self._is_enough = self._error <= allowed
        # Round-off may have parted the residual from its recurrence.
        if self._is_enough or is_last or left > self._checked:
            return Reason.CONVERGED_RTOL
        self._threshold, self._checked = norm * np.clip(0.7 * allowed / self._error, 1e-4, 0.7), left
        return Reason.CONVERGED_ITERATING

    def _measure(self, ksp: PETSc.KSP, norm: float) -> float:
        """Take the latest iterate and estimate its error. Gives the size of its preconditioned residual."""
        function = ksp.buildSolution(self._work).array_r
        self._found = self._start + function
        if not self._is_definite:
            norm = self._stiffness.energy(self._precondition(self._operator.residual(self._rhs, function)))
        nearest = min(self._lowest, np.abs(ksp.computeEigenvalues()).min())
        self._error = SAFETY * norm / nearest if nearest else np.inf
        if self._error <= self._stiffness.energy(self._found):  # Until then, it may be by chance.
            self._lowest = nearest
        return norm


class _Maps(NamedTuple):
    """The Python context of both the matrix and the preconditioner."""

    times: Map
    precondition: Map

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.times(x.array_r.copy())

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.precondition(x.array_r.copy())
