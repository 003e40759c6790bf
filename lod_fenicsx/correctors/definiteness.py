"""Whether a form is definite, but for its known null space, where its element matrices cannot tell."""

from contextlib import closing

import numpy as np
import scipy.sparse as sp

from ..runtime.memory import require_memory
from ..runtime.parallel import share
from ..runtime.petsc import DEFINITE, Solver, summed_matrix
from .condensation import Condensation
from .dense import NOT_DEFINITE
from .interface import Interface

BYTES_PER_ENTRY = 80  # of the Schur complements: their copies on the way to PETSc, and the factor


def check_definite(condensation: Condensation) -> None:
    """The interiors have passed a Cholesky factorisation, so the Schur complement on the skeleton decides."""
    comm, subdomains = condensation.mesh.comm, condensation.subdomains.values()
    interface = Interface(condensation)
    if not (size := interface.size):
        return
    needed = BYTES_PER_ENTRY * sum(len(each.boundary) ** 2 for each in subdomains)
    remedy = "Only forms with negative terms or reduced quadrature need it. Use more machines."
    require_memory(comm, needed, "The check that the form is definite", remedy)
    numbers = interface.numbers()

    # A tiny shift makes each null vector count as a negative eigenvalue.
    uppers = (each.boundary_schur() for each in subdomains)
    blocks = [S + np.triu(S, 1).T - np.diag(1e-14 * each.diagonal) for S, each in zip(uppers, subdomains)]
    local = sp.coo_array(sp.block_diag([sp.coo_array((0, 0)), *blocks]))
    entries = sp.coo_array((local.data, (numbers[local.row], numbers[local.col])), shape=(size, size))
    own = share(comm, size)
    with (
        closing(Solver(comm, "the skeleton", "lod_definite_", DEFINITE, None)) as solver,
        solver.configured(),
    ):
        solver.factorise(summed_matrix(comm, (own.stop - own.start,) * 2, entries))
        negative = solver.negative_pivots()
    if negative > condensation.stiffness.null_space.size:
        raise ValueError(NOT_DEFINITE)
