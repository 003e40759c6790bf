"""The numbers of a query to a tolerance, from fine solutions for its inputs or for its outputs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..decomposition.broken import Decomposition
from ..fine.stiffness import Stiffness
from ..iteration.accuracy import BLOCK, Convergence, FineSolver
from ..multiscale.responses import Inputs


class Side(NamedTuple):
    """Rows of broken loads and of their Dirichlet values: the inputs, or the outputs' adjoint problems."""

    loads: sp.csr_array
    data: sp.csr_array

    @classmethod
    def of(cls, mesh: Decomposition, inputs: Inputs, count: int) -> "Side":
        matrices = []
        for stacked in inputs:
            entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
            for T, (keys, values) in stacked.items():
                rows, columns = values.nonzero()
                entries.append((values[rows, columns], keys[rows], mesh.dofs_of(T).start + columns))
            values, *places = map(np.concatenate, zip(*entries))
            matrices.append(sp.csr_array((values, places), shape=(count, len(mesh.dofs))))
        return cls(*matrices)


def accurate_answers(
    fine: FineSolver, stiffness: Stiffness, inputs: Side, outputs: Side, tolerance: float
) -> tuple[np.ndarray, list[Convergence]]:
    """This rank's part of the matrix [output, input]. The last input holds the space's own boundary values.

    An output of u is ℓ(u) + L(z) − a(u, z). One of u and z must be a solution, and the other needs only its
    Dirichlet values. The formula is symmetric, so either side can be the one that is solved.
    """
    reports: list[Convergence] = []

    def solutions(side: Side, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each row's number, solution and residual."""
        for first in range(0, len(rows), BLOCK):
            some = rows[first : first + BLOCK]
            loads, data = (each[some].toarray() for each in side)
            balanced = np.array([*map(stiffness.null_space.balanced, loads)])
            found, convergence = fine.solve(stiffness, balanced, data, tolerance, len(rows) - first)
            reports.extend(convergence)
            for row, load, u in zip(some, loads, found):
                yield row, u, load - stiffness.times(u)

    count, own = outputs.loads.shape[0], inputs.loads.shape[0] - 1
    matrix = np.zeros((count, own + 1))
    has_own_values = stiffness.mesh.is_anywhere(inputs.data[[own]].nnz > 0)
    by_adjoints = count < own
    if by_adjoints:
        for j, z, residual in solutions(outputs, np.arange(count)):
            matrix[j, :own] = (inputs.loads @ z + inputs.data @ residual)[:own]
    for i, u, residual in solutions(inputs, np.arange(own if by_adjoints else 0, own + has_own_values)):
        matrix[:, i] = outputs.loads @ u + outputs.data @ residual
    return matrix, reports
