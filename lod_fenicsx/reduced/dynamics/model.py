"""The model and the run that users hold."""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from dolfinx import fem
from numpy.typing import ArrayLike

from ...correctors.sweep import Patches
from ...fine.assembler import times as product
from ...fine.inertia import Inertia
from ...fine.spaces import check_function
from ...interpolation.one_mesh import OneMeshScheme
from ...multiscale.bases import Request
from ...multiscale.method import Method
from ...multiscale.responses import Inputs, stack
from ...results.series import write_series
from ...runtime.files import replacing
from ...runtime.memory import require_memory
from ...runtime.parallel import on_root, warn
from ..terminals import Input, InputList, Output, OutputList, Parts
from . import frequencies, stepping
from .moving import MovingSource, snapshots
from .signals import Signal, Weights, ascending, check_damping
from .system import System, Terminals

UNRESOLVED = 0.05  # The share of an initial value, in the norm of m, whose loss is warned of
RICHER = 2  # The range of the model that a run's error is estimated by, over this one's
SETTLED = 0.1  # An estimate is taken once doubling that model's reduction changes it by less than this share,
NO_ERROR = 1e-8  # or by less than this share of the output's peak.


class Model:
    """m(u', v) + a(u, v) = Σ_i w_i(t) L_i(v), or the same with u'', on a multiscale space.

    It keeps the coefficient and the data that it was made with. All calls are collective.
    """

    def __init__(
        self, method: Method, inputs: Sequence[Input | MovingSource], outputs: Sequence[Output]
    ) -> None:
        if method.setting.inertia is None:
            raise ValueError(
                "A model needs a space with `mass` and `max_eigenvalue`. One from a file needs `mass` again."
            )
        if not isinstance(inputs, Sequence) or isinstance(inputs, str):
            raise ValueError(
                "inputs must be a list, of linear forms, Dirichlet conditions or moving sources."
            )
        self._setting, self._layers, self._mesh = method.setting, method.layers, method.mesh
        self._snapshots = [
            ascending(each.times) if isinstance(each, MovingSource) else None for each in inputs
        ]
        entries: list[Input | Parts] = []
        for each in inputs:
            entries += snapshots(method.problem.assembler, each) if isinstance(each, MovingSource) else [each]
        input_list, output_list = InputList(method, entries, "inputs"), OutputList(method, outputs)
        vectors, flows = output_list.read()
        functionals = stack(vectors)
        terminals = Terminals(
            input_list.read(method.problem.dirichlet.values()),
            functionals,
            Inputs(functionals, flows.data),
            output_list.prescribed(input_list)(),
            is_flow=np.isin(np.arange(output_list.count), list(output_list.flows)),
            is_load=~np.isin(np.arange(len(entries) + 1), [*input_list.conditions, len(entries)]),
        )
        self._system = _system(method, method.setting.inertia, terminals)

    def heat(self, times: ArrayLike, weights: Weights, initial: fem.Function | None = None) -> "Run":
        """Solve m(u', v) + a(u, v) = Σ_i w_i(t) L_i(v).

        Args:
            times: Ascending, and not necessarily evenly. They are the steps, so they set the error in time.
            weights: Gives a number for each input at any time. Put its jumps on `times`.
            initial: u at the first time, except at the Dirichlet dofs. By default zero.
        """
        times, signal, u = self._start(times, weights, initial)
        signal.warn_if_fast(times, self._system.inertia.max_eigenvalue, "that weight's rate")
        return self._run(times, partial(stepping.heat, signal=signal, initial=u), u, initial is not None)

    def wave(
        self,
        times: ArrayLike,
        weights: Weights,
        initial: fem.Function | None = None,
        velocity: fem.Function | None = None,
        damping: tuple[float, float] = (0, 0),
    ) -> "Run":
        """Solve m(u'', v) + α m(u', v) + β a(u', v) + a(u, v) = Σ_i w_i(t) L_i(v), for damping = (α, β).

        `velocity` is u' at the first time, and the rest is as for `heat`.
        """
        damping, v = check_damping(damping), self._broken(velocity, "velocity")
        times, signal, u = self._start(times, weights, initial)
        signal.warn_if_fast(times, self._system.inertia.max_eigenvalue**0.5, "that weight's ω²")
        if velocity is not None:
            system, free = self._system, np.where(self._setting.problem.fixed, 0, v)
            still = np.zeros(system.D.shape[1])
            self._warn_if_lost(free, system.function(system.project(free, still), still), "velocity")
        integrate = partial(stepping.wave, signal=signal, initial=u, velocity=v, damping=damping)
        return self._run(times, integrate, u, initial is not None)

    def harmonic(
        self, omegas: ArrayLike, amplitudes: ArrayLike, damping: tuple[float, float] = (0, 0)
    ) -> np.ndarray:
        """The complex outputs of the steady wave, indexed [frequency, output].

        Input i has the weight amplitudes[i] exp(iωt). The space's own Dirichlet values do not count.
        """
        system = self._system
        omegas = np.array(omegas, float, ndmin=1)
        amplitudes = np.array(amplitudes, complex, ndmin=1)
        if any(knots is not None for knots in self._snapshots):
            raise ValueError("A moving source has no harmonic response. Make a model without it.")
        if omegas.ndim != 1 or not len(omegas) or not np.isfinite(omegas).all():
            raise ValueError("omegas must be a list of finite angular frequencies, and not empty.")
        if amplitudes.shape != (len(self._snapshots),) or not np.isfinite(amplitudes).all():
            raise ValueError(
                f"amplitudes must be {len(self._snapshots)} finite numbers, not NaN: one for each input."
            )
        if not omegas.all() and system.basis.condensation.stiffness.null_space.size:
            raise ValueError("Nothing holds the body, so it has no response at ω = 0. Leave that out.")
        if (top := np.square(omegas).max()) > system.inertia.max_eigenvalue * (1 + 1e-9):
            warn(
                f"ω² = {top:.3g} is beyond the model's range, "
                f"max_eigenvalue={system.inertia.max_eigenvalue:g}. "
                "The response there may be far off: build the space with twice the largest ω²."
            )
        with self._setting.monitor.phase("frequencies"):
            return frequencies.harmonic(system, omegas, np.append(amplitudes, 0), check_damping(damping))

    def matrices(self) -> dict[str, Any]:
        """M x' + K x = B w and y = C x + D w + E w', as SciPy and NumPy arrays on every rank.

        For an undamped wave, read x'' and w''. Only flows have an E. The last input is the space's own
        Dirichlet values, whose weight is 1. A moving source is one input for each of its snapshots.
        """
        system = self._system
        R, N = (sp.csr_array(each).toarray() for each in (system.R, system.N))
        held, (M, K) = system.solve(0, N.T).T, map(sp.csc_array, system.pencil.matrices())
        B, D = R + K @ held, system.D - system.C @ held
        return {"M": M, "K": K, "B": B, "C": system.C.copy(), "D": D, "E": system.E.copy()}

    def export(self, path: str | PathLike[str]) -> None:
        """Write the `matrices` to a MATLAB file, which `scipy.io.loadmat` opens."""
        matrices = self.matrices()

        def write() -> None:
            with draft.open("wb") as file:
                scipy.io.savemat(file, matrices)

        with replacing(path, self._mesh.comm) as draft:
            on_root(self._mesh.comm, write)

    def _start(
        self, times: ArrayLike, weights: Weights, initial: fem.Function | None
    ) -> tuple[np.ndarray, Signal, np.ndarray]:
        times, signal = ascending(times), Signal(self._mesh.comm, weights, self._snapshots)
        size = 8 * len(times) * (self._system.basis.dim + 8 * self._system.D.shape[1])
        require_memory(self._mesh.comm, size, "The run", "Split it into shorter ones.")
        values = self._system.boundary_values(signal(times[:1])[0])
        return times, signal, np.where(self._setting.problem.fixed, values, self._broken(initial, "initial"))

    def _broken(self, function: fem.Function | None, name: str) -> np.ndarray:
        """A Function of another space on the same mesh is interpolated."""
        mesh = self._mesh
        if function is None:
            return np.zeros(len(mesh.dofs))
        if (
            isinstance(function, fem.Function)
            and function.function_space.mesh is mesh.V.mesh
            and function.ufl_shape == mesh.V.value_shape
        ):
            other, function = function, fem.Function(mesh.V)
            function.interpolate(other)
        check_function(function, name, mesh.V)
        if mesh.is_anywhere(not np.isfinite(values := mesh.pull(function.x.array)).all()):
            raise ValueError(f"{name} has NaN or infinite values.")
        return values

    def _run(
        self,
        times: np.ndarray,
        integrate: Callable[..., stepping.History],
        initial: np.ndarray,
        is_given: bool,
    ) -> "Run":
        mesh, monitor = self._mesh, self._setting.monitor

        def history(system: System, times: np.ndarray) -> tuple[System, stepping.History]:
            with monitor.phase("time steps"):
                system = system.for_steps(np.diff(times))
                found = integrate(system, times, track=monitor.track_if_long)
            exact, is_plain = np.zeros(len(system.C)), ~system.terminals.is_flow
            for T, (keys, rows) in system.terminals.functionals.items():
                exact[keys] += rows @ initial[mesh.dofs_of(T)]
            found.outputs[0, is_plain] = mesh.comm.allreduce(exact)[is_plain]
            return system, found

        def errors() -> np.ndarray:
            # Halving the steps takes off three quarters of their error, and a richer space no less.
            halved = np.interp(np.arange(2 * len(times) - 1) / 2, np.arange(len(times)), times)
            in_time = outputs - history(self._system, halved)[1].outputs[::2]
            misses, floor = np.full_like(outputs, np.inf), NO_ERROR * np.abs(outputs).max(axis=0)
            for richer in self._richer().for_outputs():
                before, misses = misses, 4 / 3 * (in_time + outputs - history(richer, times)[1].outputs)
                change, size = np.abs([misses - before, misses]).max(axis=1)
                if not mesh.is_anywhere(np.any(change > SETTLED * size + floor)):
                    break
            return misses

        system, (c, w, outputs) = history(self._system, times)
        if is_given:
            self._warn_if_lost(initial, system.function(c[0], w[0]), "initial value")
        return Run(
            times.copy(),
            outputs.copy(),
            lambda i: mesh.function(system.function(c[i], w[i], outputs[i]) if i else initial),
            errors,
        )

    def _warn_if_lost(self, given: np.ndarray, kept: np.ndarray, name: str) -> None:
        rows = np.array([given - kept, given])
        lost, size = self._mesh.comm.allreduce(
            np.vecdot(rows, product(self._mesh, self._system.inertia.blocks, rows))
        )
        if lost > UNRESOLVED**2 * size > 0:
            warn(
                f"{(lost / size) ** 0.5:.0%} of the {name} is beyond the model's range, and is lost. "
                "Build the space with a larger max_eigenvalue."
            )

    def _richer(self) -> System:
        """The same problem on a space with more modes, and with at least two layers."""
        system, setting = self._system, self._setting
        inertia = Inertia(
            system.inertia.blocks, system.inertia.stamps, RICHER * system.inertia.max_eigenvalue
        )
        layers = None if self._layers is None else max(2, self._layers)
        method = Method(
            setting, OneMeshScheme(setting.problem, inertia=inertia), Patches(setting.monitor, layers)
        )
        method.start_from(system.basis.condensation.stiffness)
        return _system(method, inertia, system.terminals)


