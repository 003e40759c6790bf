"""The motions that cost no energy: constants or rigid motions of the parts that nothing holds."""

import numpy as np
from mpi4py import MPI

from ..decomposition.broken import Decomposition, unrolled
from ..decomposition.parts import Parts
from .matrix import BrokenMatrix

WEAK = 1e-8  # a motion's energy, as a share of the terms that cancel in it


class NullSpace:
    """Each part of the domain has a few null vectors, or none. They are orthonormal in L².

    The class also holds such motions in other products: a mass, or the energy of weak springs.

    Attributes:
        size: Their number in all parts.
        vectors: Row i holds the i-th of every part as one broken function, with zeros where a part has fewer.
        moments: Their products with the mass matrix.
    """

    def __init__(
        self, mesh: Decomposition, parts: Parts, fixed: np.ndarray, vectors: np.ndarray, moments: np.ndarray
    ) -> None:
        self._fixed = fixed
        self._mesh, self.parts, self.vectors, self.moments = mesh, parts, vectors, moments
        self.size = round(mesh.comm.allreduce(np.vdot(vectors, moments))) if len(vectors) else 0

    @classmethod
    def spanned_by(
        cls, parts: Parts, fixed: np.ndarray, vectors: np.ndarray, mass: BrokenMatrix
    ) -> "NullSpace":
        """Those combinations of some rows that have mass, orthonormal in it."""
        moments = mass.times(vectors)
        gram, terms = (
            _grams(mass.mesh, parts, vectors, each) for each in (moments, np.abs(mass.diagonal()) * vectors)
        )
        round_off = 1e-14 * np.einsum("pii->p", terms)[:, None]
        if np.any(np.linalg.eigvalsh(gram) < -100 * round_off):
            raise ValueError(
                "The form m is negative for a motion that nothing holds. Add Dirichlet conditions."
            )
        mixes = _orthonormal(gram, round_off)
        return cls(mass.mesh, parts, fixed, mixed(parts, mixes, vectors), mixed(parts, mixes, moments))

    def weakly_held(self, vectors: np.ndarray, forces: np.ndarray, diagonal: np.ndarray) -> "NullSpace":
        """The combinations of some motions whose energy is not zero, but so small that round-off would tell.

        They are orthonormal in the energy, and their moments are their `forces`.
        """
        mesh, parts = self._mesh, self.parts
        scales = np.einsum("pii->p", _grams(mesh, parts, vectors, diagonal * vectors))[:, None]
        vectors = np.array([*map(self.normalised, vectors)])
        mixes = _orthonormal(_grams(mesh, parts, vectors, diagonal * vectors), 1e-13 * scales)
        energies = mixes.mT @ _grams(mesh, parts, vectors, forces) @ mixes
        mixes = mixes @ _orthonormal(energies, 1e-15 * np.einsum("pii->p", energies)[:, None], WEAK)
        return NullSpace(mesh, parts, self._fixed, mixed(parts, mixes, vectors), mixed(parts, mixes, forces))

    def orthonormal_in(self, mass: BrokenMatrix) -> "NullSpace":
        """The same motions, with another mass in place of L²."""
        return self.spanned_by(self.parts, self._fixed, self.vectors, mass) if self.size else self

    def apart(self, most: int) -> np.ndarray:
        """The first few null vectors, each as a broken function of its own."""
        if not self.size:
            return np.zeros((0, len(self._fixed)))
        parts, rows = np.nonzero(self._sums(self.vectors * self.moments).T > 0.5)
        return self.vectors[rows[:most]] * (self.parts.part == parts[:most, None])

    @property
    def slots(self) -> int:
        """One for each row of each part, whether it holds a null vector or not."""
        return self.parts.count * len(self.vectors)

    def on_subdomain(self, T: int) -> tuple[np.ndarray, np.ndarray]:
        """The slots of the null vectors that meet a subdomain, and those vectors as rows."""
        part, vectors = self.parts.part[self._mesh.dofs_of(T)], self.vectors[:, self._mesh.dofs_of(T)]
        numbers = np.unique(part[vectors.any(axis=0)])
        rows = (part == numbers[:, None, None]) * vectors
        return unrolled(numbers, len(vectors)), rows.reshape(-1, len(part))

    def totals(self, load: np.ndarray) -> np.ndarray:
        """The value of a broken load at each null vector, indexed [row, part]."""
        return self._sums(self.vectors * load)

    def imbalance(self, load: np.ndarray) -> np.ndarray:
        """The totals, with zeros for those that are round-off."""
        if not self.size:
            return np.zeros((0, self.parts.count))
        mesh, totals = self._mesh, self.totals(load)
        sizes = self._sums(np.abs(self.vectors).max(axis=0)[None] * np.abs(mesh.split(mesh.add(load))))
        # Periodic faces that match only roughly leave a small moment.
        share = 1e-8 + (mesh.block > 1) * 100 * self.parts.mismatch / np.ptp(mesh.boxes, axis=(0, 1)).max()
        cancelling = self._sums(np.abs(self.vectors * load))
        return np.where(np.abs(totals) > share * sizes + 1e-12 * cancelling, totals, 0)

    def check_balance(self, load: np.ndarray) -> None:
        if not (totals := self.imbalance(load)).any():
            return
        if self.parts.count > 1:
            raise ValueError(
                f"The domain has separate parts, and on {np.count_nonzero(totals.any(axis=0))} that nothing "
                "holds the load does not balance. Give each part a Dirichlet condition, a Robin term or a "
                "spring, or leave it out of the mesh."
            )
        if self._mesh.block > 1:
            raise ValueError(
                f"The body is free to move in {self.size} rigid ways, and the load does not balance: it has "
                "a net force or moment along them. Balance the load, or add Dirichlet conditions or springs."
            )
        raise ValueError(
            "The load of a pure Neumann problem must have zero total, but L(1) = "
            f"{self._mesh.comm.allreduce(load.sum()):.3g}. Subtract the mean of the source, or add a "
            "Dirichlet condition."
        )

    def balanced(self, load: np.ndarray) -> np.ndarray:
        """A load less the uniform sink, or the inertia, that balances it.

        One whose copies cancel, as those of a uniform stress do, counts as none. No tolerance could be met
        for the round-off that is left of it.
        """
        mesh, free = self._mesh, np.where(self._fixed, 0, load)
        if not mesh.is_anywhere(np.any(np.abs(mesh.add(free)) > 1e-12 * self._largest(load))):
            return load - free
        return self.less_sink(load)

    def less_sink(self, load: np.ndarray) -> np.ndarray:
        """The same for a residual, of which even the least counts."""
        return load - self.load(self.totals(load)) if self.size else load

    def remainder(self, load: np.ndarray) -> np.ndarray:
        """The same with its copies added up, which may be far larger. Mere round-off counts as nothing."""
        mesh = self._mesh
        rest = mesh.split(mesh.add(self.less_sink(self.less_sink(load))))  # The first leaves its round-off.
        return rest * mesh.is_anywhere(np.any(np.abs(rest[~self._fixed]) > 1e-14 * self._largest(load)))

    def normalised(self, u: np.ndarray) -> np.ndarray:
        """A function less its mean, or its rigid motion."""
        return u - self.motion(self.amounts(u)) if self.size else u

    def amounts(self, u: np.ndarray) -> np.ndarray:
        """How much of each vector a function holds, indexed [row, part]."""
        return self._sums(self.moments * u)

    def terms(self, diagonal: np.ndarray) -> np.ndarray:
        """The weighted sum of each vector's squares, indexed [row, part]."""
        return self._sums(self.vectors**2 * diagonal)

    def motion(self, amounts: np.ndarray) -> np.ndarray:
        return self._combine(amounts, self.vectors)

    def load(self, amounts: np.ndarray) -> np.ndarray:
        """The moment of that motion."""
        return self._combine(amounts, self.moments)

    def pins(self, dofs: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Marks as few of some broken dofs as hold the null space, and heavy ones first: a pivoted QR."""
        marks, count, comm = np.zeros(len(dofs), bool), self.parts.count, self._mesh.comm
        if not self.size:
            return marks
        part, names = self.parts.part[dofs], self._mesh.dofs[dofs]
        wanted = np.rint(self._sums(self.vectors * self.moments).sum(axis=0))
        rest = self.vectors[:, dofs] * np.sqrt(weights)
        for step in range(len(rest)):
            scores, best, first = np.sum(rest**2, axis=0), np.zeros(count), np.full(count, 2**62)
            np.maximum.at(best, part, scores)
            comm.Allreduce(MPI.IN_PLACE, best, MPI.MAX)
            is_best = (scores == best[part]) & (scores > 0) & (step < wanted[part])
            np.minimum.at(first, part[is_best], names[is_best])
            comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
            marks |= (is_pinned := names == first[part])
            pivots = self._sums(rest[:, is_pinned], part[is_pinned])
            pivots = (pivots / np.linalg.norm(pivots, axis=0).clip(1e-300))[:, part]
            rest -= pivots * np.sum(pivots * rest, axis=0)
        return marks

    def _largest(self, load: np.ndarray) -> float:
        return max(self._mesh.comm.allgather(np.abs(load[~self._fixed]).max(initial=0)))

    def _sums(self, rows: np.ndarray, part: np.ndarray | None = None) -> np.ndarray:
        sums = [np.bincount(self.parts.part if part is None else part, row, self.parts.count) for row in rows]
        return self._mesh.comm.allreduce(np.array(sums, float))

    def _combine(self, amounts: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->j", amounts[:, self.parts.part], rows)


def mixed(parts: Parts, mixes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Combinations of some rows, by the columns of a matrix for each part."""
    if parts.count == 1:
        return mixes[0].T @ rows
    return np.sum([mixes[parts.part, k].T * row for k, row in enumerate(rows)], axis=0)


def _grams(mesh: Decomposition, parts: Parts, functions: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """For each part, the products of some rows with as many others."""
    sums = [[np.bincount(parts.part, u * load, parts.count) for u in functions] for load in loads]
    return mesh.comm.allreduce(np.array(sums, float)).T


def _orthonormal(grams: np.ndarray, least: np.ndarray, most: float = np.inf) -> np.ndarray:
    """For each Gram matrix, orthonormal columns from its eigenvalues in a range, and zeros for the others."""
    norms, mixes = np.linalg.eigh(grams)
    is_kept = (np.maximum(least, 0) < norms) & (norms < most)
    mixes *= np.divide(1, np.abs(norms) ** 0.5, out=np.zeros_like(norms), where=is_kept)[:, None]
    return mixes[:, :, is_kept.any(axis=0)]
