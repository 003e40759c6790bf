"""Each subdomain's slow modes, S_T ψ = λ W ψ, and its Neumann solver. One factor of S_T + σ W gives both.

W is the diagonal of K_T on the kept dofs, over the dimension times the subdomain's width in nodes. So the
λ do not depend on that width.
"""

import numpy as np

from ..condensation import dense
from ..condensation.elimination import Elimination
from ..condensation.fronts import Fronts
from ..decomposition.broken import Decomposition
from ..fine.stiffness import Stiffness
from ..meshing.cells import OBLIQUE
from ..runtime.compiled import compiled, fortran, number, ref, unsigned
from ..runtime.pages import Pages, page, single_page
from ..runtime.rows import ranges, starts_of
from ..runtime.versions import scrambled
from .packed import row_start, solve_backward, solve_forward

dsyev = fortran("lapack", "dsyev", 9)
VECTORS = number(ord("V"))
SHIFT = 0.004  # σ. Each round of inverse iteration gains about σ / cutoff.
CUTOFFS = {(1, False): 1.0, (2, False): 1.7, (3, False): 1.0, (1, True): 1.0, (2, True): 1.0, (3, True): 0.5}
SPARE = 1.4  # A block has so many times as many vectors as it finds modes.


class Modes:
    """They follow the stiffness, in place. Each is measured in the scaled variables W^½ ψ.

    Attributes:
        weights: W, for each kept dof.
        factors: Those of W^-½ S_T W^-½ + σ, packed. Single precision halves the time to read them.
        counts: How many modes each owned subdomain has.
        values: The modes on their subdomain's kept dofs, end to end.
    """

    def __init__(self, mesh: Decomposition, fronts: Fronts) -> None:
        self._mesh, self._fronts, self._sizes = mesh, fronts, np.diff(fronts.kept_starts)
        self._widths = np.repeat(
            mesh.dim * (np.diff(mesh.dof_starts) / mesh.block) ** (1 / mesh.dim), self._sizes
        )
        self._seeds = _seeds(mesh, fronts.kept)
        self._stamps = np.zeros(len(mesh.owned), np.int64)
        self.factors = Pages(fronts.schur_sizes, np.float32)
        self.counts, self.values = np.zeros(len(mesh.owned), np.int64), np.zeros(0)

    def follow(self, stiffness: Stiffness, elimination: Elimination, some: np.ndarray | None = None) -> None:
        """Bring the subdomains at some places up to date, or all."""
        mesh, stamps = self._mesh, elimination.stamps[self._mesh.owned]
        changed = np.flatnonzero(stamps != self._stamps)
        changed = changed if some is None else np.intersect1d(changed, some)
        self.weights = stiffness.diagonal[self._fronts.kept] / self._widths
        # A mode's error must have less energy than the soft material around a floating inclusion.
        rounds = 2 + (stiffness.contrast > 1e7) + (stiffness.contrast > 1e11)
        cutoff, block = CUTOFFS[mesh.dim, mesh.block > 1], 4 + mesh.dim * mesh.block * (1 + mesh.block) // 2
        data = elimination.schurs.table, self.factors.table, self.weights, self._seeds
        counts, values = _search(self._fronts.kept_starts, changed, *data, cutoff, rounds, block)

        runs = np.arange(len(stamps))
        runs[changed] = len(stamps) + np.arange(len(changed))
        starts = starts_of(np.concatenate([self.counts * self._sizes, counts * self._sizes[changed]]))
        self.values = np.concatenate([self.values, values])[ranges(starts, runs)]
        self.counts[changed], self._stamps[changed] = counts, stamps[changed]


