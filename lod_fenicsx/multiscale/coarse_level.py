"""The coarse level of the iteration: the slow modes, weighted by the shares. It needs no patches."""

import numpy as np
import scipy.sparse as sp

from ..correctors.condensation import Condensation
from ..correctors.interface import Interface
from ..interpolation.spread import Spread, boundary_modes
from ..runtime.parallel import start_and_total
from ..runtime.petsc import DEFINITE, Options
from ..runtime.rows import joined
from .factor import Factor
from .projection import coarse_matrix
from .springs import null_space_springs


class CoarseLevel:
    """The seeds D_T ψ, with the multipliers of k = 0. Each rank has its own subdomains' coefficients."""

    def __init__(
        self, condensation: Condensation, interface: Interface, options: Options | None, prefix: str
    ) -> None:
        mesh, self._condensation, self._interface = condensation.mesh, condensation, interface
        modes = {T: boundary_modes(condensed) for T, condensed in condensation.subdomains.items()}
        blocks = sp.block_diag([sp.coo_array((0, 0)), *(rows.values for rows in modes.values())])
        self._modes = sp.csr_array(blocks @ sp.diags_array(interface.shares))

        keys = mesh.ownership.gather(joined(rows.keys for rows in modes.values()))
        first, dim = start_and_total(mesh.comm, self._modes.shape[0])
        own = slice(first, first + self._modes.shape[0])
        self._factor = Factor(mesh.comm, dim, prefix, DEFINITE, options, own) if dim else None
        if self._factor:
            matrix, terms = _energies(condensation, keys)
            self._factor.factorise_definite(matrix, terms, null_space_springs(condensation, keys, terms))

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The boundary values of the solution for a load on the boundaries."""
        return self._values(self._coefficients(self._restrict(load)))

    def traces(self, load: np.ndarray) -> np.ndarray:
        """The same for a whole skeleton vector, and with the multipliers ν = (D + ρ)⁻¹ (F̂ v_B − c_T)."""
        places, load, parts = self._interface.places, load.copy(), []
        for T, own in self._condensation.slices.items():
            each = self._condensation[T]
            middle = own.start + len(each.boundary)
            parts.append((each, slice(own.start, middle), slice(middle, middle + each.multipliers)))
        is_multiplier = np.zeros(len(load), bool)
        for each, boundary, multipliers in parts:
            is_multiplier[multipliers] = True
            load[multipliers] = each.compliance @ load[multipliers]
            load[boundary] += load[multipliers] @ each.coupling

        coefficients = self._coefficients(self._restrict(load[places]) - load[is_multiplier])
        traces = np.zeros(len(load))
        traces[places], traces[is_multiplier] = self._values(coefficients), coefficients
        for each, boundary, multipliers in parts:
            traces[multipliers] = each.compliance @ (each.coupling @ traces[boundary] - traces[multipliers])
        return traces

    def _restrict(self, load: np.ndarray) -> np.ndarray:
        return self._modes @ self._interface.sum(load)

    def _coefficients(self, rhs: np.ndarray) -> np.ndarray:
        return self._factor.solve_share(rhs[None])[0] if self._factor else rhs

    def _values(self, coefficients: np.ndarray) -> np.ndarray:
        return self._interface.sum(coefficients @ self._modes)


def _energies(condensation: Condensation, keys: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
    """This rank's part of the matrix, and the terms that cancel in each function's energy."""
    mesh, terms = condensation.mesh, np.zeros(len(keys))
    spread = Spread(condensation, lambda T: boundary_modes(condensation[T]), list(mesh.owned))
    columns = {T: keys.searchsorted(spread.keys(T)) for T in mesh.owned}

    def block(T: int) -> np.ndarray:
        condensed, (reaching, values) = condensation[T], spread.rows(T)
        targets = reaching[:, None] == condensed.constraints.keys
        traces = condensed.with_multipliers(condensed.seeds(reaching, values, targets))
        products, cancelling = condensed.energies(traces, traces)
        terms[columns[T]] += cancelling
        return products

    matrix = coarse_matrix(len(keys), columns, columns, block)
    return matrix, mesh.comm.allreduce(terms)
