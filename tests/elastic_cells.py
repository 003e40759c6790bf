"""A plain assembly and direct solve of a unit cell of boxes, with NumPy and SciPy alone."""

from itertools import product

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

PAIRS = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


def isotropic(young, poisson, dim=3):
    mu = young / (2 * (1 + poisson))
    matrix = mu * np.eye(len(PAIRS[dim]))
    matrix[:dim, :dim] += mu * np.eye(dim) + young * poisson / ((1 + poisson) * (1 - 2 * poisson))
    return matrix


def strain_matrices(sides):
    """At each Gauss point of a box, the strains of its corners' unit displacements."""
    dim, found = len(sides), []
    for point in product([0.5 - 12**-0.5, 0.5 + 12**-0.5], repeat=dim):
        B = np.zeros((len(PAIRS[dim]), 2**dim, dim))
        for number, corner in enumerate(product([0, 1], repeat=dim)):
            factors = np.where(corner, point, 1 - np.array(point))
            slopes = factors.prod() / factors * np.where(corner, 1, -1) / sides
            for row, (i, j) in enumerate(PAIRS[dim]):
                B[row, number, i], B[row, number, j] = slopes[j], slopes[i]
        found.append(B.reshape(len(B), -1))
    return np.array(found)


def direct(young, poisson, expansion, widths, conditions):
    """The stiffness and the free thermal strain, from mean stresses. All cells at a node share it."""
    shape, dim, entries = young.shape, young.ndim, len(PAIRS[young.ndim])
    nodes = tuple(n + (conditions == "linear") for n in shape)
    size, blocks = np.prod(nodes) * dim, []
    loads, means = np.zeros((size, entries + 1)), np.zeros((entries, entries + 1))
    for cell in zip(*young.nonzero()):
        sides = np.array([along[i] for along, i in zip(widths, cell)])
        B, C = strain_matrices(sides), isotropic(young[cell], poisson[cell], dim) * sides.prod()
        corners = np.ravel_multi_index(np.add([*product([0, 1], repeat=dim)], cell).T, nodes, mode="wrap")
        dofs = (dim * corners[:, None] + np.arange(dim)).ravel()
        free = expansion[cell] * (1 + poisson[cell] if dim == 2 else 1) * (np.arange(entries) < dim)
        stresses = C @ np.column_stack([np.eye(entries), -free])
        np.add.at(loads, dofs, -B.mean(axis=0).T @ stresses)
        means += stresses
        blocks.append([(B.mT @ C @ B).mean(axis=0).ravel(), dofs.repeat(len(dofs)), np.tile(dofs, len(dofs))])
    values, rows, columns = map(np.concatenate, zip(*blocks))
    K = sp.csc_array((values, (rows, columns)), shape=(size, size))
    is_free = K.diagonal() > 0
    if conditions == "linear":
        is_free &= np.pad(np.ones(np.subtract(shape, 1), bool), 1).ravel().repeat(dim)
    else:
        is_free[is_free.argmax() :][:dim] = False
    w = splu(K[is_free][:, is_free]).solve(loads[is_free])
    means = (means - loads[is_free, :entries].T @ w) / np.prod([sum(along) for along in widths])
    strain, tensor = -np.linalg.solve(means[:, :-1], means[:, -1]), np.zeros((dim, dim))
    tensor[*np.transpose(PAIRS[dim])] = strain
    return means[:, :-1], (tensor + tensor.T) / 2
