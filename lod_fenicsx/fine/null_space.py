"""The motions that cost no energy: constants or rigid motions of the parts that nothing holds."""

from functools import cached_property, partial
from itertools import combinations

import numpy as np
import scipy.linalg

from ..decomposition.broken import Decomposition, unrolled
from ..decomposition.parts import Parts
from ..runtime.versions import Memo
from .assembler import Assembler, BrokenMatrix, times
from .assembly import SparseBlock

NOISE = 1e-14  # of a row of K times a motion, relative to the terms that cancel in it, for degree 1


def rigid_motions(x: np.ndarray, block: int) -> np.ndarray:
    """Rows with a constant in each component, and with the rotations if these are the components of x."""
    planes = list(combinations(range(block), 2)) if block == x.shape[1] else []
    motions = np.zeros((block + len(planes), len(x), block))
    motions[:block] = np.eye(block)[:, None]
    for motion, (i, j) in zip(motions[block:], planes):
        motion[:, i], motion[:, j] = -x[:, j], x[:, i]
    return motions.reshape(len(motions), -1)


def forces(
    mesh: Decomposition, K: SparseBlock, motions: np.ndarray, blur: np.ndarray | float = 0
) -> np.ndarray:
    """K times some motions, with zeros in place of round-off. `blur` adds to their size for that."""
    product = K.times(motions)
    terms = K.having(np.abs(K.data)).times(np.abs(motions) + blur)
    if mesh.cancelled:
        terms += mesh.cancelled * np.abs(K.diagonal()) * np.abs(motions).max(axis=1, keepdims=True)
    return np.where(np.abs(product) > NOISE * mesh.V.ufl_element().degree ** 2 * terms, product, 0)


