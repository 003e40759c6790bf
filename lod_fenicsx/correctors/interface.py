"""The dofs on the subdomains' boundaries, and the sums over their copies."""

import numpy as np

from ..runtime.parallel import Route, start_and_total
from ..runtime.rows import joined
from .condensation import Condensation


class Interface:
    """The copies of the shared dofs on this rank.

    Attributes:
        places: Where the copies of those dofs lie in a skeleton vector.
        size: The number of distinct dofs on all ranks.
        shares: D_T, the part of the diagonal that each copy has.
    """

    def __init__(self, condensation: Condensation) -> None:
        mesh, subdomains = condensation.mesh, condensation.subdomains
        self.places = joined(
            condensation.slices[T].start + np.arange(len(each.names)) for T, each in subdomains.items()
        )
        names = joined(each.names for each in subdomains.values())
        first_holders = mesh.holders.indices[mesh.holders.indptr[names // mesh.fine_dofs]]
        self._route = Route(mesh.comm, mesh.ownership.ranks[first_holders])
        distinct, self._numbers = np.unique(self._route.send(names), return_inverse=True)
        self._first, self.size = start_and_total(mesh.comm, len(distinct))
        diagonal = np.concatenate([np.zeros(0), *(each.diagonal for each in subdomains.values())])
        self.shares = diagonal / self.sum(diagonal)

    def numbers(self) -> np.ndarray:
        """A global number for each copy, from 0 to `size`."""
        return self._route.reply(self._first + self._numbers)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """For each copy, the sum over all copies of its dof."""
        sums = np.bincount(self._numbers, self._route.send(values)).astype(float, copy=False)
        return self._route.reply(sums[self._numbers])
