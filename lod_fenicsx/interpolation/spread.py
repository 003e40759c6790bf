"""Σ_T D_T v_T: functions of single subdomains, joined by their shares of the diagonal."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..correctors.condensation import Condensation
from ..runtime.broken_rows import BrokenRows
from ..runtime.compiled import compiled_in_order, matrix_at
from ..runtime.matrices import ADDRESS, HEIGHT, STRIDE, Matrices
from ..runtime.rows import Ragged, joined, places_in, starts_of


def spread(
    condensation: Condensation, values_on: Callable[[np.ndarray], BrokenRows], some: np.ndarray
) -> BrokenRows:
    """The sums on B of some owned subdomains. `values_on` gives the v_T on B of those that have any.

    All holders of a dof add the same numbers in the same order, so their copies agree to the last bit.
    """
    mesh = condensation.mesh

    def rims(asked: np.ndarray) -> tuple[np.ndarray, np.ndarray, BrokenRows]:
        part = condensation.on(asked)
        return (
            part.names,
            part.diagonals.columns(0, part.kept).entries(),
            values_on(asked).padded(asked, part.kept),
        )

    near = mesh.touching.around(some, 1)
    names, diagonals, parts = zip(*mesh.ownership.ask(near, rims))
    given, touching = BrokenRows.chained(parts), mesh.touching.patches(some, 1)[:, near]
    keys, numbers = np.unique(given.keys, return_inverse=True)
    owners = sp.csr_array((numbers >= 0, numbers, given.starts), shape=(len(near), len(keys)))
    reaching, places = Ragged.of_rows(touching @ owners), near.searchsorted(some)
    sums = Matrices.zeros(np.diff(reaching.starts), given.values.widths[places])
    on_dofs = starts_of(given.values.widths), joined(names), np.concatenate(diagonals)
    _add(
        places,
        *Ragged.of_rows(touching),
        *on_dofs,
        given.starts,
        numbers,
        given.values.table,
        *reaching,
        sums.table,
    )
    return BrokenRows(some, keys[reaching.items], sums)


@compiled_in_order
def _add(
    chosen: np.ndarray,
    touching_starts: np.ndarray,
    touching: np.ndarray,
    dof_starts: np.ndarray,
    names: np.ndarray,
    diagonals: np.ndarray,
    key_starts: np.ndarray,
    keys: np.ndarray,
    given: np.ndarray,
    reaching_starts: np.ndarray,
    reaching: np.ndarray,
    sums: np.ndarray,
) -> None:
    for i in range(len(chosen)):
        own = names[dof_starts[chosen[i]] : dof_starts[chosen[i] + 1]]
        weighted, total = matrix_at(sums[i, ADDRESS], sums[i, HEIGHT], len(own)), np.zeros(len(own))
        for S in touching[touching_starts[i] : touching_starts[i + 1]]:
            places = places_in(names[dof_starts[S] : dof_starts[S + 1]], own)
            rows = places_in(
                keys[key_starts[S] : key_starts[S + 1]], reaching[reaching_starts[i] : reaching_starts[i + 1]]
            )
            values = matrix_at(given[S, ADDRESS], len(rows), given[S, STRIDE])
            for j in range(len(places)):
                if places[j] >= 0:
                    total[places[j]] += diagonals[dof_starts[S] + j]
                    for r in range(len(rows)):
                        weighted[rows[r], places[j]] += diagonals[dof_starts[S] + j] * values[r, j]
        for r in range(len(weighted)):
            for j in range(len(own)):
                weighted[r, j] /= total[j]
