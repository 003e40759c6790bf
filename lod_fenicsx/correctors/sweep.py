"""One pass over the patches: factorise each once, solve all its right-hand sides, and drop the factor."""

from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from numbers import Integral

import numpy as np
from mpi4py import MPI

from ..runtime.broken_rows import NO_ROWS, BrokenRows, total
from ..runtime.monitor import Monitor
from ..runtime.parallel import collective
from ..runtime.petsc import MUMPS, Ksp, Options
from ..runtime.rows import joined
from .condensation import Condensation, Job
from .fronts import CondensedPatches
from .plain import PlainPatches
from .problems import Problems
from .skeleton import Leaves, Skeleton

PATCH_SOLVERS: dict[str, type[CondensedPatches | PlainPatches]] = {
    "condensed": CondensedPatches,
    "plain": PlainPatches,
}


def check_layers(layers: int | None) -> int | None:
    if layers is None:
        return None
    if isinstance(layers, bool) or not isinstance(layers, Integral) or layers < 0:
        raise ValueError(f"layers must be a whole number from 0 up, or None for no limit, not {layers!r}.")
    return int(layers)


class Patches:
    """Solves the patch problems with one number of layers.

    Attributes:
        work: What this rank has done so far: "patches" factorised, and dense "flops".
    """

    def __init__(
        self,
        monitor: Monitor,
        layers: int | None,
        solver: str = "condensed",
        options: Options | None = None,
        prefix: str = "lod_",
    ) -> None:
        self.layers, self._monitor = layers, monitor
        self._kind, self._options, self._prefix = PATCH_SOLVERS[solver], options, prefix + "patch_"
        self.work: Counter[str] = Counter()

    def sweep(self, condensation: Condensation, jobs: Sequence[Job]) -> list[BrokenRows]:
        """For each job, the traces of its correctors, summed by key, on the owned subdomains in reach."""
        mesh = condensation.mesh
        condensed = [condensation.right_hand_sides(job).filled() for job in jobs]
        centres = np.unique(joined(rhs.subdomains for rhs in condensed))
        needed = mesh.neighbours.around(centres, self.layers)
        leaves = Leaves.chained(mesh.ownership.ask(needed, partial(Leaves.of, condensation)))
        patch_solver = self._kind(condensation, needed)
        parcels: list[dict[int, BrokenRows]] = [{} for _ in jobs]
        with collective(mesh.comm):
            if len(centres):
                rhs = [*map(patch_solver.right_hand_sides, jobs, condensed)]
                problems = Problems(Skeleton(mesh, leaves), centres, self.layers, rhs)
                solver = Ksp(MPI.COMM_SELF, "a patch problem", self._prefix, MUMPS, self._options)
                with closing(solver), solver.configured():
                    flops = patch_solver.solve(problems, solver, self._monitor)
                self.work.update(patches=problems.patches.shape[0], flops=int(flops))
                parcels = problems.parcels
        sums = [_received(mesh.ownership.deliver(each), mesh.comm.rank) for each in parcels]
        if condensation.relaxation:
            for traces, each in zip(sums, condensed):
                _find_multipliers(condensation, traces, each)
        return sums


def _received(parts: dict[int, BrokenRows], rank: int) -> BrokenRows:
    """The sum in the order of the ranks, which keeps the copies of a dof equal. Most needs no sum."""
    shared = np.unique(joined(part.subdomains for sender, part in parts.items() if sender != rank))
    own = parts.get(rank, NO_ROWS)
    return own | total([part.on(shared) for part in parts.values()]) if len(shared) else own


def _find_multipliers(condensation: Condensation, traces: BrokenRows, rhs: BrokenRows) -> None:
    """Relaxed ones follow from the values on B."""
    part = condensation.on(traces.subdomains)
    misses = traces.having(traces.values.columns(0, part.kept) @ part.coupling.T)
    misses.add(rhs.having(rhs.values.columns(condensation.on(rhs.subdomains).kept)), -1.0)
    multipliers = traces.values.columns(part.kept, part.kept + part.multipliers)
    multipliers.add_product(misses.values, part.compliances)
