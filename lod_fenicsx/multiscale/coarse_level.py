"""The coarse level of the iteration: the slow modes, weighted by the shares. It needs no patches."""

import numpy as np
import scipy.sparse as sp

from ..correctors.condensation import Condensation
from ..correctors.interface import Interface
from ..interpolation.spread import Spread, boundary_modes
from ..runtime.parallel import start_and_total
from ..runtime.petsc import DEFINITE
from ..runtime.rows import joined
from .factor import Factor
from .projection import coarse_matrix
from .springs import springs


class CoarseLevel:
    """The functions are D_T ψ on the skeleton, and harmonic in each subdomain. Each rank has its own ones."""

    def __init__(self, condensation: Condensation, interface: Interface) -> None:
        mesh, self._interface = condensation.mesh, interface
        modes = {T: boundary_modes(condensed) for T, condensed in condensation.subdomains.items()}
        blocks = sp.block_diag([sp.coo_array((0, 0)), *(rows.values for rows in modes.values())])
        self._modes = sp.csr_array(blocks @ sp.diags_array(interface.shares))

        keys = mesh.ownership.gather(joined(rows.keys for rows in modes.values()))
        first, dim = start_and_total(mesh.comm, self._modes.shape[0])
        own = slice(first, first + self._modes.shape[0])
        self._factor = Factor(mesh.comm, dim, "lod_iteration_", DEFINITE, own=own) if dim else None
        if self._factor:
            matrix, terms = _energies(condensation, keys)
            self._factor.factorise_definite(matrix, terms, springs(condensation, 0, keys, terms))

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The boundary values of the function that balances a load on the boundaries."""
        rhs = self._modes @ self._interface.sum(load)
        coefficients = self._factor.solve_share(rhs[None])[0] if self._factor else rhs
        return self._interface.sum(coefficients @ self._modes)


def _energies(condensation: Condensation, keys: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
    """This rank's part of the matrix, and the terms that cancel in each function's energy.

    The energy of the multipliers is added, as for k = 0. So functions that differ only inside stay apart.
    """
    mesh, terms = condensation.mesh, np.zeros(len(keys))
    spread = Spread(condensation, lambda T: boundary_modes(condensation[T]), list(mesh.owned))
    columns = {T: keys.searchsorted(spread.keys(T)) for T in mesh.owned}

    def block(T: int) -> np.ndarray:
        condensed, (reaching, values) = condensation[T], spread.rows(T)
        b, end = len(condensed.boundary), len(condensed.boundary) + condensed.multipliers
        misses = values @ condensed.coupling.T - (reaching[:, None] == condensed.constraints[0].keys)
        traces = np.zeros((len(values), condensed.width))
        traces[:, :b], traces[:, b:end] = values, misses @ condensed.compliance
        terms[columns[T]] += traces**2 @ np.abs(condensed.schur.diagonal())
        return condensed.loads_of(traces) @ traces.T

    matrix = coarse_matrix(len(keys), columns, columns, block)
    return matrix, mesh.comm.allreduce(terms)
