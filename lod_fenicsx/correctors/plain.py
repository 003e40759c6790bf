"""The reference patch solver: PETSc gets the whole saddle-point system."""

from itertools import chain

import numpy as np
import scipy.sparse as sp

from ..runtime.broken_rows import BrokenRows
from ..runtime.matrices import Matrices, add_rows
from ..runtime.monitor import Monitor
from ..runtime.petsc import Ksp, serial_matrix
from ..runtime.rows import Rows, add
from .condensation import Condensation, Job
from .problems import Problems


class PlainPatches:
    """Solves `[K Cᵀ; C −ρ]` on all the dofs of a patch.

    A subdomain's variables are its dofs in B, its multipliers, and its dofs in I. It shares the first ones.
    """

    def __init__(self, condensation: Condensation, needed: np.ndarray) -> None:
        """This is collective."""
        self._condensation = condensation
        answers = condensation.mesh.ownership.ask(needed, lambda some: [*map(self._block, some.tolist())])
        self._blocks = dict(zip(needed.tolist(), chain.from_iterable(answers)))

    def right_hand_sides(self, job: Job, condensed: BrokenRows) -> BrokenRows:
        found = {}
        for T in condensed.subdomains.tolist():
            each, functionals = self._condensation[T], self._condensation.functionals
            C, b, parts = functionals.constraints[T].values, len(each.boundary), []
            if seeds := job.seeds.get(T, None):
                traces, targets = np.hsplit(seeds.values, [each.width])
                values = np.zeros((len(traces), each.size))
                values[:, each.boundary] = traces[:, :b]
                forces = each.K.times(values) + traces[:, b:] @ np.vstack([C, functionals.sources[T].values])
                parts.append(Rows(seeds.keys, np.hstack([-forces, targets - values @ C.T])))
            if loads := job.loads.get(T, None):
                parts.append(Rows(loads.keys, np.pad(loads.values, [(0, 0), (0, len(C))])))
            keys, values = add(parts)
            found[T] = Rows(keys, values[:, self._order(T)])
        return BrokenRows.of(found)

    def solve(self, problems: Problems, solver: Ksp, monitor: Monitor) -> float:
        """Add the solutions to the problems' sums. The flops are not counted."""
        skeleton, loaded, sums = problems.skeleton, problems.loaded, problems.sums
        variables, count = {}, skeleton.size
        for T, (matrix, _) in self._blocks.items():
            shared = skeleton.variables.at(T)
            variables[T] = np.concatenate([shared, count + np.arange(matrix.shape[0] - len(shared))])
            count += matrix.shape[0] - len(shared)
        holders = np.pad(skeleton.holders, (0, count - skeleton.size))

        for i in monitor.track(range(problems.patches.shape[0])):
            members = problems.patches[[i]].indices.tolist()
            held, counts = np.unique(np.concatenate([variables[T] for T in members]), return_counts=True)
            own = slice(*problems.multipliers.starts[i : i + 2])
            used = np.setdiff1d(
                held[counts >= holders[held]], problems.multipliers.items[own][~problems.is_needed[own]]
            )
            if not len(used):
                continue
            # Variables that are not used get a spare last place.
            places = {
                T: np.where(np.isin(variables[T], used), used.searchsorted(variables[T]), len(used))
                for T in members
            }
            keys = np.sort(problems.keys[[i]].indices)
            x = np.zeros((len(keys), len(used) + 1))
            for k in range(loaded.starts[i], loaded.starts[i + 1]):
                rows = keys.searchsorted(loaded.keys[loaded.key_starts[k] : loaded.key_starts[k + 1]])
                x[rows[:, None], places[loaded.centres[k]]] += problems.rhs[k]
            x[:, :-1], x[:, -1] = self._solve(places, x[:, :-1], solver), 0
            for T in members:
                first, stop = sums.key_starts[T : T + 2]
                traces = Matrices.of([x[:, places[T][: len(skeleton.variables.at(T))]]])
                targets = sums.addresses[first + sums.keys[first:stop].searchsorted(keys)]
                add_rows(targets, traces.row_addresses(), traces.widths.repeat(len(keys)), 1.0)
        return 0.0

    def _solve(self, places: dict[int, np.ndarray], rhs: np.ndarray, solver: Ksp) -> np.ndarray:
        size, entries = rhs.shape[1], []
        is_multiplier = np.zeros(size + 1, bool)
        for T, own in places.items():
            matrix, multipliers = self._blocks[T]
            entries.append((matrix.data, own[matrix.row], own[matrix.col]))
            is_multiplier[own[multipliers]] = True
        values, i, j = map(np.concatenate, zip(*entries))
        values, i, j = (each[np.maximum(i, j) < size] for each in (values, i, j))

        # Scale a dof by its K_jj and a multiplier by Σ_j C_zj² / K_jj, so that units do not matter.
        weights = np.abs(np.bincount(i, values * (i == j), size))
        in_C = is_multiplier[i] & ~is_multiplier[j]
        weights += np.bincount(i[in_C], values[in_C] ** 2 / weights[j[in_C]], size)
        scale = weights**-0.5
        solver.factorise(
            serial_matrix(sp.coo_array((values * scale[i] * scale[j], (i, j)), shape=(size, size)))
        )
        return solver.solve(rhs * scale) * scale

    def _block(self, T: int) -> tuple[sp.coo_array, slice]:
        """A subdomain's matrix, and where its multipliers lie."""
        each, order = self._condensation[T], self._order(T)
        C = sp.csr_array(self._condensation.functionals.constraints[T].values)
        relaxed = -self._condensation.relaxation * sp.eye_array(C.shape[0])
        matrix = sp.block_array([[each.K.tocsr(), C.T], [C, relaxed]], format="csr")
        return matrix[order][:, order].tocoo(), slice(len(each.boundary), len(each.boundary) + C.shape[0])

    def _order(self, T: int) -> np.ndarray:
        """The variables, as places in a subdomain's dofs that are followed by its multipliers."""
        whole, place = self._condensation, T - self._condensation.mesh.owned.start
        multipliers = whole[T].size + np.arange(whole.multipliers[place])
        return np.concatenate(
            [whole[T].boundary, multipliers, np.flatnonzero(whole.boundaries.interiors[place])]
        )
