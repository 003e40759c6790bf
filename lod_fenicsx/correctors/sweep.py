"""One pass over the patches: factorise each once, solve all its right-hand sides, and drop the factor."""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import closing
from numbers import Integral
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..runtime.compiled import compiled
from ..runtime.parallel import collective
from ..runtime.petsc import CHOLESKY, MUMPS, Options, Solver
from .condensation import Condensation
from .fronts import CondensedPatches
from .independence import CutRows
from .plain import PlainPatches, Task
from .skeleton import Ragged, Skeleton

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


class Rows(NamedTuple):
    """Vectors on one coarse cell, each a part of the function that its key names. Keys ascend."""

    keys: np.ndarray
    values: np.ndarray

    def where(self, chosen: np.ndarray) -> "Rows":
        return Rows(self.keys[chosen], self.values[chosen])


def add(parts: Sequence[Rows]) -> Rows:
    """The sum, key by key."""
    if len(parts) == 1:
        return parts[0]
    keys = np.unique(np.concatenate([part.keys for part in parts]))
    values = np.zeros((len(keys), parts[0].values.shape[1]))
    for part in parts:
        values[np.searchsorted(keys, part.keys)] += part.values
    return Rows(keys, values)


class Patches:
    """The patch problems of one condensation and one number of layers.

    Attributes:
        work: What this rank has done so far: "patches" factorised, and dense "flops".
    """

    def __init__(
        self,
        cells: Condensation,
        layers: int | None,
        solver: str = "condensed",
        options: Options | None = None,
        prefix: str = "lod_",
    ) -> None:
        self.cells, self.layers = cells, layers
        self._kind, self._options, self._prefix = PATCH_SOLVERS[solver], options, prefix + "patch_"
        self.work: Counter[str] = Counter()

    def sweep(self, jobs: Sequence[Iterable[tuple[int, Rows]]]) -> list[dict[int, Rows]]:
        """Solve on U_k(T) for right-hand sides on owned cells T, and add up the solutions by key.

        There is one job for each operator of the condensation. The result holds, for each job, the traces
        of the sums on the owned cells that they reach, less the entries of the sources.
        """
        cells, mesh = self.cells, self.cells.system.mesh
        with cells.system.monitor.phase("patches"):
            rhs = [{T: Rows(r.keys, self._kind.reduce(cells, T, r.values)) for T, r in job} for job in jobs]
            loaded = np.array(sorted(set().union(*rhs)), int)
            needed = mesh.coarse.around(loaded, self.layers)
            blocks = mesh.ownership.fetch(needed, lambda cell: self._kind.block(cells, cell))
            with collective(mesh.comm):
                skeleton = Skeleton(mesh.coarse, mesh.V.dofmap.index_map.size_global, blocks)
                sums = self._solve(skeleton, loaded, rhs) if len(loaded) else [{} for _ in jobs]
            return [{T: add(parts) for T, parts in mesh.ownership.deliver(job).items()} for job in sums]

    def _solve(
        self, skeleton: Skeleton, loaded: np.ndarray, rhs: list[dict[int, Rows]]
    ) -> list[dict[int, Rows]]:
        patches = skeleton.coarse.patches(loaded, self.layers)
        sums = [_Sums(skeleton, loaded, patches, job) for job in rhs]
        groups: dict[bytes, list[int]] = {}
        for i, cell in enumerate(loaded.tolist()):
            patch = patches.indices[patches.indptr[i] : patches.indptr[i + 1]]
            groups.setdefault(patch.astype(np.int64).tobytes(), []).append(cell)
        distinct = [np.frombuffer(name, np.int64).copy() for name in groups]

        cut_rows = CutRows(skeleton)
        relaxed = [part.relaxation > 0 for part in self.cells[loaded[0]].constraints]
        defaults = CHOLESKY if self._kind.is_dense and not self._options else MUMPS
        solver = Solver(MPI.COMM_SELF, "a patch problem", self._prefix, defaults, self._options)
        with closing(solver), solver.configured():
            method = self._kind(skeleton, solver, distinct)
            for number, group in enumerate(self.cells.system.monitor.track(groups.values())):
                patch = distinct[number]
                active = skeleton.enter(patch)
                multipliers = np.sort(active[active >= skeleton.dofs])
                tasks, parts, count = [], [], 0
                for operator, job in enumerate(rhs):
                    if shares := [
                        _in_slots(skeleton, cell, job[cell], len(active)) for cell in group if cell in job
                    ]:
                        own = multipliers[skeleton.operators[multipliers] == operator]
                        own = own if relaxed[operator] else cut_rows.independent(patch, active, own)
                        keys, values = add(shares)
                        tasks.append(Task(own, slice(count, count := count + len(keys))))
                        parts.append((sums[operator], keys, values))
                x = np.concatenate([values for _, _, values in parts]) if len(parts) > 1 else values
                method.solve(number, active, group, tasks, x)
                for task, (total, keys, _) in zip(tasks, parts):
                    total.add(patch, keys, x[task.rows])
            self.work.update({"patches": len(groups), "flops": int(method.flops)})
        return [total.by_cell() for total in sums]


