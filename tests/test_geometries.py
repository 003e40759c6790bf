"""Unusual meshes and units that must simply work."""

import meshio
import numpy as np
import pytest
from dolfinx import mesh as dmesh
from problems import (
    COMM,
    DIMENSIONS,
    Diffusion,
    by_position,
    distance,
    grid,
    ignore_coverage,
    interpolated,
    left,
    make_mesh,
    nested_pair,
    rough,
)

import lod_fenicsx as lod

pytestmark = ignore_coverage


def from_axes(cell, *axes):
    return make_mesh(cell, *grid(cell, [np.array(axis, float) for axis in axes]))


@pytest.mark.parametrize("cell", DIMENSIONS)
@pytest.mark.parametrize("patch_solver", ["condensed", "plain"])
def test_one_coarse_box_without_a_free_node(cell, patch_solver):
    case = Diffusion(nested_pair(cell, 1, 4), g=lambda x: x[0])
    problem = case.problem(patch_solver=patch_solver)
    assert distance(problem.solve(), case.fine_solution()) < 1e-10
    assert problem.space.dim == 0


def test_more_ranks_than_coarse_cells():
    case = Diffusion(nested_pair("quadrilateral", 1, 6), dirichlet=left)
    problem = case.problem(layers=0)
    assert distance(problem.solve(), case.fine_solution()) < 1e-10
    assert problem.space.dim == 2


def test_more_ranks_than_fine_cells():
    case = Diffusion(nested_pair("quadrilateral", 1, 1), dirichlet=left)
    assert distance(case.solve(), case.fine_solution()) < 1e-10


@pytest.mark.parametrize("cell", DIMENSIONS)
@pytest.mark.parametrize("patch_solver", ["condensed", "plain"])
def test_equal_meshes(cell, patch_solver):
    mesh, _ = nested_pair(cell, 3, 1, warp=1)
    case = Diffusion((mesh, mesh), g=lambda x: x[1], dirichlet=left)
    assert distance(case.solve(layers=1, patch_solver=patch_solver), case.fine_solution()) < 1e-10


@pytest.mark.slow
def test_4608_patches():
    case = Diffusion(nested_pair(n=48, ratio=2), A=lambda x: 1 + x[1])
    problem = case.problem(layers=1)
    assert distance(problem.solve(), case.fine_solution()) < 1e-2
    assert problem.space.dim == 47**2


@pytest.mark.parametrize("patch_solver", ["condensed", "plain"])
@pytest.mark.parametrize(("length", "unit"), [(1, 1e-15), (1e-6, 1), (1e-6, 1e-15), (1e5, 1e12)])
def test_units_only_scale_the_solution(length, unit, patch_solver):
    def solution(length, unit):
        case = Diffusion(
            nested_pair(move=lambda x: length * x),
            A=lambda x: unit * rough()(x / length),
            f=lambda x: 1 + 0 * x[0],
        )
        return by_position(case.solve(layers=1, patch_solver=patch_solver)) * unit / length**2

    assert solution(length, unit) == pytest.approx(solution(1, 1), rel=1e-9)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_map_coordinates_with_a_large_offset(cell):
    def solution(origin):
        meshes = nested_pair(cell, 4, 3, warp=1, move=lambda x: 100 * x + origin[:2])
        case = Diffusion(meshes, A=lambda x: rough()((x.T - origin).T / 100), f=lambda x: 1 + 0 * x[0])
        return by_position(case.solve(layers=1))

    assert solution(np.array([5e5, 7e6, 0])) == pytest.approx(solution(np.zeros(3)), rel=1e-6)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_very_flat_cells(cell):
    thickness = np.array([1, 1e-4, 1])[: DIMENSIONS[cell]]
    case = Diffusion(nested_pair(cell, 2, 3, move=lambda x: x * thickness))
    assert distance(case.solve(layers=None), case.fine_solution()) < 1e-8


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_cells_that_are_not_affine(cell):
    case = Diffusion(nested_pair(cell, (6, 2, 2)[: DIMENSIONS[cell]], 3, warp=1), dirichlet=left)
    errors = [distance(case.solve(layers=k), case.fine_solution()) for k in (0, 2, 5)]
    assert errors[0] > 2 * errors[1] > 1e-10 > errors[2]


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_the_coefficient_is_exact_on_cells_that_are_not_affine(cell):
    def weights(patch):
        assert patch.coefficient == pytest.approx(
            rough()(np.pad(patch.centroids.T, (0, 1))[:3, :-1]), rel=1e-10
        )
        return patch.coefficient

    assert Diffusion(nested_pair(cell, 2, 2, warp=1)).space(interpolation=lod.Projection(weights)).dim == 1


