"""The Dirichlet dofs, and the values that conditions give them."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem, la

from ..decomposition.broken import Decomposition
from ..decomposition.numbering import node_positions
from ..decomposition.periodic import place
from ..runtime.parallel import collective
from .spaces import fixed_dofs

ROUNDING = 3e-5  # of the data's range. So much can a formula differ between two faces with six digits.


class Dirichlet:
    """The conditions, on the broken dofs.

    Attributes:
        bcs: The conditions.
        fixed: Which broken dofs they fix.
    """

    def __init__(self, mesh: Decomposition, bcs: Sequence[fem.DirichletBC]) -> None:
        self._mesh, self.bcs = mesh, bcs
        self._marks = self._fixed_by(bcs)
        self.fixed = mesh.pull(self._marks)

    def values(self, bcs: Sequence[fem.DirichletBC] | None = None) -> np.ndarray:
        """The broken function with the current data at the Dirichlet dofs, and zero elsewhere."""
        bcs = self.bcs if bcs is None else bcs
        if self._mesh.is_anywhere(np.any(self._fixed_by(bcs) != self._marks)):
            raise ValueError(
                "bcs may give new values, but only on the space's own Dirichlet dofs. Build a new space."
            )
        return self._read(bcs)

    def values_of_part(self, bc: fem.DirichletBC, name: str) -> np.ndarray:
        """The same for one condition on some of the Dirichlet dofs."""
        if self._mesh.is_anywhere(np.any(self._fixed_by([bc]) & ~self._marks)):
            raise ValueError(
                f"{name} fixes dofs that are not Dirichlet dofs of the space. Build the space with a "
                "condition on all of them, such as the value 0."
            )
        return self._read([bc])

    def mean_of_images(self, values: np.ndarray) -> np.ndarray:
        """Values at the conditions' dofs, made periodic, as a broken function."""
        mesh, is_set = self._mesh, fixed_dofs(self._mesh.V, self.bcs)
        return mesh.pull(mesh.fold(np.add, values) / mesh.fold(np.add, 1.0 * is_set).clip(min=1))

    def _fixed_by(self, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
        """Marks owned fine dofs. A condition on a node holds for its images too."""
        return self._mesh.fold(np.maximum, fixed_dofs(self._mesh.V, bcs))

    def _read(self, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
        values = la.vector(self._mesh.V.dofmap.index_map, self._mesh.block).array
        for bc in bcs:
            bc.set(values)
        if self._mesh.is_anywhere(not np.isfinite(values[: len(self._marks)]).all()):
            raise ValueError("The Dirichlet data has NaN or infinite values. Check the values in bcs.")
        if self._mesh.periodicity.axes:
            values = self._agreed(values, fixed_dofs(self._mesh.V, bcs))
        return self._mesh.pull(values)

    def _agreed(self, values: np.ndarray, is_set: np.ndarray) -> np.ndarray:
        """The value that the conditions give to a node or to any of its images."""
        mesh = self._mesh
        top = mesh.fold(np.maximum, np.where(is_set, values, -np.inf))
        low = mesh.fold(np.minimum, np.where(is_set, values, np.inf))
        least = min(mesh.comm.allgather(low.min(initial=np.inf)))
        largest = max(mesh.comm.allgather(top.max(initial=-np.inf)))
        allowed = ROUNDING * (largest - least) + 1e-13 * abs(largest) if least <= largest else 0
        with collective(mesh.comm):
            if len(differing := np.flatnonzero(top - low > allowed)):
                dof = differing[0]
                raise ValueError(
                    f"The Dirichlet values differ between two periodic faces: {low[dof]:.8g} and "
                    f"{top[dof]:.8g} at {place(node_positions(mesh.V)[dof // mesh.block, : mesh.gdim])} and "
                    "opposite it. Give both the same value. For a mean gradient, solve for the periodic "
                    "rest, and put the gradient into L."
                )
        return np.where(low <= top, top, 0)
