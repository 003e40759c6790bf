"""A space that is built once: new loads, projections, queries, eigenvalues and local changes."""

import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import ufl
from dolfinx import fem
from one_mesh import dense, patches_solved
from problems import (
    COMM,
    Diffusion,
    boundary_dofs,
    distance,
    gathered,
    grid,
    ignore_coverage,
    interpolated,
    left,
    make_mesh,
    nested_pair,
    raises_on_all_ranks,
    right,
    rough,
)

import lod_fenicsx as lod

pytestmark = ignore_coverage
unresolved = pytest.mark.filterwarnings("ignore:The basis does not resolve")
KINDS = [{}, {"source_degree": 1}, {"interpolation": "spectral"}]


def fine_matrix(form):
    matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(form))
    matrix.assemble()
    return dense(matrix)


def near(point, radius):
    return lambda x: 1.0 * (np.hypot(x[0] - point[0], x[1] - point[1]) < radius)


@pytest.mark.parametrize("options", KINDS)
def test_new_loads_and_dirichlet_values_give_what_a_new_problem_would(options):
    case = Diffusion(dirichlet=left)
    space = case.space(layers=1, **options)
    case.f.interpolate(lambda x: np.sin(9 * x[1]))
    values = fem.Function(case.V)
    values.interpolate(lambda x: x[1] ** 2)
    case.bcs = [fem.dirichletbc(values, boundary_dofs(case.V, left))]
    assert distance(space.solve(case.L, bcs=case.bcs), case.solve(layers=1, **options)) < 1e-9
    with raises_on_all_ranks(ValueError, "own Dirichlet dofs"):
        space.solve(case.L, bcs=[fem.dirichletbc(case.g, boundary_dofs(case.V, right))])


@pytest.mark.filterwarnings("ignore:The coefficient has changed")
def test_only_loaded_patches_are_solved_and_the_coefficient_is_the_old_one():
    case = Diffusion(f=near((0.42, 0.3), 0.03))
    space, expected = case.space(layers=1), case.solve(layers=1)
    before = patches_solved(space)
    case.A.x.array[:] = 1
    space.solve(case.L, rhs_correction=False)
    assert patches_solved(space) == before
    assert distance(space.solve(case.L), expected) < 1e-12
    assert patches_solved(space) == before + 1


def test_source_functions_take_the_place_of_the_correction():
    case = Diffusion(
        nested_pair(n=8, ratio=8),
        A=lambda x: np.where(
            (np.abs(8 * x[1] - np.round(8 * x[1])) < 1 / 8) & (np.abs(x[1] - 0.5) < 0.45), 1, 1e-6
        ),
        f=lambda x: np.sin(np.pi * x[0]) * np.sin(2 * np.pi * x[1]) + x[0],
    )
    fine = case.fine_solution()
    for degree, dim, low, high in ((None, 49, 0.99, 1), (0, 177, 0.02, 0.058), (1, 433, 0, 0.0033)):
        space = case.space(source_degree=degree)
        assert space.dim == dim
        assert low < lod.energy_error(case.a, space.solve(case.L, rhs_correction=False), fine) < high


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_source_functions_are_exact_for_their_polynomials(cell):
    case = Diffusion(nested_pair(cell, n=2, ratio=3))
    case.L = interpolated(case.fine, lambda x: 1 + x[0] - 2 * x[1], ("P", 1)) * case.v * ufl.dx
    assert (
        distance(case.solve(layers=None, source_degree=1, rhs_correction=False), case.fine_solution()) < 1e-9
    )


@pytest.mark.parametrize("options", KINDS)
def test_projections_agree_with_the_basis_matrix(options):
    case = Diffusion(nested_pair(n=3), dirichlet=left)
    space = case.space(layers=1, **options)
    B = dense(space.basis_matrix())
    for form in (case.a, case.u.dx(0) * case.v * ufl.dx + case.u * case.v * ufl.ds):
        expected = B.T @ fine_matrix(form) @ B
        assert np.abs(dense(space.project(form)) - expected).max() < 1e-12 * np.abs(expected).max()
    load = fem.Function(case.V)
    fem.assemble_vector(load.x.array, fem.form(case.L))
    load.x.scatter_reverse(dolfinx.la.InsertMode.add)
    vector = space.project(case.L)
    coefficients = np.concatenate(COMM.allgather(vector.array))
    assert np.allclose(coefficients, B.T @ gathered(load)[1], rtol=0, atol=1e-13)
    assert np.allclose(gathered(space.function(vector))[1], B @ coefficients, rtol=0, atol=1e-13)
    vector.destroy()


