from functools import cache

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI

import lod_fenicsx as lod
from lod_fenicsx import analysis
from lod_fenicsx.meshing.building import build_mesh

COMM = MPI.COMM_WORLD


def stripes(alpha, coarse=8, fine=128, periods=8):
    return lod.gallery.experiment("stripes", alpha=alpha, coarse=coarse, fine=fine, periods=periods)


def space_of(setup, **options):
    return lod.MultiscaleSpace(setup.a, coarse_mesh=setup.coarse_mesh, bcs=setup.bcs, **options)


@cache
def unit_triangle():
    cells, points = np.array([[0, 1, 2]]), np.array([[0.0, 0], [1, 0], [0, 1]])
    if COMM.rank > 0:
        cells, points = cells[:0], points[:0]
    coarse = build_mesh(COMM, "triangle", cells, points)  # DOLFINx cannot partition one cell.
    fine = lod.refine(coarse, 6).mesh
    V, A = fem.functionspace(fine, ("Lagrange", 1)), fem.Function(fem.functionspace(fine, ("DG", 0)))
    A.x.array[:] = 1
    return coarse, A * ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx


def kappa_squared(sigma):
    """At the right angle of the unit triangle, for the σ where sigma(x, y) holds."""
    coarse, a = unit_triangle()
    operator = lod.Projection(lambda patch: sigma(*patch.centroids.T))
    space = lod.MultiscaleSpace(a, coarse_mesh=coarse, interpolation=operator, layers=0)
    return analysis.stability_constants(space)[analysis.nearest_node(space, (0, 0))] ** 2


def hat_mass(x, y, side):
    """The mass matrix of the unit triangle's hats on a copy of it with that corner and side."""
    hats = np.array([[1 - p - q, p, q] for p, q in ((x, y), (x + side, y), (x, y + side))])
    return side**2 / 24 * hats.T @ (1 + np.eye(3)) @ hats


@pytest.mark.parametrize("eps", [1, 1 / 4, 1 / 32])
def test_kappa_of_a_shrunk_triangle(eps):
    assert kappa_squared(lambda x, y: x + y < eps) == pytest.approx(18 / eps**2, rel=1e-9)


@pytest.mark.parametrize("eps", [1 / 16, 1 / 64])
def test_kappa_of_strips_along_a_side(eps):
    for sigma, rest, leading_term in [
        (lambda x, y: y < eps, hat_mass(0, eps, 1 - eps), 7 / eps),
        (lambda x, y: x + y > 1 - eps, hat_mass(0, 0, 1 - eps), 12 / eps**3),
    ]:
        found = kappa_squared(sigma)
        assert found == pytest.approx(np.linalg.inv(hat_mass(0, 0, 1) - rest)[0, 0], rel=1e-8)
        assert found == pytest.approx(leading_term, rel=eps)


@pytest.mark.parametrize("seed", range(2))
def test_a_larger_domain_never_raises_kappa(seed):
    levels = np.random.default_rng(seed).random((16, 16))

    def sigma(share):
        return lambda x, y: (x + y < 1 / 16) | (levels[(16 * x).astype(int), (16 * y).astype(int)] < share)

    found = [kappa_squared(sigma(share)) for share in (0, 0.05, 0.3, 1)]
    assert np.all(np.diff(found) < 0)
    assert [found[0], found[-1]] == pytest.approx([18 * 16**2, 18])


def test_class_three_nodes_integrate_over_their_whole_patch():
    setup = stripes(1e-4, fine=32, periods=2)  # One stripe, on y = 1/2
    plain, variant = (
        space_of(setup, interpolation=lod.Geometric(1 / 2, class_three=three), layers=0)
        for three in (False, True)
    )
    rows = np.rint(8 * np.abs(variant.nodes[:, 1] - 1 / 2))
    assert np.array_equal(analysis.node_classes(plain), np.minimum(rows + 1, 2))
    assert np.array_equal(analysis.node_classes(variant), np.minimum(rows + 1, 3))

    def cells_in_sigma(space, point):
        weights = analysis.integration_weights(space, analysis.nearest_node(space, point))
        return COMM.allreduce(weights.x.array[: weights.function_space.dofmap.index_map.size_local].sum())

    # A node patch has 6 coarse cells of 16 fine ones. The stripe crosses it in two rows of 15.
    points = [(1 / 2, y / 8) for y in (4, 3, 2)]
    assert [cells_in_sigma(plain, point) for point in points] == [30, 24, 24]
    assert [cells_in_sigma(variant, point) for point in points] == [30, 24, 96]
    ratio = analysis.stability_constants(plain) / analysis.stability_constants(variant)
    np.testing.assert_allclose(ratio, np.where(rows > 1, 2, 1))


