"""The fast patch solver: eliminate each patch's skeleton but for its last dofs, and give PETSc the rest.

Patches share the fronts of their plan, and each front is factorised once.
"""

from contextlib import closing

import numpy as np

from ..condensation import dense
from ..condensation.elimination import NOT_DEFINITE
from ..runtime.broken_rows import BrokenRows
from ..runtime.compiled import L, N, compiled, doubles, fortran, free, matrix_at, ref, signed, unsigned
from ..runtime.matrices import ADDRESS, HEIGHT, STRIDE, Matrices
from ..runtime.monitor import Monitor
from ..runtime.petsc import Ksp
from ..runtime.rows import Ragged, batches, places_in
from .blocks import PANEL, RANK, SPRINGS, STEP, UPDATE, VALUES, allocate, release
from .condensation import Condensation, Job
from .plan import Plan
from .problems import Problems
from .substitution import Copies, backward, forward

BATCH = 2**19  # PETSc gets the roots of some patches at a time, with about so many numbers.

dsyr2k = fortran("blas", "dsyr2k", 12)


class CondensedPatches:
    """Solves `[S Ĉᵀ; Ĉ −D]` on the skeleton and the multipliers of each patch."""

    def __init__(self, condensation: Condensation, needed: np.ndarray) -> None:
        self._condensation = condensation

    def right_hand_sides(self, job: Job, condensed: BrokenRows) -> BrokenRows:
        """On the variables of the subdomains' leaves."""
        if not self._condensation.relaxation:
            return condensed
        part = self._condensation.on(condensed.subdomains)
        rhs = (condensed.values.columns(part.kept) @ part.compliances) @ part.coupling
        rhs.add(condensed.values.columns(0, part.kept))
        return condensed.having(rhs)

    def solve(self, problems: Problems, solver: Ksp, monitor: Monitor) -> float:
        """Add the solutions to the problems' sums. Gives the flops of the factorisations."""
        with closing(_Run(problems, solver)) as run:
            for batch in monitor.track(run.batches):
                run.solve(batch)
        return run.plan.flops


class _Run:
    """A plan at work. Its compiled loops allocate each front's blocks, and free them after their last use."""

    def __init__(self, problems: Problems, solver: Ksp) -> None:
        self._problems, self._solver, skeleton = problems, solver, problems.skeleton
        self.plan = plan = Plan.of(skeleton, problems.patches, problems.keys)
        self._outputs = *Ragged.of_rows(problems.patches), Copies.of(skeleton), problems.sums
        self._blocks, leaves = np.zeros((len(plan.halves), 6), np.int64), skeleton.leaves
        self._blocks[leaves.subdomains, UPDATE] = leaves.schurs.table[:, ADDRESS]
        self._blocks[leaves.subdomains, PANEL] = leaves.borders.table[:, ADDRESS]
        self._blocks[leaves.subdomains, STEP] = leaves.borders.table[:, STRIDE]
        self._blocks[leaves.subdomains, SPRINGS] = leaves.springs.table[:, ADDRESS]
        self._blocks[leaves.subdomains, RANK] = leaves.springs.heights // 2
        # For each front, how many of those that join it to another are not factorised yet, or not solved.
        self._unbuilt = np.bincount(plan.halves.ravel(), minlength=len(plan.halves))
        self._unsolved, self._square = self._unbuilt.copy(), np.empty(plan.sizes.max() ** 2)

        self._sizes, self._counts = plan.sizes[plan.roots[1:]], np.diff(plan.key_starts)[plan.roots[1:]]
        self.batches = batches(self._sizes * (self._sizes + self._counts), BATCH)

    def solve(self, batch: np.ndarray) -> None:
        """Some patches that follow each other."""
        plan, blocks, problems, skeleton = self.plan, self._blocks, self._problems, self._problems.skeleton
        first, stop, roots, sizes = batch[0], batch[-1] + 1, plan.roots[batch + 1], self._sizes[batch]
        matrices, values = Matrices.zeros(sizes, sizes), Matrices.zeros(self._counts[batch], sizes)
        blocks[roots, PANEL], blocks[roots, VALUES] = matrices.table[:, ADDRESS], values.table[:, ADDRESS]
        if not _factorise(plan, blocks, self._unbuilt, first, stop, skeleton.dofs, self._square):
            raise ValueError(NOT_DEFINITE)
        forward(plan, blocks, problems.loaded, first, stop)

        done = plan.pivots[roots]
        systems, rhs = matrices.rows(done).columns(done), values.columns(done)
        scales = Matrices.zeros(np.ones_like(done), rhs.widths)
        is_needed = problems.is_needed[problems.multipliers.starts[first] :]
        _scale(plan, roots, systems.table, scales.table, skeleton.diagonal, is_needed)
        rhs.scale_columns(scales)
        self._solver.solve_many(systems, rhs, is_definite=skeleton.dofs == skeleton.size)
        rhs.scale_columns(scales)
        backward(plan, blocks, self._unsolved, first, stop, *self._outputs)

    def close(self) -> None:
        """Free what an error has left. The blocks of subdomains and roots are not ours."""
        self._blocks[self.plan.roots] = 0
        release(self._blocks[self.plan.roots[0] :])


