"""The error of a run, from a model that a few fine solves have enriched just where the run needs it.

The run leaves a residual on the fine mesh. The responses to random mixtures of that residual are the
functions that the basis lacks. With them added, the run is repeated on its own steps and on shorter ones.
"""

from collections.abc import Callable, Iterator
from math import ceil

import numpy as np

from ...runtime.parallel import on_root, warn
from ...runtime.rows import starts_of
from .ansatz import Ansatz
from .course import Course
from .krylov import orthonormalising, reductions
from .pencils import MOST_DENSE, SparsePencil
from .signals import Signal
from .stepping import Start, Track
from .system import Couplings, StateSpace

PROBES = 6  # mixtures in a round, each from its own stretch of the run
MOST_ROUNDS = 4
DEPTH = 3  # of the Krylov space from what happens at once
SENSED = 3  # So many outputs, or mixtures of them, join that space.
ENOUGH = 0.9  # The rounds end once the functions hold this share of the energy of a new round's responses.
TOO_LITTLE = 1 / 3  # With less than this share, the error in space may be off by more than a factor of 3.
NEW = 1e-6  # A function that the others span up to this share of its energy is left out.
SUBSTEPS = 3  # They take away eight ninths of the error in time.
MOST_SUBSTEPS = 30  # after a jump
SMALL = 1000  # Up to this dimension, all eigenvectors cost less than the search for a reduction.
SETTLED = 0.15  # A reduction is large enough once doubling it changes the error by less than this share,
NO_ERROR = 1e-9  # or by less than this share of the output's peak.

type FineSolve = Callable[[np.ndarray], np.ndarray]


def relative_errors(
    ansatz: Ansatz, system: StateSpace, course: Course, solve: FineSolve, track: Track
) -> np.ndarray:
    """For each output, its largest error over its largest change. `solve` answers rows of fine loads."""
    equation, signal, outputs = course.equation, course.signal, course.history.outputs
    if len(outputs) == 1:
        return np.zeros(outputs.shape[1])
    lacking = Lacking(ansatz, system, solve)
    share = lacking.gather(course)
    richer, start = _enriched(ansatz, system, lacking.functions, course)
    del lacking

    def repeated(system: StateSpace, signal: Signal) -> np.ndarray:
        return equation.history(system, signal, start, track, keep=False).outputs

    in_space, floor = np.full_like(outputs, np.inf), NO_ERROR * np.abs(outputs).max(axis=0)
    for small in _reduced(richer, course, start):
        previous, in_space = in_space, outputs - repeated(small, signal)
        change, size = np.abs([in_space - previous, in_space])[:, 1:].max(axis=1)
        if not ansatz.mesh.is_anywhere(np.any(change > SETTLED * size + floor)):
            break
    parts = _substeps(signal)
    in_time = outputs - in_space - repeated(small, signal.refined(parts))[starts_of(parts)]

    # Random functions that hold a share of what the basis lacks show that share of the error.
    misses = in_time + in_space / share
    misses[0] = 0  # The first values are given.
    errors = np.abs(misses).max(axis=0)
    if share < TOO_LITTLE and np.any(size / share > errors / 3):
        warn(
            "The run holds too many different shapes for its error to be estimated from a few fine solves. "
            "The estimate may be far off: compare with a space that has a larger max_eigenvalue."
        )
    if signal.rough:
        warn(
            f"The weight of input {signal.rough[0]} changes within a step in a way that the run has not "
            "seen, so the estimate may be far off. Put its jumps on `times`, or take shorter steps."
        )
    scales = _scales(outputs, misses)
    return np.divide(errors, scales, out=np.zeros_like(errors), where=scales > 0)


