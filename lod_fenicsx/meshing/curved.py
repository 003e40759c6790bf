"""The inverse of a curved cell's map. `nodes` holds coordinates, indexed [cell, node of `element`, axis]."""

import basix
import numpy as np
from basix.finite_element import FiniteElement

from .mapping import NEWTON_STEPS, TOLERANCE

# How far outside a cell a point may lie, over the cell's bulge. A parabola misses a quarter circle by 4%.
SLACK = 0.05
BATCH = 2**14
FAR = 0.5  # In reference coordinates, how far from its cell a point is given up
PATIENCE = 8  # After how many steps
CONFINED_STEPS = 3  # Outside its cell the map may fold, so the first steps stay inside.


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
    starts = basix.make_quadrature(element.cell_type, 2 * element.degree)[0]
    positions = element.tabulate(0, starts)[0, :, :, 0] @ nodes
    found = starts[np.linalg.norm(positions - targets[:, None], axis=2).argmin(axis=1)]
    active = np.arange(len(targets))
    for number in range(NEWTON_STEPS):
        if not len(active):
            break
        previous = _clip(element, found[active]) if number < CONFINED_STEPS else found[active]
        reached, sides = _map(element, nodes[active], previous)
        steps = np.linalg.solve(_metric(sides), sides @ (targets[active] - reached)[..., None])[..., 0]
        found[active] = (previous + steps).clip(-1e4, 1e4)  # In a thin cell, good steps overshoot far.
        moved = np.abs(found[active] - previous).max(axis=1)
        is_lost = (number >= PATIENCE) & (np.abs(found[active] - 0.5).max(axis=1) > 0.5 + FAR)
        active = active[(moved > 1e-10) & ~is_lost]
    return found, _gaps(element, nodes, targets, found)


def _gaps(element: FiniteElement, nodes: np.ndarray, targets: np.ndarray, found: np.ndarray) -> np.ndarray:
    """How far the targets lie from where `found` leads, and that from its cell, across the facets."""
    reached, sides = _map(element, nodes, found)
    misses, sizes = np.linalg.norm(targets - reached, axis=1), np.abs(nodes).max(axis=(1, 2))
    normals = basix.cell.facet_outward_normals(element.cell_type).T
    beyond = (found @ normals - (basix.geometry(element.cell_type) @ normals).max(axis=0)).clip(0)
    slopes = np.sqrt(np.sum(normals * np.linalg.solve(_metric(sides), normals), axis=1))
    inside = (beyond.max(axis=1) <= TOLERANCE) & (misses <= TOLERANCE * sizes)
    gaps = np.where(beyond.max(axis=1) < FAR, misses + (beyond / slopes).max(axis=1), np.inf)
    return np.where(inside, 0, gaps)


def _map(element: FiniteElement, nodes: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where point i lies in cell i, and the derivatives of that along the reference axes."""
    values = element.tabulate(1, reference)[..., 0].swapaxes(0, 1) @ nodes
    return values[:, 0], values[:, 1:]


def _metric(sides: np.ndarray) -> np.ndarray:
    """The matrix of the sides' products. It stays invertible where the map is singular, as at a crack tip."""
    products = sides @ sides.swapaxes(1, 2)
    return products + np.eye(products.shape[1]) * (1e-14 * products + 1e-300)


def _clip(element: FiniteElement, reference: np.ndarray) -> np.ndarray:
    """A point of the reference cell nearby."""
    if element.cell_type in (basix.CellType.quadrilateral, basix.CellType.hexahedron):
        return reference.clip(0, 1)
    positive = reference.clip(0)
    return positive / positive.sum(axis=1, keepdims=True).clip(1)
