"""The spectral method without a coarse mesh."""

import dense_spectral
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI
from one_mesh import Case, apart, assembled, dense, in_place_order, islands, jittered, patches_solved, whole
from problems import COMM, DIMENSIONS, everywhere, interpolated, left, raises_on_all_ranks, right, rough

import lod_fenicsx as lod
from lod_fenicsx import analysis
from lod_fenicsx.multiscale import factor


def tags_by(mesh, label):
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    return dmesh.meshtags(mesh, dim, cells, np.int32(label(dmesh.compute_midpoints(mesh, dim, cells).T)))


def squares(n):
    return lambda x: n * np.floor(n * x[0]) + np.floor(n * x[1])


@pytest.mark.parametrize(("elastic", "layers"), [(False, 0), (False, 1), (False, 2), (True, 1)])
def test_basis_and_solution_are_those_of_a_dense_implementation(elastic, layers):
    case = Case(jittered("quadrilateral", 12), A=rough(1e3, two_valued=True), elastic=elastic).with_data()
    A, f, labels = case.A.x.array.copy(), case.f.x.array.copy(), interpolated(case.mesh, squares(4)).x.array
    Ks, Ls = [], []
    for T in range(16):
        case.A.x.array[:], case.f.x.array[:] = A * (labels == T), f * (labels == T)
        Ks.append(assembled(case.a)), Ls.append(assembled(case.L))
    case.A.x.array[:], case.f.x.array[:] = A, f
    expected, basis = dense_spectral.on_one_mesh(Ks, Ls, case.fixed(), whole(case.g), [3] * 16, 2, layers)

    problem = case.problem(subdomains=tags_by(case.mesh, squares(4)), layers=layers)
    assert np.abs(whole(problem.solve()) - expected).max() < 1e-8 * np.abs(expected).max()
    ours = dense(problem.space.basis_matrix())
    assert ours.shape == basis.shape and scipy.linalg.subspace_angles(ours, basis).max() < 1e-7


@pytest.mark.parametrize("cell", DIMENSIONS)
@pytest.mark.parametrize("patch_solver", ["condensed", "plain"])
def test_patches_that_cover_the_domain_give_the_fine_solution(cell, patch_solver):
    case = Case(jittered(cell, [0, 40, 12, 5][DIMENSIONS[cell]])).with_data()
    assert (
        apart(case.solve(subdomains=7, layers=None, patch_solver=patch_solver), case.fine_solution()) < 1e-9
    )


@pytest.mark.parametrize("contrast", [1, 1e4, 1e10])
def test_the_error_falls_with_each_layer_at_any_contrast(contrast):
    case = Case(jittered(n=48), A=islands(contrast), dirichlet=everywhere)
    errors = [case.error(case.solve(subdomains=49, layers=k)) for k in (1, 2, 3)]
    assert errors[0] < 0.05 and errors[1] < 3e-3 and errors[2] < 2e-4


@pytest.mark.parametrize(("cell", "n", "count"), [("triangle", 24, 11), ("hexahedron", 6, 5)])
def test_nothing_depends_on_the_numbering_or_the_ranks(cell, n, count):
    here, alone = Case(jittered(cell, n)), Case(jittered(cell, n, comm=MPI.COMM_SELF, shuffle=2))
    ours, theirs = (case.problem(subdomains=count, layers=1) for case in (here, alone))
    assert apart(ours.solve(), theirs.solve()) < 1e-9
    for pair in zip(analysis.subdomains(ours.space), analysis.subdomains(theirs.space)):
        assert np.array_equal(*map(in_place_order, pair))


@pytest.mark.parametrize("count", [1, 2, 7, 25, 64])
@pytest.mark.parametrize("move", [None, lambda x: x**4], ids=["even", "graded"])
def test_the_subdomains_are_as_many_as_asked_and_of_like_size(count, move):
    space = Case(jittered(n=40, move=move)).space(subdomains=count, layers=0)
    sizes = np.bincount(whole(analysis.subdomains(space)[0]).astype(int))
    assert len(sizes) == count and sizes.max() < 2 * sizes.min()


@pytest.mark.slow
@pytest.mark.parametrize("elastic", [False, True])
@pytest.mark.parametrize(("n", "count"), [(1, None), (2, 64), (3, 9), (6, 36), (8, 16), (16, 9)])
@pytest.mark.parametrize("source_degree", [None, 1])
def test_the_basis_is_independent_even_on_a_few_cells(elastic, n, count, source_degree):
    case = Case(jittered("quadrilateral", n), elastic=elastic)
    space = case.space(subdomains=count, layers=3, source_degree=source_degree)
    for form in (case.a, case.m):
        matrix = dense(space.project(form))
        scale = matrix.diagonal() ** -0.5
        assert np.linalg.eigvalsh(matrix * np.outer(scale, scale))[0] > 1e-12
    assert case.error(space.solve(case.L)) < 1e-2


