"""Eigenpairs and queries with a tolerance, against dense matrices and DOLFINx's solutions."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from one_mesh import Case, assembled, islands, jittered, patches_solved, whole
from problems import boundary_dofs, grid, interpolated, make_mesh, raises_on_all_ranks

import lod_fenicsx as lod

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def lowest(case, count, m=None):
    free = np.ix_(*[~case.fixed()] * 2)
    K, M = (assembled(form)[free] for form in (case.a, m or case.m))
    shift = 0 if case.bcs else 1e-4 * K.trace() / M.trace()
    return 1 / scipy.linalg.eigvalsh(M, K + shift * M)[: -count - 1 : -1] - shift


def padded(n=24):
    """A soft strip lies between stiff halves, and has many slow modes of its own."""
    return Case(jittered(n=n), A=lambda x: np.where(abs(x[1] - 0.5) < 0.07, 1e-5, 1))


def squares(count, n=3):
    """Equal squares that do not touch."""
    points, cells = grid("triangle", [np.linspace(0, 1, n + 1)] * 2)
    each = np.arange(count)[:, None, None]
    return make_mesh("triangle", np.vstack(points + each * [2, 0]), np.vstack(cells + each * len(points)))


@pytest.mark.parametrize("subdomains", [None, 9])
def test_the_modes_of_a_soft_layer_are_all_found_without_a_patch(subdomains):
    case = padded()
    space = case.space(subdomains=subdomains)
    values, modes = space.eigenpairs(case.m, 24)
    assert values == pytest.approx(lowest(case, 24), rel=1e-6)
    U, K, M = np.array([*map(whole, modes)]), assembled(case.a), assembled(case.m)
    assert np.allclose(U @ M @ U.T, np.eye(24), atol=1e-9)
    residuals = (U @ K - values[:, None] * U @ M)[:, ~case.fixed()]
    assert np.abs(residuals).max() < 1e-3 * np.abs(values[:, None] * U @ M).max()
    assert patches_solved(space) == 0


def test_the_basis_warns_only_of_eigenvalues_that_it_does_not_resolve():
    case = padded()
    expected = lowest(case, 12)
    with pytest.warns(UserWarning, match="does not resolve"):
        values, _ = case.space(subdomains=16, layers=2).eigenpairs(case.m, 12)
    assert max(values / expected) > 1.01
    resolving = case.space(subdomains=4, mass=case.m, max_eigenvalue=expected[-1])
    assert resolving.eigenpairs(case.m, 12)[0] == pytest.approx(expected, rel=1e-2)


def test_the_default_follows_the_rule_of_the_plain_call(folder):
    case = Case(A=lambda x: 1 + 0 * x[0])
    (exact,), plain = lowest(case, 1), case.space(subdomains=16)
    plain.save(folder / "space.lod")
    loaded = lod.MultiscaleSpace.load(folder / "space.lod", case.a, bcs=case.bcs)
    (own,), _ = plain.eigenpairs(case.m, 1, tolerance=None)
    assert own > exact * (1 + 1e-5)
    for space in (loaded, case.space(subdomains=16, layers=2)):
        assert space.eigenpairs(case.m, 1)[0] == pytest.approx([own], rel=1e-9)
        assert space.eigenpairs(case.m, 1, tolerance=1e-10)[0] == pytest.approx([exact], rel=1e-10)
    assert plain.eigenpairs(case.m, 1)[0] == pytest.approx([exact], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dirichlet", [None, lambda x: np.isclose(x[1], 0)])
def test_an_eigenvalue_of_many_equal_parts_is_found_as_often(dirichlet):
    case = Case(squares(11, n=5), A=lambda x: 1 + 0 * x[0], dirichlet=dirichlet)
    expected, space = lowest(case, 25), case.space()
    assert expected[11] == pytest.approx(expected[21]) and expected[22] > 1.00001 * expected[21]
    for count in (5, 11, 25):
        assert space.eigenpairs(case.m, count)[0] == pytest.approx(expected[:count], rel=1e-6, abs=1e-9)


def test_a_free_body_has_exact_zeros_and_all_its_modes_can_be_had():
    case = Case(jittered(n=2), elastic=True, dirichlet=None)
    space = case.space()
    values, modes = space.eigenpairs(case.m, 18)
    assert space.dim < 18 and not values[:3].any()
    assert values[3:] == pytest.approx(lowest(case, 18)[3:], rel=1e-6)
    U = np.array([*map(whole, modes)])
    assert U @ assembled(case.m) @ U.T == pytest.approx(np.eye(18), abs=1e-9)
    with raises_on_all_ranks(ValueError, "fine dimension 18"):
        space.eigenpairs(case.m, 19)


def test_a_mass_may_vanish_or_be_negative_in_places():
    case = Case(jittered(n=8))
    density = interpolated(case.mesh, lambda x: 1.0 * (np.minimum(x[0], x[1]) > 0.75))
    m, space = density * case.u * case.v * ufl.dx, case.space()
    rank = np.count_nonzero(assembled(m).diagonal())
    assert space.eigenpairs(m, rank)[0] == pytest.approx(lowest(case, rank, m), rel=1e-6)
    with raises_on_all_ranks(ValueError, f"only {rank} eigenpairs"):
        space.eigenpairs(m, rank + 1)
    density.x.array[:] -= 0.5
    assert space.eigenpairs(m, 3)[0] == pytest.approx(lowest(case, 3, m), rel=1e-6)
    density.x.array[:] = 0
    with raises_on_all_ranks(ValueError, "not zero"):
        space.eigenpairs(m, 1)


@pytest.mark.slow
def test_bad_arguments_of_eigenpairs_are_named():
    case = Case(jittered(n=4))
    with raises_on_all_ranks(ValueError, "symmetric"):
        case.space().eigenpairs(case.u.dx(0) * case.v * ufl.dx, 1)
    with raises_on_all_ranks(ValueError, "tolerance must be"):
        case.space().eigenpairs(case.m, 1, tolerance=0)


@pytest.mark.parametrize("sources", [1, 6])
@pytest.mark.parametrize("subdomains", [None, 9])
def test_a_query_meets_its_tolerance_from_either_side(sources, subdomains):
    case = Case(jittered(n=20), A=islands(1e6)).with_data()
    case.g.x.array[:] += 293
    wells = [lod.point_source(case.V, [(0.15 * i + 0.1, 0.4)]) for i in range(sources)]
    raised = fem.dirichletbc(1.0, boundary_dofs(case.V, lambda x: np.isclose(x[0], 0) & (x[1] < 0.3)), case.V)
    space = case.space(subdomains=subdomains)
    query = space.query([*wells, raised], [(0.8, 0.7), case.L, lod.Flow(case.bcs[0])], tolerance=1e-8)
    assert space.convergence.error < 1e-8

    def expected():
        K, fixed = assembled(case.a), case.fixed()
        step = fem.Function(case.V)
        raised.set(step.x.array)
        loads = np.array([*map(assembled, wells), 0 * fixed, 0 * fixed])
        U = np.array([*(0 * loads[:-2]), whole(step), (whole(case.g) - 293) * fixed])
        U[:, ~fixed] = np.linalg.solve(K[~fixed][:, ~fixed], (loads - U @ K)[:, ~fixed].T).T
        functionals = np.array([assembled(lod.point_source(case.V, [(0.8, 0.7)])), assembled(case.L)])
        return np.vstack([functionals @ U.T, (loads - U @ K) @ fixed]), [*293 * functionals.sum(axis=1), 0]

    for _ in range(2):
        matrix, ambient = expected()
        assert query.matrix == pytest.approx(matrix[:, :-1], rel=1e-6, abs=1e-7)
        assert query.offset - ambient == pytest.approx(matrix[:, -1], rel=1e-6, abs=1e-7)
        case.A.x.array[:] **= 0.9
        space.update()
        query.update()
    space.gradient(case.L, (0.8, 0.7), case.A, tolerance=1e-6)
    assert patches_solved(space) == 0


@pytest.mark.parametrize("points", [1, 7])
def test_an_accurate_query_of_an_insulated_body_is_that_of_the_centred_solution(points):
    case = Case(dirichlet=None)
    places, sensors = [(0.1, 0.2), (0.8, 0.9)], np.linspace(0.1, 0.9, 2 * points).reshape(-1, 2)
    space = case.space(subdomains=5)
    query = space.query([lod.point_source(case.V, [place]) for place in places], sensors, tolerance=1e-9)
    uh = space.solve(lod.point_source(case.V, places, [3, -3]), tolerance=1e-10)
    assert query([3, -3]) == pytest.approx(lod.point_values(uh, sensors), rel=1e-6)
    per_cell = space.query("cells", sensors, tolerance=1e-9)
    amplitudes = np.array([1, -1, 0, 0, 0]) / per_cell.totals
    with warnings.catch_warnings(action="ignore"):
        ideal = case.space(subdomains=5, layers=None).query("cells", sensors)
    assert per_cell(amplitudes) == pytest.approx(ideal(amplitudes), rel=1e-6)
    with pytest.raises(ValueError, match="zero total"):
        query([3, -2])
