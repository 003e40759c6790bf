"""Forms and boundary conditions as users write them, against DOLFINx's own solution."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from problems import (
    Diffusion,
    boundary_dofs,
    by_position,
    distance,
    ignore_coverage,
    interpolated,
    left,
    nested_pair,
    right,
    rough,
)

import lod_fenicsx as lod

pytestmark = ignore_coverage


def tagged(mesh, dim, is_second):
    """The tag 2 on the cells or facets whose midpoints pass a test, and 1 on the others."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    index_map = mesh.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    values = 1 + is_second(dmesh.compute_midpoints(mesh, dim, entities).T)
    return dmesh.meshtags(mesh, dim, entities, values.astype(np.int32))


def subdomains(case):
    return ufl.Measure("dx", case.fine, subdomain_data=tagged(case.fine, 2, lambda x: rough(4)(x) > 0.5))


def sides(case):
    return ufl.Measure("ds", case.fine, subdomain_data=tagged(case.fine, 1, right))


def constant_condition(case, value, where):
    return fem.dirichletbc(fem.Constant(case.fine, value), boundary_dofs(case.V, where), case.V)


def rough_dirichlet_data(case):
    case.g.interpolate(lambda x: np.sign(np.sin(37 * x[1])))


def overlapping_conditions_and_a_zero_load(case):
    case.L = fem.Constant(case.fine, 0.0) * case.v * ufl.dx
    case.bcs += [
        constant_condition(case, 1.0, right),
        constant_condition(case, 2.0, lambda x: x[0] + x[1] > 1.8),
    ]


def a_well(case):
    dofs = fem.locate_dofs_geometrical(case.V, lambda x: np.hypot(x[0] - 0.58, x[1] - 0.42) < 0.07)
    case.bcs = [fem.dirichletbc(3.0, dofs, case.V)]


def neumann_and_robin_without_dirichlet(case):
    ds = sides(case)
    residual = case.a + 3 * (case.u - 2) * case.v * ds(2) - case.f * case.v * ds(1)
    case.a, case.L, case.bcs = ufl.lhs(residual), ufl.rhs(residual), []


def a_reaction_without_dirichlet(case):
    case.a += interpolated(case.fine, lambda x: 5 * x[1]) * case.u * case.v * ufl.dx
    case.bcs = []


def point_sources(case):
    case.L += lod.point_source(case.V, [[0.31, 0.72], [0.5, 0.5], [1.0, 0.2]], [1.0, -2.0, 0.5])


def a_tensor(case):
    case.coefficient = ufl.as_matrix([[2, case.A], [case.A, case.f]])
    case.a = case.diffusion(case.coefficient)


def an_expression_with_a_conditional(case):
    x = ufl.SpatialCoordinate(case.fine)
    case.coefficient = ufl.conditional(ufl.lt(ufl.sin(31 * x[0] + 11 * x[1]), 0), 0.1, 1 + x[1] ** 2)
    case.a = case.diffusion(case.coefficient)


def constants_on_tagged_subdomains(case):
    dx = subdomains(case)
    case.a = case.diffusion(fem.Constant(case.fine, 0.1), dx(1)) + case.diffusion(1.0, dx(2))
    case.coefficient = interpolated(case.fine, lambda x: np.where(rough(4)(x) > 0.5, 1.0, 0.1))


def a_p2_coefficient_and_several_quadrature_degrees(case):
    smooth, dx = interpolated(case.fine, lambda x: 1 + x[0] ** 2, ("Lagrange", 2)), subdomains(case)
    case.a = case.diffusion(smooth, dx(degree=4)) + case.diffusion(case.A, dx((1, 2), degree=1))
    case.coefficient = smooth + case.A


def a_coefficient_at_quadrature_points(case):
    A = interpolated(case.fine, rough(10), basix.ufl.quadrature_element("triangle", degree=2))
    case.a = case.diffusion(A, ufl.dx(degree=2))


def a_coefficient_on_a_submesh(case):
    dx = subdomains(case)
    submesh, entity_map, *_ = dmesh.create_submesh(case.fine, 2, dx.subdomain_data().find(2))
    case.a = case.diffusion(case.A, dx(1)) + case.diffusion(interpolated(submesh, rough(5, 1)), dx(2))
    case.options = {"entity_maps": [entity_map]}


WITH_COEFFICIENT = [
    a_tensor,
    an_expression_with_a_conditional,
    constants_on_tagged_subdomains,
    a_p2_coefficient_and_several_quadrature_degrees,
    a_reaction_without_dirichlet,
    neumann_and_robin_without_dirichlet,
]
OTHERS = [
    rough_dirichlet_data,
    overlapping_conditions_and_a_zero_load,
    a_well,
    point_sources,
    a_coefficient_at_quadrature_points,
    a_coefficient_on_a_submesh,
]


@pytest.fixture(scope="module")
def meshes():
    return nested_pair(n=(6, 2), ratio=4, shuffle=1, ghosted=True)


def written(meshes, write):
    case = Diffusion(meshes, A=rough(10), dirichlet=left)
    case.coefficient, case.options = case.A, {}
    write(case)
    return case


