"""The Galerkin solution of any form on the multiscale basis of P."""

import numpy as np

from ..multiscale.factor import CoarseFactor
from ..multiscale.galerkin import MOST_PASSES, Galerkin
from ..multiscale.projection import projected
from ..runtime.petsc import MUMPS
from .operator import Operator

LU = MUMPS | {"pc_type": "lu"}
SETTLED = 1e-9  # A pass that adds this share of the solution is the last.


class GeneralGalerkin:
    """The functions may depend on each other, so the matrix gets the shift of P's. Passes take that back."""

    def __init__(self, galerkin: Galerkin, operator: Operator) -> None:
        self.galerkin, self.operator = galerkin, operator
        basis, comm = galerkin.basis, operator.mesh.comm
        self._stiffness = stiffness = basis.condensation.stiffness
        if basis.dim:
            matrix = projected(basis, operator.blocks)
            added = galerkin.shift.copy()
            if operator.shares_null_space(stiffness):
                added += galerkin.springs(comm.allreduce(galerkin.energies.terms))
            self._factor = CoarseFactor(comm, basis.dim, galerkin.prefix, LU, galerkin.options)
            self._factor.factorise(matrix, operator.unit_of(stiffness) * added)

    def improve(self, load: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Add the function of the basis that makes the residual vanish on all of them."""
        basis, previous = self.galerkin.basis, np.inf
        for _ in range(MOST_PASSES if basis.dim else 0):
            rhs = basis.vector(self.operator.residual(load, u))
            step = basis.function(self._factor.solve(rhs[None])[0])
            u, size = u + step, self._stiffness.energy(step)
            if size <= SETTLED * self._stiffness.energy(u) or size > previous / 2:
                break
            previous = size
        return u
