"""Element matrices and vectors, from the kernels that DOLFINx compiled for a form."""

import numpy as np
from dolfinx import fem

from ..compiled import call, compiled

NOT_FINITE, NOT_SYMMETRIC, INDEFINITE, NO_NULL_SPACE = 1, 2, 4, 8


def element_tensors(form: fem.Form, V: fem.FunctionSpace) -> np.ndarray:
    """The tensor of each owned fine cell, with its boundary facets, in the order of `V.dofmap`.

    DOLFINx only returns their sum, but a_T and L_T need them apart.
    """
    mesh, ufcx = V.mesh, form.ufcx_form
    geometry = mesh.geometry.dofmaps[0]
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    tensors = np.zeros((count, *[geometry.shape[1]] * form.rank))
    flat = tensors.reshape(count, geometry.shape[1] ** form.rank)
    permutations = np.zeros(0, np.uint8)
    if form._cpp_object.needs_facet_permutations:
        mesh.topology.create_entity_permutations()
        permutations = mesh.topology.get_facet_permutations().copy()
    permutations = permutations.reshape(-1, mesh.ufl_cell().num_facets)
    constants = np.array(fem.pack_constants(form), float)
    for (kind, number), coefficients in fem.pack_coefficients(form).items():
        integral = ufcx.form_integrals[ufcx.form_integral_offsets[kind.value] + number]
        kernel = int(form.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64))
        entities = form._cpp_object.domains(kind, number)  # cells, or pairs of cell and facet
        entities = entities[:, None].copy() if entities.ndim == 1 else entities.copy()
        _tabulate(kernel, entities, coefficients, constants, mesh.geometry.x, geometry, permutations, flat)
    return tensors


@compiled
def _tabulate(
    kernel: int,
    entities: np.ndarray,
    coefficients: np.ndarray,
    constants: np.ndarray,
    x: np.ndarray,
    geometry: np.ndarray,
    permutations: np.ndarray,
    tensors: np.ndarray,
) -> np.ndarray:
    corners, facet, permutation = (
        np.empty((geometry.shape[1], 3)),
        np.zeros(1, np.int32),
        np.zeros(1, np.uint8),
    )
    for e in range(len(entities)):
        cell = entities[e, 0]
        if cell >= len(tensors):
            continue
        for v in range(geometry.shape[1]):
            for a in range(3):
                corners[v, a] = x[geometry[cell, v], a]
        if entities.shape[1] > 1:
            facet[0] = entities[e, 1]
            permutation[0] = permutations[cell, facet[0]] if len(permutations) else 0
        tensor = tensors.ctypes.data + np.uint64(cell * tensors.strides[0])
        values = coefficients.ctypes.data + np.uint64(e * coefficients.strides[0])
        where = (corners.ctypes.data, facet.ctypes.data, permutation.ctypes.data, np.uint64(0))
        call(kernel, (tensor, values, constants.ctypes.data) + where)
    return corners  # Used last, so that it outlives the calls that know it by address only.


@compiled
def centroid_coefficient(matrices: np.ndarray, x: np.ndarray, geometry: np.ndarray) -> np.ndarray:
    """Σ_i y_iᵀ K y_i, which is d |e| A. The coordinates y_i vanish at the centroid, and so does a reaction."""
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
                factor[i, j] = matrices[c, i, j]
        if not scale < np.inf:
            flags[c] = NOT_FINITE
        elif skew > 1e-11 * scale:
            flags[c] = NOT_SYMMETRIC
        elif total > 1e-14 * scale:
            flags[c] = NO_NULL_SPACE
        for k in range(size):  # Cholesky's method succeeds if K + εI is positive definite.
            pivot = factor[k, k] + 1e-13 * scale
            if pivot <= 0:
                flags[c] |= INDEFINITE
                break
            for i in range(k + 1, size):
                for j in range(k + 1, i + 1):
                    factor[i, j] -= factor[i, k] * factor[j, k] / pivot
    return flags
