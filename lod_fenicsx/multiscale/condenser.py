"""Keeps the constraints and the condensed subdomains in step with the stiffness."""

from collections.abc import Hashable

import numpy as np

from ..correctors.condensation import Condensation, Condensed, Constraints
from ..fine.stiffness import Stiffness
from ..interpolation.scheme import Scheme
from ..runtime.monitor import Monitor
from ..runtime.parallel import collective
from ..runtime.versions import Versions, stamp


class Condenser:
    """The versions of a scheme's condensation."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme, self._mesh, self._monitor = scheme, scheme.mesh, scheme.problem.monitor
        self._versions = Versions[tuple[Condensation, Hashable]]()

    def follow(self, stiffness: Stiffness) -> Condensation:
        """Redo the subdomains that changes affect. They are factorised at their first use."""
        scheme, mesh = self._scheme, self._mesh
        version, changed = self._versions.nearest(scheme.stamps(stiffness))
        if version and not len(changed):
            return version[0]
        old = version[0].subdomains if version else {}
        renewed = set(mesh.ownership.mine(changed))
        if version and version[1] != scheme.context():
            changed = np.arange(mesh.size)
        with self._monitor.phase("interpolation"):
            known = {T: each.constraints for T, each in old.items()}
            found = scheme.constraints(stiffness, changed, known)
            renewed |= {T for T in found.keys() & known if not np.array_equal(found[T].rows, known[T].rows)}
            constraints = known | found
        with self._monitor.phase("condensation"):
            if scheme.source_degree is not None:
                _ = scheme.problem.assembler.mass  # Its first use is collective.
            with collective(mesh.comm):
                new = {T: self._condensed(stiffness, T, constraints[T]) for T in renewed}
            return self.adopt(stiffness, new, version[0] if version else None)

    def adopt(
        self, stiffness: Stiffness, new: dict[int, Condensed], old: Condensation | None = None
    ) -> Condensation:
        """Make some condensed subdomains part of the latest version."""
        mesh, scheme = self._mesh, self._scheme
        stamps = old.stamps.copy() if old else np.zeros(mesh.size, np.int64)
        for T, each in new.items():
            # With T, since on a uniform mesh different subdomains have the same matrices.
            stamps[T] = stamp(np.array([T]), stiffness.stamps[T], each.boundary, each.constraints.rows)
        subdomains = (old.subdomains if old else {}) | new
        condensation = Condensation(stiffness, subdomains, mesh.ownership.gather(stamps[mesh.owned]))
        self._versions.keep(scheme.stamps(stiffness), (condensation, scheme.context()))
        return condensation

    def _condensed(self, stiffness: Stiffness, T: int, constraints: Constraints) -> Condensed:
        scheme = self._scheme
        kept = scheme.kept[self._mesh.dofs_of(T)]
        return Condensed(stiffness, T, kept, constraints, scheme.sources(T, constraints))


def factorise(condensation: Condensation, monitor: Monitor) -> None:
    """Do now, with errors on all ranks, what the subdomains would do at their first use."""
    waiting = [each for each in condensation.subdomains.values() if not each.is_factorised]
    with monitor.phase("condensation"), collective(condensation.mesh.comm):
        for condensed in monitor.track(waiting):
            _ = condensed.factor