@pytest.mark.slow
@pytest.mark.parametrize("write", WITH_COEFFICIENT + OTHERS)
def test_the_error_falls_with_the_layers_until_the_patches_cover_the_domain(meshes, write):
    case = written(meshes, write)
    reference = case.fine_solution(**case.options)
    errors = [distance(case.solve(layers=k, **case.options), reference) for k in (0, 1, 3, 7)]
    assert errors[0] > errors[1] > errors[2] > 1e-10 > errors[3]


@pytest.mark.parametrize("write", WITH_COEFFICIENT)
def test_the_inferred_coefficient_equals_the_given_one(meshes, write):
    case = written(meshes, write)
    options = {"interpolation": "weighted", "layers": 1}
    assert distance(case.solve(**options), case.solve(coefficient=case.coefficient, **options)) < 1e-10


@pytest.mark.parametrize("strength", [1e3, 1e20])
def test_a_reaction_never_counts_in_the_inferred_coefficient(strength):
    case = Diffusion()
    element = basix.ufl.quadrature_element("triangle", degree=2)
    case.a += interpolated(case.fine, lambda x: strength + x[0], element) * case.u * case.v * ufl.dx(degree=2)
    options = {"interpolation": "weighted", "layers": 0}
    assert distance(case.solve(**options), case.solve(coefficient=case.A, **options)) < 1e-10


def test_round_off_does_not_decide_which_cells_are_high():
    def three_values(x):
        return 10.0 ** np.rint(np.log10(rough(100)(x)))  # The middle one equals the threshold.

    case = Diffusion(nested_pair(warp=1), A=three_values)
    case.a += case.f * case.u * case.v * ufl.dx
    uh = case.solve(layers=1)
    assert distance(uh, case.solve(layers=1, interpolation=lod.Geometric(threshold=0.05))) < 1e-12
    assert distance(uh, case.solve(layers=1, interpolation=lod.Geometric(threshold=0.2))) > 1e-4


def test_a_given_coefficient_steers_the_operator():
    case = Diffusion()
    uniform = interpolated(case.fine, lambda x: 1 + 0 * x[0])
    uh = case.solve(interpolation="weighted", coefficient=uniform, layers=1)
    assert distance(uh, case.solve(interpolation="scott-zhang", layers=1)) < 1e-10
    assert distance(uh, case.solve(interpolation="weighted", layers=1)) > 1e-4


def test_a_load_that_ufl_simplifies_away():
    case = Diffusion(g=lambda x: 3 + 0 * x[0])
    for zero in (0 * case.v * ufl.dx(case.fine), ufl.ZeroBaseForm((case.v,)), ufl.rhs(case.a)):
        case.L = zero
        assert by_position(case.solve(layers=None)) == pytest.approx(3, rel=1e-10)


def test_a_condition_from_a_second_equal_space_is_refused():
    """DOLFINx's own solver accepts it, and returns a wrong solution."""
    case = Diffusion(g=lambda x: x[0], dirichlet=left)
    twin = fem.functionspace(case.fine, ("Lagrange", 1))
    case.bcs.append(fem.dirichletbc(1.0, boundary_dofs(twin, right), twin))
    with pytest.raises(ValueError, match="another function space"):
        case.solve()


def test_flows_of_a_multiscale_solution_balance_a_point_source():
    case = written(nested_pair(n=6, ratio=2), point_sources)
    case.bcs.append(constant_condition(case, 1.0, right))
    source = 1.5 + (1.0 - 2.0 + 0.5)

    def flows(uh):
        return np.array([lod.boundary_flow(case.a, case.L, uh, bc, bcs=case.bcs) for bc in case.bcs])

    exact, near, far = (
        flows(case.solve(layers=None)),
        flows(case.solve(layers=3)),
        flows(case.solve(layers=0)),
    )
    assert exact.sum() == pytest.approx(source, rel=1e-10)
    assert np.abs(near - exact).max() < 0.1 * np.abs(far - exact).max()


@pytest.mark.parametrize("interpolation", ["geometric-full", "spectral"])
def test_the_flows_of_a_multiscale_solution_balance_and_gain_digits(interpolation):
    case = Diffusion(A=rough(100), f=lambda x: 1 + 0 * x[0], g=lambda x: x[1], dirichlet=left)
    sides = [dmesh.locate_entities_boundary(case.fine, 1, where) for where in (left, right)]
    facets, values = np.concatenate(sides), np.repeat(np.int32([1, 2]), [len(side) for side in sides])
    tags = dmesh.meshtags(case.fine, 1, np.sort(facets), values[np.argsort(facets)])
    case.a += case.u * case.v * ufl.ds(2, subdomain_data=tags)
    problem, fine = case.problem(interpolation=interpolation, layers=1), case.fine_solution()
    flows = np.array([problem.boundary_flow(tags, tag) for tag in (1, 2)])
    plain, exact = (
        np.array([lod.boundary_flow(case.a, case.L, uh, tags, tag, bcs=case.bcs) for tag in (1, 2)])
        for uh in (problem.u, fine)
    )
    assert abs(flows.sum() - 1) < 1e-12 < 1e-5 < abs(plain.sum() - 1)
    assert np.abs(flows - exact).max() < np.abs(plain - exact).max() / 3
