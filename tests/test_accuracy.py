"""The error estimate, the diagnosis, and iteration to a tolerance."""

import warnings

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from petsc4py import PETSc
from problems import Diffusion, ignore_coverage, left, nested_pair, raises_on_all_ranks, right, rough

import lod_fenicsx as lod


@pytest.fixture(scope="module")
def meshes():
    return nested_pair(n=8, ratio=8)


def between_nodes(alpha):
    return lambda x: np.where(np.abs(8 * x[1] % 1 - 1 / 2) < 1 / 8, 1, alpha)


def flow_across(meshes, alpha):
    def ends(x):
        return left(x[1:]) | right(x[1:])

    return Diffusion(meshes, A=between_nodes(alpha), f=lambda x: 0 * x[0], g=lambda x: x[1], dirichlet=ends)


@ignore_coverage
@pytest.mark.parametrize("contrast", [1e2, 1e8])
@pytest.mark.parametrize(("interpolation", "layers"), [("scott-zhang", 1), ("geometric", 2), ("spectral", 2)])
def test_the_estimate_is_close_to_the_true_error(meshes, contrast, interpolation, layers):
    case = Diffusion(meshes, A=rough(contrast, two_valued=True), dirichlet=left)
    problem = case.problem(interpolation=interpolation, layers=layers)
    error = lod.energy_error(case.a, problem.solve(), case.fine_solution())
    assert problem.estimate_error() == pytest.approx(error, rel=0.05)


@ignore_coverage
def test_estimate_and_tolerance_on_a_pure_neumann_problem():
    case = Diffusion(f=lambda x: np.sign(x[0] - 1 / 2), dirichlet=None)
    fine, space = case.solve(layers=None), case.space(layers=1)
    uh = space.solve(case.L)
    assert space.estimate_error(uh, case.L) == pytest.approx(lod.energy_error(case.a, uh, fine), rel=0.05)
    assert lod.l2_error(space.solve(case.L, tolerance=1e-8), fine) < 1e-7


@ignore_coverage
@pytest.mark.parametrize("interpolation", ["spectral", "geometric-full"])
def test_the_tolerance_holds_for_flow_across_thin_channels(meshes, interpolation):
    case = flow_across(meshes, 1e-6)
    problem = case.problem(interpolation=interpolation, layers=1, tolerance=1e-6)
    assert lod.energy_error(case.a, problem.solve(), case.fine_solution()) < 1e-6
    assert problem.space.convergence.initial_error > 1e-3


@ignore_coverage
def test_an_ambient_value_does_not_hide_the_error():
    case = Diffusion(dirichlet=None)
    case.a += 10 * case.u * case.v * ufl.ds
    rise = case.fine_solution()
    case.L += 10 * 1e4 * case.v * ufl.ds
    problem = case.problem(layers=1, tolerance=1e-3)
    uh = problem.solve()
    uh.x.array[:] -= 1e4
    assert lod.energy_error(case.a, uh, rise) < 1e-3

    uh.x.array[:] = 1e4 + 0.9 * rise.x.array
    with pytest.warns(UserWarning, match="A constant holds most"):
        assert problem.space.estimate_error(uh, case.L) < 1e-4


@ignore_coverage
def test_an_error_for_an_old_coefficient_comes_with_a_warning():
    case = Diffusion()
    space = case.space(layers=1)
    case.A.x.array[:] *= 2
    with pytest.warns(UserWarning, match="Call update"):
        uh = space.solve(case.L, tolerance=0.1)
    with pytest.warns(UserWarning, match="Call update"):
        space.estimate_error(uh, case.L)


@pytest.mark.parametrize("field", [between_nodes, lambda alpha: rough(1 / alpha, two_valued=True)])
@pytest.mark.slow
def test_the_iteration_count_does_not_follow_the_contrast(meshes, field):
    counts = []
    for alpha in (1e-2, 1e-8):
        case = Diffusion(meshes, A=field(alpha))
        space = case.space(interpolation="spectral")
        space.solve(case.L, tolerance=1e-6)
        counts.append(space.convergence.iterations)
    assert counts[1] <= min(40, 1.5 * counts[0])


@ignore_coverage
def test_a_tolerance_below_round_off_is_an_error():
    with raises_on_all_ranks(RuntimeError, "was not reached"):
        Diffusion().solve(layers=1, tolerance=1e-18)
    with raises_on_all_ranks(ValueError, "tolerance must be"):
        Diffusion().solve(tolerance=0)


