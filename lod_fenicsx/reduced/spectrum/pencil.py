"""The two forms of a(u, v) = λ m(u, v) on the fine space, less the modes that are known."""

import numpy as np
import scipy.linalg

from ...fine.matrix import BrokenMatrix
from ...fine.stiffness import Stiffness
from ...iteration.accuracy import Default, FineSolver


class Pencil:
    """Vectors are rows, with an entry for each free dof that this rank owns. All calls are collective.

    Attributes:
        rigid: The motions without energy, orthonormal in m. Their eigenvalue is zero.
        modes: The other known modes, orthonormal in m. Like those motions, they count as having no mass.
    """

    def __init__(self, fine: FineSolver, stiffness: Stiffness, mass: BrokenMatrix) -> None:
        self._fine, self._stiffness, self._mass = fine, stiffness, mass
        self.unknowns, self.comm = fine.systems.free, stiffness.mesh.comm
        self._random = np.random.default_rng(self.comm.rank)
        self._check_symmetry()
        self.rigid = stiffness.null_space.orthonormal_in(mass)
        self._springs = stiffness.null_space.terms(stiffness.diagonal)
        self._diagonals = self._summed(np.array([stiffness.diagonal, np.abs(mass.diagonal())]))
        self.modes, self._moments = np.zeros((2, 0, len(self.unknowns.owned)))

    def broken(self, rows: np.ndarray) -> np.ndarray:
        functions = np.zeros((len(rows), len(self._stiffness.fixed)))
        functions[:, self.unknowns.copies] = self.unknowns.spread(rows)[:, self.unknowns.at]
        return functions

    def unbroken(self, functions: np.ndarray) -> np.ndarray:
        rows = np.empty((len(functions), self.unknowns.size))
        rows[:, self.unknowns.at] = functions[:, self.unknowns.copies]
        return rows[:, self.unknowns.owned]

    def products(self, loads: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.comm.allreduce(loads @ rows.T)

    def forces(self, rows: np.ndarray) -> np.ndarray:
        """a(x, ·), with the least round-off."""
        return self._summed(np.array([*map(self._stiffness.times, self.broken(rows))]))

    def metric(self, rows: np.ndarray) -> np.ndarray:
        """An inner product that is a(x, ·) for what `solve` gives.

        It has springs on the null space, where round-off would else grow unseen from step to step.
        """
        stiffness, (u,) = self._stiffness, self.broken(rows)
        load, null = (
            stiffness.times(u) if stiffness.weak.size else stiffness.blocks.times(u),
            stiffness.null_space,
        )
        if null.size:
            load += null.load(self._springs * null.amounts(u))
        return self._summed(load[None])

    def moments(self, rows: np.ndarray) -> np.ndarray:
        """m(x, ·)"""
        return self._summed(self._mass.times(self.broken(rows)))

    def less_rigid(self, rows: np.ndarray) -> np.ndarray:
        if not self.rigid.size:
            return rows
        return self.unbroken(np.array([*map(self.rigid.normalised, self.broken(rows))]))

    def new_part(self, rows: np.ndarray) -> np.ndarray:
        """The functions less their parts along the known modes."""
        rows = self.less_rigid(rows)
        return rows - self.products(rows, self._moments) @ self.modes

    def new_moments(self, rows: np.ndarray) -> np.ndarray:
        """m(x, ·) for the new part of x. The second projection takes away the round-off of the first."""
        return self._less_known(self.moments(self.new_part(rows)))

    def solve(self, loads: np.ndarray, tolerance: float, expected: int) -> np.ndarray:
        shared = self.broken(loads) / self._stiffness.mesh.copies
        return self.unbroken(self._fine.solve(self._stiffness, shared, None, Default(tolerance), expected)[0])

    def noise(self) -> np.ndarray:
        """A load whose solution holds every mode that is not known."""
        load = np.sqrt(self._diagonals[:1]) * self._random.standard_normal(len(self.unknowns.owned))
        return self._less_known(load)

    def has_new_mass(self, rows: np.ndarray) -> np.ndarray:
        """Whether the mass of each function's new part is more than round-off."""
        new = self.new_part(self.new_part(rows))
        round_off = (1e-13 * new**2 + 1e-26 * rows**2) @ self._diagonals[1]
        masses, round_off = self.comm.allreduce(np.array([np.vecdot(self.moments(new), new), round_off]))
        return np.abs(masses) > round_off

    def ritz_pairs(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ascending positive eigenvalues on the span of some functions, and their modes of mass 1."""
        energies, masses = self.products(self.forces(rows), rows), self.products(self.moments(rows), rows)
        scales = 1 / np.sqrt(np.abs(energies.diagonal()).clip(1e-300))
        norms, mixes = np.linalg.eigh(scales[:, None] * energies * scales)
        is_independent = norms > 1e-10
        mixes = scales[:, None] * mixes[:, is_independent] / np.sqrt(norms[is_independent])
        inverses, turns = scipy.linalg.eigh(mixes.T @ masses @ mixes)
        order = np.flatnonzero(inverses > 0)[::-1]
        return 1 / inverses[order], (mixes @ turns[:, order] / np.sqrt(inverses[order])).T @ rows

    def norms(self, rows: np.ndarray) -> np.ndarray:
        return np.array([*map(self._stiffness.energy, self.broken(rows))])

    def add(self, modes: np.ndarray) -> None:
        self.modes = np.vstack([self.modes, modes])
        self._moments = np.vstack([self._moments, self.moments(modes)])

    def _less_known(self, loads: np.ndarray) -> np.ndarray:
        return loads - self.products(loads, self.modes) @ self._moments

    def _summed(self, loads: np.ndarray) -> np.ndarray:
        return self.unknowns.add(loads)[:, self.unknowns.owned]

    def _check_symmetry(self) -> None:
        """On two random functions."""
        x = self._random.standard_normal((2, len(self._stiffness.fixed)))
        one, other = self._mass.times(x) * x[::-1]
        size, skew = self.comm.allreduce(np.array([one @ one, np.sum(one - other)]))
        if not size or abs(skew) > 1e-10 * size**0.5:
            raise ValueError("The form m must be symmetric and not zero, such as u * v * dx.")