def _in_slots(skeleton: Skeleton, cell: int, rhs: Rows, size: int) -> Rows:
    values = np.zeros((len(rhs.keys), size + 1))
    values[:, skeleton.slots[skeleton.variables.at(cell)]] = rhs.values
    return Rows(rhs.keys, values)


class _Sums:
    """For each coarse cell in reach, the traces of all the functions that this rank's patches add to."""

    def __init__(
        self, skeleton: Skeleton, loaded: np.ndarray, patches: sp.csr_array, rhs: dict[int, Rows]
    ) -> None:
        self._skeleton = skeleton
        size = skeleton.coarse.size
        own = Ragged.of(size, {cell: rows.keys for cell, rows in rhs.items()})
        keys, numbers = np.unique(own.items, return_inverse=True)
        owners = sp.csr_array((np.ones(len(numbers), bool), numbers, own.starts), shape=(size, len(keys)))
        reach = (owners[loaded].T @ patches).T.tocsr()
        reach.sort_indices()
        self._keys = Ragged(reach.indptr.astype(np.int64), keys[reach.indices])
        self._traced = Ragged.of(
            size, {c: skeleton.variables.at(c)[b.traced] for c, b in skeleton.blocks.items()}
        )
        starts = np.concatenate([[0], np.cumsum(np.diff(self._keys.starts) * np.diff(self._traced.starts))])
        self._values = Ragged(starts, np.zeros(starts[-1]))

    def add(self, patch: np.ndarray, keys: np.ndarray, x: np.ndarray) -> None:
        _accumulate(patch, keys, x, self._skeleton.slots, *self._keys, *self._traced, *self._values)

    def by_cell(self) -> dict[int, Rows]:
        keys = {cell: self._keys.at(cell) for cell in self._skeleton.blocks}
        return {
            cell: Rows(found, self._values.at(cell).reshape(len(found), len(self._traced.at(cell))))
            for cell, found in keys.items()
            if len(found)
        }


@compiled
def _accumulate(
    patch: np.ndarray,
    keys: np.ndarray,
    x: np.ndarray,
    slots: np.ndarray,
    key_starts: np.ndarray,
    cell_keys: np.ndarray,
    variable_starts: np.ndarray,
    variables: np.ndarray,
    starts: np.ndarray,
    sums: np.ndarray,
) -> None:
    for cell in patch:
        first, width = variable_starts[cell], variable_starts[cell + 1] - variable_starts[cell]
        row = 0
        for c in range(len(keys)):
            while cell_keys[key_starts[cell] + row] != keys[c]:
                row += 1
            source, target = np.uint64(first), np.uint64(starts[cell] + row * width)
            for i in range(np.uint64(width)):
                sums[target + i] += x[c, slots[np.uint64(variables[source + i])]]
