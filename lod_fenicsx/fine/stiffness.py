"""The matrices of a_T for one state of the coefficient, and the energies and residuals that they give."""

from functools import cached_property

import numpy as np
from mpi4py import MPI

from .matrix import BrokenMatrix, positive
from .motions import Motions
from .null_space import NullSpace

SUMMARY = np.dtype([("stamp", np.int64), ("doubtful", bool), ("least", float), ("largest", float)])


class Stiffness:
    """It never changes: a new coefficient gives a new one, which shares the blocks that are still right.

    Attributes:
        blocks: The matrix of a_T on each owned subdomain.
        summaries: For every subdomain: a stamp of that matrix, whether its cells or point terms leave the
            form's definiteness open, and the ends of its diagonal's range.
        reacts: Whether a constant has energy, through a reaction, Robin or point term.
        reactions: A row for each component, with the broken load that a constant 1 in it makes.
    """

    def __init__(
        self,
        fixed: np.ndarray,
        motions: Motions,
        blocks: BrokenMatrix,
        summaries: np.ndarray,
        reactions: np.ndarray,
    ) -> None:
        """`reactions` may go on with the rotations."""
        self.mesh, self.fixed, self._motions = blocks.mesh, fixed, motions
        self.blocks, self.summaries, self.stamps = blocks, summaries, summaries["stamp"].copy()
        self._springs, reactions = reactions, reactions[: self.mesh.block]
        self.reacts = self.mesh.is_anywhere(reactions.any())
        self.reactions = reactions if self.reacts else np.zeros((self.mesh.block, len(fixed)))

    @cached_property
    def diagonal(self) -> np.ndarray:
        """That of each K_T, as a positive broken vector."""
        return positive(self.blocks.diagonal(), self.mesh.block)

    @property
    def contrast(self) -> float:
        """That of the diagonal. The shapes and the number of the cells at a dof add to the coefficient's."""
        return float(self.summaries["largest"].max() / self.summaries["least"].min())

    @property
    def null_space(self) -> NullSpace:
        """Its first use is collective."""
        return self._loose[0]

    @property
    def weak(self) -> NullSpace:
        """The rigid motions that only weak reactions or springs hold, orthonormal in the energy.

        The matrix's round-off would hide their forces, so they are kept out of its products.
        """
        return self._loose[1]

    @property
    def weak_share(self) -> float:
        """The least energy of such a motion, as a share of the terms that cancel in it. Without one, 1."""
        return float(1 / self.weak.terms(self.diagonal).max(initial=1)) if self.weak.size else 1.0

    @cached_property
    def _loose(self) -> tuple[NullSpace, NullSpace]:
        return self._motions.loose(self.blocks, self._springs)

    def settled(self, load: np.ndarray, u: np.ndarray) -> np.ndarray:
        """u with the weakly held motion that balances a load, and without any that nothing holds."""
        if self.weak.size:
            u = self.weak.normalised(u) + self.weak.motion(self.weak.totals(load))
        return self.null_space.normalised(u)

    def split_offset(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A constant without energy that can be taken out of Dirichlet values, and what is left of them."""
        offset = self.offset(data, self.fixed)
        if not offset.any() or self.reacts:
            return 0 * offset, data
        return offset, self.less(data, offset) * self.fixed

    def times(self, u: np.ndarray) -> np.ndarray:
        """The broken load a(u, ·). An offset, such as the ambient pressure, adds no round-off to it."""
        rest, amounts = self._without_weak(u)
        offset = self.offset(rest)
        product = self.blocks.times_precisely(self.less(rest, offset))
        if amounts.size:
            product += self.weak.load(amounts)
        return product + offset @ self.reactions if offset.any() and self.reacts else product

    def residual(self, load: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The broken vector of L − a(u, ·), without its entries at Dirichlet dofs."""
        return np.where(self.fixed, 0, load - self.times(u) if self.mesh.is_anywhere(u.any()) else load)

    def energy(self, u: np.ndarray) -> float:
        """The energy norm of a broken function."""
        u, amounts = self._without_weak(u)
        offset = self.offset(u)
        rest = self.less(u, offset)
        total = rest @ self.blocks.times(rest)
        if offset.any() and self.reacts:
            total += offset @ self.reactions @ (u + rest)
        return float((abs(self.mesh.comm.allreduce(total)) + np.sum(amounts**2)) ** 0.5)

    def norms(self, u: np.ndarray) -> tuple[float, float]:
        """The energy norms of u, and of u less its nearest constant. Round-off on a constant is nothing."""
        offset, norm = self.offset(u), self.energy(u)
        if offset.any():
            varies = np.any(np.abs(self.less(u, offset)) > 1e-13 * np.abs(offset).max())
            if not self.mesh.is_anywhere(varies):
                return (norm, norm) if self.reacts else (0.0, 0.0)
        return norm, min(norm, self.energy(self.without_constant(u))) if self.reacts else norm

    def without_constant(self, u: np.ndarray) -> np.ndarray:
        """u less the constant that is nearest to it in the energy norm."""
        gram = self.reactions.reshape(self.mesh.block, -1, self.mesh.block).sum(axis=1)
        sums = self.mesh.comm.allreduce(np.column_stack([gram, self.reactions @ u]))
        return self.less(u, np.linalg.lstsq(sums[:, :-1], sums[:, -1])[0])

    def round_off(self, u: np.ndarray) -> float:
        """The share of u's energy that rounding the matrix could at worst change."""
        rest = self._without_weak(u)[0]
        rest = self.less(rest, self.offset(rest))
        terms = self.mesh.comm.allreduce(np.array([self.diagonal @ rest**2, self.diagonal @ u**2]))
        of_rest, of_all = terms / (self.energy(u) ** 2 or np.inf)
        # A huge motion on weak springs leaves few digits for the strains.
        return float(np.finfo(float).eps * max(of_rest, of_all**0.5 if self.weak.size else 0))

    def offset(self, u: np.ndarray, where: np.ndarray | None = None) -> np.ndarray:
        """For each component, the value in u's range that is nearest to zero, or 0 if that is no offset."""
        each = [slice(first, None, self.mesh.block) for first in range(self.mesh.block)]
        columns = [u[own] if where is None else u[own][where[own]] for own in each]
        extremes = np.array([[-own.min(initial=np.inf), own.max(initial=-np.inf)] for own in columns])
        self.mesh.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        low, top = -extremes[:, 0], extremes[:, 1]
        nearest = np.where(low <= top, np.clip(0, low, top), 0)
        return np.where(np.abs(nearest) > top - low, nearest, 0)

    def less(self, u: np.ndarray, constant: np.ndarray) -> np.ndarray:
        return (u.reshape(-1, self.mesh.block) - constant).ravel() if constant.any() else u

    def _without_weak(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u less its weakly held motions, and how much of each that is."""
        if not self.weak.size:
            return u, np.zeros(0)
        amounts = self.weak.amounts(u)
        return u - self.weak.motion(amounts), amounts
