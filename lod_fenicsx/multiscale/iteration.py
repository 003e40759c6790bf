"""Conjugate gradients on the skeleton: the energy error of a function, and the way to a smaller one."""

from collections.abc import Callable
from numbers import Real
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..fine.assembler import in_parts
from ..fine.stiffness import Stiffness
from .method import Method
from .preconditioner import TwoLevel
from .responses import Responses

MOST_STEPS = 300
FIRST_STEPS = 3  # They find the lower end of the preconditioned spectrum, on which the bound rests.
LOWEST = 0.5  # That end is taken to be no higher than this.
SAFETY = 1.25


class Convergence(NamedTuple):
    """What a solve with a tolerance did. The errors are estimated relative energy errors."""

    initial_error: float
    error: float
    iterations: int


class Estimate(NamedTuple):
    """Relative errors in the energy norm.

    Attributes:
        error: ‖u_h − u‖ / ‖u_h‖.
        of_variation: The same over the least ‖u_h − c‖ of any constant c. Under a reaction or Robin term it
            is the larger, and it alone does not shrink when temperatures are given in kelvin.
    """

    error: float
    of_variation: float


def check_tolerance(tolerance: float | None) -> None:
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < np.inf):
        raise ValueError(
            f"tolerance must be a positive relative energy error, such as 1e-3, or None, not {tolerance!r}."
        )


class Descent:
    """Approaches the error e of a function u, with a(e, v) = L(v) − a(u, v). Interiors are solved exactly.

    Attributes:
        found: The squared energy of the part of e that has been found. It rises to that of e.
        steps: How many have been taken.
    """

    def __init__(self, two_level: TwoLevel, load: np.ndarray, u: np.ndarray) -> None:
        self._two_level, self._condensation = two_level, two_level.condensation
        stiffness, self._comm = self._condensation.stiffness, self._condensation.mesh.comm
        residual = stiffness.null_space.balanced(stiffness.residual(load, u))
        condensed, self._interiors = self._condensation.eliminate(residual)
        self.found = self._comm.allreduce(sum(float(np.vdot(y, y)) for y in self._interiors.values()))
        self._residual = two_level.gathered(two_level.on_boundaries(condensed))
        self._direction, self._error = two_level(self._residual), np.zeros_like(self._residual)
        self._rho = self._dot(self._residual, self._direction)
        self._alphas: list[float] = []
        self._betas: list[float] = []
        self.steps = 0

    @property
    def rest(self) -> float:
        """A bound on the energy norm of the rest of e: the root of rᵀz over the lowest eigenvalue."""
        lowest = LOWEST
        if self.steps:  # The Lanczos matrix of the steps so far
            alphas, betas = np.array(self._alphas), np.array(self._betas[:-1])
            diagonal = 1 / alphas + np.append(0, betas / alphas[:-1])
            lowest = min(lowest, scipy.linalg.eigvalsh_tridiagonal(diagonal, betas**0.5 / alphas[:-1])[0])
        return float(np.sqrt(abs(self._rho / lowest)))

    def run(self, is_enough: Callable[[], bool]) -> None:
        while self._rho > 0 and self.steps < MOST_STEPS and (self.steps < FIRST_STEPS or not is_enough()):
            load = self._two_level.times(self._direction)
            if not (curvature := self._dot(load, self._direction)) > 0:
                return
            alpha = self._rho / curvature
            self._error += alpha * self._direction
            self._residual = self._two_level.gathered(self._residual - alpha * load)
            self.found, self.steps = self.found + alpha * self._rho, self.steps + 1
            preconditioned = self._two_level(self._residual)
            rho = self._dot(self._residual, preconditioned)
            self._direction = preconditioned + rho / self._rho * self._direction
            self._alphas.append(alpha)
            self._betas.append(rho / self._rho)
            self._rho = rho

    def measure(self) -> float:
        """Go on until the energy norm of e is known to a few percent at worst, and return it."""
        self.run(lambda: self.rest**2 <= 0.05 * self.found)
        return float(np.sqrt(self.found + self.rest**2 / 4))

    def error(self) -> np.ndarray:
        """The broken function that has been found."""
        return self._condensation.extend(self._two_level.as_traces(self._error), self._interiors)

    def _dot(self, load: np.ndarray, values: np.ndarray) -> float:
        return float(self._comm.allreduce(load @ values))


def estimate(two_level: TwoLevel, load: np.ndarray, u: np.ndarray) -> Estimate:
    """The error of a broken function that has the right Dirichlet values."""
    descent = Descent(two_level, load, u)
    size = descent.measure()
    norms = _norms(two_level.condensation.stiffness, u + descent.error())
    return Estimate(*(size / norm if norm else 0.0 for norm in norms))


def iterate(
    two_level: TwoLevel, load: np.ndarray, u: np.ndarray, tolerance: float
) -> tuple[np.ndarray, Convergence]:
    """Improve a broken function until its error, not just its residual, is within the tolerance."""
    stiffness, descent = two_level.condensation.stiffness, Descent(two_level, load, u)
    initial = descent.measure()
    norm, variation = _norms(stiffness, u + descent.error())
    if not norm or SAFETY * initial <= tolerance * variation:
        error = initial / norm if norm else 0.0
        return u, Convergence(error, error, 0)

    steps, size = 0, initial
    while True:
        target = max(tolerance * variation / SAFETY, 1e-16 * norm)
        descent.run(lambda: descent.rest <= target)  # noqa: B023
        u, previous = stiffness.null_space.normalised(u + descent.error()), size
        steps, size = steps + descent.steps, descent.rest
        norm, variation = _norms(stiffness, u)
        if (
            size <= tolerance * variation
            and stiffness.round_off(u) + 1e-14 * norm / (variation or 1) <= tolerance
        ):
            break
        # Round-off may have parted the residual from its recurrence, so start again from the true one.
        descent = Descent(two_level, load, u)
        size = descent.measure()
        if size <= tolerance * variation or size > previous / 2:
            break
    # Round-off may hide a tiny variation on a large offset. Only the plain error is promised.
    if not size <= tolerance * norm:
        raise RuntimeError(
            f"The tolerance {tolerance:g} was not reached: the error is {size / norm:.1e} after {steps} "
            "iterations, where round-off stops them. That is about 1e-16 times the contrast, and more on "
            "very thin cells. Ask for less."
        )
    return u, Convergence(initial / norm, size / norm, steps)


def solve_within(
    method: Method,
    load: np.ndarray,
    data: np.ndarray,
    tolerance: float | None,
    rhs_correction: bool = True,
    responses: Responses | None = None,
) -> tuple[np.ndarray, Convergence | None]:
    """The multiscale solution for a broken load and Dirichlet values, improved if there is a tolerance."""
    check_tolerance(tolerance)
    u = method.solve(
        in_parts(method.mesh, load), data, rhs_correction, responses, is_start=tolerance is not None
    )
    if tolerance is None:
        return u, None
    with method.monitor.phase("iteration"):
        return iterate(method.two_level(), load, u, tolerance)


def _norms(stiffness: Stiffness, u: np.ndarray) -> tuple[float, float]:
    """The energy norm of u, and that of u less its nearest constant. Round-off on a constant is nothing."""
    offset, norm = stiffness.offset(u), stiffness.energy(u)
    if offset.any() and not stiffness.mesh.is_anywhere(
        np.any(np.abs(stiffness.less(u, offset)) > 1e-13 * np.abs(offset).max())
    ):
        return (norm, norm) if stiffness.reacts else (0.0, 0.0)
    return norm, min(norm, stiffness.energy(stiffness.without_constant(u))) if stiffness.reacts else norm
