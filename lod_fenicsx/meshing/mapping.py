"""The inverse of a straight cell's map. Containment is judged in reference coordinates, free of units.

A cell is a row of `cells`, with its rows of `x` in Basix's order. It may lie on a surface or a curve.
"""

import numpy as np

from ..runtime.compiled import compiled

TOLERANCE = 1e-7  # In reference coordinates. Mesh files often hold only nine or ten digits.
NEWTON_STEPS = 30

type Vector = tuple[float, float, float]  # Numba keeps tuples in registers.


@compiled
def pull_back(x: np.ndarray, cells: np.ndarray, cell: int, dim: int, point: Vector) -> tuple[Vector, bool]:
    """A point's reference coordinates in a cell, and whether it lies there."""
    size, origin, zero = cells.shape[1], row(x, cells[cell, 0]), (0.0, 0.0, 0.0)
    target = plus(point, -1.0, origin)
    if size == dim + 1:
        a = plus(row(x, cells[cell, 1]), -1.0, origin)
        b = plus(row(x, cells[cell, 2]), -1.0, origin) if dim > 1 else zero
        c = plus(row(x, cells[cell, 3]), -1.0, origin) if dim > 2 else zero
        found, is_reached = _coordinates(a, b, c, dim, target)
        return found, is_reached and min(found) >= -TOLERANCE and sum(found) <= 1 + TOLERANCE

    start = (0.5, 0.5, 0.5 if dim == 3 else 0.0)
    for _ in range(NEWTON_STEPS):
        miss, a, b, c = target, zero, zero, zero
        for v in range(1, size):
            side = plus(row(x, cells[cell, v]), -1.0, origin)
            p, dp = hat_factor(v, 0, start)
            q, dq = hat_factor(v, 1, start)
            r, dr = hat_factor(v, 2, start)
            miss = plus(miss, -p * q * r, side)
            a, b, c = plus(a, dp * q * r, side), plus(b, p * dq * r, side), plus(c, p * q * dr, side)
        if _dot(miss, miss) <= 1e-30 * (_dot(a, a) + _dot(b, b) + _dot(c, c)):
            return start, True  # A corner of 180° has no inverse Jacobian to confirm it with.
        step, is_reached = _coordinates(a, b, c, dim, miss)
        found = plus(start, 1.0, step)
        # Outside its cell the Jacobian may be singular.
        previous, start = start, (_clip(found[0]), _clip(found[1]), _clip(found[2]))
        moved = plus(start, -1.0, previous)
        if _dot(moved, moved) < 1e-18:
            return found, is_reached and min(found) >= -TOLERANCE and max(found) <= 1 + TOLERANCE
    return start, False


@compiled
def pull_back_all(
    x: np.ndarray, cells: np.ndarray, dim: int, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same, for point i and cell i."""
    reference, inside = np.empty((len(points), dim)), np.empty(len(points), np.bool_)
    for i in range(len(points)):
        found, inside[i] = pull_back(x, cells, i, dim, row(points, i))
        for axis in range(dim):
            reference[i, axis] = found[axis]
    return reference, inside


@compiled
def row(x: np.ndarray, i: int) -> Vector:
    return x[i, 0], x[i, 1], x[i, 2]


@compiled
def plus(u: Vector, factor: float, v: Vector) -> Vector:
    return u[0] + factor * v[0], u[1] + factor * v[1], u[2] + factor * v[2]


@compiled
def _coordinates(a: Vector, b: Vector, c: Vector, dim: int, target: Vector) -> tuple[Vector, bool]:
    """The nearest mix of the first `dim` of three sides, by Cramer's rule, and whether it is the target."""
    if dim == 1:
        found = _dot(target, a) / _dot(a, a), 0.0, 0.0
    else:
        normal = _cross(a, b)
        third = c if dim == 3 else normal
        scale = 1 / _dot(normal, third)
        found = (
            scale * _dot(target, _cross(b, third)),
            scale * _dot(target, _cross(third, a)),
            scale * _dot(target, normal) if dim == 3 else 0.0,
        )
    gap = plus(plus(target, -found[0], a), -found[1], b)
    return found, dim == 3 or _dot(gap, gap) <= TOLERANCE**2 * max(_dot(a, a), _dot(b, b))


@compiled
def hat_factor(vertex: int, axis: int, at: Vector) -> tuple[float, float]:
    """What an axis adds to the hat of a box's vertex, and its derivative."""
    return (at[axis], 1.0) if vertex >> axis & 1 else (1 - at[axis], -1.0)


@compiled
def _clip(value: float) -> float:
    return min(max(value, 0.0), 1.0)


@compiled
def _dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@compiled
def _cross(u: Vector, v: Vector) -> Vector:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]
