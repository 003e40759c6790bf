"""Σ_T D_T v_T: functions of single subdomains, joined by their shares of the diagonal."""

from collections.abc import Callable

import numpy as np

from ..correctors.condensation import Condensation, Condensed
from ..runtime.compiled import compiled_in_order
from ..runtime.rows import Rows, joined, places_in


def boundary_modes(condensed: Condensed) -> Rows:
    constraints = condensed.constraints
    assert constraints.modes is not None
    return Rows(constraints.keys, constraints.modes.take(condensed.boundary, axis=1))


class Spread:
    """The sums on the boundaries of some subdomains, from each T's own v_T on its boundary.

    All holders of a dof add the same numbers in the same order, so their copies agree to the last bit.
    """

    def __init__(self, condensation: Condensation, values_of: Callable[[int], Rows], some: list[int]) -> None:
        """This is collective."""
        self._touching = condensation.mesh.touching
        self._rims = condensation.mesh.ownership.fetch(
            self._touching.around(np.array(some, int), 1),
            lambda T: (condensation[T].names, condensation[T].diagonal, values_of(T)),
        )

    def keys(self, T: int) -> np.ndarray:
        return np.unique(joined(self._rims[S][2].keys for S in self._touching.of(T)))

    def rows(self, T: int) -> Rows:
        names, keys = self._rims[T][0], self.keys(T)
        weighted, total = np.zeros((len(keys), len(names))), np.zeros(len(names))
        for S in self._touching.of(T):
            other_names, diagonal, (own, values) = self._rims[S]
            _add(
                weighted,
                total,
                keys.searchsorted(own),
                places_in(other_names, names),
                diagonal,
                np.ascontiguousarray(values),
            )
        weighted /= total
        return Rows(keys, weighted)


@compiled_in_order
def _add(
    weighted: np.ndarray,
    total: np.ndarray,
    rows: np.ndarray,
    places: np.ndarray,
    diagonal: np.ndarray,
    values: np.ndarray,
) -> None:
    for j in range(len(places)):
        if places[j] >= 0:
            total[places[j]] += diagonal[j]
            for i in range(len(rows)):
                weighted[rows[i], places[j]] += diagonal[j] * values[i, j]
