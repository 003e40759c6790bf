"""The Dirichlet dofs, and the values that conditions give them."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem, la

from ..decomposition.broken import Decomposition
from .spaces import fixed_dofs


class Dirichlet:
    """The conditions, on the broken dofs.

    Attributes:
        bcs: The conditions.
        fixed: Which broken dofs they fix.
    """

    def __init__(self, mesh: Decomposition, bcs: Sequence[fem.DirichletBC]) -> None:
        self._mesh, self.bcs = mesh, bcs
        self._marks = fixed_dofs(mesh.V, bcs)
        self.fixed = mesh.pull(self._marks)

    def values(self, bcs: Sequence[fem.DirichletBC] | None = None) -> np.ndarray:
        """The broken function with the current data at the Dirichlet dofs, and zero elsewhere."""
        bcs = self.bcs if bcs is None else bcs
        if self._mesh.is_anywhere(np.any(fixed_dofs(self._mesh.V, bcs) != self._marks)):
            raise ValueError(
                "bcs may give new values, but only on the space's own Dirichlet dofs. Build a new space."
            )
        return self._read(bcs)

    def values_of_part(self, bc: fem.DirichletBC, name: str) -> np.ndarray:
        """The same for one condition on some of the Dirichlet dofs."""
        if self._mesh.is_anywhere(np.any(fixed_dofs(self._mesh.V, [bc]) & ~self._marks)):
            raise ValueError(
                f"{name} fixes dofs that are not Dirichlet dofs of the space. Build the space with a "
                "condition on all of them, such as the value 0."
            )
        return self._read([bc])

    def _read(self, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
        values = la.vector(self._mesh.V.dofmap.index_map, self._mesh.block).array
        for bc in bcs:
            bc.set(values)
        data = self._mesh.pull(values)
        if self._mesh.is_anywhere(not np.isfinite(data).all()):
            raise ValueError("The Dirichlet data has NaN or infinite values. Check the values in bcs.")
        return data
