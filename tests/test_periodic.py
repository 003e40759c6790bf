"""Periodic problems, against dense algebra on DOLFINx's matrices with the two faces' dofs merged by hand."""

import json

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, la
from dolfinx.mesh import locate_entities_boundary, meshtags
from one_mesh import Case
from problems import COMM, DIMENSIONS, grid, make_mesh, raises_on_all_ranks

import lod_fenicsx as lod


def bottom(x):
    return np.isclose(x[1], 0)


def box(cell, counts, without=None, move=lambda points: points):
    points, cells = grid(cell, [np.linspace(0, 1, count + 1) for count in counts])
    if without:
        used, cells = np.unique(cells[~without(points[cells].mean(axis=1).T)], return_inverse=True)
        points = points[used]
    return make_mesh(cell, move(points), cells)


def jittered(cell="triangle", n=12):
    """The points inside the box are displaced, and those on its faces stay opposite each other."""

    def move(points):
        is_inside = (points % 1 > 0).all(axis=1, keepdims=True)
        return points + is_inside * np.random.default_rng(1).uniform(-0.15, 0.15, points.shape) / n

    return box(cell, [n] * DIMENSIONS[cell], move=move)


def whole(function):
    """Its values in the global order."""
    V = function.function_space
    return np.concatenate(COMM.allgather(function.x.array[: V.dofmap.index_map.size_local * V.dofmap.bs]))


class Merged:
    """A case on the unit box as dense matrices. The columns of P are the free periodic basis functions."""

    def __init__(self, case, axes):
        self.case, V = case, case.V
        own = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
        x = np.concatenate(COMM.allgather(own)).round(4)
        x[:, axes] %= 1
        node = np.unique(x, axis=0, return_inverse=True)[1].ravel()
        P = np.kron(np.eye(node.max() + 1)[node], np.eye(V.dofmap.bs))
        marks, values = fem.Function(V), fem.Function(V)
        for bc in case.bcs:
            marks.x.array[bc.dof_indices()[0]] = 1
            bc.set(values.x.array)
        given = whole(marks) @ P
        self.P, self.lifting = P[:, given == 0], P @ (whole(values) @ P / given.clip(min=1))
        self.K, self.M = self.matrix(case.a), self.matrix(case.m)
        self.values, modes = scipy.linalg.eigh(self.P.T @ self.K @ self.P, self.P.T @ self.M @ self.P)
        self.modes = self.P @ modes
        self.is_null = self.values < 1e-10 * self.values[-1]

    def matrix(self, form):
        A = fem.assemble_matrix(fem.form(form))
        A.scatter_reverse()
        return np.vstack(COMM.allgather(A.to_dense()[: A.index_map(0).size_local * self.case.V.dofmap.bs]))

    def solution(self, L):
        b = fem.Function(self.case.V)
        fem.assemble_vector(b.x.array, fem.form(L))
        b.x.scatter_reverse(la.InsertMode.add)
        modes = self.modes[:, ~self.is_null]
        return self.lifting + modes @ (
            (whole(b) - self.K @ self.lifting) @ modes / self.values[~self.is_null]
        )

    def error(self, uh, L):
        """In the energy norm or in L², whichever is larger."""
        exact = self.solution(L)
        miss = whole(uh) - exact
        return max(abs(miss @ A @ miss / (exact @ A @ exact)) for A in (self.K, self.M)) ** 0.5


def mean_strain(case):
    """A load that balances on every part of the domain."""
    gradient, last = ufl.grad(case.v), case.mesh.geometry.dim - 1
    if not case.v.ufl_shape:
        return case.A * (gradient[0] + gradient[last]) * ufl.dx
    return case.A * (gradient[0, 0] + gradient[0, last] + gradient[last, 0]) * ufl.dx


def ring_and_grain(x):
    """Leaves a band that runs along x, and a grain that the faces x = 0 and x = 1 cut in two."""
    return ~((x[1] < 0.26) | ((abs(x[0] - 0.5) > 0.25) & (x[1] > 0.5)))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize("subdomains", [None, 1, 2, 9])
