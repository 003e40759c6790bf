"""What one function of the package returns, the others take."""

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI
from one_mesh import Case, jittered
from problems import COMM, boundary_dofs, left, right

import lod_fenicsx as lod


def draining(mesh):
    """With A = 1 and a source of 1 + x, from the left side alone."""
    case = Case(mesh, A=lambda x: 1 + 0 * x[0])
    return case, lod.conservative_flux(case.a, case.L, case.fine_solution(), bcs=case.bcs)


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_a_conservative_flux_has_values_at_points(cell):
    case, flux = draining(jittered(cell, 8))
    points = np.random.default_rng(0).random((20, case.mesh.geometry.dim))
    x, expected = points[:, 0], np.zeros_like(points)
    expected[:, 0] = x + x**2 / 2 - 1.5
    assert np.allclose(lod.point_values(flux, points), expected, atol=0.15)


def test_a_conservative_flux_is_written_and_drawn(folder):
    _, flux = draining(dmesh.create_unit_square(MPI.COMM_SELF, 16, 16))
    lod.write_paraview(path := folder / f"flux{COMM.rank}.vtu", flux)
    written = meshio.read(path)
    x = written.points[:, 0]
    assert np.allclose(written.point_data["flux"], np.outer(x + x**2 / 2 - 1.5, [1, 0, 0]), atol=0.08)
    image, x = lod.plotting.plot(flux, pixels=20).images[0].get_array(), (np.arange(20) + 0.5) / 20
    assert np.allclose(image, 1.5 - x - x**2 / 2, atol=0.08)


@pytest.mark.parametrize("blocks", [(3,), (3, 2), (2, 1, 3)])
def test_upscaled_tensors_make_a_coefficient(blocks):
    dim, values = len(blocks), 1 + np.random.default_rng(0).random(2 * np.array(blocks)) / 5
    found = lod.upscale(values, blocks=blocks, conditions="periodic", size=1)
    _, mesh, _ = lod.meshes_from_array(values, block=2, size=1)
    coefficients = [lod.coefficient_from_array(mesh, found.tensor)]
    if dim > 1:
        coefficients.append(lod.meshes_from_array(found.tensor, block=1, spacing=found.spacing).coefficient)
    middles = (np.indices(blocks).reshape(dim, -1).T + 0.5) / blocks
    for A in coefficients:
        assert np.array_equal(lod.point_values(A, middles), found.tensor.reshape(-1, dim, dim))
    case = Case(mesh)
    case.a = ufl.inner(coefficients[0] * ufl.grad(case.u), ufl.grad(case.v)) * ufl.dx
    assert case.error(case.solve(tolerance=1e-8)) < 1e-7


def test_a_tensors_rows_and_columns_keep_their_places():
    tensors = np.arange(8.0).reshape(2, 1, 2, 2)
    A = lod.coefficient_from_array(jittered(n=4), tensors)
    assert np.array_equal(lod.point_values(A, [(0.1, 0.5), (0.9, 0.5)]), tensors[:, 0])


@pytest.mark.parametrize("given", [0, 1])
def test_a_flux_warns_of_forgotten_conditions(given):
    case = Case(jittered(n=8))
    case.f.x.array[:] = 0
    sides = [
        fem.dirichletbc(293.0 + i, boundary_dofs(case.V, each), case.V)
        for i, each in enumerate([left, right])
    ]
    case.bcs = sides
    with pytest.warns(UserWarning, match="Dirichlet conditions as `bcs`"):
        lod.conservative_flux(case.a, case.L, case.fine_solution(), bcs=sides[:given])
