"""The best fine solvers that PETSc has, tuned as a careful user would, and stopped for free."""

import time

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from lod_fenicsx.fine.motions import rigid_motions
from lod_fenicsx.runtime.petsc import options_set

CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky"}
BOOMERAMG = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": 4,
    "agg_nl": 1,
    "no_CF": True,
    "relax_type_down": "l1-Gauss-Seidel",
    "relax_type_up": "backward-l1-Gauss-Seidel",
}
SMOOTHER = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 1}
TUNED = {
    "CHOLMOD": CHOLESKY | {"pc_factor_mat_solver_type": "cholmod"},
    "MUMPS": CHOLESKY | {"pc_factor_mat_solver_type": "mumps"},
    "BoomerAMG": {"ksp_type": "cg", "pc_type": "hypre"}
    | {f"pc_hypre_boomeramg_{name}": value for name, value in BOOMERAMG.items()},
    "GAMG": {"ksp_type": "cg", "pc_type": "gamg", "pc_gamg_threshold": 0.02} | SMOOTHER,
    # Its subdomains are the ranks.
    "BDDC": {"ksp_type": "cg", "pc_type": "bddc", "pc_is_use_stiffness_scaling": True}
    | {f"pc_bddc_{part}_pc_type": "cholesky" for part in ("dirichlet", "neumann")}
    | {"pc_bddc_dirichlet_pc_factor_mat_solver_type": "cholmod", "pc_bddc_use_change_of_basis": True}
    | {"pc_bddc_neumann_pc_factor_mat_solver_type": "mumps"},
}


class Rival:
    """A KSP that keeps its pattern and its ordering. `seconds` counts all its work but compiling forms."""

    def __init__(self, name, a, bcs):
        self.name, self._a, self._bcs, V = name, fem.form(a), bcs, a.arguments()[0].ufl_function_space()
        self.seconds = -time.perf_counter()
        self.matrix = petsc.create_matrix(self._a, "is" if name == "BDDC" else None)
        if name == "BDDC":
            self.matrix.fixISLocalEmpty(True)
        self._ksp = PETSc.KSP().create(V.mesh.comm)
        self._ksp.setOptionsPrefix("rival_")
        if name in ("GAMG", "BDDC") and V.dofmap.bs > 1:
            x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, : V.dofmap.bs]
            vectors = [la.vector(V.dofmap.index_map, V.dofmap.bs) for _ in rigid_motions(x[:1], V.dofmap.bs)]
            for vector, motion in zip(vectors, rigid_motions(x, V.dofmap.bs)):
                vector.array[: len(motion)] = motion
            la.orthonormalize(vectors)
            self.matrix.setNearNullSpace(
                PETSc.NullSpace().create(vectors=[v.petsc_vec.copy() for v in vectors])
            )
        self.seconds += time.perf_counter()

    def assemble(self):
        self.seconds -= time.perf_counter()
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self._a, bcs=self._bcs).assemble()
        if self.name == "BDDC":  # A rank's own matrix needs a diagonal at the Dirichlet dofs that it shares.
            self.matrix.zeroRowsColumnsLocal(np.concatenate([bc.dof_indices()[0] for bc in self._bcs]))
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp.setOperators(self.matrix)
        self.seconds += time.perf_counter()

    def solve(self, L, is_accurate=None):
        """The owned values. An iteration stops at the first step that `is_accurate`, or else at round-off."""
        L = fem.form(L)

        def test(ksp, step, _):
            self.seconds += time.perf_counter()
            is_done = step > 0 and is_accurate(ksp.buildSolution().array_r)
            self.seconds -= time.perf_counter()
            reasons = PETSc.KSP.ConvergedReason
            return reasons.CONVERGED_RTOL if is_done else reasons.ITERATING

        self.seconds -= time.perf_counter()
        rhs = petsc.assemble_vector(L)
        petsc.apply_lifting(rhs, [self._a], [self._bcs])
        rhs.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(rhs, self._bcs)
        solution = rhs.duplicate()
        with options_set("rival_", TUNED[self.name] | {"ksp_rtol": 1e-12, "ksp_max_it": 600}):
            self._ksp.setFromOptions()
            self._ksp.setConvergenceTest(test if is_accurate else None)
            self._ksp.solve(rhs, solution)
        self.seconds += time.perf_counter()
        if self._ksp.getConvergedReason() < 0:
            self.seconds = np.inf
        return solution.array.copy()

    def error(self, values, exact):
        """The relative energy error."""
        vectors = [
            PETSc.Vec().createWithArray(each, comm=self.matrix.comm) for each in (values - exact, exact)
        ]
        of_error, of_exact = (vector.dot(self.matrix @ vector) for vector in vectors)
        return abs(of_error / of_exact) ** 0.5

    def destroy(self):
        self._ksp.destroy()
        self.matrix.destroy()
