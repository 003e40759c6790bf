"""The errors of some functions, from their residuals: by a direct solve, or by conjugate gradients."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from mpi4py import MPI

from .systems import Direct, System, TwoLevel

FIRST_STEPS = 3  # They find the lower end of the preconditioned spectrum, on which the estimate rests.
LOWEST = 0.5  # That end is taken to be no higher than this.
FLAT = 1e-8  # A constant counts as having this share of itself as its range.


class Correction:
    """Approaches e with a(e, v) = r(v), for rows of broken residuals r. All rows take their steps together.

    Attributes:
        found: The squared energy of the part of each e that has been found. It rises to that of e.
        found_at_once: The same before the first step.
        steps: How many each row has taken.
        lowest: The lowest eigenvalue of the preconditioned matrix, as far as the steps have shown it.
        has_stalled: Whether the steps ran out.
    """

    def __init__(self, system: System, residuals: np.ndarray, most_steps: int, lowest: float | None) -> None:
        """With a `lowest` that is known, no step is needed to find it."""
        self._system, self._dot, count = system, system.unknowns.dot, len(residuals)
        self._least_steps, self._most_steps = FIRST_STEPS * (lowest is None), most_steps
        self.steps, self.lowest, self.has_stalled = np.zeros(count, int), lowest or LOWEST, False
        rhs, self._interiors = system.reduce(residuals)
        self.found = system.unknowns.comm.allreduce(np.vecdot(self._interiors, self._interiors))
        self._functions: np.ndarray | None = None
        if isinstance(system, TwoLevel):
            self._values = system.coarse(rhs)
            self._residuals = rhs - system.times(self._values)
            self._directions = system.precondition(self._residuals)
            self._rho = self._dot(self._residuals, self._directions)
            rhs += self._residuals
        else:
            assert isinstance(system, Direct)
            self._values, self._rho = system.solve(rhs), np.zeros(count)
        self.found = np.abs(self.found + self._dot(rhs, self._values))
        self.found_at_once = self.found.copy()
        self._lanczos: list[list[tuple[float, float]]] = [[] for _ in range(count)]
        self._is_broken = np.zeros(count, bool)

    @property
    def rest(self) -> np.ndarray:
        """An estimate from above of the energy norm of the rest of e: the root of rᵀz over `lowest`."""
        return np.sqrt(np.abs(self._rho / self.lowest))

    def peaks(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The largest value of the part of e that has been found, and about that of the rest.

        They are shares of the range of u + e, for rows of broken u, on the unknowns and the Dirichlet dofs.
        """
        system, unknowns = self._system, self._system.unknowns
        sums = np.hstack([u[:, unknowns.copies] + self._values[:, unknowns.at], u[:, system.stiffness.fixed]])
        rest = self._directions / self.lowest if isinstance(system, TwoLevel) else np.zeros((len(u), 1))
        rows = sums, -sums, np.abs(self._values), np.abs(rest)
        largest = np.array([each.max(axis=1, initial=-np.inf) for each in rows])
        unknowns.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        ranges = largest[0] + largest[1] + FLAT * largest[:2].max(axis=0)
        found, left = np.divide(largest[2:], ranges, out=np.zeros((2, len(u))), where=ranges > 0)
        return found, left

    def run(self, is_enough: Callable[[], np.ndarray]) -> None:
        while True:
            is_open = (self.steps < self._least_steps) | ~is_enough()
            if not len(rows := np.flatnonzero(is_open & (self._rho > 0) & ~self._is_broken)):
                return
            if self.steps.max() >= self._most_steps:
                self.has_stalled = True
                return
            self._step(rows)

    def measure(self, negligible: np.ndarray | float = 0) -> np.ndarray:
        """Go on until the energy norm of e is known to a few percent, or to be negligible, and return it."""
        self.run(lambda: (self.rest**2 <= 0.05 * self.found) | (self.found + self.rest**2 <= negligible**2))
        return np.sqrt(self.found + self.rest**2 / 4)

    def functions(self) -> np.ndarray:
        """The broken functions that have been found."""
        if self._functions is None:
            self._functions = self._system.extend(self._values, self._interiors)
        return self._functions

    def _step(self, rows: np.ndarray) -> None:
        system, directions, rho = self._system, self._directions[rows], self._rho[rows]
        assert isinstance(system, TwoLevel)
        loads = system.times(directions)
        curvatures = self._dot(loads, directions)
        self._is_broken[rows] = ~(curvatures > 0)
        alpha = np.divide(rho, curvatures, out=np.zeros(len(rows)), where=curvatures > 0)
        self._values[rows] += alpha[:, None] * directions
        self._residuals[rows] = residuals = self._residuals[rows] - alpha[:, None] * loads
        preconditioned = system.precondition(residuals)
        self._rho[rows] = self._dot(residuals, preconditioned)
        beta = self._rho[rows] / rho
        self._directions[rows] = preconditioned + beta[:, None] * directions
        self.found[rows] += alpha * rho
        self.steps[rows] += 1
        self._functions = None
        for row, pair in zip(rows, zip(alpha, beta)):
            if min(pair) > 0:
                self._lanczos[row].append(pair)
                self.lowest = min(self.lowest, _lowest_ritz_value(*np.transpose(self._lanczos[row])))


def _lowest_ritz_value(alphas: np.ndarray, betas: np.ndarray) -> float:
    """Of the Lanczos matrix that the steps of conjugate gradients make."""
    diagonal = 1 / alphas + np.append(0, betas[:-1] / alphas[:-1])
    return abs(scipy.linalg.eigvalsh_tridiagonal(diagonal, betas[:-1] ** 0.5 / alphas[:-1])[0])
