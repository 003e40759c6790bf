"""Round-off, offsets, odd meshes and odd options: where a number could be wrong in silence."""

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from one_mesh import Case, apart, assembled, dense, jittered
from petsc4py import PETSc
from problems import COMM, Diffusion, boundary_dofs, ignore_coverage, left, nested_pair, right, rough

import lod_fenicsx as lod

pytestmark = ignore_coverage


def speckles(contrast, seed, n=24, size=(1, 1), offset=0.0):
    """A flow through cells of which 30% conduct well, so that many small clusters float."""
    values = np.where(np.random.default_rng(seed).random((n, n)) < 0.3, 1, 1 / contrast)
    coarse, fine, A = lod.meshes_from_array(values, block=6, size=size)
    case = Case(fine)
    case.A.x.array[:], case.f.x.array[:] = A.x.array, 0
    ends = [boundary_dofs(case.V, side) for side in (left, lambda x: right(x / size[0]))]
    case.bcs = [fem.dirichletbc(offset + value, dofs, case.V) for value, dofs in enumerate(ends)]
    return case, coarse


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_nested", [False, True])
def test_spectral_keeps_its_digits_at_a_contrast_of_1e10(seed, is_nested):
    case, coarse = speckles(1e10, seed)
    options = {"coarse_mesh": coarse} if is_nested else {"subdomains": 16}
    assert case.error(case.solve(**options, interpolation="spectral", layers=3)) < 3e-5


def test_spectral_eigenvalues_at_a_contrast_of_1e9():
    case, coarse = speckles(1e9, 3)
    free = np.ix_(*[~case.fixed()] * 2)
    expected = 1 / scipy.linalg.eigvalsh(assembled(case.m)[free], assembled(case.a)[free])[:-6:-1]
    space = case.space(coarse_mesh=coarse, interpolation="spectral", source_degree=1, layers=2)
    assert np.allclose(space.eigenpairs(case.m, 5)[0], expected, rtol=0.01, atol=0)


def test_spectral_with_more_functions_than_fine_dofs():
    case = Case(dmesh.create_unit_square(COMM, 12, 12), A=rough(1))
    problem = case.problem(coarse_mesh=case.mesh, interpolation="spectral", layers=2)
    assert case.error(problem.solve()) < 1e-9 and problem.space.dim > 2 * 13**2


def test_spectral_keeps_a_function_in_each_cell_under_a_large_reaction():
    case, coarse = speckles(1e4, 0)
    case.a += fem.Constant(case.mesh, 1e5) * case.u * case.v * ufl.dx
    assert case.space(coarse_mesh=coarse, interpolation="spectral", layers=None).dim == 16


def test_a_solution_that_round_off_may_have_spoilt_is_warned_of():
    case, _ = speckles(1e13, 0)
    with pytest.warns(UserWarning, match="round-off"):
        case.solve(subdomains=16)


@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize("offset", [101325.0, -1e7])
def test_an_offset_in_the_data_changes_no_energy_estimate_or_flow(is_nested, offset):
    found = []
    for case, coarse in (speckles(1e6, 1, offset=each) for each in (0.0, offset)):
        options = {"coarse_mesh": coarse} if is_nested else {"subdomains": 16}
        problem = case.problem(**options, layers=1)
        flow = problem.space.query([case.L], [lod.Flow(case.bcs[0])])([0])[0]
        found.append([problem.estimate_error(), problem.boundary_flow(case.bcs[0]), flow])
    assert np.allclose(*found, rtol=1e-3, atol=0)
    uh = case.solve(**options, layers=1, tolerance=1e-3)
    uh.x.array[:] -= offset
    for bc, value in zip(case.bcs, (0, 1)):
        bc.g.value[...] = value
    assert case.error(uh) < 1e-3


