"""The reference cell: its entities, its hats and its mass matrix."""

import basix
import numpy as np

from ...runtime.compiled import compiled


class ReferenceCell:
    """A degree-1 cell. A cell's mass matrix is `Σ_q measure[q] * mass[q]`, with one term if it is affine."""

    def __init__(self, name: str, points: np.ndarray) -> None:
        """`points[c, v]` are the vertices of the coarse cells, which tell whether all cells are affine."""
        kind = basix.CellType[name]
        self.name = name
        self.vertices = np.asarray(basix.geometry(kind))
        self.size, self.dim = self.vertices.shape
        self.is_simplex = self.size == self.dim + 1
        topology = basix.topology(kind)
        self.entities = [entity for level in topology for entity in level]
        self.facet_size = len(topology[self.dim - 1][0])

        flat = np.column_stack([np.ones(self.size), self.vertices])
        sides = points - points[:, :1]
        bend = np.abs(sides - flat @ np.linalg.pinv(flat) @ sides).max(axis=(1, 2))
        self.is_affine = self.is_simplex or bool(np.all(bend <= 1e-12 * np.abs(sides).max(axis=(1, 2))))

        self._element = basix.create_element(basix.ElementFamily.P, kind, 1)
        nodes, weights = basix.make_quadrature(kind, self.dim + 1)
        table = self._element.tabulate(1, nodes)[..., 0]
        self.mass = np.einsum("qi,qj->qij", table[0], table[0])
        gradients = table[1:].transpose(1, 0, 2)
        if self.is_affine:
            self.mass = np.average(self.mass, axis=0, weights=weights)[None]
            gradients, weights = gradients[:1], weights.sum(keepdims=True)
        self._gradients, self._weights = np.ascontiguousarray(gradients), weights

    def hats(self, points: np.ndarray) -> np.ndarray:
        """The value of each hat at points in reference coordinates."""
        return self._element.tabulate(0, points)[0, :, :, 0]

    def measure(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Quadrature weights of each cell. They add up to its volume."""
        return _measure(x, cells, self._gradients, self._weights)

    def one_point_volumes(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The volume of each cell under one-point quadrature."""
        gradients = self._element.tabulate(1, self.vertices.mean(axis=0, keepdims=True))[1:, 0, :, 0]
        return _measure(x, cells, gradients[None].copy(), self._weights.sum(keepdims=True))[:, 0]

    def apply_mass(self, cells: np.ndarray, measure: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The consistent mass matrix of a mesh, times one column of `values` for each function."""
        return times_mass(cells, measure, self.mass, np.ascontiguousarray(values))


@compiled
def _measure(x: np.ndarray, cells: np.ndarray, gradients: np.ndarray, weights: np.ndarray) -> np.ndarray:
    measure = np.empty((len(cells), len(weights)))
    dim = gradients.shape[1]
    J = np.zeros((3, 3))
    for c in range(len(cells)):
        for q in range(len(weights)):
            for i in range(dim):
                for a in range(3):
                    total = 0.0
                    for v in range(1, cells.shape[1]):
                        total += gradients[q, i, v] * (x[cells[c, v], a] - x[cells[c, 0], a])
                    J[i, a] = total
            n0 = J[0, 1] * J[1, 2] - J[0, 2] * J[1, 1]
            n1 = J[0, 2] * J[1, 0] - J[0, 0] * J[1, 2]
            n2 = J[0, 0] * J[1, 1] - J[0, 1] * J[1, 0]
            if dim == 1:
                size = np.sqrt(J[0, 0] ** 2 + J[0, 1] ** 2 + J[0, 2] ** 2)
            elif dim == 2:
                size = np.sqrt(n0**2 + n1**2 + n2**2)
            else:
                size = abs(n0 * J[2, 0] + n1 * J[2, 1] + n2 * J[2, 2])
            measure[c, q] = weights[q] * size
    return measure


@compiled
def times_mass(cells: np.ndarray, measure: np.ndarray, mass: np.ndarray, values: np.ndarray) -> np.ndarray:
    result = np.zeros_like(values)
    size, width = cells.shape[1], np.uint64(values.shape[1])
    for c in range(len(cells)):
        for q in range(len(mass)):
            if measure[c, q] == 0:
                continue
            for i in range(size):
                row = np.uint32(cells[c, i])
                for j in range(size):
                    entry, column = measure[c, q] * mass[q, i, j], np.uint32(cells[c, j])
                    for k in range(width):
                        result[row, k] += entry * values[column, k]
    return result
