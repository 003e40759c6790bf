"""A solution from the basis, from the accurate solver, or from one after the other."""

import numpy as np

from ..fine.assembler import in_parts
from ..iteration.accuracy import Convergence, check_tolerance
from ..multiscale.method import Method
from ..multiscale.responses import Responses


def solve_within(
    method: Method,
    loads: np.ndarray,
    data: np.ndarray,
    tolerance: float | None,
    rhs_correction: bool = True,
    responses: Responses | None = None,
    builds_basis: bool = False,
) -> tuple[np.ndarray, list[Convergence]]:
    """For rows of balanced broken loads and of Dirichlet values.

    With a tolerance, the basis gives the start if it is there already, or if the caller `builds_basis`.
    """
    check_tolerance(tolerance)
    fine, data = method.fine, np.broadcast_to(data, loads.shape)
    if tolerance is not None and not (builds_basis or method.has_basis):
        return fine.solve(method.stiffness, loads, data, tolerance)
    options = rhs_correction, responses, tolerance is not None
    u = np.array([method.solve(in_parts(method.mesh, L), g, *options) for L, g in zip(loads, data)])
    return (u, []) if tolerance is None else fine.improve(method.stiffness, loads, u, tolerance)