class ByHand:
    """The method with Scott–Zhang node variables and one layer, in dense NumPy on 4×4 and 16×16 squares."""

    def __init__(self, coefficient, load):
        self.x, cells = self.grid(16)
        self.nodes, self.cells = self.grid(4)
        offsets = 4 * (self.x[:, None] - self.nodes)
        self.hats = np.maximum(0, 1 - np.maximum(np.abs(offsets).max(axis=2), np.abs(offsets.sum(axis=2))))
        self.inner = np.abs(self.x - 1 / 2).max(axis=1) < 1 / 2
        self.free = np.flatnonzero(np.abs(self.nodes - 1 / 2).max(axis=1) < 1 / 2)
        self.K, M = np.zeros((2, len(self.cells), len(self.x), len(self.x)))
        self.loads = np.zeros(self.K.shape[:2])
        for cell in cells:
            T = self.hats[cell].sum(axis=0)[self.cells].sum(axis=1).argmax()
            gradients = np.linalg.inv(np.column_stack([self.x[cell], np.ones(3)]))[:2]
            area, centroid = 1 / 512, self.x[cell].mean(axis=0)[:, None]
            self.K[T][np.ix_(cell, cell)] += area * coefficient(centroid) * gradients.T @ gradients
            M[T][np.ix_(cell, cell)] += area / 12 * (1 + np.eye(3))
            self.loads[T, cell] += area / 3 * load(centroid)
        rows = []
        for z in self.free:
            around = (self.cells == z).any(axis=1)
            seen = np.unique(self.cells[around])
            moments = self.hats[:, seen].T @ M[around].sum(axis=0)
            rows.append(np.linalg.solve(moments @ self.hats[:, seen], moments)[seen.searchsorted(z)])
        self.rows, self.stiffness = np.array(rows), self.K.sum(axis=0)
        self.touched = M.diagonal(axis1=1, axis2=2) > 0

    @staticmethod
    def grid(n):
        number = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
        cut = [number[1:, :-1], number[:-1, 1:]]
        halves = [np.stack([corner, *cut], axis=2) for corner in (number[:-1, :-1], number[1:, 1:])]
        return np.indices(number.shape).reshape(2, -1).T / n, np.reshape(halves, (-1, 3))

    def patch(self, T, layers):
        inside = np.arange(len(self.cells)) == T
        for _ in range(layers):
            inside = np.isin(self.cells, self.cells[inside]).any(axis=1)
        return inside

    def correct(self, T, rhs, layers=1):
        dofs = self.inner & ~self.touched[~self.patch(T, layers)].any(axis=0)
        kernel = np.eye(len(dofs))[:, dofs] @ scipy.linalg.null_space(self.rows[:, dofs], 1e-10)
        return kernel @ np.linalg.solve(kernel.T @ self.stiffness @ kernel, kernel.T @ rhs)

    @property
    def basis(self):
        hats = self.hats[:, self.free]
        return hats - sum(self.correct(T, K @ hats) for T, K in enumerate(self.K))

    def dofs(self, V):
        """The numbers here of this rank's dofs."""
        return np.rint(16 * V.tabulate_dof_coordinates()[:, :2] @ [17, 1]).astype(int)

    def order(self, space):
        """The place in `free` of each node of a space."""
        return self.free.searchsorted(np.rint(4 * space.nodes @ [5, 1]))

    def assert_equals(self, function, values):
        expected = values[self.dofs(function.function_space)]
        np.testing.assert_allclose(function.x.array, expected, rtol=0, atol=1e-9 * np.abs(values).max())


@pytest.fixture(scope="module")
def small():
    def coefficient(x):
        return 10 ** np.sin(40 * x[0] + 23 * x[1] ** 2)

    setup = stripes(1, coarse=4, fine=16, periods=2)
    setup.coefficient.interpolate(coefficient)
    return setup, ByHand(coefficient, lambda x: np.abs(x - 1 / 2).max(axis=0) < 1 / 4)


@pytest.mark.parametrize("petrov_galerkin", [False, True])
def test_galerkin_and_petrov_galerkin_equal_a_dense_computation(small, petrov_galerkin):
    setup, hand = small
    space = space_of(setup, interpolation="scott-zhang", layers=1, petrov_galerkin=petrov_galerkin)
    basis, response = hand.basis, sum(hand.correct(T, load) for T, load in enumerate(hand.loads))
    tests = hand.hats[:, hand.free] if petrov_galerkin else basis
    for corrected in (False, True):
        start = corrected * response
        rhs = tests.T @ (hand.loads.sum(axis=0) - hand.stiffness @ start)
        expected = start + basis @ np.linalg.solve(tests.T @ hand.stiffness @ basis, rhs)
        hand.assert_equals(space.solve(setup.L, rhs_correction=corrected), expected)


