"""How a LinearProblem behaves: repeated solves, the work that it does, and PETSc's options."""

import numpy as np
import pytest
from dolfinx import fem
from one_mesh import patches_solved
from petsc4py import PETSc
from problems import COMM, Diffusion, distance, ignore_coverage, nested_pair, raises_on_all_ranks, rough

pytestmark = ignore_coverage

GMRES = {"ksp_type": "gmres", "pc_type": "none", "ksp_rtol": 1e-13, "ksp_gmres_restart": 200}
MUMPS_LU = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


@pytest.mark.parametrize("patch_solver", ["condensed", "plain"])
def test_one_solve_factorises_each_patch_once(patch_solver):
    problem = Diffusion(g=lambda x: x[0]).problem(layers=1, patch_solver=patch_solver)
    problem.solve()
    assert patches_solved(problem.space) == 32


def test_the_whole_domain_is_factorised_once_on_each_rank():
    problem = Diffusion().problem(layers=None)
    problem.solve()
    assert 1 <= patches_solved(problem.space) <= COMM.size


def test_a_new_load_needs_the_patches_of_its_own_cells_only():
    case = Diffusion(f=lambda x: (x[0] < 0.25) * (x[1] < 0.25) * 1.0)
    space = case.space(layers=1)
    before, uh = patches_solved(space), space.solve(case.L)
    assert patches_solved(space) == before + 2
    assert distance(uh, case.solve(layers=1)) < 1e-12


@pytest.mark.parametrize(
    ("name", "field"),
    [
        ("f", lambda x: x[1] ** 2),
        ("g", lambda x: np.sin(20 * x[0])),
        ("A", rough(1e5, seed=1)),
        ("A", lambda x: np.where(x[0] + x[1] < 0.2, 0.05, rough()(x))),
        ("A", lambda x: np.where(x[0] + x[1] < 0.2, 100, rough()(x))),
    ],
    ids=["load", "boundary data", "coefficient", "a corner", "a corner that moves the threshold"],
)
def test_solve_follows_changed_values(name, field):
    case = Diffusion(nested_pair(n=5, ratio=3))
    problem = case.problem(layers=1)
    uh = problem.solve()
    before = uh.copy()
    getattr(case, name).interpolate(field)
    assert problem.solve() is uh
    assert distance(uh, before) > 1e-4
    assert distance(uh, case.solve(layers=1)) < 1e-10


def test_the_solution_goes_into_the_given_function():
    case = Diffusion()
    u = fem.Function(case.V)
    u.x.array[:] = np.nan
    assert case.solve(u=u, layers=None) is u
    assert distance(u, case.fine_solution()) < 1e-10


@pytest.mark.parametrize(
    "options",
    [
        {"petsc_options": {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13}},
        {"petsc_options": {"ksp_type": "preonly"} | MUMPS_LU},
        {"patch_petsc_options": GMRES},
        {"patch_petsc_options": MUMPS_LU},
        {"patch_petsc_options": MUMPS_LU, "patch_solver": "plain"},
    ],
)
def test_other_solvers_give_the_same_solution_and_leave_no_options_behind(options):
    case, before = Diffusion(nested_pair(n=3), A=rough(10)), PETSc.Options().getAll()
    assert distance(case.solve(layers=1, **options), case.solve(layers=1)) < 1e-9
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize(("name", "which"), [("petsc_options", "coarse"), ("patch_petsc_options", "patch")])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (GMRES | {"ksp_max_it": 1}, "DIVERGED_(ITS|MAX_IT)"),
        ({"pc_type": "jacobi"}, "residual is large"),
        ({"pc_factor_mat_solver_type": "no_such_package"}, "no_such_package"),
        ({"ksp_type": "no_such_method"}, "no_such_method"),
    ],
    ids=["not converged", "no factorisation", "unknown package", "unknown method"],
)
def test_a_failed_solver(name, which, options, cause):
    with raises_on_all_ranks(RuntimeError, f"(?s){which} problem failed.*{cause}.*Check the PETSc options"):
        Diffusion(nested_pair(n=3)).solve(layers=1, **{name: options})


@pytest.mark.parametrize("patch_solver", ["condensed", "plain"])
def test_a_zero_pivot(patch_solver):
    options = {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc", "pc_factor_zeropivot": 10}
    with raises_on_all_ranks(RuntimeError, "factorisation or solve of a patch problem failed"):
        Diffusion(nested_pair(n=3)).solve(layers=1, patch_solver=patch_solver, patch_petsc_options=options)


def test_the_prefix_picks_options_from_petscs_database():
    case, database = Diffusion(nested_pair(n=3)), PETSc.Options()
    database["mine_ksp_type"] = "no_such_method"
    try:
        case.solve(layers=1)
        with raises_on_all_ranks(RuntimeError, "coarse problem failed"):
            case.solve(layers=1, petsc_options_prefix="mine_")
    finally:
        del database["mine_ksp_type"]
