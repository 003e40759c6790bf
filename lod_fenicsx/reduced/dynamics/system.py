"""The matrices of a model. After this, a time step never touches the fine mesh."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...fine.inertia import Inertia
from ...multiscale.factor import Factor
from ...multiscale.galerkin import Galerkin
from ...multiscale.projection import projected
from ...multiscale.responses import Inputs, Response
from ...runtime.petsc import DEFINITE
from ...runtime.rows import Rows, add

KEPT_FACTORS = 3


class Terminals(NamedTuple):
    """A model's inputs and outputs on the subdomains. They do not depend on the basis."""

    inputs: Inputs
    functionals: dict[int, Rows]
    adjoints: Inputs  # whose responses weight the residual in a flow
    prescribed: np.ndarray  # what each input adds to each output by itself
    is_flow: np.ndarray
    is_load: np.ndarray


class System:
    """For u = Σ_j c_j v_j + Σ_i w_i u_i, with the basis v_j and the corrected inputs u_i:

        d/dt (M c + N w) + K c = R w,        y = C c + D w + E dw/dt.

    Only flows have an E. Each rank has a part of M and K, and all of the others.
    """

    def __init__(
        self,
        galerkin: Galerkin,
        inertia: Inertia,
        terminals: Terminals,
        responses: dict[int, Response],
        weights: dict[int, Response],
    ) -> None:
        """`responses` are those of the inputs, and `weights` those of the flows' adjoints."""
        self.basis, self.inertia, self.terminals = galerkin.basis, inertia, terminals
        self.comm, self._responses, self._galerkin = self.basis.mesh.comm, responses, galerkin
        self.K, self.M = galerkin.energies.matrix, projected(self.basis, inertia.blocks)
        self._factors: list[tuple[float, Factor]] = []
        self._assemble(weights)

    def mass(self, c: np.ndarray) -> np.ndarray:
        """M times a coarse vector, or each row of them."""
        return self.comm.allreduce(self.M @ c.T).T

    def stiffness(self, c: np.ndarray) -> np.ndarray:
        return self.comm.allreduce(self.K @ c.T).T

    def solve(self, tau: float, rhs: np.ndarray) -> np.ndarray:
        """With M + τ K, for a coarse vector or each row of them. The latest few factors are kept."""
        if not rhs.size:
            return rhs
        known = [i for i, (other, _) in enumerate(self._factors) if abs(other - tau) <= 1e-9 * tau]
        if known:
            entry = self._factors.pop(known[0])
        else:
            is_full = len(self._factors) == KEPT_FACTORS
            entry = (
                tau,
                self._factors.pop()[1]
                if is_full
                else Factor(self.comm, self.basis.dim, "lod_model_", DEFINITE),
            )
            entry[1].factorise_definite(self.M + tau * self.K, self._terms[0] + tau * self._terms[1])
        self._factors.insert(0, entry)
        return entry[1].solve(np.atleast_2d(rhs)).reshape(rhs.shape)

    def function(self, c: np.ndarray, w: np.ndarray) -> np.ndarray:
        """The broken function u."""
        basis = self.basis
        traces, interiors = basis.prolong(c), {}
        for T, (keys, own, loads) in self._responses.items():
            traces[basis.condensation.slices[T]] += w[keys] @ own
            if loads is not None:
                interiors[T] = basis.condensation[T].eliminate(w[None, keys] @ loads)[1]
        return basis.condensation.extend(traces, interiors) + self.boundary_values(w)

    def boundary_values(self, w: np.ndarray) -> np.ndarray:
        mesh = self.basis.mesh
        values = np.zeros(len(mesh.dofs))
        for T, (keys, rows) in self.terminals.inputs.data.items():
            values[mesh.dofs_of(T)] = w[keys] @ rows
        return values

    @cached_property
    def _terms(self) -> np.ndarray:
        """What sets the round-off of M and of K."""
        return self.comm.allreduce(np.array([self.M.diagonal(), self._galerkin.energies.terms]))

    def _assemble(self, weights: dict[int, Response]) -> None:
        basis, (inputs, functionals, adjoints, prescribed, _, _) = self.basis, self.terminals
        outputs, count = prescribed.shape
        (C, inertial), (D, E) = np.zeros((2, outputs, basis.dim)), np.zeros((2, outputs, count))
        entries = [(np.zeros((2, 0)), np.zeros(0, int), np.zeros(0, int))]
        for T in self._responses.keys() | functionals.keys() | weights.keys():
            condensed, traces, columns = basis.condensation[T], basis.traces[T].values, basis.columns[T]
            K, M, nothing = condensed.K, self.inertia.blocks[T], Rows.none(condensed.size)
            u, z = (
                Response.values(found.get(T), condensed, given.data.get(T))
                for found, given in ((self._responses, inputs), (weights, adjoints))
            )
            loads = inputs.loads.get(T, nothing).on(u.keys)
            on_basis = [
                condensed.condense(rows) @ traces.T for rows in (loads - K.times(u.values), M.times(u.values))
            ]
            entries.append(
                (np.reshape(on_basis, (2, -1)), np.tile(columns, len(u.keys)), u.keys.repeat(len(columns)))
            )

            keys, effective = add([functionals.get(T, nothing), Rows(z.keys, -K.times(z.values))])
            moments = M.times(z.on(keys))
            C[keys[:, None], columns] += condensed.condense(effective) @ traces.T
            inertial[keys[:, None], columns] += condensed.condense(moments) @ traces.T
            D[keys[:, None], u.keys] += effective @ u.values.T + z.on(keys) @ loads.T
            E[keys[:, None], u.keys] -= moments @ u.values.T
        values, *places = (np.concatenate(field, axis=-1) for field in zip(*entries))
        self.R, self.N = (
            self.comm.allreduce(sp.csr_array((each, places), shape=(basis.dim, count))) for each in values
        )
        C, inertial, D, E = map(self.comm.allreduce, (C, inertial, D, E))

        # A flow holds −m(du/dt, z), and the model's own equation gives dc/dt.
        if (is_flow := self.terminals.is_flow).any():
            d = self.solve(0, inertial[is_flow])
            C[is_flow] += self.stiffness(d)
            D[is_flow] -= d @ self.R
            E[is_flow] += d @ self.N
        self.C, self.D, self.E = C, D + prescribed, E
