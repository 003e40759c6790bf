"""The unknowns of a linear system: all free dofs, or the skeleton that the elimination leaves."""

import numpy as np

from ..decomposition.broken import Decomposition
from ..runtime.parallel import Route, start_and_total


class Unknowns:
    """Some broken dofs, with one entry for all the copies that a rank has of each. Vectors are rows.

    A load has its whole value in each rank's entry. The rank of a dof's first holder owns it.

    Attributes:
        copies: The broken dofs.
        at: The entry of each.
        names: For each entry, a number on which all ranks agree. They ascend by class, a nested dissection.
        numbers: For each entry, its row in a distributed matrix.
        owned: The entries that this rank owns.
        size, total: The number of entries on this rank, and of unknowns on all ranks.
    """

    def __init__(self, mesh: Decomposition, copies: np.ndarray) -> None:
        self.comm, self.copies = mesh.comm, copies
        names = mesh.classes[copies] * np.int64(mesh.fine_dofs) + mesh.dofs[copies]
        self.names, at = np.unique(names, return_inverse=True)
        self.at, self.size = at.astype(np.int32), len(self.names)
        self.classes = self.names // mesh.fine_dofs
        owners = mesh.ownership.ranks[mesh.holders.indices[mesh.holders.indptr[self.classes]]]
        is_owned = owners == mesh.comm.rank
        self.owned, self._ghosts = np.flatnonzero(is_owned), np.flatnonzero(~is_owned)
        self._route = Route(mesh.comm, owners[self._ghosts])
        self._asked = self.names.searchsorted(self._route.send(self.names[self._ghosts]))
        first, self.total = start_and_total(mesh.comm, len(self.owned))
        self.numbers = self.spread(first + np.arange(len(self.owned))[None])[0]

    def add(self, broken: np.ndarray) -> np.ndarray:
        """The sums over the copies, for rows of broken loads."""
        return self.add_copies(broken[:, self.copies])

    def add_copies(self, rows: np.ndarray) -> np.ndarray:
        """The same for rows with a value for each of the `copies`."""
        return self.complete(np.array([np.bincount(self.at, row, self.size) for row in rows], float))

    def complete(self, rows: np.ndarray) -> np.ndarray:
        """Add up the ranks' parts, in place."""
        if self.comm.size > 1:
            for row, received in zip(rows, self._route.send(rows[:, self._ghosts].T).T):
                np.add.at(row, self._asked, received)
            self._update_ghosts(rows)
        return rows

    def spread(self, owned: np.ndarray) -> np.ndarray:
        """Whole rows, from their owned entries."""
        if self.comm.size == 1:
            return owned
        rows = np.empty((len(owned), self.size), owned.dtype)
        rows[:, self.owned] = owned
        self._update_ghosts(rows)
        return rows

    def dot(self, loads: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Row by row."""
        if self.comm.size == 1:
            return np.vecdot(loads, values)
        return self.comm.allreduce(np.vecdot(loads.take(self.owned, 1), values.take(self.owned, 1)))

    def _update_ghosts(self, rows: np.ndarray) -> None:
        rows[:, self._ghosts] = self._route.reply(rows[:, self._asked].T).T