def _seeds(mesh: Decomposition, kept: np.ndarray) -> np.ndarray:
    """A number for each kept dof, from the places of its cells, so that no numbering changes the search."""
    extent = np.abs(mesh.boxes).max() or 1
    places = np.rint(mesh.x @ OBLIQUE * (2**24 / extent)).astype(np.int64)
    return (
        _sums_over_cells(mesh.cells, places)[kept // mesh.block] + places[kept // mesh.block]
    ) * 3 + kept % mesh.block


@compiled
def _sums_over_cells(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    sums = np.zeros_like(values)
    for c in range(len(cells)):
        total = 0
        for v in range(cells.shape[1]):
            total += values[np.uint32(cells[c, v])]
        for v in range(cells.shape[1]):
            sums[np.uint32(cells[c, v])] += total
    return sums


@compiled
def _search(
    starts: np.ndarray,
    chosen: np.ndarray,
    schurs: np.ndarray,
    factors: np.ndarray,
    weights: np.ndarray,
    seeds: np.ndarray,
    cutoff: float,
    rounds: int,
    least: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The number of modes of each chosen subdomain, and their values."""
    counts, values, used = np.zeros(len(chosen), np.int64), np.empty(4 * starts[-1]), 0
    for k, t in enumerate(chosen):
        own, factor = slice(starts[t], starts[t + 1]), single_page(factors, t)
        size = starts[t + 1] - starts[t]
        if not size:
            continue
        shift, block = _factorise(page(schurs, t), weights[own], factor), least
        while True:
            eigenvalues, mixes, rows = _ritz_pairs(factor, seeds[own], min(block, size), rounds)
            counts[k] = 0
            for eigenvalue in eigenvalues:
                counts[k] += eigenvalue < cutoff + shift
            if SPARE * counts[k] <= block or block >= size:
                break
            block *= 2
        if used + counts[k] * size > len(values):
            values, known = np.empty(2 * (used + counts[k] * size)), values
            for i in range(used):
                values[i] = known[i]
        for mode in range(counts[k]):
            target, used = values[used : used + size], used + size
            target[:] = 0
            for i in range(len(rows)):
                _add_multiple(target, mixes[mode, i], rows[i])
    return counts, values[:used]


@compiled
def _factorise(S: np.ndarray, weights: np.ndarray, factor: np.ndarray) -> float:
    """Gives σ, which is raised where a form is definite only as a whole."""
    size, shift = len(weights), SHIFT
    square, scales = np.zeros((size, size)), np.empty(size)
    for i in range(size):
        scales[i] = 1 / np.sqrt(weights[i])
    while shift < 1e12:
        for i in range(size):
            row = row_start(size, i)
            for j in range(unsigned(i), unsigned(size)):
                square[i, j] = S[row + j] * scales[i] * scales[j]
            square[i, i] += shift
        if dense.eliminate(square, size):
            break
        shift *= 8
    for i in range(size):
        row, square[i, i] = row_start(size, i), 1 / square[i, i]
        for j in range(unsigned(i), unsigned(size)):
            factor[row + j] = square[i, j]
    return shift


@compiled
def _ritz_pairs(
    factor: np.ndarray, seeds: np.ndarray, block: int, rounds: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Inverse iteration on a block of noise. Gives ascending λ + σ, and each mode as a mix of some rows."""
    size = len(seeds)
    rows, halves = np.empty((block, size)), np.empty((block, size))
    for j in range(size):
        seed = scrambled(unsigned(seeds[j]))
        for i in range(block):
            rows[i, j] = np.int32(scrambled(seed + unsigned(i)) >> unsigned(32))
    for _ in range(rounds):
        solve_forward(factor, size, rows)
        for i in range(block):  # These are U times the new rows, and so give their energies.
            for j in range(size):
                halves[i, j] = rows[i, j]
        solve_backward(factor, size, rows)
        for i in range(block):
            for k in range(i):
                overlap = -_dot(rows[i], rows[k])
                _add_multiple(rows[i], overlap, rows[k])
                _add_multiple(halves[i], overlap, halves[k])
            scale = 1 / np.sqrt(_dot(rows[i], rows[i]))
            for j in range(size):
                rows[i, j], halves[i, j] = scale * rows[i, j], scale * halves[i, j]
    mixes, eigenvalues, work = np.empty((block, block)), np.empty(block), np.empty(3 * block + 1)
    for i in range(block):
        for k in range(i, block):
            mixes[i, k] = _dot(halves[i], halves[k])
    shape = ref(VECTORS), ref(dense.L), ref(block), mixes.ctypes, ref(block)
    dsyev(*shape, eigenvalues.ctypes, work.ctypes, ref(len(work)), ref(0))
    return eigenvalues, mixes, rows if len(work) else halves  # The work array must outlive that call.


@compiled
def _dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for j in range(len(x)):
        total += x[j] * y[j]
    return total


@compiled
def _add_multiple(y: np.ndarray, factor: float, x: np.ndarray) -> None:
    for j in range(len(y)):
        y[j] += factor * x[j]
