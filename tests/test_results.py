import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI
from shapes import interpolated

import lod_fenicsx as lod
from lod_fenicsx.results.values import boundary_flow, energy_error, flux, l2_error, point_source, point_values

COMM = MPI.COMM_WORLD
LEFT, RIGHT, BOTTOM, TOP = SIDES = (1, 2, 3, 4)


class Square:
    """One pair of forms for all tests: Robin on the right, Neumann on top, and point sources."""

    def __init__(self, *, A=lambda x: 2 + 0 * x[0], source=0.0, robin=0.0, inflow=0.0, strengths=(0, 0)):
        self.mesh = mesh = dmesh.create_unit_square(COMM, 8, 8)
        self.V = V = fem.functionspace(mesh, ("Lagrange", 1))
        sides = [
            dmesh.locate_entities_boundary(mesh, 1, lambda x, i=i: np.isclose(x[i // 2], i % 2))
            for i in range(4)
        ]
        facets, values = np.concatenate(sides), np.repeat(np.int32(SIDES), [len(side) for side in sides])
        self.tags = dmesh.meshtags(mesh, 1, np.sort(facets), values[np.argsort(facets)])
        ds = ufl.Measure("ds", mesh, subdomain_data=self.tags)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        source, robin, inflow = (fem.Constant(mesh, value) for value in (source, robin, inflow))
        self.A = interpolated(mesh, A, ("DG", 0))
        self.a = self.A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + robin * u * v * ds(RIGHT)
        self.L = source * v * ufl.dx + inflow * v * ds(TOP)
        self.L += point_source(V, [0.31, 0.72], strengths[0]) + point_source(V, [[0.5, 0.5]], strengths[1:])

    def fix(self, value, where):
        return fem.dirichletbc(value, fem.locate_dofs_geometrical(self.V, where), self.V)

    def side(self, tag, value):
        return self.fix(value, lambda x: np.isclose(x[(tag - 1) // 2], (tag - 1) % 2))

    def solve(self, *bcs):
        self.bcs = list(bcs)
        options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
        self.u = LinearProblem(
            self.a, self.L, bcs=self.bcs, petsc_options=options, petsc_options_prefix="t_"
        ).solve()

    def flow(self, *through):
        return boundary_flow(self.a, self.L, self.u, *through, bcs=self.bcs)

    def flows(self):
        return [self.flow(self.tags, tag) for tag in SIDES]


@pytest.mark.slow
def test_flow_through_layers_and_a_robin_side_in_series():
    square = Square(A=lambda x: np.where(x[0] < 0.5, 1, 0.01), robin=4.0)
    square.solve(square.side(LEFT, 1.0))
    flow = 1 / (0.5 / 1 + 0.5 / 0.01 + 1 / 4)
    assert square.flows() == pytest.approx([-flow, flow, 0, 0], abs=1e-12)
    np.testing.assert_allclose(flux(square.u, square.A).x.array.reshape(-1, 2) - [flow, 0], 0, atol=1e-12)


def test_all_flows_and_sources_balance():
    square = Square(
        A=lambda x: np.exp(5 * np.sin(9 * x[0] + 7 * x[1])),
        source=3.0,
        robin=2.0,
        inflow=0.7,
        strengths=(5, -1),
    )
    well = square.fix(-2.0, lambda x: np.hypot(x[0] - 0.75, x[1] - 0.125) < 0.01)
    square.solve(square.side(LEFT, 1.0), square.side(BOTTOM, 1.0), well)
    flows = square.flows()
    assert flows[TOP - 1] == pytest.approx(-0.7)
    assert square.flow(well) > 1
    assert sum(flows) + square.flow(well) == pytest.approx(3 + 5 - 1, abs=1e-10)
    assert square.flow(square.tags, [LEFT, TOP]) == pytest.approx(flows[0] + flows[3])


@pytest.mark.parametrize("follows", [False, True])
def test_a_problems_flows_are_those_of_its_last_solve(follows):
    square = Square(source=3.0, robin=2.0, inflow=1.5, strengths=(1, 2))
    square.solve(*(bcs := [square.side(LEFT, 0.5)]))
    expected = square.flows()
    problem = lod.LinearProblem(square.a, square.L, bcs=bcs, subdomains=4, tolerance=1e-9)
    uh = problem.solve()
    for function in (uh, square.A):
        function.x.array[:] += 5
    for constant in (*square.a.constants(), *square.L.constants(), bcs[0].g):
        constant.value[...] = 7
    if follows:
        problem.space.update()
    assert np.allclose([problem.boundary_flow(square.tags, side) for side in SIDES], expected, atol=1e-6)


def test_corners_are_shared_and_natural_terms_on_dirichlet_sides_do_not_count():
    square = Square(source=1.0, robin=3.0, inflow=5.0)
    square.solve(*(square.side(tag, 1.0) for tag in SIDES))
    assert square.flows() == pytest.approx([1 / 4] * 4)
    assert [square.flow(bc) for bc in square.bcs] == pytest.approx([1 / 4] * 4)


def test_a_point_source_splits_by_the_lever_rule():
    square = Square(strengths=(1, 10))
    square.solve(square.side(LEFT, 0.0), square.side(RIGHT, 0.0))
    assert square.flows() == pytest.approx([0.69 + 5, 0.31 + 5, 0, 0], abs=1e-12)


def test_bad_flows():
    square = Square()
    square.solve(square.side(LEFT, 0.0))
    with pytest.raises(ValueError, match=r"Choose from \[1, 2, 3, 4\]"):
        square.flow(square.tags, 9)
    with pytest.raises(ValueError, match="own mesh"):
        square.flow(Square().tags, LEFT)
    with pytest.raises(ValueError, match="one of bcs"):
        square.flow(square.side(TOP, 0.0))
    middle = dmesh.locate_entities(square.mesh, 1, lambda x: np.isclose(x[0], 0.5))
    with pytest.raises(ValueError, match="inside the domain"):
        square.flow(dmesh.meshtags(square.mesh, 1, middle, 1), 1)


def test_flux_with_a_tensor():
    u = interpolated(
        dmesh.create_unit_square(COMM, 3, 3, dmesh.CellType.quadrilateral), lambda x: x[0] * x[1]
    )
    q = flux(u, [[2, 1], [1, 3]])
    x, y, _ = q.function_space.tabulate_dof_coordinates().T
    np.testing.assert_allclose(q.x.array.reshape(-1, 2).T, [-2 * y - x, -y - 3 * x])
    with pytest.raises(ValueError, match="2×2"):
        flux(u, [1, 2])


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("scale", [1, 1e-6])
def test_point_values(cell, scale):
    if cell == "interval":
        mesh = dmesh.create_unit_interval(COMM, 5)
    elif cell in ("triangle", "quadrilateral"):
        mesh = dmesh.create_unit_square(COMM, 5, 4, dmesh.CellType[cell])
    else:
        mesh = dmesh.create_unit_cube(COMM, 5, 2, 2, dmesh.CellType[cell])
    dim = mesh.topology.dim
    x = mesh.geometry.x
    x[:, 1] += 0.5 * x[:, 1] * (1 - x[:, 1]) * x[:, 0]
    x *= scale
    # Kinked on a grid line, so that a wrong cell gives a wrong value.
    u = interpolated(mesh, lambda x: np.abs(x[0] / scale - 0.4) + (2 * x[1] + 3 * x[2]) / scale)
    points = np.vstack(
        [np.random.default_rng(0).random((30, dim)), np.full((3, dim), [[-1e-16], [0.4], [1]])]
    )
    expected = np.abs(points[:, 0] - 0.4) + points[:, 1:] @ [2, 3][: dim - 1]
    np.testing.assert_allclose(point_values(u, scale * points), expected, atol=1e-12)
    with pytest.raises(ValueError, match="outside the mesh"):
        point_values(u, [[1.0001 * scale] * dim])


def test_a_discontinuous_vector_takes_one_side_on_any_number_of_ranks():
    mesh = dmesh.create_unit_square(COMM, 4, 4, dmesh.CellType.quadrilateral)
    centres = interpolated(mesh, lambda x: x[:2], ("DG", 0, (2,)))
    nodes = np.indices((4, 4)).reshape(2, -1).T / 4
    np.testing.assert_allclose(point_values(centres, nodes), nodes + 1 / 8)
    with pytest.raises(ValueError, match="2 finite coordinates"):
        point_values(centres, nodes.T)


def test_errors_match_closed_forms():
    square = Square()
    u, reference = (
        interpolated(square.mesh, lambda x: 2 * x[0] + x[1]),
        interpolated(square.mesh, lambda x: 2 * x[0]),
    )
    assert energy_error(square.a, u, reference) == pytest.approx(1 / 2)
    assert l2_error(reference, u) == pytest.approx((1 / 8) ** 0.5)
    x = ufl.SpatialCoordinate(square.mesh)
    assert energy_error(square.a, reference, x[0] ** 2) == pytest.approx(1)
    with pytest.raises(ValueError, match="norm zero"):
        l2_error(u, fem.Function(square.V))
    with pytest.raises(ValueError, match="another mesh"):
        l2_error(u, fem.Function(Square().V))


def test_flow_in_one_dimension_with_listed_subdomains_and_no_load():
    mesh = dmesh.create_unit_interval(COMM, 6)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ends = dmesh.locate_entities_boundary(mesh, 0, lambda x: x[0] > -1)
    mesh.topology.create_connectivity(0, 1)
    tags = dmesh.meshtags(mesh, 0, ends, np.int32(1 + dmesh.compute_midpoints(mesh, 0, ends)[:, 0].round()))
    right = fem.compute_integration_domains(fem.IntegralType.exterior_facet, mesh.topology, tags.find(RIGHT))
    a = u.dx(0) * v.dx(0) * ufl.dx + u * v * ufl.ds(7, subdomain_data=[(7, right)])
    bcs = [fem.dirichletbc(2.0, fem.locate_dofs_topological(V, 0, tags.find(LEFT)), V)]
    exact = interpolated(mesh, lambda x: 2 - x[0])
    flows = [boundary_flow(a, ufl.ZeroBaseForm((v,)), exact, tags, tag, bcs=bcs) for tag in (LEFT, RIGHT)]
    assert flows == pytest.approx([-1, 1])
