"""The fast patch solver: eliminate each patch's skeleton but for its last dofs, and give PETSc the rest.

Patches share the fronts of their plan both ways. A front is factorised once. On the way back it collects
the values of all patches above it, summed by key, and finds its pivots once for each function.
"""

from contextlib import closing
from typing import NamedTuple

import numpy as np

from ..condensation import dense
from ..condensation.elimination import NOT_DEFINITE
from ..runtime.broken_rows import BrokenRows
from ..runtime.compiled import (
    L,
    N,
    T,
    compiled,
    doubles,
    fortran,
    free,
    malloc,
    matrix_at,
    pointer,
    ref,
    signed,
    unsigned,
)
from ..runtime.matrices import ADDRESS, HEIGHT, STRIDE, Matrices
from ..runtime.monitor import Monitor
from ..runtime.petsc import Ksp
from ..runtime.rows import Ragged, batches, counting, places_in, starts_of
from .condensation import Condensation, Job
from .plan import Plan
from .problems import Loaded, Problems, Sums
from .skeleton import Skeleton

BATCH = 2**19  # PETSc gets the roots of some patches at a time, with about so many numbers.
FEW_ROWS = 4  # For so few right-hand sides, BLAS takes longer to copy a panel than a loop to use it.
# The addresses of a front's blocks. A subdomain's PANEL holds the rows of its multipliers, at this STEP.
PANEL, UPDATE, VALUES, STEP = range(4)
NO_MEMORY = "The patch problems need more memory. Use fewer `layers`, or smaller subdomains."

dgemm, dtrsm = fortran("blas", "dgemm", 13), fortran("blas", "dtrsm", 11)


class Copies(NamedTuple):
    """Where each variable lies in the traces."""

    starts: np.ndarray
    subdomains: np.ndarray
    columns: np.ndarray
    run_ends: np.ndarray  # The variables up to this one lie side by side, in the same subdomains.
    dofs: int  # The other variables are multipliers.

    @classmethod
    def of(cls, skeleton: Skeleton) -> "Copies":
        (starts, variables), classes = skeleton.variables, skeleton.classes
        order, sizes = variables.argsort(kind="stable"), np.diff(starts)
        ends = np.arange(1, skeleton.size + 1)
        ends[: skeleton.dofs] = classes.searchsorted(classes, side="right")
        subdomains = np.arange(len(sizes)).repeat(sizes)[order]
        return cls(starts_of(np.bincount(variables)), subdomains, counting(sizes)[order], ends, skeleton.dofs)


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
        self._blocks, leaves = np.zeros((len(plan.halves), 4), np.int64), skeleton.leaves
        self._blocks[leaves.subdomains, UPDATE] = leaves.schurs.table[:, ADDRESS]
        self._blocks[leaves.subdomains, PANEL] = leaves.borders.table[:, ADDRESS]
        self._blocks[leaves.subdomains, STEP] = leaves.borders.table[:, STRIDE]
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
        _forward(plan, blocks, problems.loaded, first, stop)

        done = plan.pivots[roots]
        systems, rhs = matrices.rows(done).columns(done), values.columns(done)
        scales = Matrices.zeros(np.ones_like(done), rhs.widths)
        is_needed = problems.is_needed[problems.multipliers.starts[first] :]
        _scale(plan, roots, systems.table, scales.table, skeleton.diagonal, is_needed)
        rhs.scale_columns(scales)
        self._solver.solve_many(systems, rhs, is_definite=skeleton.dofs == skeleton.size)
        rhs.scale_columns(scales)
        _backward(plan, blocks, self._unsolved, first, stop, *self._outputs)

    def close(self) -> None:
        """Free what an error has left. The blocks of subdomains and roots are not ours."""
        self._blocks[self.plan.roots] = 0
        _release(self._blocks[self.plan.roots[0] :])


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
                _add_update(front, blocks[half, UPDATE], places[:packed])
                unbuilt[half] -= 1
                if half > plan.roots[0] and not unbuilt[half]:
                    free(blocks[half, UPDATE])
                    blocks[half, UPDATE] = 0
            if not dense.eliminate(front, p):
                return False
            if not is_root:
                entries = (m - p) * (m - p + 1) // 2
                blocks[f, PANEL], blocks[f, UPDATE] = _allocate(p * m), _allocate(entries)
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


@compiled
def _forward(plan: Plan, blocks: np.ndarray, loaded: Loaded, first: int, stop: int) -> None:
    """Carry the right-hand sides of some patches from their centres up to the roots."""
    starts, path = plan.variable_starts, np.empty(len(plan.halves), np.int64)
    for patch in range(first, stop):
        for k in range(loaded.starts[patch], loaded.starts[patch + 1]):
            path[0], depth = plan.roots[patch + 1], 0
            while path[depth] > plan.roots[0]:
                is_right = loaded.centres[k] > plan.last[plan.halves[path[depth], 0]]
                path[depth + 1], depth = plan.halves[path[depth], signed(is_right)], depth + 1
            keys = loaded.keys[loaded.key_starts[k] : loaded.key_starts[k + 1]]
            n, x = len(keys), matrix_at(loaded.table[k, ADDRESS], len(keys), loaded.table[k, STRIDE])
            for level in range(depth - 1, -1, -1):
                f, half = path[level], path[level + 1]
                variables, skipped = plan.variables[starts[f] : starts[f + 1]], plan.pivots[half]
                places = places_in(plan.variables[starts[half] + skipped : starts[half + 1]], variables)
                p, m, y = plan.pivots[f], len(variables), np.zeros((n, len(variables)))
                for c in range(n):
                    for j in range(len(places)):
                        if places[j] >= 0:
                            y[c, places[j]] = x[c, skipped + j]
                if p:
                    _substitute(blocks[f, PANEL], p, y, N)
                rows = places_in(keys, plan.keys[plan.key_starts[f] : plan.key_starts[f + 1]])
                values, x = _values(plan, blocks, f), y
                for c in range(n):
                    for j in range(p if level else m):
                        values[rows[c], j] += y[c, j]


