"""Elasticity, higher degrees, and forms that are definite only as a whole."""

import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI
from one_mesh import Case, apart, assembled, islands, jittered, whole
from problems import (
    COMM,
    boundary_dofs,
    grid,
    ignore_coverage,
    left,
    make_mesh,
    nested_pair,
    raises_on_all_ranks,
    right,
)

import lod_fenicsx as lod
from lod_fenicsx.space import method_of


def rollers(case, *sides):
    """Each side is (the axis that it is normal to and fixes, its position)."""

    def roller(axis, position):
        dofs = boundary_dofs(case.V.sub(axis), lambda x: np.isclose(x[axis], position))
        return fem.dirichletbc(0.0, dofs, case.V.sub(axis))

    return [roller(*side) for side in sides]


def without_rigid_motion(case):
    """The fine solution that is L²-orthogonal to the null space, and the dimension of that."""
    free = ~case.fixed()
    K, M = (assembled(form)[free][:, free] for form in (case.a, case.m))
    moments, solution = M @ scipy.linalg.null_space(K, 1e-13), np.zeros(len(free))
    solution[free] = np.linalg.solve(K + moments @ moments.T, assembled(case.L)[free])
    return solution, moments.shape[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "n", "degree", "elastic"),
    [
        ("triangle", 6, 3, True),
        ("quadrilateral", 6, 3, False),
        ("tetrahedron", 2, 3, False),
        ("hexahedron", 4, 1, True),
    ],
)
def test_any_element_on_cells_in_shuffled_order(cell, n, degree, elastic):
    meshes = jittered(cell, n, shuffle=1), jittered(cell, n, comm=MPI.COMM_SELF)
    shuffled, ordered = (Case(mesh, degree=degree, elastic=elastic).with_data() for mesh in meshes)
    assert apart(shuffled.solve(subdomains=4, layers=None), shuffled.fine_solution()) < 1e-8
    assert apart(shuffled.solve(subdomains=8, layers=0), ordered.solve(subdomains=8, layers=0)) < 1e-7


@pytest.mark.parametrize("contrast", [1e2, 1e8])
def test_tolerance_estimate_and_preconditioner_hold_for_stiff_inclusions(contrast):
    case = Case(jittered(n=32), A=islands(contrast), elastic=True, dirichlet=lambda x: left(x) | right(x))
    fine = case.with_data().fine_solution()
    problem = case.problem(subdomains=16, tolerance=1e-5)
    assert (
        lod.energy_error(case.a, problem.solve(), fine) < 1e-5 and problem.space.convergence.iterations <= 25
    )

    problem = case.problem(subdomains=16, layers=1)
    error = lod.energy_error(case.a, problem.solve(), fine)
    assert problem.estimate_error() == pytest.approx(error, rel=0.05)

    options = {"ksp_type": "cg", "ksp_rtol": 1e-10, "ksp_max_it": 40, "ksp_norm_type": "natural"}
    own = dolfinx.fem.petsc.LinearProblem(
        case.a, case.L, bcs=case.bcs, petsc_options=options, petsc_options_prefix="own_"
    )
    problem.space.precondition(own.solver)
    assert lod.energy_error(case.a, own.solve(), fine) < 1e-5 and own.solver.getConvergedReason() > 0


def error_in_long_doubles(problem, case):
    """For the subdomains' matrices as they were rounded. DOLFINx rounds their sum, which moves u by 1e-4."""
    stiffness, entries = method_of(problem.space).stiffness, []
    for T, block in stiffness.blocks.items():
        part, dofs = block.tocsr().tocoo(), stiffness.mesh.dofs[stiffness.mesh.dofs_of(T)]
        entries.append((part.data, dofs[part.row], dofs[part.col]))
    values, rows, columns = map(np.concatenate, zip(*sum(COMM.allgather(entries), [])))
    K, free = scipy.sparse.csr_array((values.astype(np.longdouble), (rows, columns))), ~case.fixed()
    u = whole(problem.u).astype(np.longdouble)
    residual = (assembled(case.L) - K @ u)[free].astype(float)
    error = scipy.sparse.linalg.spsolve(K[free][:, free].astype(float).tocsc(), residual)
    return (residual @ error / (u @ K @ u)) ** 0.5


