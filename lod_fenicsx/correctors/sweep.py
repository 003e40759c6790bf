"""One pass over the patches: factorise each once, solve all its right-hand sides, and drop the factor."""

from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from numbers import Integral

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..runtime.compiled import compiled
from ..runtime.monitor import Monitor, collector_paused
from ..runtime.parallel import collective
from ..runtime.petsc import MUMPS, Options, Solver
from ..runtime.rows import Ragged, Rows, add, starts_of
from .condensation import Condensation, Condensed, Seeds
from .fronts import CondensedPatches
from .independence import CutRows
from .plain import PlainPatches, Task
from .skeleton import Skeleton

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


type Job = dict[int, Seeds]  # on some owned subdomains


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

    def sweep(self, condensation: Condensation, jobs: Sequence[Job]) -> list[dict[int, Rows]]:
        """For each job, the traces of its correctors, summed by key, on the owned subdomains in reach."""
        mesh, kind = condensation.mesh, self._kind
        rhs = [{T: kind.right_hand_sides(condensation[T], job[T]) for T in sorted(job)} for job in jobs]
        centres = np.array(sorted(set().union(*rhs)), int)
        needed = mesh.neighbours.around(centres, self.layers)
        blocks = mesh.ownership.fetch(needed, lambda T: kind.block(condensation[T]))
        with collective(mesh.comm), collector_paused():
            sums: list[dict[int, Rows]] = [{} for _ in jobs]
            if len(centres):
                is_exact = not condensation[centres[0]].relaxation
                sums = self._solve(Skeleton(mesh, blocks), centres, jobs, rhs, is_exact)
        del blocks
        return [
            {
                T: _traces(condensation[T], add(parts), job.get(T))
                for T, parts in mesh.ownership.deliver(found).items()
            }
            for job, found in zip(jobs, sums)
        ]

    def _solve(
        self,
        skeleton: Skeleton,
        centres: np.ndarray,
        jobs: Sequence[Job],
        rhs: list[dict[int, Rows]],
        is_exact: bool,
    ) -> list[dict[int, Rows]]:
        patches = skeleton.mesh.neighbours.patches(centres, self.layers)
        sums = [_Sums(skeleton, centres, patches, job) for job in rhs]
        groups: dict[bytes, list[int]] = {}
        for i, T in enumerate(centres.tolist()):
            patch = patches.indices[patches.indptr[i] : patches.indptr[i + 1]]
            groups.setdefault(patch.astype(np.int64).tobytes(), []).append(T)
        distinct = [np.frombuffer(name, np.int64).copy() for name in groups]

        cut_rows = CutRows(skeleton) if is_exact else None
        solver = Solver(MPI.COMM_SELF, "a patch problem", self._prefix, MUMPS, self._options)
        with closing(solver), solver.configured():
            method = self._kind(skeleton, solver, distinct)
            for number, group in enumerate(self._monitor.track(groups.values())):
                patch = distinct[number]
                active = skeleton.enter(patch)
                multipliers = np.sort(active[active >= skeleton.dofs])
                parts, count = [], 0
                for total, own in zip(sums, rhs):
                    if shares := [_in_slots(skeleton, T, own[T], len(active)) for T in group if T in own]:
                        rows = add(shares)
                        parts.append((total, rows, slice(count, count := count + len(rows.keys))))
                if cut_rows:
                    multipliers = cut_rows.independent(patch, active, multipliers)
                x = np.concatenate([part[1].values for part in parts]) if len(parts) > 1 else rows.values
                method.solve(number, active, group, [Task(multipliers, slice(count))] * bool(count), x)
                for total, rows, own_rows in parts:
                    total.add(patch, rows.keys, x[own_rows])
            self.work.update({"patches": len(groups), "flops": int(method.flops)})
        return [total.by_subdomain() for total in sums]


def _traces(condensed: Condensed, sums: Rows, seeds: Seeds | None) -> Rows:
    """Complete the solutions: relaxed multipliers follow from the boundary, and sources have no part."""
    keys, values = sums
    if values.shape[1] == condensed.width:
        return sums
    b, traces = len(condensed.boundary), np.zeros((len(keys), condensed.width))
    traces[:, : values.shape[1]] = values
    if values.shape[1] < b + condensed.multipliers:
        misses = values @ condensed.coupling.T
        if seeds:
            misses[keys.searchsorted(seeds.keys)] += condensed.misses(seeds)
        traces[:, b : b + condensed.multipliers] = misses @ condensed.compliance
    return Rows(keys, traces)


def _in_slots(skeleton: Skeleton, T: int, rhs: Rows, size: int) -> Rows:
    values = np.zeros((len(rhs.keys), size + 1))
    values[:, skeleton.slots[skeleton.variables.at(T)]] = rhs.values
    return Rows(rhs.keys, values)


class _Sums:
    """For each subdomain in reach, the traces of all the functions that this rank's patches add to."""

    def __init__(
        self, skeleton: Skeleton, centres: np.ndarray, patches: sp.csr_array, rhs: dict[int, Rows]
    ) -> None:
        self._skeleton, self._traced, size = skeleton, skeleton.traced, skeleton.mesh.size
        own = Ragged.of(size, {T: rows.keys for T, rows in rhs.items()})
        keys, numbers = np.unique(own.items, return_inverse=True)
        owners = sp.csr_array((np.ones(len(numbers), bool), numbers, own.starts), shape=(size, len(keys)))
        reach = (owners[centres].T @ patches).T.tocsr()
        reach.sort_indices()
        self._keys = Ragged(reach.indptr.astype(np.int64), keys[reach.indices])
        starts = starts_of(np.diff(self._keys.starts) * np.diff(self._traced.starts))
        self._values = Ragged(starts, np.zeros(starts[-1]))

    def add(self, patch: np.ndarray, keys: np.ndarray, x: np.ndarray) -> None:
        _accumulate(patch, keys, x, self._skeleton.slots, *self._keys, *self._traced, *self._values)

    def by_subdomain(self) -> dict[int, Rows]:
        keys = {T: self._keys.at(T) for T in self._skeleton.blocks}
        return {
            T: Rows(found, self._values.at(T).reshape(len(found), len(self._traced.at(T))))
            for T, found in keys.items()
            if len(found)
        }


@compiled
def _accumulate(
    patch: np.ndarray,
    keys: np.ndarray,
    x: np.ndarray,
    slots: np.ndarray,
    key_starts: np.ndarray,
    known_keys: np.ndarray,
    variable_starts: np.ndarray,
    variables: np.ndarray,
    starts: np.ndarray,
    sums: np.ndarray,
) -> None:
    for T in patch:
        first, width = variable_starts[T], variable_starts[T + 1] - variable_starts[T]
        row = 0
        for c in range(len(keys)):
            while known_keys[key_starts[T] + row] != keys[c]:
                row += 1
            source, target = np.uint64(first), np.uint64(starts[T] + row * width)
            for i in range(np.uint64(width)):
                sums[target + i] += x[c, slots[np.uint64(variables[source + i])]]