def _system(method: Method, inertia: Inertia, terminals: Terminals) -> System:
    found = method.complete(
        [Request(method.responses(), each) for each in (terminals.inputs, terminals.adjoints)]
    )
    with method.monitor.phase("model"):
        return System(method.galerkin, inertia, terminals, *found)


class Run:
    """What `heat` or `wave` has found. All calls are collective.

    Attributes:
        times: The times.
        outputs: Indexed [time, output].
    """

    def __init__(
        self,
        times: np.ndarray,
        outputs: np.ndarray,
        function: Callable[[int], fem.Function],
        errors: Callable[[], np.ndarray],
    ) -> None:
        self.times, self.outputs = times, outputs
        self._function, self._errors = function, errors

    def function(self, i: int) -> fem.Function:
        """The fine Function at `times[i]`."""
        if not isinstance(i, Integral) or not -len(self.times) <= i < len(self.times):
            raise IndexError(f"The run has {len(self.times)} times, numbered from 0, and none is {i!r}.")
        return self._function(int(i) % len(self.times))

    def write_paraview(self, path: str | PathLike[str], every: int = 1) -> None:
        """Write a time series to a `.pvd` file, with a frame for every so many times."""
        if not isinstance(every, Integral) or every < 1:
            raise ValueError(f"every must be a whole number from 1 up, not {every!r}.")
        write_series(path, self.times[::every], map(self.function, range(0, len(self.times), every)))

    def estimate_error(self) -> np.ndarray:
        """For each output, its largest error against the fine model, over its peak. Errors in time count too.

        It repeats the run with half the steps' lengths, and on a space with twice the range. That costs about
        as much as the space and the run did.
        """
        misses = self._errors()
        peaks, errors = np.abs(self.outputs - misses).max(axis=0), np.abs(misses).max(axis=0)
        return np.divide(errors, peaks, out=np.zeros_like(errors), where=peaks > 0)
