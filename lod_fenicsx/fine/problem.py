"""The fine problem on a decomposition: its form, its Dirichlet dofs, and its stiffness as that changes."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from ..runtime.matrices import Matrices
from ..runtime.rows import starts_of
from ..runtime.versions import page_stamps, stamp
from .assembler import Assembler, FollowedForm, Load
from .checks import MAY_BE_INDEFINITE, NOT_FINITE_MESSAGE, VERDICTS, NotDefinite, refuse_bad_cells, verdicts
from .dirichlet import Dirichlet
from .forms import reaction_forms
from .matrix import positive
from .motions import Motions
from .stiffness import SUMMARY, Stiffness


class FineProblem:
    """The form a with its conditions.

    Attributes:
        fixed: Which broken dofs are Dirichlet dofs.
        name: What messages call the form.
        mend: If it is set, it may change each batch of element matrices before they are checked.
    """

    def __init__(self, assembler: Assembler, a: ufl.Form, bcs: Sequence[fem.DirichletBC]) -> None:
        self.assembler, self.a, self.monitor = assembler, a, assembler.monitor
        self.mesh = mesh = assembler.mesh
        self.name = "a"
        self.mend: Callable[[np.ndarray], None] | None = None
        with self.monitor.phase("assembly"):
            self._form = FollowedForm(assembler, a)
            self.dirichlet = Dirichlet(mesh, bcs)
            self.fixed = self.dirichlet.fixed
            self.motions = Motions(assembler, self.fixed)
            self._reactions = [
                Load(assembler, form, "a") for form in reaction_forms(a, self.motions.functions())
            ]
        self._stiffness: Stiffness | None = None
        self._geometry = stamp(mesh.V.mesh.geometry.x)

    @property
    def stiffness(self) -> Stiffness:
        """As of the last `read` that succeeded."""
        assert self._stiffness is not None
        return self._stiffness

    @cached_property
    def is_outer(self) -> np.ndarray:
        """Marks the broken dofs that subdomains share, and enough others that no interior can move freely."""
        return (self.mesh.copies > 1) | self.motions.anchors

    def check_unmoved(self) -> None:
        if self.mesh.is_anywhere(stamp(self.mesh.V.mesh.geometry.x) != self._geometry):
            raise ValueError("The fine mesh has moved since it was cut into subdomains. Build a new problem.")

    def read(self) -> None:
        """Assemble where the coefficient has changed. If that is refused, the stiffness stays as it was."""
        with self.monitor.phase("assembly"):
            if (chosen := self._form.changes()).any():
                self._stiffness = self._assemble(chosen)
                self._form.settle()

    def _assemble(self, chosen: np.ndarray) -> Stiffness:
        mesh, old = self.mesh, self._stiffness
        summaries = old.summaries[mesh.owned] if old else np.zeros(len(mesh.owned), SUMMARY)
        counts, cells = np.zeros(VERDICTS, int), np.diff(mesh.cell_starts)

        def inspect(places: np.ndarray, matrices: np.ndarray) -> None:
            if self.mend:
                self.mend(matrices)
            found = verdicts(matrices, self.motions.count)
            counts[:] += np.bincount(found, minlength=VERDICTS)
            is_doubtful, starts = found == MAY_BE_INDEFINITE, starts_of(cells[places])[:-1]
            summaries["doubtful"][places] = np.logical_or.reduceat(is_doubtful, starts)

        blocks = self._form.matrix(chosen, old.blocks if old else None, inspect)
        refuse_bad_cells(mesh.comm, counts, self.name)
        summaries["doubtful"][self._negative_springs()] = True

        places = mesh.ownership.places(np.flatnonzero(chosen))
        diagonal = positive(blocks.diagonal(places), mesh.block)
        starts = starts_of(np.diff(mesh.dof_starts)[places])[:-1]
        summaries["least"][places] = np.minimum.reduceat(diagonal, starts)
        summaries["largest"][places] = np.maximum.reduceat(diagonal, starts)
        summaries["stamp"][places] = page_stamps(blocks.entries.table, places)
        reactions = np.array([load.vector() for load in self._reactions])
        if len(reactions):  # A weak one can change without changing a bit of the matrix.
            by_dofs = Matrices.side_by_side(reactions, mesh.dof_starts)
            summaries["stamp"][places] += 2 * by_dofs.stamps()[places]
        summaries = mesh.ownership.gather(summaries)
        if old and np.array_equal(summaries["stamp"], old.stamps):
            return old
        return Stiffness(self.fixed, self.motions, blocks, summaries, reactions)

    def _negative_springs(self) -> list[int]:
        """Check the point terms, and tell the places of the subdomains with a negative one."""
        mesh, points = self.mesh, self._form.point_values
        if mesh.is_anywhere(not all(np.isfinite(values).all() for values in points.values())):
            raise ValueError(NOT_FINITE_MESSAGE.format(name=self.name))
        springs = {T: values.reshape(-1, mesh.block, mesh.block) for T, values in points.items()}
        if mesh.is_anywhere(any(abs(s - s.mT).max() > 1e-11 * abs(s).max() for s in springs.values())):
            raise NotDefinite(f"A dP term of the form {self.name} is not symmetric. Use a symmetric tensor.")
        return [T - mesh.owned.start for T, each in springs.items() if np.linalg.eigvalsh(each).min() < 0]
