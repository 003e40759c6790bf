import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh
from matplotlib import colormaps
from mpi4py import MPI
from PIL import Image
from shapes import bend, box, interpolated, quarter_ring, tensor_product_element

import lod_fenicsx as lod
from lod_fenicsx import plotting
from lod_fenicsx.meshing import meshes_from_array
from lod_fenicsx.plotting import panels, plot, save_figure

COMM = MPI.COMM_WORLD


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("n", [3, 60])
def test_pixels_hold_the_values_and_are_blank_outside(cell, n):
    mesh = dmesh.create_unit_square(COMM, n, n, dmesh.CellType[cell])
    mesh.geometry.x[:, 1] *= 1 - 0.7 * mesh.geometry.x[:, 0]
    mesh.geometry.x[:] *= 1e-6
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    u.interpolate(lambda x: 1e6 * (x[0] - 3 * x[1]))
    y, x = (np.indices((40, 40)) + 0.5) / 40
    image = plot(u, pixels=40).images[0].get_array().filled(np.nan)
    np.testing.assert_allclose(image, np.where(y < 1 - 0.7 * x, x - 3 * y, np.nan), atol=1e-12)


def pixels_of(ax):
    """The coordinates and the values of the pixels."""
    image = ax.images[0].get_array().filled(np.nan)
    left, right, bottom, top = ax.images[0].get_extent()
    y, x = (np.indices(image.shape) + 0.5) / len(image)
    return left + x * (right - left), bottom + y * (top - bottom), image


@pytest.mark.parametrize(
    ("cell", "element", "degree"),
    [
        ("triangle", ("Lagrange", 3), 3),
        ("triangle", ("DG", 2), 2),
        ("quadrilateral", tensor_product_element(1), 1),
    ],
)
def test_pixels_hold_the_values_of_any_element(cell, element, degree):
    u = interpolated(box(cell), lambda x: (x[0] - 3 * x[1]) ** degree, element)
    x, y, image = pixels_of(plot(u, pixels=30))
    np.testing.assert_allclose(image, (x - 3 * y) ** degree, atol=1e-12)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_curved_cells_are_drawn_to_a_fraction_of_a_pixel(cell):
    mesh, pixel = box(cell, 4, 3, quarter_ring), 2 / 200
    ax = plot(interpolated(mesh, lambda x: x[:2], ("Lagrange", 3, (2,))), pixels=200, coarse_mesh=mesh)
    x, y, image = pixels_of(ax)
    radius = np.hypot(x, y)
    clear = np.abs(np.abs(radius - 1.5) - 0.5) > 0.2 * pixel
    expected = np.where(np.abs(radius - 1.5) < 0.5, radius, np.nan)
    np.testing.assert_allclose(image[clear], expected[clear], atol=0.2 * pixel)
    radii = np.linalg.norm(ax.collections[0].get_segments(), axis=2)
    assert len(radii) == (56 if cell == "triangle" else 40) and radii.shape[1] > 4
    assert (np.ptp(radii, axis=1) < 1e-3).sum() == 20


def test_a_displacement_moves_the_function_and_the_coarse_mesh():
    mesh = box("triangle", 4)
    u = interpolated(mesh, lambda x: (bend(x[:2].T).T - x[:2]) / 50, ("Lagrange", 2, (2,)))
    height = interpolated(mesh, lambda x: bend(x[:2].T)[:, 1], ("Lagrange", 2))
    ax = plot(height, displacement=u, scale=50, pixels=100, coarse_mesh=box("quadrilateral", 1))
    assert ax.images[0].get_extent() == pytest.approx([0, 1.3, 0, 1.7])
    _, y, image = pixels_of(ax)
    assert np.nanmax(np.abs(image - y)) < 0.2 * 1.7 / 100
    area = 1 + 0.15 + 0.2 + 0.3 + 0.06  # The integral of the map's Jacobian
    assert np.isfinite(image).mean() * 1.3 * 1.7 == pytest.approx(area, rel=0.005)
    own = plotting.plot_mesh(mesh, displacement=u, scale=50)
    for edges in ax.collections[0].get_segments(), own.collections[0].get_segments():
        for point in bend(np.array([[1, 0.5], [1, 1]])):
            assert np.linalg.norm(np.array(edges) - point, axis=2).min() < 1e-12


def test_bad_displacements():
    mesh = box("triangle")
    u = interpolated(mesh, lambda x: x[:2], ("Lagrange", 1, (2,)))
    for options, message in [
        ({"displacement": u.sub(0)}, "2 components"),
        ({"displacement": u, "scale": np.inf}, "finite"),
        ({"displacement": fem.Function(fem.functionspace(box("triangle"), u.ufl_element()))}, "another mesh"),
        ({"scale": 10}, "displacement="),
    ]:
        with pytest.raises(ValueError, match=message):
            plot(u, **options)


def test_a_log_scale_shows_magnitudes_and_hides_zeros():
    coarse, _, A = meshes_from_array([[0, -1e-3], [1e-30, 10]], block=1)
    ax = plot(A, log=True, pixels=2, coarse_mesh=coarse)
    assert ax.images[0].get_array().tolist() == [[None, 1e-30], [1e-3, 10]]
    assert ax.images[0].get_clim() == pytest.approx((1e-11, 10), abs=0)
    assert len(ax.collections[0].get_segments()) == 12


