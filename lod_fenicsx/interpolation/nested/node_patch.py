"""The fine mesh of a node patch U(z): all that a node variable may depend on."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...fine.assembly import cells_at_dofs
from ...runtime.compiled import compiled
from .pair import NestedPair, Submesh

SLACK = 1e-9  # Comparisons allow this much, so that round-off does not decide them.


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

    def __init__(self, pair: NestedPair, node: int, parts: dict[int, tuple[Submesh, np.ndarray]]) -> None:
        self._coarse = coarse = pair.coarse
        self._node, self._submeshes = node, {cell: submesh for cell, (submesh, _) in parts.items()}
        self.position, self.bounds = coarse.x[node, : coarse.gdim], pair.coefficient.bounds
        self.coefficient = np.concatenate([coefficient for _, coefficient in parts.values()])
        submeshes = self._submeshes.values()
        self._measure = np.concatenate([submesh.measure for submesh in submeshes])

        self._nodes = np.unique(coarse.cells[list(parts)])
        self.column = int(np.searchsorted(self._nodes, node))
        self._dof_ends = np.cumsum([len(submesh.dofs) for submesh in submeshes])
        self._cell_ends = np.cumsum([len(submesh.cells) for submesh in submeshes])
        self.cells, self.hats, self._first = _glue(
            np.concatenate([submesh.dofs for submesh in submeshes]),
            np.concatenate([submesh.cells for submesh in submeshes]),
            np.concatenate([submesh.hats for submesh in submeshes]),
            np.searchsorted(self._nodes, coarse.cells[list(parts)]),
            self._dof_ends,
            self._cell_ends,
        )
        self.dof = int(self.hats[:, self.column].argmax())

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
        return np.repeat(np.arange(len(self._cell_ends)), np.diff(self._cell_ends, prepend=0))

    @cached_property
    def touching(self) -> np.ndarray:
        """The numbers of the fine cells that touch z."""
        return np.flatnonzero(self.cells.ravel() == self.dof) // self.cells.shape[1]

    def shrunk(self, delta: float) -> np.ndarray:
        """Σ_δ(z): which fine cells touch z, or have their centroid in their parent shrunk by δ about z."""
        if delta >= 1:
            return np.ones(len(self.cells), bool)
        reference, distances = self._coarse.reference, []
        for cell, submesh in self._submeshes.items():
            vertex = np.argmax(self._coarse.cells[cell] == self._node)
            if reference.is_simplex:
                away = 1 - submesh.hats[:, [vertex]]
            else:
                away = np.abs(submesh.hats @ reference.vertices - reference.vertices[vertex])
            distances.append(sum(away[corner] for corner in submesh.cells.T).max(axis=1) / reference.size)
        inside = np.concatenate(distances) <= delta + SLACK
        inside[self.touching] = True
        return inside

    def descend(self, levels: np.ndarray) -> np.ndarray:
        """Which fine cells are reached through facets from the highest at z, never rising or at level 0.

        Of several starts, the one whose set has the largest integral of the levels counts.
        """
        starts = self.touching[levels[self.touching] >= (1 - SLACK) * levels[self.touching].max()]
        centroids = self.hats[self.cells[starts]].mean(axis=1) @ self._coarse.x[self._nodes]
        starts = starts[np.lexsort(np.rint(centroids / (SLACK * self._coarse.extent)).T[::-1])]
        around = cells_at_dofs(self.cells, len(self.hats))
        sets: list[np.ndarray] = []
        for start in starts:
            if not any(found[start] for found in sets):  # Otherwise its set lies within an earlier one.
                sets.append(_descend(self.cells, *around, self._coarse.reference.facet_size, levels, start))
        if len(sets) == 1:
            return sets[0]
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
        moments = self.mass(self.hats, weights)
        gram = self.hats.T @ moments
        seen = gram.diagonal() > 0
        scale = gram.diagonal()[seen] ** -0.5
        unit = np.flatnonzero(seen) == self.column
        xi = np.zeros(len(gram))
        xi[seen] = scale * np.linalg.solve(gram[seen][:, seen] * np.outer(scale, scale), scale * unit)
        return self.hats @ xi, moments @ xi


def row_by_cell(patch: NodePatch, row: np.ndarray) -> dict[int, np.ndarray]:
    """Split a row among the coarse cells: each entry goes to the first that holds its dof."""
    broken = np.zeros(patch._dof_ends[-1])
    broken[patch._first] = row
    return dict(zip(patch._submeshes, np.split(broken, patch._dof_ends[:-1])))


def values_by_cell(patch: NodePatch, values: np.ndarray) -> dict[int, np.ndarray]:
    """Split values on the fine cells among the coarse cells."""
    return dict(zip(patch._submeshes, np.split(values, patch._cell_ends[:-1])))


def node_patches(pair: NestedPair, nodes: np.ndarray) -> Iterator[tuple[int, NodePatch]]:
    """The patches of some nodes. The call is collective, and running through the result is not."""
    mesh, around = pair.mesh, pair.coarse.node_cells[nodes]
    parts = mesh.ownership.fetch(
        np.unique(around.indices), lambda T: (pair.submesh(T), pair.coefficient.values[mesh.cells_of(T)])
    )
    cells = np.split(around.indices, around.indptr[1:-1])
    return (
        (node, NodePatch(pair, node, {T: parts[T] for T in held.tolist()}))
        for node, held in pair.monitor.track(list(zip(nodes.tolist(), cells)))
    )


@compiled
def _glue(
    dofs: np.ndarray,
    cells: np.ndarray,
    hats: np.ndarray,
    columns: np.ndarray,
    dof_ends: np.ndarray,
    cell_ends: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Join submeshes at their shared dofs. Returns the cells, the hats, and the first copy of each dof."""
    number, first, count = np.full(len(dofs), -1, np.int32), np.empty(len(dofs), np.int64), 0
    glued = np.zeros((len(dofs), columns.max() + 1))
    for t in range(len(columns)):
        start = dof_ends[t - 1] if t else 0
        for s in range(t):  # Each submesh's dofs ascend.
            i, j = start, dof_ends[s - 1] if s else 0
            while i < dof_ends[t] and j < dof_ends[s]:
                a, b = dofs[i], dofs[j]
                if a == b:
                    number[i] = number[j]
                i, j = i + (a <= b), j + (b <= a)
        for i in range(start, dof_ends[t]):
            if number[i] < 0:
                number[i], first[count] = count, i
                for v in range(hats.shape[1]):
                    glued[count, columns[t, v]] = hats[i, v]
                count += 1
        for c in range(cell_ends[t - 1] if t else 0, cell_ends[t]):
            for v in range(cells.shape[1]):
                cells[c, v] = number[start + cells[c, v]]
    return cells, glued[:count], first[:count]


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
