"""The slow modes of one subdomain: the lowest eigenvectors of K ψ = λ W ψ, with natural conditions."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..correctors.cholesky import PartialCholesky
from ..fine.matrix import SparseBlock

MOST_STEPS = 12


class Search(NamedTuple):
    """How inverse iteration looks for the modes. The first two are in units of the cutoff."""

    shift: float
    reach: float  # The block grows until its largest λ is past this, so that it converges quickly.
    slack: float = 0.0  # A mode may keep a residual of this share of its λ.


def slow_modes(
    K: SparseBlock,
    W: SparseBlock,
    cutoff: float,
    search: Search,
    points: np.ndarray,
    x: np.ndarray,
    motions: np.ndarray,
) -> np.ndarray:
    """W-orthonormal rows with λ below the cutoff. If there are too few, rigid motions stand in.

    W has K's pattern, or is diagonal. `points` order the elimination. The search starts from noise in `x`:
    three numbers of size 1 for each node, which do not depend on any numbering.
    """
    modes = _below(K, W, cutoff, search, points, x)
    if len(modes) >= len(motions):
        return modes
    motions = orthonormal(motions, W, 1e-12)
    missed = motions - motions @ W.times(modes).T @ modes
    return np.vstack([modes, orthonormal(missed, W, 1 / 2, relative=False)])


def inner_ones_apart(modes: np.ndarray, W: SparseBlock, outer: np.ndarray) -> np.ndarray:
    """Turn the modes within their span, so that those of inclusions that float inside stand alone.

    Such a mode's entry of F K_II⁻¹ Fᵀ is as large as the contrast. Mixed into the others, its round-off would
    swamp their energies. `outer` marks the dofs that are not in I.
    """
    values = modes[:, outer]
    return np.linalg.eigh(values * W.diagonal()[outer] @ values.T)[1].T[::-1] @ modes


def orthonormal(rows: np.ndarray, W: SparseBlock, least: float, relative: bool = True) -> np.ndarray:
    """A W-orthonormal basis of those combinations whose squared norm is above `least`."""
    norms, mixes = np.linalg.eigh(rows @ W.times(rows).T)
    kept = norms > least * (norms[-1] if relative else 1)
    return (mixes[:, kept] / np.sqrt(norms[kept])).T @ rows


def _below(
    K: SparseBlock, W: SparseBlock, cutoff: float, search: Search, points: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """By inverse subspace iteration.

    Like inclusions give many nearly equal eigenvalues, which a block finds and a Lanczos run can miss.
    """
    roots = np.sqrt(W.diagonal())
    size, factor, random = len(roots), None, np.random.default_rng(0)
    loads, wanted = np.zeros((0, size)), 8 * (size // len(x))
    while 3 * wanted <= size:
        if factor is None:
            factor = _shifted_factor(K, W, search.shift * cutoff, points)
        loads = np.vstack([loads, _noise(random, wanted - len(loads), x, size) * roots])
        for step in range(MOST_STEPS):
            block = loads.copy()
            factor.forward(block)
            factor.backward(block)
            if not step:  # The slowest modes still dominate all rows.
                block = np.linalg.qr((block * roots).T)[0].T / roots
            forces, moments = K.times(block), W.times(block)
            values, mix = scipy.linalg.eigh(block @ forces.T, block @ moments.T, check_finite=False)
            if values[-1] < search.reach * cutoff:
                break
            loads, watched = mix.T @ moments, slice(np.count_nonzero(values < cutoff) + 1)
            misses = mix.T[watched] @ forces - values[watched, None] * loads[watched]
            allowed = np.maximum(cutoff / 100, np.maximum(search.slack * values, values - cutoff)[watched])
            is_settled = np.linalg.norm(misses / roots, axis=1) < allowed
            if step == MOST_STEPS - 1 or (step and is_settled.all()):
                return mix[:, values < cutoff].T @ block
        wanted *= 2
    scale = 1 / roots
    values, modes = scipy.linalg.eigh(*(A.tocsr().toarray() * np.outer(scale, scale) for A in (K, W)))
    return modes.T[values < cutoff] * scale


def _noise(random: np.random.Generator, count: int, x: np.ndarray, size: int) -> np.ndarray:
    """It depends on x and the component alone, so that any numbering gives the same modes."""
    waves = random.uniform(100, 1000, (count, 4))
    phases = (waves[:, :3] @ x.T)[:, :, None] + waves[:, 3:, None] * np.arange(1, size // len(x) + 1)
    return np.sin(phases.reshape(count, size))


def _shifted_factor(K: SparseBlock, W: SparseBlock, shift: float, points: np.ndarray) -> PartialCholesky:
    """Of K + shift W. Negative terms in K may need a larger shift."""
    size = len(points)
    places = K.diagonal_places() if len(W.data) == size else slice(None)
    while True:
        entries = K.data.copy()
        entries[places] += shift * W.data
        try:
            nothing = np.zeros((0, size))
            return PartialCholesky(K.having(entries), nothing, np.arange(size), np.arange(0), points)
        except ValueError:
            if (shift := 8 * shift) > 1e8:
                raise
