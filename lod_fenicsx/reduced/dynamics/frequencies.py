"""The response to harmonic inputs. All frequencies share one Krylov space, and so one real factorisation."""

import numpy as np

from .krylov import FIRST_BLOCKS, reductions
from .pencils import DiagonalPencil
from .system import StateSpace

SETTLED = 1e-7


def harmonic(
    system: StateSpace, omegas: np.ndarray, amplitudes: np.ndarray, damping: tuple[float, float]
) -> np.ndarray:
    """Each frequency solves (K + s M) x = Bᵀ w for its own number s."""
    (alpha, beta), is_load, pencil = damping, system.is_load, system.pencil
    viscous = 1 + 1j * omegas * beta
    shifts = ((1j * omegas * alpha - omegas**2) / viscous)[:, None]
    # w mixes four real vectors, since damping by β a divides the loads and not the Dirichlet values.
    vectors = np.array(
        [part * kind for kind in (is_load, ~is_load) for part in (amplitudes.real, amplitudes.imag)]
    )
    mixes = np.column_stack([1 / viscous, 1j / viscous, 1 + 0 * viscous, 1j + 0 * viscous])
    vectors, mixes = vectors[vectors.any(axis=1)], mixes[:, vectors.any(axis=1)]
    loads = vectors @ system.B

    def modal(small: DiagonalPencil, loads: np.ndarray) -> np.ndarray:
        return mixes @ loads / (small.K + shifts * small.M)

    outputs = mixes @ vectors @ system.D.T + shifts * (mixes @ vectors @ system.E.T)
    if isinstance(pencil, DiagonalPencil):
        of_states = modal(pencil, loads) @ system.C.T
    else:
        of_states = np.zeros_like(outputs)
        tau = 2 / np.abs(shifts).max() if shifts.any() else system.tau
        for small in reductions(pencil, loads, tau, 2 * pencil.dim + FIRST_BLOCKS * len(loads)):
            x, C = modal(small, small.loads(loads)), small.loads(system.C)
            previous, of_states = of_states, x @ C.T
            if np.all(np.abs(of_states - previous) <= SETTLED * np.abs(x) @ np.abs(C.T)):
                break
    return (outputs + of_states) * np.where(system.is_flow, viscous[:, None], 1)
