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
from ..runtime.compiled import compiled, fortran, number, ref, signed, unsigned
from ..runtime.pages import Pages, page, short_page
from ..runtime.rows import ranges, starts_of
from ..runtime.versions import scrambled
from .packed import row_start, solve_backward, solve_forward

dsyev = fortran("lapack", "dsyev", 9)
VECTORS = number(ord("V"))
SHIFT = 0.004  # σ. Each round of inverse iteration gains about σ / cutoff.
CUTOFFS = {(1, False): 1.0, (2, False): 1.7, (3, False): 1.0, (1, True): 1.0, (2, True): 1.0, (3, True): 0.5}
# Thin cells and anisotropy give many modes below the cutoff, which cost more than the steps that they save.
# A second block takes as many as it finds, and blocks grow further only for those below this share of it.
NEEDED = 1 / 20
LARGEST_SHORT = 32_000
SPARE = 1.4  # A block has so many times as many vectors as it finds modes.


class Modes:
    """They follow the stiffness, in place. Each is measured in the scaled variables W^½ ψ.

    Attributes:
        weights: W, for each kept dof.
        factors: Those of W^-½ S_T W^-½ + σ, packed. They only precondition, so 16-bit integers do, which
            take a quarter of the memory and of the time to read.
        units: What a 1 in its subdomain's factor stands for, for each kept dof.
        counts: How many modes each owned subdomain has.
        values: The modes on their subdomain's kept dofs, end to end.
    """

    def __init__(self, mesh: Decomposition, fronts: Fronts) -> None:
        self._mesh, self._fronts, self._sizes = mesh, fronts, np.diff(fronts.kept_starts)
        self._widths = np.repeat(
            mesh.dim * (np.diff(mesh.dof_starts) / mesh.block) ** (1 / mesh.dim), self._sizes
        )
        self._block = 4 + mesh.dim * mesh.block * (1 + mesh.block) // 2  # vectors, at first
        self._seeds = _seeds(mesh, fronts.kept)
        self._stamps = np.zeros(len(mesh.owned), np.int64)
        self.factors, self.units = Pages(fronts.schur_sizes, np.int16), np.ones(len(fronts.kept))
        self.counts, self.values = np.zeros(len(mesh.owned), np.int64), np.zeros(0)

    def follow(self, stiffness: Stiffness, elimination: Elimination) -> None:
        stamps = elimination.stamps[self._mesh.owned]
        changed = np.flatnonzero(stamps != self._stamps)
        counts, values = self._search(stiffness, elimination, changed, self._sizes.max(initial=0))
        runs = np.arange(len(stamps))
        runs[changed] = len(stamps) + np.arange(len(changed))
        starts = starts_of(np.concatenate([self.counts * self._sizes, counts * self._sizes[changed]]))
        self.values = np.concatenate([self.values, values])[ranges(starts, runs)]
        self.counts[changed], self._stamps[changed] = counts, stamps[changed]

    def probe(self, stiffness: Stiffness, elimination: Elimination, places: np.ndarray) -> np.ndarray:
        """About how many modes some subdomains have. Where a short search finds no end, half its dofs."""
        most, self._stamps[places] = 4 * self._block, 0
        counts, _ = self._search(stiffness, elimination, places, most)
        return np.where(counts < 0.9 * most, counts, np.maximum(counts, self._sizes[places] // 2))

    def _search(
        self, stiffness: Stiffness, elimination: Elimination, places: np.ndarray, most: int
    ) -> tuple[np.ndarray, np.ndarray]:
        mesh, self.weights = self._mesh, stiffness.diagonal[self._fronts.kept] / self._widths
        # A mode's error must have less energy than the soft material around a floating inclusion.
        accuracy = 1e-4 / min(stiffness.contrast, 1e12)
        data = elimination.schurs.table, self.factors.table, self.units, self.weights, self._seeds
        cutoff = CUTOFFS[mesh.dim, mesh.block > 1]
        return _search(self._fronts.kept_starts, places, *data, cutoff, accuracy, self._block, int(most))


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
    units: np.ndarray,
    weights: np.ndarray,
    seeds: np.ndarray,
    cutoff: float,
    accuracy: float,
    least: int,
    most: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The number of modes of each chosen subdomain, and their values. Blocks grow from `least` to `most`."""
    counts, values, used = np.zeros(len(chosen), np.int64), np.empty(4 * starts[-1]), 0
    for k, t in enumerate(chosen):
        first, size = starts[t], starts[t + 1] - starts[t]
        if not size:
            continue
        S, own = page(schurs, t), slice(first, first + size)
        factor = np.empty(len(S), np.float32)  # The modes need more digits than are kept.
        shift, largest = _factorise(S, weights[own], factor)
        units[own], block = _shorten(factor, size, largest, short_page(factors, t)), least
        while True:
            rows = _noise(seeds[own], min(block, size))
            eigenvalues, mixes = _inverse_iteration(factor, rows, signed(2))
            rounds = np.log(accuracy) / (2 * np.log(min(shift / eigenvalues[-1], 0.3)))
            if rounds > 2:
                eigenvalues, mixes = _inverse_iteration(factor, rows, signed(rounds) - 1)
            wanted = needed = 0
            for eigenvalue in eigenvalues:
                wanted += eigenvalue - shift < cutoff
                needed += eigenvalue - shift < NEEDED * cutoff
            if block >= min(size, most) or SPARE * (wanted if block == least else needed) <= block:
                counts[k] = max(needed, min(wanted, signed(block / SPARE)))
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
def _factorise(S: np.ndarray, weights: np.ndarray, factor: np.ndarray) -> tuple[float, float]:
    """Gives σ, which is raised where a form is definite only as a whole, and a bound on the entries."""
    size, shift, diagonal = len(weights), SHIFT, 0.0
    square, scales = np.zeros((size, size)), np.empty(size)
    for i in range(size):
        scales[i] = 1 / np.sqrt(weights[i])
    while shift < 1e12:
        for i in range(size):
            row = row_start(size, i)
            for j in range(unsigned(i), unsigned(size)):
                square[i, j] = S[row + j] * scales[i] * scales[j]
            square[i, i] += shift
            diagonal = max(diagonal, square[i, i])
        if dense.eliminate(square, size):
            break
        shift *= 8
    for i in range(size):
        row = row_start(size, i)
        for j in range(unsigned(i), unsigned(size)):
            factor[row + j] = square[i, j]
    return shift, np.sqrt(diagonal)


@compiled
def _shorten(factor: np.ndarray, size: int, largest: float, short: np.ndarray) -> float:
    """Round it to whole multiples of a unit, and give that. No pivot becomes zero."""
    scale = np.float32(LARGEST_SHORT / largest)
    for k in range(len(factor)):
        short[k] = np.rint(factor[k] * scale)
    for i in range(size):
        pivot = row_start(size, i) + unsigned(i)
        short[pivot] = max(short[pivot], 1)
    return largest / LARGEST_SHORT


@compiled
def _noise(seeds: np.ndarray, count: int) -> np.ndarray:
    rows = np.empty((count, len(seeds)))
    for j in range(len(seeds)):
        seed = scrambled(unsigned(seeds[j]))
        for i in range(count):
            rows[i, j] = np.int32(scrambled(seed + unsigned(i)) >> unsigned(32))
    return rows


@compiled
def _inverse_iteration(factor: np.ndarray, rows: np.ndarray, rounds: int) -> tuple[np.ndarray, np.ndarray]:
    """Improve some rows in place. Gives ascending Ritz values λ + σ, and each mode as a mix of the rows."""
    (block, size), halves = rows.shape, np.empty(rows.shape)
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
    return eigenvalues, mixes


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