@compiled
def _factorise(
    plan: Plan, blocks: np.ndarray, unbuilt: np.ndarray, first: int, stop: int, dofs: int, square: np.ndarray
) -> bool:
    """Make the new fronts of some patches. Tells if all are definite."""
    starts = plan.variable_starts
    for patch in range(first, stop):
        for f in range(plan.roots[patch] + 1, plan.roots[patch + 1] + 1):
            variables, is_root = plan.variables[starts[f] : starts[f + 1]], f == plan.roots[patch + 1]
            p, m = plan.pivots[f], len(variables)
            front = matrix_at(blocks[f, PANEL] if is_root else signed(square.ctypes.data), m, m)
            for i in range(0 if is_root else m):  # A root begins as zeros.
                for j in range(unsigned(i), unsigned(m)):
                    front[i, j] = 0
            for side in range(2):
                half = plan.halves[f, side]
                own = plan.variables[starts[half] + plan.pivots[half] : starts[half + 1]]
                places, packed = places_in(own, variables), len(own)
                if half <= plan.roots[0]:
                    while packed and own[packed - 1] >= dofs:
                        packed -= 1
                    _add_border(front, blocks[half, PANEL], blocks[half, STEP], places, packed)
                    _add_springs(front, blocks[half, SPRINGS], blocks[half, RANK], places)
                _add_update(front, blocks[half, UPDATE], places[:packed])
                unbuilt[half] -= 1
                if half > plan.roots[0] and not unbuilt[half]:
                    free(blocks[half, UPDATE])
                    blocks[half, UPDATE] = 0
            if not dense.eliminate(front, p):
                return False
            if not is_root:
                entries = (m - p) * (m - p + 1) // 2
                blocks[f, PANEL], blocks[f, UPDATE] = allocate(p * m), allocate(entries)
                panel = matrix_at(blocks[f, PANEL], p, m)
                for i in range(p):
                    for j in range(unsigned(i), unsigned(m)):
                        panel[i, j] = front[i, j]
                dense.pack(front, p, m, matrix_at(blocks[f, UPDATE], signed(1), entries)[0])
    return True


@compiled
def _add_update(front: np.ndarray, address: int, places: np.ndarray) -> None:
    """Add a packed triangle, run by run of its places. They ascend, and -1 drops a variable."""
    runs, count, size, update = np.empty((len(places), 2), np.int64), 0, len(places), doubles(address)
    for j in range(size):
        if places[j] >= 0:
            if count and runs[count - 1, 1] == j and places[j] == places[j - 1] + 1:
                runs[count - 1, 1] += 1
            else:
                runs[count, 0], runs[count, 1] = j, j + 1
                count += 1
    for r in range(count):
        for i in range(runs[r, 0], runs[r, 1]):
            row, offset = unsigned(places[i]), i * size - i * (i + 1) // 2
            for s in range(r, count):
                start = max(runs[s, 0], i)
                source, to = unsigned(offset + start), unsigned(places[start])
                for j in range(unsigned(runs[s, 1] - start)):
                    front[row, to + j] += update[source + j]


@compiled
def _add_border(front: np.ndarray, address: int, step: int, places: np.ndarray, dofs: int) -> None:
    """Add the rows of a subdomain's multipliers."""
    for i in range(dofs, len(places)):
        row = doubles(address + 8 * step * (i - dofs))
        for j in range(i + 1):
            if places[j] >= 0:
                front[places[j], places[i]] += row[j]


@compiled
def _add_springs(front: np.ndarray, address: int, rank: int, places: np.ndarray) -> None:
    """Add Ĉᵀ (D + ρ)⁻¹ Ĉ. To add it to S beforehand would take a second copy of all S."""
    m = len(front)
    if rank and m:
        given, rows = matrix_at(address, 2 * rank, len(places)), np.zeros((2 * rank, m))
        for k in range(2 * rank):
            for j in range(len(places)):
                if places[j] >= 0:
                    rows[k, places[j]] = given[k, j]
        left, right, size = rows.ctypes, rows[rank:].ctypes, ref(m)
        dsyr2k(
            ref(L), ref(N), size, ref(rank), ref(0.5), left, size, right, size, ref(1.0), front.ctypes, size
        )


@compiled
def _scale(
    plan: Plan,
    roots: np.ndarray,
    systems: np.ndarray,
    scales: np.ndarray,
    diagonal: np.ndarray,
    is_needed: np.ndarray,
) -> None:
    """So that units and contrast do not matter. A multiplier that is not needed gets the scale 0."""
    multipliers = 0
    for k in range(len(roots)):
        variables = plan.variables[plan.variable_starts[roots[k]] + plan.pivots[roots[k]] :]
        matrix = matrix_at(systems[k, ADDRESS], systems[k, HEIGHT], systems[k, STRIDE])
        scale, size, dofs = doubles(scales[k, ADDRESS]), len(matrix), 0
        for j in range(size):
            if variables[j] < len(diagonal):
                scale[j], dofs = 1 / np.sqrt(diagonal[variables[j]]), j + 1
                continue
            weight = abs(matrix[j, j])
            for i in range(dofs):
                weight += matrix[i, j] * scale[i] * matrix[i, j] * scale[i]
            scale[j] = 1 / np.sqrt(weight) if is_needed[multipliers] else 0
            multipliers += 1
        for i in range(size):
            for j in range(unsigned(i), unsigned(size)):
                matrix[i, j] *= scale[i] * scale[j]
            matrix[i, i] -= scale[i] == 0
