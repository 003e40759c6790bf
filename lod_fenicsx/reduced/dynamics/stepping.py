"""Time integration of a system. Both schemes are of second order, and take any steps."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from .signals import Signal, lagged
from .system import System

# A heat step has three implicit stages with one matrix. This γ makes it multiply a mode by
# (1 − b z)² / (1 + γ z)³, which is never negative and tends to zero: so nothing rings. The other entries give
# second order, also to the rate of a stiff mode, on which flows depend.
GAMMA = 1 / (3 + 6**0.5)
_A = GAMMA + 6 * GAMMA**2 * (1 - GAMMA)
TABLEAU = np.array([[0, 0, 0], [_A, 0, 0], [1 - GAMMA - 1 / (6 * _A), 1 / (6 * _A), 0]])  # below the diagonal
JUST_BEFORE = 1 - 1e-9  # A step ends here, so that a jump at one of the times belongs to the next.

type Track = Callable[[range], Iterable[int]]


class History(NamedTuple):
    """A row for each time."""

    coefficients: np.ndarray
    weights: np.ndarray
    outputs: np.ndarray


def heat(system: System, times: np.ndarray, signal: Signal, initial: np.ndarray, track: Track) -> History:
    """It advances the stored heat p = M c + N w, which is continuous even where w jumps."""
    steps, is_load = np.diff(times), system.terminals.is_load
    ends = GAMMA, GAMMA + _A, JUST_BEFORE
    stages, w = [signal(times[:-1] + end * steps) for end in ends], signal(times)
    w[1:, is_load] = stages[-1][:, is_load]  # A load has had no time to act at the instant of its jump.
    jumps = w[1:] - stages[-1]
    has_jump = (np.abs(jumps) > 1e-6 * np.abs(w).max(axis=0)).any(axis=1)

    c = np.empty((len(times), system.dim))
    c[0] = system.project(initial, w[0])
    p, gains = system.mass(c[0]) + system.N @ w[0], np.zeros((3, system.dim))
    for n in track(range(len(steps))):
        tau, start = GAMMA * steps[n], p
        for i, stage in enumerate(stages):
            known, held = start + TABLEAU[i] @ gains, system.N @ stage[n]
            c[n + 1] = system.solve(tau, known + tau * (system.R @ stage[n]) - held)
            p = system.mass(c[n + 1]) + held
            gains[i] = (p - known) / GAMMA
        if has_jump[n]:
            c[n + 1] -= system.solve(0, system.N @ jumps[n])

    outputs = c @ system.C.T + w @ system.D.T
    # At a jump the residual is that of the jump, and no guide to the error.
    at_jump = 1 + np.flatnonzero(has_jump)
    outputs[at_jump] = c[at_jump] @ system.plain_C.T + w[at_jump] @ system.plain_D.T
    if system.E.any():
        outputs += signal.derivatives(times)[0] @ system.E.T
    return History(c, w, outputs)


def wave(
    system: System,
    times: np.ndarray,
    signal: Signal,
    initial: np.ndarray,
    velocity: np.ndarray,
    damping: tuple[float, float],
    track: Track,
) -> History:
    """The trapezoidal rule for q = M c + N w and its rate v. Without damping it keeps the energy."""
    (alpha, beta), steps, basis = damping, np.diff(times), system.basis
    is_load, is_flow = system.terminals.is_load, system.terminals.is_flow
    given = signal(times)
    rates, accelerations = signal.derivatives(times if is_flow.any() else times[:2])
    # Under damping by β a, a load's static response lags behind it. In a body at rest, it has yet to start.
    rate = np.where(is_load & (beta > 0 and not basis.mesh.is_anywhere(velocity.any())), 0, rates[0])
    w = np.where(is_load, lagged(times, given, beta, rate), given)

    c = np.empty((len(times), system.dim))
    c[0] = system.project(initial, w[0])
    velocity = np.where(basis.condensation.stiffness.fixed, system.boundary_values(rate), velocity)
    q, v = system.mass(c[0]) + system.N @ w[0], system.mass(system.project(velocity, rate)) + system.N @ rate
    force = system.R @ w[0] - system.stiffness(c[0])

    for n in track(range(len(steps))):
        h, held, load = steps[n], system.N @ w[n + 1], system.R @ w[n + 1]
        inertia = 2 / h + alpha
        tau = (h / 2 + beta) / inertia
        c[n + 1] = system.solve(tau, q - held + tau * load + (2 * v + (h / 2 - beta) * force) / inertia)
        change = system.mass(c[n + 1]) + held - q
        q, v, force = q + change, 2 * change / h - v, load - system.stiffness(c[n + 1])

    # An undamped wave reports the very functions that keep its energy.
    C, D = (system.C, system.D) if alpha or beta else (system.plain_C, system.plain_D)
    outputs = c @ C.T + w @ D.T
    if beta and len(steps):  # A flow is that of u + β u'. Its terms cancel, so only their sum is differenced.
        outputs[:, is_flow] += beta * np.gradient(
            outputs[:, is_flow], times, axis=0, edge_order=2 if len(steps) > 1 else 1
        )
    if is_flow.any():
        outputs += (accelerations + alpha * rates) @ system.E.T
    return History(c, w, outputs)
