"""The matrix of any bilinear form, and what a few products tell of it."""

from functools import cached_property

import numpy as np
import ufl

from ..decomposition.broken import Decomposition, unrolled
from ..fine.assembler import FollowedForm
from ..fine.checks import NOT_FINITE_MESSAGE
from ..fine.matrix import BrokenMatrix
from ..fine.problem import FineProblem
from ..fine.stiffness import Stiffness
from ..runtime.rows import ranges


class Operator:
    """It never changes. All calls are collective."""

    def __init__(self, blocks: BrokenMatrix, fixed: np.ndarray) -> None:
        self.blocks, self.fixed, self.mesh = blocks, fixed, blocks.mesh

    def residual(self, load: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The broken vector of L − a(u, ·), without its entries at Dirichlet dofs."""
        if self.mesh.is_anywhere(u.any()):
            load = load - self.blocks.times_precisely(u)
        return np.where(self.fixed, 0, load)

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.blocks.diagonal()

    @cached_property
    def is_symmetric(self) -> bool:
        """On every subdomain."""
        scales, comm = np.abs(self.diagonal) ** 0.5, self.mesh.comm
        rows = np.random.default_rng(comm.rank).normal(size=(2, len(scales)))
        rows = np.divide(rows, scales, out=np.zeros_like(rows), where=scales > 0)
        products = self.blocks.times(rows)
        one, other = rows[0] * products[1], rows[1] * products[0]
        skew, squares = comm.allreduce(np.array([np.sum(one - other), one @ one]))
        return bool(abs(skew) <= 1e-11 * squares**0.5)

    def unit_of(self, stiffness: Stiffness) -> float:
        """Roughly what turns P's units into this matrix's. A user's P may have others than the form."""
        own, of_P = self.mesh.comm.allreduce(np.abs([self.diagonal, stiffness.diagonal]).sum(axis=1))
        return float(own / of_P)

    def shares_null_space(self, stiffness: Stiffness) -> bool:
        """Whether the motions without energy are null vectors of this matrix and of its transpose too."""
        null_space, mesh = stiffness.null_space, self.mesh
        if not null_space.size or self.blocks is stiffness.blocks:
            return True
        sizes = np.abs(self.diagonal) + 1e-300
        x = np.where(self.fixed, 0, noise(mesh) / mesh.pull(mesh.add(sizes)))
        forces = self.blocks.times_precisely(x)
        for z in null_space.vectors:
            products = [z @ forces, x @ self.blocks.times_precisely(z), np.abs(z * x) @ sizes]
            *both_sides, terms = mesh.comm.allreduce(np.array(products))
            if np.abs(both_sides).max() > 1e-13 * terms:
                return False
        return True


class FollowedOperator:
    """A form on the subdomains of a problem, assembled again only where its data has changed."""

    def __init__(self, problem: FineProblem, form: ufl.Form, name: str) -> None:
        self._problem, self._name = problem, name
        with problem.monitor.phase("assembly"):
            self._form = FollowedForm(problem.assembler, form)
        self._latest: Operator | None = None

    def read(self) -> Operator:
        mesh, old = self._problem.mesh, self._latest
        with self._problem.monitor.phase("assembly"):
            if (chosen := self._form.changes()).any():
                blocks = self._form.matrix(chosen, old.blocks if old else None, self._inspect)
                if mesh.is_anywhere(not np.isfinite(blocks.entries.joined().sum())):
                    raise ValueError(NOT_FINITE_MESSAGE.format(name=self._name))
                self._latest = Operator(blocks, self._problem.fixed)
                self._form.settle()
        assert self._latest
        return self._latest

    def _inspect(self, places: np.ndarray, matrices: np.ndarray) -> None:
        """A power of a gradient is NaN on a cell with Dirichlet dofs alone, where it does no harm."""
        if not np.isfinite(matrices.sum()):
            mesh = self._problem.mesh
            dofs = unrolled(mesh.cells[ranges(mesh.cell_starts, places)], mesh.block)
            matrices[self._problem.fixed[dofs].all(axis=1)] = 0


def noise(mesh: Decomposition) -> np.ndarray:
    """A broken function with random values."""
    size = mesh.V.dofmap.index_map.size_local * mesh.block
    return mesh.pull(np.random.default_rng(mesh.comm.rank).normal(size=size))
