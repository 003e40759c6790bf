"""The numbers of a query, as sums of small blocks. A change redoes only the blocks that it reaches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl

from ..correctors.condensation import Condensation
from ..fine.assembler import in_parts, whole
from ..iteration.accuracy import Convergence, check_tolerance
from ..multiscale.bases import Request
from ..multiscale.method import Method
from ..multiscale.responses import Inputs, Response, stack
from ..runtime.broken_rows import NO_ROWS, BrokenRows, total
from ..runtime.matrices import Matrices
from ..runtime.parallel import warn
from ..runtime.rows import counting
from ..runtime.versions import stamps_of_rows
from .accurate_answers import Side, accurate_answers
from .queries import Query
from .terminals import Input, InputList, Output, OutputList

BATCH = 16  # outputs whose adjoint solutions are found together
ROUND_OFF = 1e-12  # of the terms that cancel in an energy. The coarse matrix is shifted by a little less.


class Terms(NamedTuple):
    """What some subdomains add."""

    residuals: BrokenRows  # the condensed residual of each input's u_0
    functionals: BrokenRows  # the condensed functional of each output
    direct: BrokenRows  # a column with those outputs of those u_0, under their places in the flat matrix


class Answers:
    """An output of u_0 + v is its value at u_0, plus the residual of u_0 at its adjoint solution."""

    def __init__(
        self, method: Method, loads: Sequence[Input] | str, outputs: Sequence[Output], tolerance: float | None
    ) -> None:
        check_tolerance(tolerance)
        self._method, mesh = method, method.mesh
        self._per_subdomain = isinstance(loads, str)
        is_valid = loads == "cells" if self._per_subdomain else isinstance(loads, Sequence) and loads
        if not is_valid:
            raise ValueError(
                'loads must be a list of linear forms and Dirichlet conditions, or "cells" for a source on '
                "each coarse cell or subdomain."
            )
        if method.petrov_galerkin and tolerance is None:
            raise ValueError("Queries need the Galerkin method. Build the space without petrov_galerkin.")
        if self._per_subdomain and mesh.V.value_shape:
            raise ValueError('A vector space has no unit source for "cells". Give a list of loads.')
        if isinstance(loads, str):
            ones = in_parts(mesh, method.assembler.vector(ufl.TestFunction(mesh.V) * ufl.dx))
            self._inputs = InputList(
                method, [{T: ones[T]} if T in ones else {} for T in range(mesh.size)], "loads"
            )
        else:
            self._inputs = InputList(method, loads, "loads")
        self._outputs = OutputList(method, outputs)
        self._prescribed = self._outputs.prescribed(self._inputs)
        self._responses = method.responses(follows=True), method.responses(follows=True)
        self._terms, self._stamps = Terms(NO_ROWS, NO_ROWS, NO_ROWS), np.zeros(len(mesh.owned), np.int64)

    def query(self) -> Query:
        """For the space's coefficient, and the current values of all other data."""
        method, mesh, stiffness = self._method, self._method.mesh, self._method.stiffness
        if stiffness.weak_share < ROUND_OFF:
            warn(
                "A reaction, spring or Robin term is so weak that round-off in the basis may spoil the "
                "answers to loads that do not balance. Give the query a `tolerance`."
            )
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
            functionals = stack(vectors)
            self._follow(responses, inputs, functionals, weights, adjoints.data)
            matrix = self._sum()
            if offset.any():
                for _, (keys, values) in functionals.items():
                    matrix[keys, -1] += values.reshape(len(keys), -1, mesh.block).sum(axis=1) @ offset
            return self._completed(matrix, inputs)

    def accurate_query(self, tolerance: float) -> tuple[Query, list[Convergence]]:
        """The same from fine solutions, with what their solves did."""
        method, mesh = self._method, self._method.mesh
        inputs = self._inputs.read(method.problem.dirichlet.values())
        vectors, adjoints = self._outputs.read()
        with method.monitor.phase("queries"):
            sides = (
                Side.of(mesh, inputs, self._inputs.count + 1),
                Side.of(mesh, Inputs(stack(vectors), adjoints.data), self._outputs.count),
            )
            matrix, reports = accurate_answers(method.fine, method.stiffness, *sides, tolerance)
            return self._completed(matrix, inputs), reports

    def _completed(self, part: np.ndarray, inputs: Inputs) -> Query:
        """From this rank's part of the matrix."""
        matrix = self._method.mesh.comm.allreduce(part) + self._prescribed()
        centroids = self._method.setting.centroids() if self._per_subdomain else None
        return Query(matrix[:, :-1].copy(), matrix[:, -1].copy(), centroids, self._totals(inputs.loads))

    def _follow(
        self,
        responses: Response,
        inputs: Inputs,
        functionals: BrokenRows,
        weights: Response,
        shares: BrokenRows,
    ) -> None:
        """Make the terms of the subdomains where anything that they depend on has changed."""
        condensation, owned = self._method.condensation, self._method.mesh.owned
        sides = [*responses, *inputs, functionals, *weights, shares]
        parts = np.zeros((len(sides), len(owned)), np.int64)
        for part, rows in zip(parts, sides):
            part[rows.subdomains - owned.start] = rows.stamps()
        stamps = stamps_of_rows(*parts, condensation.stamps[owned])
        stale = owned.start + np.flatnonzero(stamps != self._stamps)
        loads, data, functionals, shares = (rows.on(stale) for rows in (*inputs, functionals, shares))
        z = weights.on(stale).values(condensation, shares)
        new = _terms(
            condensation, responses.on(stale), Inputs(loads, data), functionals, z, self._inputs.count + 1
        )
        renewed = (old | rows.padded(stale, 0 * stale) for old, rows in zip(self._terms, new))
        self._terms, self._stamps = Terms(*renewed), stamps

    def _sum(self) -> np.ndarray:
        condensation, shape = self._method.condensation, (self._outputs.count, self._inputs.count + 1)
        residuals, functionals, direct = (rows.filled() for rows in self._terms)
        flat = np.bincount(direct.keys, direct.values.entries(), shape[0] * shape[1])
        matrix = flat.astype(float).reshape(shape)
        places = residuals.subdomains - condensation.mesh.owned.start
        owned = np.array(condensation.mesh.owned, np.int64)
        for first in range(0, len(matrix), BATCH):
            outputs = np.arange(first, min(first + BATCH, len(matrix)))
            batch = np.zeros((len(outputs), condensation.width))
            chosen = functionals.where((first <= functionals.keys) & (functionals.keys <= outputs[-1]))
            BrokenRows(owned, np.tile(outputs, len(owned)), condensation.split(batch)).add(chosen)
            adjoints = condensation.split(self._method.galerkin.solve(batch))
            products = (residuals.values @ adjoints.take(places).T).entries().reshape(-1, len(outputs))
            np.add.at(matrix[first : first + BATCH].T, residuals.keys, products)
        return matrix

    def _totals(self, loads: BrokenRows) -> np.ndarray | None:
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


