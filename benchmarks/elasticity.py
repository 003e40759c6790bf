"""Stiff inclusions in a soft matrix: the whole time to one true error, against MUMPS and multigrid.

    python benchmarks/elasticity.py [--quick]

Multigrid gets the rigid motions, the best of several settings, and is stopped for free at the very step at
which its true error is small enough. A user could not know that step.
"""

import sys
import time

import numpy as np
from _cases import COMM, MUMPS, Composite, header, row, timed
from dolfinx import fem
from petsc4py import PETSc

import lod_fenicsx as lod
from lod_fenicsx.runtime.petsc import options_set

QUICK = "--quick" in sys.argv
ERROR = 1e-4
PATIENCE = 3  # Multigrid is given up at so many times the time of MUMPS.
GAMG = {"pc_type": "gamg", "pc_gamg_threshold": 0.02}
GAUSS_SEIDEL = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 1}
# By default the largest eigenvalue is underestimated at high contrast, and the cycle becomes indefinite.
CHEBYSHEV = {
    "pc_gamg_use_sa_esteig": False,
    "mg_levels_esteig_ksp_max_it": 40,
    "mg_levels_esteig_ksp_type": "cg",
}
BOOMER = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_strong_threshold": 0.5,
}
NODAL = {"pc_hypre_boomeramg_nodal_coarsen": 6, "pc_hypre_boomeramg_vec_interp_variant": 3}
SETTINGS = {
    "GAMG's defaults": [{"pc_type": "gamg"}],
    "GAMG, tuned": [GAMG | GAUSS_SEIDEL, GAMG | CHEBYSHEV],
    "BoomerAMG, tuned": [BOOMER, BOOMER | NODAL],
}


def rigid_motions(V):
    dim, size = V.dofmap.bs, V.dofmap.index_map.size_local
    x = V.tabulate_dof_coordinates()[:size]
    fields = [np.tile(unit, (size, 1)) for unit in np.eye(3)[:dim]]
    fields += [np.cross(axis, x) for axis in np.eye(3)[2 * (dim == 2) :]]
    columns = np.linalg.qr(np.array([field[:, :dim].ravel() for field in fields]).T)[0]
    return PETSc.NullSpace().create(
        vectors=[PETSc.Vec().createWithArray(v.copy(), bsize=dim) for v in columns.T]
    )


def multigrid(case, options, exact, limit):
    """Whether it was given up, its seconds, and its true error then."""
    state = {"error": 1.0, "checking": 0.0}

    def test(ksp, step, _):
        begin = time.perf_counter()
        miss = exact.x.petsc_vec - ksp.buildSolution()
        state.setdefault("norm", exact.x.petsc_vec.dot(problem.b))
        state["error"] = (miss.dot(problem.A * miss) / state["norm"]) ** 0.5
        state["checking"] += time.perf_counter() - begin
        return 2 if state["error"] <= ERROR or time.perf_counter() - start - state["checking"] > limit else 0

    start = time.perf_counter()
    # The levels' solvers read their options only in the solve, when DOLFINx would have removed them.
    with options_set("multigrid_", options | {"ksp_type": "cg"}):
        problem = fem.petsc.LinearProblem(case.a, case.L, bcs=case.bcs, petsc_options_prefix="multigrid_")
        problem.solver.setFromOptions()
        problem.A.setNearNullSpace(rigid_motions(case.V))
        problem.solver.setConvergenceTest(test)
        problem.solve()
    return state["error"] > ERROR, time.perf_counter() - start - state["checking"], state["error"]


assert COMM.size == 1, "Run this on one rank."
header("Mesh", "Contrast", "Ours", "MUMPS", *SETTINGS)
for cell, n in (("quadrilateral", 32 if QUICK else 256), ("hexahedron", 8 if QUICK else 28)):
    warm = Composite(cell, 12, elastic=True)
    warm.problem(tolerance=ERROR).solve(), warm.fine_problem(MUMPS).solve()
    for contrast in (1e2, 1e4, 1e6):
        case = Composite(cell, n, contrast, elastic=True)
        direct, exact = timed(lambda case=case: case.fine_problem(MUMPS).solve())
        ours, uh = timed(lambda case=case: case.problem(tolerance=ERROR).solve())
        assert lod.energy_error(case.a, uh, exact) <= ERROR
        entries = []
        for settings in SETTINGS.values():
            runs = [multigrid(case, options, exact, PATIENCE * direct) for options in settings]
            failed, seconds, error = min(runs, key=lambda run: (run[0], run[2] if run[0] else run[1]))
            entries.append(f"error {error:.0e} after {seconds:.0f} s" if failed else f"{seconds:.1f} s")
        row(
            f"{n} {cell}s a side".replace("drons", "dra"),
            f"{contrast:.0e}",
            f"{ours:.1f} s",
            f"{direct:.1f} s",
            *entries,
        )