@pytest.mark.parametrize("dirichlet", [left, None])
def test_an_ambient_value_under_a_robin_term_adds_no_error(dirichlet):
    case = Case(jittered(n=24), A=rough(100), dirichlet=dirichlet)
    case.a += case.u * case.v * ufl.ds
    rise, outside, points = case.fine_solution(), case.v * ufl.ds, [(0.5, 0.5), (0.9, 0.2)]
    case.g.x.array[:] = 293.15
    space = case.space(subdomains=36, mass=case.m, max_eigenvalue=0.2)
    uh = space.solve(case.L + 293.15 * outside)
    run = space.model([case.L, outside], []).heat([0, 1e9], lambda t: [1, 293.15], case.g)
    for each in (uh, run.function(1)):
        each.x.array[:] -= 293.15
        assert apart(each, rise) < 0.01
    found = space.query([case.L, outside], points)([1, 293.15]) - 293.15
    assert np.allclose(found, lod.point_values(rise, points), rtol=0.01)


@pytest.mark.parametrize("aspect", [1e3, 1e5])
def test_the_estimate_holds_on_very_thin_cells(aspect):
    case, coarse = speckles(10, 1, size=(aspect, 1))
    problem = case.problem(coarse_mesh=coarse, layers=2)
    assert problem.estimate_error() == pytest.approx(case.error(problem.u), rel=0.05)


@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("layers", [0, 2])
def test_an_iteration_from_the_exact_solution_stays_there(n, layers):
    case = Case(dmesh.create_unit_square(COMM, 2 * n, n, dmesh.CellType.quadrilateral), A=rough(1))
    case.f.x.array[:], case.bcs = (
        0,
        [fem.dirichletbc(case.g, boundary_dofs(case.V, lambda x: left(x) | right(x)))],
    )
    case.g.interpolate(lambda x: x[0])
    problem = case.problem(subdomains=2, layers=layers, tolerance=1e-8)
    assert apart(problem.solve(), case.g) < 1e-8 and problem.estimate_error() < 1e-8


def test_the_estimate_describes_the_last_solve_whatever_has_changed_since():
    case = Diffusion(g=lambda x: x[0])
    problem = case.problem(layers=1)
    error = lod.energy_error(case.a, problem.solve(), case.fine_solution())
    for function in (case.A, case.f, case.g, problem.u):
        function.interpolate(rough(seed=3))
    assert problem.estimate_error() == pytest.approx(error, rel=0.02)
    problem.space.update()
    assert problem.estimate_error() == pytest.approx(error, rel=0.02)


def test_integrals_over_facets_of_ghost_cells_count():
    mesh = dmesh.create_unit_square(COMM, 6, 6, ghost_mode=dmesh.GhostMode.shared_facet)
    case, topology = Case(mesh), mesh.topology
    topology.create_connectivity(1, 2)
    cells, facets = topology.connectivity(1, 2).links, topology.connectivity(2, 1).links
    sides = [
        [cell, facets(cell).tolist().index(f)]
        for f in range(topology.index_map(1).size_local)
        for cell in cells(f)
    ]
    both_sides = ufl.Measure("ds", mesh, subdomain_data=[(1, np.int32(sides).ravel())])(1)
    case.a, case.L = case.a + case.f * case.u * case.v * both_sides, case.f**2 * case.v * both_sides
    problem = case.problem(subdomains=4, layers=None)
    assert apart(problem.solve(), case.fine_solution()) < 1e-10
    case.f.interpolate(lambda x: 1 + x[0] + (x[1] > 0.5))
    assert apart(problem.solve(), case.fine_solution()) < 1e-10


def test_channels_that_leave_the_nodes_are_warned_of_after_an_update():
    case = Diffusion(nested_pair(n=4, ratio=8), A=lambda x: np.where(np.cos(8 * np.pi * x[1]) > 0.7, 1, 1e-4))
    space = case.space(layers=0)
    space.solve(case.L)
    case.A.interpolate(
        lambda x: np.where((np.cos(8 * np.pi * x[1]) < -0.7) & (abs(x[0] - 0.5) < 0.4), 1, 1e-4)
    )
    space.update()
    with pytest.warns(lod.CoverageWarning):
        space.solve(case.L)


