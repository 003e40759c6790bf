"""The conservative flux, against exact fluxes and DOLFINx's own integrals."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI

import lod_fenicsx as lod
from lod_fenicsx.meshing.building import build_mesh

COMM = MPI.COMM_WORLD
CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def box(cell, n, distortion=0.0, ghosts=mesh.GhostMode.none):
    kind = getattr(mesh.CellType, cell)
    if cell == "interval":
        domain = mesh.create_unit_interval(COMM, n)
    elif cell in CELLS[1:3]:
        domain = mesh.create_unit_square(COMM, n, n, kind, ghost_mode=ghosts)
    else:
        domain = mesh.create_unit_cube(COMM, n, n, n, kind, ghost_mode=ghosts)
    x = domain.geometry.x[:, : domain.geometry.dim]
    x += distortion / n * np.sin(np.pi * x) * np.sin(40 * x.sum(axis=1, keepdims=True) + 9 * x[:, ::-1])
    return domain


def problem(domain):
    """Rough diffusion, without a load, from u = 1 at x = 0."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    A = fem.Function(fem.functionspace(domain, ("DG", 0)))
    A.interpolate(lambda x: 10 ** (3 * np.sin(37 * x[0] + 91 * x[1] ** 2 + 53 * x[2])))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    f = fem.Constant(domain, 0.0)
    a, L = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, f * v * ufl.dx
    return SimpleNamespace(V=V, A=A, u=u, v=v, f=f, a=a, L=L, bcs=[fix(V, lambda x: x[0] < 1e-9, 1)])


def fix(V, where, value):
    return fem.dirichletbc(float(value), fem.locate_dofs_geometrical(V, where), V)


def solve(a, L, bcs):
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    return LinearProblem(a, L, bcs=bcs, petsc_options=direct, petsc_options_prefix="fine_").solve()


def total(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def vector(sigma):
    return sigma if sigma.ufl_shape else ufl.as_vector([sigma])


def imbalance(sigma, load):
    """In each owned cell, as a share of the largest dof, which is about the largest flow."""
    Q = fem.functionspace(sigma.function_space.mesh, ("DG", 0))
    rest = fem.assemble_vector(fem.form((ufl.div(vector(sigma)) - load) * ufl.TestFunction(Q) * ufl.dx))
    return rest.array[: Q.dofmap.index_map.size_local] / COMM.allreduce(
        abs(sigma.x.array).max(initial=0), max
    )


def assert_balanced(sigma, load):
    assert COMM.allreduce(abs(imbalance(sigma, load)).max(initial=0), max) < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS)
def test_any_function_balances_the_load_less_the_reaction_and_meets_neumann_data(cell):
    domain = box(cell, 4, distortion=0.25)
    p, x = problem(domain), ufl.SpatialCoordinate(domain)
    uh = fem.Function(p.V)
    uh.interpolate(lambda x: np.cos(5 * x[0] + x[1]))
    a, L = p.a + 3 * p.u * p.v * ufl.dx, x[0] * p.v * ufl.dx + 2 * p.v * ufl.ds
    with pytest.warns(UserWarning, match="far from a solution"):
        sigma = lod.conservative_flux(a, L, uh, bcs=p.bcs)
    assert sigma.ufl_element().family_name == ("P" if cell == "interval" else "RT")
    assert_balanced(sigma, x[0] - 3 * uh)
    misfit = ufl.dot(vector(sigma), ufl.FacetNormal(domain)) + 2
    assert abs(total(ufl.conditional(x[0] > 1e-9, misfit, 0) * ufl.ds(degree=4))) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS[:4])
def test_a_uniform_flux_is_exact_with_a_full_tensor_gravity_and_robin_data(cell):
    domain = box(cell, 3, distortion=0.25, ghosts=mesh.GhostMode.shared_facet)
    p, dim = problem(domain), domain.geometry.dim
    A, slope, gravity = (np.eye(dim) + 0.5) * 1e-12, np.arange(1.0, dim + 1), np.full(dim, 1e-12)
    exact = fem.Constant(domain, gravity - A @ slope)
    uh = fem.Function(p.V)
    uh.interpolate(lambda x: slope @ x[:dim])
    a = ufl.inner(ufl.as_matrix(A) * ufl.grad(p.u), ufl.grad(p.v)) * ufl.dx + 1e-12 * p.u * p.v * ufl.ds
    L = ufl.dot(ufl.as_vector(gravity), ufl.grad(p.v)) * ufl.dx
    L += (1e-12 * uh - ufl.dot(exact, ufl.FacetNormal(domain))) * p.v * ufl.ds
    error = vector(lod.conservative_flux(a, L, uh, bcs=p.bcs)) - exact
    assert total(ufl.inner(error, error) * ufl.dx) < (1e-10 * 1e-12) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS[1:3])
def test_it_converges_to_the_true_flux(cell):
    errors = []
    for n in (8, 32):
        p = problem(domain := box(cell, n))
        p.A.x.array[:] = 1
        x, y = ufl.SpatialCoordinate(domain)
        exact = -ufl.grad(ufl.sin(np.pi * x / 2) * ufl.cos(np.pi * y))
        L = ufl.div(exact) * p.v * ufl.dx
        error = lod.conservative_flux(p.a, L, solve(p.a, L, p.bcs), bcs=p.bcs) - exact
        errors.append(total(ufl.inner(error, error) * ufl.dx) ** 0.5)
    assert errors[1] < errors[0] / 3.8 and errors[1] < 0.1


