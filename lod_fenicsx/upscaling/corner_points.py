"""Bounds on a corner-point grid: trilinear elements from above, and Raviart–Thomas fluxes from below."""

from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from ..runtime.memory import require_memory
from ..runtime.parallel import share, warn
from .bounds import bounding_energies
from .corners import GROUND
from .effective import Upscaled, summarise
from .hexahedra import FACES, Hexahedra, edge_weights, quadrature
from .networks import CellLinks, Network

BYTES_PER_OWN_CELL, BYTES_PER_CELL = 5000, 1500  # As in `bounds`
NOTABLE = 0.01  # The square of a slope, from which it gets a warning


def require_room(comm: MPI.Comm, cells: int) -> None:
    needed = min((BYTES_PER_OWN_CELL // comm.size + BYTES_PER_CELL) * cells, 10**30)
    require_memory(comm, needed, f"A grid of {cells:,} hexahedra", "Lower `refine`, or take a part of it.")


def upscale_hexahedra(comm: MPI.Comm, grid: Hexahedra, conditions: str, refine: int) -> Upscaled:
    lower, upper = (bound(comm, grid, conditions, grid.axes, upper=side) for side in (False, True))
    porosity, sides = np.array(grid.porosity), tuple(grid.lengths[grid.axes, None])
    return summarise(lower, upper, grid.percolates, porosity, grid.values[:, grid.axes], sides, refine)


def warn_of_slopes(grid: Hexahedra, conditions: str) -> None:
    squares = grid.slopes() ** 2
    if conditions == "fixed" and (squares[grid.is_end] > NOTABLE).any():
        warn(
            "The grid's outline is no box, so the flow between its ends depends on that shape too. "
            "The conductivity is that of a box with the same volume and length."
        )
    anisotropy = abs(grid.values[:, :2].max(axis=1) / grid.values[:, 2] - 1)
    if np.mean(anisotropy * squares[:, 4] > 2 * NOTABLE) > 0.1:
        warn(
            "PERMZ is taken as vertical in these dipping cells, while a simulator takes it across the layers."
        )


def bound(
    comm: MPI.Comm, grid: Hexahedra, conditions: str, axes: Sequence[int], *, upper: bool
) -> np.ndarray:
    """One bound, on the grid's own axes. It has zeros for all but `axes`, and for those without a path."""
    result, scale = np.zeros((3, 3)), grid.values.max()
    positions = grid.ramps() if conditions == "fixed" else grid.x
    for cells, grounded, driven in _problems(grid, conditions, [a for a in axes if len(grid.crossing([a]))]):
        is_grounded = grid.is_end[cells] & np.isin(np.arange(6) // 2, grounded)
        network = (_conforming if upper else _mixed)(comm, grid, cells, is_grounded, positions, scale)
        gradients, volumes = np.eye(3)[driven, None], np.array([grid.volume])
        energies = bounding_energies(comm, network, gradients, volumes, len(cells), not grounded, upper)
        result[np.ix_(driven, driven)] = scale * energies[0]
    return result[np.ix_(grid.axes, grid.axes)]


def _problems(
    grid: Hexahedra, conditions: str, axes: list[int]
) -> Iterator[tuple[np.ndarray, list[int], list[int]]]:
    """As for boxes: the cells that take part, the axes with ground at their ends, and the driven ones."""
    if conditions == "fixed":
        yield from ((grid.crossing([axis]), [axis], [axis]) for axis in axes)
    elif axes:
        yield (grid.open(), grid.axes, axes) if conditions == "linear" else (grid.crossing(axes), [], axes)


def _conforming(
    comm: MPI.Comm,
    grid: Hexahedra,
    cells: np.ndarray,
    is_grounded: np.ndarray,
    positions: np.ndarray,
    scale: float,
) -> Network:
    """The links of a cell are its twelve edges."""
    nodes, own = grid.nodes()[cells], share(comm, len(cells))
    nodes, count = _unknowns(nodes, nodes[:, FACES][is_grounded])
    nodes, cells = nodes[own], cells[own]
    coupling: np.ndarray = np.zeros((len(cells), 3, 4, 3, 4))
    for place, weight, metric in _metrics(grid, cells, scale):
        shares = edge_weights(place)
        coupling += metric[:, :, None, :, None] * (weight * np.multiply.outer(shares, shares))
    coupling = coupling.reshape(-1, 12, 12)
    tails, heads, x = FACES[::2].ravel(), FACES[1::2].ravel(), positions[cells]
    lumped = 9 / 4 * np.einsum("cii->ci", coupling)
    links = CellLinks(nodes[:, tails], nodes[:, heads], x[:, heads] - x[:, tails], coupling, lumped)
    return Network([links], np.array([count]))


def _mixed(
    comm: MPI.Comm,
    grid: Hexahedra,
    cells: np.ndarray,
    is_grounded: np.ndarray,
    positions: np.ndarray,
    scale: float,
) -> Network:
    """The links run from a cell's middle to its six faces. Their flows extend to a flux of the medium."""
    faces, middles, own = grid.faces()[cells], -1 - np.arange(len(cells))[:, None], share(comm, len(cells))
    faces = np.where(grid.is_open[cells], faces, middles)
    numbers, count = _unknowns(np.hstack([middles, faces]), faces[is_grounded])
    numbers, cells = numbers[own], cells[own]
    is_open, tapers = grid.is_open[cells], _tapers(grid.x[cells])
    resistance = np.zeros((len(cells), 6, 6))
    for place, weight, metric in _metrics(grid, cells, scale):
        fluxes = _unit_fluxes(place, tapers)
        resistance += weight * fluxes @ np.linalg.inv(metric) @ fluxes.mT
    # A face of no area has no drop. Cutting it off from the others leaves it no flow either.
    resistance *= is_open[:, :, None] & is_open[:, None] | np.eye(6, dtype=bool)
    x = positions[cells] - positions[cells].mean(axis=1, keepdims=True)
    centroid_weights = 1 / 4 + tapers[..., None] * [-1, 1, -1, 1] / 12
    rises = np.einsum("cfk,cfkx->cfx", centroid_weights, x[:, FACES]) * is_open[..., None]
    lumped = 2 / 3 / np.einsum("cii->ci", resistance)
    links = CellLinks(numbers[:, [0] * 6], numbers[:, 1:], rises, np.linalg.inv(resistance), lumped)
    return Network([links], np.array([count]))


def _tapers(x: np.ndarray) -> np.ndarray:
    """For each upright face, the difference of its two heights over their sum. Zero for the others."""
    first, second = (x[:, 4:, 2] - x[:, :4, 2])[:, FACES[:4, :2]].transpose(2, 0, 1)
    tapers = np.divide(second - first, second + first, out=np.zeros(first.shape), where=second + first > 0)
    return np.pad(tapers, [(0, 0), (0, 2)])


def _unit_fluxes(place: np.ndarray, tapers: np.ndarray) -> np.ndarray:
    """At a reference point, a flux of divergence 1 that leaves by each face, indexed [cell, face, axis].

    It is spread over a tapering face by area, so that a wedge can carry a uniform flow.
    """
    fluxes = np.zeros((*tapers.shape, 3))
    for face, taper in enumerate(tapers.T):
        axis, end = divmod(face, 2)
        across = int(axis == 0)
        fluxes[:, face, axis] = (place[axis] - 1 + end) * (1 + taper * (2 * place[across] - 1))
        fluxes[:, face, across] += taper * place[across] * (1 - place[across])
    return fluxes


def _metrics(
    grid: Hexahedra, cells: np.ndarray, scale: float
) -> Iterator[tuple[np.ndarray, float, np.ndarray]]:
    """At each Gauss point, the conductivity in the cells' reference coordinates."""
    for place, weight, sides in quadrature(grid.x[cells], 3):
        inverse = np.linalg.inv(sides)
        conducted = inverse * (grid.values[cells] / scale * np.linalg.det(sides)[:, None])[..., None]
        yield place, weight, inverse.mT @ conducted


def _unknowns(numbers: np.ndarray, grounded: np.ndarray) -> tuple[np.ndarray, int]:
    """The numbers without gaps, in the order in which the cells meet them, and their count."""
    distinct, first, copies = np.unique(numbers, return_index=True, return_inverse=True)
    free = np.flatnonzero(~np.isin(distinct, grounded))
    renumbered = np.full(len(distinct), GROUND, np.int32)
    renumbered[free[np.argsort(first[free])]] = np.arange(len(free))
    return renumbered[copies], len(free)
