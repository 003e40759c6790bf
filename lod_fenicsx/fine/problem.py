"""The fine problem on a decomposition: its form, its Dirichlet dofs, and its stiffness as that changes."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from ..runtime.versions import stamp
from .assembler import Assembler, FollowedForm
from .assembly import positive_diagonal
from .checks import NOT_FINITE_MESSAGE, check_elements
from .dirichlet import Dirichlet
from .null_space import Motions
from .stiffness import SUMMARY, Stiffness


class FineProblem:
    """The form a with its conditions.

    Attributes:
        fixed: Which broken dofs are Dirichlet dofs.
        stiffness: As of the last `read` that succeeded.
    """

    def __init__(self, assembler: Assembler, a: ufl.Form, bcs: Sequence[fem.DirichletBC]) -> None:
        self.assembler, self.a, self.monitor = assembler, a, assembler.monitor
        self.mesh = mesh = assembler.mesh
        with self.monitor.phase("assembly"):
            self._form = FollowedForm(assembler, a)
            self.dirichlet = Dirichlet(mesh, bcs)
            self.fixed = self.dirichlet.fixed
            self.motions = Motions(assembler, self.fixed)
        self.stiffness = Stiffness(mesh, self.fixed, self.motions, {}, np.zeros(mesh.size, SUMMARY))
        self._geometry = stamp(mesh.V.mesh.geometry.x)

    def check_unmoved(self) -> None:
        if self.mesh.is_anywhere(stamp(self.mesh.V.mesh.geometry.x) != self._geometry):
            raise ValueError("The fine mesh has moved since it was cut into subdomains. Build a new problem.")

    def read(self) -> None:
        """Assemble where the coefficient has changed. If that is refused, the stiffness stays as it was."""
        with self.monitor.phase("assembly"):
            if (chosen := self._form.changes()).any():
                self.stiffness = self._assemble(chosen)
                self._form.settle()

    def _assemble(self, chosen: np.ndarray) -> Stiffness:
        mesh, old = self.mesh, self.stiffness
        summaries = old.summaries.copy()
        doubtful = summaries["doubtful"]

        def check(matrices: np.ndarray) -> None:
            doubts = check_elements(mesh.comm, matrices, self.motions.count)
            for T, own in self._form.by_subdomain(chosen, doubts).items():
                doubtful[T] = own.any()

        blocks, points = self._form.matrices(chosen, check), self._form.point_values
        if mesh.is_anywhere(not all(np.isfinite(values).all() for values in points.values())):
            raise ValueError(NOT_FINITE_MESSAGE.format(name="a"))
        springs = {T: points[T].reshape(-1, mesh.block, mesh.block) for T in blocks if T in points}
        if mesh.is_anywhere(any(abs(s - s.mT).max() > 1e-11 * abs(s).max() for s in springs.values())):
            raise ValueError("A dP term of the form a is not symmetric. Use a symmetric tensor.")
        for T, K in blocks.items():
            diagonal = positive_diagonal(K, mesh.block)
            has_negative = T in springs and np.linalg.eigvalsh(springs[T]).min() < 0
            summaries[T] = stamp(K.data), doubtful[T] or has_negative, diagonal.min(), diagonal.max()

        renewed = {T: K for T, K in blocks.items() if summaries["stamp"][T] != old.stamps[T]}
        summaries = mesh.ownership.gather(summaries[mesh.owned])
        if np.array_equal(summaries["stamp"], old.stamps):
            return old
        return Stiffness(mesh, self.fixed, self.motions, old.blocks | renewed, summaries)
