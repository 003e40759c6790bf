"""The model that users hold. It checks their arguments, and hands the work on."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from dolfinx import fem
from numpy.typing import ArrayLike

from ...fine.spaces import check_function
from ...multiscale.method import Method
from ...runtime.files import replacing
from ...runtime.memory import require_memory
from ...runtime.parallel import on_root, warn
from ..terminals import Input, Output
from . import frequencies
from .building import ansatz_and_system, fine_solve
from .course import UNRESOLVED, follow
from .estimate import relative_errors
from .moving import MovingSource
from .run import Run
from .signals import Signal, Weights, ascending, check_damping
from .stepping import Equation, Heat, Wave


class Model:
    """m(u', v) + a(u, v) = Σ_i w_i(t) L_i(v), or the same with u'', on a multiscale space.

    It keeps the coefficient and the data that it was made with. All calls are collective.
    """

    def __init__(
        self, method: Method, inputs: Sequence[Input | MovingSource], outputs: Sequence[Output]
    ) -> None:
        if method.setting.mass is None:
            raise ValueError(
                "A model needs a space with `mass` and `max_eigenvalue`. One from a file needs `mass` again."
            )
        if not isinstance(inputs, Sequence) or isinstance(inputs, str):
            raise ValueError(
                "inputs must be a list, of linear forms, Dirichlet conditions or moving sources."
            )
        self._mesh, self._monitor = method.mesh, method.monitor
        self._range = method.setting.mass.max_eigenvalue
        self._snapshots = [
            ascending(each.times) if isinstance(each, MovingSource) else None for each in inputs
        ]
        self._ansatz, self._system = ansatz_and_system(method, inputs, outputs)
        self._fine_solve = partial(fine_solve, method, self._ansatz.stiffness)

    def heat(self, times: ArrayLike, weights: Weights, initial: fem.Function | None = None) -> Run:
        """Solve m(u', v) + a(u, v) = Σ_i w_i(t) L_i(v).

        Args:
            times: Ascending, and not necessarily evenly. They are the steps, so they set the error in time.
            weights: Gives a number for each input at any time. Put its jumps on `times`.
            initial: u at the first time, except at the Dirichlet dofs. By default zero.
        """
        return self._run(Heat(), times, weights, {"initial": initial})

    def wave(
        self,
        times: ArrayLike,
        weights: Weights,
        initial: fem.Function | None = None,
        velocity: fem.Function | None = None,
        damping: tuple[float, float] = (0, 0),
    ) -> Run:
        """Solve m(u'', v) + α m(u', v) + β a(u', v) + a(u, v) = Σ_i w_i(t) L_i(v), for damping = (α, β).

        `velocity` is u' at the first time, and the rest is as for `heat`.
        """
        return self._run(
            Wave(*check_damping(damping)), times, weights, {"initial": initial, "velocity": velocity}
        )

    def harmonic(
        self, omegas: ArrayLike, amplitudes: ArrayLike, damping: tuple[float, float] = (0, 0)
    ) -> np.ndarray:
        """The complex outputs of the steady wave, indexed [frequency, output].

        Input i has the weight amplitudes[i] exp(iωt). The space's own Dirichlet values do not count.
        """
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
        if not omegas.all() and self._ansatz.stiffness.null_space.size:
            raise ValueError("Nothing holds the body, so it has no response at ω = 0. Leave that out.")
        if (top := np.square(omegas).max()) > self._range * (1 + 1e-9):
            warn(
                f"ω² = {top:.3g} is beyond the model's range, max_eigenvalue={self._range:g}. "
                "The response there may be far off: build the space with twice the largest ω²."
            )
        with self._monitor.phase("frequencies"):
            system = self._system.diagonal_if_small()
            return frequencies.harmonic(system, omegas, np.append(amplitudes, [0, 0]), check_damping(damping))

    def matrices(self) -> dict[str, Any]:
        """M x' + K x = B w and y = C x + D w + E w', as SciPy and NumPy arrays on every rank.

        For an undamped wave, read x'' and w''. Only flows have an E. The last input is the space's own
        Dirichlet values, whose weight is 1. A moving source is one input for each of its snapshots.
        """
        system = self._system.diagonal_if_small()
        M, K = map(sp.csc_array, system.pencil.matrices())
        B, D, E = (each[:, :-1].copy() for each in (system.B.T, system.D, system.E))  # without the offset
        return {"M": M, "K": K, "B": B, "C": system.C.copy(), "D": D, "E": E}

    def export(self, path: str | PathLike[str]) -> None:
        """Write the `matrices` to a MATLAB file, which `scipy.io.loadmat` opens."""
        matrices = self.matrices()

        def write() -> None:
            with draft.open("wb") as file:
                scipy.io.savemat(file, matrices)

        with replacing(path, self._mesh.comm) as draft:
            on_root(self._mesh.comm, write)

    def _run(
        self, equation: Equation, times: ArrayLike, weights: Weights, given: dict[str, fem.Function | None]
    ) -> Run:
        times, (ansatz, system) = ascending(times), (self._ansatz, self._system)
        initial = np.array([self._broken(function, name) for name, function in given.items()])
        size = 8 * len(times) * (system.pencil.dim + 8 * len(system.B))
        require_memory(self._mesh.comm, size, "The run", "Split it into shorter ones.")
        signal = replace(Signal.sampled(self._mesh.comm, weights, times, self._snapshots), constants=(1, 0))
        needs = "that weight's rate" if equation.order == 1 else "that weight's ω²"
        signal.warn_if_fast(self._range ** (1 / equation.order), needs)
        with self._monitor.phase("time steps"):
            course = follow(ansatz, system, equation, signal, initial, self._monitor.track_if_long)
        for (name, function), share in zip(given.items(), course.lost_shares):
            if function is not None and share > UNRESOLVED:
                warn(
                    f"{share:.0%} of the {name.replace('initial', 'initial value')} is beyond the model's "
                    "range, and is lost. Build the space with a larger max_eigenvalue."
                )

        def errors() -> np.ndarray:
            with self._monitor.phase("error estimate"):
                return relative_errors(ansatz, system, course, self._fine_solve, self._monitor.track_if_long)

        outputs = course.history.outputs.copy()
        return Run(times, outputs, lambda i: self._mesh.function(course.function(ansatz, i)), errors)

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