def test_a_slender_beam_reaches_a_tolerance_below_the_round_off_of_a_plain_residual():
    case = Case(jittered(n=(80, 10), move=lambda x: x * [8, 1]), A=islands(1e8), elastic=True)
    problem = case.problem(subdomains=20, tolerance=1e-6)
    assert case.error(problem.solve()) < 1e-3
    assert error_in_long_doubles(problem, case) < 1e-6
    assert problem.estimate_error() < 1e-6 and problem.space.convergence.iterations <= 40


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "n", "sides", "motions"),
    [
        ("triangle", 12, [], 3),
        ("triangle", 12, [(1, 0)], 1),
        ("triangle", 12, [(0, 0), (1, 0)], 0),
        ("hexahedron", 4, [], 6),
        ("hexahedron", 4, [(2, 0)], 3),
    ],
)
@pytest.mark.parametrize("count", [1, 4])
def test_a_body_that_is_free_or_on_rollers(cell, n, sides, motions, count):
    case = Case(jittered(cell, n, move=lambda x: x + 100 * (not sides)), elastic=True, dirichlet=None)
    case.bcs, case.L = rollers(case, *sides), case.A * ufl.div(case.v) * ufl.dx  # a thermal strain
    expected, found = without_rigid_motion(case)
    assert found == motions
    for options in ({"layers": None}, {"tolerance": 1e-9}):
        assert (
            np.abs(whole(case.solve(subdomains=count, **options)) - expected).max()
            < 1e-7 * np.abs(expected).max()
        )


def test_a_load_with_a_net_force_or_moment_is_refused():
    case = Case(jittered(n=8), elastic=True, dirichlet=None)
    space, points = case.space(subdomains=4), [(0.25, 0.5), (0.75, 0.5)]
    pull, couple = (
        lod.point_source(case.V, points, forces) for forces in ([(-1, 0), (1, 0)], [(0, -1), (0, 1)])
    )
    for load in (case.L, couple):
        with raises_on_all_ranks(ValueError, "free to move in 3 rigid ways.*does not balance"):
            space.solve(load)
    query = space.query([pull, couple], [points[1]])
    assert np.allclose(query([2, 0]), 2 * lod.point_values(space.solve(pull), [points[1]])[0], rtol=1e-8)
    with pytest.raises(ValueError, match="zero total"):
        query([1, 1])


def test_springs_hold_a_body_in_their_direction_only():
    case = Case(jittered(n=8), elastic=True, dirichlet=None)
    case.a += case.u[1] * case.v[1] * ufl.ds
    expected, motions = without_rigid_motion(case)
    assert motions == 1 and np.allclose(
        whole(case.solve(subdomains=4, layers=None)), expected, rtol=0, atol=1e-7
    )


@pytest.mark.parametrize("elastic", [False, True])
def test_a_point_spring_on_an_interface(elastic):
    case = Case(dmesh.create_unit_square(COMM, 8, 8), elastic=elastic)
    K, load, free = assembled(case.a), assembled(case.L), ~case.fixed()
    case.mesh.topology.create_connectivity(0, 2)
    middle = dmesh.locate_entities(case.mesh, 0, lambda x: np.isclose(x[0], 0.5) & np.isclose(x[1], 0.5))
    dP = ufl.Measure("dP", case.mesh, subdomain_data=dmesh.meshtags(case.mesh, 0, middle, 1))
    case.a += 7 * ufl.inner(case.u, case.v) * dP(1)
    at_middle = assembled(lod.point_source(case.V, [(0.5, 0.5)], (1, 1) if elastic else 1))
    expected = np.linalg.solve((K + 7 * np.diag(at_middle))[free][:, free], load[free])
    assert np.allclose(whole(case.solve(subdomains=4, layers=None))[free], expected, rtol=1e-8, atol=1e-10)