def test_graded_cells_with_a_different_ratio_in_each():
    coarse = [0, 1e-4, 0.01, 0.3, 1]
    fine = [0, 1e-4, 2e-4, 0.01, 0.02, 0.1, 0.11, 0.3, 0.4, 0.5, 0.6, 0.7, 0.999, 1]
    case = Diffusion([from_axes("quadrilateral", axis, axis) for axis in (coarse, fine)], dirichlet=left)
    assert distance(case.solve(layers=3), case.fine_solution()) < 1e-9
    assert distance(case.solve(layers=1), case.solve(layers=1, patch_solver="plain")) < 1e-9


def test_a_mesh_that_dolfinx_refined_locally():
    coarse = fine = dmesh.create_unit_square(COMM, 3, 3)
    for _ in range(3):
        fine.topology.create_entities(1)
        fine, *_ = dmesh.refine(fine, dmesh.locate_entities(fine, 1, lambda x: x[0] + x[1] < 0.9))
    case = Diffusion((coarse, fine), dirichlet=left)
    assert distance(case.solve(layers=None), case.fine_solution()) < 1e-10
    assert distance(case.solve(layers=1), case.solve(layers=1, patch_solver="plain")) < 1e-9


def test_a_tilted_plane_with_three_coordinates():
    plane = np.array([[1, 0, 0], [0, 0.6, 0.8]])
    options = {"A": lambda x: rough()(np.array([x[0], np.hypot(x[1], x[2]), 0 * x[0]])), "dirichlet": left}
    flat, tilted = (Diffusion(nested_pair(move=move), **options) for move in (None, lambda x: x @ plane))
    values, expected = (np.sort(by_position(case.solve(layers=1))) for case in (tilted, flat))
    assert values == pytest.approx(expected, rel=1e-9)


def test_a_quadrilateral_with_a_corner_of_180_degrees():
    coarse = make_mesh(
        "quadrilateral", np.array([[0, 0], [1, 0], [0, 1], [0.5, 0.5]]), np.array([[0, 1, 2, 3]])
    )
    case = Diffusion((coarse, lod.refine(coarse, 2).mesh), dirichlet=left)
    assert distance(case.solve(), case.fine_solution()) < 1e-10
    plane = interpolated(coarse, lambda x: 1 + x[0], ("Lagrange", 1))
    assert lod.point_values(plane, [[0.5, 0.5]]) == pytest.approx([1.5])


def test_a_domain_in_two_parts():
    def islands(count):
        points, cells = grid("quadrilateral", [np.linspace(0, 1, count + 1)] * 2)
        return make_mesh(
            "quadrilateral", np.vstack([points, points + 2]), np.vstack([cells, cells + len(points)])
        )

    case = Diffusion((islands(2), islands(6)))
    assert distance(case.solve(), case.fine_solution()) < 1e-10
    with pytest.raises(ValueError, match="separate parts"):
        Diffusion((islands(2), islands(6)), dirichlet=left).solve()


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_surface_is_refined_probed_and_written_like_a_flat_mesh(cell, folder):
    plane = np.array([[1, 0, 0], [0, 0.6, 0.8]])
    coarse, _ = nested_pair(cell, 3, 1, warp=1, move=lambda x: x @ plane)
    case = Diffusion(
        (coarse, lod.refine(coarse, 2).mesh), g=lambda x: 1 + x[0] - 2 * x[2], A=lambda x: 1 + 0 * x[0]
    )
    case.f.x.array[:] = 0
    uh, points = case.solve(layers=None), np.random.default_rng(0).random((9, 2)) @ plane
    assert lod.point_values(uh, points) == pytest.approx(1 + points[:, 0] - 2 * points[:, 2], abs=1e-10)
    with pytest.raises(ValueError, match="outside the mesh"):
        lod.point_values(uh, points + np.array([0, 0, 1e-4]))
    assert distance(lod.transfer(case.A, coarse), interpolated(coarse, lambda x: 1 + 0 * x[0])) == 0
    with pytest.raises(ValueError, match="not surfaces"):
        lod.plotting.plot(uh)
    lod.write_paraview(folder / "u.vtu", u=uh)
    written = meshio.read(folder / "u.vtu")
    assert written.point_data["u"] == pytest.approx(written.points @ [1, 0, -2] + 1, abs=1e-10)