@pytest.mark.parametrize("elastic", [False, True])
def test_labels_of_single_cells_still_give_an_independent_basis(elastic):
    case = Case(jittered("quadrilateral", 6), elastic=elastic)
    space = case.space(subdomains=tags_by(case.mesh, squares(6)), layers=1)
    assert np.linalg.matrix_rank(dense(space.basis_matrix()), 1e-6) == space.dim
    assert case.error(space.solve(case.L, tolerance=1e-8)) < 1e-8


def test_a_mesh_without_a_free_dof():
    case = Case(jittered(n=1), dirichlet=everywhere).with_data()
    assert apart(case.solve(tolerance=1e-6), case.g) == 0


@pytest.mark.parametrize(
    ("cell", "n", "move", "most"),
    [
        ("triangle", 40, lambda x: x**3, 120),
        ("quadrilateral", 48, lambda x: x * [30, 1], 250),
        ("quadrilateral", (24, 96), lambda x: x * [1000, 1], 350),
        ("hexahedron", (24, 24, 1), lambda x: x * [1, 1, 0.004], 120),
        ("triangle", 40, lambda x: np.column_stack([x, np.sin(3 * x[:, 0]) * x[:, 1]]), 100),
    ],
    ids=["graded", "stretched", "very stretched", "thin shell", "surface"],
)
def test_awkward_meshes_keep_a_sensible_dimension(cell, n, move, most):
    case = Case(jittered(cell, n, move=move), A=rough(100))
    problem = case.problem(subdomains=25, layers=2)
    assert case.error(problem.solve()) < 1e-2 and problem.space.dim < most


def test_a_perforated_domain_with_all_defaults():
    case = Case(jittered(n=64, without=lambda x: np.hypot(5 * x[0] % 1 - 0.5, 5 * x[1] % 1 - 0.5) < 0.35))
    problem = case.with_data().problem()
    error = case.error(problem.solve())
    assert error < 5e-3 and problem.estimate_error() == pytest.approx(error, rel=0.05)
    assert problem.boundary_flow(case.bcs[0]) == pytest.approx(assembled(case.L).sum(), rel=1e-6)


@pytest.mark.parametrize("count", [1, 2, 9])
def test_each_separate_part_that_floats_gets_zero_mean(count):
    def cuts(x):
        return (np.abs(x[0] - 0.5) < 0.07) | (x[0] > 0.5) & (np.abs(x[1] - 0.75) < 0.07)

    case = Case(jittered(without=cuts))
    with raises_on_all_ranks(ValueError, "separate parts.* 2 that nothing holds"):
        case.solve(subdomains=count)
    case.L = ufl.FacetNormal(case.mesh)[1] * case.v * ufl.ds
    K, M, load, free = assembled(case.a), assembled(case.m), assembled(case.L), ~case.fixed()
    null = scipy.linalg.null_space(K[free][:, free], 1e-13)
    expected = np.zeros(len(K))
    expected[free] = np.linalg.solve(
        (K[free][:, free] + M[free][:, free] @ null @ null.T @ M[free][:, free]), load[free]
    )
    assert null.shape[1] == 2
    for options in ({"layers": None}, {"tolerance": 1e-10}):
        assert (
            np.abs(whole(case.solve(subdomains=count, **options)) - expected).max()
            < 1e-8 * np.abs(expected).max()
        )


def test_a_large_reaction_leaves_a_function_in_each_subdomain():
    case = Case()
    case.a += fem.Constant(case.mesh, 1e6) * case.u * case.v * ufl.dx
    problem = case.problem(subdomains=4)
    assert case.error(problem.solve()) < 1e-9 and problem.space.dim == 4


def test_a_tolerance_solves_no_patch_on_a_built_space():
    case = Case(jittered(n=32), A=islands(1e6)).with_data()
    space = case.space(subdomains=16)
    before = patches_solved(space)
    assert case.error(space.solve(case.L, tolerance=1e-7)) < 1e-7
    assert patches_solved(space) == before and 0 < space.convergence.iterations <= 30


def test_a_coarse_problem_that_is_shared_among_the_ranks_gives_the_same(monkeypatch):
    case = Case(jittered(n=32), A=islands(1e6)).with_data()

    def solutions():
        problem = case.problem(subdomains=16, tolerance=1e-7)
        return case.solve(subdomains=16), problem.solve(), problem.space.convergence.iterations

    plain, _, steps = solutions()
    monkeypatch.setattr(factor, "SMALL", 0)
    shared, iterated, shared_steps = solutions()
    assert apart(shared, plain) < 1e-8 and case.error(iterated) < 1e-7 and shared_steps == steps


def test_source_functions_take_the_place_of_the_correction():
    case = Case(jittered(n=32), A=islands(1e4))
    plain, rich = (case.space(subdomains=16, source_degree=degree) for degree in (None, 1))
    errors = [case.error(space.solve(case.L, rhs_correction=False)) for space in (plain, rich)]
    assert errors[1] < 1e-3 < 0.03 < errors[0]