class Lacking:
    """Fine functions that the basis lacks for a run.

    Attributes:
        functions: As rows, orthonormal in m + τ a.
    """

    def __init__(self, ansatz: Ansatz, system: StateSpace, solve: FineSolve) -> None:
        self._ansatz, self._system, self._solve = ansatz, system, solve
        self._random = np.random.default_rng(0)
        self.functions = np.zeros((0, len(ansatz.mesh.dofs)))

    def gather(self, course: Course) -> float:
        """Tells which share of all that is lacking the functions hold in the end, by energy."""
        # What happens at once excites all scales. A Krylov space sorts them by how fast they are.
        latest = self._sudden(course)
        if course.signal.jumps().any() or course.lost_shares.any() or course.signal.at[0].any():
            latest = np.vstack([latest, self._sensed()])
        latest = self._add(latest)[0]
        for _ in range(DEPTH):
            latest = self._add(self._responses(self._ansatz.mass(latest)))[0]
        for rounds in range(MOST_ROUNDS):
            found = self._add(self._responses(self._residuals(course)))[1]
            if rounds and found >= ENOUGH:
                break
        # The last round was measured before it was added.
        return max(1 - (1 - found) ** ((rounds + 1) / rounds), 0.01)

    def _sudden(self, course: Course) -> np.ndarray:
        """What is lost of the initial values, and what the model moves at once where the weights jump."""
        jumps = course.signal.jumps()
        jumps[0] = course.signal.within(1)[0] - course.start.weights  # Even a ramp begins at once.
        count = min(2, int(jumps.any(axis=0).sum()), int(jumps.any(axis=1).sum()))
        w = self._random.normal(size=(count, len(jumps))) @ jumps
        moved = self._ansatz.functions(-w @ self._system.held, w)
        sudden = np.vstack([course.lost, moved]) * ~self._ansatz.stiffness.fixed
        return sudden[[self._ansatz.mesh.is_anywhere(row.any()) for row in sudden]]

    def _sensed(self) -> np.ndarray:
        """What the basis lacks of the outputs' adjoints, or of a few mixtures of them."""
        ansatz, count = self._ansatz, len(self._system.C)
        mixes = np.eye(count)
        if count > SENSED:
            sizes = np.sqrt(np.abs(ansatz.adjoint_outputs.diagonal()))
            mixes = self._random.normal(size=(SENSED, count)) / np.where(sizes > 0, sizes, 1)
        held = self._system.pencil.solve(0, mixes @ ansatz.couplings.adjoint_masses)
        return ansatz.functions(-held, None, mixes) * ~ansatz.stiffness.fixed

    def _residuals(self, course: Course) -> np.ndarray:
        """Of mixtures of the times, up to the inertia of the basis functions."""
        ansatz, count = self._ansatz, len(course.history.states)
        stretches = np.arange(count - 1) * PROBES // (count - 1)
        mixes = self._random.normal(size=count - 1) * (stretches == np.unique(stretches)[:, None])
        mixes = np.pad(mixes, [(0, 0), (1, 0)])
        c, w = course.coefficients(mixes)
        rates = mixes @ course.signal.derivatives()[course.equation.order - 1]
        of_inputs = ansatz.functions(-rates @ self._system.held, rates)
        return ansatz.loads(w) - ansatz.energy(ansatz.functions(c, w)) - ansatz.mass(of_inputs)

    def _responses(self, loads: np.ndarray) -> np.ndarray:
        """To what the inertia of the basis functions does not take up of the loads."""
        ansatz = self._ansatz
        if not len(loads):
            return loads
        taken = ansatz.functions(self._system.pencil.solve(0, ansatz.at_basis(loads)))
        return self._solve((loads - ansatz.mass(taken)) * ~ansatz.stiffness.fixed)

    def _add(self, functions: np.ndarray) -> tuple[np.ndarray, float]:
        """Gives what is new in them, and the share of their energy that was not, on average."""
        ansatz = self._ansatz
        loads = ansatz.mass(functions) + self._system.tau * ansatz.energy(functions)
        gram, known = ansatz.products(loads, functions), ansatz.products(loads, self.functions)
        energies = gram.diagonal()
        mixes = on_root(ansatz.mesh.comm, lambda: orthonormalising(gram - known @ known.T, energies, NEW))
        new = mixes @ functions - mixes @ known @ self.functions
        self.functions = np.vstack([self.functions, new])
        shares = np.vecdot(known, known)[energies > 0] / energies[energies > 0]
        return new, min(float(shares.mean()), 1) if len(shares) else 1


