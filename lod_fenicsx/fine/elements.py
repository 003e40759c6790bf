"""Element matrices and vectors, from the kernels that DOLFINx compiled for a form."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..runtime.compiled import call, compiled

NOT_FINITE, NOT_SYMMETRIC, INDEFINITE, NO_NULL_SPACE = 1, 2, 4, 8


class Elements:
    """The tensor of a form on each fine cell, with its boundary facets, in the order of `V.dofmap`.

    DOLFINx only returns their sum, but a_T and L_T need them apart.
    """

    def __init__(self, form: fem.Form, mesh: Mesh) -> None:
        self._form, self._mesh = form, mesh
        self._count = mesh.topology.index_map(mesh.topology.dim).size_local
        self._constants = np.zeros(0)
        self._coefficients: dict[tuple[fem.IntegralType, int], np.ndarray] = {}

    def read(self, keep: bool = True) -> np.ndarray:
        """Take the current values of the form's data, and tell on which owned cells they have changed."""
        constants, coefficients = (
            np.array(fem.pack_constants(self._form), float),
            fem.pack_coefficients(self._form),
        )
        changed = np.ones(self._count, bool)
        if self._coefficients and np.array_equal(constants, self._constants):
            changed[:] = False
            for integral, values in coefficients.items():
                cells = self._entities(*integral)[
                    np.flatnonzero((values != self._coefficients[integral]).any(axis=1)), 0
                ]
                changed[cells[cells < self._count]] = True
        if keep:
            self._constants, self._coefficients = constants, coefficients
        return changed

    def tensors(self, cells: np.ndarray, spare: np.ndarray | None = None) -> np.ndarray:
        """Those of some owned cells, for the values last read. A `spare` result lends its memory."""
        form, mesh, ufcx = self._form, self._mesh, self._form.ufcx_form
        geometry = mesh.geometry.x, mesh.geometry.dofmaps[0]
        size = geometry[1].shape[1]
        tensors = (np.empty(len(cells) * size**form.rank) if spare is None else spare).reshape(
            -1, size**form.rank
        )
        tensors[:] = 0
        rows = np.full(len(geometry[1]), -1, np.int32)
        rows[cells] = np.arange(len(cells))
        permutations: np.ndarray = np.zeros(0, np.uint8)
        if form._cpp_object.needs_facet_permutations:
            mesh.topology.create_entity_permutations()
            permutations = mesh.topology.get_facet_permutations().copy()
        permutations = permutations.reshape(-1, mesh.ufl_cell().num_facets)
        for (kind, number), values in self._coefficients.items():
            integral = ufcx.form_integrals[ufcx.form_integral_offsets[kind.value] + number]
            kernel = int(form.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64))
            entities = self._entities(kind, number)
            _tabulate(kernel, entities, values, self._constants, *geometry, permutations, rows, tensors)
        return tensors.reshape(len(cells), *[size] * form.rank)

    def _entities(self, kind: fem.IntegralType, number: int) -> np.ndarray:
        """An integral's domain, as rows of a cell, or of a cell and one of its facets."""
        entities = self._form._cpp_object.domains(kind, number)
        return (entities[:, None] if entities.ndim == 1 else entities).copy()


@compiled
def _tabulate(
    kernel: int,
    entities: np.ndarray,
    coefficients: np.ndarray,
    constants: np.ndarray,
    x: np.ndarray,
    geometry: np.ndarray,
    permutations: np.ndarray,
    rows: np.ndarray,
    tensors: np.ndarray,
) -> np.ndarray:
    corners, facet, permutation = (
        np.empty((geometry.shape[1], 3)),
        np.zeros(1, np.int32),
        np.zeros(1, np.uint8),
    )
    for e in range(len(entities)):
        cell = entities[e, 0]
        if rows[cell] < 0:
            continue
        for v in range(geometry.shape[1]):
            for a in range(3):
                corners[v, a] = x[geometry[cell, v], a]
        if entities.shape[1] > 1:
            facet[0] = entities[e, 1]
            permutation[0] = permutations[cell, facet[0]] if len(permutations) else 0
        tensor = tensors.ctypes.data + np.uint64(rows[cell] * tensors.strides[0])
        values = coefficients.ctypes.data + np.uint64(e * coefficients.strides[0])
        where = (corners.ctypes.data, facet.ctypes.data, permutation.ctypes.data, np.uint64(0))
        call(kernel, (tensor, values, constants.ctypes.data) + where)
    return corners  # Used last, so that it outlives the calls that know it by address only.


@compiled
def centroid_coefficient(matrices: np.ndarray, x: np.ndarray, geometry: np.ndarray) -> np.ndarray:
    """Σ_i y_iᵀ K y_i, which is d |e| A, for the coordinates y_i about the centroid."""
    size = geometry.shape[1]
    result, y = np.zeros(len(matrices)), np.empty(size)
    for c in range(len(matrices)):
        total = 0.0
        for a in range(3):
            centre = 0.0
            for v in range(size):
                y[v] = x[geometry[c, v], a] - x[geometry[c, 0], a]
                centre += y[v] / size
            for i in range(size):
                for j in range(size):
                    total += (y[i] - centre) * matrices[c, i, j] * (y[j] - centre)
        result[c] = total
    return result


@compiled
def properties(matrices: np.ndarray) -> np.ndarray:
    """For each element matrix, the sum of the flags above that hold for it."""
    size = matrices.shape[1]
    flags, factor = np.zeros(len(matrices), np.uint8), np.empty((size, size))
    for c in range(len(matrices)):
        scale = skew = total = 0.0
        for i in range(size):
            for j in range(size):
                scale += abs(matrices[c, i, j])
                skew += abs(matrices[c, i, j] - matrices[c, j, i])
                total += matrices[c, i, j]
        if not scale < np.inf:
            flags[c] = NOT_FINITE
        elif skew > 1e-11 * scale:
            flags[c] = NOT_SYMMETRIC
        elif total > 1e-14 * scale:
            flags[c] = NO_NULL_SPACE
        # K + εI must be definite, and so must K on the functions that vanish at one vertex.
        if not (
            _is_definite(matrices, c, size, 1e-13 * scale, factor)
            and _is_definite(matrices, c, size - 1, 0.0, factor)
        ):
            flags[c] |= INDEFINITE
    return flags


@compiled
def _is_definite(matrices: np.ndarray, c: int, size: int, shift: float, factor: np.ndarray) -> bool:
    """Whether Cholesky's method succeeds on the shifted leading block of a matrix."""
    for i in range(size):
        for j in range(i + 1):
            entry = matrices[c, i, j] + (shift if i == j else 0.0)
            for k in range(j):
                entry -= factor[i, k] * factor[j, k] / factor[k, k]
            factor[i, j] = entry
        if factor[i, i] <= 2e-15 * abs(matrices[c, i, i]):
            return False
    return True
