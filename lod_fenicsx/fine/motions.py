"""The rigid motions of each part of the domain, and which of them nothing holds."""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations

import numpy as np
import scipy.linalg
from dolfinx import fem

from ..decomposition.parts import Parts
from .assembler import Assembler
from .matrix import BrokenMatrix
from .null_space import NullSpace, mixed

NOISE = 1e-14  # of a row of K times a motion, relative to the terms that cancel in it, for degree 1


def rigid_motions(x: np.ndarray, block: int) -> np.ndarray:
    """Rows with a constant in each component, and with the rotations if these are the components of x."""
    return _motions_along(x.repeat(block, axis=0), np.tile(np.arange(block), len(x)), block)


def _motions_along(x: np.ndarray, components: np.ndarray, block: int) -> np.ndarray:
    """The same, with one given component at each point."""
    planes = combinations(range(block), 2) if block == x.shape[1] else []
    shifts = [1.0 * (components == i) for i in range(block)]
    return np.array([*shifts, *(shifts[j] * x[:, i] - shifts[i] * x[:, j] for i, j in planes)])


class Motions:
    """The rigid motions of each part, and what holds them. All of it but `loose` is topology."""

    def __init__(self, assembler: Assembler, fixed: np.ndarray) -> None:
        self._assembler, self._fixed = assembler, fixed
        self._mesh = mesh = assembler.mesh
        self.parts = Parts(mesh)
        self._centres, self._radii = np.zeros((self.parts.count, mesh.gdim)), np.ones(self.parts.count)
        if mesh.block > 1:
            self._measure_parts()
        self.count = len(rigid_motions(mesh.x[:1, : mesh.gdim], mesh.block))
        held = np.flatnonzero(fixed)
        self._held = self._grams(self._at(held), held) + self._held_by_loops()
        self._is_loose = _unheld(self._held).any(axis=(1, 2))
        self._latest: tuple[np.ndarray, NullSpace] | None = None

    @cached_property
    def anchors(self) -> np.ndarray:
        """Marks a few dofs in each loose part that lies within one subdomain, enough to hold it."""
        mesh, part = self._mesh, self.parts.part
        is_alone = self._is_loose & (np.bincount(part[mesh.copies > 1], minlength=self.parts.count) == 0)
        anchors = np.zeros(len(part), bool)
        dofs = np.flatnonzero(is_alone[part] & ~self._fixed)
        dofs = dofs[np.argsort(part[dofs], kind="stable")]
        for own in np.split(dofs, np.flatnonzero(np.diff(part[dofs])) + 1) if len(dofs) else ():
            order = scipy.linalg.qr(self._at(own), mode="r", pivoting=True)[1]
            anchors[own[order[: self.count]]] = True
        return anchors

    def functions(self) -> Iterator[fem.Function]:
        """The constants, and the rotations too unless Dirichlet dofs hold every part."""
        count = self.count if self._is_loose.any() else self._mesh.block
        yield from map(self._mesh.function, self._at(np.arange(len(self._fixed)))[:count])

    def loose(self, K: BrokenMatrix, reactions: np.ndarray) -> tuple[NullSpace, NullSpace]:
        """The motions that nothing holds, and those that only weak reactions or springs do.

        `reactions` has the loads that such terms make of the first `functions`.
        """
        none = NullSpace(self._mesh, self.parts, self._fixed, *np.zeros((2, 0, len(self._fixed))))
        if not self._is_loose.any():
            return none, none
        motions = self._at(np.arange(len(self._fixed)))
        springs = np.zeros_like(motions)
        if len(reactions):
            springs[: len(reactions)] = reactions
        strained = self._held + self._resistance(self._strain_forces(K, springs, motions))
        free = _unheld(strained + self._resistance(springs))
        null = self._null_space(free, motions) if free.any() else none
        if not self._mesh.is_anywhere(springs.any()):
            return null, none
        vectors, forces = (mixed(self.parts, _unheld(strained), rows) for rows in (motions, springs))
        return null, null.weakly_held(vectors * ~self._fixed, forces, np.abs(K.diagonal()))

    def _null_space(self, free: np.ndarray, motions: np.ndarray) -> NullSpace:
        projectors = free @ free.mT
        if self._latest is None or np.abs(projectors - self._latest[0]).max() > 1e-14:
            vectors, mass = mixed(self.parts, free, motions) * ~self._fixed, self._assembler.new_mass()
            self._latest = projectors, NullSpace.spanned_by(self.parts, self._fixed, vectors, mass)
        return self._latest[1]

    def _measure_parts(self) -> None:
        mesh, part, count = self._mesh, self.parts.part[:: self._mesh.block], self.parts.count

        def means(values: np.ndarray) -> np.ndarray:
            own = np.array([np.bincount(part, values, count), np.bincount(part, None, count)], float)
            sums, nodes = mesh.comm.allreduce(own)
            return sums / nodes

        self._centres = np.column_stack([means(along) for along in self.parts.x.T[: mesh.gdim]])
        self._radii = means(np.square(self.parts.x[:, : mesh.gdim] - self._centres[part]).sum(axis=1)) ** 0.5

    def _held_by_loops(self) -> np.ndarray:
        """A part that runs through the periodic cell can turn only about the direction in which it does."""
        mesh, grams = self._mesh, np.zeros((self.parts.count, self.count, self.count))
        for part, shift in zip(*self.parts.loops):
            direction = shift[None, : mesh.gdim] / np.linalg.norm(shift)
            jumps = rigid_motions(direction, mesh.block) - rigid_motions(0 * direction, mesh.block)
            grams[part] += jumps @ jumps.T
        return grams

    def _at(self, dofs: np.ndarray) -> np.ndarray:
        """The motions at some broken dofs. Each part turns about its own centre."""
        mesh, part = self._mesh, self.parts.part[dofs]
        nodes, components = np.divmod(dofs, mesh.block)
        x = (self.parts.x[nodes, : mesh.gdim] - self._centres[part]) / self._radii[part, None]
        return _motions_along(x, components, mesh.block)

    def _strain_forces(self, K: BrokenMatrix, springs: np.ndarray, motions: np.ndarray) -> np.ndarray:
        """What the gradient terms make of the motions, with zeros in place of round-off."""
        mesh, forces, turns = self._mesh, np.zeros_like(motions), motions[self._mesh.block :]
        if len(turns):
            reach = np.abs(self.parts.x).max(axis=1) + 4 * self.parts.mismatch / NOISE
            blur = reach.repeat(mesh.block) / self._radii[self.parts.part] + 1  # from that of the coordinates
            terms = K.sizes_times(np.abs(turns) + blur)
            terms += (1 + mesh.cancelled) * np.abs(K.diagonal())  # Entries may themselves be round-off.
            found = K.times(turns) - springs[mesh.block :]
            forces[mesh.block :] = found * (np.abs(found) > NOISE * mesh.V.ufl_element().degree ** 2 * terms)
        return forces

    def _resistance(self, forces: np.ndarray) -> np.ndarray:
        """A row with a force holds a motion as a Dirichlet dof would, unless the force is round-off.

        It is that at the corners of a quadratic cell, whose functions have no mean.
        """
        sizes, starts = np.abs(forces).max(axis=0), self._mesh.dof_starts
        largest = np.maximum.reduceat(sizes.reshape(-1, self._mesh.block), starts[:-1] // self._mesh.block)
        level = 1e-12 * largest.repeat(np.diff(starts) // self._mesh.block, axis=0).ravel()
        resisting = np.flatnonzero(sizes > level * (self._mesh.block > 1))
        return self._grams(forces[:, resisting], resisting)

    def _grams(self, columns: np.ndarray, dofs: np.ndarray) -> np.ndarray:
        """For each part, the Gram matrix of the normalised columns that belong to its dofs."""
        columns, part = columns / np.abs(columns).max(axis=0), self.parts.part[dofs]
        grams = [[np.bincount(part, a * b, self.parts.count) for a in columns] for b in columns]
        return self._mesh.comm.allreduce(np.array(grams, float)).T


def _unheld(grams: np.ndarray) -> np.ndarray:
    """For each Gram matrix, its null vectors as columns, and zeros for its other eigenvectors."""
    values, vectors = np.linalg.eigh(grams)
    return vectors * (values <= 1e-13 * values[:, -1:])[:, None]