def test_flows_and_gradients_are_compiled_with_the_entity_maps():
    case = Case(dmesh.create_unit_square(COMM, 8, 8))
    cells = dmesh.locate_entities(case.mesh, 2, lambda x: x[1] > 0.49)
    part, entities = dmesh.create_submesh(case.mesh, 2, cells)[:2]
    on_part = fem.Function(fem.functionspace(part, ("DG", 0)))
    case.a += (
        on_part
        * case.u
        * case.v
        * ufl.dx(1, domain=case.mesh, subdomain_data=dmesh.meshtags(case.mesh, 2, cells, 1))
    )
    space = case.space(entity_maps=[entities], subdomains=4)
    assert space.boundary_flow(space.solve(case.L), case.L, case.bcs[0]) == pytest.approx(1.5, rel=1e-9)
    assert np.abs(space.gradient(case.L, lod.Flow(case.bcs[0]), case.A).x.array).max() < 1e-6


def test_an_option_for_the_patches_in_petscs_database_keeps_a_solver_that_pivots():
    case = Diffusion()
    expected = case.solve(interpolation="nodal", layers=1)
    PETSc.Options()["lod_patch_ksp_type"] = "preonly"
    try:
        assert apart(case.solve(interpolation="nodal", layers=1), expected) < 1e-10
    finally:
        del PETSc.Options()["lod_patch_ksp_type"]


@pytest.mark.parametrize(
    "operator", [lod.Spectral(np.int64(5)), lod.Geometric(np.float32(0.5), np.int8(1), np.True_)]
)
def test_a_file_takes_numpy_options_and_keeps_the_mode_of_the_one_that_it_replaces(folder, operator):
    case, path = Diffusion(), folder / "space.lod"
    path.touch(0o640)
    COMM.barrier()
    space = case.space(interpolation=operator, layers=np.int64(1), source_degree=np.int64(0))
    space.save(path)
    loaded = lod.MultiscaleSpace.load(
        path, case.a, bcs=case.bcs, coarse_mesh=case.coarse, interpolation=operator
    )
    assert loaded.dim == space.dim and path.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("is_nested", [False, True])
def test_a_file_loads_on_a_mesh_that_was_made_again_far_from_the_origin(folder, is_nested):
    corner = np.array([712345.6, 5432109.8])
    coarse, fine = (dmesh.create_rectangle(COMM, [corner, corner + 7.7], [n, n]) for n in (2, 16))
    cases = [Case(mesh, A=rough(1), dirichlet=None) for mesh in (lod.refine(coarse, 3).mesh, fine)]
    options = {"coarse_mesh": coarse} if is_nested else {}
    space = cases[0].space(**options, layers=1)
    space.save(folder / "space.lod")
    loaded = lod.MultiscaleSpace.load(folder / "space.lod", cases[1].a, **options)
    assert np.allclose(dense(loaded.project(cases[1].a)), dense(space.project(cases[0].a)), rtol=0, atol=1e-6)


def test_an_element_may_order_its_dofs_as_it_likes():
    coarse, fine = nested_pair("quadrilateral")
    usual, turned = Case(fine), Case(fine)
    family, cell = basix.ElementFamily.P, basix.CellType.quadrilateral
    V = fem.functionspace(fine, basix.ufl.wrap_element(basix.create_tp_element(family, cell, 1)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    turned.a, turned.L = ufl.inner(turned.A * ufl.grad(u), ufl.grad(v)) * ufl.dx, turned.f * v * ufl.dx
    turned.bcs = [fem.dirichletbc(0.0, boundary_dofs(V, left), V)]
    assert apart(*(case.solve(coarse_mesh=coarse, layers=1) for case in (turned, usual))) < 1e-10