@pytest.mark.parametrize(
    ("mesh", "options", "axes", "motions"),
    [
        (lambda: jittered(n=12), {}, [0, 1], 1),
        (lambda: jittered(n=12), {"dirichlet": bottom}, [0], 0),
        (lambda: box("triangle", (40, 1)), {}, [0, 1], 1),
        (lambda: jittered(n=10), {"elastic": True}, [1], 2),
        (lambda: box("triangle", (12, 12), ring_and_grain), {"elastic": True}, [0], 5),
        slow(lambda: box("interval", (60,)), {}, [0], 1),
        slow(lambda: jittered("quadrilateral", 5), {"degree": 3}, [0, 1], 1),
        slow(lambda: jittered("tetrahedron", 3), {"degree": 2}, [0, 1, 2], 1),
        slow(lambda: box("hexahedron", (5, 4, 4)), {"elastic": True}, [0], 4),
        slow(lambda: box("hexahedron", (1, 1, 40)), {"elastic": True}, [0, 1, 2], 3),
        slow(lambda: box("hexahedron", (8, 8, 1)), {"elastic": True}, [0, 1, 2], 3),
    ],
)
def test_solutions_are_those_of_the_merged_matrices(mesh, options, axes, motions, subdomains):
    case = Case(mesh(), **{"dirichlet": None} | options)
    case.L, truth = mean_strain(case), Merged(case, axes)
    assert truth.is_null.sum() == motions
    uh = case.plain(periodic=axes, subdomains=subdomains).solve()
    assert truth.error(uh, case.L) < 1e-6
    assert (
        truth.error(case.space(periodic=axes, subdomains=subdomains, layers=None).solve(case.L), case.L)
        < 1e-6
    )


@pytest.mark.parametrize("subdomains", [None, 1, 4])
def test_a_uniform_medium_does_not_answer_a_mean_gradient(subdomains):
    case = Case(A=lambda x: 1 + 0 * x[0], mesh=jittered(), dirichlet=None)
    case.L = mean_strain(case)
    assert (
        abs(whole(case.problem(periodic=[0, 1], subdomains=subdomains, tolerance=1e-6).solve())).max() < 1e-12
    )


@pytest.fixture(scope="module")
def strip():
    """Periodic along x, with a wavy value at the bottom."""
    case = Case(jittered(n=24), dirichlet=bottom)
    case.g.interpolate(lambda x: np.sin(2 * np.pi * x[0]))
    return case, Merged(case, [0])


def test_the_basis_is_periodic_and_its_error_falls_with_the_layers(strip):
    case, truth = strip
    spaces = [case.space(periodic=[0], subdomains=36, layers=k) for k in (1, 2)]
    errors = [truth.error(space.solve(case.L), case.L) for space in spaces]
    assert errors[1] < errors[0] / 3 < 0.03
    matrix = spaces[0].basis_matrix()
    weights, product = matrix.createVecs()
    weights.array[:] = np.cos(np.arange(*weights.owner_range))
    matrix.mult(weights, product)
    values = np.concatenate(COMM.allgather(product.array))
    assert np.allclose(values, whole(spaces[0].function(weights)))
    assert np.allclose(truth.P @ np.linalg.lstsq(truth.P, values)[0], values)
    for each in (matrix, weights, product):
        each.destroy()


def test_points_on_both_faces_agree_and_the_flows_balance(strip):
    case, _ = strip
    space = case.space(periodic=[0], subdomains=9, layers=1)
    facets = locate_entities_boundary(case.mesh, 1, bottom)
    side = locate_entities_boundary(case.mesh, 1, lambda x: np.isclose(x[0], 1))
    uh = space.solve(case.L)
    answers = space.query([case.L], [(0, 0.6), (1, 0.6), lod.Flow(meshtags(case.mesh, 1, facets, 7), 7)])([1])
    assert answers == pytest.approx([*lod.point_values(uh, [(0, 0.6), (1, 0.6)]), 1.5])
    assert answers[0] == pytest.approx(answers[1])
    with raises_on_all_ranks(ValueError, "periodic face"):
        space.boundary_flow(uh, case.L, meshtags(case.mesh, 1, side, 7), 7)


def test_eigenvalues_are_those_of_the_merged_matrices():
    case = Case(jittered(n=20), dirichlet=None)
    exact = Merged(case, [0, 1]).values[:6]
    space = case.space(periodic=[0, 1], subdomains=9, mass=case.m, max_eigenvalue=exact[-1])
    assert space.eigenpairs(case.m, 6)[0] == pytest.approx(exact, rel=1e-2, abs=1e-8 * exact[-1])
    plain = case.space(periodic=[0, 1])
    assert plain.eigenpairs(case.m, 6)[0] == pytest.approx(exact, rel=1e-6, abs=1e-10 * exact[-1])


