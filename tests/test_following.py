"""From a local change to a new answer: queries and solves that follow, and gradients."""

import gc
import pickle
import warnings
import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from one_mesh import Case, apart, from_whole, jittered, patches_solved, whole
from problems import (
    COMM,
    boundary_dofs,
    ignore_coverage,
    interpolated,
    left,
    nested_pair,
    raises_on_all_ranks,
    right,
)

import lod_fenicsx as lod
from lod_fenicsx.space import method_of

pytestmark = ignore_coverage


def spot(case, point, radius=0.05):
    return interpolated(case.mesh, lambda x: np.hypot(x[0] - point[0], x[1] - point[1]) < radius).x.array > 0


def two_ends(case):
    case.bcs = [fem.dirichletbc(case.with_data().g, boundary_dofs(case.V, side)) for side in (left, right)]
    return case


def setting(kind):
    if kind in ("one mesh", "elastic"):
        return two_ends(Case(jittered(n=20), elastic=kind == "elastic")), {"subdomains": 25, "layers": 1}
    coarse, fine = nested_pair("quadrilateral", n=5, ratio=4)
    return two_ends(Case(fine)), {"coarse_mesh": coarse, "layers": 1, "interpolation": kind}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "changes"),
    [("one mesh", 50), ("elastic", 6), ("geometric-full", 8), ("spectral", 8)],
)
def test_random_changes_in_a_row_match_a_rebuild(kind, changes):
    case, options = setting(kind)
    strain = case.A * (ufl.div(case.v) if kind == "elastic" else case.v.dx(0)) * ufl.dx
    loads, outputs = [case.L, strain, case.bcs[1]], [(0.4, 0.6), strain, lod.Flow(case.bcs[0])]
    space, problem, random = case.space(**options), case.problem(**options), np.random.default_rng(0)
    query, before = space.query(loads, outputs), case.A.x.array.copy()
    for change in range(changes):
        if random.random() < 0.3:
            case.A.x.array[:] = before
        before = case.A.x.array.copy()
        if random.random() < 0.8:
            case.A.x.array[spot(case, random.random(2), 0.08)] = 10 ** random.uniform(-5, 1)
        case.f.x.array[spot(case, random.random(2))] *= -1
        space.update()
        if change % 5 != 1:  # A query may miss some updates.
            query.update()
            problem.solve()
    new = case.space(**options)
    expected = new.query(loads, outputs)
    assert space.dim == new.dim and apart(problem.u, new.solve(case.L)) < 1e-8
    for ours, theirs in ((query.matrix, expected.matrix), (query.offset, expected.offset)):
        assert np.allclose(ours, theirs, rtol=1e-7, atol=1e-9 * np.abs(theirs).max())


def test_only_the_patches_near_a_change_are_solved_and_none_to_take_it_back():
    case = Case(dmesh.create_unit_square(COMM, 48, 48, dmesh.CellType.quadrilateral)).with_data()
    space = case.space(subdomains=144, layers=1)
    query, original = space.query([case.L], [(0.4, 0.6), lod.Flow(case.bcs[0])]), case.A.x.array.copy()
    kept, first = space.query([case.L], [(0.4, 0.6)]), query([1])

    def cost():
        before = patches_solved(space)
        space.update()
        query.update()
        return patches_solved(space) - before

    assert cost() == 0
    for point in ((0.54, 0.54), (0.29, 0.79)):  # The second defect takes the place of the first.
        case.A.x.array[:] = np.where(spot(case, point, 0.02), 50, original)
        assert 9 < cost() <= 7**2 + 3**2 and query([1])[0] != pytest.approx(first[0], 1e-6)
    assert kept([1])[0] == pytest.approx(first[0], 1e-12)
    case.A.x.array[:] = original
    assert cost() == 0 and np.allclose(query([1]), first, rtol=1e-12)


def test_a_second_solve_needs_only_the_patches_that_changed():
    case = Case(dmesh.create_unit_square(COMM, 48, 48, dmesh.CellType.quadrilateral)).with_data()
    problem = case.problem(subdomains=144, layers=1)

    def cost():
        before = patches_solved(problem.space)
        assert apart(problem.solve(), case.solve(subdomains=144, layers=1)) < 1e-9
        return patches_solved(problem.space) - before

    problem.solve()
    assert cost() == 0
    case.f.x.array[spot(case, (0.54, 0.54), 0.02)] = 100
    assert cost() == 1
    case.A.x.array[spot(case, (0.54, 0.54), 0.02)] = 100
    assert cost() == 7**2


def test_a_defect_can_move_between_identical_subdomains():
    case = Case(dmesh.create_unit_square(COMM, 32, 32, dmesh.CellType.quadrilateral))
    problem = case.problem(subdomains=64, layers=1)
    for place in [(0.3125, 0.3125), (0.5625, 0.3125), (0.5625, 0.6875), (0.3125, 0.3125)]:
        case.A.x.array[:] = np.where(spot(case, place, 0.03), 1e3, 1)
        assert apart(problem.solve(), case.solve(subdomains=64, layers=1)) < 1e-9


def test_a_problem_with_a_tolerance_solves_patches_only_when_its_space_needs_them():
    case, _ = setting("one mesh")
    problem, built = case.problem(tolerance=1e-6), case.space()
    problem.solve(), problem.estimate_error(), problem.boundary_flow(case.bcs[0])
    space = problem.space
    space.solve(case.L, tolerance=1e-6), space.update(), lod.analysis.subdomains(space)
    assert space.dim == built.dim
    assert patches_solved(space) == 0
    assert apart(space.solve(case.L), built.solve(case.L)) < 1e-10


