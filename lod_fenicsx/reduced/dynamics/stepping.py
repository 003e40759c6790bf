"""Time integration of a system. Both schemes are of second order, and take any steps."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from .signals import GAMMA, NODES, Signal, lagged
from .system import StateSpace

# A heat step has three implicit stages with one matrix. Its γ makes it multiply a mode by
# (1 − b z)² / (1 + γ z)³, which is never negative and tends to zero: so nothing rings. The other entries give
# second order, also to the rate of a stiff mode, on which flows depend.
_A = NODES[2] - GAMMA
TABLEAU = np.array([[0, 0, 0], [_A, 0, 0], [1 - GAMMA - 1 / (6 * _A), 1 / (6 * _A), 0]])  # below the diagonal
BATCH = 64  # steps whose loads are formed in one product

type Track = Callable[[range], Iterable[int]]


class Start(NamedTuple):
    """The state at the first time.

    Attributes:
        moments: m(u, ·) at the basis functions, and for a wave m(u', ·) in a second row.
        weights: How much of each u_i is in u. A load that has just been switched on has had no time to act.
    """

    moments: np.ndarray
    weights: np.ndarray


class History(NamedTuple):
    """A row for each time. `states` has none, unless they are asked for."""

    states: np.ndarray
    weights: np.ndarray
    outputs: np.ndarray


@dataclass(frozen=True)
class Heat:
    order: ClassVar[int] = 1
    is_plain: ClassVar[bool] = False

    def history(self, system: StateSpace, signal: Signal, start: Start, track: Track, keep: bool) -> History:
        given, before = signal.at_times(), np.vstack([start.weights, signal.within(1)])
        w = np.where(system.is_load, before, given)
        states, corrected, plain = _observe(system, self._states(system, signal, start, track), w, keep)
        # At a jump of boundary values the residual is that of the jump, and no guide to the error.
        has_jump = (np.abs(w - before) > signal.noise()).any(axis=1)
        outputs = np.where(has_jump[:, None], plain, corrected)
        if system.E.any():
            outputs += signal.derivatives()[0] @ system.E.T
        return History(states, w, outputs)

    def _states(self, system: StateSpace, signal: Signal, start: Start, track: Track) -> Iterator[np.ndarray]:
        pencil, steps = system.pencil, signal.steps
        (stored,), gains = pencil.loads(start.moments), np.zeros((3, pencil.dim))
        yield pencil.solve(0, stored)
        stages = np.stack([signal.within(node) for node in NODES[1:]], axis=1)
        for n, loads in zip(track(range(len(steps))), _loads(system, stages)):
            tau, first = GAMMA * steps[n], stored
            for i, load in enumerate(loads):
                known = first + TABLEAU[i] @ gains
                x = pencil.solve(tau, known + tau * load)
                stored = pencil.mass(x)
                gains[i] = (stored - known) / GAMMA
            yield x


@dataclass(frozen=True)
class Wave:
    """The trapezoidal rule, with the damping α m + β a. Without damping it keeps the energy."""

    alpha: float
    beta: float
    order: ClassVar[int] = 2

    @property
    def is_plain(self) -> bool:
        """An undamped wave reports the very functions that keep its energy."""
        return not (self.alpha or self.beta)

    def history(self, system: StateSpace, signal: Signal, start: Start, track: Track, keep: bool) -> History:
        steps, beta, is_load, is_flow = signal.steps, self.beta, system.is_load, system.is_flow
        # Under damping by β a, a load's static response lags behind it.
        of_loads = lagged(steps, signal.within(0), signal.within(1), beta, start.weights)
        w = np.where(is_load, of_loads, signal.at_times())
        states, corrected, plain = _observe(system, self._states(system, signal, start, track), w, keep)
        outputs = plain if self.is_plain else corrected
        if beta and len(steps):
            # A flow is that of u + β u'. Its terms cancel, so only their sum is differenced.
            flows = outputs[:, is_flow]
            rates = np.gradient(flows, signal.times, axis=0, edge_order=2 if len(steps) > 1 else 1)
            outputs[:, is_flow] += beta * rates
        E = system.E * is_flow[:, None] if self.is_plain else system.E
        if E.any():
            rates, accelerations = signal.derivatives()
            inertia = accelerations + self.alpha * rates
            inertia = np.where(is_load, self._lagged(steps, inertia), inertia) @ E.T
            outputs += np.where(is_flow, inertia, self._lagged(steps, inertia))
        return History(states, w, outputs)

    def _lagged(self, steps: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return lagged(steps, rows[:-1], rows[1:], self.beta, rows[0])

    def _states(self, system: StateSpace, signal: Signal, start: Start, track: Track) -> Iterator[np.ndarray]:
        pencil, steps, after, before = system.pencil, signal.steps, signal.within(0), signal.within(1)
        # Boundary values also act by their rate, through β a. So a jump of theirs is a kick.
        viscous = self.beta * ~system.is_load
        kicks = viscous * (after - np.vstack([start.weights, before])[:-1])
        impulses = steps[:, None] * (after + before) / 2 + viscous * (before - after)

        stored, momentum = pencil.loads(start.moments)
        yield (x := pencil.solve(0, stored))
        loads = _loads(system, np.stack([kicks, impulses], axis=1))
        for n, (kick, impulse) in zip(track(range(len(steps))), loads):
            h, momentum = steps[n], momentum + kick
            inertia = 2 / h + self.alpha
            rhs = 2 * momentum + impulse - h * pencil.stiffness(x)
            change = pencil.solve((h / 2 + self.beta) / inertia, rhs / inertia)
            x, momentum = x + change, 2 / h * pencil.mass(change) - momentum
            yield x


type Equation = Heat | Wave


def _loads(system: StateSpace, weights: np.ndarray) -> Iterator[np.ndarray]:
    """For each step, the loads of its rows of weights."""
    for first in range(0, len(weights), BATCH):
        yield from np.tensordot(weights[first : first + BATCH], system.B, 1)


def _observe(
    system: StateSpace, states: Iterator[np.ndarray], w: np.ndarray, keep: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states, if they are to be kept, and the corrected and the plain outputs."""
    kept, C = np.empty((len(w) * keep, system.pencil.dim)), np.vstack([system.C, system.plain_C])
    outputs = w @ np.vstack([system.D, system.plain_D]).T
    for n, x in enumerate(states):
        outputs[n] += C @ x
        kept[n : n + keep] = x
    corrected, plain = np.hsplit(outputs, 2)
    return kept, corrected, plain
