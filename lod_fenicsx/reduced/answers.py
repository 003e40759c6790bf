"""The numbers of a query, as sums of small blocks. A change redoes only the blocks that it reaches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl

from ..correctors.condensation import Condensed
from ..fine.assembler import in_parts, whole
from ..multiscale.bases import Request
from ..multiscale.method import Method
from ..multiscale.responses import Response
from ..queries import Query
from ..runtime.rows import Rows, add
from ..runtime.versions import Memo
from .terminals import Input, InputList, Output, OutputList, Stack

BATCH = 16  # outputs whose adjoint solutions are found together


class Block(NamedTuple):
    """What one subdomain adds. Keys number inputs or outputs."""

    residuals: Rows  # the condensed residual of each input's u_0
    functionals: Rows  # the condensed functional of each output
    direct: np.ndarray  # those outputs of those u_0


class Answers:
    """An output of u_0 + v is its value at u_0, plus the residual of u_0 at its adjoint solution."""

    def __init__(self, method: Method, loads: Sequence[Input] | str, outputs: Sequence[Output]) -> None:
        self._method, mesh = method, method.mesh
        self._per_subdomain = isinstance(loads, str)
        if loads != "cells" if self._per_subdomain else not isinstance(loads, Sequence) or not loads:
            raise ValueError(
                'loads must be a list of linear forms and Dirichlet conditions, or "cells" for a source on '
                "each coarse cell or subdomain."
            )
        if method.petrov_galerkin:
            raise ValueError("Queries need the Galerkin method. Build the space without petrov_galerkin.")
        if self._per_subdomain and mesh.V.value_shape:
            raise ValueError('A vector space has no unit source for "cells". Give a list of loads.')
        if isinstance(loads, str):
            ones = in_parts(mesh, method.problem.assembler.vector(ufl.TestFunction(mesh.V) * ufl.dx))
            self._inputs = InputList(
                method, [{T: ones[T]} if T in ones else {} for T in range(mesh.size)], "loads"
            )
        else:
            self._inputs = InputList(method, loads, "loads")
        self._outputs = OutputList(method, outputs)
        self._prescribed = self._outputs.prescribed(self._inputs)
        self._responses = method.responses(follows=True), method.responses(follows=True)
        self._functionals, self._blocks = Stack(), Memo[Block]()

    def query(self) -> Query:
        """For the space's coefficient, and the current values of all other data."""
        method, mesh, stiffness = self._method, self._method.mesh, self._method.stiffness
        offset, boundary_values = stiffness.split_offset(method.problem.dirichlet.values())
        inputs, (vectors, adjoints) = self._inputs.read(boundary_values), self._outputs.read()
        responses, weights = method.complete([*map(Request, self._responses, (inputs, adjoints))])
        with method.monitor.phase("queries"):
            if stiffness.null_space.size:
                # The outputs are those of the solution without mean or rigid motion.
                vectors = {
                    j: in_parts(mesh, stiffness.null_space.balanced(whole(mesh, v)))
                    for j, v in vectors.items()
                }
            functionals = self._functionals(vectors)
            sides = responses, inputs.loads, inputs.data, functionals, weights, adjoints.data
            blocks = {
                T: self._blocks(T, _block, method.condensation[T], *(side.get(T) for side in sides))
                for T in sorted(responses.keys() | functionals.keys() | weights.keys())
            }
            matrix = self._sum(blocks)
            for rows in functionals.values() if offset.any() else ():
                matrix[rows.keys, -1] += (
                    rows.values.reshape(len(rows.keys), -1, mesh.block).sum(axis=1) @ offset
                )
            matrix = mesh.comm.allreduce(matrix) + self._prescribed()
            centroids = method.setting.centroids() if self._per_subdomain else None
            return Query(matrix[:, :-1].copy(), matrix[:, -1].copy(), centroids, self._totals(inputs.loads))

    def _sum(self, blocks: dict[int, Block]) -> np.ndarray:
        condensation, count = self._method.condensation, self._outputs.count
        matrix = np.zeros((count, self._inputs.count + 1))
        for residuals, functionals, direct in blocks.values():
            matrix[functionals.keys[:, None], residuals.keys] += direct
        for first in range(0, count, BATCH):
            batch = np.zeros((min(BATCH, count - first), condensation.width))
            for T, (_, (keys, values), _) in blocks.items():
                own = slice(*keys.searchsorted([first, first + BATCH]))
                batch[keys[own] - first, condensation.slices[T]] = values[own]
            adjoints = self._method.galerkin.solve(batch)
            for T, ((keys, values), _, _) in blocks.items():
                matrix[first : first + BATCH, keys] += adjoints[:, condensation.slices[T]] @ values.T
        return matrix

    def _totals(self, loads: dict[int, Rows]) -> np.ndarray | None:
        """Each load at each null vector. With just a constant, that is 1."""
        mesh, null = self._method.mesh, self._method.stiffness.null_space
        if not null.size:
            return None
        is_plain = mesh.block == null.size == 1
        sums = np.zeros((2, self._inputs.count, null.slots))
        for T, (keys, values) in loads.items():
            slots, vectors = null.on_subdomain(T)
            vectors = 1.0 * (vectors != 0) if is_plain else vectors
            sums[:, keys[:, None], slots] += values @ vectors.T, np.abs(values) @ np.abs(vectors).T
        totals, sizes = mesh.comm.allreduce(sums)
        totals[np.abs(totals) <= 1e-8 * sizes.max(axis=1, keepdims=True)] = 0
        return totals.sum(axis=1) if is_plain else totals[:, totals.any(axis=0)]


def _block(
    condensed: Condensed,
    response: Response | None,
    loads: Rows | None,
    data: Rows | None,
    functionals: Rows | None,
    weights: Response | None,
    shares: Rows | None,
) -> Block:
    """A flow is its functional plus L(z) − a(z, ·). That vanishes on the basis, so z needs no coarse part."""
    nothing, b = Rows.none(condensed.size), len(condensed.boundary)
    z = Response.values(weights, condensed, shares)
    outputs = add([functionals or nothing, Rows(z.keys, -condensed.K.times(z.values))])
    on_traces, in_interior = condensed.eliminate(outputs.values)
    keys, traces, acting = response or (nothing.keys, np.zeros((0, condensed.width)), None)

    residuals, direct = -condensed.loads_of(traces), on_traces @ traces.T
    if acting is not None:
        # The load's part on the multipliers is taken up by its response in the interior.
        on_boundary, eliminated = condensed.eliminate(acting)
        residuals[:, :b] += on_boundary[:, :b]
        direct += in_interior @ eliminated.T
    if data:
        direct += outputs.values @ data.on(keys).T
    if loads and weights:
        direct += z.on(outputs.keys) @ loads.on(keys).T
    return Block(Rows(keys, residuals), Rows(outputs.keys, on_traces), direct)
