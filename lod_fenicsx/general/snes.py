"""PETSc's SNES, with our residual, corrections and test. Its vectors hold DOLFINx's owned dofs."""

from functools import partial

import numpy as np
from petsc4py import PETSc

from ..decomposition.broken import Decomposition
from ..runtime.petsc import Options, Owner, destroying, options_set
from .newton import Failure, Newton, Step

DEFAULTS = {"snes_type": "newtonls", "snes_linesearch_type": "none", "snes_max_it": 100}
Reason = PETSc.SNES.ConvergedReason
CAUSES = {
    Reason.DIVERGED_MAX_IT: "the steps that `snes_max_it` allows have run out.",
    Reason.DIVERGED_LINE_SEARCH: "the line search of `snes_linesearch_type` has failed. Leave that out.",
}
NOT_FINITE = (
    "the residual F has NaN or infinite entries. Check its coefficients, and start from values of u for "
    "which it is defined."
)


class Snes:
    """Attributes:
    snes: It is destroyed with this object.
    """

    def __init__(self, mesh: Decomposition, newton: Newton, prefix: str, options: Options) -> None:
        self._mesh, self._newton, self._calls = mesh, newton, _Calls(mesh, newton)
        sizes, calls = (mesh.V.dofmap.index_map.size_local * mesh.block, None), self._calls
        self.snes = snes = PETSc.SNES().create(mesh.comm)
        matrix = PETSc.Mat().createPython((sizes, sizes), calls, mesh.comm)
        self._x, residual = matrix.createVecs()
        self._owner = Owner(mesh.comm, partial(_destroy, snes, matrix, self._x, residual))
        snes.setOptionsPrefix(prefix)
        snes.setFunction(calls.residual, residual)
        snes.setJacobian(lambda *_: None, matrix)  # The test has assembled it, to find the correction.
        with destroying(snes.getKSP()) as ksp:
            ksp.setOptionsPrefix("default_lod_newton_")  # The user's options are for the direct solver.
            with options_set(prefix, DEFAULTS, options):
                snes.setFromOptions()
            ksp.setOptionsPrefix("default_lod_newton_")
            ksp.setType("python")
            ksp.setPythonContext(calls)
            with destroying(ksp.getPC()) as pc:
                pc.setType("none")
        snes.setConvergenceTest(calls.test)
        self._options = prefix, {}, options

    def solve(self, start: np.ndarray) -> np.ndarray:
        """From one broken function to another."""
        mesh, snes, calls = self._mesh, self.snes, self._calls
        with destroying(snes.getLineSearch()) as search:
            calls.damps = snes.getType() == "newtonls" and search.getType() in ("none", "basic")
        self._newton.start(is_exact=not calls.damps)
        self._x.array[:], calls.error = mesh.join(start), None
        try:
            with options_set(*self._options):
                snes.solve(None, self._x)
        except PETSc.Error as error:  # The user may have asked for it, by `snes_error_if_not_converged`.
            if snes.getConvergedReason() >= 0 and not calls.error:
                raise error.__cause__ or error from None
        error, calls.error = calls.error, None
        if error and not isinstance(error, Failure):
            raise error
        if error or snes.getConvergedReason() <= 0:
            raise RuntimeError(self._explained(error))
        solution = mesh.pull(self._x.array_r) + calls.step.correction
        self._x.array[:] = mesh.join(solution)
        return solution

    def _explained(self, failure: BaseException | None) -> str:
        reason, last = self.snes.getConvergedReason(), self._newton.last
        name = next(name for name, number in vars(Reason).items() if number == reason)
        cause = failure or CAUSES.get(reason, NOT_FINITE if "NAN" in name else f"PETSc's reason is {name}.")
        size = (
            f" Its last correction was {last.size / last.norm:.1e} of the solution."
            if last and last.norm
            else ""
        )
        return (
            f"Newton's method did not converge: after {self.snes.getIterationNumber()} steps, {cause}{size}"
        )


class _Calls:
    """What the SNES, its matrix and its KSP call. An error waits here until PETSc has returned."""

    step: Step

    def __init__(self, mesh: Decomposition, newton: Newton) -> None:
        self._mesh, self._newton = mesh, newton
        self.damps = True
        self.error: BaseException | None = None

    def residual(self, _: PETSc.SNES, x: PETSc.Vec, F: PETSc.Vec) -> None:
        point = self._mesh.pull(x.array_r)
        F.array[:] = -self._mesh.add(
            self._newton.residual(point) + self._newton.gap(point) / self._mesh.copies
        )

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The tangent, with the rows of the identity at the Dirichlet dofs."""
        operator, point = self._newton.tangents.operator, self._mesh.pull(x.array_r)
        load = np.where(operator.fixed, point / self._mesh.copies, operator.blocks.times(point))
        y.array[:] = self._mesh.add(load)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """A trust region needs it."""
        mesh, operator = self._mesh, self._newton.tangents.operator
        point = mesh.pull(x.array_r)
        free = np.where(operator.fixed, 0, point)
        parts = [block.tocsr().T @ free[mesh.dofs_of(T)] for T, block in operator.blocks.items()]
        y.array[:] = mesh.add(np.concatenate([[], *parts]) + (point - free) / mesh.copies)

    def test(self, snes: PETSc.SNES, iteration: int, _: tuple[float, float, float]) -> int:
        """The correction at a point is that point's error."""
        with destroying(snes.getSolution()) as x:
            point = self._mesh.pull(x.array_r)
        try:
            self.step = self._newton.step(point)
            if self._newton.has_converged(point, self.step):
                return Reason.CONVERGED_SNORM_RELATIVE
            if iteration >= snes.getTolerances()[3]:
                return Reason.DIVERGED_MAX_IT
            self._change = self._newton.damped(point, self.step) if self.damps else self.step.correction
        except BaseException as error:
            self.error = error
            return Reason.DIVERGED_LINEAR_SOLVE
        return Reason.CONVERGED_ITERATING

    def solve(self, ksp: PETSc.KSP, _: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = -self._mesh.join(self._change)
        ksp.setIterationNumber(self.step.iterations)
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)


def _destroy(*objects: PETSc.Object) -> None:
    for each in objects:
        each.destroy()
