"""The user's times and weights: their checks, their samples, and whether they stay within a model's range."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ...runtime.parallel import collective, warn

type Weights = Callable[[float], ArrayLike]

TOO_FAST = 0.6  # A sine at the model's fastest rate has half of its square in the fast part.


def ascending(times: ArrayLike, name: str = "times") -> np.ndarray:
    values = np.array(times, float)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError(f"{name} must be a list of finite numbers, and not empty.")
    if len(wrong := np.flatnonzero(np.diff(values) <= 0)):
        i = wrong[0] + 1
        raise ValueError(f"{name} must ascend, but {name}[{i}] = {values[i]:g} follows {values[i - 1]:g}.")
    return values


def check_damping(damping: Sequence[float]) -> tuple[float, float]:
    values = np.array(damping, float)
    if values.shape != (2,) or not np.all((values >= 0) & (values < np.inf)):
        raise ValueError(f"damping must be (α, β), two finite numbers from 0 up, not {damping!r}.")
    return float(values[0]), float(values[1])


@dataclass(frozen=True)
class Signal:
    """The weights w of a system's inputs. A moving source has one for each snapshot. The last is 1.

    Attributes:
        snapshots: For each of the user's inputs, the times of its snapshots, or None.
    """

    comm: MPI.Comm
    weights: Weights
    snapshots: list[np.ndarray | None]

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """A row for each time."""
        columns = []
        for given, knots in zip(self.given(times).T, self.snapshots):
            columns.append(given[:, None] if knots is None else _shared_out(given, times, knots))
        return np.hstack([*columns, np.ones((len(times), 1))])

    def given(self, times: np.ndarray) -> np.ndarray:
        """What the user's function returns."""
        count = len(self.snapshots)
        with collective(self.comm):
            if not callable(self.weights):
                raise TypeError(
                    "weights must be a function of the time, which gives one number for each input."
                )
            rows = [np.ravel(np.asarray(self.weights(t))) for t in times.tolist()]
            for t, row in zip(times, rows):
                if len(row) != count:
                    raise ValueError(
                        f"weights must give {count} numbers, one for each input, but gave {len(row)} "
                        f"at t = {t:g}."
                    )
                if row.dtype.kind not in "biuf" or not np.isfinite(row).all():
                    raise ValueError(
                        f"weights must give finite real numbers, not NaN, but gave {row.tolist()} "
                        f"at t = {t:g}."
                    )
        return np.array(rows, float).reshape(len(times), count)

    def derivatives(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and second just before each time, or after the first, by one-sided differences."""
        steps = np.diff(times)
        if not len(steps):
            return 0 * self(times), 0 * self(times)
        delta = 1e-2 * np.append(steps[0], -steps)
        a, b, c, d = (self(times + (i + 1e-6) * delta) for i in range(4))
        return (4 * b - 3 * a - c) / (2 * delta[:, None]), (2 * a - 5 * b + 4 * c - d) / delta[:, None] ** 2

    def warn_if_fast(self, times: np.ndarray, rate: float, needs: str) -> None:
        """By the share of each weight's variation that a first-order filter of this rate holds back."""
        if len(times) < 3:
            return
        times = np.sort(np.append(times, times[:-1] + 0.382 * np.diff(times)))  # Or a fast one could hide.
        w, steps = self.given(times), np.diff(times)
        fast, total = np.zeros(w.shape[1]), np.zeros(w.shape[1])
        mean = np.average(w[1:], axis=0, weights=steps)
        for step, before, after, lag in zip(steps, w, w[1:], (w - lagged(times, w, 1 / rate))[1:]):
            fast += step * lag**2
            total += step * ((before + after) / 2 - mean) ** 2
        if len(found := np.flatnonzero((fast > TOO_FAST * total) & (np.ptp(w, axis=0) > 0))):
            warn(
                f"The weight of input {found[0]} varies faster than the model's range, which ends at a "
                f"rate of {rate:.3g}. The outputs may be far off: build the space with max_eigenvalue at "
                f"least {needs}."
            )


def lagged(times: np.ndarray, w: np.ndarray, beta: float, rate: np.ndarray | float = 0) -> np.ndarray:
    """The v with v + β v' = w that starts at this rate, for weights that are linear between the times."""
    if not beta:
        return w
    lags = np.zeros_like(w)
    lags[0] = beta * rate
    for n, ratio in enumerate(np.diff(times) / beta, 1):
        lags[n] = np.exp(-ratio) * lags[n - 1] - np.expm1(-ratio) / ratio * (w[n] - w[n - 1])
    return w - lags


def _shared_out(weights: np.ndarray, times: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Each weight goes to the snapshots before and after its time."""
    slack = 1e-9 * np.ptp(knots)
    if np.any((weights != 0) & ((times < knots[0] - slack) | (times > knots[-1] + slack))):
        raise ValueError(
            f"A moving source is known from t = {knots[0]:g} to {knots[-1]:g}. Give it the weight 0 outside."
        )
    before = np.clip(knots.searchsorted(times) - 1, 0, len(knots) - 2)
    share = (times - knots[before]) / np.diff(knots)[before]
    rows, spread = np.arange(len(times)), np.zeros((len(times), len(knots)))
    spread[rows, before], spread[rows, before + 1] = weights * (1 - share), weights * share
    return spread
