"""The energy error of a function, from a few multigrid steps on its residual."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..fine.system import FineSystem
from ..runtime.petsc import destroying, options_set, reason_name

PREFIX = "lod_estimate_"


class Estimate(NamedTuple):
    """Relative errors in the energy norm.

    Attributes:
        error: ‖u_h − u‖ / ‖u_h‖.
        of_variation: The same over the least ‖u_h − c‖ of any constant c. Under a reaction or Robin term it
            is the larger, and it alone does not shrink when temperatures are given in kelvin.
    """

    error: float
    of_variation: float


class ErrorEstimator:
    """Approximates e with a(e, v) = L(v) − a(u, v) by CG with BoomerAMG. `close` frees it.

    The energy of CG's iterates rises to that of e, and is close to it long before the residual is small.
    """

    def __init__(self, system: FineSystem, matrix: PETSc.Mat, reduction: float = 1e-3) -> None:
        self._system = system
        self._ksp = PETSc.KSP().create(system.comm)
        self._ksp.setOptionsPrefix(PREFIX)
        self._ksp.setOperators(matrix)
        self._options = {
            "ksp_type": "cg",
            "ksp_norm_type": "natural",
            "ksp_rtol": reduction,
            "ksp_atol": 0,
            "ksp_max_it": 500,
            "pc_type": "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg",
            "pc_hypre_boomeramg_strong_threshold": 0.5 if system.mesh.coarse.reference.dim == 3 else 0.25,
        }

    def __call__(self, load: np.ndarray, u: np.ndarray) -> Estimate:
        """The error of a broken function that has the right Dirichlet values."""
        system, mesh = self._system, self._system.mesh
        residual = mesh.add(system.residual(load, u))
        if not system.comm.allreduce(np.count_nonzero(residual)):
            return Estimate(0.0, 0.0)
        with (
            options_set(PREFIX, self._options),
            destroying(PETSc.Vec().createWithArray(residual, comm=system.comm)) as b,
            destroying(b.duplicate()) as x,
        ):
            self._ksp.setFromOptions()
            self._ksp.solve(b, x)
            if (reason := self._ksp.getConvergedReason()) < 0:
                raise RuntimeError(
                    f"The error could not be estimated: multigrid failed with {reason_name(reason)}. Lower "
                    f"the contrast, or choose another preconditioner with the option -{PREFIX}pc_type."
                )
            error = mesh.pull(x.array_r)
        extremes = [u.max(initial=-np.inf), -u.min(initial=np.inf), np.abs(error).max(initial=0)]
        top, bottom, change = np.max(system.comm.allgather(extremes), axis=0) * [1, -1, 1]
        if max(top - bottom, change) <= 1e-10 * abs(top):  # A constant has no energy, and u is that constant.
            return Estimate(0.0, 0.0)
        size, norm = system.energy(error), system.energy(u + error)
        variation = min(norm, system.energy(system.without_offset(u + error)))
        return Estimate(size / norm, size / variation) if variation else Estimate(0.0, 0.0)

    def close(self) -> None:
        self._ksp.destroy()