@compiled
def _backward(
    plan: Plan,
    blocks: np.ndarray,
    unsolved: np.ndarray,
    first: int,
    stop: int,
    member_starts: np.ndarray,
    members: np.ndarray,
    copies: Copies,
    sums: Sums,
) -> None:
    """From the solved roots of some patches, go down through the fronts that wait for no other patch."""
    starts, key_starts = plan.variable_starts, plan.key_starts
    pending, inside = np.empty(len(plan.halves), np.int64), np.full(plan.roots[0], -1)
    for patch in range(first, stop):
        for k in range(member_starts[patch], member_starts[patch + 1]):
            inside[members[k]] = patch
        pending[0], count = plan.roots[patch + 1], 1
        while count:
            count -= 1
            f = pending[count]
            variables = plan.variables[starts[f] : starts[f + 1]]
            keys = plan.keys[key_starts[f] : key_starts[f + 1]]
            x, p, is_root = _values(plan, blocks, f), plan.pivots[f], f == plan.roots[patch + 1]
            if p:
                _substitute(blocks[f, PANEL], p, x, T)
            _record(x, variables[: len(variables) if is_root else p], keys, inside, patch, copies, sums)
            for side in range(2):
                half = plan.halves[f, side]
                if half > plan.roots[0]:
                    skipped, values = plan.pivots[half], _values(plan, blocks, half)
                    places = places_in(plan.variables[starts[half] + skipped : starts[half + 1]], variables)
                    rows = places_in(keys, plan.keys[key_starts[half] : key_starts[half + 1]])
                    for c in range(len(keys)):
                        target = values[rows[c], skipped:]
                        for j in range(len(places)):
                            if places[j] >= 0:
                                target[j] += x[c, unsigned(places[j])]
                    unsolved[half] -= 1
                    pending[count], count = half, count + (unsolved[half] == 0)
            if not is_root:
                _release(blocks[f : f + 1])


@compiled
def _record(
    x: np.ndarray,
    variables: np.ndarray,
    keys: np.ndarray,
    inside: np.ndarray,
    patch: int,
    copies: Copies,
    sums: Sums,
) -> None:
    """Add to all copies of each dof at once, so they agree to the last bit. Multipliers stay in the patch."""
    j = 0
    while j < len(variables):
        length = copies.run_ends[variables[j]] - variables[j]
        for k in range(copies.starts[variables[j]], copies.starts[variables[j] + 1]):
            row = sums.key_starts[copies.subdomains[k]]
            is_wanted = variables[j] < copies.dofs or inside[copies.subdomains[k]] == patch
            for c in range(len(keys) if is_wanted else 0):
                while sums.keys[unsigned(row)] != keys[c]:
                    row += 1
                target = doubles(sums.addresses[unsigned(row)] + 8 * copies.columns[k])
                for i in range(unsigned(length)):
                    target[i] += x[c, unsigned(j) + i]
        j += length


@compiled
def _substitute(address: int, p: int, x: np.ndarray, turn: int) -> None:
    """For the rows of x, forward (N) or backward (T) through a panel: p columns of the factor, as rows."""
    n, m = x.shape
    if turn == N and n <= FEW_ROWS:
        for i in range(p):
            row = doubles(address + 8 * i * m)
            for c in range(n):
                value = x[c, i] = x[c, i] / row[i]
                for j in range(unsigned(i + 1), unsigned(m)):
                    x[c, j] -= value * row[j]
        return
    panel, below, pivots, rest = pointer(address), pointer(address + 8 * p), x.ctypes, x[0, p:].ctypes
    minus, one, step = ref(-1.0), ref(1.0), ref(m)
    if turn == T and m > p:
        dgemm(ref(T), ref(N), ref(p), ref(n), ref(m - p), minus, below, step, rest, step, one, pivots, step)
    dtrsm(ref(L), ref(L), ref(turn), ref(N), ref(p), ref(n), one, panel, step, pivots, step)
    if turn == N and m > p:
        dgemm(ref(N), ref(N), ref(m - p), ref(n), ref(p), minus, below, step, pivots, step, one, rest, step)


@compiled
def _values(plan: Plan, blocks: np.ndarray, f: int) -> np.ndarray:
    """What a front has collected: a row for each of its keys. They begin as zeros."""
    n, m = plan.key_starts[f + 1] - plan.key_starts[f], plan.variable_starts[f + 1] - plan.variable_starts[f]
    if not blocks[f, VALUES]:
        blocks[f, VALUES] = _allocate(n * m)
        values = doubles(blocks[f, VALUES])
        for k in range(n * m):
            values[k] = 0.0
    return matrix_at(blocks[f, VALUES], n, m)


@compiled
def _allocate(numbers: int) -> int:
    address = malloc(8 * numbers + 8)
    if address == 0:
        raise MemoryError(NO_MEMORY)
    return address


@compiled
def _release(blocks: np.ndarray) -> None:
    for f in range(len(blocks)):
        for kind in range(STEP):
            free(blocks[f, kind])
            blocks[f, kind] = 0