@pytest.mark.slow
@ignore_coverage
@pytest.mark.parametrize("measure", [ufl.dx, ufl.ds])
@pytest.mark.parametrize("is_nested", [False, True])
def test_a_negative_term_is_taken_just_while_the_form_is_definite(measure, is_nested):
    coarse, fine = nested_pair()
    case, options = (
        Case(fine, A=lambda x: 1 + x[1]),
        {"coarse_mesh": coarse} if is_nested else {"subdomains": 9},
    )
    free, term = np.ix_(*[~case.fixed()] * 2), case.u * case.v * measure
    critical = 1 / scipy.linalg.eigvalsh(assembled(term)[free], assembled(case.a)[free])[-1]
    strength = fem.Constant(fine, 0.99 * critical)
    case.a -= strength * term
    assert case.error(case.solve(**options, layers=1, tolerance=1e-8)) < 1e-8
    strength.value = 1.001 * critical
    with raises_on_all_ranks(ValueError, "indefinite"):
        lod.MultiscaleSpace(case.a, bcs=case.bcs, **options, layers=0)


@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-6}])
def test_reduced_quadrature_is_refused_where_it_leaves_the_form_singular(options):
    case = Case(make_mesh("quadrilateral", *grid("quadrilateral", [np.linspace(0, 1, 17)] * 2)), elastic=True)
    strains = (ufl.sym(ufl.grad(w)) for w in (ufl.TrialFunction(case.V), ufl.TestFunction(case.V)))
    case.a = ufl.inner(*strains) * ufl.dx(degree=1)
    assert case.error(case.solve(tolerance=1e-8)) < 1e-8  # The clamped side holds the hourglass modes.
    balanced = (ufl.SpatialCoordinate(case.mesh)[0] - 0.5) * ufl.TestFunction(case.V)[0] * ufl.dx
    with raises_on_all_ranks(ValueError, "singular.*quadrature"):
        lod.LinearProblem(case.a, balanced, **options).solve()


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_part_that_hangs_on_one_node_is_not_solved_in_silence():
    points, cells = grid("quadrilateral", [np.linspace(0, 1, 9)] * 2)
    used, cells = np.unique(cells[np.equal(*(points[cells].mean(axis=1) < 0.5).T)], return_inverse=True)
    case = Case(make_mesh("quadrilateral", points[used], cells), elastic=True)
    with pytest.raises((ValueError, UserWarning), match="hangs on a single node"):
        case.solve(subdomains=4)


def test_coarse_cells_serve_other_elements_as_subdomains(folder):
    coarse, fine = nested_pair(n=3, ratio=3)
    case = Case(fine, elastic=True, degree=2).with_data()
    space = case.space(coarse_mesh=coarse, interpolation="spectral")
    assert case.error(space.solve(case.L)) < 1e-3
    space.save(folder / "space.lod")
    loaded = lod.MultiscaleSpace.load(folder / "space.lod", case.a, bcs=case.bcs, coarse_mesh=coarse)
    assert apart(loaded.solve(case.L), space.solve(case.L)) < 1e-10
    with raises_on_all_ranks(
        ValueError, "Vector spaces are not supported by the paper's operators.*spectral"
    ):
        case.space(coarse_mesh=coarse)


def test_queries_give_displacements_and_forces_that_balance_the_load():
    case = Case(jittered(n=12), elastic=True, degree=2, dirichlet=None)
    case.bcs = rollers(case, (0, 0), (1, 0))
    push = lod.point_source(case.V, [(0.83, 0.61)], (2, -3))
    space = case.space(subdomains=9, layers=1)
    outputs = [(0.4, 0.7), lod.Flow(case.bcs[0], component=0), lod.Flow(case.bcs[1])]
    found, uh = space.query([push], outputs)([1]), space.solve(push)
    assert np.allclose(found[:2], lod.point_values(uh, [(0.4, 0.7)])[0], rtol=1e-8)
    assert np.allclose(found[2:], [2, 0, -3], atol=1e-6)
    assert np.allclose(space.boundary_flow(uh, push, case.bcs[1]), found[3:], atol=1e-9)
