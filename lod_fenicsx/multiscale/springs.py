"""What holds the null space of a coarse matrix."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..correctors.condensation import Condensation


def null_space_springs(condensation: Condensation, keys: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """Stiffnesses on as few functions as hold the null space. A balanced load leaves them unstretched."""
    null, stiffnesses = condensation.stiffness.null_space, np.zeros(len(keys))
    if not null.size:
        return stiffnesses
    # The coefficients of a null vector are its values of the constraints.
    entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for T, (own, C) in condensation.functionals.constraints.items():
        numbers, vectors = null.on_subdomain(T)
        rows = keys.searchsorted(own).repeat(len(numbers))
        entries.append(((C @ vectors.T).ravel(), rows, np.tile(numbers, len(own))))
    values, *places = map(np.concatenate, zip(*entries))
    coefficients = sp.csr_array((values, places), shape=(len(keys), null.slots))
    has_energy = diagonal.max() > 0 and null.size < len(keys)  # Else the diagonal is round-off.
    scale = np.maximum(diagonal, 1e-6 * diagonal.max()) if has_energy else 1 + diagonal
    chosen = _pivot_rows(sp.diags_array(scale**0.5) @ condensation.mesh.comm.allreduce(coefficients))
    stiffnesses[chosen] = scale[chosen]
    return stiffnesses


def _pivot_rows(matrix: sp.csr_array) -> np.ndarray:
    """As many rows as the matrix has rank, by pivoted QR on each group of columns that share rows."""
    matrix = matrix.tocsc()
    matrix.eliminate_zeros()
    count, groups = sp.csgraph.connected_components(abs(matrix).T @ abs(matrix), directed=False)
    chosen = [np.zeros(0, int)]
    for columns in np.split(groups.argsort(), np.cumsum(np.bincount(groups, minlength=count))[:-1]):
        if (block := matrix[:, columns]).nnz:
            rows = np.unique(block.indices)
            order = scipy.linalg.qr(block[rows].toarray().T, mode="r", pivoting=True)[1]
            chosen.append(rows[order[: len(columns)]])
    return np.concatenate(chosen)