@pytest.mark.parametrize("dirichlet", [left, None])
def test_eigenpairs_approach_the_fine_ones(dirichlet):
    case = Case(jittered(n=24), A=islands(1e4), dirichlet=dirichlet)
    free = np.ix_(*[~case.fixed()] * 2)
    expected = scipy.linalg.eigvalsh(assembled(case.a)[free], assembled(case.m)[free])[:4]
    values, _ = case.space(subdomains=16, source_degree=1).eigenpairs(case.m, 4)
    assert np.allclose(values, expected, rtol=5e-3, atol=1e-10)


def test_a_query_on_each_subdomain_agrees_with_solve():
    case = Case().with_data()
    space = case.space(subdomains=6, layers=1)
    query = space.query("cells", [(0.7, 0.4), lod.Flow(case.bcs[0])])
    amplitudes = np.sin(query.centroids @ [5, 7])
    case.f.x.array[:] = amplitudes[analysis.subdomains(space)[0].x.array.astype(int)]
    uh = space.solve(case.L)
    expected = [lod.point_values(uh, [(0.7, 0.4)])[0], space.boundary_flow(uh, case.L, case.bcs[0])]
    assert np.allclose(query(amplitudes), expected, rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"source_degree": 1}, {"elastic": True, "degree": 2}], ids=str)
def test_a_saved_space_holds_its_subdomains_and_can_be_updated(folder, options):
    element = {name: options.pop(name) for name in ("elastic", "degree") if name in options}
    case = Case(jittered(n=10), **element).with_data()
    options |= {"layers": 1}
    space = case.space(subdomains=tags_by(case.mesh, lambda x: 7 * np.floor(3 * (x[0] + x[1]))), **options)
    space.save(folder / "space.lod")
    for mesh in (jittered(n=10, shuffle=1), jittered(n=10, shuffle=2, comm=MPI.COMM_SELF)):
        other = Case(mesh, **element).with_data()
        loaded = lod.MultiscaleSpace.load(folder / "space.lod", other.a, bcs=other.bcs)
        assert loaded.dim == space.dim and patches_solved(loaded) == 0
        assert apart(loaded.solve(other.L), space.solve(case.L)) < 1e-9
    for each, changed in ((case, space), (other, loaded)):
        each.A.interpolate(lambda x: rough()(x) * (1 + 9 * (x[0] + x[1] > 1.8)))
        changed.update()
    assert apart(loaded.solve(other.L), space.solve(case.L)) < 1e-8


def test_a_file_for_another_problem_is_refused(folder):
    case = Case()
    case.space(subdomains=4).save(folder / "space.lod")
    for other, cause in [
        (Case(jittered(n=15)), "fine mesh"),
        (Case(degree=2), "fine mesh or element"),
        (Case(A=rough(1e3, seed=1)), "coefficient"),
        (Case(dirichlet=right), "set of Dirichlet dofs"),
    ]:
        with raises_on_all_ranks(ValueError, f"saved for another {cause}"):
            lod.MultiscaleSpace.load(folder / "space.lod", other.a, bcs=other.bcs)
    with raises_on_all_ranks(ValueError, "Leave out coarse_mesh"):
        lod.MultiscaleSpace.load(folder / "space.lod", case.a, bcs=case.bcs, coarse_mesh=case.mesh)


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (lambda c: c.solve(subdomains=4, coarse_mesh=c.mesh), "not both"),
        (lambda c: c.solve(subdomains=0), "subdomains must be"),
        (lambda c: c.solve(subdomains=2.5), "subdomains must be"),
        (lambda c: c.solve(subdomains=tags_by(jittered(n=4), squares(2))), "cells of the mesh"),
        (lambda c: c.solve(subdomains=dmesh.meshtags(c.mesh, 2, np.int32([0]), 1)), "without a tag"),
        (lambda c: c.solve(interpolation="geometric"), "no coarse nodes.*spectral"),
        (lambda c: c.solve(petrov_galerkin=True), "petrov_galerkin needs"),
        (lambda c: c.problem().diagnose(), "no coarse nodes"),
        (lambda c: c.space().nodes, "no coarse nodes"),
        (lambda c: analysis.element_corrector(c.space(), (0.5, 0.5), 0), "no coarse nodes"),
        (lambda c: lod.plotting.plot_patch(c.space(), (0.5, 0.5)), "no coarse nodes"),
    ],
)
def test_what_is_refused(slip, cause):
    with raises_on_all_ranks(ValueError, cause):
        slip(Case(jittered(n=6)))


def test_a_bad_coefficient_on_one_rank():
    case = Case()
    case.A.x.array[:1] *= COMM.rank > 0
    with raises_on_all_ranks(ValueError, "coefficient is zero.* on 1 fine cells"):
        case.solve()


def test_the_picture_of_the_subdomains_shows_their_functions():
    space = Case(A=islands(1e4)).space(subdomains=4, layers=0)
    numbers, counts = map(whole, analysis.subdomains(space))
    assert sum(counts[numbers == T][0] for T in range(4)) == space.dim
    ax = lod.plotting.plot_subdomains(space)
    assert set(np.unique(ax.images[0].get_array().compressed())) == set(counts)
    assert len(ax.collections[0].get_segments()) >= 8 * 16
    assert lod.plotting.plot_coefficient(space).images[0].get_array().min() == pytest.approx(1e-4)
