"""Forecasts of the time and the memory of each way to solve, from the sizes of the tree's separators.

Times are in seconds on one core, fitted to measurements. Only their ratios matter.
"""

from typing import NamedTuple

import numpy as np

from ..decomposition.bisection import common_ancestors
from ..decomposition.broken import Decomposition

STEPS = 18  # that an iteration usually takes
FLOP, ENTRY = 1 / 30e9, 25e-9  # of a sparse Cholesky factor: an operation, and an entry with its set-up
BETTER_CUTS = 0.5  # PETSc's own ordering saves at least this share of the work of plane cuts in 3D.
SLACK = 1.2  # for what the allocator cannot reuse


class Cost(NamedTuple):
    """The time to set up and to solve for one load, on all ranks together, and this rank's bytes."""

    setup: float
    solve: float
    memory: float

    def of(self, loads: int) -> float:
        """A block of loads shares the passes over memory."""
        return self.setup + self.solve * (0.5 + 0.5 * loads)


class Costs:
    """Attributes:
    iteration: Conjugate gradients on the skeleton.
    skeleton: A direct solve on the skeleton.
    whole: A direct solve on all dofs.
    """

    def __init__(self, mesh: Decomposition, fixed: np.ndarray) -> None:
        self._mesh, comm, degree = mesh, mesh.comm, mesh.V.ufl_element().degree
        dofs = np.diff(mesh.dof_starts).astype(float)
        is_kept = (mesh.copies > 1) & ~fixed
        self._kept = kept = np.add.reduceat(is_kept, mesh.dof_starts[:-1], dtype=float)
        inner = np.add.reduceat(~is_kept & ~fixed, mesh.dof_starts[:-1], dtype=float)
        nodes = dofs / mesh.block
        fill = (
            [2 + 0 * nodes, 4 * np.log2(nodes), 11 * nodes ** (1 / 3)][mesh.dim - 1]
            * mesh.block
            * degree**0.3
        )
        panels, schurs = inner @ fill, kept @ kept / 2
        inner_flops = 2.5 * inner @ fill**2
        self._flops, self._entries = self._separators(is_kept)
        all_panels, all_schurs, cubes, all_inner_flops = comm.allreduce(
            np.array([panels, schurs, sum(kept**3), inner_flops])
        )

        elimination = 3e-9 * (all_panels + all_schurs) + all_inner_flops * FLOP
        substitution, own = 3e-9 * all_panels, 8 * SLACK * (panels + schurs + 12 * dofs.sum())
        self._step = 2.2e-9 * all_schurs + 1e-3
        modes = cubes / 3 * FLOP + 10e-9 * mesh.block * all_schurs
        coarse = self.coarse(2.5 * mesh.block)
        work = 8 * (4 * kept.max(initial=0) ** 2 + (fill.max(initial=0) * 4) ** 2)
        self.iteration = Cost(
            elimination + modes + coarse.setup,
            STEPS * self._step + substitution,
            own + 4 * schurs + work + coarse.memory,
        )
        top = self._factor(self._flops, self._entries + all_schurs)
        self.skeleton = Cost(
            elimination + top.setup, substitution + top.solve, own + work + top.memory + 24 * schurs
        )
        saving = BETTER_CUTS if mesh.dim == 3 else 1
        whole = self._factor(
            saving * (self._flops + all_inner_flops), saving**0.5 * (self._entries + all_panels)
        )
        couplings = mesh.cells.size * mesh.cells.shape[1] * mesh.block**2 / 2
        ordering = 40e-9 * comm.allreduce(couplings) + 1e-6 * mesh.fine_dofs
        self.whole = Cost(
            whole.setup + ordering, whole.solve, whole.memory + 36 * couplings + 100 * dofs.sum()
        )

    def coarse(self, modes: float) -> Cost:
        """With so many modes in a subdomain. A separator of its matrix is two layers of subdomains thick."""
        mesh = self._mesh
        kept = mesh.comm.allreduce(self._kept.sum()) / mesh.size
        ratio = min(2, 4 * mesh.dim * modes / max(kept, 1))
        blocks = mesh.size * min(modes * min(3**mesh.dim, mesh.size), 3 * kept) ** 2 / 2
        factor = self._factor(ratio**3 * self._flops, ratio**2 * self._entries)
        return Cost(
            factor.setup + 10e-9 * blocks, STEPS * factor.solve, factor.memory + 24 * blocks / mesh.comm.size
        )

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
        classes, branches = (
            np.repeat(np.arange(len(sizes)), np.diff(holders.indptr)),
            tree.leaf[holders.indices],
        )
        pairs = [np.zeros(0, np.int64)]
        while (is_below := branches != fronts[classes]).any():
            classes, branches = classes[is_below], branches[is_below]
            pairs.append(classes * count + branches)
            branches = tree.parent[branches]
        classes, branches = np.divmod(np.unique(np.concatenate(pairs)), count)
        p, b = np.bincount(fronts, sizes, count), np.bincount(branches, sizes[classes], count)
        return float(np.sum(p**3 / 3 + p**2 * b + p * b**2)), float(np.sum(p**2 / 2 + p * b))
