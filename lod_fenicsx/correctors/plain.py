"""The reference patch solver: PETSc gets the whole saddle-point system."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..runtime.petsc import Solver, serial_matrix
from ..runtime.rows import Rows
from .condensation import Condensed, Seeds
from .skeleton import Block, Skeleton


class Task(NamedTuple):
    """One operator's part of a patch problem."""

    multipliers: np.ndarray  # those whose rows of C are used
    rows: slice  # its right-hand sides


class PlainPatches:
    """Solves `[K Cᵀ; C 0]` on all the dofs of a patch."""

    flops = 0.0  # not counted

    @staticmethod
    def block(condensed: Condensed) -> Block:
        dofs = np.concatenate([condensed.boundary, condensed.interior])
        C = sp.csr_array(condensed.functionals[: condensed.multipliers, dofs])
        K, relaxed = condensed.K.tocsr()[dofs][:, dofs], -condensed.relaxation * sp.eye_array(C.shape[0])
        return Block.of(condensed, dofs, sp.block_array([[K, C.T], [C, relaxed]]).tocoo())

    @staticmethod
    def right_hand_sides(condensed: Condensed, seeds: Seeds) -> Rows:
        """On the variables of the subdomain's block."""
        b, F = len(condensed.boundary), condensed.functionals
        values = np.zeros((len(seeds.keys), condensed.size))
        values[:, condensed.boundary] = seeds.traces[:, :b]
        loads = (
            (0 if seeds.loads is None else seeds.loads) - condensed.K.times(values) - seeds.traces[:, b:] @ F
        )
        misses = seeds.targets - values @ F[: condensed.multipliers].T
        return Rows(
            seeds.keys, np.hstack([loads[:, condensed.boundary], loads[:, condensed.interior], misses])
        )

    def __init__(self, skeleton: Skeleton, solver: Solver, patches: list[np.ndarray]) -> None:
        self._skeleton, self._solver, self._patches = skeleton, solver, patches

    def solve(
        self, number: int, active: np.ndarray, loaded: list[int], tasks: list[Task], x: np.ndarray
    ) -> None:
        """On one patch, replace the right-hand sides in x, from the `loaded` subdomains, by the solutions."""
        skeleton, patch = self._skeleton, self._patches[number]
        blocks = [(skeleton.blocks[T].matrix, skeleton.slots[skeleton.variables.at(T)]) for T in patch]
        entries = [(matrix.data, slots[matrix.row], slots[matrix.col]) for matrix, slots in blocks]
        all_values, all_rows, all_columns = (np.concatenate(part) for part in zip(*entries))
        dofs = np.flatnonzero(active < skeleton.dofs)
        for multipliers, own in tasks:
            used = np.concatenate([dofs, skeleton.slots[multipliers]])
            rhs, x[own] = x[own, used], 0
            if not len(used):
                continue
            place = np.full(x.shape[1], -1)
            place[used] = np.arange(len(used))
            kept = (place[all_rows] >= 0) & (place[all_columns] >= 0)
            values, i, j = all_values[kept], place[all_rows[kept]], place[all_columns[kept]]

            # Scale a dof by its K_jj and a multiplier by Σ_j C_zj² / K_jj, so that units do not matter.
            weights = np.abs(np.bincount(i, values * (i == j), len(used)))
            in_C = (i >= len(dofs)) & (j < len(dofs))
            weights += np.bincount(i[in_C], values[in_C] ** 2 / weights[j[in_C]], len(used))
            scale = weights**-0.5
            matrix = sp.coo_array((values * scale[i] * scale[j], (i, j)), shape=(len(used),) * 2)
            self._solver.factorise(serial_matrix(matrix))
            x[own, used] = self._solver.solve(rhs * scale) * scale