def _enriched(
    ansatz: Ansatz, system: StateSpace, functions: np.ndarray, course: Course
) -> tuple[StateSpace, Start]:
    """The system whose basis has these functions too, and the run's start in it."""
    pencil, tau = system.pencil, system.tau
    assert isinstance(pencil, SparsePencil)
    moments = ansatz.at_basis(initial := ansatz.mass(course.initial))
    if not len(functions):
        return system, Start(moments, course.start.weights)
    blocks = np.array_split(functions, ceil(len(functions) / PROBES))  # One at a time, to save memory
    of_blocks, *with_basis = zip(*map(ansatz.couplings_of, blocks))
    sides = np.array([np.vstack(rows) for rows in with_basis])
    corners = np.array(
        [
            np.vstack([ansatz.products(times(each), functions) for each in blocks])
            for times in (ansatz.mass, ansatz.energy)
        ]
    )

    # A basis that is nearly the whole fine space spans some of the functions.
    side, corner = sides[0] + tau * sides[1], corners[0] + tau * corners[1]
    beyond = corner - side @ pencil.solve(tau, side).T
    mixes = on_root(pencil.comm, lambda: orthonormalising(beyond, corner.diagonal(), NEW))
    masses, energies = np.concatenate([mixes @ sides, mixes @ corners @ mixes.T], axis=2)
    fields = zip(ansatz.couplings, *of_blocks)
    couplings = Couplings(*(np.hstack([old, np.hstack(new) @ mixes.T]) for old, *new in fields))
    richer = StateSpace.of(
        pencil.extended(masses, energies), couplings, ansatz.feedthrough, system.is_load, system.is_flow, tau
    )
    moments = np.hstack([moments, ansatz.products(initial, functions) @ mixes.T])
    return richer, Start(moments, course.start.weights)


def _reduced(system: StateSpace, course: Course, start: Start) -> Iterator[StateSpace]:
    """Small systems whose outputs approach the system's, from its outputs or its inputs, which are fewer."""
    assert isinstance(system.pencil, SparsePencil)
    is_used = course.history.weights.any(axis=0) | course.signal.within(0.5).any(axis=0)
    of_inputs = np.vstack([system.B[is_used], start.moments[start.moments.any(axis=1)]])
    loads = min(system.plain_C if course.equation.is_plain else system.C, of_inputs, key=len)
    if (dim := system.pencil.dim) > SMALL:
        most = dim // 8 if dim <= MOST_DENSE else dim // 3  # Beyond that, the whole is cheaper.
        yield from map(system.on, reductions(system.pencil, loads, system.tau, most))
    yield system.for_steps(course.signal.steps.repeat(1 + SUBSTEPS))


def _substeps(signal: Signal) -> np.ndarray:
    """For each step. The start and the jumps excite fast modes, which need more."""
    is_sudden = signal.jumps().any(axis=1)
    is_sudden[0] = True
    more = min(max(len(is_sudden), 2 * MOST_SUBSTEPS) // int(is_sudden.sum()), MOST_SUBSTEPS - SUBSTEPS)
    return SUBSTEPS + more * is_sudden


def _scales(outputs: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """How far each true output gets from its first value. For one that stays within its error, its peak."""
    exact = outputs - misses
    changes, peaks = np.abs([exact - exact[0], exact]).max(axis=1)
    is_still = changes < np.minimum(0.1 * np.abs(misses).max(axis=0), 1e-3 * peaks) + NO_ERROR * peaks
    return np.where(is_still, peaks, changes)
