import basix.ufl
import numpy as np
import pytest
import shapes
import ufl
from dolfinx import fem, graph
from dolfinx import mesh as dmesh
from dolfinx.mesh import CellType
from mpi4py import MPI

from lod_fenicsx.meshing import coefficient_from_array, meshes_from_array, refine, transfer

COMM = MPI.COMM_WORLD
CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def unit_mesh(cell, n, comm=COMM):
    if cell == "interval":
        return dmesh.create_unit_interval(comm, n)
    if cell in ("triangle", "quadrilateral"):
        return dmesh.create_unit_square(comm, n, n, CellType[cell])
    return dmesh.create_unit_cube(comm, n, n, n, CellType[cell])


def shuffled(cell, n):
    """The unit mesh, with its vertices renumbered and each cell turned at random."""
    serial = unit_mesh(cell, n, MPI.COMM_SELF)
    dim, random = serial.topology.dim, np.random.default_rng(1)
    cells, x = serial.geometry.dofmaps[0].astype(np.int64), serial.geometry.x[:, :dim]
    for row in cells:
        if len(row) == dim + 1:
            random.shuffle(row)
        else:
            turned = row.reshape([2] * dim).transpose(random.permutation(dim))
            row[:] = np.flip(turned, random.integers(dim)).flatten()
    order = random.permutation(len(x))
    keep = slice(None if COMM.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", cell, 1, shape=(dim,))

    def deal(*_):  # DOLFINx's own partitioner fails on a single cell.
        return graph.adjacencylist(np.arange(len(cells), dtype=np.int32)[keep, None] % COMM.size)._cpp_object

    return dmesh.create_mesh(COMM, np.argsort(order)[cells][keep], element, x[order][keep], deal)


def midpoints(mesh, dim):
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    entities = mesh.topology.index_map(dim)
    return dmesh.compute_midpoints(
        mesh, dim, np.arange(entities.size_local + entities.num_ghosts, dtype=np.int32)
    )


def everywhere(mesh, dim):
    """The sorted midpoints of the entities of all ranks."""
    x = np.vstack(COMM.allgather(midpoints(mesh, dim)[: mesh.topology.index_map(dim).size_local]))
    return x[np.lexsort(x.round(9).T)]


def tags_by_position(mesh, dim, rule):
    values = rule(midpoints(mesh, dim).T).astype(np.int32)
    return dmesh.meshtags(mesh, dim, np.flatnonzero(values), values[values != 0])


def on_cells(function):
    """The centroids, and the values there."""
    return function.function_space.tabulate_dof_coordinates(), function.x.array.reshape(
        -1, *function.ufl_shape
    )


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("n", [1, 2])
def test_refinement_is_the_finer_grid_and_is_shared_evenly(cell, n):
    coarse = shuffled(cell, n)
    fine, expected = refine(coarse, 2).mesh, unit_mesh(cell, 4 * n)
    for dim in range(fine.topology.dim + 1):
        np.testing.assert_allclose(everywhere(fine, dim), everywhere(expected, dim), atol=1e-14)
    cells = fine.topology.index_map(fine.topology.dim)
    assert abs(cells.size_local - cells.size_global / COMM.size) < 1


@pytest.mark.parametrize("cell", CELLS)
def test_tags_are_carried_over(cell):
    def regions(x):
        return np.where(x[0] < 0.5, -7, 3 * (x[1] < 0.5))

    def planes(x):
        return 1 * np.isclose(x[0], 0) + 2 * np.isclose(x[0], 0.5) + 5 * np.isclose(x[1], 1)

    coarse = shuffled(cell, 2)
    dim = coarse.topology.dim
    fine, *tags = refine(
        coarse, 2, tags_by_position(coarse, dim, regions), tags_by_position(coarse, dim - 1, planes)
    )
    for got, rule in zip(tags, (regions, planes)):
        expected = tags_by_position(fine, got.dim, rule)
        assert np.array_equal(got.indices, expected.indices)
        assert np.array_equal(got.values, expected.values)


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_boxes_are_cut_in_reference_coordinates(cell):
    coarse, expected = shuffled(cell, 2), unit_mesh(cell, 8)
    for x in (coarse.geometry.x, expected.geometry.x):
        x[:, 0] += 0.3 * x[:, 0] * np.abs(x[:, 1] - 0.5) * (1 + x[:, 2])  # Multilinear on each coarse cell.
    twice = refine(refine(coarse, 1).mesh, 1).mesh
    np.testing.assert_allclose(everywhere(twice, 0), everywhere(expected, 0), atol=1e-14)


def test_bad_refinements():
    coarse, other = unit_mesh("triangle", 2), unit_mesh("triangle", 2)
    with pytest.raises(ValueError, match="whole number"):
        refine(coarse, -1)
    with pytest.raises(ValueError, match="another mesh"):
        refine(coarse, 1, tags_by_position(other, 2, lambda x: x[0] > 0))
    with pytest.raises(ValueError, match="dimension 2"):
        refine(coarse, 1, tags_by_position(coarse, 1, lambda x: x[0] > 0))


@pytest.mark.parametrize("shape", [(7,), (3, 5), (3, 5, 4)])
@pytest.mark.parametrize("parts", [1, 2])
def test_arrays_are_indexed_x_y_z(shape, parts):
    dim = len(shape)
    digits = 10 ** np.arange(dim)
    values = np.moveaxis(np.indices(shape), 0, -1) @ digits
    _, fine, coefficient = meshes_from_array(values, block=2, refine=parts)
    x, got = on_cells(coefficient)
    assert np.array_equal(got, np.floor(x[:, :dim]) @ digits)
    assert fine.topology.index_map(dim).size_global == values.size * parts**dim
    assert fine.topology.index_map(0).size_global == np.prod(parts * np.array(shape) + 1)


def test_prime_sizes_and_unequal_spacing():
    widths = 1e-6 * np.arange(1, 8)
    values = np.arange(35.0).reshape(7, 5)
    coarse, _, coefficient = meshes_from_array(values, block=(3, 9), spacing=(widths, 2e-6))
    np.testing.assert_allclose(
        1e6 * everywhere(coarse, 0)[:, :2], [[x, y] for y in (0, 10) for x in (0, 10, 28)]
    )
    x, got = on_cells(coefficient)
    column = np.sqrt(2e6 * x[:, 0]).round() - 1  # The centres lie at 1/2, 4/2, 9/2, ...
    assert np.array_equal(got, 5 * column + x[:, 1] // 2e-6)


def test_a_diagonal_tensor():
    kx = np.arange(1.0, 16).reshape(3, 5)
    x, got = on_cells(meshes_from_array((kx, 100 * kx), block=2, size=(6, 5), diagonal=True).coefficient)
    assert np.array_equal(got, np.multiply.outer(1 + 5 * (x[:, 0] // 2) + x[:, 1] // 1, np.diag([1, 100])))


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.ones((3, 4, 4, 4)), {}, "diagonal=True"),
        (np.ones((3, 2, 2)), {"diagonal": True}, "one array for each axis"),
        (np.ones((2, 2)), {"block": 0}, "block"),
        (np.ones((2, 2)), {"size": (1, 1, 1)}, "each of the 2 axes"),
        (np.ones((2, 2)), {"size": 1, "spacing": 1}, "not both"),
        (np.ones((2, 2)), {"spacing": ([1, -1], 1)}, "positive"),
        (np.ones((2, 2)), {"spacing": ([1, 1, 1], 1)}, "along x"),
        (None if COMM.rank == COMM.size - 1 else np.ones(2), {}, "every rank"),
    ],
)
def test_bad_arrays(values, options, message):
    with pytest.raises(ValueError, match=message):
        meshes_from_array(values, **{"block": 1} | options)


def test_an_array_is_laid_over_a_mesh_by_position():
    mesh = dmesh.create_rectangle(COMM, [[-1e-16, 2], [3, 7]], [6, 10])
    values = np.arange(15).reshape(3, 5)
    for options in ({}, {"origin": (0, 2), "spacing": 1}):
        x, got = on_cells(coefficient_from_array(mesh, values, **options))
        assert np.array_equal(got, 5 * (x[:, 0] // 1) + x[:, 1] // 1 - 2)
    with pytest.raises(ValueError, match="covers 2 ≤ y ≤ 6"):
        coefficient_from_array(mesh, values, size=(3, 4))


def test_centroids_on_the_lines_of_an_array_all_fall_to_one_side():
    x, got = on_cells(coefficient_from_array(unit_mesh("interval", 35), np.arange(70)))
    assert np.array_equal(got, np.round(70 * x[:, 0]))


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("scale", [1e-6, 1e3])
def test_transfer_samples_the_source_at_centroids(cell, scale):
    source, target = shuffled(cell, 3), unit_mesh(cell, 4)
    x = source.geometry.x
    x[:, 0] += 0.4 * x[:, 0] * (1 - x[:, 0]) * (1 + x[:, 1])
    x *= scale
    target.geometry.x[:] *= scale
    linear = fem.Function(fem.functionspace(source, ("Lagrange", 1)))
    linear.interpolate(lambda x: [1, 2, 3] @ x / scale)
    x, got = on_cells(transfer(linear, target))
    np.testing.assert_allclose(got, x @ [1, 2, 3] / scale, rtol=1e-10)


def test_transfer_of_tensors_and_expressions_onto_a_larger_domain():
    kx = np.arange(1.0, 16).reshape(3, 5)
    tensor = meshes_from_array((kx, 2 * kx), block=1, diagonal=True).coefficient
    target = dmesh.create_rectangle(COMM, [[0, 0], [4, 5]], [8, 5])
    with pytest.raises(ValueError, match="outside="):
        transfer(tensor, target)
    x, got = on_cells(transfer(tensor, target, outside=-1))
    expected = np.multiply.outer(1 + 5 * (x[:, 0] // 1) + x[:, 1] // 1, np.diag([1, 2]))
    expected[x[:, 0] > 3] = -np.eye(2)
    assert np.array_equal(got, expected)
    assert np.array_equal(on_cells(transfer(ufl.tr(tensor), target, outside=-2))[1], expected.trace(0, 1, 2))


def test_masked_values_become_nan():
    values = np.ma.masked_greater([[1.0, 1e20], [3, 4]], 10)
    for given, options in ((values, {}), ((values, values.data), {"diagonal": True})):
        A = coefficient_from_array(unit_mesh("quadrilateral", 2), given, **options)
        assert np.isnan(np.concatenate(COMM.allgather(A.x.array))).any()


@pytest.mark.skipif(COMM.size == 1, reason="It needs ranks that differ.")
def test_values_that_differ_between_the_ranks_warn():
    values = np.random.default_rng(COMM.rank).permutation(16).reshape(4, 4)
    with pytest.warns(UserWarning, match="patchwork"):
        coefficient_from_array(unit_mesh("quadrilateral", 4), values)
    with pytest.warns(UserWarning, match="patchwork"):
        meshes_from_array(values, block=2)


@pytest.mark.slow
@pytest.mark.parametrize("cell", [*shapes.CELLS, "dofs in another order"])
def test_curved_cells_keep_their_shape(cell):
    """The map is quadratic, so it takes the nodes of the refined straight mesh to those of the curved one."""
    if cell in shapes.CELLS:
        straight, curved = (shapes.box(cell, 2, 2, shape) for shape in (np.array, shapes.bend))
    else:
        straight, curved = shapes.tensor_product_cell(2), shapes.tensor_product_cell(2)
        straight.geometry.x[:, :2] = straight.ufl_domain().ufl_coordinate_element().basix_element.points
    dim = straight.topology.dim

    def nodes(domain, shape):
        fine = refine(domain, 2).mesh
        fine.topology.create_connectivity(dim - 1, dim)
        owned = shape(fine.geometry.x[: fine.geometry.index_map().size_local, :dim])
        x = np.concatenate(domain.comm.allgather(owned))
        return x[np.argsort(x @ [1, np.pi, np.e**2][:dim])], fine

    (expected, _), (found, fine) = nodes(straight, shapes.bend), nodes(curved, np.array)
    assert len(found) == (17 if cell in shapes.CELLS else 9) ** dim
    assert abs(found - expected).max() < 1e-13
    volumes = [fem.assemble_scalar(fem.form(1 * ufl.dx(domain, degree=6))) for domain in (curved, fine)]
    assert curved.comm.allreduce(volumes[1]) == pytest.approx(curved.comm.allreduce(volumes[0]))
