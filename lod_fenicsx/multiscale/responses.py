"""The fine-scale responses u_0 = g − Q_k g + R_k L to some inputs, solved again only where they change."""

from typing import NamedTuple

import numpy as np

from ..correctors.condensation import Condensation, Job
from ..decomposition.broken import Decomposition
from ..interpolation.scheme import Scheme
from ..runtime.broken_rows import NO_ROWS, BrokenRows, total
from ..runtime.matrices import Matrices
from ..runtime.rows import Rows, add, is_among
from ..runtime.versions import Versions, stamp, stamps_of_rows
from .ambient import ambient_values

_INPUTS = 1 << 31  # A piece's key is its centre times this, plus its input.


class Inputs(NamedTuple):
    """Loads and Dirichlet values on the owned subdomains where they are not zero. Keys number the inputs."""

    loads: BrokenRows
    data: BrokenRows

    @classmethod
    def single(cls, loads: dict[int, np.ndarray], data: dict[int, np.ndarray]) -> "Inputs":
        return cls(stack({0: loads}), stack({0: data}))


def stack(vectors: dict[int, dict[int, np.ndarray]]) -> BrokenRows:
    """From broken vectors in parts, under their keys."""
    homes = np.array([T for parts in vectors.values() for T in parts], np.int64)
    rows = [part for parts in vectors.values() for part in parts.values()]
    keys = np.repeat(np.array([*vectors], np.int64), [*map(len, vectors.values())])
    values = Matrices.over(np.concatenate([np.zeros(0), *rows]), 1, np.array([*map(len, rows)], np.int64))
    return total([BrokenRows(homes, keys, values)])


def input_job(condensation: Condensation, scheme: Scheme, inputs: Inputs, has_ambient: bool = True) -> Job:
    """The liftings, with L_T less what the Dirichlet values themselves put on T."""
    loads, data = inputs
    ambient = (
        ambient_values(condensation.stiffness, loads, data)
        if has_ambient and scheme.lacks_constants
        else None
    )
    if ambient and len(ambient.keys):
        seeds = _liftings_around(condensation, scheme, data, ambient)
    else:
        seeds = scheme.liftings(condensation, data)
    return Job(seeds.filled(), total([loads, condensation.forces(data)]) if len(data.keys) else loads)


