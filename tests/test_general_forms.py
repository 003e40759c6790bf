"""`LinearProblem` on unsymmetric and indefinite forms, against DOLFINx's direct solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_vector
from dolfinx.mesh import create_unit_square
from general_cases import Body, neo_hookean
from petsc4py import PETSc
from problems import COMM, boundary_dofs, grid, ignore_coverage, left, make_mesh, raises_on_all_ranks, right

import lod_fenicsx as lod

pytestmark = ignore_coverage
BOTH_WAYS = pytest.mark.parametrize("subdomains", [None, 9], ids=["chosen", "iterated"])


class Transport(Body):
    """−div(A ∇u) + b·∇u + c u = f."""

    def __init__(self, b=(0, 0), c=0, **options):
        super().__init__(**options)
        self.b, self.c, u, v = self.constant(b), self.constant(c), self.u, self.v
        self.a = self.diffusion + (ufl.dot(self.b, ufl.grad(u)) + self.c * u) * v * ufl.dx
        self.f = fem.Function(self.V)
        self.f.interpolate(lambda x: 1 + x[0] * x[1])
        self.L = self.f * v * ufl.dx

    def problem(self, **options):
        return lod.LinearProblem(self.a, self.L, bcs=self.bcs, **options)

    def miss(self, uh):
        return self.error(uh, self.direct(self.a, self.L))


@BOTH_WAYS
@pytest.mark.parametrize(("b", "c"), [((8, 6), 0), ((320, 240), 0), ((0, 0), -1500), ((5, 0), -200)])
def test_convection_and_waves(b, c, subdomains):
    case = Transport(b, c)
    case.g.interpolate(lambda x: 0.01 * x[1])
    problem = case.problem(subdomains=subdomains)
    assert case.miss(problem.solve()) < 1e-6
    assert (problem.space.convergence.iterations > 0) == bool(subdomains)


@BOTH_WAYS
def test_a_form_is_followed_from_definite_to_indefinite_and_back(subdomains):
    case = Transport(contrast=1e6)
    problem = case.problem(subdomains=subdomains, tolerance=1e-8)
    for case.b.value, case.c.value in [((0, 0), 1), ((20, 0), 0), ((0, 0), -4000), ((0, 0), 0)]:
        case.g.x.array[:] += 1e-4
        assert case.miss(problem.solve()) < 1e-8


def test_a_loose_tolerance_is_met_near_a_resonance_in_fewer_steps():
    case, steps = Transport(c=-1.001 * eigenvalue(24, 2, 3), contrast=1), []
    for tolerance in (1e-2, 1e-7):
        problem = case.problem(subdomains=9, tolerance=tolerance)
        assert case.miss(problem.solve()) < tolerance
        steps.append(problem.space.convergence.iterations)
    assert 0 < steps[0] < steps[1]


@pytest.mark.parametrize(("b", "tolerance"), [((-13, -5), 1e-6), ((-16, -16), 1e-3), ((-12, 0), 1e-3)])
def test_the_tolerance_is_met_where_a_flow_amplifies_the_residual(b, tolerance):
    """The flow enters through insulated walls, so the solution grows exponentially towards them."""
    case = Transport(b, contrast=1, cell="triangle", where=left)
    problem = case.problem(subdomains=30, tolerance=tolerance)
    assert case.miss(problem.solve()) < tolerance
    assert problem.space.convergence.iterations


def eigenvalue(n, *waves):
    """Of bilinear elements on the unit square."""
    cosines = np.cos(np.pi * np.array(waves) / n)
    return np.sum(6 * n**2 * (1 - cosines) / (2 + cosines))


@BOTH_WAYS
@pytest.mark.parametrize("load", ["any", "orthogonal", "none"])
def test_a_resonance_is_singular_whatever_the_load(load, subdomains):
    case = Transport(c=-eigenvalue(24, 2, 2), contrast=1)
    if load != "any":
        case.f.x.array[:] = load == "orthogonal"
    with raises_on_all_ranks(ValueError, "singular"):
        case.problem(subdomains=subdomains).solve()


@pytest.mark.parametrize("options", [{}, {"subdomains": 9}, {"layers": 1}])
def test_convection_that_nothing_holds_is_singular(options):
    case = Transport((3, 0), where=None)
    case.f.interpolate(lambda x: x[0] - 0.5)
    with raises_on_all_ranks(ValueError, "singular"):
        case.problem(**options).solve()


@pytest.mark.parametrize(("b", "c"), [((8, 6), 0), ((0, 0), -1500), ((8, 6), 1e6)])
@pytest.mark.parametrize("value", [-1, 0, np.nan])
def test_a_bad_conductivity_stays_an_error_until_it_is_mended(b, c, value):
    case = Transport(b, c, n=8)
    for problem in (case.problem(), case.problem(P=case.u * case.v * ufl.dx + case.diffusion)):
        if COMM.rank == COMM.size - 1:
            case.A.x.array[0] = value
        with raises_on_all_ranks(ValueError, "coefficient"):
            problem.solve()
        case.A.x.array[:] = 1
        assert case.miss(problem.solve()) < 1e-6


def test_a_given_preconditioner_may_have_other_units_but_must_be_definite():
    case = Transport((8, 6), -100)
    for options in ({}, {"subdomains": 9}):
        assert case.miss(case.problem(P=case.constant(1e12) * case.diffusion, **options).solve()) < 1e-6
    with raises_on_all_ranks(ValueError, "P is not symmetric"):
        case.problem(P=case.a).solve()
    with raises_on_all_ranks(ValueError, "P is indefinite"):
        case.problem(P=case.diffusion - case.constant(1e4) * case.u * case.v * ufl.dx).solve()
    with raises_on_all_ranks(ValueError, "P needs a trial and a test function"):
        case.problem(P=case.L)
    with raises_on_all_ranks(ValueError, "a is not symmetric"):
        lod.MultiscaleSpace(case.a, bcs=case.bcs)


@pytest.mark.parametrize("has_coarse_mesh", [False, True])
@pytest.mark.parametrize("speed", [10, 100])
def test_the_galerkin_solution_and_its_estimate(speed, has_coarse_mesh):
    case = Transport((speed, 0))
    coarse = make_mesh("quadrilateral", *grid("quadrilateral", [np.linspace(0, 1, 5)] * 2))
    problem = case.problem(layers=2, **({"coarse_mesh": coarse} if has_coarse_mesh else {"subdomains": 16}))
    uh = problem.solve()
    assert case.miss(uh) > 1e-3
    assert problem.estimate_error() == pytest.approx(case.miss(uh), rel=0.05)
    assert (
        problem.space.dim
        == lod.MultiscaleSpace(
            case.diffusion,
            bcs=case.bcs,
            layers=2,
            **({"coarse_mesh": coarse} if has_coarse_mesh else {"subdomains": 16}),
        ).dim
    )

    basis, norms = problem.space.basis_matrix(), []
    on_basis = basis.createVecRight()
    for form in (case.L - ufl.action(case.a, uh), case.L):
        load = assemble_vector(fem.form(form))
        load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        basis.multTranspose(load, on_basis)
        norms.append(on_basis.norm())
        load.destroy()
    basis.destroy(), on_basis.destroy()
    assert norms[0] < 1e-8 * norms[1]


@pytest.mark.slow
def test_a_basis_for_the_frequency_resolves_waves():
    case = Transport(c=-150, n=32, contrast=1)
    problem = case.problem(mass=case.u * case.v * ufl.dx, max_eigenvalue=150.0, subdomains=16)
    assert problem.estimate_error() == pytest.approx(case.miss(problem.u), rel=0.05)
    assert case.miss(problem.u) < 0.05


@BOTH_WAYS
@pytest.mark.parametrize(("b", "c"), [((7, 3), 0), ((7, 3), 2), ((0, 0), -60)])
def test_a_periodic_wave_is_its_own_solution(b, c, subdomains):
    n, case = 24, Transport(b, c, contrast=1, where=None)
    case.f.interpolate(lambda x: np.cos(2 * np.pi * x[0]))
    angle = 2 * np.pi / n
    symbol = (2 * n**2 * (1 - np.cos(angle)) + 1j * n * b[0] * np.sin(angle)) * 3 / (2 + np.cos(angle)) + c
    truth = fem.Function(case.V)
    truth.interpolate(lambda x: np.real(np.exp(2j * np.pi * x[0]) / symbol))
    uh = case.problem(periodic=[0, 1], subdomains=subdomains).solve()
    assert np.abs(uh.x.array - truth.x.array).max() < 1e-6 / abs(symbol)


@pytest.mark.parametrize("options", [{}, {"layers": 1}])
def test_flows_are_those_of_the_fine_solution(options):
    case = Transport((8, 6))
    case.bcs = [
        fem.dirichletbc(g, boundary_dofs(case.V, side), case.V) for g, side in ((1.0, left), (0.0, right))
    ]
    problem, truth = case.problem(**options), case.direct(case.a, case.L)
    share = fem.Function(case.V)
    share.interpolate(left)
    flow = COMM.allreduce(
        fem.assemble_scalar(fem.form(ufl.action(case.L - ufl.action(case.a, truth), share)))
    )
    assert problem.boundary_flow(case.bcs[0]) == pytest.approx(flow, rel=1e-7)


@pytest.mark.filterwarnings("ignore:With the given PETSc options")
@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "jacobi"},
        {"pc_type": "cholesky"},
        {"ksp_type": "gmres", "pc_type": "ilu"},
        {"ksp_type": "gmres", "pc_type": "sor", "ksp_rtol": 0.1},
    ],
)
def test_petsc_options_cannot_spoil_the_answer(options):
    case = Transport(c=-1500, n=12)
    assert case.miss(case.problem(petsc_options=options).solve()) < 1e-6


@pytest.mark.slow
@BOTH_WAYS
def test_stabilised_convection_of_degree_two_with_an_unsymmetric_tensor(subdomains):
    case = Body(12, "triangle")
    case.V = V = fem.functionspace(case.mesh, ("Lagrange", 2))
    u, v, b = ufl.TrialFunction(V), ufl.TestFunction(V), case.constant((30, 10))
    case.bcs = [fem.dirichletbc(1.0, boundary_dofs(V, left), V)]
    flux, upwind = case.A * case.constant([[1, 0.5], [-0.2, 1]]) * ufl.grad(u), 1e-5 * ufl.dot(b, ufl.grad(v))
    a = (ufl.dot(flux - b * u, ufl.grad(v)) + (ufl.dot(b, ufl.grad(u)) - ufl.div(flux)) * upwind) * ufl.dx
    a += ufl.max_value(ufl.dot(b, ufl.FacetNormal(case.mesh)), 0) * u * v * ufl.ds
    L = 10 * (v + upwind) * ufl.dx
    assert (
        case.error(lod.LinearProblem(a, L, bcs=case.bcs, subdomains=subdomains).solve(), case.direct(a, L))
        < 1e-6
    )


@pytest.mark.slow
@BOTH_WAYS
@pytest.mark.parametrize("frequency", [0, 12])
def test_a_compressed_solid_at_rest_and_vibrating(frequency, subdomains):
    case = Body(16, where=lambda x: left(x) | right(x), is_solid=True, contrast=10)
    state = fem.Function(case.V)
    state.interpolate(lambda x: [-0.05 * x[0], 0 * x[0]])
    a = ufl.derivative(neo_hookean(case, state), state, case.u)
    a -= case.constant(frequency**2) * ufl.inner(case.u, case.v) * ufl.dx
    L = case.v[1] * ufl.dx
    problem = lod.LinearProblem(a, L, bcs=case.bcs, subdomains=subdomains)
    assert case.error(problem.solve(), case.direct(a, L)) < 2e-6
    case.A.x.array[:] *= -1
    with raises_on_all_ranks(ValueError, "negative"):
        problem.solve()


@pytest.mark.parametrize("penalty", [1e16, 1e30])
@pytest.mark.parametrize("is_linear", [True, False])
def test_a_penalty_does_not_hide_the_error_inside(penalty, is_linear):
    V = fem.functionspace(create_unit_square(COMM, 32, 32), ("Lagrange", 1))
    uh, v, plane = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    plane.interpolate(lambda x: 2 + x[0] - x[1])
    u = ufl.TrialFunction(V) if is_linear else uh
    inside = u.dx(0) + u.dx(1) if is_linear else u**3 - plane**3
    F = (ufl.dot(ufl.grad(u), ufl.grad(v)) + inside * v) * ufl.dx
    F += fem.Constant(V.mesh, penalty) * (u - plane) * v * ufl.ds
    if is_linear:
        problem = lod.LinearProblem(ufl.lhs(F), ufl.rhs(F), u=uh, subdomains=12)
    else:
        problem = lod.NonlinearProblem(F, uh, subdomains=12)
    assert COMM.allreduce(np.abs(problem.solve().x.array - plane.x.array).max(), max) < 2e-5
