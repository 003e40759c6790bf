"""The response to harmonic inputs. All frequencies share one Krylov space, and so one real factorisation."""

from collections.abc import Callable, Iterator

import numpy as np

from .system import System

SETTLED = 1e-7


def harmonic(
    system: System, omegas: np.ndarray, amplitudes: np.ndarray, damping: tuple[float, float]
) -> np.ndarray:
    """With x = c + M⁻¹ N w, each frequency solves (K + s M) x = (R + K M⁻¹ N) w for its own number s."""
    (alpha, beta), is_load = damping, system.terminals.is_load
    viscous = 1 + 1j * omegas * beta
    shifts = (1j * omegas * alpha - omegas**2) / viscous
    # w mixes four real vectors, since damping by β a divides the loads and not the Dirichlet values.
    vectors = np.array(
        [part * kind for kind in (is_load, ~is_load) for part in (amplitudes.real, amplitudes.imag)]
    )
    mixes = np.column_stack([1 / viscous, 1j / viscous, 1 + 0 * viscous, 1j + 0 * viscous])
    vectors, mixes = vectors[vectors.any(axis=1)], mixes[:, vectors.any(axis=1)]

    held = system.solve(0, vectors @ system.N.T)
    outputs = mixes @ (vectors @ system.D.T - held @ system.C.T) + shifts[:, None] * (
        mixes @ vectors @ system.E.T
    )
    rhs = vectors @ system.R.T + system.stiffness(held)
    tau = 2 / (np.abs(shifts).max() or system.inertia.max_eigenvalue)
    latest = np.zeros((len(omegas), 0))
    for V, stiffness in _krylov(system, tau, rhs):
        values, modes = np.linalg.eigh(stiffness)
        previous, latest = latest, mixes @ (rhs @ V.T @ modes) / (values + shifts[:, None]) @ modes.T
        change = latest - np.pad(previous, [(0, 0), (0, len(V) - previous.shape[1])])
        if np.all(np.linalg.norm(change, axis=1) <= SETTLED * np.linalg.norm(latest, axis=1)):
            break
    if latest.size:
        outputs += latest @ (V @ system.C.T)
    return outputs * np.where(system.terminals.is_flow, viscous[:, None], 1)


def _krylov(system: System, tau: float, rhs: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ever more M-orthonormal rows V of the Krylov space of (M + τ K)⁻¹ M, with V K Vᵀ."""
    dim, size = system.basis.dim, 0
    V, MV, pending = np.zeros((0, dim)), np.zeros((0, dim)), list(rhs)
    while pending and size < dim:
        room = min(dim, max(size + 4 * len(rhs), size * 5 // 4))
        V, MV = (np.pad(rows, [(0, room - len(rows)), (0, 0)]) for rows in (V, MV))
        while pending and size < room:
            if (
                found := _orthonormal(system.solve(tau, pending.pop(0)), V[:size], MV[:size], system.mass)
            ) is not None:
                V[size], MV[size] = found
                pending.append(MV[size])
                size += 1
        yield V[:size], V[:size] @ system.stiffness(V[:size]).T


def _orthonormal(
    v: np.ndarray, V: np.ndarray, MV: np.ndarray, mass: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray] | None:
    """What is new in v, and M times that. Gram-Schmidt needs two passes."""
    known = MV @ v
    v = v - known @ V
    v -= MV @ v @ V
    load = mass(v)
    norm = np.sqrt(abs(v @ load))
    return (v / norm, load / norm) if norm > 1e-11 * np.linalg.norm(known) else None
