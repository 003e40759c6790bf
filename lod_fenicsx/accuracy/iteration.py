"""Conjugate gradients from a multiscale solution to a given relative energy error."""

from contextlib import closing
from numbers import Real
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..fine.system import FineSystem
from ..multiscale.galerkin import CoarseProblem
from ..runtime.petsc import destroying
from .estimate import ErrorEstimator
from .preconditioner import TwoLevel

MAX_ITERATIONS = 2000
SAFETY = 1.25  # The estimate approaches the error from below.


class Convergence(NamedTuple):
    """What a solve with a tolerance did. The errors are estimated relative energy errors."""

    initial_error: float
    error: float
    iterations: int


def check_tolerance(tolerance: float | None) -> None:
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < np.inf):
        raise ValueError(
            f"tolerance must be a positive relative energy error, such as 1e-3, or None, not {tolerance!r}."
        )


def iterate(
    system: FineSystem, coarse: CoarseProblem | None, load: np.ndarray, u: np.ndarray, tolerance: float
) -> tuple[np.ndarray, Convergence]:
    """Improve a broken function until its error, not just its residual, is within the tolerance."""
    mesh = system.mesh
    with (
        system.monitor.phase("iteration"),
        destroying(system.petsc_matrix()) as matrix,
        closing(ErrorEstimator(system, matrix, reduction=1e-4)) as estimate,
        destroying(PETSc.KSP().create(system.comm)) as ksp,
        destroying(matrix.createVecLeft()) as b,
        destroying(b.duplicate()) as x,
    ):
        initial = estimate(load, u)
        if SAFETY * initial.of_variation <= tolerance:
            return u, Convergence(initial.error, initial.error, 0)
        estimates, next_check = [initial], np.inf

        def test(ksp: PETSc.KSP, iteration: int, residual: float) -> int:
            """The residual only says when to look: it hides slow modes, such as floating inclusions."""
            nonlocal next_check
            if residual > next_check:
                return ksp.ConvergedReason.ITERATING
            if iteration:
                estimates.append(estimate(load, u + mesh.pull(x.array_r)))
            errors = [each.of_variation for each in estimates]
            if SAFETY * errors[-1] <= tolerance:
                return ksp.ConvergedReason.CONVERGED_RTOL
            if residual == 0 or (len(errors) > 12 and errors[-1] > 0.9 * errors[-12]):
                return ksp.ConvergedReason.DIVERGED_BREAKDOWN
            next_check = residual * min(0.5, 0.7 * tolerance / errors[-1])
            return ksp.ConvergedReason.ITERATING

        ksp.setOperators(matrix)
        ksp.setType("cg")
        ksp.setNormType(ksp.NormType.NATURAL)
        ksp.setTolerances(max_it=MAX_ITERATIONS)
        ksp.setConvergenceTest(test)
        TwoLevel(system, matrix, coarse).attach(ksp)
        b.array[:] = mesh.add(system.residual(load, u))
        ksp.solve(b, x)

        u = system.normalise(u + mesh.pull(x.array_r))
        # Round-off may hide a tiny variation on a large offset. Only the plain error is promised.
        error = (estimates[-1] if ksp.getConvergedReason() > 0 else estimate(load, u)).error
        if not SAFETY * error <= tolerance:
            raise RuntimeError(
                f"The tolerance {tolerance:g} was not reached: the error is {error:.1e} after "
                f"{ksp.getIterationNumber()} iterations. Round-off is about 1e-16 times the contrast. "
                'Ask for less, or use interpolation="spectral" or more layers.'
            )
        return u, Convergence(initial.error, error, ksp.getIterationNumber())
