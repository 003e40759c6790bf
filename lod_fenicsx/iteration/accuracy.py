"""Solves to a tolerance on the error, not on the residual, and estimates the error of any function."""

from numbers import Real
from typing import NamedTuple

import numpy as np

from ..fine.problem import FineProblem
from ..fine.stiffness import Stiffness
from ..runtime.parallel import warn
from .choice import Systems
from .correction import Correction
from .systems import Direct, System

SAFETY = 1.25
# A penalty or a stiff zone may hold nearly all the energy, and hide the error elsewhere. So that at the nodes
# must also fall, to so many tolerances of the solution's range.
AT_NODES = 10
BLOCK = 12  # So many loads are solved together. More would take memory, and save no more time.
FLOOR = 1e-11  # No direct solve is tried for an error that round-off has left below this.
EPSILON = float(np.finfo(float).eps)


class Default(float):
    """A tolerance that the user did not give. To miss it is no error."""


DEFAULT_TOLERANCE = Default(1e-6)


class Convergence(NamedTuple):
    """What a solve with a tolerance did. The errors are estimated relative energy errors.

    A direct solve counts no iterations.
    """

    initial_error: float
    error: float
    iterations: int


def worst_of(reports: list[Convergence]) -> Convergence:
    return Convergence(*map(max, zip(*reports)))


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


class FineSolver:
    """Solves the fine problem, for any stiffness of it. Loads and functions are rows of broken vectors."""

    def __init__(self, problem: FineProblem, systems: Systems) -> None:
        self.systems, self._monitor = systems, problem.monitor

    def solve(
        self,
        stiffness: Stiffness,
        loads: np.ndarray,
        data: np.ndarray | None,
        tolerance: float,
        expected: int = 1,
    ) -> tuple[np.ndarray, list[Convergence]]:
        """For balanced loads and their Dirichlet values, or zeros. More loads may be `expected` to follow."""
        starts = np.zeros_like(loads)
        for start, values in zip(starts, () if data is None else data):
            start[:] = stiffness.less(0 * values, -stiffness.offset(values, stiffness.fixed))
            start[stiffness.fixed] = values[stiffness.fixed]
        return self.improve(stiffness, loads, starts, tolerance, expected, is_cold=True)

    def improve(
        self,
        stiffness: Stiffness,
        loads: np.ndarray,
        u: np.ndarray,
        tolerance: float,
        expected: int = 1,
        is_cold: bool = False,
    ) -> tuple[np.ndarray, list[Convergence]]:
        """From functions that have the right Dirichlet values, in place."""
        reports, balanced = [], loads
        if stiffness.weak.size:  # No factor resolves these motions. They are found apart, from the loads.
            balanced = np.array([*map(stiffness.weak.remainder, loads)])
            u[:] = [*map(stiffness.weak.normalised, u)]
        for first in range(0, len(loads), BLOCK):
            system = self.systems.best(stiffness, max(expected, len(loads) - first))
            rows = slice(first, first + BLOCK)
            with self._monitor.phase("direct solve" if isinstance(system, Direct) else "iteration"):
                reports += self._improve(system, balanced[rows], u[rows], tolerance, is_cold)
                if stiffness.contrast > 1 / EPSILON and not isinstance(system, Direct):
                    # Beside such a penalty, the first steps overshoot so far that their round-off stays.
                    self._improve(self.systems.best(stiffness), balanced[rows], u[rows], tolerance, False)
        for load, each in zip(loads, u):
            each[:] = stiffness.settled(load, each)
        return u, reports

    def estimate(self, stiffness: Stiffness, load: np.ndarray, u: np.ndarray) -> Estimate:
        """The error of one function that has the right Dirichlet values."""
        correction = self._correct(self.systems.best(stiffness), load[None], u[None])
        (size,) = correction.measure()
        if correction.has_stalled and self.systems.give_up_iterating():
            return self.estimate(stiffness, load, u)
        exact = stiffness.settled(load, u + correction.functions()[0])
        if stiffness.weak.size:
            size = np.hypot(size, np.linalg.norm(stiffness.weak.amounts(exact - u)))
        norms = stiffness.norms(exact)
        return Estimate(*(float(size / norm) if norm else 0.0 for norm in norms))

    def _correct(
        self, system: System, loads: np.ndarray, u: np.ndarray, lowest: float | None = None
    ) -> Correction:
        stiffness = system.stiffness
        residuals = [stiffness.null_space.less_sink(stiffness.residual(*pair)) for pair in zip(loads, u)]
        residuals = [*map(stiffness.weak.less_sink, residuals)]
        return Correction(system, np.array(residuals), self.systems.most_steps(), lowest)

    def _improve(
        self, system: System, loads: np.ndarray, u: np.ndarray, tolerance: float, is_cold: bool
    ) -> list[Convergence]:
        stiffness, correction = system.stiffness, self._correct(system, loads, u)
        is_from_zero = not stiffness.reacts and not stiffness.mesh.is_anywhere(u.any())

        def norms() -> np.ndarray:
            """Two rows: the energy norms of the solutions, and those of their variations."""
            if is_from_zero:
                return np.sqrt([correction.found] * 2)
            return np.transpose([*map(stiffness.norms, u + correction.functions())])

        size = correction.measure()
        (norm, variation), steps, first_steps = norms(), np.zeros(len(u), int), correction.steps.sum()
        initial = np.sqrt(np.abs(size**2 - correction.found_at_once)) if is_cold else size
        is_near = not is_cold and np.all((SAFETY * size <= tolerance * variation) | (norm == 0))
        if is_near and np.max(correction.peaks(u)) <= AT_NODES * tolerance:
            return _reports(initial, size, norm, steps)

        def is_enough() -> np.ndarray:
            is_small = correction.rest <= targets
            return is_small & (correction.peaks(u)[1] <= AT_NODES * tolerance) if is_small.any() else is_small

        while True:
            targets = np.maximum(tolerance * variation / SAFETY, 1e-16 * norm)
            correction.run(is_enough)
            if correction.steps.sum() != first_steps:
                norm, variation = norms()
            u += correction.functions()
            steps, previous, is_from_zero, first_steps = steps + correction.steps, size, False, -1
            noise = _noise(system, correction, u) + 1e-14 * norm
            size = np.maximum(correction.rest, noise) if isinstance(system, Direct) else correction.rest
            if np.all(np.maximum(size, noise) <= tolerance * variation):
                break
            if correction.has_stalled and self.systems.can_solve_directly():
                break
            # Round-off may have parted the residual from its recurrence, so start again from the true one.
            correction = self._correct(
                system, loads, u, correction.lowest if correction.steps.any() else None
            )
            size = correction.measure(targets)
            if not np.any((targets < size) & (size <= previous / 2) & (norm > 0)):
                break
        is_missed = (~(size <= max(tolerance, FLOOR) * norm) | correction.has_stalled) & (norm > 0)
        if is_missed.any() and not isinstance(system, Direct) and self.systems.give_up_iterating():
            later = self._improve(self.systems.best(stiffness), loads, u, tolerance, False)
            return [each._replace(iterations=count) for each, count in zip(later, steps.tolist())]
        reports = _reports(np.maximum(initial, size), size, norm, steps)
        check_reached(max(reports, key=lambda each: np.nan_to_num(each.error, nan=np.inf)), tolerance, np.inf)
        return reports


