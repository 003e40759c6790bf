"""Keeps the constraints and the condensed subdomains in step with the stiffness."""

from collections.abc import Hashable

import numpy as np

from ..correctors.condensation import Condensation, Functionals
from ..fine.stiffness import Stiffness
from ..interpolation.scheme import Scheme
from ..runtime.versions import Versions, stamps_of_rows


class Condenser:
    """The versions of a scheme's condensation."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme, self._mesh, self._monitor = scheme, scheme.mesh, scheme.problem.monitor
        self._versions = Versions[tuple[Condensation, Hashable]]()

    def follow(self, stiffness: Stiffness) -> Condensation:
        """Redo the subdomains that changes affect."""
        version, changed = self._versions.nearest(self._scheme.stamps(stiffness))
        old, context = version or (None, None)
        if old and not len(changed):
            return old
        if old and context != self._scheme.context():
            changed = np.arange(self._mesh.size)
        with self._monitor.phase("interpolation"):
            found = self._scheme.functionals(stiffness, changed, old.functionals if old else None)
        return self.adopt(stiffness, found, old)

    def adopt(self, stiffness: Stiffness, new: Functionals, old: Condensation | None = None) -> Condensation:
        """Make the functionals of some subdomains part of the latest version."""
        mesh, scheme, some = self._mesh, self._scheme, new.constraints.subdomains
        with self._monitor.phase("condensation"):
            stamps = old.stamps.copy() if old else np.zeros(mesh.size, np.int64)
            # With T, since on a uniform mesh different subdomains have the same matrices.
            stamps[some] = stamps_of_rows(some, stiffness.stamps[some], new.constraints.stamps())
            if old:
                new = old.functionals | new.on(np.flatnonzero(stamps != old.stamps))
            parts = stiffness, scheme.eliminator.follow(stiffness), scheme.boundaries, new, scheme.relaxation
            condensation = Condensation(*parts, mesh.ownership.gather(stamps[mesh.owned]), old)
        self._versions.keep(scheme.stamps(stiffness), (condensation, scheme.context()))
        return condensation