def _terms(
    condensation: Condensation,
    response: Response,
    inputs: Inputs,
    functionals: BrokenRows,
    z: BrokenRows,
    count: int,
) -> Terms:
    """A flow is its functional plus L(z) − a(z, ·). That vanishes on the basis, so z needs no coarse part."""
    outputs, (traces, acting) = total([functionals, condensation.forces(z)]), response
    on_traces, in_interior = map(
        outputs.having, condensation.on(outputs.subdomains).eliminate(outputs.values)
    )
    loaded = condensation.on(acting.subdomains)
    condensed, eliminated = loaded.eliminate(acting.values)

    # The load's part on the multipliers is taken up by its response in the interior.
    zeros = traces.having(Matrices.zeros(traces.counts, traces.values.widths))
    residuals = total([acting.having(condensed.columns(0, loaded.kept)), zeros])
    residuals.add(traces.having(condensation.on(traces.subdomains).loads_of(traces.values)), -1.0)
    pairs = (
        (on_traces, traces),
        (in_interior, acting.having(eliminated)),
        (outputs, inputs.data),
        (z, inputs.loads),
    )
    return Terms(residuals, on_traces, total([_products(*pair, count) for pair in pairs]))


def _products(outputs: BrokenRows, inputs: BrokenRows, count: int) -> BrokenRows:
    """Each product of an output's row and an input's in one subdomain, as a row of its own."""
    outputs, inputs = outputs.on(inputs.subdomains), inputs.on(outputs.subdomains)
    lengths = inputs.counts.repeat(outputs.counts)
    columns = inputs.keys[inputs.starts[:-1].repeat(outputs.counts * inputs.counts) + counting(lengths)]
    values = Matrices.over((outputs.values @ inputs.values.T).entries(), outputs.counts * inputs.counts, 1)
    return BrokenRows(outputs.subdomains, count * outputs.keys.repeat(lengths) + columns, values)