@pytest.mark.parametrize("options", KINDS)
@pytest.mark.parametrize("per_cell", [False, True])
def test_queries_agree_with_solve(options, per_cell):
    case = Diffusion(nested_pair("quadrilateral"), g=lambda x: 1 + x[1], dirichlet=left)
    space = case.space(layers=1, **options)
    mean, point = case.v * ufl.dx, (0.71, 0.33)
    wells = [lod.point_source(case.V, [(0.5, 0.5)]), lod.point_source(case.V, [(0.02, 0.8)]), case.L]
    query = space.query("cells" if per_cell else wells, [point, mean, lod.Flow(case.bcs[0])])
    if per_cell:
        amplitudes = np.sin(query.centroids @ [5, 7])
        L = (
            interpolated(case.fine, lambda x: np.sin([5, 7] @ ((4 * x[:2] // 1 + 1 / 2) / 4)))
            * case.v
            * ufl.dx
        )
    else:
        amplitudes = [2.0, -1.0, 0.5]
        L = sum(
            fem.Constant(case.fine, c) * well.integrals()[0].integrand() * dx
            for c, well, dx in zip(amplitudes, wells, (ufl.dP, ufl.dP, ufl.dx))
        )
    uh = space.solve(L)
    expected = [
        lod.point_values(uh, [point])[0],
        COMM.allreduce(fem.assemble_scalar(fem.form(uh * ufl.dx))),
        space.boundary_flow(uh, L, case.bcs[0]),
    ]
    assert np.allclose(query(amplitudes), expected, rtol=1e-9, atol=0)
    assert np.allclose(query([amplitudes] * 2), [expected] * 2, rtol=1e-9, atol=0)


def test_queries_of_a_pure_neumann_problem_must_balance():
    case = Diffusion(dirichlet=None)
    space, places = case.space(layers=1), [(0.1, 0.2), (0.8, 0.9)]
    query = space.query([lod.point_source(case.V, [place]) for place in places], [(0.4, 0.4)])
    uh = space.solve(lod.point_source(case.V, places, [3, -3]))
    assert np.allclose(query([3, -3]), lod.point_values(uh, [(0.4, 0.4)]), rtol=1e-9)
    with pytest.raises(ValueError, match="zero total"):
        query([3, -2])


@pytest.mark.slow
@pytest.mark.parametrize("options", KINDS)
@pytest.mark.parametrize("dirichlet", [left, None])
@unresolved
def test_eigenpairs_are_those_of_the_projected_problem(options, dirichlet):
    case = Diffusion(nested_pair(n=3, ratio=6), A=rough(100), dirichlet=dirichlet)
    space, m = case.space(layers=1, **options), case.u * case.v * ufl.dx
    K, M, Q = fine_matrix(case.a), fine_matrix(m), scipy.linalg.orth(dense(space.basis_matrix()))
    values, functions = space.eigenpairs(m, 5)
    assert np.allclose(values, scipy.linalg.eigvalsh(Q.T @ K @ Q, Q.T @ M @ Q)[:5], rtol=1e-8, atol=1e-11)
    U = np.array([gathered(u)[1] for u in functions])
    assert np.allclose(U @ M @ U.T, np.eye(5), atol=1e-7)


@pytest.mark.slow
@unresolved
def test_equal_eigenvalues_are_all_found():
    case = Diffusion(nested_pair("quadrilateral", n=6), A=lambda x: 1 + 0 * x[0])
    space = case.space(layers=2)
    m = case.u * case.v * ufl.dx
    expected = scipy.linalg.eigvalsh(dense(space.project(case.a)), dense(space.project(m)))
    assert np.allclose(expected[[1, 6]], expected[[2, 7]], rtol=1e-12)  # The square's symmetry
    for count in (2, 3, 8, 12):
        assert np.allclose(space.eigenpairs(m, count)[0], expected[:count], rtol=1e-10)
    assert len(space.eigenpairs(case.u * case.v * ufl.dx, space.dim)[1]) == 25
    with raises_on_all_ranks(ValueError, "dimension 25"):
        space.eigenpairs(case.u * case.v * ufl.dx, 26)


@pytest.mark.parametrize("options", [*KINDS, {"interpolation": "quasi-monotone", "petrov_galerkin": True}])
@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_an_update_gives_what_a_new_space_would(options, factor):
    """The change moves the coefficient's bounds, and with them the threshold."""
    case = Diffusion(nested_pair(n=8))
    space = case.space(layers=1, **options)
    space.solve(case.L)
    case.A.x.array[interpolated(case.fine, near((0.3, 0.6), 0.05)).x.array > 0] *= factor
    space.update()
    new = case.space(layers=1, **options)
    assert space.dim == new.dim
    assert distance(space.solve(case.L), new.solve(case.L)) < 1e-8


def test_an_update_solves_only_the_patches_near_the_change():
    case = Diffusion(nested_pair(n=16, ratio=2), A=rough(two_valued=True))
    space = case.space(layers=1)
    space.update()
    assert patches_solved(space) == 510  # Two corner cells have no free node.
    case.A.x.array[interpolated(case.fine, near((0.52, 0.51), 0.01)).x.array > 0] = 0.1
    space.update()
    assert 13 <= patches_solved(space) - 510 <= 73  # U_1(T) at least, and U_3(T) at most


@pytest.mark.filterwarnings("ignore:The coefficient has changed")
def test_a_refused_update_loses_nothing():
    case = Diffusion()
    space, before = case.space(layers=1), case.solve(layers=1)
    original = case.A.x.array.copy()
    case.A.x.array[:] = np.where(interpolated(case.fine, near((0.3, 0.6), 0.1)).x.array > 0, -1, 2 * original)
    with raises_on_all_ranks(ValueError, "negative"):
        space.update()
    assert distance(space.solve(case.L), before) < 1e-12
    case.A.x.array[:] = np.abs(case.A.x.array)
    space.update()
    assert distance(space.solve(case.L), case.solve(layers=1)) < 1e-10


def test_a_moved_mesh_is_refused():
    case = Diffusion()
    space = case.space(layers=0)
    case.fine.geometry.x[:] *= 2
    uses = lambda: space.solve(case.L), lambda: space.query([case.L], [case.L]), space.update
    for use in uses:
        with raises_on_all_ranks(ValueError, "has moved"):
            use()


@pytest.mark.slow
def test_a_comparison_gives_what_single_solves_do():
    case = Diffusion(g=lambda x: x[0])
    names, layers = ["nodal", "spectral", "geometric"], [0, 1, None]
    runs = list(
        lod.compare(
            case.a, case.L, coarse_mesh=case.coarse, bcs=case.bcs, interpolations=names, layers=layers
        )
    )
    assert [run[:2] for run in runs] == [(name, k) for k in layers for name in names]
    for name, k, uh in runs:
        assert distance(uh, case.solve(interpolation=name, layers=k)) < 1e-9


@pytest.mark.slow
@unresolved
def test_the_l_shaped_eigenvalues_of_numerical_upscaling():
    """Målqvist and Peterseim's set-up, with H = 1/2 and h = 1/128. The values are from a separate code."""
    meshes = []
    for n in (4, 256):
        points, cells = grid("triangle", [np.linspace(-1, 1, n + 1), np.linspace(1, -1, n + 1)])
        used, cells = np.unique(cells[points[cells].mean(axis=1).min(axis=1) < 0], return_inverse=True)
        meshes.append(make_mesh("triangle", points[used], cells))
    case = Diffusion(meshes, A=lambda x: 1 + 0 * x[0])
    values, _ = case.space(interpolation="clement", layers=None).eigenpairs(case.u * case.v * ufl.dx, 3)
    fine, excess = np.array([9.6436568, 15.1989733, 19.7421815]), [0.004161918, 0.009683715, 0.024238729]
    assert np.allclose(values / fine - 1, excess, rtol=0, atol=1e-8)  # The fine values have eight digits.


def test_a_space_refuses_work_after_an_update_that_failed_halfway(folder):
    case = Diffusion()
    operator = lod.Projection(lambda patch: 2 - patch.coefficient)
    space = case.space(layers=1, interpolation=operator)
    case.A.x.array[:] *= 10
    with raises_on_all_ranks(ValueError, "none negative"):
        space.update()
    for work in (lambda: space.solve(case.L), lambda: space.save(folder / "space.lod"), space.basis_matrix):
        with raises_on_all_ranks(RuntimeError, "update again"):
            work()
    case.A.x.array[:] /= 20
    space.update()
    assert distance(space.solve(case.L), case.solve(layers=1, interpolation=operator)) < 1e-10


def test_a_space_follows_the_coefficient_that_a_refused_solve_has_read():
    case = Diffusion()
    problem, m = case.problem(layers=1), case.u * case.v * ufl.dx
    space = problem.space
    case.A.interpolate(rough(seed=1))
    case.f.x.array[:] = np.nan
    with raises_on_all_ranks(ValueError, "NaN"):
        problem.solve()
    assert np.allclose(space.eigenpairs(m, 2)[0], case.space(layers=1).eigenpairs(m, 2)[0], rtol=1e-9)


def test_a_flow_is_refused_while_the_space_has_an_older_coefficient():
    case = Diffusion()
    space = case.space(layers=0)
    case.A.x.array[:] *= 10
    with raises_on_all_ranks(ValueError, "update first"):
        space.query([case.L], [lod.Flow(case.bcs[0])])
