"""The two discretisations, both as networks of links along the axes.

Under every condition the potential is ξ·x + w, where w is periodic, or zero at the ends of the grounded axes.
So the drop along a link is the difference of w, plus ξ times the link's length.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..runtime.compiled import compiled
from ..runtime.parallel import share
from .corners import GROUND, Corners, lower_corners
from .samples import Samples, at

_LINE_MASS = np.array([[2, 1], [1, 2]]) / 6
_FACE_MASS = {1: np.ones((1, 1)), 2: _LINE_MASS, 3: np.kron(_LINE_MASS, _LINE_MASS)}


class Links(NamedTuple):
    """This rank's bundles of parallel links along one axis. One has the energy conductance · dᵀ coupling d.

    `tails` and `heads` hold unknowns, indexed [bundle, link], and d the drops between them.
    """

    tails: np.ndarray
    heads: np.ndarray
    conductance: np.ndarray
    length: np.ndarray
    sample: np.ndarray
    coupling: np.ndarray
    axis: int

    def add_flows(self, gradient: np.ndarray, w: np.ndarray, flows: np.ndarray, energy: np.ndarray) -> None:
        """Add to the unknowns' outflows and the samples' energies, for a gradient [sample, axis]."""
        coupling = tuple(map(tuple, self.coupling))  # A tuple's length is known to the compiler.
        _add_flows(*self[:5], coupling, gradient[:, self.axis].copy(), w, flows, energy)

    def uncoupled(self) -> np.ndarray:
        """Each link's share of its bundle's conductance."""
        return self.conductance[:, None] / len(self.coupling)


class CellLinks(NamedTuple):
    """The same for the cells of one sample, each with links in any direction and a coupling of its own."""

    tails: np.ndarray
    heads: np.ndarray
    vectors: np.ndarray
    coupling: np.ndarray
    lumped: np.ndarray

    def add_flows(self, gradient: np.ndarray, w: np.ndarray, flows: np.ndarray, energy: np.ndarray) -> None:
        drops = w[self.heads] - w[self.tails] + self.vectors @ gradient[0]
        along = np.einsum("cij,cj->ci", self.coupling, drops)
        for ends, sign in ((self.heads, 1), (self.tails, -1)):
            flows += sign * np.bincount(ends.ravel(), along.ravel(), len(flows))
        energy += np.vdot(drops, along)

    def uncoupled(self) -> np.ndarray:
        return self.lumped


class Network(NamedTuple):
    """The links along each axis, and how many unknowns each sample has. They are numbered in that order."""

    links: Sequence[Links | CellLinks]
    sizes: np.ndarray


def conforming(comm: MPI.Comm, samples: Samples, grounded: Sequence[int]) -> Network:
    """Multilinear elements. Their potentials are among those of the medium, so their energy is too large."""
    corners = Corners(samples, grounded)
    cells = _own(comm, samples.conducts())
    numbers, sides = corners.of(cells), samples.sides(cells)
    sample, volumes = _sample_of(samples, cells), sides.prod(axis=0)
    coupling = _FACE_MASS[samples.dim]
    links = []
    for axis, length in enumerate(sides):
        lower = np.array(lower_corners(samples.dim, axis))
        tails, heads = numbers.take(lower, axis=1), numbers.take(lower + 2**axis, axis=1)
        conductance = samples.component(axis).take(cells) * volumes / length**2
        links.append(Links(tails, heads, conductance, length, sample, coupling, axis))
    return Network(links, corners.counts.reshape(samples.count, -1).sum(axis=1, dtype=int))


def two_point(comm: MPI.Comm, samples: Samples, grounded: Sequence[int]) -> Network:
    """Two-point fluxes with harmonic means. Their least energy is too small.

    They balance in each cell, and so extend to a flux of the medium that is linear along each axis. The
    network overrates that flux's dissipation, as the trapezoidal rule does a square.
    """
    conducts = samples.conducts()
    numbers = np.cumsum(conducts, dtype=np.int32).reshape(conducts.shape) - 1
    cells = _own(comm, conducts)
    own, sides, sample = numbers.take(cells), samples.sides(cells), _sample_of(samples, cells)
    links = []
    for axis, width in enumerate(sides):
        values, area = samples.component(axis), sides.prod(axis=0) / width
        inner = np.flatnonzero(samples.joined(axis).take(cells))
        following = _following(cells[inner], conducts.shape, axis)
        half, next_half = width[inner] / 2, samples.sides(following)[axis] / 2
        resistance = half / values.take(cells[inner]) + next_half / values.take(following)
        parts = [
            (own[inner], numbers.take(following), area[inner] / resistance, half + next_half, sample[inner])
        ]
        for end in (0, -1) if axis in grounded else ():
            is_outer = np.zeros(conducts.shape, bool)
            is_outer[at(axis, end)] = values[at(axis, end)] > 0
            outer = np.flatnonzero(is_outer.take(cells))
            half, ground = width[outer] / 2, np.full(len(outer), GROUND, np.int32)
            ends = (own[outer], ground) if end else (ground, own[outer])
            parts.append((*ends, area[outer] * values.take(cells[outer]) / half, half, sample[outer]))
        tails, heads, conductance, length, owner = map(np.concatenate, zip(*parts))
        links.append(Links(tails[:, None], heads[:, None], conductance, length, owner, np.ones((1, 1)), axis))
    return Network(links, conducts.reshape(samples.count, -1).sum(axis=1))


@compiled
def _add_flows(
    tails: np.ndarray,
    heads: np.ndarray,
    conductance: np.ndarray,
    length: np.ndarray,
    sample: np.ndarray,
    coupling: tuple[tuple[float, ...], ...],
    slopes: np.ndarray,
    w: np.ndarray,
    flows: np.ndarray,
    energy: np.ndarray,
) -> None:
    drops = np.empty(len(coupling))
    for b in range(len(tails)):
        rise, work = slopes[sample[b]] * length[b], 0.0
        for i in range(len(coupling)):
            drops[i] = w[heads[b, i]] - w[tails[b, i]] + rise
        for i in range(len(coupling)):
            flow = 0.0
            for j in range(len(coupling)):
                flow += coupling[i][j] * drops[j]
            flow *= conductance[b]
            flows[heads[b, i]] += flow
            flows[tails[b, i]] -= flow
            work += flow * drops[i]
        energy[sample[b]] += work


def _own(comm: MPI.Comm, marks: np.ndarray) -> np.ndarray:
    """The flat indices of this rank's share of the marked cells."""
    cells = np.flatnonzero(marks)
    return cells[share(comm, len(cells))].copy()


def _sample_of(samples: Samples, cells: np.ndarray) -> np.ndarray:
    return (cells // samples.values[0, 0].size).astype(np.int32)


def _following(cells: np.ndarray, shape: tuple[int, ...], axis: int) -> np.ndarray:
    """The next cell along an axis. After the last comes the first."""
    count, stride = shape[axis + 1], int(np.prod(shape[axis + 2 :]))
    is_last = cells // stride % count == count - 1
    return cells + np.where(is_last, 1 - count, 1) * stride
