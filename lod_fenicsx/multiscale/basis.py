"""The multiscale basis, stored as traces on the subdomains, and its renewal after a change."""

from functools import cached_property

import numpy as np

from ..correctors.condensation import Condensation
from ..interpolation.scheme import Scheme, split_keys
from ..runtime.rows import Rows, add, is_among, joined


class Basis:
    """Each function is its seeds plus their correctors. A basis never changes.

    Attributes:
        keys: The keys of all functions, ascending. A coarse vector follows them, whole on every rank.
        traces: For each owned subdomain, the traces of the functions that reach it.
    """

    def __init__(self, condensation: Condensation, keys: np.ndarray, traces: dict[int, Rows]) -> None:
        self.condensation, self.mesh = condensation, condensation.mesh
        self.keys, self.traces, self.dim = keys, traces, len(keys)

    @cached_property
    def columns(self) -> dict[int, np.ndarray]:
        """For each owned subdomain, the places in a coarse vector of the functions that reach it."""
        return {T: self.keys.searchsorted(rows.keys) for T, rows in self.traces.items()}

    @property
    def nodes(self) -> np.ndarray:
        """The nodes of the corrected hats, which come first."""
        return split_keys(self.keys)[0]

    def values(self, T: int) -> np.ndarray:
        """The functions that reach a subdomain, at its dofs."""
        return self.condensation[T].extend(self.traces[T].values)

    def prolong(self, coefficients: np.ndarray) -> np.ndarray:
        """The skeleton vector of the function with these coefficients, or of each row of them."""
        traces = np.empty((*coefficients.shape[:-1], self.condensation.width))
        for T, own in self.condensation.slices.items():
            traces[..., own] = coefficients.take(self.columns[T], axis=-1) @ self.traces[T].values
        return traces

    def restrict(self, load: np.ndarray) -> np.ndarray:
        """The value of a condensed load at each function, or of each row of them."""
        vector = np.zeros((self.dim, *load.shape[:-1]))
        for T, own in self.condensation.slices.items():
            vector[self.columns[T]] += self.traces[T].values @ load[..., own].T
        return self.mesh.comm.allreduce(vector).T

    def function(self, coefficients: np.ndarray) -> np.ndarray:
        """The broken function with these coefficients."""
        return self.condensation.extend(self.prolong(coefficients))

    def vector(self, load: np.ndarray) -> np.ndarray:
        """The value of a broken load at each function."""
        return self.restrict(self.condensation.eliminate(load)[0])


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
        centres = mesh.neighbours.around(changed, layers)
        near = mesh.touching.around(centres, scheme.reach)
        seeds = scheme.seeds(condensation, layers, mesh.ownership.mine(near))
        self.stale = mesh.ownership.everywhere(joined(seeds[T].keys for T in mesh.ownership.mine(centres)))
        if old:
            seeds = {T: each.where(is_among(each.keys, self.stale)) for T, each in seeds.items()}
        self.job = {T: each for T, each in seeds.items() if len(each.keys)}
        self._reached = mesh.ownership.mine(mesh.neighbours.around(near, layers))

        self._kept = np.zeros(0, np.int64)
        if old:
            nodes, homes, _ = split_keys(old.keys)
            is_gone = np.concatenate([nodes < 0, np.isin(homes, changed)])
            self._kept = old.keys[~is_gone & ~is_among(old.keys, self.stale)]

    def finish(self, sums: dict[int, Rows]) -> Basis:
        traces = dict(self._old.traces) if self._old else {}
        for T in self._reached:
            parts = [sums.pop(T)] if T in sums else []
            if seeds := self.job.get(T):
                parts.append(Rows(seeds.keys, seeds.traces))
            if T in traces and (is_kept := is_among(traces[T].keys, self._kept)).any():
                parts.append(traces[T] if is_kept.all() else traces[T].where(is_kept))
            traces[T] = add(parts) if parts else Rows.none(self._condensation[T].width)
        return Basis(self._condensation, np.union1d(self._kept, self.stale), traces)