def _noise(system: System, correction: Correction, u: np.ndarray) -> np.ndarray:
    """The energy norm of what round-off may have done to the factors' solutions, and to the sums."""
    comm, diagonal = system.unknowns.comm, system.stiffness.diagonal
    terms, of_sums = (comm.allreduce(np.square(rows) @ diagonal) for rows in (correction.functions(), u))
    of_factors = np.divide(terms, np.sqrt(correction.found), out=np.zeros(len(u)), where=correction.found > 0)
    # A second direct solve is cheap, so it is made on a mere suspicion.
    return EPSILON * (of_factors * (100 if isinstance(system, Direct) else 1) + np.sqrt(of_sums))


def _reports(initial: np.ndarray, size: np.ndarray, norm: np.ndarray, steps: np.ndarray) -> list[Convergence]:
    errors = np.divide([initial, size], norm, out=np.zeros((2, len(norm))), where=norm != 0)
    return [Convergence(*each) for each in zip(*errors.tolist(), steps.tolist())]


def check_reached(worst: Convergence, tolerance: float, hopeless: float = 0.5) -> None:
    """To miss the default only warns, unless the error is `hopeless`.

    Round-off may hide a tiny variation on a large offset, so only the plain error is promised.
    """
    if worst.error <= tolerance:
        return
    message = (
        f"The tolerance {tolerance:g} was not reached: the error is {worst.error:.1e} after "
        f"{worst.iterations} iterations, where round-off stops them. That is about 1e-16 times the contrast, "
        "and more on very thin cells, or if a part hangs on a single node or edge. Ask for less."
    )
    if not isinstance(tolerance, Default) or not worst.error < hopeless:
        raise RuntimeError(message)
    warn(message)
