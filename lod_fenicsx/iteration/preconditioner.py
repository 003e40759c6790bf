"""The iteration's preconditioner, for a KSP of the user's."""

import numpy as np
from petsc4py import PETSc

from ..runtime.monitor import Monitor
from ..runtime.petsc import destroying
from .systems import System


class FinePreconditioner:
    """The Python context of a PETSc PC on the fine dofs. It solves the interiors exactly."""

    def __init__(self, system: System, monitor: Monitor) -> None:
        self._system, self._monitor = system, monitor

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        mesh, fixed = self._system.stiffness.mesh, self._system.stiffness.fixed
        with self._monitor.phase("iteration"):
            values = mesh.pull(x.array_r)
            (u,) = self._system.approximate((values / mesh.copies)[None])
            y.array[:] = mesh.join(np.where(fixed, values, u))

    applyTranspose = apply  # It is symmetric.

    def attach(self, ksp: PETSc.KSP) -> None:
        with destroying(ksp.getPC()) as pc:
            pc.setType("python")
            pc.setPythonContext(self)
