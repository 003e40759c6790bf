"""Keeps the constraints and the condensed subdomains in step with the stiffness."""

from collections.abc import Hashable, Sequence

import numpy as np

from ..correctors.condensation import Condensation, Condensed, Constraints
from ..fine.stiffness import Stiffness
from ..interpolation.scheme import Scheme
from ..runtime.monitor import Monitor
from ..runtime.parallel import collective
from ..runtime.versions import Versions, stamp


class Condenser:
    """For schemes that share one condensation: any with exact constraints, or one with relaxed ones."""

    def __init__(self, schemes: Sequence[Scheme]) -> None:
        self._schemes, self._mesh, self._monitor = schemes, schemes[0].mesh, schemes[0].problem.monitor
        self._versions = Versions[tuple[Condensation, Hashable]]()

    def follow(self, stiffness: Stiffness) -> Condensation:
        """Redo the subdomains that changes affect. They are factorised at their first use."""
        first, mesh = self._schemes[0], self._mesh
        version, changed = self._versions.nearest(first.stamps(stiffness))
        if version and not len(changed):
            return version[0]
        old = version[0].subdomains if version else {}
        renewed, constraints = set(mesh.ownership.mine(changed)), []
        if version and version[1] != first.context():
            changed = np.arange(mesh.size)
        with self._monitor.phase("interpolation"):
            for i, scheme in enumerate(self._schemes):
                known = {T: each.constraints[i] for T, each in old.items()}
                found = scheme.constraints(stiffness, changed, known)
                renewed |= {
                    T for T in found.keys() & known if not np.array_equal(found[T].rows, known[T].rows)
                }
                constraints.append(known | found)
        with self._monitor.phase("condensation"):
            if first.source_degree is not None:
                _ = first.problem.assembler.mass  # Its first use is collective.
            with collective(mesh.comm):
                new = {T: self._condensed(stiffness, T, [each[T] for each in constraints]) for T in renewed}
            return self.adopt(stiffness, new, version[0] if version else None)

    def adopt(
        self, stiffness: Stiffness, new: dict[int, Condensed], old: Condensation | None = None
    ) -> Condensation:
        """Make some condensed subdomains part of the latest version."""
        mesh, first = self._mesh, self._schemes[0]
        stamps = old.stamps.copy() if old else np.zeros(mesh.size, np.int64)
        for T, each in new.items():
            rows = (part.rows for part in each.constraints)
            # With T, since on a uniform mesh different subdomains have the same matrices.
            stamps[T] = stamp(np.array([T]), stiffness.stamps[T], each.boundary, *rows)
        subdomains = (old.subdomains if old else {}) | new
        condensation = Condensation(stiffness, subdomains, mesh.ownership.gather(stamps[mesh.owned]))
        self._versions.keep(first.stamps(stiffness), (condensation, first.context()))
        return condensation

    def _condensed(self, stiffness: Stiffness, T: int, constraints: list[Constraints]) -> Condensed:
        first = self._schemes[0]
        kept = first.kept[self._mesh.dofs_of(T)]
        return Condensed(stiffness, T, kept, constraints, first.sources(T, constraints[0]))


def factorise(condensation: Condensation, monitor: Monitor) -> None:
    """Do now, with errors on all ranks, what the subdomains would do at their first use."""
    waiting = [each for each in condensation.subdomains.values() if not each.is_factorised]
    with monitor.phase("condensation"), collective(condensation.mesh.comm):
        for condensed in monitor.track(waiting):
            _ = condensed.factor
