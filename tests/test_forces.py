"""Flows and reaction forces on vector spaces and those of higher degree."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem.petsc import LinearProblem
from shapes import COMM, box, interpolated, quarter_ring, tensor_product_element

from lod_fenicsx import boundary_flow, energy_error, point_source
from lod_fenicsx.results.flows import FlowFunctional

LEFT, RIGHT, BOTTOM, TOP = SIDES = (1, 2, 3, 4)
DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


def solve(a, L, bcs):
    return LinearProblem(a, L, bcs=bcs, petsc_options=DIRECT, petsc_options_prefix="t_").solve()


def tagged(mesh, *markers):
    dim = mesh.topology.dim - 1
    sides = [dmesh.locate_entities_boundary(mesh, dim, marker) for marker in markers]
    facets = np.concatenate(sides)
    values = np.repeat(np.arange(1, len(sides) + 1, dtype=np.int32), [len(side) for side in sides])
    return dmesh.meshtags(mesh, dim, np.sort(facets), values[np.argsort(facets)])


def sides_of_box(mesh):
    count = 2 * mesh.topology.dim
    return tagged(mesh, *(lambda x, i=i: np.isclose(x[i // 2], i % 2) for i in range(count)))


def roller(V, tags, tag, component):
    dofs = fem.locate_dofs_topological(V.sub(component), tags.dim, tags.find(tag))
    return fem.dirichletbc(0.0, dofs, V.sub(component))


def elasticity(V, stiffness=1.0):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stress = 2 * ufl.sym(ufl.grad(u)) + ufl.div(u) * ufl.Identity(len(u))
    return stiffness * ufl.inner(stress, ufl.grad(v)) * ufl.dx, u, v


class Plate:
    """Rollers on the left and at the bottom, springs on the right, and a traction on top and on the left."""

    def __init__(self, cell, degree):
        mesh = box(cell)
        self.V = V = fem.functionspace(mesh, ("Lagrange", degree, (2,)))
        self.tags = sides_of_box(mesh)
        self.ds = ds = ufl.Measure("ds", mesh, subdomain_data=self.tags)
        self.E = interpolated(mesh, lambda x: np.exp(3 * np.sin(9 * x[0] + 7 * x[1])), ("DG", 0))
        self.a, u, v = elasticity(V, self.E)
        self.a += self.E * ufl.inner(u, v) * ds(RIGHT)
        self.L = ufl.inner(ufl.as_vector([0.5, -2]), v) * ufl.dx + point_source(V, [0.4, 0.1], [3, 1])
        self.L += ufl.inner(ufl.as_vector([0.25, 0.75]), v) * ds((LEFT, TOP))
        self.bcs = [roller(V, self.tags, LEFT, 0), roller(V, self.tags, BOTTOM, 1)]

    def force(self, u, *through):
        return boundary_flow(self.a, self.L, u, *through, bcs=self.bcs)


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


@pytest.mark.slow
@pytest.mark.parametrize(("cell", "degree"), [("quadrilateral", 1), ("triangle", 3)])
def test_reactions_balance_loads_with_rollers_springs_and_tractions(cell, degree):
    plate = Plate(cell, degree)
    u = solve(plate.a, plate.L, plate.bcs)
    left, right, bottom, top = (plate.force(u, plate.tags, tag) for tag in SIDES)
    springs = [integral(plate.E * u[i] * plate.ds(RIGHT)) for i in range(2)]
    assert right == pytest.approx(springs)
    assert top == pytest.approx([-0.25, -0.75])
    assert left == pytest.approx([3.5 + 0.25 - springs[0], -0.75])
    assert bottom == pytest.approx([0, -1 + 2 * 0.75 - springs[1]])
    assert plate.force(u, plate.bcs[0]) == pytest.approx([left[0], 0])


@pytest.mark.slow
def test_the_terms_of_a_flow_follow_the_coefficient_and_have_its_derivative():
    plate = Plate("quadrilateral", 1)
    plate.L += plate.E * ufl.TestFunction(plate.V)[0] * plate.ds(RIGHT)
    flow = FlowFunctional(plate.a, plate.tags, [LEFT, RIGHT], plate.bcs, component=0)
    u = interpolated(plate.V.mesh, lambda x: x[:2] ** 2, plate.V.ufl_element())
    terms = [
        *(ufl.action(form, u) for form in flow.robin_terms),
        ufl.action(plate.L, flow.share),
        -ufl.action(ufl.action(plate.a, u), flow.share),
        *flow.boundary_terms(plate.L),
    ]
    step = interpolated(plate.V.mesh, lambda x: 1 + x[1], ("DG", 0))
    before = sum(map(integral, terms))
    assert before == pytest.approx(plate.force(u, plate.tags, [LEFT, RIGHT])[0])
    slope = sum(integral(ufl.derivative(form, plate.E, step)) for form in terms)
    plate.E.x.array[:] += step.x.array
    assert abs(slope) > 0.1
    assert flow(u, plate.L) == pytest.approx(before + slope)


def test_a_clamped_and_a_sliding_side_carry_a_cube():
    mesh = box("tetrahedron", 2)
    V, tags = fem.functionspace(mesh, ("Lagrange", 2, (3,))), sides_of_box(mesh)
    a, _, v = elasticity(V)
    L = ufl.inner(ufl.as_vector([1, 2, 3]), v) * ufl.dx
    clamp = fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, tags.find(LEFT)), V)
    bcs = [clamp, roller(V, tags, BOTTOM, 1)]
    u = solve(a, L, bcs)
    left, bottom = (boundary_flow(a, L, u, tags, tag, bcs=bcs) for tag in (LEFT, BOTTOM))
    assert left + bottom == pytest.approx([1, 2, 3])
    assert bottom[0] == bottom[2] == 0 and 1 < bottom[1] < 2
    assert energy_error(a, u, 2 * u) == pytest.approx(1 / 2)


def test_pressure_in_a_ring_pulls_on_its_planes_of_symmetry():
    mesh = box("triangle", 4, 2, quarter_ring)
    V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    tags = tagged(mesh, lambda x: x[0] < 1e-9, lambda x: x[1] < 1e-9, lambda x: np.hypot(*x[:2]) < 1.001)
    a, _, v = elasticity(V)
    L = -5 * ufl.inner(ufl.FacetNormal(mesh), v) * ufl.ds(3, subdomain_data=tags)
    bcs = [roller(V, tags, 1, 0), roller(V, tags, 2, 1)]
    u = solve(a, L, bcs)
    forces = [boundary_flow(a, L, u, tags, tag, bcs=bcs) for tag in (1, 2, 3)]
    np.testing.assert_allclose(forces, [[5, 0], [0, 5], [-5, -5]], atol=1e-10)


@pytest.mark.parametrize(
    ("cell", "element"), [("tetrahedron", ("Lagrange", 2)), ("quadrilateral", tensor_product_element(2))]
)
def test_dofs_between_dirichlet_parts_are_shared_by_area_at_degree_2(cell, element):
    mesh = box(cell, 2, shape=lambda x: x**2)
    V = fem.functionspace(mesh, element)
    a = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    u = fem.Function(V)
    u.interpolate(lambda x: x[0])
    tags = tagged(mesh, lambda x: (x[0] == 0) & (x[1] < 0.26), lambda x: (x[0] == 0) & (x[1] > 0.24))
    bcs = [fem.dirichletbc(u, fem.locate_dofs_geometrical(V, lambda x: np.abs(x[0] - 0.5) > 0.499))]
    flows = [boundary_flow(a, ufl.ZeroBaseForm(a.arguments()[:1]), u, tags, tag, bcs=bcs) for tag in (1, 2)]
    assert flows == pytest.approx([0.25, 0.75])
    assert type(flows[0]) is float


def test_forms_with_a_coefficient_on_a_submesh():
    mesh = box("triangle", 4)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    cells = dmesh.locate_entities(mesh, 2, lambda x: x[0] < 0.51)
    half, entity_map = dmesh.create_submesh(mesh, 2, cells)[:2]
    extra = interpolated(half, lambda x: 2 + 0 * x[0], ("DG", 0))
    dx = ufl.Measure("dx", mesh, subdomain_data=dmesh.meshtags(mesh, 2, cells, 1))
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * dx + extra * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(1)
    tags, uh = sides_of_box(mesh), interpolated(mesh, lambda x: x[0])
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, tags.find(LEFT)), V)]
    L = ufl.ZeroBaseForm((v,))
    assert boundary_flow(a, L, uh, tags, LEFT, bcs=bcs, entity_maps=[entity_map]) == pytest.approx(3)
    kinked = interpolated(mesh, lambda x: np.minimum(x[0], 0.5))
    assert energy_error(a, kinked, uh, entity_maps=[entity_map]) == pytest.approx(1 / 2)
