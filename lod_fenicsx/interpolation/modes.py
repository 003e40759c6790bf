"""The slow modes of one subdomain: the lowest eigenvectors of K ψ = λ W ψ, with natural conditions."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..fine.matrix import SparseBlock
from .natural import Solve

MOST_STEPS = 12


class Search(NamedTuple):
    """How inverse iteration looks for the modes."""

    reach: float  # The block grows until its largest λ is past this times the cutoff, for quick steps.
    slack: float = 0.0  # A mode may keep a residual of this share of its λ.


def slow_modes(
    K: SparseBlock,
    W: SparseBlock,
    cutoff: float,
    search: Search,
    inverse: Callable[[], Solve],
    x: np.ndarray,
    motions: np.ndarray,
) -> np.ndarray:
    """W-orthonormal rows with λ below the cutoff. If there are too few, rigid motions stand in.

    `inverse` makes a solver for nearly K. The search starts from noise in `x`: three numbers of size 1 for
    each node, which do not depend on any numbering.
    """
    modes = _below(K, W, cutoff, search, cache(inverse), x)
    if len(modes) >= len(motions):
        return modes
    motions = orthonormal(motions, W, 1e-12)
    missed = motions - motions @ W.times(modes).T @ modes
    return np.vstack([modes, orthonormal(missed, W, 1 / 2, relative=False)])


def inner_ones_apart(modes: np.ndarray, W: SparseBlock, interior: np.ndarray) -> np.ndarray:
    """Turn the modes within their span, so that those of inclusions that float inside stand alone.

    Such a mode's entry of F K_II⁻¹ Fᵀ is as large as the contrast. Mixed into the others, its round-off would
    swamp their energies. `interior` is 1 on I.
    """
    outer = np.flatnonzero(interior == 0)
    values = modes[:, outer]
    return np.linalg.eigh(values * W.diagonal()[outer] @ values.T)[1].T[::-1] @ modes


def orthonormal(rows: np.ndarray, W: SparseBlock, least: float, relative: bool = True) -> np.ndarray:
    """A W-orthonormal basis of those combinations whose squared norm is above `least`."""
    norms, mixes = np.linalg.eigh(rows @ W.times(rows).T)
    kept = norms > least * (norms[-1] if relative else 1)
    return (mixes[:, kept] / np.sqrt(norms[kept])).T @ rows


def _below(
    K: SparseBlock,
    W: SparseBlock,
    cutoff: float,
    search: Search,
    inverse: Callable[[], Solve],
    x: np.ndarray,
) -> np.ndarray:
    """By inverse iteration on a block. Each step solves for their residuals.

    Like inclusions give many nearly equal eigenvalues, which a block finds and a Lanczos run can miss.
    """
    roots, random = np.sqrt(W.diagonal()), np.random.default_rng(0)
    block, wanted = np.zeros((0, len(roots))), 8 * (len(roots) // len(x))
    while 3 * wanted <= len(roots):
        noise = _noise(random, wanted - len(block), x, len(roots))
        block = np.vstack([block, inverse()(noise * roots)])
        # The slowest modes still dominate all rows.
        Q, _ = scipy.linalg.qr((block * roots).T, mode="economic", overwrite_a=True, check_finite=False)
        block = Q.T / roots
        for step in range(MOST_STEPS):
            forces, moments = K.times(block), W.times(block)
            values, mix = scipy.linalg.eigh(block @ forces.T, block @ moments.T, check_finite=False)
            if values[-1] < search.reach * cutoff:
                break
            block, misses = mix.T @ block, mix.T @ forces - (mix * values).T @ moments
            watched = slice(np.count_nonzero(values < cutoff) + 1)
            allowed = np.maximum(cutoff / 100, np.maximum(search.slack * values, values - cutoff)[watched])
            is_settled = np.linalg.norm(misses[watched] / roots, axis=1) < allowed
            if step == MOST_STEPS - 1 or (step and is_settled.all()):
                return block[values < cutoff]
            block -= inverse()(misses)
        wanted *= 2
    scale = 1 / roots
    values, modes = scipy.linalg.eigh(*(A.tocsr().toarray() * np.outer(scale, scale) for A in (K, W)))
    return modes.T[values < cutoff] * scale


def _noise(random: np.random.Generator, count: int, x: np.ndarray, size: int) -> np.ndarray:
    """It depends on x and the component alone, so that any numbering gives the same modes."""
    waves = random.uniform(100, 1000, (count, 4)) / (2 * np.pi)
    turns = (waves[:, :3] @ x.T)[:, :, None] + waves[:, 3:, None] * np.arange(1, size // len(x) + 1)
    angles = 2 * np.pi * (turns - np.rint(turns)).reshape(count, size)
    return np.sin(angles, dtype=np.float32)  # It is ten times as quick as in double precision.
