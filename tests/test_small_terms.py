"""Null spaces, weak reactions and springs, and random problems that mix them with all else."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_square
from one_mesh import Case, jittered, whole
from problems import COMM, interpolated, nested_pair
from random_problems import FEW, Body, check
from test_eigenpairs import squares

import lod_fenicsx as lod

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:A constant holds")
SCALAR, ELASTIC = FEW[1:3]


@pytest.mark.slow
@pytest.mark.parametrize("element", [SCALAR, pytest.param(ELASTIC, marks=pytest.mark.slow)])
@pytest.mark.parametrize("n", [1, 2, 12])
def test_a_free_body_in_one_subdomain_is_solved_from_one_cell_up(element, n):
    body = Body(element, n).load()
    for options in ({}, {"subdomains": 1}, {"tolerance": None}, {"subdomains": 1, "layers": 1}):
        assert max(body.error(lod.LinearProblem(body.a, body.L, **options).solve())) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("element", [SCALAR, pytest.param(ELASTIC, marks=pytest.mark.slow)])
@pytest.mark.parametrize("term", [{"reaction": 3e-5}, {"robin": 1e-8}])
def test_a_term_as_weak_as_the_matrixs_round_off_still_holds_the_body(element, term):
    body = Body(element, 12, contrast=1e6, **term).load()
    for options in ({}, {"subdomains": 9, "tolerance": 1e-6}, {"subdomains": 9, "tolerance": None}):
        problem = lod.LinearProblem(body.a, body.L, **options)
        error = max(body.error(problem.solve()))
        assert error < (1e-4 if options.get("tolerance", 1) is None else 1e-6)
        assert problem.estimate_error() < 1e-4
    assert problem.space.eigenpairs(body.m, 5)[0] == pytest.approx(body.eigenvalues()[:5], rel=1e-6, abs=0)
    (lowest,), _ = problem.space.eigenpairs(body.m, 1, tolerance=None)
    assert lowest == pytest.approx(body.eigenvalues()[0], rel=1e-2, abs=0)


@pytest.mark.parametrize("kind", ["plain", "one mesh", "coarse mesh", "parts"])
def test_all_that_a_well_gives_leaves_through_a_weak_reaction(kind):
    coarse, fine = (None, squares(3, n=6)) if kind == "parts" else nested_pair(n=4, ratio=4)
    case = Case(fine, dirichlet=None)
    rate = interpolated(fine, lambda x: np.where(x[0] < 1.5, 1e-11, 1))
    a, well = case.a + rate * case.u * case.v * ufl.dx, lod.point_source(case.V, [(0.3, 0.4)])
    options = {"plain": {}, "coarse mesh": {"coarse_mesh": coarse, "interpolation": "spectral"}}
    problem = lod.LinearProblem(a, well, **options.get(kind, {"layers": 1, "subdomains": 9}))
    assert lod.point_values(problem.solve(), [(0.8, 0.8)]) == pytest.approx([1e11], rel=1e-6)
    assert problem.space.query([well], [(0.8, 0.8)], tolerance=1e-6)([1]) == pytest.approx([1e11], rel=1e-6)
    with pytest.warns(UserWarning, match="weak"):
        problem.space.query([well], [(0.8, 0.8)])


@pytest.mark.parametrize("options", [{}, {"subdomains": 4, "tolerance": 1e-6}, {"layers": 1}])
def test_a_leak_that_is_too_weak_to_change_the_matrix_is_followed(options):
    domain = create_unit_square(COMM, 24, 24, CellType.quadrilateral)
    V, leak = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 0.0)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.dot(ufl.grad(u), ufl.grad(v)) + leak * u * v) * ufl.dx
    problem = lod.LinearProblem(a, v * ufl.dx, **options)
    for leak.value in (1e-14, 2e-14, 1e-10, 1.0001e-10):
        assert whole(problem.solve()) * leak.value == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("leak", [1e-13, 1e-10])
def test_a_nearly_insulated_body_heats_up_at_the_rate_of_its_source(leak):
    case = Case(jittered(n=16), dirichlet=None)
    a, source = case.a + fem.Constant(case.mesh, leak) * case.u * case.v * ufl.ds, case.v * ufl.dx
    space = lod.MultiscaleSpace(a, mass=case.u * case.v * ufl.dx, max_eigenvalue=50.0, subdomains=9)
    model, times = space.model([source], [(0.3, 0.6)]), np.linspace(0, 0.1, 6)
    assert model.heat(times, lambda t: [1]).outputs[:, 0] == pytest.approx(times, abs=1e-5)
    warm = model.heat(times, lambda t: [1], interpolated(case.mesh, lambda x: 293 + 0 * x[0]))
    assert warm.outputs[:, 0] - 293 == pytest.approx(times, abs=1e-5)


def test_an_estimate_sees_a_wrong_level_under_a_weak_reaction():
    body = Body(SCALAR, 8, reaction=1e-13).load()
    space = lod.MultiscaleSpace(body.a)
    uh = space.solve(body.L, tolerance=1e-6)
    uh.x.array[:] += COMM.allreduce(uh.x.array.max(), max)
    assert space.estimate_error(uh, body.L) == pytest.approx(1, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("stiffness", [1e-13, 1e-5])
def test_oblique_springs_hold_two_motions_and_leave_the_third_free(stiffness):
    case = Case(jittered(n=4), degree=2, elastic=True, dirichlet=None)
    along, k = ufl.as_vector([0.6, 0.8]), fem.Constant(case.mesh, stiffness)
    a = case.a + k * ufl.dot(case.u, along) * ufl.dot(case.v, along) * ufl.dx
    L = ufl.dot(along, case.v) * ufl.dx
    for options in ({}, {"layers": 1, "subdomains": 4}):
        u = whole(lod.LinearProblem(a, L, **options).solve()).reshape(-1, 2)
        assert u * stiffness == pytest.approx(np.broadcast_to([0.6, 0.8], u.shape), rel=1e-6)
    values, _ = lod.MultiscaleSpace(a).eigenpairs(case.m, 3)
    assert values[0] == 0 < values[1] < values[2] == pytest.approx(stiffness, rel=1e-6, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_a_random_problem_agrees_with_dolfinx(seed):
    check(seed)
