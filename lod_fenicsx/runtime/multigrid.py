"""BoomerAMG for the matrices of networks: symmetric, with few and negative entries off the diagonal."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .petsc import Options, destroying, options_set

_PREFIX = "lod_network_"
_BOOMERAMG = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_strong_threshold": 0.25,
    "pc_hypre_boomeramg_agg_nl": 1,  # Halves the setup, which costs more than all cycles.
    # Sweeps in opposite directions make a symmetric cycle at half the cost of symmetric sweeps.
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
    "pc_hypre_boomeramg_no_CF": True,
}
# Of the diagonal. Without it, round-off makes an island that conducts far better than its shore singular.
_SHIFT = 1e-14


@contextmanager
def multigrid(matrix: PETSc.Mat, options: Options) -> Iterator[PETSc.KSP]:
    """A KSP with these options, preconditioned by a V-cycle. It takes over the matrix, and shifts it."""
    with destroying(matrix), destroying(PETSc.KSP().create(matrix.comm)) as ksp:
        with destroying(matrix.getDiagonal()) as diagonal:
            diagonal.scale(1 + _SHIFT)
            matrix.setDiagonal(diagonal)
        ksp.setOptionsPrefix(_PREFIX)
        ksp.setOperators(matrix)
        with options_set(_PREFIX, _BOOMERAMG, options):
            ksp.setFromOptions()
            ksp.setUp()
        yield ksp


def anchor(comm: MPI.Comm, matrix: PETSc.Mat, parts: np.ndarray, floats: np.ndarray) -> None:
    """Tie each part that floats, and so is singular, to the ground at its strongest row."""
    with destroying(matrix.getDiagonal()) as diagonal:
        values = diagonal.array
        largest = np.zeros(len(floats))
        np.maximum.at(largest, parts, values)
        comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        rows = np.arange(*matrix.getOwnershipRange())
        is_largest, chosen = values == largest[parts], np.full(len(floats), -1)
        np.maximum.at(chosen, parts[is_largest], rows[is_largest])
        comm.Allreduce(MPI.IN_PLACE, chosen, MPI.MAX)
        is_chosen = floats[parts] & (rows == chosen[parts])
        values[is_chosen] = np.where(values[is_chosen] > 0, 2 * values[is_chosen], 1)
        matrix.setDiagonal(diagonal)
