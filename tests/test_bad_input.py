"""What the solver refuses. Every rank gets the same error, also when one alone holds the fault."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from problems import (
    COMM,
    Diffusion,
    distance,
    grid,
    ignore_coverage,
    interpolated,
    make_mesh,
    nested_pair,
    raises_on_all_ranks,
)

import lod_fenicsx as lod

pytestmark = ignore_coverage


@pytest.fixture
def case():
    return Diffusion(nested_pair(n=3, ratio=2))


def spoil_on_the_last_rank(function, value):
    if COMM.rank == COMM.size - 1:
        function.x.array[0] = value


def laplace(mesh, coarse_mesh, element=("Lagrange", 1)):
    V = fem.functionspace(mesh, element)
    a = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    return lod.MultiscaleSpace(a, coarse_mesh=coarse_mesh)


def nudged(x):
    return x + 0.01 * np.isclose(x, [5 / 6, 2 / 3]).all(axis=1, keepdims=True)


@pytest.mark.parametrize(
    "fine",
    [
        {"n": 4},
        {"n": 1, "ratio": 1},
        {"cell": "quadrilateral"},
        {"cell": "tetrahedron", "n": 1},
        {"move": lambda x: 2 * x},
        {"move": lambda x: x * [2 / 3, 1]},
        {"move": lambda x: x * [-1, 1] + [1, 0]},
        {"move": nudged},
    ],
    ids=["sizes", "swapped", "cells", "dimensions", "larger", "smaller", "diagonals", "one vertex"],
)
def test_meshes_that_are_not_nested(case, fine):
    _, mesh = nested_pair(**{"n": 3, "ratio": 2} | fine)
    with raises_on_all_ranks(ValueError, "not nested.*lod.transfer"):
        laplace(mesh, case.coarse)


def test_a_hole_in_the_fine_mesh_alone(case):
    points, cells = grid("triangle", [np.linspace(0, 1, 7)] * 2)
    with raises_on_all_ranks(ValueError, "not nested"):
        laplace(make_mesh("triangle", points, np.delete(cells, 15, axis=0)), case.coarse)


@pytest.mark.parametrize(
    ("element", "cause"),
    [
        (("Lagrange", 2), "degree 2"),
        (("Lagrange", 1, (2,)), "Vector"),
        (("DG", 1), "discont"),
        (("CR", 1), "CR"),
    ],
)
def test_unsupported_elements(case, element, cause):
    with raises_on_all_ranks(ValueError, f"{cause}.*Lagrange"):
        laplace(case.fine, case.coarse, element)


def test_prisms():
    mesh = dmesh.create_unit_cube(COMM, 2, 2, 2, dmesh.CellType.prism)
    with raises_on_all_ranks(ValueError, "unsupported cells.*prism"):
        laplace(mesh, mesh)


def test_curved_cells(case):
    points = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, 0]])
    curved = make_mesh("triangle", points, np.arange(6)[None], degree=2)
    with raises_on_all_ranks(ValueError, "fine mesh has curved cells"):
        laplace(curved, case.coarse)
    with raises_on_all_ranks(ValueError, "coarse mesh has curved cells"):
        laplace(case.fine, curved)


def test_single_precision(case):
    with raises_on_all_ranks(ValueError, "single precision"):
        laplace(case.fine, dmesh.create_unit_square(COMM, 3, 3, dtype=np.float32))


def test_complex_scalars(case):
    case.L = fem.Function(case.V, dtype=np.complex128) * case.v * ufl.dx
    with raises_on_all_ranks(ValueError, "L has complex"):
        case.solve()
    with raises_on_all_ranks(ValueError, "a has complex"):
        lod.MultiscaleSpace(case.diffusion(1 + 1j), coarse_mesh=case.coarse)


def test_interior_facet_integrals(case):
    with raises_on_all_ranks(ValueError, "L has interior-facet"):
        case.space().solve(ufl.avg(case.v) * ufl.dS)
    case.a += ufl.avg(case.u) * ufl.avg(case.v) * ufl.dS
    with raises_on_all_ranks(ValueError, "a has interior-facet"):
        case.solve()


def test_forms_of_the_wrong_kind(case):
    with raises_on_all_ranks(ValueError, "a needs a trial and a test function"):
        lod.LinearProblem(case.L, case.a, coarse_mesh=case.coarse)
    with raises_on_all_ranks(TypeError, "Do not compile"):
        lod.LinearProblem(fem.form(case.a), case.L, coarse_mesh=case.coarse)
    with raises_on_all_ranks(ValueError, "from the space of a"):
        lod.LinearProblem(case.a, Diffusion().L, coarse_mesh=case.coarse)


def test_convection_on_one_rank(case):
    speed = fem.Function(case.A.function_space)
    spoil_on_the_last_rank(speed, 1e-3)
    case.a += speed * case.u.dx(0) * case.v * ufl.dx
    assert distance(case.solve(tolerance=1e-10), case.fine_solution()) < 1e-8
    with raises_on_all_ranks(ValueError, "not symmetric"):
        case.space()


@pytest.mark.parametrize(
    ("entries", "cause"),
    [([1, 0.5, 0, 1], "not symmetric"), ([1, 2, 2, 1], "indefinite"), ([1, 0, 0, 0], "definite")],
)
def test_a_bad_tensor_on_one_rank(case, entries, cause):
    tensor = interpolated(case.fine, lambda x: np.outer([1, 0, 0, 1], 1 + x[0]), ("DG", 0, (2, 2)))
    if COMM.rank == COMM.size - 1:
        tensor.x.array[:4] = entries
    case.a = case.diffusion(tensor)
    with raises_on_all_ranks(ValueError, cause):
        case.space() if cause == "not symmetric" else case.solve()


def test_a_space_refuses_helmholtz(case):
    case.a += case.f * case.u * case.v * ufl.dx
    case.f.x.array[:] = -100
    with raises_on_all_ranks(ValueError, "indefinite"):
        case.space()


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf])
@pytest.mark.parametrize("is_given", [False, True])
def test_a_bad_coefficient_on_one_rank(case, value, is_given):
    good = case.A.copy()
    spoil_on_the_last_rank(case.A, value)
    with raises_on_all_ranks(ValueError, "coefficient"):
        case.solve(coefficient=good if is_given else None)


@pytest.mark.parametrize(
    ("name", "cause"), [("A", "coefficient"), ("f", "L has NaN"), ("g", "Dirichlet data")]
)
def test_a_problem_recovers_from_nan_on_one_rank(case, name, cause):
    problem, function = case.problem(layers=1), getattr(case, name)
    expected, values = problem.solve().copy(), function.x.array.copy()
    if COMM.rank == COMM.size - 1:
        function.x.array[:] = np.nan
    with raises_on_all_ranks(ValueError, cause):
        problem.solve()
    assert distance(problem.u, expected) == 0
    function.x.array[:] = values
    assert distance(problem.solve(), expected) < 1e-12


def test_a_pure_neumann_load_with_a_nonzero_total():
    case = Diffusion(f=lambda x: x[0] - 0.5 + 1e-6, dirichlet=None)
    with raises_on_all_ranks(ValueError, "zero total.*Subtract the mean"):
        case.solve()


@pytest.mark.parametrize(
    ("options", "kind", "cause"),
    [
        ({"interpolation": "zhang-scott"}, ValueError, "Unknown interpolation.*scott-zhang"),
        ({"interpolation": abs}, ValueError, "lod.Projection"),
        ({"layers": -1}, ValueError, "layers must be"),
        ({"layers": 1.5}, ValueError, "layers must be"),
        ({"patch_solver": "fast"}, ValueError, "Unknown patch_solver.*plain"),
        ({"coarse_mesh": 4}, TypeError, "coarse mesh must be"),
        ({"bcs": [0.0]}, TypeError, "list of dolfinx.fem.DirichletBC"),
        ({"coefficient": ufl.as_vector([1, 2])}, ValueError, "scalar or a square tensor"),
        ({"coefficient": 0}, ValueError, "coefficient"),
        ({"coefficient": np.ones(72)}, (TypeError, ValueError), "coefficient"),
        ({"k": 2}, TypeError, "LinearProblem has no option 'k'.*layers"),
        ({"u": np.zeros(3)}, ValueError, "u must be a Function"),
    ],
)
def test_bad_options(case, options, kind, cause):
    with raises_on_all_ranks(kind, cause):
        case.solve(**options)


@pytest.mark.parametrize("options", [{"delta": 0}, {"delta": 1.5}, {"threshold": -1}, {"threshold": np.nan}])
def test_bad_delta_and_threshold(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        lod.Geometric(**options)


@pytest.mark.parametrize(
    ("kind", "fault", "error", "cause"),
    [
        (lod.Projection, lambda w: -w, ValueError, "none negative"),
        (lod.Projection, lambda w: w[1:], ValueError, "one finite number for each"),
        (lod.NodeVariables, lambda row: 0 * row, ValueError, "not all zero"),
        (lod.NodeVariables, lambda row: {}["the user's own"], KeyError, "the user's own"),
    ],
)
def test_a_users_operator_that_fails_at_one_node(case, kind, fault, error, cause):
    def values(patch):
        ones = np.ones(len(patch.cells if kind is lod.Projection else patch.x))
        return fault(ones) if np.allclose(patch.position, 2 / 3) else ones

    with raises_on_all_ranks(error, cause):
        case.solve(interpolation=kind(values))


def test_new_conditions_on_other_dofs(case):
    with raises_on_all_ranks(ValueError, "own Dirichlet dofs"):
        case.space().solve(case.L, bcs=[])


@pytest.mark.parametrize(
    ("slip", "kind", "cause"),
    [
        (lambda c: laplace(c.coarse, c.fine), ValueError, "fine mesh has the fewer cells"),
        (lambda c: c.space().solve(c.f * c.v), TypeError, "L must be a UFL form.*integrand . dx"),
        (lambda c: c.space().query([c.L], [c.a]), ValueError, r"outputs\[0\] needs a test function"),
        (lambda c: c.space().query([c.L], c.L), ValueError, "outputs must be a list"),
        (lambda c: lod.flux(c.A, c.g), ValueError, "solution first"),
        (lambda c: lod.energy_error(c.g, c.g, c.a), ValueError, "form a first"),
        (lambda c: lod.point_values([(0, 0)], c.g), TypeError, "uh must be a dolfinx Function"),
        (lambda c: lod.plotting.plot(c.fine), TypeError, "must be a dolfinx Function, not Mesh"),
    ],
)
def test_arguments_in_the_wrong_place(case, slip, kind, cause):
    with raises_on_all_ranks(kind, cause):
        slip(case)
