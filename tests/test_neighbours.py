"""What DOLFINx allows, and its usual meshes and spaces never show."""

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from one_mesh import Case, apart, jittered, whole
from problems import COMM, grid, left, raises_on_all_ranks, right
from shapes import tensor_product_element

import lod_fenicsx as lod


def mixed_function(V):
    """Its second field has V's element, and all its entries are 7."""
    other = basix.ufl.element("Lagrange", V.mesh.basix_cell(), 2)
    w = fem.Function(fem.functionspace(V.mesh, basix.ufl.mixed_element([other, V.ufl_element()])))
    w.x.array[:] = 7
    return w


@pytest.mark.parametrize("elastic", [False, True])
@pytest.mark.parametrize("is_collapsed", [False, True])
def test_a_field_of_a_mixed_function_is_written_and_read(elastic, is_collapsed):
    case = Case(jittered(n=8), elastic=elastic)
    exact, w = case.fine_solution(), mixed_function(case.V)
    u = w.sub(1).collapse() if is_collapsed else w.sub(1)
    problem = case.problem(u=u, tolerance=1e-9)
    assert problem.solve() is u
    assert lod.l2_error(u, exact) < 1e-7
    assert np.all(w.sub(0).collapse().x.array == 7)
    assert problem.space.estimate_error(u, case.L) < 1e-7
    (bc,) = case.bcs
    flow = lod.boundary_flow(case.a, case.L, exact, bc, bcs=case.bcs)
    assert np.allclose(lod.boundary_flow(case.a, case.L, u, bc, bcs=case.bcs), flow, atol=1e-6)
    assert np.allclose(problem.space.boundary_flow(u, case.L, bc), flow, atol=1e-6)
    if not elastic:
        fluxes = [lod.conservative_flux(case.a, case.L, each, bcs=case.bcs) for each in (u, exact)]
        assert lod.l2_error(*fluxes) < 1e-5


def test_a_load_may_be_tested_with_another_numbering():
    case = Case(jittered(n=8), elastic=True)
    Q = mixed_function(case.V).function_space.sub(1).collapse()[0]
    case.L, other = (lod.point_source(V, [(0.8, 0.3)], (1.0, 2.0)) for V in (case.V, Q))
    uh = lod.LinearProblem(case.a, other, bcs=case.bcs, tolerance=1e-9).solve()
    assert case.error(uh) < 1e-7
    assert np.allclose(lod.boundary_flow(case.a, other, uh, case.bcs[0], bcs=case.bcs), (1, 2))


def test_a_coefficient_may_be_a_field_of_a_mixed_function():
    case = Case(jittered(n=8))
    w = mixed_function(case.V)
    field, alone = w.sub(1), fem.Function(case.V)
    gradients = []
    for A in (field, alone):
        A.interpolate(lambda x: 1 + x[0] * x[1])
        space = lod.MultiscaleSpace(A * ufl.inner(ufl.grad(case.u), ufl.grad(case.v)) * ufl.dx, bcs=case.bcs)
        w.sub(0).interpolate(lambda x: x[0])  # That is no change of the coefficient.
        gradients.append(space.gradient(case.L, (0.7, 0.4), A, tolerance=1e-9))
    assert lod.l2_error(*gradients) < 1e-7


def test_a_form_on_a_sub_space_is_told_to_collapse_it():
    Q = mixed_function(Case(jittered(n=4)).V).function_space.sub(1)
    with pytest.raises(ValueError, match="collapse"):
        lod.MultiscaleSpace(ufl.TrialFunction(Q) * ufl.TestFunction(Q) * ufl.dx)


def squares(n, is_turned):
    """The unit square, whose cells list their nodes as a tensor product does, or as usual."""
    points, cells = grid("quadrilateral", [np.linspace(0, 1, n + 1) ** 1.5] * 2)
    element = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
    if is_turned:
        element = tensor_product_element(1, (2,))
        cells = cells[:, np.argsort(element.basix_element.dof_ordering)]
    own = slice(None if COMM.rank == 0 else 0)
    return dmesh.create_mesh(COMM, np.ascontiguousarray(cells[own], np.int64), element, points[own])


def test_the_order_of_a_cells_nodes_does_not_matter_to_a_free_body():
    solutions = []
    for is_turned in (False, True):
        case = Case(squares(12, is_turned), A=lambda x: 1 + x[1], elastic=True, dirichlet=None)
        case.L = ufl.div(case.v) * ufl.dx
        solutions.append(case.solve(subdomains=4, layers=1))
    assert apart(*solutions) < 1e-8


@pytest.mark.slow
def test_the_order_of_a_cells_nodes_does_not_matter_to_a_nested_pair():
    found = []
    for is_turned in (False, True):
        case = Case(squares(12, is_turned), A=lambda x: 1 + 9 * x[1])
        case.bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(case.V, left), case.V)]
        uh = case.solve(coarse_mesh=squares(3, is_turned), layers=1)
        flux = lod.conservative_flux(case.a, case.L, uh, bcs=case.bcs)
        points = [(0.31, 0.42), (0.83, 0.17)]
        found.append(
            np.append(lod.point_values(uh, points), lod.point_values(lod.transfer(flux, case.mesh), points))
        )
    assert np.allclose(*found, rtol=1e-8)


