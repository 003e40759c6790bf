"""The multiscale basis, stored as traces on the subdomains, and its renewal after a change."""

from functools import cached_property

import numpy as np

from ..correctors.condensation import Condensation, Job
from ..interpolation.scheme import Scheme, source_seeds, split_keys
from ..runtime.broken_rows import BrokenRows, total
from ..runtime.matrices import Matrices
from ..runtime.rows import is_among


class Basis:
    """Each function is its seeds plus their correctors. A basis never changes.

    Attributes:
        keys: The keys of all functions, ascending. A coarse vector follows them, whole on every rank.
        traces: For each owned subdomain, the traces of the functions that reach it.
    """

    def __init__(self, condensation: Condensation, keys: np.ndarray, traces: BrokenRows) -> None:
        self.condensation, self.mesh = condensation, condensation.mesh
        self.keys, self.traces, self.dim = keys, traces, len(keys)

    @cached_property
    def numbered(self) -> BrokenRows:
        """The traces, with the places of their functions in a coarse vector for keys."""
        return self.traces.named(self.keys.searchsorted(self.traces.keys))

    @property
    def nodes(self) -> np.ndarray:
        """The nodes of the corrected hats, which come first."""
        return split_keys(self.keys)[0]

    def prolong(self, coefficients: np.ndarray) -> np.ndarray:
        """The skeleton vector of the function with these coefficients, or of each row of them."""
        rows = np.atleast_2d(coefficients)
        traces = self.numbered.combined(rows, self.condensation.starts, self.mesh.owned.start)
        return traces.reshape(*coefficients.shape[:-1], self.condensation.width)

    def restrict(self, load: np.ndarray) -> np.ndarray:
        """The value of a condensed load at each function, or of each row of them."""
        rows = self.numbered
        parts = np.zeros((len(np.atleast_2d(load)), len(rows.keys)))
        Matrices.side_by_side(parts, rows.starts).add_product(self.condensation.split(load), rows.values.T)
        vectors = np.array([np.bincount(rows.keys, each, self.dim) for each in parts], float)
        return self.mesh.comm.allreduce(vectors).reshape(*load.shape[:-1], self.dim)

    def function(self, coefficients: np.ndarray) -> np.ndarray:
        """The broken function with these coefficients."""
        return self.condensation.extend(self.prolong(coefficients))

    def vector(self, load: np.ndarray) -> np.ndarray:
        """The value of a broken load at each function."""
        return self.restrict(self.condensation.condense(load))


class Renewal:
    """The way from an older basis, if there is one, to that of a condensation.

    Attributes:
        job: What a sweep must correct: all seeds of the functions that a changed patch contributes to.
        stale: The keys of those functions.
    """

    def __init__(
        self,
        old: Basis | None,
        changed: np.ndarray,
        condensation: Condensation,
        scheme: Scheme,
        layers: int | None,
    ) -> None:
        self._old, self._condensation, mesh = old, condensation, condensation.mesh
        self._changed, centres = changed, mesh.neighbours.around(changed, layers)
        near = mesh.touching.around(centres, scheme.reach)
        own = mesh.ownership.own(near)
        seeds = total([*scheme.seeds(condensation, layers, own), source_seeds(condensation, own)])
        self.stale = mesh.ownership.everywhere(seeds.on(centres).keys)
        self.job = Job((seeds.where(is_among(seeds.keys, self.stale)) if old else seeds).filled())
        self._reached = mesh.ownership.own(mesh.neighbours.around(near, layers))

    def finish(self, correctors: BrokenRows) -> Basis:
        condensation, old = self._condensation, self._old
        correctors.add(condensation.traces_of(self.job.seeds))
        if old is None:
            return Basis(condensation, self.stale, correctors.padded(self._reached, condensation.widths))

        # A changed subdomain may have fewer functions than before.
        nodes, homes, _ = split_keys(old.keys)
        is_at_change = np.concatenate([np.zeros(len(nodes), bool), is_among(homes, self._changed)])
        kept = old.keys[~is_at_change & ~is_among(old.keys, self.stale)]
        around = old.traces.on(self._reached)
        traces = total([around.where(is_among(around.keys, kept)).filled(), correctors])
        traces = traces.padded(self._reached, condensation.on(self._reached).widths)
        return Basis(condensation, np.union1d(kept, self.stale), old.traces | traces)