def _liftings_around(
    condensation: Condensation, scheme: Scheme, data: BrokenRows, ambient: Rows
) -> BrokenRows:
    """A constant everywhere, plus the lifting of the data less that constant."""
    mesh, fixed = condensation.mesh, condensation.stiffness.fixed
    owned, constants = np.array(mesh.owned, np.int64), np.tile(ambient.values, len(fixed) // mesh.block)

    def in_rows(vectors: np.ndarray) -> BrokenRows:
        return BrokenRows(
            owned, np.tile(ambient.keys, len(owned)), Matrices.side_by_side(vectors, mesh.dof_starts)
        )

    rests = total([data, in_rows(-constants * fixed).on(mesh.subdomains_where(fixed))])
    part, free = condensation.on(owned), in_rows(constants * ~fixed)
    targets = free.having(free.values @ part.constraints.values.T)
    seeds = part.seeds(free.having(part.on_boundary(free.values)), targets)
    return total([seeds, scheme.liftings(condensation, rests)])


class Response(NamedTuple):
    """Some inputs' u_0 where it is not zero, without its Dirichlet values."""

    traces: BrokenRows
    loads: BrokenRows  # which act on the interiors. Each has a trace.

    @classmethod
    def of(cls, condensation: Condensation, job: Job, correctors: BrokenRows = NO_ROWS) -> "Response":
        widths = condensation.on(job.loads.subdomains).widths
        zeros = job.loads.having(Matrices.zeros(job.loads.counts, widths))
        return cls(total([correctors, condensation.traces_of(job.seeds), zeros]), job.loads)

    def on(self, some: np.ndarray) -> "Response":
        return Response(self.traces.on(some), self.loads.on(some))

    def values(self, condensation: Condensation, data: BrokenRows = NO_ROWS) -> BrokenRows:
        """The u_0 at the dofs, with some Dirichlet values."""
        part, loaded = condensation.on(self.traces.subdomains), condensation.on(self.loads.subdomains)
        functions = self.traces.having(Matrices.zeros(self.traces.counts, part.sizes))
        functions.add(self.loads.having(loaded.eliminate(self.loads.values)[1]))
        part.backward(self.traces.values, functions.values)
        return total([functions, data]) if len(data.keys) else functions

    def values_at(self, T: int, condensation: Condensation, data: BrokenRows) -> Rows:
        """The same on one subdomain."""
        each = condensation[T]
        keys, traces = self.traces.get(T, Rows.none(each.width))
        free = Rows(keys, each.extend(traces, self.loads.get(T, Rows.none(each.size)).on(keys)))
        return add([free, data.get(T, Rows.none(each.size))])

    def combined(self, condensation: Condensation, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For rows of weights of the inputs: skeleton vectors, and broken loads on the interiors."""
        mesh, first = condensation.mesh, condensation.mesh.owned.start
        traces = self.traces.combined(weights, condensation.starts, first)
        return traces, self.loads.combined(weights, mesh.dof_starts, first)

    def single(self, condensation: Condensation) -> np.ndarray:
        """The broken function of the only input."""
        (traces,), (loads,) = self.combined(condensation, np.ones((1, 1)))
        return condensation.extend(traces, loads)


class Responses:
    """Keeps the solution of each patch apart, as a *piece*, so that one can be replaced.

    Call `job`, give that to a sweep, and its result to `finish`.
    """

    def __init__(
        self, mesh: Decomposition, scheme: Scheme, layers: int | None, follows: bool, has_ambient: bool = True
    ) -> None:
        """Unless it `follows` changes, or with patches that cover the domain, all pieces are one."""
        self._mesh, self._scheme, self._layers, self._has_ambient = mesh, scheme, layers, has_ambient
        has_pieces = follows and layers is not None
        self._patches = mesh.neighbours.patches(np.array(mesh.owned), layers) if has_pieces else None
        self._versions = Versions[BrokenRows](small_change=1)

    def job(self, condensation: Condensation, inputs: Inputs) -> Job:
        """The part of the work whose result is not known."""
        self._whole = input_job(condensation, self._scheme, inputs, self._has_ambient)
        self._stamps = self._centre_stamps(condensation)
        self._pieces, self._stale = self._versions.nearest(self._stamps)
        spacing = 0 if self._patches is None else _INPUTS
        stale = (rows.on(self._stale) for rows in self._whole)
        return Job(*(rows.named(rows.keys + spacing * rows.homes) for rows in stale))

    def finish(self, condensation: Condensation, correctors: BrokenRows) -> Response:
        mesh, pieces, self._pieces = self._mesh, self._pieces, None
        if pieces is None:
            pieces = correctors
        elif len(self._stale):
            reached = mesh.ownership.own(mesh.neighbours.around(self._stale, self._layers))
            old = pieces.on(reached)
            new = total([old.where(~is_among(old.keys // _INPUTS, self._stale)).filled(), correctors])
            pieces |= new.padded(reached, condensation.on(reached).widths)
        if len(self._stale):
            self._versions.keep(self._stamps, pieces)
        return Response.of(condensation, self._whole, pieces.named(pieces.keys % _INPUTS).filled())

    def _centre_stamps(self, condensation: Condensation) -> np.ndarray:
        """Of all that each patch's solution depends on."""
        mesh, parts = self._mesh, np.zeros((2, len(self._mesh.owned)), np.int64)
        for part, rows in zip(parts, self._whole):
            part[rows.subdomains - mesh.owned.start] = rows.stamps()
        if self._patches is None:
            of_inputs = mesh.ownership.gather(stamps_of_rows(*parts))
            return np.full(mesh.size, stamp(of_inputs, condensation.stamps))
        around = np.add.reduceat(condensation.stamps[self._patches.indices], self._patches.indptr[:-1])
        return mesh.ownership.gather(stamps_of_rows(*parts, around) * parts.any(axis=0))