class NullSpace:
    """Each part of the domain has a few null vectors, or none. They are orthonormal in L².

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
        largest = max(mesh.comm.allgather(np.abs(free).max(initial=0)))
        if not mesh.is_anywhere(np.any(np.abs(mesh.add(free)) > 1e-12 * largest)):
            return load - free
        return load - self._combine(self.totals(load), self.moments) if self.size else load

    def normalised(self, u: np.ndarray) -> np.ndarray:
        """A function less its mean, or its rigid motion."""
        return u - self._combine(self._sums(self.moments * u), self.vectors) if self.size else u

    def _sums(self, rows: np.ndarray) -> np.ndarray:
        sums = [np.bincount(self.parts.part, row, self.parts.count) for row in rows]
        return self._mesh.comm.allreduce(np.array(sums, float))

    def _combine(self, amounts: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->j", amounts[:, self.parts.part], rows)


class Motions:
    """The rigid motions of each part, and what holds them. All of it but `null_space` is topology."""

    def __init__(self, assembler: Assembler, fixed: np.ndarray) -> None:
        self._assembler, self._fixed = assembler, fixed
        self._mesh = mesh = assembler.mesh
        self.parts = Parts(mesh)
        self._centres, self._radii = np.zeros((self.parts.count, mesh.gdim)), np.ones(self.parts.count)
        if mesh.block > 1:
            self._measure_parts()
        self.count = len(rigid_motions(mesh.x[:1, : mesh.gdim], mesh.block))
        self._held = self._sum(
            [
                self._gram(T, self._on(T), fixed[mesh.dofs_of(T)])
                for T in mesh.subdomains_where(fixed).tolist()
            ]
        )
        self._held += self._held_by_loops()
        self._is_loose = _unheld(self._held).any(axis=(1, 2))
        self._loose = mesh.subdomains_where(self._is_loose[self.parts.part]).tolist()
        self._reactions = Memo[np.ndarray | None]()
        self._springs = Memo[tuple[np.ndarray, np.ndarray]]()

    def reactions(self, stiffness: BrokenMatrix) -> dict[int, np.ndarray]:
        """Where constants have energy: a row for each component, with the load that a 1 in it makes."""

        def on_subdomain(K: SparseBlock) -> np.ndarray | None:
            block = self._mesh.block
            found = forces(self._mesh, K, np.tile(np.eye(block), (len(K.indptr) - 1) // block))
            return found if found.any() else None

        everywhere = {T: self._reactions(T, on_subdomain, K) for T, K in stiffness.items()}
        return {T: found for T, found in everywhere.items() if found is not None}

    @cached_property
    def anchors(self) -> np.ndarray:
        """Marks a few dofs in each loose part that lies within one subdomain, enough to hold it."""
        mesh, part = self._mesh, self.parts.part
        is_alone = self._is_loose & (np.bincount(part[mesh.copies > 1], minlength=self.parts.count) == 0)
        anchors = np.zeros(len(part), bool)
        for T in mesh.subdomains_where(is_alone[part]).tolist():
            own, motions = part[mesh.dofs_of(T)], self._on(T)
            for number in np.unique(own[is_alone[own]]):
                dofs = np.flatnonzero((own == number) & ~self._fixed[mesh.dofs_of(T)])
                if len(dofs):
                    order = scipy.linalg.qr(motions[:, dofs], mode="r", pivoting=True)[1]
                    anchors[mesh.dofs_of(T)][dofs[order[: self.count]]] = True
        return anchors

    def null_space(self, stiffness: BrokenMatrix) -> NullSpace:
        """The motions that neither the Dirichlet dofs nor the form hold."""
        mesh, count = self._mesh, self.count
        unheld = np.zeros(0)
        if self._is_loose.any():
            springs = [self._springs(T, partial(self._spring_gram, T), stiffness[T]) for T in self._loose]
            unheld = _unheld(self._held + self._sum(springs))
        if not unheld.any():
            return NullSpace(mesh, self.parts, self._fixed, *np.zeros((2, 0, len(mesh.dofs))))

        vectors = np.zeros((count, len(mesh.dofs)))
        for T in self._loose:
            mixes = unheld[self.parts.part[mesh.dofs_of(T)]]
            vectors[:, mesh.dofs_of(T)] = np.einsum("jki,kj->ij", mixes, self._on(T))
        vectors[:, self._fixed] = 0
        moments = times(mesh, self._assembler.mass, vectors)
        gram = [[np.bincount(self.parts.part, v * m, self.parts.count) for v in vectors] for m in moments]
        norms, mixes = np.linalg.eigh(mesh.comm.allreduce(np.array(gram, float)).T)
        is_real = norms > 1e-14 * norms[:, -1:]
        mixes *= np.divide(1, np.abs(norms) ** 0.5, out=np.zeros_like(norms), where=is_real)[:, None]
        mixes = mixes[:, :, is_real.any(axis=0)]
        orthonormal = (
            sum(mixes[self.parts.part, k].T * rows[k] for k in range(count)) for rows in (vectors, moments)
        )
        return NullSpace(mesh, self.parts, self._fixed, *orthonormal)

    def _measure_parts(self) -> None:
        mesh, part, count = self._mesh, self.parts.part[:: self._mesh.block], self.parts.count

        def means(values: np.ndarray) -> np.ndarray:
            sums, nodes = mesh.comm.allreduce(
                np.array([np.bincount(part, w, count) for w in (values, None)], float)
            )
            return sums / nodes

        self._centres = np.column_stack([means(along) for along in self.parts.x.T[: mesh.gdim]])
        self._radii = means(np.square(self.parts.x[:, : mesh.gdim] - self._centres[part]).sum(axis=1)) ** 0.5

    def _held_by_loops(self) -> np.ndarray:
        """A part that runs through the periodic cell can turn only about the direction in which it does."""
        mesh, grams = self._mesh, np.zeros_like(self._held)
        for part, shift in zip(*self.parts.loops):
            direction = shift[None, : mesh.gdim] / np.linalg.norm(shift)
            jumps = rigid_motions(direction, mesh.block) - rigid_motions(0 * direction, mesh.block)
            grams[part] += jumps @ jumps.T
        return grams

    def _on(self, T: int) -> np.ndarray:
        """The motions at a subdomain's dofs. Each part turns about its own centre."""
        mesh = self._mesh
        part = self.parts.part[mesh.dofs_of(T)][:: mesh.block]
        x = (self.parts.x[mesh.nodes_of(T), : mesh.gdim] - self._centres[part]) / self._radii[part, None]
        return rigid_motions(x, mesh.block)

    def _spring_gram(self, T: int, K: SparseBlock) -> tuple[np.ndarray, np.ndarray]:
        """A row of K that resists a motion holds it, as a Dirichlet dof would."""
        mesh, motions = self._mesh, self._on(T)
        blur = np.zeros_like(motions)  # Rotations carry the round-off of the coordinates.
        reach = np.abs(self.parts.x[mesh.nodes_of(T)]).max() + 4 * self.parts.mismatch / NOISE
        blur[mesh.block :] = reach / self._radii[self.parts.part[mesh.dofs_of(T)]]
        resisted = forces(mesh, K, motions, blur)
        return self._gram(T, resisted, resisted.any(axis=0))

    def _gram(self, T: int, columns: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some parts, and for each the Gram matrix of its chosen columns, normalised."""
        part, columns = self.parts.part[self._mesh.dofs_of(T)][chosen], columns[:, chosen]
        columns = columns / np.abs(columns).max(axis=0)
        numbers = np.unique(part)
        return numbers, np.array([(own := columns[:, part == number]) @ own.T for number in numbers])

    def _sum(self, grams: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        total = np.zeros((self.parts.count, self.count, self.count))
        for numbers, each in grams:
            total[numbers] += each.reshape(-1, *total.shape[1:])
        return self._mesh.comm.allreduce(total)


def _unheld(grams: np.ndarray) -> np.ndarray:
    """For each Gram matrix, its null vectors as columns, and zeros for its other eigenvectors."""
    values, vectors = np.linalg.eigh(grams)
    return vectors * (values <= 1e-13 * values[:, -1:])[:, None]