@pytest.mark.slow
def test_two_forms_may_tag_their_facets_apart():
    case = Case(jittered(n=8))

    def side(where):
        facets = np.sort(dmesh.locate_entities_boundary(case.mesh, 1, where))
        return ufl.ds(3, domain=case.mesh, subdomain_data=dmesh.meshtags(case.mesh, 1, facets, 3))

    top = side(lambda x: np.isclose(x[1], 1))
    case.a, case.L = case.a + case.u * case.v * side(right), 5 * case.v * top
    flux = lod.conservative_flux(case.a, case.L, case.fine_solution(), bcs=case.bcs)
    outflow = fem.assemble_scalar(fem.form(ufl.dot(flux, ufl.FacetNormal(case.mesh)) * top))
    assert COMM.allreduce(outflow) == pytest.approx(-5)


@pytest.mark.parametrize("options", [{"tolerance": 1e-9}, {"layers": None, "subdomains": 4}])
def test_a_truss_has_bars_without_stiffness_across_them(options, folder):
    """A cantilever of square bays with one diagonal each, whose support has settled."""
    points, bays = grid("quadrilateral", [np.arange(13.0), np.arange(2.0)])
    bars = np.unique(np.sort(bays[:, [[0, 1], [2, 3], [0, 2], [1, 3], [0, 3]]].reshape(-1, 2)), axis=0)
    element = basix.ufl.element("Lagrange", "interval", 1, shape=(2,))
    own = slice(None if COMM.rank == 0 else 0)
    mesh = dmesh.create_mesh(
        COMM, bars[own].astype(np.int64), element, points[own], max_facet_to_cell_links=6
    )
    case = Case(mesh, elastic=True, dirichlet=None)
    along = ufl.Jacobian(mesh)[:, 0] / ufl.sqrt(ufl.inner(ufl.Jacobian(mesh), ufl.Jacobian(mesh)))
    case.a = ufl.dot(ufl.grad(case.u) * along, along) * ufl.dot(ufl.grad(case.v) * along, along) * ufl.dx
    case.bcs = [fem.dirichletbc(np.array([0.0, 50.0]), fem.locate_dofs_geometrical(case.V, left), case.V)]
    problem = case.problem(**options)
    assert case.error(problem.solve()) < 1e-7
    weight = COMM.allreduce(fem.assemble_scalar(fem.form(case.f * ufl.dx)))
    assert np.allclose(problem.boundary_flow(case.bcs[0]), (0, weight), atol=1e-6 * weight)
    problem.space.save(folder / "truss.lod")
    loaded = lod.MultiscaleSpace.load(folder / "truss.lod", case.a, bcs=case.bcs)
    assert case.error(loaded.solve(case.L, tolerance=1e-9)) < 1e-7


def test_the_plain_call_gives_the_stresses_of_a_solid_with_a_soft_pad():
    case = Case(
        jittered("tetrahedron", (8, 3, 4)), A=lambda x: np.where(x[2] > 0.75, 3e6, 7e10), elastic=True
    )
    stresses, Q = [], case.A.function_space
    for uh in (case.plain().solve(), case.plain(subdomains=6).solve(), case.fine_solution()):
        deviator, stress = case.A * ufl.dev(ufl.sym(ufl.grad(uh))), fem.Function(Q)
        stress.interpolate(
            fem.Expression(ufl.sqrt(ufl.inner(deviator, deviator)), Q.element.interpolation_points)
        )
        stresses.append(whole(stress))
    for material in (whole(case.A) < 1e9, whole(case.A) > 1e9):
        *found, expected = (each[material] for each in stresses)
        assert np.abs(found - expected).max() < 1e-4 * expected.max()


def test_blocked_forms_are_refused_as_such():
    case = Case(jittered(n=2))
    W = ufl.MixedFunctionSpace(case.V, case.V.clone())
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a, L = ((u * v + u * q + p * v) * ufl.dx, (v + q) * ufl.dx)
    with raises_on_all_ranks(ValueError, "blocked form"):
        lod.LinearProblem(ufl.extract_blocks(a), ufl.extract_blocks(L))


def test_the_preconditioner_serves_a_method_that_applies_its_transpose():
    case = Case()
    options = {"ksp_type": "bicg", "ksp_rtol": 1e-10, "ksp_max_it": 60, "ksp_error_if_not_converged": True}
    problem = dolfinx.fem.petsc.LinearProblem(
        case.a, case.L, bcs=case.bcs, petsc_options_prefix="transposed_", petsc_options=options
    )
    case.space(subdomains=9).precondition(problem.solver)
    assert case.error(problem.solve()) < 1e-7
