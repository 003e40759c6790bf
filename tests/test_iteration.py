"""The plain call, and each way in which the accurate solver can go."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_square, locate_entities_boundary, meshtags
from one_mesh import Case, islands, jittered
from problems import COMM, distance, raises_on_all_ranks

import lod_fenicsx as lod
from lod_fenicsx.condensation import elimination
from lod_fenicsx.iteration import choice, costs, modes
from lod_fenicsx.runtime import inverse
from lod_fenicsx.runtime.pages import Pages
from lod_fenicsx.space import method_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WAYS = ["iteration", "skeleton", "whole"]


def prefer(monkeypatch, way):
    """Make the forecast favour one way."""

    class Biased(costs.Costs):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            for name in WAYS:
                setattr(self, name, getattr(self, name)._replace(setup=0 if name == way else 100))

    monkeypatch.setattr(choice, "Costs", Biased)


def watch(monkeypatch, module, name, argument):
    """A list that gets, for each call of a compiled loop, how many subdomains all ranks gave it."""
    counts, loop = [], getattr(module, name)

    def watched(*arguments):
        counts.append(COMM.allreduce(len(arguments[argument])))
        return loop(*arguments)

    monkeypatch.setattr(module, name, watched)
    return counts


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("cell", "n", "elastic"), [("triangle", 40, False), ("triangle", 24, True), ("hexahedron", 9, False)]
)
def test_the_plain_call_is_within_a_millionth(monkeypatch, way, cell, n, elastic):
    prefer(monkeypatch, way)
    case = Case(jittered(cell, n), A=islands(1e4), elastic=elastic).with_data()
    problem = case.plain()
    error = case.error(problem.solve())
    assert error < 1e-6 and error < 3 * problem.space.convergence.error + 1e-9
    assert (problem.space.convergence.iterations > 0) == (way == "iteration")
    assert not method_of(problem.space).work["patches"]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_a_floating_body_in_any_units_on_a_factor_that_ranks_share(monkeypatch, way, scale):
    prefer(monkeypatch, way)
    monkeypatch.setattr(inverse, "SMALL", 0)
    case = Case(jittered(n=24), A=islands(1e3), elastic=True, dirichlet=None)
    case.A.x.array[:] *= scale
    exact = case.with_data().g
    assert (
        lod.energy_error(case.a, lod.LinearProblem(case.a, ufl.action(case.a, exact)).solve(), exact) < 1e-6
    )


@pytest.mark.parametrize(
    "options",
    [
        {"layers": 1},
        {"tolerance": None},
        {"rhs_correction": False},
        {"source_degree": 0},
        {"interpolation": "spectral"},
    ],
)
def test_a_call_that_speaks_of_the_basis_gives_the_multiscale_solution(options):
    problem = Case().plain(**options)
    problem.solve()
    assert problem.space.convergence is None and method_of(problem.space).work["patches"] > 0


def test_a_small_problem_is_solved_directly_unless_it_is_divided():
    case = Case(jittered(n=32))
    for subdomains, iterates in [(None, False), (1, False), (9, True)]:
        problem = case.plain(subdomains=subdomains)
        assert case.error(problem.solve()) < 1e-6
        assert (problem.space.convergence.iterations > 0) == iterates


def test_a_direct_solve_takes_over_from_a_stalled_iteration(monkeypatch):
    monkeypatch.setattr(choice, "MOST_STEPS", 4)
    case = Case(jittered(n=32), A=islands(1e4))
    problem = case.plain(subdomains=16, tolerance=1e-8)
    assert case.error(problem.solve()) < 1e-8 and problem.space.convergence.iterations == 4


def test_what_does_not_fit_a_direct_solve_is_iterated_and_what_fits_no_way_is_refused(monkeypatch):
    case = Case(jittered(n=32))
    monkeypatch.setattr(choice, "TINY", 0)
    monkeypatch.setattr(choice.Systems, "_direct_cost", lambda _: None)
    problem = case.plain()
    assert case.error(problem.solve()) < 1e-6 and problem.space.convergence.iterations > 0
    monkeypatch.undo()
    monkeypatch.setattr(choice, "TINY", 0)
    monkeypatch.setattr("lod_fenicsx.runtime.memory.available_memory", lambda: (1e4, 1e4))
    with raises_on_all_ranks(MemoryError, "The solve needs about"):
        case.plain().solve()


@pytest.mark.parametrize("subdomains", [None, 16])
def test_each_load_of_a_list_is_within_the_tolerance(subdomains):
    case = Case(jittered(n=32), A=islands(1e4))
    loads = [
        case.L,
        *(
            lod.point_source(case.V, [(0.07 * i, 0.4)], [size])
            for i, size in enumerate(np.logspace(-20, 20, 13), 1)
        ),
    ]
    space = case.space(subdomains=subdomains)
    *solutions, nothing = space.solve([*loads, 0 * case.L], tolerance=1e-6)
    assert not nothing.x.array.any() and space.solve([]) == [] and not method_of(space).work["patches"]
    for index in (0, 1, 13):
        case.L = loads[index]
        assert case.error(solutions[index]) < 1e-6


def test_a_second_solve_repeats_only_the_subdomains_that_changed(monkeypatch):
    case = Case(jittered(n=32))
    problem = case.plain(subdomains=16)
    factorised, searched = (
        watch(monkeypatch, elimination, "_factorise", 2),
        watch(monkeypatch, modes, "_search", 1),
    )
    problem.solve()
    x = case.A.function_space.tabulate_dof_coordinates()
    case.A.x.array[np.hypot(x[:, 0] - 0.1, x[:, 1] - 0.1) < 0.06] *= 50
    assert case.error(problem.solve()) < 1e-6
    case.f.x.array[:] += 1
    assert case.error(problem.solve()) < 1e-6
    assert factorised == [16, 1] and searched == [choice.SAMPLE // 2, 16, 1]


def test_the_basis_is_built_for_the_coefficient_that_the_space_was_given():
    case = Case()
    space, expected = case.space(), case.space().solve(case.L)
    case.A.x.array[:] *= 2
    with pytest.warns(UserWarning, match="Call update"):
        assert distance(space.solve(case.L), expected) < 1e-12


@pytest.mark.parametrize("subdomains", [None, 16])
@pytest.mark.parametrize(
    "options",
    [{"pc_type": "lu"}, {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-3}, {"pc_type": "jacobi"}],
)
def test_no_petsc_option_spoils_the_answer(subdomains, options):
    case = Case(jittered(n=32), A=islands(1e5))
    with warnings.catch_warnings(action="ignore"):
        assert case.error(case.plain(subdomains=subdomains, petsc_options=options).solve()) < 1e-6


def test_petsc_options_reach_the_direct_solver():
    with pytest.warns(UserWarning, match="With the given PETSc options"):
        Case().plain(petsc_options={"pc_type": "none"}).solve()
    with raises_on_all_ranks(RuntimeError, "misspelt"):
        Case().plain(petsc_options={"pc_type": "misspelt"}).solve()


@pytest.mark.parametrize("subdomains", [None, 16])
def test_rounded_element_matrices_only_warn(subdomains):
    case = Case(jittered(n=48), A=islands(1e8))
    with pytest.warns(UserWarning, match="round-off in the element matrices"):
        uh = case.plain(subdomains=subdomains).solve()
    assert case.error(uh) < 1e-5
    case.plain(subdomains=subdomains, tolerance=1e-3).solve()


@pytest.mark.parametrize(
    ("cell", "elastic", "degree"), [("triangle", True, 2), ("hexahedron", False, 1), ("interval", False, 1)]
)
def test_the_elimination_leaves_the_schur_complement(cell, elastic, degree):
    case = Case(jittered(cell, 8), elastic=elastic, degree=degree)
    method = method_of(case.space(subdomains=3))
    found, mesh = method.setting.eliminator.follow(method.stiffness), method.mesh
    for t, T in enumerate(mesh.owned):
        K, dofs = method.stiffness.blocks[T].tocsr().toarray(), mesh.dofs_of(T)
        B = found.fronts.kept[found.fronts.kept_starts[t] : found.fronts.kept_starts[t + 1]] - dofs.start
        I = np.setdiff1d(np.flatnonzero(~method.problem.fixed[dofs]), B)
        S = K[np.ix_(B, B)] - K[np.ix_(B, I)] @ np.linalg.solve(K[np.ix_(I, I)], K[np.ix_(I, B)])
        assert np.allclose(found.schurs[t], S[np.triu_indices(len(B))], rtol=0, atol=1e-11 * abs(K).max())


def test_the_summed_matrix_is_that_of_dolfinx():
    case = Case(jittered(n=6, comm=COMM.Split(COMM.rank)), elastic=True)
    blocks = method_of(case.space(subdomains=5)).stiffness.blocks
    mesh = blocks.mesh
    summed = blocks.summed(np.arange(len(mesh.dofs)), mesh.dofs.astype(np.int32), mesh.fine_dofs)
    assert (
        abs(summed - sp.csr_array(fem.assemble_matrix(fem.form(case.a)).to_scipy())).max()
        < 1e-12 * summed.max()
    )


@pytest.mark.parametrize("changed", [[1], [0, 1, 3]])
def test_a_new_version_of_pages_leaves_the_old_one_as_it_was(changed):
    old = Pages(np.array([2, 3, 0, 1]))
    old.joined()[:] = np.arange(6)
    new = old.renewed(np.array(changed))
    for i in changed:
        new[i][:] = -1
    assert old.joined().tolist() == [0, 1, 2, 3, 4, 5]
    assert new.joined().tolist() == ([0, 1, -1, -1, -1, 5] if changed == [1] else [-1] * 6)


@pytest.mark.parametrize("penalty", [1e10, 1e30])
@pytest.mark.parametrize("options", [{}, {"layers": 1, "tolerance": 1e-6}])
def test_a_penalty_that_holds_all_the_energy_does_not_hide_the_error_inside(penalty, options):
    V = fem.functionspace(create_unit_square(COMM, 32, 32), ("Lagrange", 1))
    u, v, plane = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    plane.interpolate(lambda x: 2 + x[0] - x[1])
    held = fem.Constant(V.mesh, penalty) * v
    a = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx + u * held * ufl.ds
    problem = lod.LinearProblem(a, plane * held * ufl.ds, subdomains=12, **options)
    assert COMM.allreduce(np.abs(problem.solve().x.array - plane.x.array).max(), max) < 3e-5
    assert problem.space.convergence.iterations > 0
    if penalty > 1e16:
        with pytest.warns(UserWarning, match="penalty"):
            problem.space.solve(plane * held * ufl.ds)
        side = meshtags(V.mesh, 1, locate_entities_boundary(V.mesh, 1, lambda x: x[0] < 1e-9), 1)
        with pytest.warns(UserWarning, match="digits of that flow"):
            problem.boundary_flow(side, 1)
