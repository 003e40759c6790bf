"""The inverse of a curved cell's map. `nodes` holds coordinates, indexed [cell, node of `element`, axis]."""

import basix
import numpy as np
from basix.finite_element import FiniteElement

from .mapping import NEWTON_STEPS, TOLERANCE

# How far outside a cell a point may lie, over the cell's bulge. A parabola misses a quarter circle by 4%.
SLACK = 0.05
BATCH = 2**15


def bulges(element: FiniteElement, nodes: np.ndarray) -> np.ndarray:
    """How far each cell's nodes lie from those of the straight cell with the same corners."""
    linear = basix.create_element(basix.ElementFamily.P, element.cell_type, 1)
    straight = linear.tabulate(0, element.points)[0, :, :, 0] @ nodes[:, : linear.dim]
    return np.linalg.norm(nodes - straight, axis=2).max(axis=1)


def reach(element: FiniteElement) -> float:
    """A bound on how far a cell and its slack reach beyond the box of its nodes, over its bulge."""
    samples = basix.create_lattice(element.cell_type, 4 * element.degree, basix.LatticeType.equispaced, True)
    lebesgue_constant = np.abs(element.tabulate(0, samples)).sum(axis=2).max()
    return float(lebesgue_constant + SLACK)


def pull_back(
    element: FiniteElement, nodes: np.ndarray, cells: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The reference coordinates of point i in cell i, and the gap between them, which is zero inside."""
    reference, gaps = np.empty((len(cells), element.points.shape[1])), np.empty(len(cells))
    for first in range(0, len(cells), BATCH):
        batch = slice(first, first + BATCH)
        x = nodes[cells[batch]]
        origins = x[:, 0]  # Coordinates far from zero would drown the last steps in round-off.
        reference[batch], gaps[batch] = _newton(element, x - origins[:, None], points[batch] - origins)
    return reference, gaps


def _newton(element: FiniteElement, nodes: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # In a much bent cell, the iteration can stall at a side if it starts far away.
    starts = basix.make_quadrature(element.cell_type, 2 * element.degree)[0]
    positions = element.tabulate(0, starts)[0, :, :, 0] @ nodes
    inner = starts[np.linalg.norm(positions - targets[:, None], axis=2).argmin(axis=1)]
    found, misses, active = inner.copy(), np.zeros_like(targets), np.arange(len(targets))
    for _ in range(NEWTON_STEPS):
        if not len(active):
            break
        values = element.tabulate(1, inner[active])[..., 0].swapaxes(0, 1) @ nodes[active]
        misses[active], sides = targets[active] - values[:, 0], values[:, 1:]
        found[active] = inner[active] + _coordinates(sides, misses[active])
        previous, inner[active] = inner[active], _clip(element, found[active])  # Outside, the map may fold.
        active = active[np.abs(inner[active] - previous).max(axis=1) > 1e-12]
    gaps, sizes = np.linalg.norm(misses, axis=1), np.abs(nodes).max(axis=(1, 2))
    excess = np.abs(found - inner).max(axis=1)
    inside = (excess <= TOLERANCE) & (gaps <= 4 * TOLERANCE * sizes)
    return np.where(excess[:, None] < 0.1, found, inner), np.where(inside, 0, gaps)


def _coordinates(sides: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The mix of each cell's sides that comes nearest to its target. The sides may be dependent."""
    gram = sides @ sides.swapaxes(1, 2)
    gram += np.eye(gram.shape[1]) * (1e-14 * gram + 1e-300)
    return np.linalg.solve(gram, sides @ targets[..., None])[..., 0]


def _clip(element: FiniteElement, reference: np.ndarray) -> np.ndarray:
    """A point of the reference cell nearby."""
    if element.cell_type in (basix.CellType.quadrilateral, basix.CellType.hexahedron):
        return reference.clip(0, 1)
    positive = reference.clip(0)
    return positive / positive.sum(axis=1, keepdims=True).clip(1)
