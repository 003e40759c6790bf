"""The inputs and outputs of a query or a model, as rows on the subdomains. They follow their forms' data."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ..decomposition.broken import Decomposition
from ..fine.assembler import Load, in_parts
from ..multiscale.method import Method
from ..multiscale.responses import Inputs, stack
from ..results.flows import FlowFunctional
from ..results.points import point_functionals, point_rows
from ..runtime.parallel import collective
from .flows import Flow, flow_functionals, require_current

type Input = ufl.Form | fem.DirichletBC
type Output = ufl.Form | Flow | ArrayLike
type InParts = dict[int, np.ndarray]


class InputList:
    """Loads and Dirichlet conditions, numbered in turn. The space's own boundary values come last.

    Attributes:
        count: Without that last one.
        forms: The linear form of each input that has one.
        conditions: The condition of each input that is one.
    """

    def __init__(self, method: Method, entries: Sequence[Input | InParts], name: str) -> None:
        self._method, self._name, self.count = method, name, len(entries)
        self.conditions = {i: each for i, each in enumerate(entries) if isinstance(each, fem.DirichletBC)}
        self._parts = {i: each for i, each in enumerate(entries) if isinstance(each, dict)}
        self.forms = {
            i: each for i, each in enumerate(entries) if i not in self.conditions and i not in self._parts
        }
        assembler = method.assembler
        self._loads = {i: Load(assembler, L, f"{name}[{i}]") for i, L in self.forms.items()}

    def read(self, boundary_values: np.ndarray) -> Inputs:
        mesh, dirichlet = self._method.mesh, self._method.problem.dirichlet
        loads = self._parts | {i: load.update() for i, load in self._loads.items()}
        data = {
            i: in_parts(mesh, dirichlet.values_of_part(bc, f"{self._name}[{i}]"))
            for i, bc in self.conditions.items()
        }
        data[self.count] = in_parts(mesh, boundary_values)
        return Inputs(stack(loads), stack(data))


class OutputList:
    """Linear functionals, numbered in turn. A point or a flow gives one for each component.

    Attributes:
        flows: Those that are flows. Their value is the functional plus the residual at an adjoint solution.
        forms: Those that are linear forms.
    """

    def __init__(self, method: Method, outputs: Sequence[Output]) -> None:
        if not isinstance(outputs, Sequence | np.ndarray) or isinstance(outputs, str):
            raise ValueError("outputs must be a list, of points, linear forms or Flow objects.")
        self._method, mesh, assembler = method, method.mesh, method.assembler
        self.flows: dict[int, FlowFunctional] = {}
        self.forms: dict[int, ufl.Form] = {}
        self._terms: list[list[Callable[[], InParts]]] = []
        at_points = _at_points(mesh, [each for each in outputs if not isinstance(each, Flow | ufl.Form)])
        for j, output in enumerate(outputs):
            if isinstance(output, Flow):
                for flow in flow_functionals(method.problem, method.problem.a, output):
                    self.flows[len(self._terms)] = flow
                    self._terms.append([Load(assembler, form).update for form in flow.robin_terms])
            elif isinstance(output, ufl.Form):
                self.forms[len(self._terms)] = output
                self._terms.append([Load(assembler, output, f"outputs[{j}]").update])
            else:
                self._terms += [[partial(dict, next(at_points))] for _ in range(mesh.block)]
        self.count = len(self._terms)
        self._shares = stack(
            {j: in_parts(mesh, mesh.pull(flow.share.x.array)) for j, flow in self.flows.items()}
        )

    def read(self) -> tuple[dict[int, InParts], Inputs]:
        """The functionals, and the inputs whose responses are the flows' adjoint solutions."""
        if self.flows:
            require_current(self._method)
        functionals = {j: _total([term() for term in terms]) for j, terms in enumerate(self._terms)}
        return functionals, Inputs(stack({j: functionals[j] for j in self.flows}), self._shares)

    def prescribed(self, inputs: InputList) -> Callable[[], np.ndarray]:
        """What the loads' own `ds` terms add to the flows, for their data at the time of each call."""
        assembler, comm = self._method.assembler, self._method.mesh.comm
        shape = self.count, inputs.count + 1
        forms = [
            (j, i, assembler.compile(term))
            for j, flow in self.flows.items()
            for i, L in inputs.forms.items()
            for term in flow.boundary_terms(L)
        ]

        def evaluate() -> np.ndarray:
            values = np.zeros(shape)
            for j, i, form in forms:
                values[j, i] += fem.assemble_scalar(form)
            return comm.allreduce(values)

        return evaluate


def _at_points(mesh: Decomposition, points: list[ArrayLike]) -> Iterator[InParts]:
    """The functional of each point and component in turn. One search of the mesh finds them all."""
    with collective(mesh.comm):
        rows = np.concatenate([point_rows([np.ravel(point)], mesh.gdim) for point in points])
    functionals, count = point_functionals(mesh.V, rows), len(points) * mesh.block
    for i in range(count):
        yield in_parts(mesh, mesh.split(functionals.vector(np.eye(1, count, i)).array))


def _total(terms: list[InParts]) -> InParts:
    total: InParts = {}
    for parts in terms:
        total |= {T: part + total[T] if T in total else part for T, part in parts.items()}
    return total
