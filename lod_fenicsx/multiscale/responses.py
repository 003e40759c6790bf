"""The fine-scale responses u_0 = g − Q_k g + R_k L to some inputs, solved again only where they change."""

from typing import NamedTuple

import numpy as np

from ..correctors.condensation import Condensation, Condensed, Seeds
from ..correctors.sweep import Job
from ..decomposition.broken import Decomposition
from ..interpolation.one_mesh import OneMeshScheme
from ..interpolation.scheme import Scheme
from ..runtime.rows import Rows, add, summed
from ..runtime.versions import Memo, Versions, stamp
from .ambient import ambient_values

_INPUTS = 1 << 31  # A piece's key is its centre times this, plus its input.


class Inputs(NamedTuple):
    """Loads and Dirichlet values on the owned subdomains where they are not zero. Keys number the inputs."""

    loads: dict[int, Rows]
    data: dict[int, Rows]

    @classmethod
    def single(cls, loads: dict[int, np.ndarray], data: dict[int, np.ndarray]) -> "Inputs":
        return cls(stack({0: loads}), stack({0: data}))


def stack(vectors: dict[int, dict[int, np.ndarray]]) -> dict[int, Rows]:
    """From broken vectors in parts, under ascending keys, the rows on each subdomain."""
    found: dict[int, dict[int, np.ndarray]] = {}
    for key, parts in vectors.items():
        for T, part in parts.items():
            found.setdefault(T, {})[key] = part
    return {T: Rows(np.fromiter(rows, np.int64), np.array([*rows.values()])) for T, rows in found.items()}


def input_seeds(condensation: Condensation, scheme: Scheme, inputs: Inputs) -> dict[int, Seeds]:
    """The liftings, with L_T less what the Dirichlet values themselves put on T."""
    ambient = ambient_values(condensation.stiffness, *inputs) if isinstance(scheme, OneMeshScheme) else None
    if ambient and len(ambient.keys):
        seeds = _liftings_around(condensation, scheme, inputs.data, ambient)
    else:
        seeds = scheme.liftings(condensation, inputs.data)
    for T in inputs.loads.keys() | inputs.data.keys():
        condensed, parts = condensation[T], [inputs.loads[T]] if T in inputs.loads else []
        if data := inputs.data.get(T):
            parts.append(Rows(data.keys, -condensed.K.times(data.values)))
        loads = add(parts)
        if lifting := seeds.get(T):
            keys = np.union1d(loads.keys, lifting.keys)
            traces, targets = (
                Rows(lifting.keys, field).on(keys) for field in (lifting.traces, lifting.targets)
            )
            seeds[T] = Seeds(keys, traces, targets, loads.on(keys))
        else:
            zeros = (np.zeros((len(loads.keys), width)) for width in (condensed.width, condensed.multipliers))
            seeds[T] = Seeds(loads.keys, next(zeros), next(zeros), loads.values)
    return seeds


