"""A two-level preconditioner: the multiscale space, and exact solves on overlapping coarse cells."""

from petsc4py import PETSc

from ..fine.system import FineSystem
from ..multiscale.galerkin import CoarseProblem
from ..runtime.petsc import destroying, options_set

PREFIX = "lod_schwarz_"


class TwoLevel:
    """A symmetric cycle of coarse solve, additive Schwarz and coarse solve, as a PETSc Python context."""

    def __init__(self, system: FineSystem, matrix: PETSc.Mat, coarse: CoarseProblem | None) -> None:
        """Without a coarse problem, only the Schwarz level is left."""
        self._system, self._coarse = system, coarse
        mesh = system.mesh
        # An overlap in proportion to H keeps the iteration count independent of H/h.
        ratio = mesh.children.mean() ** (1 / mesh.coarse.reference.dim)
        options = {
            "pc_asm_type": "basic",
            "pc_asm_overlap": int(ratio / 11) if mesh.coarse.reference.dim == 3 else round(ratio / 11),
            "sub_pc_type": "cholesky",
            "sub_pc_factor_mat_ordering_type": "nd",
        }
        dofs = [mesh.dofs[mesh.dofs_of(cell)] for cell in mesh.owned] or [mesh.dofs]
        subdomains = [PETSc.IS().createGeneral(part.astype(PETSc.IntType), PETSc.COMM_SELF) for part in dofs]
        self._schwarz = PETSc.PC().create(system.comm)
        self._schwarz.setOptionsPrefix(PREFIX)
        self._schwarz.setOperators(matrix)
        self._schwarz.setType("asm")
        self._schwarz.setASMLocalSubdomains(len(subdomains), subdomains)
        for subdomain in subdomains:
            subdomain.destroy()
        with options_set(PREFIX, options):
            self._schwarz.setFromOptions()
            self._schwarz.setUp()
            self._schwarz.setUpOnBlocks()

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        system, mesh = self._system, self._system.mesh
        with system.monitor.phase("iteration"):
            if self._coarse is None:
                self._schwarz.apply(x, y)
                return
            load = mesh.split(x.array_r)
            u = self._coarse.apply(load)
            with destroying(x.duplicate()) as residual:
                residual.array[:] = mesh.add(system.residual(load, u))
                self._schwarz.apply(residual, y)
            u += mesh.pull(y.array_r)
            u += self._coarse.apply(system.residual(load, u))
            u[system.fixed] = (load * mesh.copies)[system.fixed]
            y.array[:] = mesh.join(u)

    def destroy(self, _: PETSc.PC) -> None:
        self._schwarz.destroy()

    def attach(self, ksp: PETSc.KSP) -> None:
        with destroying(ksp.getPC()) as pc:
            pc.setType("python")
            pc.setPythonContext(self)