@pytest.mark.filterwarnings("ignore::lod_fenicsx.CoverageWarning")
@pytest.mark.parametrize("layers", [1, 3])
def test_the_error_of_a_multiscale_flux_is_of_the_order_of_the_energy_error(layers):
    p = problem(box("triangle", 32))
    p.bcs.append(fix(p.V, lambda x: x[0] > 1 - 1e-9, 0))
    coarse = box("triangle", 8)
    uh = lod.LinearProblem(p.a, p.L, bcs=p.bcs, coarse_mesh=coarse, layers=layers).solve()
    fine = solve(p.a, p.L, p.bcs)
    sigma, reference = (lod.conservative_flux(p.a, p.L, u, bcs=p.bcs) for u in (uh, fine))
    assert_balanced(sigma, 0)
    error, norm = (total(ufl.inner(s, s) / p.A * ufl.dx) ** 0.5 for s in (sigma - reference, reference))
    assert 0.01 < error / norm / lod.energy_error(p.a, uh, fine) < 1


@pytest.mark.parametrize("radius", [0.01, 0.126])
def test_only_the_cells_of_wells_are_sources(radius):
    p = problem(domain := box("quadrilateral", 32))
    p.A.x.array[:] = 1
    centres = np.array([[0.25, 0.25], [0.75, 0.625]])
    bcs = [fix(p.V, lambda x, c=c: abs(x[:2].T - c).max(axis=1) < radius, i) for i, c in enumerate(centres)]
    uh = solve(p.a, p.L, bcs)
    sigma = lod.conservative_flux(p.a, p.L, uh, bcs=bcs)
    rest = imbalance(sigma, 0)
    middles = p.A.function_space.tabulate_dof_coordinates()[: len(rest), None, :2]
    assert (
        abs(rest[abs(middles - centres).max(axis=2).min(axis=1) > max(radius, 1 / 32)]).max(initial=0) < 1e-11
    )
    taken = -total(ufl.conditional(ufl.SpatialCoordinate(domain)[0] < 0.5, ufl.div(sigma), 0) * ufl.dx)
    assert taken == pytest.approx(lod.boundary_flow(p.a, p.L, uh, bcs[0], bcs=bcs), rel=0.05)


def test_point_sources_in_a_closed_box():
    p = problem(domain := box("triangle", 8))
    L = lod.point_source(p.V, [[0.25, 0.25], [0.8, 0.7]], [2, -2])
    sigma = lod.conservative_flux(p.a, L, solve(p.a, L, [fix(p.V, lambda x: x[0] + x[1] < 1e-9, 0)]))
    is_left = ufl.conditional(ufl.SpatialCoordinate(domain)[0] < 0.5, 1, 0)
    assert total(is_left * ufl.div(sigma) * ufl.dx) == pytest.approx(2, rel=1e-10)
    assert COMM.allreduce(np.count_nonzero(abs(imbalance(sigma, 0)) > 1e-11)) <= 6 + 13


def test_a_closed_part_spreads_what_cannot_leave_and_warns():
    points = np.array([[x, y] for x in (0, 0.5, 1, 2, 2.5, 3) for y in (0, 1)], float)
    cells = np.array([[n, n + 2, n + 1, n + 3] for n in (0, 2, 6, 8)])
    points = points[: 12 * (COMM.rank == 0)]
    p = problem(domain := build_mesh(COMM, "quadrilateral", cells[COMM.rank :: COMM.size], points))
    p.f.value = 3
    with pytest.warns(match="adds up to 3 in a part"):
        sigma = lod.conservative_flux(p.a, p.L, fem.Function(p.V), bcs=p.bcs)
    assert_balanced(sigma, ufl.conditional(ufl.SpatialCoordinate(domain)[0] < 1, 3, 0))


@pytest.mark.slow
def test_a_surface():
    points = np.array([[x, y, 0.75 * y] for x in (0, 0.5, 1) for y in (0, 1)])
    cells = np.array([[0, 1, 2], [1, 2, 3], [2, 3, 4], [3, 5, 4]])
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
    is_root = COMM.rank == 0
    p = problem(mesh.create_mesh(COMM, cells[: 4 * is_root], element, points[: 6 * is_root]))
    p.A.x.array[:] = 2
    p.bcs.append(fix(p.V, lambda x: x[0] > 0.9, 0))
    error = lod.conservative_flux(p.a, p.L, solve(p.a, p.L, p.bcs), bcs=p.bcs) - ufl.as_vector([2, 0, 0])
    assert total(ufl.inner(error, error) * ufl.dx) < 1e-20


def test_bad_input_is_refused():
    p = problem(domain := box("triangle", 2))
    uh = fem.Function(p.V)
    with pytest.raises(ValueError, match="Lagrange"):
        lod.conservative_flux(p.a, p.L, fem.Function(fem.functionspace(domain, ("Lagrange", 2))))
    with pytest.raises(ValueError, match="trial"):
        lod.conservative_flux(p.L, p.a, uh)
    assert not lod.conservative_flux(p.a, 0 * p.v * ufl.dx(domain), uh).x.array.any()
    p.A.x.array[:1] = 0
    with pytest.raises(ValueError, match="positive"):
        lod.conservative_flux(p.a, p.L, uh)
