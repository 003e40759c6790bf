"""`NonlinearProblem`, against DOLFINx's Newton method with a direct solver."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from general_cases import LU, Body, neo_hookean
from problems import COMM, boundary_dofs, interpolated, left, raises_on_all_ranks, right

import lod_fenicsx as lod

BOTH_WAYS = pytest.mark.parametrize("subdomains", [None, 9], ids=["chosen", "iterated"])


class Heat(Body):
    """−div(A (1 + β u²) ∇u) = f + λ exp(u)."""

    def __init__(self, f=50, **options):
        super().__init__(**options)
        self.uh, self.beta, self.rate = uh, beta, rate = (
            fem.Function(self.V),
            self.constant(1),
            self.constant(0),
        )
        self.f = fem.Function(self.V)
        self.f.x.array[:] = f
        self.conduction = self.A * (1 + beta * uh**2)
        flow = self.conduction * ufl.inner(ufl.grad(uh), ufl.grad(self.v))
        self.F = (flow - (self.f + rate * ufl.exp(uh)) * self.v) * ufl.dx(degree=3)

    def problem(self, **options):
        return lod.NonlinearProblem(self.F, self.uh, bcs=self.bcs, **options)

    def miss(self):
        """DOLFINx goes on from our answer to round-off."""
        return self.error(self.uh, self.newton(self.F, self.uh))


@BOTH_WAYS
def test_a_conductivity_that_depends_on_the_solution(subdomains):
    case = Heat(f=200, contrast=1e4)
    case.g.interpolate(lambda x: 0.1 * x[0])
    truth, problem = case.newton(case.F, case.uh), case.problem(subdomains=subdomains)
    assert problem.solve() is case.uh is problem.u
    assert case.error(case.uh, truth) < 1e-6
    assert problem.solver.getConvergedReason() > 0 and 2 <= problem.solver.getIterationNumber() <= 8
    problem.solve()
    assert problem.solver.getIterationNumber() == 0


@BOTH_WAYS
def test_changed_loads_coefficients_and_boundary_values_are_followed(subdomains):
    case = Heat()
    problem = case.problem(subdomains=subdomains)
    for changed, amount in [(case.f, 100), (case.g, 1), (case.A, 5), (case.f, 1e-2), (case.g, -1)]:
        changed.x.array[:] += amount
        problem.solve()
        assert case.miss() < 1e-6


@BOTH_WAYS
@pytest.mark.parametrize("value", [0, 300])
def test_a_constant_solution_is_found(value, subdomains):
    case = Heat(f=0, n=12)
    case.beta.value, case.rate.value, case.g.x.array[:] = 1e-5, 0, value
    case.uh.interpolate(lambda x: value + x[0])
    assert np.abs(case.problem(subdomains=subdomains).solve().x.array - value).max() < 1e-9


def test_values_in_tiny_units_are_not_taken_for_round_off():
    case = Heat(f=1e-16, n=8)
    case.beta.value = 1e40
    case.problem().solve()
    assert case.miss() < 1e-6


def test_the_tolerance_is_on_the_error():
    steps = []
    for tolerance in (1e-2, 1e-10):
        case = Heat(f=500, contrast=1e5)
        problem = case.problem(subdomains=9, tolerance=tolerance, petsc_options={"snes_rtol": 0.5})
        problem.solve()
        assert case.miss() < tolerance
        steps.append(problem.solver.getLinearSolveIterations())
    assert 0 < steps[0] < steps[1]
    with raises_on_all_ranks(RuntimeError, "round-off"):
        case.problem(tolerance=1e-18).solve()


def test_a_given_tangent_and_preconditioner():
    case = Heat()
    picard = case.conduction * ufl.inner(ufl.grad(case.u), ufl.grad(case.v)) * ufl.dx
    for options in ({"J": picard}, {"P": case.diffusion}, {"P": case.diffusion, "subdomains": 9}):
        case.uh.x.array[:] = 0
        case.problem(**options).solve()
        assert case.miss() < 1e-6
    with raises_on_all_ranks(RuntimeError, "P is not symmetric"):
        case.problem(P=ufl.derivative(case.F, case.uh)).solve()


@pytest.mark.filterwarnings("ignore:With the given PETSc options")
@pytest.mark.parametrize(
    "options",
    [
        LU | {"snes_linesearch_type": "bt", "snes_error_if_not_converged": True},
        {"snes_type": "newtontr"},
        {"snes_linesearch_type": "nleqerr", "ksp_type": "bcgs", "pc_type": "ilu"},
        {"ksp_type": "gmres", "pc_type": "hypre", "snes_linesearch_type": "cp"},
    ],
)
def test_the_options_of_a_dolfinx_script(options):
    case, norms = Heat(n=12), []
    problem = case.problem(petsc_options=options, petsc_options_prefix="heat_")
    problem.solver.setMonitor(lambda _, __, norm: norms.append(norm))
    problem.solve()
    assert case.miss() < 1e-6
    assert problem.solver.getType() == options.get("snes_type", "newtonls")
    assert norms[-1] < 1e-4 * norms[0]


@pytest.mark.slow
@BOTH_WAYS
@pytest.mark.parametrize("fault", ["no solution", "NaN", "few steps", "nothing holds it"])
def test_a_failure_says_why_and_leaves_u(fault, subdomains):
    case = Heat(n=12, contrast=1, **({"where": None} if fault == "nothing holds it" else {}))
    case.uh.interpolate(lambda x: 0.1 * x[0])
    before, cause = case.uh.x.array.copy(), {"few steps": "snes_max_it", "nothing holds it": "singular"}
    options = {"snes_max_it": 1 if fault == "few steps" else 15, "snes_error_if_not_converged": True}
    problem = case.problem(subdomains=subdomains, petsc_options=options)
    if fault == "no solution":
        case.beta.value, case.rate.value, cause[fault] = 0, 20, "may be none|snes_max_it"
    if fault == "NaN" and COMM.rank == COMM.size - 1:
        case.A.x.array[:] = np.nan
    with raises_on_all_ranks(RuntimeError, f"did not converge.*({cause.get(fault, fault)})"):
        problem.solve()
    assert np.array_equal(case.uh.x.array, before)
    if fault in ("no solution", "NaN"):
        case.rate.value, case.A.x.array[:] = 0, 1
        problem.solve()
        assert case.miss() < 1e-6


def test_an_error_in_a_monitor_reaches_the_user_and_spoils_nothing():
    case, divisors = Heat(n=4), [0]
    problem = case.problem()
    problem.solver.setMonitor(lambda *_: 1 / divisors[0])
    with raises_on_all_ranks(ZeroDivisionError, "division"):
        problem.solve()
    divisors[0] = 1
    problem.solve()
    assert case.miss() < 1e-6


def test_what_is_refused():
    case = Heat(n=4)
    with raises_on_all_ranks(ValueError, "F does not depend on u"):
        lod.NonlinearProblem(case.F, fem.Function(case.V))
    with raises_on_all_ranks(ValueError, "F needs a test function and no trial"):
        lod.NonlinearProblem(case.diffusion, case.uh)
    with raises_on_all_ranks(ValueError, "mixed"):
        lod.NonlinearProblem([case.F, case.F], [case.uh, case.uh])
    with raises_on_all_ranks(ValueError, "discontinuous"):
        lod.NonlinearProblem(case.A**2 * ufl.TestFunction(case.A.function_space) * ufl.dx, case.A)
    with raises_on_all_ranks(ValueError, "tolerance"):
        case.problem(tolerance=0)
    with raises_on_all_ranks(ValueError, "ksponly"):
        case.problem(petsc_options={"snes_type": "ksponly"}).solve()
    with raises_on_all_ranks(ValueError, "`snes_` options.*newtonnls"):
        case.problem(petsc_options={"snes_type": "newtonnls"})
    with raises_on_all_ranks(RuntimeError, "cannot go on with the given `snes_` options"):
        case.problem(petsc_options={"snes_type": "shell"}).solve()
    with raises_on_all_ranks(RuntimeError, "without the `snes_type` qn"):
        case.problem(petsc_options={"snes_type": "qn", "snes_max_it": 1}).solve()


@BOTH_WAYS
def test_a_periodic_solution_is_that_between_mirrors(subdomains):
    case = Heat(contrast=1, where=lambda x: left(x) | right(x))
    case.f.interpolate(lambda x: 60 + 50 * np.cos(2 * np.pi * x[1]))
    truth = case.newton(case.F, case.uh)
    case.f.interpolate(lambda x: 60 + 50 * np.sin(2 * np.pi * x[1]))  # A quarter of the period further on
    uh = case.problem(periodic=[1], subdomains=subdomains).solve()
    points = np.random.default_rng(0).random((20, 2))
    expected = lod.point_values(truth, (points - [0, 0.25]) % 1)
    assert lod.point_values(uh, points) == pytest.approx(expected, abs=2e-6)


@pytest.mark.slow
@BOTH_WAYS
@pytest.mark.parametrize("where", [left, None])
def test_a_radiating_boundary(where, subdomains):
    case = Body(where=where)
    u, case.g.x.array[:] = fem.Function(case.V), 1000
    u.x.array[:] = 300
    F = ufl.action(case.diffusion, u) + 5.67e-8 * (u**4 - 300.0**4) * case.v * ufl.ds - 1e4 * case.v * ufl.dx
    truth = case.newton(F, u)
    assert case.error(lod.NonlinearProblem(F, u, bcs=case.bcs, subdomains=subdomains).solve(), truth) < 1e-6


@pytest.mark.slow
@BOTH_WAYS
@pytest.mark.parametrize(("p", "floor"), [(1.5, 1e-8), (3, 0), (4, 0), (5, 1e-6)])
def test_the_p_laplacian(p, floor, subdomains):
    case = Body(cell="triangle")
    u = fem.Function(case.V) if floor else case.direct(case.diffusion, case.v * ufl.dx)
    power = (case.constant(floor) + ufl.inner(ufl.grad(u), ufl.grad(u))) ** case.constant(p / 2 - 1)
    F = (case.A * power * ufl.inner(ufl.grad(u), ufl.grad(case.v)) - case.v) * ufl.dx(degree=1)
    lod.NonlinearProblem(F, u, bcs=case.bcs, subdomains=subdomains).solve()
    assert case.error(u, case.newton(F, u)) < 1e-6


@pytest.mark.slow
@BOTH_WAYS
def test_a_composite_sags_in_as_few_steps_as_plain_newton(subdomains):
    case = Body(8, "hexahedron", contrast=1e3, where=left, is_solid=True)
    case.A.interpolate(lambda x: np.where(np.sin(11 * x + 1).prod(axis=0) > 0.25, 1e3, 1))
    u, weight = fem.Function(case.V), case.constant(0)
    F = neo_hookean(case, u) - weight * case.v[2] * ufl.dx
    problem = lod.NonlinearProblem(F, u, bcs=case.bcs, subdomains=subdomains)
    assert np.abs(problem.solve().x.array).max() < 1e-14
    weight.value = 0.1
    truth = case.newton(F, u)
    assert case.error(problem.solve(), truth) < 2e-6
    assert problem.solver.getIterationNumber() <= 5


@pytest.mark.slow
@BOTH_WAYS
def test_a_slender_beam_bends_far_in_one_step(subdomains):
    case, thickness = Body(4, is_solid=True), 0.05
    case.mesh = mesh.create_rectangle(COMM, [(0, 0), (1, thickness)], (40, 4))
    V = fem.functionspace(case.mesh, ("Lagrange", 1, (2,)))
    u, case.v = fem.Function(V), ufl.TestFunction(V)
    case.A = interpolated(case.mesh, lambda x: np.where(np.sin(20 * x[0]) > 0.6, 100, 1))
    F = neo_hookean(case, u) - 1.5 * thickness**2 * case.v[1] * ufl.dx
    bcs = [fem.dirichletbc(np.zeros(2), boundary_dofs(V, left), V)]
    problem = lod.NonlinearProblem(F, u, bcs=bcs, subdomains=subdomains)
    problem.solve()
    assert case.error(u, case.newton(F, u, bcs)) < 2e-6
    assert problem.solver.getIterationNumber() <= 15


@pytest.mark.slow
def test_round_off_of_a_tiny_strain_only_warns():
    case = Body(12, contrast=1e6, where=left, is_solid=True)
    u, weight = fem.Function(case.V), case.constant(1e-9)
    F = neo_hookean(case, u) - weight * case.v[1] * ufl.dx
    linear = case.direct(ufl.derivative(F, u, case.u), -F)
    with pytest.warns(UserWarning, match="round-off"):
        lod.NonlinearProblem(F, u, bcs=case.bcs).solve()
    assert case.error(u, linear) < 0.05


@pytest.mark.slow
@BOTH_WAYS
def test_a_composite_is_compressed_in_steps(subdomains):
    case = Body(16, where=left, is_solid=True)
    u, shift = fem.Function(case.V), case.constant((0, 0))
    F, bcs = neo_hookean(case, u), [*case.bcs, fem.dirichletbc(shift, boundary_dofs(case.V, right), case.V)]
    problem = lod.NonlinearProblem(F, u, bcs=bcs, subdomains=subdomains)
    for shift.value[0] in (-0.01, -0.02, -0.04):
        truth = case.newton(F, u, bcs)
        assert case.error(problem.solve(), truth) < 2e-6


@pytest.mark.slow
@BOTH_WAYS
def test_a_periodic_laminate_under_a_finite_stretch(subdomains):
    case, stretch = Body(12, where=None, is_solid=True), 1.2
    case.A.interpolate(lambda x: np.where(x[0] < 0.5, 1, 10))
    u = fem.Function(case.V)
    F = neo_hookean(case, u + ufl.as_vector([(stretch - 1) * case.x[0], 0]))
    lod.NonlinearProblem(F, u, periodic=[0, 1], subdomains=subdomains).solve()
    at = lod.point_values(u, [(0, 0.3), (0.5, 0.3), (1, 0.3)])[:, 0]
    stretches = stretch + 2 * np.diff(at)
    stresses = np.array([1, 10]) * (stretches + (1.5 * np.log(stretches) - 1) / stretches)
    assert stresses[0] == pytest.approx(stresses[1], rel=1e-6)
    on_faces = (u.x.array[2 * boundary_dofs(case.V, side)] for side in (left, right))
    assert np.array_equal(*(np.unique(np.concatenate(COMM.allgather(values))) for values in on_faces))


@BOTH_WAYS
def test_a_membrane_does_not_stick_to_a_stiff_obstacle(subdomains):
    body = Body(cell="triangle", contrast=1)
    u, penalty = fem.Function(body.V), body.constant(1e12)
    pressure = penalty * ufl.min_value(u + 0.02, 0) + 1
    F = ufl.action(body.diffusion, u) + pressure * body.v * ufl.dx(degree=3)
    lod.NonlinearProblem(F, u, bcs=body.bcs, subdomains=subdomains, tolerance=1e-3).solve()
    assert body.error(u, body.newton(F, u)) < 1e-3