@pytest.mark.slow
def test_heat_from_a_source_on_the_faces_spreads_to_both_sides():
    case, times = (
        Case(box("triangle", (24, 24)), A=lambda x: 1 + 0 * x[0], dirichlet=None),
        np.linspace(0, 0.05, 6),
    )
    space = case.space(periodic=[0, 1], subdomains=9, mass=case.m, max_eigenvalue=400.0)

    def outputs(x):
        source = lod.MovingSource(lambda d: 0.04 - np.sum(d**2, axis=0), lambda t: (x + t, 0.5), 0.2, times)
        model = space.model([source], [((x + shift) % 1, 0.5) for shift in (-0.125, 0.125, 0.5)])
        return model.heat(times, lambda t: [1]).outputs[-1]

    assert outputs(0) == pytest.approx(outputs(0.5), rel=1e-2)


def test_an_update_on_one_face_reaches_the_other():
    case = Case(jittered(n=24), dirichlet=bottom)
    options = {"periodic": [0], "subdomains": 36, "layers": 1}
    space = case.space(**options)
    space.solve(case.L)
    case.A.x.array[case.A.function_space.tabulate_dof_coordinates()[:, 0] < 0.1] *= 30
    space.update()
    assert np.allclose(
        whole(space.solve(case.L)), whole(case.space(**options).solve(case.L)), rtol=1e-8, atol=0
    )


@pytest.mark.parametrize("subdomains", [2, 9])
def test_a_saved_space_stays_periodic(strip, folder, subdomains):
    case, path = strip[0], folder / "strip.lod"
    space = case.space(periodic=[0], subdomains=subdomains, layers=1)
    space.save(path)
    loaded = lod.MultiscaleSpace.load(path, case.a, bcs=case.bcs)
    assert np.allclose(whole(loaded.solve(case.L)), whole(space.solve(case.L)))
    with np.load(path) as file:
        assert json.loads(str(file["header"]))["version"] > 2
    with raises_on_all_ranks(ValueError, r"saved with periodic=\[0\]"):
        lod.MultiscaleSpace.load(path, case.a, bcs=case.bcs, periodic=[1])


def test_a_condition_on_one_face_holds_on_both():
    case = Case(jittered(n=12), dirichlet=lambda x: np.isclose(x[0], 1))
    case.g.interpolate(lambda x: 1 + x[1])
    assert Merged(case, [0]).error(case.problem(periodic=[0], tolerance=1e-8).solve(), case.L) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("subdomains", [None, 1, 4])
def test_a_fibre_with_rounded_coordinates_still_turns_about_its_axis(subdomains):
    def rounded(points):
        return points + np.random.default_rng(0).uniform(-1e-6, 1e-6, points.shape)

    case = Case(box("hexahedron", (5, 4, 4), move=rounded), elastic=True, dirichlet=None)
    case.L = mean_strain(case)
    uh = case.problem(periodic=[0], subdomains=subdomains, tolerance=1e-6).solve()
    assert Merged(case, [0]).error(uh, case.L) < 1e-4


def test_faces_that_do_not_match_are_refused():
    def skewed(points):
        return np.column_stack([points[:, 0], points[:, 1] ** (1 + points[:, 0] / 10)])

    case = Case(box("triangle", (6, 6), move=skewed))
    with raises_on_all_ranks(ValueError, r"axis 0: the node at \([01], 0\.\d+\) has no match.*Gmsh"):
        case.problem(periodic=[0, 1])
    case = Case(box("triangle", (6, 6), lambda x: (x[0] > 0.6) & (x[1] > 0.6)))
    with raises_on_all_ranks(ValueError, "no match"):
        case.problem(periodic=[0])


def test_other_bad_input_is_refused():
    case = Case(jittered(n=8), dirichlet=bottom)
    for axes in ([2], [-1], 0, True, "x", [0.5], [True, False]):
        with raises_on_all_ranks(ValueError, "must be a list of axes"):
            case.problem(periodic=axes)
    with raises_on_all_ranks(ValueError, "cannot go with"):
        case.problem(periodic=[0], coarse_mesh=box("triangle", (2, 2)))
    if COMM.size == 1:
        with raises_on_all_ranks(ValueError, "single node"):
            Case(box("quadrilateral", (1, 1)), dirichlet=None).problem(periodic=[0, 1])
    case.g.interpolate(lambda x: 300 + x[0] / 1000)
    with raises_on_all_ranks(ValueError, r"values differ.* 300 and 300.001 at \([01], 0\)"):
        case.problem(periodic=[0]).solve()
