"""The fine mesh of a node patch U(z): all that a node variable may depend on."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...fine.assembly import cells_at_dofs
from ...runtime.compiled import compiled, fortran, ref
from ...runtime.rows import ranges, starts_of
from .pair import NestedPair
from .reference import times_mass

SLACK = 1e-9  # Comparisons allow this much, so that round-off does not decide them.


dgesv = fortran("lapack", "dgesv", 8)


class Submeshes(NamedTuple):
    """The fine meshes inside some coarse cells, end to end."""

    subdomains: np.ndarray
    nodes: np.ndarray  # of each coarse cell
    dof_starts: np.ndarray
    cell_starts: np.ndarray
    dofs: np.ndarray  # global numbers, ascending in each coarse cell
    hats: np.ndarray  # those of the coarse cell, at its dofs
    cells: np.ndarray  # places among the coarse cell's dofs
    measure: np.ndarray
    coefficient: np.ndarray

    @classmethod
    def around(cls, pair: NestedPair, nodes: np.ndarray) -> "Submeshes":
        """Those of the coarse cells at some nodes, from any rank. This is collective."""
        mesh = pair.mesh

        def fields(asked: np.ndarray) -> tuple[np.ndarray, ...]:
            places = asked - mesh.owned.start
            dofs, cells = ranges(mesh.dof_starts, places), ranges(mesh.cell_starts, places)
            firsts = mesh.dof_starts[places].astype(np.int32).repeat(mesh.counts[asked])
            on_dofs = mesh.dofs[dofs], pair.hats.take(dofs, axis=0)
            on_cells = mesh.cells.take(cells, axis=0) - firsts[:, None], pair.measure.take(cells, axis=0)
            return np.diff(mesh.dof_starts)[places], *on_dofs, *on_cells, pair.coefficient.values[cells]

        some = np.unique(pair.coarse.node_cells[nodes].indices).astype(np.int64)
        sizes, *rest = map(np.concatenate, zip(*mesh.ownership.ask(some, fields)))
        return cls(some, pair.coarse.cells[some], starts_of(sizes), starts_of(mesh.counts[some]), *rest)


class NodePatch:
    """The fine cells and dofs around one free coarse node z. Their order means nothing.

    Attributes:
        position: The coordinates of z.
        coefficient: A on each fine cell.
        bounds: The least and the largest A in the whole domain.
        cells: The dofs of each fine cell.
        dof: The dof at z.
        hats: A column for each coarse node of U(z), with its hat at the dofs.
        column: The column of z in `hats`.
    """

    def __init__(self, pair: NestedPair, node: int, submeshes: Submeshes, parts: np.ndarray) -> None:
        """`parts` are the places of its coarse cells among the submeshes."""
        self._coarse, self._submeshes, self._parts = pair.coarse, submeshes, parts
        self.bounds = pair.coefficient.bounds
        public, private = _glue(submeshes, parts, node)
        self.cells, self.hats, self.dof = public
        self._nodes, self._columns, self._slots, self._cells, self._touching = private
        self.column = 0
        self.position = pair.coarse.x[node, : pair.coarse.gdim]
        self.coefficient = submeshes.coefficient[self._cells]

    @cached_property
    def x(self) -> np.ndarray:
        """The coordinates of the dofs."""
        return self.hats @ self._coarse.x[self._nodes, : self._coarse.gdim]

    @property
    def centroids(self) -> np.ndarray:
        """The coordinates of the fine cells' centroids."""
        return self.x[self.cells].mean(axis=1)

    @property
    def volumes(self) -> np.ndarray:
        """The volume of each fine cell."""
        return self._measure.sum(axis=1)

    @property
    def parents(self) -> np.ndarray:
        """The coarse cell of each fine cell, numbered from 0 within U(z)."""
        return np.arange(len(self._parts)).repeat(np.diff(self._submeshes.cell_starts)[self._parts])

    @property
    def touching(self) -> np.ndarray:
        """The numbers of the fine cells that touch z."""
        return self._touching

    @property
    def _measure(self) -> np.ndarray:
        return self._submeshes.measure.take(self._cells, axis=0)

    def shrunk(self, delta: float) -> np.ndarray:
        """Σ_δ(z): which fine cells touch z, or have their centroid in their parent shrunk by δ about z."""
        if delta >= 1:
            return np.ones(len(self.cells), bool)
        reference, distances = self._coarse.reference, []
        for part, columns in zip(self._parts, self._columns):
            hats = self._submeshes.hats[slice(*self._submeshes.dof_starts[part : part + 2])]
            cells = self._submeshes.cells[slice(*self._submeshes.cell_starts[part : part + 2])]
            vertex = np.argmax(columns == self.column)
            if reference.is_simplex:
                away = 1 - hats[:, [vertex]]
            else:
                away = np.abs(hats @ reference.vertices - reference.vertices[vertex])
            distances.append(sum(away[corner] for corner in cells.T).max(axis=1) / reference.size)
        inside = np.concatenate(distances) <= delta + SLACK
        inside[self.touching] = True
        return inside

    def descend(self, levels: np.ndarray) -> np.ndarray:
        """Which fine cells are reached through facets from the highest at z, never rising or at level 0.

        Of several starts, the one whose set has the largest integral of the levels counts.
        """
        at_node = levels[self.touching]
        starts = self.touching[at_node >= (1 - SLACK) * at_node.max()]
        around = *cells_at_dofs(self.cells, len(self.hats)), self._coarse.reference.facet_size
        if (reached := _descend(self.cells, *around, levels, starts[0]))[starts].all():
            return reached
        centroids = self.hats[self.cells[starts]].mean(axis=1) @ self._coarse.x[self._nodes]
        sets: list[np.ndarray] = []
        for start in starts[np.lexsort(np.rint(centroids / (SLACK * self._coarse.extent)).T[::-1])]:
            if not any(found[start] for found in sets):  # Otherwise its set lies within an earlier one.
                sets.append(_descend(self.cells, *around, levels, start))
        integrals = np.array(sets) @ (levels * self.volumes)
        return sets[np.argmax(integrals >= (1 - SLACK) * integrals.max())]

    def mass(self, values: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """∫ w u φ_i for each fine hat φ_i, and for the function u in `values`, or for each of its columns."""
        measure = self._measure * np.reshape(weights, (-1, 1))
        values = np.asarray(values, float)
        if values.ndim not in (1, 2) or len(values) != len(self.hats):
            raise ValueError(f"mass needs a row for each of the {len(self.hats)} dofs, not {values.shape}.")
        columns = self._coarse.reference.apply_mass(self.cells, measure, values.reshape(len(values), -1))
        return columns.reshape(values.shape)

    def dual(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coarse ψ with ∫ w ψ φ_y = δ_yz for the hats that meet w > 0, and the row ∫ w ψ φ_i."""
        measure, reference = self._measure * np.reshape(weights, (-1, 1)), self._coarse.reference
        coefficients = _dual(
            self._submeshes, self._parts, self._columns, len(self._nodes), measure, reference.mass
        )
        psi = self.hats @ coefficients
        return psi, reference.apply_mass(self.cells, measure, psi[:, None])[:, 0]


def store_row(patch: NodePatch, row: np.ndarray, shares: np.ndarray) -> None:
    """Give each entry to the first coarse cell that holds its dof, in an array like the submeshes' hats."""
    shares.ravel()[patch._slots] = row


def cells_among_submeshes(patch: NodePatch) -> np.ndarray:
    return patch._cells


def node_patches(pair: NestedPair, nodes: np.ndarray, around: Submeshes) -> Iterator[tuple[int, NodePatch]]:
    """The patches of some nodes, from the submeshes around them."""
    cells = pair.coarse.node_cells[nodes]
    parts, starts = around.subdomains.searchsorted(cells.indices), cells.indptr.tolist()
    for i, node in enumerate(pair.monitor.track(nodes.tolist())):
        yield node, NodePatch(pair, node, around, parts[starts[i] : starts[i + 1]])


@compiled
def _glue(submeshes: Submeshes, parts: np.ndarray, node: int) -> tuple[Any, ...]:
    """Join submeshes at their shared dofs.

    Gives the cells, the hats and the node's dof. And then the hats' nodes, each part's columns among them,
    where each dof and each cell first lie among the submeshes, and the cells at the node.
    """
    dof_starts = submeshes.dof_starts
    cell_starts = submeshes.cell_starts
    dofs = submeshes.dofs
    size = submeshes.nodes.shape[1]
    columns, nodes = np.empty((len(parts), size), np.int64), np.full(len(parts) * size + 1, node)
    offsets, width, cell_count = np.zeros(len(parts) + 1, np.int64), 1, 0
    for t in range(len(parts)):
        offsets[t + 1] = offsets[t] + dof_starts[parts[t] + 1] - dof_starts[parts[t]]
        cell_count += cell_starts[parts[t] + 1] - cell_starts[parts[t]]
        for v in range(size):
            nodes[width], k = submeshes.nodes[parts[t], v], 0
            while nodes[k] != nodes[width]:
                k += 1
            columns[t, v], width = k, width + (k == width)

    numbers = np.full(offsets[-1], -1)
    slots = np.empty(offsets[-1], np.int64)
    hats = np.zeros((offsets[-1], width))
    cells, places = np.empty((cell_count, size), np.int32), np.empty(cell_count, np.int64)
    touching, count, made, touched, centre = np.empty(cell_count, np.int64), 0, 0, 0, -1
    for t in range(len(parts)):
        first, own = dof_starts[parts[t]], numbers[offsets[t] : offsets[t + 1]]
        for s in range(t):
            i = j = 0
            while i < len(own) and offsets[s] + j < offsets[s + 1]:
                a, b = dofs[first + i], dofs[dof_starts[parts[s]] + j]
                if a == b:
                    own[i] = numbers[offsets[s] + j]
                i, j = i + (a <= b), j + (b <= a)
        for i in range(len(own)):
            if own[i] < 0:
                for v in range(size):
                    hats[count, columns[t, v]] = submeshes.hats[first + i, v]
                    if columns[t, v] == 0:
                        slots[count] = (first + i) * size + v
                if centre < 0 or hats[count, 0] > hats[centre, 0]:
                    centre = count
                own[i], count = count, count + 1
        for c in range(cell_starts[parts[t]], cell_starts[parts[t] + 1]):
            for v in range(size):
                cells[made, v] = own[np.uint32(submeshes.cells[c, v])]
                if cells[made, v] == centre:
                    touching[touched], touched = made, touched + 1
            places[made], made = c, made + 1
    return (cells, hats[:count], centre), (nodes[:width], columns, slots[:count], places, touching[:touched])


@compiled
def _dual(
    submeshes: Submeshes,
    parts: np.ndarray,
    columns: np.ndarray,
    width: int,
    measure: np.ndarray,
    mass: np.ndarray,
) -> np.ndarray:
    """The coefficients of the coarse function that is dual to the first hat, among those with any mass."""
    gram, size, done = np.zeros((width, width)), columns.shape[1], 0
    for t in range(len(parts)):
        hats = submeshes.hats[submeshes.dof_starts[parts[t]] : submeshes.dof_starts[parts[t] + 1]]
        cells = submeshes.cells[submeshes.cell_starts[parts[t]] : submeshes.cell_starts[parts[t] + 1]]
        moments, done = times_mass(cells, measure[done : done + len(cells)], mass, hats), done + len(cells)
        for a in range(size):
            for b in range(size):
                product = 0.0
                for i in range(len(hats)):
                    product += hats[i, a] * moments[i, b]
                gram[columns[t, a], columns[t, b]] += product
    scales, coefficients, pivots = np.empty(width), np.zeros(width), np.empty(width, np.int32)
    for a in range(width):
        scales[a] = 1 / np.sqrt(gram[a, a]) if gram[a, a] > 0 else 0
    for a in range(width):
        for b in range(width):
            gram[a, b] = 1 if a == b else gram[a, b] * scales[a] * scales[b]
    coefficients[0], failure = scales[0], np.zeros(1, np.int32)
    dgesv(
        ref(width),
        ref(1),
        gram.ctypes,
        ref(width),
        pivots.ctypes,
        coefficients.ctypes,
        ref(width),
        failure.ctypes,
    )
    for a in range(width):
        coefficients[a] *= np.nan if failure[0] else scales[a]
    return coefficients


@compiled
def _descend(
    cells: np.ndarray, starts: np.ndarray, around: np.ndarray, facet_size: int, levels: np.ndarray, start: int
) -> np.ndarray:
    reached = np.zeros(len(cells), np.bool_)
    pending, count = np.empty(len(cells), np.int64), 1
    pending[0], reached[start] = start, True
    met_by, shared = np.full(len(cells), -1, np.int32), np.zeros(len(cells), np.int32)
    while count:
        count -= 1
        c = pending[count]
        highest = levels[c] * (1 + SLACK)
        for v in range(cells.shape[1]):
            for k in range(starts[cells[c, v]], starts[cells[c, v] + 1]):
                other = np.uint32(around[k])
                if not reached[other] and 0 < levels[other] <= highest:
                    shared[other] = shared[other] + 1 if met_by[other] == c else 1
                    met_by[other] = c
                    if shared[other] == facet_size:
                        pending[count], reached[other] = other, True
                        count += 1
    return reached
