"""The user's times and weights: their checks, their samples, and whether they stay within a model's range."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ...runtime.parallel import collective, warn
from ...runtime.rows import starts_of

type Weights = Callable[[float], ArrayLike]

TOO_FAST = 0.6  # A sine at the model's fastest rate has half of its square in the fast part.
GAMMA = 1 / (3 + 6**0.5)  # of the heat scheme
# The shares of a step at which the weights are sampled. The last three are the stages of the heat scheme.
NODES = 0.0, GAMMA, 2 * GAMMA + 6 * GAMMA**2 * (1 - GAMMA), 1.0
CHECK = 0.786  # One more sample tells whether those show all that happens in the step.
ROUGH = 0.05  # They do not, if their cubic misses it by this share of the weight's range.


def ascending(times: ArrayLike) -> np.ndarray:
    values = np.array(times, float)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError("times must be a list of finite numbers, and not empty.")
    if len(wrong := np.flatnonzero(np.diff(values) <= 0)):
        i = wrong[0] + 1
        raise ValueError(f"times must ascend, but times[{i}] = {values[i]:g} follows {values[i - 1]:g}.")
    return values


def check_damping(damping: Sequence[float]) -> tuple[float, float]:
    values = np.array(damping, float)
    if values.shape != (2,) or not np.all((values >= 0) & (values < np.inf)):
        raise ValueError(f"damping must be (α, β), two finite numbers from 0 up, not {damping!r}.")
    return float(values[0]), float(values[1])


@dataclass(frozen=True)
class Signal:
    """The weights of a run, as a cubic on each step. They may jump at the times.

    The methods give the weights w of a system, in which a moving source has one for each snapshot.

    Attributes:
        times: From 0, so that a late clock costs no digits.
        at: The user's weights at the times, indexed [time, input].
        inside: Those at the `NODES` of the steps, indexed [node, step, input].
        snapshots: For each of the user's inputs, the times of its snapshots, or None.
        constants: The weights that follow the user's.
        rough: The inputs whose weights the cubics do not follow.
    """

    times: np.ndarray
    at: np.ndarray
    inside: np.ndarray
    snapshots: list[np.ndarray | None]
    constants: tuple[float, ...] = ()
    rough: tuple[int, ...] = ()

    @classmethod
    def sampled(
        cls, comm: MPI.Comm, weights: Weights, times: np.ndarray, snapshots: list[np.ndarray | None]
    ) -> "Signal":
        """This alone calls the user's function, so later changes to its data do not reach the run."""
        starts, ends, steps = times[:-1], times[1:], np.diff(times)
        # A step's ends are sampled just inside it, by more than the round-off of the clock.
        margins = np.minimum(1e-9 * steps + 4 * np.spacing(np.maximum(-starts, ends)), GAMMA / 2 * steps)
        second, third, extra = (starts + share * steps for share in (*NODES[1:-1], CHECK))
        nodes = starts + margins, second, third, ends - margins
        moments = np.concatenate([times, *nodes, extra])
        order = np.argsort(moments, kind="stable")
        values = np.empty((len(moments), len(snapshots)))
        with collective(comm):
            values[order] = _evaluate(weights, moments[order], len(snapshots))
        for given, knots in zip(values.T, snapshots):
            if knots is not None:
                _check_covered(moments[given != 0], knots)

        samples = values[len(times) :].reshape(5, len(steps), len(snapshots))
        near, check = samples[:-1], samples[-1]
        # The margins and the clock's round-off have moved the samples off the nodes. Take that back.
        inside = 2 * near - np.array([_cubic(near, (node - starts) / steps) for node in nodes])
        knots_from_0 = [None if knots is None else knots - times[0] for knots in snapshots]
        signal = cls(times - times[0], values[: len(times)], inside, knots_from_0)
        misses = np.abs(_cubic(signal.inside, CHECK) - check).max(axis=0, initial=0)
        noise = 1e-12 * np.abs(values).max(axis=0)
        return replace(signal, rough=tuple(np.flatnonzero(misses > ROUGH * np.ptp(values, axis=0) + noise)))

    @property
    def steps(self) -> np.ndarray:
        return np.diff(self.times)

    def at_times(self) -> np.ndarray:
        """A row for each time."""
        return self._spread(self.at, self.times)

    def within(self, share: float) -> np.ndarray:
        """A row for each step, after this share of it. At its ends, these are the limits from inside."""
        return self._spread(_cubic(self.inside, share), self.times[:-1] + share * self.steps)

    def jumps(self) -> np.ndarray:
        """For each step, by how much the weights jump as it begins. Smooth ones give zeros."""
        after, before = self.within(0), self.within(1)
        jumps = after - np.vstack([self.at_times()[:1], before])[:-1]
        return np.where(np.abs(jumps) > self.noise(), jumps, 0)

    def noise(self) -> np.ndarray:
        """For each weight, the most that the margins at the ends of a step can hide."""
        after, before = self.within(0), self.within(1)
        return (1e-9 * np.abs(after) + 1e-3 * np.abs(before - after)).max(axis=0, initial=0)

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and second just before each time, or after the first."""
        if not len(self.steps):
            return 0 * self.at_times(), 0 * self.at_times()
        shares = 1e-2 * np.arange(4)
        a, b, c, d = (np.vstack([self.within(share)[:1], self.within(1 - share)]) for share in shares)
        delta = shares[1] * np.append(self.steps[0], -self.steps)[:, None]
        return (18 * b - 11 * a - 9 * c + 2 * d) / (6 * delta), (2 * a - 5 * b + 4 * c - d) / delta**2

    def refined(self, parts: np.ndarray) -> "Signal":
        """The same weights, with each step cut into its number of equal parts."""
        firsts, step = starts_of(parts), np.arange(len(parts)).repeat(parts)
        part = np.arange(len(step)) - firsts[step]
        inside = np.array([_cubic(self.inside[:, step], (part + node) / parts[step]) for node in NODES])
        at = np.vstack([self.at[:1], inside[-1]])
        at[firsts] = self.at
        return replace(self, times=np.interp(np.arange(len(at)), firsts, self.times), at=at, inside=inside)

    def warn_if_fast(self, rate: float, needs: str) -> None:
        """By the share of each weight's variation that a first-order filter of this rate holds back."""
        if len(self.times) < 3:
            return
        # The steps are cut unevenly, or a fast weight could hide.
        steps = np.outer(self.steps, [NODES[2], 1 - NODES[2]]).ravel()
        starts, ends = (
            self.inside[nodes].swapaxes(0, 1).reshape(len(steps), -1) for nodes in ([0, 2], [2, 3])
        )
        fast = steps @ (ends - lagged(steps, starts, ends, 1 / rate, starts[0])[1:]) ** 2
        middles = (starts + ends) / 2
        total = steps @ (middles - np.average(middles, axis=0, weights=steps)) ** 2
        varies = np.ptp(middles, axis=0) > 1e-12 * np.abs(middles).max(axis=0)
        if len(found := np.flatnonzero((fast > TOO_FAST * total) & varies)):
            warn(
                f"The weight of input {found[0]} varies faster than the model's range, which ends at a "
                f"rate of {rate:.3g}. The outputs may be far off: build the space with max_eigenvalue at "
                f"least {needs}."
            )

    def _spread(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        columns = [
            weight[:, None] if knots is None else _shared_out(weight, times, knots)
            for weight, knots in zip(given.T, self.snapshots)
        ]
        return np.hstack([*columns, np.tile(self.constants, (len(times), 1))])


def lagged(
    steps: np.ndarray, starts: np.ndarray, ends: np.ndarray, beta: float, first: np.ndarray | float
) -> np.ndarray:
    """At each time, the v with v + β v' = w that begins as `first`. On each step w is linear."""
    v = np.empty((len(steps) + 1, starts.shape[1]))
    v[0], v[1:] = first, ends
    if not beta:
        return v
    for n, ratio in enumerate(steps / beta):
        v[n + 1] -= np.exp(-ratio) * (starts[n] - v[n]) - np.expm1(-ratio) / ratio * (ends[n] - starts[n])
    return v


def _cubic(inside: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
    """After a share of each step. By differences, so that a constant stays one to the last bit."""
    values = inside[0].copy()
    for node, at_node in zip(NODES[1:], inside[1:]):
        factors = prod((shares - other) / (node - other) for other in NODES if other != node)
        values += np.reshape(factors, (-1, 1)) * (at_node - inside[0])
    return values


def _evaluate(weights: Weights, times: np.ndarray, count: int) -> np.ndarray:
    if not callable(weights):
        raise TypeError("weights must be a function of the time, which gives one number for each input.")
    rows = np.empty((len(times), count))
    for t, row in zip(times.tolist(), rows):
        given = np.ravel(weights(t))
        if len(given) != count:
            raise ValueError(
                f"weights must give {count} numbers, one for each input, but gave {len(given)} at t = {t:g}."
            )
        if given.dtype.kind not in "biuf" or not np.isfinite(given).all():
            raise ValueError(
                f"weights must give finite real numbers, not NaN, but gave {given.tolist()} at t = {t:g}."
            )
        row[:] = given
    return rows


def _check_covered(times: np.ndarray, knots: np.ndarray) -> None:
    slack = 1e-9 * np.ptp(knots) + 4 * np.spacing(np.abs(knots).max())
    if np.any((times < knots[0] - slack) | (times > knots[-1] + slack)):
        raise ValueError(
            f"A moving source is known from t = {knots[0]:g} to {knots[-1]:g}. Give it the weight 0 outside."
        )


def _shared_out(weights: np.ndarray, times: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Each weight goes to the snapshots before and after its time."""
    before = np.clip(knots.searchsorted(times) - 1, 0, len(knots) - 2)
    share = np.clip((times - knots[before]) / np.diff(knots)[before], 0, 1)
    rows, spread = np.arange(len(times)), np.zeros((len(times), len(knots)))
    spread[rows, before], spread[rows, before + 1] = weights * (1 - share), weights * share
    return spread
