"""Values, sources, fluxes and transfers on spaces of any degree, on straight and curved cells."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from shapes import (
    CELLS,
    COMM,
    bend,
    box,
    interpolated,
    quarter_ring,
    tensor_product_cell,
    tensor_product_element,
)

from lod_fenicsx import coefficient_from_array, flux, l2_error, point_source, point_values, transfer


def samples(dim, count=40):
    """Points of the unit box, of which some lie on its sides and corners."""
    return np.random.default_rng(0).uniform(-0.2, 1.2, (count, dim)).clip(0, 1)


def cubic(x):
    return np.array([x[0] ** 3 + x[0] * x[1] * x[2] - x[1] ** 2, 1 + x[1] ** 3 - x[0] * x[2]])


def padded(points):
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])]).T


@pytest.mark.parametrize("cell", CELLS)
def test_values_of_a_cubic_vector_and_its_components(cell):
    mesh = box(cell)
    u, points = interpolated(mesh, cubic, ("Lagrange", 3, (2,))), samples(mesh.topology.dim)
    np.testing.assert_allclose(point_values(u, points), cubic(padded(points)).T, atol=1e-12)
    np.testing.assert_allclose(point_values(u.sub(1), points), cubic(padded(points))[1], atol=1e-12)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(("degree", "scale", "shift"), [(2, 1, 0), (3, 1e-6, 0), (2, 1, 1e6)])
def test_curved_cells_give_a_point_its_own_coordinates(cell, degree, scale, shift):
    mesh = box(cell, 2, degree, lambda x: scale * bend(x) + shift)
    dim = mesh.topology.dim
    u = interpolated(mesh, lambda x: (x[:dim] - shift) / scale, ("Lagrange", degree, (dim,)))
    points = bend(samples(dim))
    np.testing.assert_allclose(point_values(u, scale * points + shift), points, atol=1e-12 + 1e-14 * shift)
    with pytest.raises(ValueError, match="outside the mesh"):
        point_values(u, scale * bend(np.array([[1.01, 0.3, 0.3]])[:, :dim]) + shift)


def test_a_point_that_misses_the_only_cell_near_any_point():
    u = interpolated(box("quadrilateral", 200), lambda x: x[0], ("Lagrange", 1))
    with pytest.raises(ValueError, match="outside the mesh"):
        point_values(u, np.array([[0.9987, 0.9987], [2.0, 2.0]]))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_points_near_a_crack_tip_where_the_map_is_singular(cell):
    mesh = box(cell, 2, 2, lambda x: x**2)
    u = interpolated(mesh, lambda x: x[:2], ("Lagrange", 2, (2,)))
    points = np.vstack([samples(2, 200) ** 6, [0, 0]])
    np.testing.assert_allclose(point_values(u, points), points, atol=1e-12)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize(("count", "thickness"), [(3, 1), (8, 0.01)])
def test_points_of_a_true_circle_are_found_but_not_those_in_the_hole(cell, count, thickness):
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])  # Puts the top of an arc beyond the box of its nodes.
    mesh = box(cell, count, 2, lambda x: quarter_ring(x * [thickness, 1]) @ turn)
    u = interpolated(mesh, lambda x: x[:2], ("Lagrange", 2, (2,)))
    points = quarter_ring(samples(2, 500) * [thickness, 1]) @ turn
    np.testing.assert_allclose(point_values(u, points), points, atol=1e-12)
    with pytest.raises(ValueError, match="outside the mesh"):
        point_values(u, quarter_ring(np.array([[-0.01, 0.5]])) @ turn)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
def test_dofs_and_nodes_in_tensor_product_order(degree):
    points = samples(2) / 2
    for mesh in box("quadrilateral"), tensor_product_cell(degree):
        for element in tensor_product_element(degree), ("Lagrange", degree):
            u = interpolated(mesh, lambda x: x[0] + 10 * x[1], element)
            np.testing.assert_allclose(point_values(u, points), points @ [1, 10], atol=1e-12)
            load = fem.assemble_vector(fem.form(point_source(u.function_space, [0.3, 0.6])))
            assert mesh.comm.allreduce(load.array @ u.x.array) == pytest.approx(6.3)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_transfer_between_curved_meshes(cell):
    source, target = box(cell, 2, 2, bend), box(cell, 5, 2, bend)
    dim = source.topology.dim
    moved = transfer(interpolated(source, lambda x: x[:dim], ("Lagrange", 2, (dim,))), target)
    middles = moved.function_space.tabulate_dof_coordinates()[:, :dim]
    np.testing.assert_allclose(moved.x.array.reshape(-1, dim), middles, atol=1e-12)


def test_transfer_finds_cells_that_bulge_beyond_all_nodes():
    turn = np.array([[np.cos(0.4), np.sin(0.4)], [-np.sin(0.4), np.cos(0.4)]])
    source = box("quadrilateral", 1, 2, lambda x: quarter_ring(x) @ turn)
    target = box("triangle", 2, shape=lambda x: [0, 1.95] + 0.01 * x)
    assert source.geometry.x[:, 1].max(initial=0) < 1.95
    assert (transfer(interpolated(source, lambda x: 3 + 0 * x[0], ("DG", 0)), target).x.array == 3).all()


def test_an_array_is_sampled_in_the_middle_of_curved_cells():
    mesh, values = box("triangle", 3, 2, quarter_ring), np.random.default_rng(0).random((101, 103))
    A = coefficient_from_array(mesh, values)
    middles = A.function_space.tabulate_dof_coordinates()[:, :2]
    assert np.array_equal(A.x.array, values[*(middles / 2 * values.shape).astype(int).T])


def test_flux_and_errors_on_curved_cells():
    mesh = box("triangle", 2, 2, bend)
    u, x = interpolated(mesh, lambda x: x[0] * x[1], ("Lagrange", 4)), ufl.SpatialCoordinate(mesh)
    q = flux(u, 3.0)
    middles = q.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(q.x.array.reshape(-1, 2), -3 * middles[:, 1::-1], atol=1e-12)
    position = interpolated(mesh, lambda x: x[:2], ("Lagrange", 2, (2,)))
    assert l2_error(position, 4 * x) == pytest.approx(3 / 4)
    with pytest.raises(ValueError, match="For a stress, interpolate"):
        flux(position, 1.0)


def test_values_of_a_symmetric_tensor():
    mesh = box("tetrahedron", 1)
    stress = fem.Function(fem.functionspace(mesh, ("DG", 1, (3, 3), True)))
    tensor = np.array([[1.0, 2, 3], [2, 4, 5], [3, 5, 6]])
    stress.interpolate(lambda x: np.outer(tensor, 1 + x[0]))
    assert fem.assemble_scalar(fem.form((stress[0, 2] - 3 * stress[0, 0]) ** 2 * ufl.dx)) < 1e-20
    np.testing.assert_allclose(point_values(stress, [0.5, 0.2, 0.1]), [1.5 * tensor])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "geometry", "degree", "shape"),
    [
        ("interval", 1, 4, ()),
        ("triangle", 2, 1, (2,)),
        ("triangle", 1, 3, (2,)),
        ("quadrilateral", 2, 2, (2,)),
        ("tetrahedron", 2, 2, ()),
    ],
)
def test_dolfinx_assembles_a_source_that_is_added_to_other_loads(cell, geometry, degree, shape):
    mesh = box(cell, 2, geometry, bend if geometry > 1 else lambda x: x)
    V, rng = fem.functionspace(mesh, ("Lagrange", degree, shape)), np.random.default_rng(2)
    points = samples(mesh.topology.dim, 5)
    strengths, common = rng.normal(size=(5, *shape)), rng.normal(size=shape)
    w = fem.Function(V)
    w.x.array[:] = np.random.default_rng(COMM.rank).normal(size=len(w.x.array))
    values = point_values(w, points)

    dx = ufl.Measure("dx", mesh, subdomain_data=[(1, np.zeros(0, np.int32))])
    spread = ufl.inner(w, ufl.TestFunction(V)) * (dx + dx(1))
    L = spread + point_source(V, points, strengths) + point_source(V, points[:2], common)
    load = fem.assemble_vector(fem.form(L))
    load.array[:] -= fem.assemble_vector(fem.form(spread)).array
    load.scatter_reverse(la.InsertMode.add)
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    work = COMM.allreduce(load.array[:owned] @ w.x.array[:owned])
    assert work == pytest.approx(np.sum(strengths * values) + np.sum(common * values[:2]), abs=1e-11)


@pytest.mark.parametrize("strengths", [1.0, [1, 2, 3], [[1, 2]] * 2, [1, np.nan]])
def test_a_force_needs_its_components(strengths):
    V = fem.functionspace(box("triangle"), ("Lagrange", 1, (2,)))
    with pytest.raises(ValueError, match="force with 2 components"):
        point_source(V, samples(2, 3), strengths)
