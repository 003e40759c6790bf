"""The fine functions behind a model: u = Σ_j c_j v_j + Σ_i w_i u_i, for the basis v_j and inputs u_i."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...fine.assembler import BrokenMatrix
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
        couplings = self._no_couplings(basis.dim)
        direct, self.adjoint_outputs = np.zeros((3, outputs, inputs)), np.zeros((outputs, outputs))
        for T, local in self._locals():
            u, z, loads = local
            _add(couplings, local, basis.numbered[T].keys, lambda rows, T=T: self._at_basis(T, rows))
            products = loads.values @ u.values.T, z.values @ loads.residuals.T, z.values @ loads.masses.T
            direct[:, z.keys[:, None], u.keys] += products
            self.adjoint_outputs[np.ix_(z.keys, z.keys)] += loads.values @ z.values.T
        summed = self.mesh.comm.allreduce
        self.couplings, self.adjoint_outputs = (
            Couplings(*map(summed, couplings)),
            summed(self.adjoint_outputs),
        )
        values, residuals, masses = summed(direct)
        self.feedthrough = Feedthrough(values + terminals.prescribed, residuals, masses)

    def couplings_of(self, functions: np.ndarray) -> Couplings:
        """Those of some fine functions."""
        couplings, columns = self._no_couplings(len(functions)), np.arange(len(functions))
        for T, local in self._locals():
            _add(couplings, local, columns, functions[:, self.mesh.dofs_of(T)].T.__rmatmul__)
        return Couplings(*map(self.mesh.comm.allreduce, couplings))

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
        values = np.zeros(len(self.adjoint_outputs))
        for T, (keys, rows) in self._terminals.functionals.items():
            values[keys] += rows @ u[self.mesh.dofs_of(T)]
        return self.mesh.comm.allreduce(values)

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

    def _at_basis(self, T: int, loads: np.ndarray) -> np.ndarray:
        return self.basis.condensation[T].condense(loads) @ self.basis.traces[T].values.T

    def _mixed(self, inputs: BrokenRows, w: np.ndarray) -> np.ndarray:
        return inputs.combined(w, self.mesh.dof_starts, self.mesh.owned.start)

    def _no_couplings(self, columns: int) -> Couplings:
        outputs, inputs = self._terminals.prescribed.shape
        return Couplings(*(np.zeros((rows, columns)) for rows in (inputs, inputs, outputs, outputs, outputs)))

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


def _add(total: Couplings, local: Local, columns: np.ndarray, test: Callable[..., np.ndarray]) -> None:
    """Add a subdomain's part. `test` gives the values of rows of loads at the functions of the columns."""
    keys = [local.u.keys] * 2 + [local.z.keys] * 3
    parts = np.split(test(np.concatenate(local.loads)), np.cumsum([*map(len, keys)])[:-1])
    for whole, rows, part in zip(total, keys, parts):
        whole[rows[:, None], columns] += part
