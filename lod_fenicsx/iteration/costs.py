"""Forecasts of the time and the memory of each way to solve, from the sizes of the tree's separators.

Times are in seconds on one core, fitted to measurements. Only their ratios matter.
"""

from typing import NamedTuple

import numpy as np

from ..decomposition.bisection import common_ancestors
from ..decomposition.broken import Decomposition

STEPS = 18  # that an iteration usually takes
FLOP, ENTRY = 1 / 30e9, 25e-9  # of a sparse Cholesky factor: an operation, and an entry with its set-up
BETTER_CUTS = 0.65  # PETSc's own ordering leaves about this share of the work of plane cuts in 3D.
SLACK = 1.2  # for what the allocator cannot reuse


class Cost(NamedTuple):
    """The time to set up and to solve for one load, on all ranks together, and this rank's bytes."""

    setup: float
    solve: float
    memory: float

    def of(self, loads: int) -> float:
        """A block of loads shares the passes over memory."""
        return self.setup + self.solve * (0.5 + 0.5 * loads)


def _total(*costs: Cost) -> Cost:
    return Cost(*np.sum(costs, axis=0).tolist())


class Costs:
    """They depend on the subdomains alone, and not on the coefficient.

    Attributes:
        iteration: Conjugate gradients on the skeleton, but for what depends on the number of modes.
        skeleton: A direct solve on the skeleton.
        whole: A direct solve on all dofs.
    """

    def __init__(self, mesh: Decomposition, fixed: np.ndarray) -> None:
        self._mesh, dofs, is_kept = mesh, np.diff(mesh.dof_starts), (mesh.copies > 1) & ~fixed
        kept, inner = (
            np.add.reduceat(marks, mesh.dof_starts[:-1], dtype=float)
            for marks in (is_kept, ~is_kept & ~fixed)
        )
        nodes = dofs / mesh.block
        column = [2 + 0 * nodes, 4 * np.log2(nodes), 11 * nodes ** (1 / 3)][mesh.dim - 1]  # of a factor
        column = column * mesh.block * mesh.V.ufl_element().degree ** 0.3
        couplings = mesh.cells.size * mesh.cells.shape[1] * mesh.block**2 / 2
        own_panels, own_schurs = float(inner @ column), float(kept @ kept) / 2
        sums = [own_panels, own_schurs, 2.5 * inner @ column**2, np.sum(kept**3) / 3, couplings, kept.sum()]
        panels, schurs, inner_flops, neumann_flops, all_couplings, all_kept = mesh.comm.allreduce(
            np.array(sums)
        )
        self._flops, self._entries = self._separators(is_kept)
        self._schurs, self._kept, self._step = schurs, all_kept / mesh.size, 2.2e-9 * schurs + 1e-3

        work = 4 * kept.max(initial=0) ** 2 + 16 * column.max(initial=0) ** 2
        numbers = SLACK * (own_panels + own_schurs + 12 * dofs.sum()) + work
        elimination = Cost(3e-9 * (panels + schurs) + inner_flops * FLOP, 3e-9 * panels, 8 * numbers)
        modes_memory = self.modes(2.5 * mesh.block).memory
        neumann = Cost(
            neumann_flops * FLOP + 8e-9 * schurs, STEPS * self._step, 2 * own_schurs + modes_memory
        )
        self.iteration = _total(elimination, neumann)
        summing = Cost(0, 0, 24 * own_schurs)
        self.skeleton = _total(elimination, summing, self._factor(self._flops, self._entries + schurs))
        saving = BETTER_CUTS if mesh.dim == 3 else 1
        ordering = Cost(40e-9 * all_couplings + 1e-6 * mesh.fine_dofs, 0, 36 * couplings + 100 * dofs.sum())
        flops, entries = saving * (self._flops + inner_flops), saving**0.5 * (self._entries + panels)
        self.whole = _total(ordering, self._factor(flops, entries))

    def modes(self, count: float) -> Cost:
        """Of so many in each subdomain: their search, their matrix, and its factor."""
        mesh = self._mesh
        blocks = mesh.size * min(count * min(3**mesh.dim, mesh.size), 3 * self._kept) ** 2 / 2
        matrix = Cost(1.5e-9 * count * self._schurs + 10e-9 * blocks, 0, 24 * blocks / mesh.comm.size)
        # A separator of that matrix is two layers of subdomains thick.
        ratio = min(2, 4 * mesh.dim * count / max(self._kept, 1))
        factor = self._factor(ratio**3 * self._flops, ratio**2 * self._entries)
        return _total(matrix, factor._replace(solve=STEPS * factor.solve))

    def steps_for(self, seconds: float) -> int:
        return int(seconds / self._step)

    def _factor(self, flops: float, entries: float) -> Cost:
        return Cost(
            flops * FLOP + entries * ENTRY, 2e-9 * entries, 12 * SLACK * entries / self._mesh.comm.size
        )

    def _separators(self, is_kept: np.ndarray) -> tuple[float, float]:
        """The operations and the entries of the skeleton's factor, by nested dissection up the tree."""
        mesh, holders, tree = self._mesh, self._mesh.holders, self._mesh.tree
        shares = np.bincount(mesh.classes[is_kept], 1 / mesh.copies[is_kept], holders.shape[0])
        sizes = np.rint(mesh.comm.allreduce(shares))
        first, last = (
            holders.indices[ends].astype(np.int64) for ends in (holders.indptr[:-1], holders.indptr[1:] - 1)
        )
        fronts, count = common_ancestors(tree, first, last), len(tree.left)
        # A class borders on the branches between each of its holders and its own front.
        classes = np.repeat(np.arange(len(sizes)), np.diff(holders.indptr))
        branches = tree.leaf[holders.indices]
        pairs = [np.zeros(0, np.int64)]
        while (is_below := branches != fronts[classes]).any():
            classes, branches = classes[is_below], branches[is_below]
            pairs.append(classes * count + branches)
            branches = tree.parent[branches]
        classes, branches = np.divmod(np.unique(np.concatenate(pairs)), count)
        p, b = np.bincount(fronts, sizes, count), np.bincount(branches, sizes[classes], count)
        return float(np.sum(p**3 / 3 + p**2 * b + p * b**2)), float(np.sum(p**2 / 2 + p * b))
