"""A corner-point grid as hexahedra, and the faces through which they join.

Cells may pinch out: an edge of no length is one node, and a cell with four such edges is left out.
Corners are in DOLFINx's order. Face 2a is at a cell's lower end along axis a, and face 2a + 1 at its upper.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import basix
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .corners import lower_corners
from .paths import windings

FACES = np.array([np.add(lower_corners(3, axis), end << axis) for axis in range(3) for end in (0, 1)])
MATCH = 1e-2  # Of a mean layer's thickness: how far rounding may part the faces of opposite sides


class NoHexahedra(ValueError):
    """The problem cannot be set on the cells themselves."""


class Joins(NamedTuple):
    """Pairs of cells, of which the first's upper face along an axis is the second's lower."""

    axis: int
    first: np.ndarray
    second: np.ndarray


class Hexahedra:
    """Takes corners [i, j, k, coordinate] and values [component, i, j, k]. Other `axes` stay sealed.

    Attributes:
        x: The corners of the cells that conduct, indexed [cell, corner, coordinate].
        values: Theirs, indexed [cell, component].
        index: Their place in the refined grid, indexed [axis, cell].
        is_open: Whether a face has an area, indexed [cell, face].
        is_end: Whether it is on the grid's boundary too.
        lengths: Along each axis, the distance between the grid's two ends.
    """

    def __init__(
        self,
        corners: np.ndarray,
        values: np.ndarray,
        axes: Sequence[int],
        refine: int,
        periodic: bool = False,
    ) -> None:
        for axis in axes:
            corners, values = _subdivided(corners, axis, refine), values.repeat(refine, axis + 1)
        self.axes, self._corners, shape = list(axes), corners, values.shape[1:]
        heights = np.ptp(corners[..., 2], axis=2)
        if not heights.all():
            raise NoHexahedra("the grid has no thickness in some places")
        index = np.indices(shape).reshape(3, -1)
        x = self._at_corners(corners, index)
        is_flat = x[:, 4:, 2] - x[:, :4, 2] <= 1e-12 * heights.mean()
        is_thick = ~is_flat.all(axis=1)
        conducts = is_thick & values.any(axis=0).ravel()
        self.x, self.index, self._is_flat = x[conducts], index[:, conducts], is_flat[conducts]
        self.values = values.reshape(3, -1).T[conducts]
        if not (self.values.size and self.values.all()):
            raise NoHexahedra("some cells conduct along some axes only")

        self.volume = _volume(x)
        self.porosity = _volume(self.x) / self.volume
        self.lengths = np.array([_distance(corners.take([0, -1], a).swapaxes(0, a)) for a in range(3)])
        self.is_open = np.ones((len(self.x), 6), bool)
        self.is_open[:, :4] = ~self._is_flat[:, FACES[:4, :2]].all(axis=2)
        self._find_joins(conducts.reshape(shape), is_thick.reshape(shape))
        self._slack = MATCH * heights.mean() / shape[2] * (refine if 2 in axes else 1)
        self._twins = [self._find_twins(axis) for axis in axes] if periodic else []
        self._crosses, self._touches = self._find_paths()
        self.percolates = self._crosses[:, self.axes].any(axis=0)

    def crossing(self, axes: Sequence[int]) -> np.ndarray:
        """The cells of the clusters that lead through along one of these axes."""
        return np.flatnonzero(self._crosses[:, list(axes)].any(axis=1))

    def open(self) -> np.ndarray:
        """The cells of the clusters that reach the boundary."""
        return np.flatnonzero(self._touches[:, self.axes].any(axis=(1, 2)))

    def nodes(self) -> np.ndarray:
        """Numbers for the corners, indexed [cell, corner]. Cells share them only where faces join them."""
        slots = np.arange(8 * len(self.x)).reshape(-1, 8)
        pairs = [(slots[:, :4][self._is_flat], slots[:, 4:][self._is_flat])]
        for axis, first, second in self._joins + self._twins:
            pairs.append((slots[first][:, FACES[2 * axis + 1]], slots[second][:, FACES[2 * axis]]))
        return _merged(slots.size, pairs).reshape(slots.shape)

    def faces(self) -> np.ndarray:
        """Numbers for the faces, indexed [cell, face]."""
        slots = np.arange(6 * len(self.x)).reshape(-1, 6)
        for axis, first, second in self._joins + self._twins:
            slots[second, 2 * axis] = slots[first, 2 * axis + 1]
        return slots

    def ramps(self) -> np.ndarray:
        """Like `x`, but each coordinate is 0 on one end of the grid and its length on the other."""
        ramps = np.empty_like(self._corners)
        for axis, length in enumerate(self.lengths):
            along = self._corners[..., axis]
            along = along if axis == 2 else along.mean(axis=2, keepdims=True)  # A pillar's nodes may be one.
            start, end = along.take([0], axis), along.take([-1], axis)
            ramps[..., axis] = length * (along - start) / (end - start)
        return self._at_corners(ramps, self.index)

    def slopes(self) -> np.ndarray:
        """The tangent of the angle between each face's normal and its axis, indexed [cell, face]."""
        normals = _areas(self.x[:, FACES].reshape(-1, 2, 2, 3)).reshape(-1, 6, 3)
        along = abs(normals[:, range(6), np.arange(6) // 2])
        aside = np.sqrt((normals**2).sum(axis=2) - along**2)
        return np.divide(aside, along, out=np.zeros(along.shape), where=self.is_open & (along > 0))

    @staticmethod
    def _at_corners(values: np.ndarray, index: np.ndarray) -> np.ndarray:
        offsets = np.arange(8) >> np.arange(3)[:, None] & 1
        return values[*(index[:, :, None] + offsets[:, None])]

    def _find_joins(self, conducts: np.ndarray, is_thick: np.ndarray) -> None:
        numbers = np.where(conducts, conducts.cumsum().reshape(conducts.shape) - 1, -1)
        self._joins, self.is_end = [], self.is_open.copy()
        for axis in (0, 1):
            first, second = np.delete(numbers, -1, axis).ravel(), np.delete(numbers, 0, axis).ravel()
            is_joined = (first >= 0) & (second >= 0) & self.is_open[first, 2 * axis + 1]
            self._joins.append(Joins(axis, first[is_joined], second[is_joined]))
            self.is_end[:, 2 * axis] &= self.index[axis] == 0
            self.is_end[:, 2 * axis + 1] &= self.index[axis] == conducts.shape[axis] - 1
        # Along a column, a cell joins the next that has a thickness.
        in_turn, place = numbers[is_thick], is_thick.cumsum(axis=2)
        is_joined = (in_turn[:-1] >= 0) & (in_turn[1:] >= 0) & (place[is_thick][1:] > 1)
        self._joins.append(Joins(2, in_turn[:-1][is_joined], in_turn[1:][is_joined]))
        self.is_end[:, 4], self.is_end[:, 5] = (place == 1)[conducts], (place == place[..., -1:])[conducts]

    def _period(self, axis: int) -> np.ndarray:
        """From one side to the opposite one, at their four corners."""
        shifts = self._corners.take(-1, axis) - self._corners.take(0, axis)
        return shifts[[0, -1]][:, [0, -1]].mean(axis=(0, 1))

    def _find_twins(self, axis: int) -> Joins:
        """By position, since a tilted layer that leaves through one side comes back as another layer."""
        starts, ends = self._corners.take(0, axis), self._corners.take(-1, axis)
        period = self._period(axis)
        if _misses(starts + period, ends, self._slack) or _misses(ends, starts + period, self._slack):
            raise NoHexahedra(
                f"the faces at the two ends of {'xyz'[axis]} do not match for `conditions=periodic`"
            )
        lasts, firsts = (np.flatnonzero(self.is_end[:, 2 * axis + end]) for end in (1, 0))
        if not (len(lasts) and len(firsts)):
            return Joins(axis, lasts[:0], firsts[:0])
        at_last = self.x[lasts][:, FACES[2 * axis + 1]].reshape(-1, 12)
        at_first = (self.x[firsts][:, FACES[2 * axis]] + period).reshape(-1, 12)
        gap, nearest = KDTree(at_first).query(at_last, p=np.inf)
        is_mutual = KDTree(at_last).query(at_first, p=np.inf)[1][nearest] == np.arange(len(lasts))
        is_twin = is_mutual & (gap <= self._slack)
        return Joins(axis, lasts[is_twin], firsts[nearest[is_twin]])

    def _find_paths(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether each cell's cluster leads through along each axis, and which of its ends it touches."""
        clusters = _merged(len(self.x), [(first, second) for _, first, second in self._joins])
        touches = np.zeros((clusters.max() + 1, 6), bool)
        np.logical_or.at(touches, clusters, self.is_end)
        touches = touches.reshape(-1, 3, 2)
        if not self._twins:
            return touches.all(axis=2)[clusters], touches[clusters]
        steps = {axis: (clusters[first], clusters[second]) for axis, first, second in self._twins}
        leads_along = abs(np.array([self._period(axis) for axis in range(3)])) > self._slack  # It may dip.
        return (windings(steps, len(touches), 3) @ (leads_along | np.eye(3, dtype=bool)))[clusters], touches[
            clusters
        ]


def quadrature(x: np.ndarray, points: int) -> Iterator[tuple[np.ndarray, float, np.ndarray]]:
    """Each Gauss point, its weight, and the cells' Jacobians there, indexed [cell, axis, coordinate]."""
    places, weights = basix.make_quadrature(basix.CellType.hexahedron, 2 * points - 1)
    edges = x[:, FACES[1::2]] - x[:, FACES[::2]]
    for place, weight in zip(places, weights):
        yield place, weight, np.einsum("ae,caex->cax", edge_weights(place), edges)


def edge_weights(place: np.ndarray) -> np.ndarray:
    """The share of each edge in a derivative at a reference point, indexed [axis, edge along it]."""
    others = [np.delete(place, axis) for axis in range(3)]
    return np.array([np.kron([1 - t, t], [1 - s, s]) for s, t in others])


def _volume(x: np.ndarray) -> float:
    return sum(weight * np.linalg.det(sides).sum() for _, weight, sides in quadrature(x, 2))


def _subdivided(corners: np.ndarray, axis: int, parts: int) -> np.ndarray:
    corners = corners.swapaxes(0, axis)
    shares = np.arange(parts).reshape(-1, 1, 1, 1) / parts
    inner = corners[:-1, None] + shares * np.diff(corners, axis=0)[:, None]
    return np.concatenate([inner.reshape(-1, *corners.shape[1:]), corners[-1:]]).swapaxes(0, axis)


def _misses(side: np.ndarray, other: np.ndarray, slack: float) -> bool:
    """Whether a face of one side, indexed [u, v, coordinate], is none of the other's, and no sliver."""
    faces, others = (
        np.dstack([x[:-1, :-1], x[1:, :-1], x[:-1, 1:], x[1:, 1:]]).reshape(-1, 12) for x in (side, other)
    )
    is_wide = abs(faces[:, 6:] - faces[:, :6]).max(axis=1) > 2 * slack
    return bool((KDTree(others).query(faces[is_wide], p=np.inf)[0] > slack).any())


def _areas(surfaces: np.ndarray) -> np.ndarray:
    """The vector areas of the quadrilaterals of surfaces, which are indexed [surface, u, v, coordinate]."""
    diagonals = surfaces[:, 1:, 1:] - surfaces[:, :-1, :-1], surfaces[:, :-1, 1:] - surfaces[:, 1:, :-1]
    return np.cross(*diagonals) / 2


def _distance(ends: np.ndarray) -> float:
    """Between the centroids of two surfaces, along their mean normal."""
    areas = _areas(ends)
    normal = areas.sum(axis=(0, 1, 2)) / np.linalg.norm(areas.sum(axis=(0, 1, 2)))
    heights = (ends[:, 1:, 1:] + ends[:, 1:, :-1] + ends[:, :-1, 1:] + ends[:, :-1, :-1]) @ normal / 4
    first, second = np.average(heights, axis=(1, 2), weights=areas @ normal)
    return abs(second - first)


def _merged(count: int, pairs: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """A number for each of so many things, which is the same for both of a pair."""
    ends = tuple(np.concatenate([end.ravel() for end in side]) for side in zip(*pairs))
    graph = sp.coo_array((np.ones(len(ends[0]), bool), ends), shape=(count, count))
    return connected_components(graph, directed=False)[1]