def test_the_parts_of_the_method_equal_a_dense_computation(small):
    setup, hand = small
    space = space_of(setup, interpolation="scott-zhang", layers=1)
    order, T, node = hand.order(space), 5, analysis.nearest_node(space, (0.26, 0.49))
    point, z = hand.nodes[hand.cells[T]].mean(axis=0), hand.free[order[node]]
    assert hand.nodes[z].tolist() == [0.25, 0.5]
    hand.assert_equals(analysis.basis_function(space, node), hand.basis[:, order[node]])
    corrector = hand.correct(T, hand.K[T] @ hand.hats[:, z])
    hand.assert_equals(analysis.element_corrector(space, point, node), corrector)

    for layers in (0, 1, 2):
        centroids = dmesh.compute_midpoints(setup.coarse_mesh, 2, analysis.patch_cells(space, point, layers))
        found = np.concatenate(COMM.allgather(np.rint(12 * centroids[:, :2])))
        expected = 4 * hand.nodes[hand.cells[hand.patch(T, layers)]].sum(axis=1)
        assert sorted(found.tolist()) == sorted(expected.tolist())

    values = np.random.default_rng(0).random(len(hand.x)) * hand.inner
    matrix = analysis.interpolation_matrix(space)
    right, left = matrix.createVecs()
    right.array[:] = values[hand.dofs(setup.V)[: right.local_size]]
    matrix.mult(right, left)
    np.testing.assert_allclose(np.concatenate(COMM.allgather(left.array)), hand.rows[order] @ values)
    for made in (matrix, right, left):
        made.destroy()

    corrector = hand.correct(T, hand.K[T] @ hand.hats[:, z], layers=9)
    energies = hand.K @ corrector @ corrector
    decay = analysis.corrector_decay(space_of(setup, interpolation="scott-zhang", layers=None), point, node)
    expected = [np.sqrt(energies[~hand.patch(T, k)].sum() / energies.sum()) for k in range(len(decay))]
    np.testing.assert_allclose(decay, expected, rtol=1e-7)
    assert decay[-1] == 0 < decay[-2]


def test_bad_requests(small):
    space = space_of(small[0], interpolation="nodal", layers=0)
    for call, message in [
        (lambda: analysis.nearest_node(space, [np.nan, 0]), "finite coordinates"),
        (lambda: analysis.patch_cells(space, (2, 2)), "outside the mesh"),
        (lambda: analysis.patch_cells(space, (0.1, 0.1), -1), "layers"),
        (lambda: analysis.basis_function(space, 9), "9 basis functions"),
        (lambda: analysis.element_corrector(space, (0.01, 0.01), 0), "not a vertex"),
        (lambda: analysis.node_classes(space), "no node classes"),
        (lambda: analysis.integration_weights(space, [0]), "no integration domains"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_correctors_decay_along_a_stripe_only_with_the_geometric_operator():
    setup, outside = stripes(1e-6, coarse=12, fine=96, periods=12), {}
    for name in ("geometric", "scott-zhang"):
        space = space_of(setup, interpolation=name, layers=None)
        node = analysis.nearest_node(space, (0.5, 0.5))
        outside[name] = analysis.corrector_decay(space, (0.52, 0.52), node)[:5]
    assert np.all(outside["geometric"][1:] < outside["geometric"][:-1] / 10)
    assert outside["scott-zhang"][4] > outside["scott-zhang"][1] / 2


def test_the_error_falls_with_the_coarse_mesh_without_right_hand_side_correction():
    errors = []
    for coarse in (4, 8, 16):
        setup = stripes(1, coarse=coarse, fine=64)
        setup.coefficient.interpolate(lambda x: 10 ** (np.sin(150 * x[0]) * np.sin(110 * x[1]) / 2))
        uh = space_of(setup, layers=3).solve(setup.L, rhs_correction=False)
        errors.append(lod.energy_error(setup.a, uh, setup.fine_solution()))
    assert np.all(-np.diff(np.log2(errors)) > 1)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [1e-1, 1e-3, 1e-6])
def test_on_stripes_geometric_decays_at_every_contrast_and_scott_zhang_stalls(alpha):
    setup = stripes(alpha)
    reference = setup.fine_solution()

    def errors(name):
        spaces = (space_of(setup, interpolation=name, layers=k) for k in (1, 2, 3))
        return np.array([lod.energy_error(setup.a, space.solve(setup.L), reference) for space in spaces])

    geometric = errors("geometric")
    assert np.all(geometric[1:] < geometric[:-1] / 5)
    if alpha == 1e-6:
        scott_zhang = errors("scott-zhang")
        assert scott_zhang[2] > scott_zhang[0] / 2 and scott_zhang[2] > 100 * geometric[2]