@pytest.mark.parametrize("subdomains", [1, 25])
def test_flows_balance_under_a_loose_tolerance_and_the_space_serves_again(subdomains):
    case, _ = setting("one mesh")
    problem = case.problem(subdomains=subdomains, tolerance=1e-1)
    one = interpolated(case.mesh, lambda x: 1 + 0 * x[0], ("Lagrange", 1))
    total = COMM.allreduce(fem.assemble_scalar(fem.form(ufl.action(case.L, one))))
    flows = [problem.boundary_flow(bc) for bc in case.bcs]
    assert sum(flows) == pytest.approx(total, abs=1e-9 * np.abs(flows).max())
    # The basis that was put off is that of a space which builds it at once.
    expected = case.space(subdomains=subdomains, layers=2)
    assert COMM.bcast(problem.space.dim) == expected.dim
    assert apart(problem.space.solve(case.L), expected.solve(case.L)) < 1e-8


def test_a_dirichlet_condition_is_an_input():
    case, options = setting("one mesh")
    space, warmer = case.space(**options), fem.dirichletbc(1.0, boundary_dofs(case.V, right), case.V)
    query = space.query([case.L, warmer], [(0.8, 0.3), (1, 0.5), lod.Flow(case.bcs[1])])
    case.g.x.array[boundary_dofs(case.V, right)] += 2.5
    uh = space.solve(case.L)
    expected = [*lod.point_values(uh, [(0.8, 0.3), (1, 0.5)]), space.boundary_flow(uh, case.L, case.bcs[1])]
    assert np.allclose(query([1, 2.5]), expected, rtol=1e-9)
    elsewhere = fem.dirichletbc(1.0, boundary_dofs(case.V, lambda x: np.isclose(x[1], 0)), case.V)
    with raises_on_all_ranks(ValueError, r"loads\[0\] fixes dofs that are not"):
        space.query([elsewhere], [(0.5, 0.5)])


def test_a_query_pickles_and_keeps_no_space_alive():
    case = Case(jittered(n=8))
    space = case.space(subdomains=4)
    query, method = space.query([case.L], [(0.5, 0.5)]), weakref.ref(method_of(space))
    copy = pickle.loads(pickle.dumps(query))
    del space
    gc.collect()
    assert method() is None and copy([2]) == query([2]) != 0
    for each in (query, copy):
        with pytest.raises(RuntimeError, match="Make a new query"):
            each.update()


def test_a_space_warns_once_of_each_change_that_it_has_not_followed():
    case = Case(jittered(n=8))
    space = case.space(subdomains=4)
    for _ in range(2):
        case.A.x.array[:1] *= 1 + (COMM.rank == COMM.size - 1)
        with warnings.catch_warnings(record=True, action="always") as caught:
            space.solve(case.L), space.query([case.L], [(0.5, 0.5)])
            space.update()
            space.solve(case.L)
        assert ["Call update" in str(each.message) for each in caught] == [True]


@pytest.mark.slow
@pytest.mark.parametrize("elastic", [False, True])
@pytest.mark.parametrize("kind", ["point", "form", "flow"])
def test_gradients_match_finite_differences_of_the_fine_problem(elastic, kind):
    case = two_ends(Case(jittered(n=20), elastic=elastic))
    strain = case.A * (ufl.div(case.v) if elastic else case.v.dx(0)) * ufl.dx
    case.a += case.A * ufl.inner(case.u, case.v) * ufl.ds
    case.L += strain
    probe = lod.point_source(case.V, [(0.6, 0.3)], (1, 0)) if elastic else (0.6, 0.3)
    output = {"point": probe, "form": strain, "flow": lod.Flow(case.bcs[0], component=0)}[kind]
    space, A = case.space(subdomains=16, layers=2), whole(case.A)
    exact, quick = (whole(space.gradient(case.L, output, case.A, tolerance=each)) for each in (1e-10, None))
    assert np.linalg.norm(A * (quick - exact)) < 0.01 * np.linalg.norm(A * exact)

    def value(coefficient):
        case.A.x.array[:] = from_whole(case.A.function_space, coefficient).x.array
        u = case.fine_solution()
        if kind == "flow":
            return np.ravel(lod.boundary_flow(case.a, case.L, u, case.bcs[0], bcs=case.bcs))[0]
        if kind == "point":
            return np.ravel(lod.point_values(u, [(0.6, 0.3)]))[0]
        return COMM.allreduce(fem.assemble_scalar(fem.form(ufl.action(strain, u))))

    step = 1e-5 * A * np.random.default_rng(0).normal(size=len(A))
    assert exact @ step == pytest.approx((value(A + step) - value(A - step)) / 2, rel=1e-5)


def test_what_a_gradient_refuses():
    case = Case(jittered(n=4), elastic=True)
    space = case.space()
    with raises_on_all_ranks(ValueError, "2 components"):
        space.gradient(case.L, (0.5, 0.5), case.A)
    with raises_on_all_ranks(ValueError, "A must be a Function that the form a holds"):
        space.gradient(case.L, case.L, case.f)
    case.A.x.array[:] *= 2
    with raises_on_all_ranks(ValueError, "update first"):
        space.gradient(case.L, case.L, case.A)
