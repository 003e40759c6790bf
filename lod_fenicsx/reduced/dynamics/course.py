"""A run from the inside: how it starts from fine functions, and the fine functions that it leads to."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from .ansatz import Ansatz
from .krylov import orthonormalising
from .signals import Signal
from .stepping import Equation, History, Start, Track, Wave
from .system import StateSpace

UNRESOLVED = 0.05  # The share of an initial value, in the norm of m, whose loss is warned of


class Course(NamedTuple):
    """All that a run was made from, and what it found.

    Attributes:
        offset: A constant, such as 293 K, which the run has left out of u. It is the last input's weight.
        initial: u at the first time, less the offset, and for a wave u' in a second row.
        lost: What the model does not hold of those rows.
        lost_shares: Their norms in m, over those of the given functions.
        stepped: The system in the coordinates of the history.
    """

    equation: Equation
    signal: Signal
    offset: float
    initial: np.ndarray
    lost: np.ndarray
    lost_shares: np.ndarray
    start: Start
    stepped: StateSpace
    history: History

    def coefficients(self, mixes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The c and w of mixtures of the times."""
        w = mixes @ self.history.weights
        return self.stepped.pencil.coefficients(mixes @ self.history.states) - w @ self.stepped.held, w

    def function(self, ansatz: Ansatz, i: int) -> np.ndarray:
        """The broken function at a time."""
        if i == 0:
            return self.offset + self.initial[0]
        x, w, outputs = (rows[i] for rows in self.history)
        c = self.stepped.pencil.coefficients(x) - w @ self.stepped.held
        return self.offset + ansatz.function_with(c, w, outputs, ~self.stepped.is_flow)


class Nearest(NamedTuple):
    """The function of the model that stands for a fine one."""

    x: np.ndarray
    w: np.ndarray
    lost: np.ndarray
    lost_square: float  # in the norm of m


def follow(
    ansatz: Ansatz, system: StateSpace, equation: Equation, signal: Signal, given: np.ndarray, track: Track
) -> Course:
    """Run from the rows of u and, for a wave, u'. Their Dirichlet dofs take the boundary values."""
    fixed, weights = ansatz.stiffness.fixed, np.array([signal.at_times()[0], signal.derivatives()[0][0]])
    weights = weights[: equation.order]
    initial = np.where(fixed, ansatz.boundary_values(weights), given)
    sizes = ansatz.products(ansatz.mass(initial), initial).diagonal()
    offset = weights[0, -1] = _offset(ansatz, initial[0])
    initial[0] -= offset
    signal = replace(signal, constants=(1, offset))

    if isinstance(equation, Wave):
        rate = _project(ansatz, system, initial[1], weights[1])
        lagging = weights[0] - equation.beta * rate.w * system.is_load
        projections = [_project(ansatz, system, initial[0], lagging), rate]
    else:
        projections = [_project(ansatz, system, initial[0], weights[0])]
    x, w, lost, squares = map(np.array, zip(*projections))
    start, stepped = Start(system.pencil.mass(x), w[0]), system.for_steps(signal.steps)
    history = equation.history(stepped, signal, start, track, keep=True)
    history.outputs[0, ~system.is_flow] = ansatz.plain_outputs(offset + initial[0])[~system.is_flow]
    shares = np.sqrt(np.abs(np.divide(squares, sizes, out=np.zeros(len(sizes)), where=sizes > 0)))
    return Course(equation, signal, offset, initial, lost, shares, start, stepped, history)


def _offset(ansatz: Ansatz, u: np.ndarray) -> float:
    """The value of u that is nearest to zero. Under a reaction term, the inputs' own functions hold it."""
    if ansatz.mesh.block > 1 or ansatz.stiffness.reacts:
        return 0.0
    comm = ansatz.mesh.comm
    low, top = comm.allreduce(u.min(initial=np.inf), MPI.MIN), comm.allreduce(u.max(initial=-np.inf), MPI.MAX)
    return float(np.clip(0, low, top))


def _project(ansatz: Ansatz, system: StateSpace, u: np.ndarray, w: np.ndarray) -> Nearest:
    """The nearest in m + τ a, which keeps stiff parts smooth. If that loses much of u, the nearest in m.

    Where u is beyond the range, its energy would outweigh its mass, and a larger space could lose more.
    """
    found = _nearest(ansatz, system, u, w, system.tau)
    is_resolved = found.lost_square <= UNRESOLVED**2 * ansatz.products(ansatz.mass(u), u)
    return found if is_resolved else _nearest(ansatz, system, u, w, 0.0)


def _nearest(ansatz: Ansatz, system: StateSpace, u: np.ndarray, w: np.ndarray, tau: float) -> Nearest:
    """In m + τ a.

    A load may have acted on u for long, or begin only now. The u_i of some loads are left out, if that halves
    what is lost.
    """
    pencil, of_boundary, of_loads = system.pencil, w * ~system.is_load, np.diag(w)[system.is_load & (w != 0)]
    if not ansatz.mesh.is_anywhere(u.any()) and not of_boundary.any():
        return Nearest(np.zeros(pencil.dim), 0 * w, 0 * u, 0.0)

    def norm(rows: np.ndarray) -> np.ndarray:
        return ansatz.mass(rows) + tau * ansatz.energy(rows)

    parts = -ansatz.functions(np.zeros((1 + len(of_loads), pencil.dim)), np.vstack([of_boundary, of_loads]))
    parts[0] += u
    c = pencil.solve(tau, ansatz.at_basis(norm(parts)))
    lost = parts - ansatz.functions(c)
    gram = ansatz.products(norm(lost), lost)
    unit = orthonormalising(gram[1:, 1:], gram.diagonal()[1:], 1e-10)
    has_acted = np.append(True, -unit.T @ unit @ gram[0, 1:] > 1 / 2)
    has_acted |= has_acted @ gram @ has_acted > gram.sum() / 4
    w, lost = of_boundary + has_acted[1:] @ of_loads, has_acted @ lost
    return Nearest(has_acted @ c + w @ system.held, w, lost, float(ansatz.products(ansatz.mass(lost), lost)))