def test_the_saved_picture_is_the_right_way_up(folder):
    values = np.zeros((3, 5))
    values[2, 4] = 1
    A = meshes_from_array(values, block=1).coefficient
    A.name = r"$\not math$"
    figure, (ax,) = panels()
    plot(A, ax=ax, colorbar=False, pixels=30)
    save_figure(figure, folder / "A.png", dpi=40)
    with Image.open(folder / "A.png") as file:
        picture = np.asarray(file).astype(int)
    low, high = (
        np.argwhere(np.abs(picture - colormaps["viridis"](end, bytes=True)).max(axis=2) < 3)
        for end in (0.0, 1.0)
    )
    assert len(low) / len(high) == pytest.approx(14, rel=0.2)
    assert high[:, 0].max() < low[:, 0].mean() and high[:, 1].min() > low[:, 1].mean()


def test_bad_pictures(folder):
    with pytest.raises(ValueError, match="write_paraview"):
        plot(meshes_from_array(np.ones((2, 2, 2)), block=1).coefficient)
    with pytest.raises(ValueError, match="png"):
        save_figure(panels()[0], folder / "picture.doc")


def drawn(ax, layer, points):
    """The values of one image of the axes at points of the unit square."""
    image = ax.images[layer].get_array().filled(np.nan)
    return [image[int(y * len(image)), int(x * len(image))] for x, y in points]


def marked(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return sorted(line.get_xydata().round(9).tolist())


@pytest.fixture(scope="module")
def space():
    """A stripe through the nodes on y = 1/2, a bar that misses all, and one cell at the node (1/4, 1/4)."""
    setup = lod.gallery.experiment("stripes", alpha=1e-4, coarse=4, fine=64, periods=2)
    centroids = setup.coefficient.function_space.tabulate_dof_coordinates()[:, :2]
    setup.coefficient.x.array[(np.abs(centroids - [0.5, 0.875]) < [0.3, 0.03]).all(axis=1)] = 1
    setup.coefficient.x.array[np.linalg.norm(centroids - (1 / 4 + 1 / 192), axis=1) < 1e-9] = 1
    return lod.MultiscaleSpace(
        setup.a, coarse_mesh=setup.coarse_mesh, bcs=setup.bcs, interpolation="geometric", layers=1
    )


def test_a_diagnosis_is_drawn_in_the_colours_of_its_legend(space):
    ax = plotting.plot_diagnosis(space.diagnose(), dmesh.create_unit_square(COMM, 4, 4))
    legend = {key.get_label(): key.get_facecolor() for key in ax.get_legend().get_patches()}
    colors = ax.images[0].to_rgba(np.array(drawn(ax, 0, [(0.1, 0.1), (0.4, 0.5), (0.5, 0.875)])))
    np.testing.assert_allclose(
        colors, [legend[key] for key in ("low", "high, covered", "high, with no node")]
    )
    assert marked(ax, "κ > 30") == [[0.25, 0.25]]


def test_the_coefficient_and_a_patch(space):
    assert drawn(plotting.plot_coefficient(space), 0, [(0.1, 0.1), (0.1, 0.5)]) == pytest.approx([1e-4, 1])
    points = [(0.3, 0.3), (0.45, 0.45), (0.1, 0.6), (0.9, 0.9)]
    assert drawn(plotting.plot_patch(space, (0.3, 0.3)), 1, points) == [2, 1, 1, 0]
    assert drawn(plotting.plot_patch(space, (0.3, 0.3), 0), 1, points) == [2, 0, 0, 0]


def test_node_classes_and_integration_domains(space):
    nodes = [lod.analysis.nearest_node(space, point) for point in [(0.5, 0.5), (0.75, 0.25)]]
    ax = plotting.plot_node_classes(space, nodes)
    assert (marked(ax, "class I"), marked(ax, "class II")) == ([[0.5, 0.5]], [[0.75, 0.25]])
    assert sum(len(line.get_xydata()) for line in ax.lines) == 9
    points = [(0.6, 0.51), (0.6, 0.56), (0.77, 0.26), (0.85, 0.26)]
    assert (drawn(ax, 2, points), drawn(ax, 1, points)) == ([1, 0, 0, 0], [0, 0, 1, 0])
    ax = plotting.plot_node_classes(space)
    assert (marked(ax, "class I"), marked(ax, "class II")) == (
        [[0.25, 0.25], [0.75, 0.5]],
        [],
    )  # Three edges apart
    with pytest.raises(ValueError, match="9 free nodes"):
        plotting.plot_node_classes(space, [9])


def test_basis_functions_and_correctors_are_blank_outside_their_patches(space):
    node, inside = lod.analysis.nearest_node(space, (0.75, 0.25)), np.array([350.5, 150.5]) / 512
    for ax, function in [
        (plotting.plot_basis_function(space, node), lod.analysis.basis_function(space, node)),
        (plotting.plot_corrector(space, inside, node), lod.analysis.element_corrector(space, inside, node)),
    ]:
        expected = [abs(lod.point_values(function, [inside])[0]), np.nan]
        np.testing.assert_allclose(drawn(ax, 0, [inside, (0.05, 0.05)]), expected)
