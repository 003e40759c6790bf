"""The coarse problem: v in the span of the basis with a(v, w) = r(w), for all w in it or for all hats."""

from functools import cached_property

import numpy as np

from ..interpolation.nested.pair import NestedPair
from ..runtime.broken_rows import BrokenRows
from ..runtime.matrices import Matrices
from ..runtime.petsc import DEFINITE, MUMPS, Options
from .basis import Basis
from .factor import CoarseFactor
from .projection import Energies, coarse_matrix
from .springs import null_space_springs

MOST_PASSES = 12
SETTLED = 1e-12  # The share of the solution's energy that is not worth another pass


class Galerkin:
    """A basis with its matrix and that matrix's factor, which are made at their first use.

    The functions may depend on each other, or nearly so at high contrast. Round-off then leaves tiny pivots
    of either sign, which no threshold tells from those of floating inclusions. So the matrix is shifted by
    its round-off, and further passes take the shift back where it matters.
    """

    def __init__(
        self,
        basis: Basis,
        options: Options | None,
        prefix: str,
        origin: "Galerkin | None" = None,
        stale: np.ndarray | None = None,
    ) -> None:
        """`origin` has the basis that this one was renewed from, in its `stale` functions."""
        self.basis, self.options, self.prefix = basis, options, prefix
        self._origin: Energies | None = vars(origin).get("energies") if origin else None
        self._stale = stale

    @cached_property
    def energies(self) -> Energies:
        origin, self._origin = self._origin, None
        return Energies.of(self.basis, origin, self._stale)

    @property
    def shift(self) -> np.ndarray:
        """What the diagonal needs to be semidefinite despite round-off."""
        return self._factorised[1] if self.basis.dim else np.zeros(0)

    def _apply(self, rhs: np.ndarray) -> np.ndarray:
        """The coefficients for rows of coarse right-hand sides, by one pass: a linear map."""
        return self._factorised[0].solve(rhs) if rhs.size else rhs

    def solve(self, residuals: np.ndarray) -> np.ndarray:
        """The skeleton vectors of v, for rows of condensed loads r. No pass raises the error's energy."""
        basis, comm = self.basis, self.basis.mesh.comm
        rhs = basis.restrict(residuals)
        coefficients = self._apply(rhs)
        # v may cancel a stiff u_0 down to a soft solution, whose energy is smaller by the contrast.
        negligible = SETTLED / basis.condensation.stiffness.contrast * np.vecdot(coefficients, rhs)
        bias = self._apply(forces := self.shift * coefficients)
        if np.all(np.vecdot(bias, forces) <= negligible):
            return basis.prolong(coefficients + bias)
        step = basis.prolong(coefficients)
        v, gain = np.zeros_like(step), np.inf
        for _ in range(MOST_PASSES):
            load = basis.condensation.load_of(step)
            slope, curvature = comm.allreduce(np.array([np.vecdot(residuals, step), np.vecdot(load, step)]))
            # The best length, but at most 1: only round-off asks for a much longer step.
            length = np.divide(slope, np.maximum(curvature, slope), where=slope > 0, out=np.zeros_like(slope))
            v += length[:, None] * step
            residuals, before, gain = residuals - length[:, None] * load, gain, length * slope
            if np.all((gain <= negligible) | (gain > before / 2)):
                break
            step = basis.prolong(self._apply(basis.restrict(residuals)))
        return v

    def springs(self, diagonal: np.ndarray) -> np.ndarray:
        return null_space_springs(self.basis.condensation, self.basis.keys, diagonal)

    @cached_property
    def _factorised(self) -> tuple[CoarseFactor, np.ndarray]:
        comm = self.basis.mesh.comm
        factor = CoarseFactor(comm, self.basis.dim, self.prefix, DEFINITE, self.options)
        terms = comm.allreduce(self.energies.terms)
        return factor, factor.factorise_definite(self.energies.matrix, terms, self.springs(terms))


class PetrovGalerkin:
    """Tests with the hats instead of the basis."""

    def __init__(self, galerkin: Galerkin, pair: NestedPair) -> None:
        self.basis = basis = galerkin.basis
        hats = pair.hats_of(np.array(basis.mesh.owned, np.int64), pair.free)
        self._hats = hats.named(basis.keys.searchsorted(hats.keys))

        def blocks(some: BrokenRows) -> Matrices:
            forces = basis.condensation.forces(some).values
            loads, _ = basis.condensation.on(some.subdomains).eliminate(forces)
            return loads @ basis.traces.on(some.subdomains).values.T

        if basis.dim:
            matrix, comm = -coarse_matrix(basis.dim, self._hats, basis.numbered, blocks), basis.mesh.comm
            self._factor = CoarseFactor(
                comm, basis.dim, galerkin.prefix, MUMPS | {"pc_type": "lu"}, galerkin.options
            )
            self._factor.factorise(matrix, galerkin.springs(np.abs(comm.allreduce(matrix.diagonal()))))

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """The broken function v, for a broken load r."""
        mesh, hats = self.basis.mesh, self._hats
        parts = Matrices.side_by_side(residual[None], mesh.dof_starts) @ hats.values.T
        rhs = np.bincount(hats.keys, parts.entries(), self.basis.dim).astype(float)
        return self.basis.function(self._factor.solve(mesh.comm.allreduce(rhs)[None])[0] if len(rhs) else rhs)
