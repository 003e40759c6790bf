"""The matrices of a model. After this, a time step never touches the fine mesh."""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...fine.assembler import times
from ...fine.inertia import Inertia
from ...multiscale.galerkin import Galerkin
from ...multiscale.projection import projected
from ...multiscale.responses import Inputs, Response
from ...runtime.rows import Rows
from .pencils import DiagonalPencil, SparsePencil, pencil


class Terminals(NamedTuple):
    """A model's inputs and outputs on the subdomains. They do not depend on the basis."""

    inputs: Inputs
    functionals: dict[int, Rows]
    adjoints: Inputs  # whose responses z weight the residual in each output
    prescribed: np.ndarray  # what each input adds to each output by itself
    is_flow: np.ndarray
    is_load: np.ndarray


class System:
    """For u = Σ_j c_j v_j + Σ_i w_i u_i, with the basis v_j and the corrected inputs u_i:

        d/dt (M c + N w) + K c = R w,        y = C c + D w + E dw/dt.

    An output is ℓ(u) plus the residual at its own z, which squares its error. Only flows keep an E. The
    pencil holds M and K, and picks the coordinates c.

    Attributes:
        plain_C, plain_D: Those of ℓ(u) alone, except for flows.
    """

    def __init__(
        self,
        galerkin: Galerkin,
        inertia: Inertia,
        terminals: Terminals,
        responses: dict[int, Response],
        weights: dict[int, Response],
    ) -> None:
        """`responses` are those of the inputs, and `weights` those of the outputs' adjoints."""
        self.basis, self.inertia, self.terminals = galerkin.basis, inertia, terminals
        self.comm, self._responses, (_, K, terms) = self.basis.mesh.comm, responses, galerkin.energies
        self._use(pencil(self.comm, projected(self.basis, inertia.blocks), K, terms, 1 / inertia.sigma))
        self._weights = weights
        self._assemble()

    @property
    def dim(self) -> int:
        return self.C.shape[1]

    def for_steps(self, steps: np.ndarray) -> "System":
        """The same system, in the coordinates in which steps of these lengths are cheapest."""
        if isinstance(self.pencil, SparsePencil) and self.pencil.is_dearer_than_eigenvectors(steps):
            with suppress(MemoryError):
                return self._diagonal
        return self

    def for_outputs(self) -> Iterator["System"]:
        """Small systems whose outputs approach this one's, for any inputs. The last is this one itself."""
        if isinstance(self.pencil, SparsePencil):
            reductions = self.pencil.reductions(self.C, 1 / self.inertia.max_eigenvalue, self.dim // 3)
            yield from map(self._in_coordinates, reductions)
        yield self

    @cached_property
    def _diagonal(self) -> "System":
        assert isinstance(self.pencil, SparsePencil)
        return self._in_coordinates(self.pencil.diagonal(1 / self.inertia.sigma))

    def _in_coordinates(self, diagonal: DiagonalPencil) -> "System":
        other = copy(self)
        other._use(diagonal)
        other.R, other.N = diagonal.loads(self.R.T).T, diagonal.loads(self.N.T).T
        other.C, other.plain_C = diagonal.loads(self.C), diagonal.loads(self.plain_C)
        return other

    def _use(self, chosen: SparsePencil | DiagonalPencil) -> None:
        self.pencil = chosen
        self.mass, self.stiffness, self.solve = chosen.mass, chosen.stiffness, chosen.solve

    def function(self, c: np.ndarray, w: np.ndarray, outputs: np.ndarray | None = None) -> np.ndarray:
        """The broken function u. Given outputs, it gets the little of each z that makes it have them."""
        basis, is_value = self.basis, ~self.terminals.is_flow
        amounts = np.zeros(len(is_value))
        if outputs is not None:
            misses = outputs - self.plain_C @ c - self.plain_D @ w
            gram = self._gram[is_value][:, is_value]
            scale = np.abs(gram.diagonal()) ** 0.5 + 1e-150
            amounts[is_value] = (
                np.linalg.lstsq(gram / np.outer(scale, scale), misses[is_value] / scale, 1e-8)[0] / scale
            )
        traces, loads = basis.prolong(self.pencil.coefficients(c)), np.zeros(len(basis.mesh.dofs))
        for responses, mix in ((self._responses, w), (self._weights, amounts)):
            for T, (keys, own, acting) in responses.items():
                traces[basis.condensation.slices[T]] += mix[keys] @ own
                loads[basis.mesh.dofs_of(T)] += 0 if acting is None else mix[keys] @ acting
        return basis.condensation.extend(
            traces, basis.condensation.eliminate(loads)[1]
        ) + self.boundary_values(w)

    def project(self, u: np.ndarray, w: np.ndarray) -> np.ndarray:
        """The c nearest to a broken function in λ m + a. By m alone, stiff parts would come out rough."""
        basis, tau = self.basis, 1 / self.inertia.max_eigenvalue
        rest = u - self.function(np.zeros(self.dim), w)
        load = times(basis.mesh, self.inertia.blocks, rest) + tau * basis.condensation.stiffness.times(rest)
        return self.solve(tau, self.pencil.loads(basis.vector(load)))

    def boundary_values(self, w: np.ndarray) -> np.ndarray:
        mesh = self.basis.mesh
        values = np.zeros(len(mesh.dofs))
        for T, (keys, rows) in self.terminals.inputs.data.items():
            values[mesh.dofs_of(T)] = w[keys] @ rows
        return values

    def _assemble(self) -> None:
        basis, (inputs, functionals, adjoints, prescribed, is_flow, _) = self.basis, self.terminals
        outputs, count = prescribed.shape
        # ℓ, a(z, ·) − L(z) and m(z, ·), at the basis and at the inputs
        at_basis, at_inputs = np.zeros((3, outputs, basis.dim)), np.zeros((3, outputs, count))
        gram, entries = np.zeros((outputs, outputs)), [(np.zeros((2, 0)), np.zeros(0, int), np.zeros(0, int))]
        for T in self._responses.keys() | self._weights.keys():
            condensed, columns = basis.condensation[T], basis.columns[T]
            K, M, nothing = condensed.K, self.inertia.blocks[T], Rows.none(condensed.size)
            inputs_here, u = Response.values(self._responses.get(T), condensed, inputs.data.get(T))
            outputs_here, z = Response.values(self._weights.get(T), condensed, adjoints.data.get(T))
            L = inputs.loads.get(T, nothing).on(inputs_here)
            ell = functionals.get(T, nothing).on(outputs_here)

            rows = np.concatenate([L - K.times(u), M.times(u), ell, K.times(z), M.times(z)])
            of_inputs, of_outputs = np.split(
                condensed.condense(rows) @ basis.traces[T].values.T, [2 * len(u)]
            )
            entries.append(
                (of_inputs.reshape(2, -1), inputs_here.repeat(len(columns)), np.tile(columns, len(u)))
            )
            at_basis[:, outputs_here[:, None], columns] += of_outputs.reshape(3, len(z), len(columns))
            at_inputs[:, outputs_here[:, None], inputs_here] += (rows[2 * len(u) :] @ u.T).reshape(
                3, len(z), len(u)
            )
            at_inputs[1, outputs_here[:, None], inputs_here] -= z @ L.T
            gram[outputs_here[:, None], outputs_here] += ell @ z.T

        values, *places = (np.concatenate(field, axis=-1) for field in zip(*entries))
        parts = (sp.csr_array((each, places), shape=(count, basis.dim)) for each in values)
        self.R, self.N = (self.pencil.loads(self.comm.allreduce(part)).T for part in parts)
        at_basis, at_inputs = self.pencil.loads(self.comm.allreduce(at_basis)), self.comm.allreduce(at_inputs)
        self._gram = self.comm.allreduce(gram)

        # The residual holds −m(du/dt, z), and the model's own equation gives dc/dt.
        d, flows = self.solve(0, at_basis[2]), is_flow[:, None]
        self.C = at_basis[0] - at_basis[1] + self.stiffness(d)
        self.D = at_inputs[0] - at_inputs[1] - d @ self.R + prescribed
        self.E = (d @ self.N - at_inputs[2]) * flows
        self.plain_C = np.where(flows, self.C, at_basis[0])
        self.plain_D = np.where(flows, self.D, at_inputs[0])
