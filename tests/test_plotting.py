import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh
from matplotlib import colormaps
from mpi4py import MPI
from PIL import Image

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
