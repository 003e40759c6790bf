"""PETSc's SNES, with our residual, corrections and test. Its vectors hold DOLFINx's owned dofs."""

from functools import partial

import numpy as np
from petsc4py import PETSc

from ..decomposition.broken import Decomposition
from ..runtime.petsc import Options, Owner, cause_of, destroying, options_set
from .newton import Failure, Manner, Newton

DEFAULTS = {"snes_type": "newtonls", "snes_linesearch_type": "none", "snes_max_it": 100}
OWN_PREFIX = "default_lod_newton_"  # The user's options for a KSP are for the direct solver.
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
    """All calls are collective.

    Attributes:
        snes: It is destroyed with this object.
    """

    def __init__(self, mesh: Decomposition, newton: Newton, prefix: str, options: Options) -> None:
        self._mesh, self._newton, self._calls = mesh, newton, _Calls(mesh, newton)
        sizes, calls = (mesh.V.dofmap.index_map.size_local * mesh.block, None), self._calls
        self.snes = snes = PETSc.SNES().create(mesh.comm)
        matrix = PETSc.Mat().createPython((sizes, sizes), calls, mesh.comm)
        self._residual = residual = matrix.createVecLeft()
        self._owner = Owner(mesh.comm, partial(_destroy, snes, matrix, residual))
        snes.setOptionsPrefix(prefix)
        snes.setFunction(calls.residual, residual)
        snes.setJacobian(lambda *_: None, matrix)  # The test has assembled it, to find the correction.
        with destroying(snes.getKSP()) as ksp:
            ksp.setOptionsPrefix(OWN_PREFIX)
            try:
                with options_set(prefix, DEFAULTS, options):
                    snes.setFromOptions()
            except PETSc.Error as refusal:
                raise ValueError(f"PETSc refuses the `snes_` options: {cause_of(refusal)}") from None
            ksp.setOptionsPrefix(OWN_PREFIX)
            ksp.setType("python")
            ksp.setPythonContext(calls)
            with destroying(ksp.getPC()) as pc:
                pc.setType("none")
        snes.setConvergenceTest(calls.test)
        self._prefix, self._options = prefix, options

    def solve(self, start: np.ndarray) -> np.ndarray:
        """From one broken function to another. After a failure it starts again, if it knows another way."""
        snes, message = self.snes, ""
        if snes.getType().startswith("ksp"):
            raise ValueError(f"The `snes_type` {snes.getType()} never looks at the error. Leave it out.")
        with destroying(snes.getLineSearch()) as search:
            damps = snes.getType() == "newtonls" and search.getType() in ("none", "basic")
        snes.setErrorIfNotConverged(False)  # Our own error says more.
        manner: Manner | None = Manner.BOLD if damps else Manner.PLAIN
        while manner:
            with destroying(self._residual.duplicate()) as x:  # An error in a monitor leaves it locked.
                x.array[:] = self._mesh.join(start)
                failure = self._attempt(x, manner)
                if not failure:
                    return self._mesh.pull(x.array_r)
            if not message or manner is not Manner.PLAIN:  # Full steps end anywhere, and tell little.
                message = failure
            manner = self._newton.other_manner()
        raise RuntimeError(message)

    def _attempt(self, x: PETSc.Vec, manner: Manner) -> str | None:
        """Turn x into the solution, or tell why that has failed."""
        snes, calls = self.snes, self._calls
        self._newton.start(manner)
        calls.damps, calls.error = manner is not Manner.PLAIN, None
        try:
            with options_set(self._prefix, {}, self._options):
                snes.solve(None, x)
        except PETSc.Error as refusal:  # It may wrap an error of the user's monitor.
            message = (
                f"PETSc cannot go on with the given `snes_` options: {cause_of(refusal)}. Leave them out."
            )
            raise calls.error or refusal.__cause__ or RuntimeError(message) from None
        error, calls.error = calls.error, None
        if error and not isinstance(error, Failure):
            raise error
        if error or snes.getConvergedReason() <= 0:
            return self._explained(error)
        assert self._newton.last
        x.array[:] += self._mesh.join(self._newton.last.correction)
        return None

    def _explained(self, failure: BaseException | None) -> str:
        reason, last = self.snes.getConvergedReason(), self._newton.last
        name = next(name for name, number in vars(Reason).items() if number == reason)
        cause = failure or CAUSES.get(reason, NOT_FINITE if "NAN" in name else f"PETSc's reason is {name}.")
        message = f"Newton's method did not converge: after {self.snes.getIterationNumber()} steps, {cause}"
        if last and last.norm:
            message += f" Its last correction was {last.size / last.norm:.1e} of the solution."
        if (kind := self.snes.getType()) != DEFAULTS["snes_type"]:
            message += f" Try it without the `snes_type` {kind}."
        return message


class _Calls:
    """What the SNES, its matrix and its KSP call. An error waits here until PETSc has returned."""

    def __init__(self, mesh: Decomposition, newton: Newton) -> None:
        self._mesh, self._newton = mesh, newton
        self.damps = True
        self.error: BaseException | None = None
        # What the last test has found for the KSP to give, and in how many steps
        self._change: np.ndarray | None = None
        self._iterations = 0

    def residual(self, _: PETSc.SNES, x: PETSc.Vec, F: PETSc.Vec) -> None:
        point = self._mesh.pull(x.array_r)
        load = self._newton.residual(point) + self._newton.gap(point) / self._mesh.copies
        F.array[:] = -self._mesh.add(load)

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
            step = self._newton.step(point)
            if self._newton.has_converged(point, step):
                return Reason.CONVERGED_SNORM_RELATIVE
            if iteration >= snes.getTolerances()[3]:
                return Reason.DIVERGED_MAX_IT
            self._change = self._newton.damped(point, step) if self.damps else step.correction
            self._iterations = step.iterations
        except BaseException as error:
            self.error = error
            return Reason.DIVERGED_LINEAR_SOLVE
        return Reason.CONVERGED_ITERATING

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, y: PETSc.Vec) -> None:
        """The first solve after a test is for that residual. A line search may ask for others."""
        if self._change is None:
            values = self._mesh.pull(b.array_r)
            self._change = -self._newton.exact_solution(values / self._mesh.copies, values)
        y.array[:], self._change = -self._mesh.join(self._change), None
        ksp.setIterationNumber(self._iterations)
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)


def _destroy(*objects: PETSc.Object) -> None:
    for each in objects:
        each.destroy()