def test_the_preconditioner_serves_a_users_own_solver(meshes):
    case = Diffusion(meshes, A=rough(1e6, two_valued=True), g=lambda x: x[0])
    options = {"ksp_type": "cg", "ksp_rtol": 1e-10, "ksp_max_it": 40, "ksp_norm_type": "natural"}
    fine = dolfinx.fem.petsc.LinearProblem(
        case.a, case.L, bcs=case.bcs, petsc_options=options, petsc_options_prefix="own_"
    )
    case.space(interpolation="spectral", layers=2).precondition(fine.solver)
    assert lod.energy_error(case.a, fine.solve(), case.fine_solution()) < 1e-7
    assert fine.solver.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_RTOL


def diagnosis(meshes, inside, **options):
    case = Diffusion(meshes, A=lambda x: np.where(inside(x), 1, 1e-6))
    return lod.diagnose(case.a, coarse_mesh=case.coarse, bcs=case.bcs, **options)


def test_the_diagnosis_counts_components_without_a_node(meshes):
    found = diagnosis(
        meshes, lambda x: (between_nodes(0)(x) > 0) & (np.abs(x[0] - 1 / 2) < 0.4) & (x[1] < 3 / 8)
    )
    assert (found.is_bad, found.uncovered_components, found.long_stretches) == (True, 3, 0)
    assert "spectral" in str(found)
    assert np.allclose(lod.point_values(found.coverage, [(0.5, 1 / 16), (0.5, 0.9)]), [3, 0])


def test_the_diagnosis_finds_a_channel_that_runs_far_from_its_node(meshes):
    def inside(x):
        return (np.abs(x[1] - 9 / 16) < 1 / 64) & (np.abs(x[0] - 1 / 2) < 0.4) | (
            np.hypot(x[0] - 1 / 8, x[1] - 1 / 2) < 0.08
        )

    found = diagnosis(meshes, inside)
    assert (found.is_bad, found.uncovered_components, found.long_stretches) == (True, 0, 1)


def test_the_diagnosis_finds_a_node_with_a_tiny_integration_domain():
    found = diagnosis(nested_pair(n=2, ratio=64), lambda x: np.hypot(x[0] - 1 / 2, x[1] - 1 / 2) < 0.008)
    assert np.allclose(found.unstable_nodes, [[1 / 2, 1 / 2]])
    assert "κ" in str(found)


def test_the_diagnosis_finds_a_threshold_that_an_outlier_has_set(meshes):
    def A(x):
        values = np.where(lod.gallery.stripes(x, periods=4), 1, 1e-3)
        return np.where(np.hypot(x[0] - 0.3, x[1] - 0.3) < 0.01, 1e-9, values)

    case = Diffusion(meshes, A=A)
    found = case.problem().diagnose()
    assert found.is_bad and found.high_share > 0.99 and 1e-3 < found.better_threshold < 1
    assert not case.problem(interpolation=lod.Geometric(threshold=found.better_threshold)).diagnose().is_bad


def test_a_bad_diagnosis_warns_once_and_only_for_the_papers_operators(meshes):
    case = flow_across(meshes, 1e-6)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lod.CoverageWarning)
        case.solve(interpolation="spectral", layers=0)
        assert not caught
        problem = case.problem(layers=0)
        problem.solve(), problem.solve()
    assert [(each.category, each.filename) for each in caught] == [(lod.CoverageWarning, __file__)]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seed"), [("stripes", 0), ("balls", 0), ("balls", 1)])
def test_the_papers_stripes_and_balls_are_not_warned_of(name, seed):
    case = lod.gallery.experiment(name, alpha=1e-6, fine=256, seed=seed)
    assert not lod.diagnose(case.a, coarse_mesh=case.coarse_mesh, bcs=case.bcs).is_bad


def test_a_harmless_solve_does_not_use_up_the_warning(meshes):
    case = flow_across(meshes, 1)
    problem = case.problem(layers=0)
    problem.solve()
    case.A.interpolate(between_nodes(1e-6))
    assert problem.diagnose().is_bad
    with pytest.warns(lod.CoverageWarning):
        problem.solve()


@ignore_coverage
def test_a_constant_solution_meets_its_tolerance():
    case = Diffusion(f=lambda x: 0 * x[0], g=lambda x: 1 + 0 * x[0], dirichlet=left)
    assert np.allclose(case.solve(layers=1, tolerance=1e-6).x.array, 1, rtol=1e-10)


@ignore_coverage
@pytest.mark.parametrize("name", ["lod_pc_type", "lod_patch_pc_type"])
def test_an_inexact_solver_from_petscs_database_is_caught(name):
    PETSc.Options()[name] = "jacobi"
    try:
        with raises_on_all_ranks(RuntimeError, "residual is large"):
            Diffusion().solve(layers=1)
    finally:
        PETSc.Options().delValue(name)
