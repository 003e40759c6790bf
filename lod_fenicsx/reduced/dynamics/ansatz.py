"""The fine functions behind a model: u = Σ_j c_j v_j + Σ_i w_i u_i, for the basis v_j and inputs u_i."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...fine.matrix import BrokenMatrix
from ...multiscale.basis import Basis
from ...multiscale.responses import Inputs, Response
from ...runtime.broken_rows import BrokenRows
from ...runtime.rows import Rows
from .system import Couplings, Feedthrough


class Terminals(NamedTuple):
    """A model's inputs and outputs on the subdomains."""

    inputs: Inputs
    functionals: BrokenRows
    adjoints: Inputs  # whose responses z weight the residual in each output
    prescribed: np.ndarray  # what each input adds to each output by itself


class Local(NamedTuple):
    """The inputs and outputs that reach one subdomain."""

    u: Rows
    z: Rows
    loads: Couplings  # with a column for each of its dofs


class Ansatz:
    """Functions and loads are rows of broken vectors. All calls are collective.

    Attributes:
        couplings: Those of the basis.
        feedthrough: What the outputs are at the inputs' own functions.
        adjoint_outputs: ℓ of each output at the z of each.
    """

    def __init__(
        self,
        basis: Basis,
        mass: BrokenMatrix,
        terminals: Terminals,
        responses: Response,
        adjoints: Response,
    ) -> None:
        """`responses` are the u_i, and `adjoints` the outputs' z."""
        self.basis, self.mesh, self.stiffness = basis, basis.mesh, basis.condensation.stiffness
        self._mass, self._terminals, self._responses, self._adjoints = mass, terminals, responses, adjoints
        outputs, inputs = terminals.prescribed.shape
        couplings = Couplings(*(np.zeros((rows, basis.dim)) for rows in [inputs] * 2 + [outputs] * 3))
        direct, self.adjoint_outputs = np.zeros((3, outputs, inputs)), np.zeros((outputs, outputs))
        for T, local in self._locals():
            u, z, loads = local
            self._add(couplings, T, local)
            products = loads.values @ u.values.T, z.values @ loads.residuals.T, z.values @ loads.masses.T
            direct[:, z.keys[:, None], u.keys] += products
            self.adjoint_outputs[np.ix_(z.keys, z.keys)] += loads.values @ z.values.T
        summed = self.mesh.comm.allreduce
        self.couplings = Couplings(*map(summed, couplings))
        self.adjoint_outputs = summed(self.adjoint_outputs)
        values, residuals, masses = summed(direct)
        self.feedthrough = Feedthrough(values + terminals.prescribed, residuals, masses)

    def couplings_of(self, functions: np.ndarray) -> tuple[Couplings, np.ndarray, np.ndarray]:
        """Those of a few fine functions, and rows with their products with the basis in m and in a."""
        inputs, functionals, adjoints, _ = self._terminals
        outputs, count = self._terminals.prescribed.shape
        condensation = self.basis.condensation
        loads = np.vstack([self.mass(functions), self.energy(functions)])
        # A load's value at a response follows from its trace and its interior load, without extending it.
        condensed = condensation.condense(loads)
        interiors = condensation.extend(np.zeros_like(condensed), loads)

        def at(response: Response, data: BrokenRows, count: int) -> list[np.ndarray]:
            values = self._values(data, loads, count) + self._values(response.loads, interiors, count)
            return np.hsplit(values + self._values(response.traces, condensed, count, condensation.starts), 2)

        masses, energies = at(self._responses, inputs.data, count)
        adjoint_masses, adjoint_energies = at(self._adjoints, adjoints.data, outputs)
        residuals = self._values(inputs.loads, functions, count) - energies
        values = self._values(functionals, functions, outputs)
        of_mass, of_energy = np.vsplit(self.basis.restrict(condensed), 2)
        return Couplings(residuals, masses, values, adjoint_energies, adjoint_masses), of_mass, of_energy

    def functions(
        self, c: np.ndarray, w: np.ndarray | None = None, of_adjoints: np.ndarray | None = None
    ) -> np.ndarray:
        """u for rows of c and w, with some of the outputs' z added."""
        condensation, traces, loads = self.basis.condensation, self.basis.prolong(c), None
        for mix, response in ((w, self._responses), (of_adjoints, self._adjoints)):
            if mix is not None:
                more, acting = response.combined(condensation, mix)
                traces, loads = traces + more, acting if loads is None else loads + acting
        u = condensation.extend(traces, loads)
        return u if w is None else u + self.boundary_values(w)

    def function_with(
        self, c: np.ndarray, w: np.ndarray, outputs: np.ndarray, chosen: np.ndarray
    ) -> np.ndarray:
        """One u, with the little of each z that gives it the chosen ones of these outputs."""
        misses = (outputs - self.couplings.values @ c - self.feedthrough.values @ w)[chosen]
        effects = self.adjoint_outputs[np.ix_(chosen, chosen)]
        scale, amounts = np.abs(effects.diagonal()) ** 0.5 + 1e-150, np.zeros(len(outputs))
        amounts[chosen] = np.linalg.lstsq(effects / np.outer(scale, scale), misses / scale, 1e-8)[0] / scale
        return self.functions(c[None], w[None], amounts[None])[0]

    def boundary_values(self, w: np.ndarray) -> np.ndarray:
        return self._mixed(self._terminals.inputs.data, w)

    def loads(self, w: np.ndarray) -> np.ndarray:
        return self._mixed(self._terminals.inputs.loads, w)

    def plain_outputs(self, u: np.ndarray) -> np.ndarray:
        """ℓ of one function."""
        return self._values(self._terminals.functionals, u[None], len(self.adjoint_outputs))[:, 0]

    def at_basis(self, loads: np.ndarray) -> np.ndarray:
        """The values of each load at the basis functions."""
        return self.basis.vector(loads)

    def mass(self, u: np.ndarray) -> np.ndarray:
        """m(u, ·)."""
        return self._mass.times(u)

    def energy(self, u: np.ndarray) -> np.ndarray:
        """a(u, ·)."""
        return self.stiffness.blocks.times(u)

    def products(self, loads: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """Indexed [load, function]."""
        return self.mesh.comm.allreduce(loads @ functions.T)

    def _values(
        self, rows: BrokenRows, vectors: np.ndarray, count: int, starts: np.ndarray | None = None
    ) -> np.ndarray:
        """The products of rows with broken vectors, or with vectors whose subdomains have these starts."""
        values, starts = np.zeros((count, len(vectors))), self.mesh.dof_starts if starts is None else starts
        for T, (keys, own) in rows.items():
            place = T - self.mesh.owned.start
            values[keys] += own @ vectors[:, starts[place] : starts[place + 1]].T
        return self.mesh.comm.allreduce(values)

    def _mixed(self, inputs: BrokenRows, w: np.ndarray) -> np.ndarray:
        return inputs.combined(w, self.mesh.dof_starts, self.mesh.owned.start)

    def _add(self, total: Couplings, T: int, local: Local) -> None:
        """A subdomain's part of the couplings of the basis."""
        columns, traces = self.basis.numbered[T]
        keys = [local.u.keys] * 2 + [local.z.keys] * 3
        values = self.basis.condensation[T].condense(np.concatenate(local.loads)) @ traces.T
        for whole, rows, part in zip(total, keys, np.split(values, np.cumsum([*map(len, keys)])[:-1])):
            whole[rows[:, None], columns] += part

    def _locals(self) -> Iterator[tuple[int, Local]]:
        inputs, functionals, adjoints, _ = self._terminals
        for T in np.union1d(self._responses.traces.subdomains, self._adjoints.traces.subdomains).tolist():
            condensed = self.basis.condensation[T]
            K, M, nothing = condensed.K, self._mass[T], Rows.none(condensed.size)
            u = self._responses.values_at(T, self.basis.condensation, inputs.data)
            z = self._adjoints.values_at(T, self.basis.condensation, adjoints.data)
            loads = Couplings(
                residuals=inputs.loads.get(T, nothing).on(u.keys) - K.times(u.values),
                masses=M.times(u.values),
                values=functionals.get(T, nothing).on(z.keys),
                adjoint_energies=K.times(z.values),
                adjoint_masses=M.times(z.values),
            )
            yield T, Local(u, z, loads)