def _liftings_around(
    condensation: Condensation, scheme: Scheme, data: dict[int, Rows], ambient: Rows
) -> dict[int, Seeds]:
    """A constant everywhere, plus the lifting of the data less that constant."""
    constants = {
        T: np.tile(ambient.values, each.size // condensation.mesh.block)
        for T, each in condensation.subdomains.items()
    }
    rests = {
        T: add([data.get(T, Rows.none(each.size)), Rows(ambient.keys, -constants[T] * each.fixed)])
        for T, each in condensation.subdomains.items()
        if each.fixed.any()
    }
    seeds = scheme.liftings(condensation, rests)
    for T, each in condensation.subdomains.items():
        free = constants[T] * ~each.fixed
        own = each.seeds(ambient.keys, free[:, each.boundary], free @ each.constraints.rows.T)
        parts = [own, seeds[T]] if T in seeds else [own]
        traces = add([Rows(part.keys, part.traces) for part in parts])
        targets = add([Rows(part.keys, part.targets) for part in parts])
        seeds[T] = Seeds(traces.keys, traces.values, targets.values)
    return seeds


class Response(NamedTuple):
    """Some inputs' u_0 on one subdomain, without its Dirichlet values."""

    keys: np.ndarray
    traces: np.ndarray
    loads: np.ndarray | None  # which act on the interior

    @classmethod
    def of(cls, pieces: Rows | None, seeds: Seeds | None) -> "Response":
        parts = [summed(pieces.keys % _INPUTS, pieces.values)] if pieces else []
        keys, traces = add([*parts, Rows(seeds.keys, seeds.traces)] if seeds else parts)
        return cls(
            keys, traces, None if not seeds or seeds.loads is None else Rows(seeds.keys, seeds.loads).on(keys)
        )

    @staticmethod
    def values(response: "Response | None", condensed: Condensed, data: Rows | None) -> Rows:
        """The u_0 at the subdomain's dofs, with their Dirichlet values."""
        if response is None:
            return Rows.none(condensed.size)
        free = Rows(response.keys, condensed.extend(response.traces, response.loads))
        return add([free, data]) if data else free


class Responses:
    """Keeps the solution of each patch apart, as a *piece*, so that one can be replaced.

    Call `job`, give that to a sweep, and its result to `finish`.
    """

    def __init__(self, mesh: Decomposition, scheme: Scheme, layers: int | None, follows: bool) -> None:
        """Unless it `follows` changes, or with patches that cover the domain, all pieces are one."""
        self._mesh, self._scheme, self._layers = mesh, scheme, layers
        self._patches = (
            mesh.neighbours.patches(np.array(mesh.owned), layers) if follows and layers is not None else None
        )
        self._versions = Versions[tuple[dict[int, Rows], dict[int, Seeds]]](small_change=1)
        self._sums = Memo[Response]()

    def job(self, condensation: Condensation, inputs: Inputs) -> Job:
        mesh, seeds = self._mesh, input_seeds(condensation, self._scheme, inputs)
        self._stamps = self._centre_stamps(condensation, seeds)
        version, self._stale = self._versions.nearest(self._stamps)
        self._pieces, old = version or ({}, {})
        stale = set(mesh.ownership.mine(self._stale))
        self._seeds = {T: each if T in stale else old[T] for T, each in seeds.items()}
        spacing = 0 if self._patches is None else _INPUTS
        return {T: each._replace(keys=each.keys + spacing * T) for T, each in seeds.items() if T in stale}

    def finish(self, sums: dict[int, Rows]) -> dict[int, Response]:
        """The responses where they reach. Those that did not change are the same objects as before."""
        mesh, pieces = self._mesh, dict(self._pieces)
        if len(self._stale):
            is_stale = np.zeros(mesh.size, bool)
            is_stale[self._stale] = True
            for T in mesh.ownership.mine(mesh.neighbours.around(self._stale, self._layers)):
                parts = [sums[T]] if T in sums else []
                if (old := pieces.pop(T, None)) and (is_kept := ~is_stale[old.keys // _INPUTS]).any():
                    parts.append(old if is_kept.all() else old.where(is_kept))
                if parts:
                    pieces[T] = add(parts)
            self._versions.keep(self._stamps, (pieces, self._seeds))
        self._pieces = {}
        return {T: self._sums(T, Response.of, rows, self._seeds.get(T)) for T, rows in pieces.items()}

    def _centre_stamps(self, condensation: Condensation, seeds: dict[int, Seeds]) -> np.ndarray:
        """Of all that each patch's solution depends on."""
        mesh, own = self._mesh, np.zeros(self._mesh.size, np.int64)
        for T, each in seeds.items():
            own[T] = stamp(np.array([T]), *(field for field in each if field is not None))
        own = own[mesh.owned]
        if self._patches is None:
            return np.full(mesh.size, stamp(mesh.ownership.gather(own), condensation.stamps))
        around = np.add.reduceat(condensation.stamps[self._patches.indices], self._patches.indptr[:-1])
        return mesh.ownership.gather(own + 2 * around * (own != 0))


def expand(condensation: Condensation, responses: dict[int, Response]) -> np.ndarray:
    """The broken function of a single input's response."""
    u = np.zeros(len(condensation.mesh.dofs))
    for T, (_, traces, loads) in responses.items():
        u[condensation.mesh.dofs_of(T)] = condensation[T].extend(traces, loads)
    return u
