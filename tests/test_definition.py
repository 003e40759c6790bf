"""The package against a dense implementation of the method's definition, on seeded random problems."""

import numpy as np
import pytest
import scipy.spatial
from dense_lod import DenseLod
from dolfinx import fem
from problems import (
    OPERATORS,
    Diffusion,
    gathered,
    ignore_coverage,
    left,
    make_mesh,
    nested_pair,
    rough,
)

import lod_fenicsx as lod

pytestmark = ignore_coverage

SIZES = {
    "interval": (6, 5),
    "triangle": (3, 4),
    "quadrilateral": ((4, 3), 3),
    "tetrahedron": ((3, 1, 1), 3),
    "hexahedron": ((3, 2, 1), 3),
}


def data(x):
    return np.sin(23 * x[0] + 17 * x[1] + 1)


def nowhere(x):
    return np.zeros(x.shape[1], bool)


class Twins:
    """One problem for the package, and the same for the dense method."""

    def __init__(self, meshes, A, is_fixed=left, f=lambda x: 1 + x[0]):
        self.case = case = Diffusion(meshes, A=A, f=f, g=data, dirichlet=None)
        case.bcs = [fem.dirichletbc(case.g, fem.locate_dofs_geometrical(case.V, is_fixed))]
        self.dense = DenseLod(*meshes, A, f, data, is_fixed)

    def difference(self, interpolation, node_variable=None, *, patch_solver="condensed", **options):
        dense = self.dense
        expected = dense.solve(node_variable or (lambda z: dense.node_variable(z, interpolation)), **options)
        problem = self.case.problem(interpolation=interpolation, patch_solver=patch_solver, **options)
        x, values = gathered(problem.solve())
        assert problem.space.dim == len(dense.free)
        order = scipy.spatial.KDTree(dense.x).query(x)[1]
        return np.abs(values - expected[order]).max() / np.abs(expected).max()


def random_pair(cell, seed):
    """DOLFINx's quadrature is exact on affine cells only, so boxes are stretched and simplices warped."""
    if cell in ("quadrilateral", "hexahedron"):
        n, ratio = SIZES[cell]

        def graded(x):
            knots = [np.linspace(0, 1, count + 1) for count in n]
            return np.column_stack([np.interp(axis, at, at**1.5) for axis, at in zip(x.T, knots)])

        return nested_pair(cell, n, ratio, move=graded, shuffle=seed)
    return nested_pair(cell, *SIZES[cell], warp=seed, shuffle=seed)


@pytest.mark.parametrize("cell", SIZES)
@pytest.mark.parametrize("seed", range(len(OPERATORS)), ids=OPERATORS)
def test_each_operator_on_each_cell(cell, seed):
    twins = Twins(random_pair(cell, seed), rough(seed=seed, two_valued=seed % 2))
    assert twins.difference(OPERATORS[seed], layers=1) < 1e-8


@pytest.mark.parametrize("operator", ["geometric", "geometric-full", "quasi-monotone"])
def test_ties_between_starts_on_a_checkerboard(operator):
    def checkerboard(x):
        return 1000.0 ** -(np.floor(8 * x[:2]).sum(axis=0) % 2)

    twins = Twins(nested_pair("quadrilateral", 4, 4, shuffle=1), checkerboard)
    assert twins.difference(operator, layers=1) < 1e-8


@pytest.mark.parametrize("patch_solver", ["condensed", "plain"])
@pytest.mark.parametrize(("ratio", "layers"), [(2, 0), (2, 1), (3, 0), (4, 0)])
def test_dependent_rows_and_patches_without_dofs(ratio, layers, patch_solver):
    twins = Twins(nested_pair(n=3, ratio=ratio), rough(two_valued=True))
    assert twins.difference("geometric", layers=layers, patch_solver=patch_solver) < 1e-8


@pytest.mark.parametrize("option", [{"rhs_correction": False}, {"petrov_galerkin": True}])
def test_variants(option):
    assert Twins(random_pair("triangle", 1), rough()).difference("weighted", layers=1, **option) < 1e-8


def test_a_well_that_the_coarse_mesh_does_not_resolve():
    def well(x):
        return (np.hypot(x[0] - 0.45, x[1] - 0.55) < 0.1) | left(x) & (x[1] < 0.45)

    assert Twins(nested_pair(n=3), rough(), well).difference("geometric-full", layers=1) < 1e-8


@pytest.mark.parametrize("layers", [0, 1, 5])
def test_pure_neumann(layers):
    twins = Twins(nested_pair(n=3), rough(), nowhere, f=lambda x: x[0] - 0.5)
    assert twins.difference("geometric-full", layers=layers) < 1e-8


@pytest.mark.parametrize("seed", range(2))
def test_a_delaunay_mesh(seed):
    points = np.vstack(
        [[[0, 0], [0, 1], [1, 0], [1, 1]], np.random.default_rng(seed).uniform(0.1, 0.9, (8, 2))]
    )
    coarse = make_mesh("triangle", points, scipy.spatial.Delaunay(points).simplices.astype(np.int64))
    twins = Twins((coarse, lod.refine(coarse, 2).mesh), rough(seed=seed))
    assert twins.difference("geometric-full", layers=1) < 1e-8


@pytest.mark.parametrize(("delta", "threshold"), [(0.5, None), (1.0, 0.5), (0.6, 2.0)])
def test_delta_and_threshold(delta, threshold):
    twins = Twins(nested_pair(n=3, ratio=5), rough())
    operator, dense = lod.Geometric(delta=delta, threshold=threshold), twins.dense
    assert twins.difference(operator, lambda z: dense.geometric(z, delta, threshold), layers=1) < 1e-8
    assert twins.difference(operator, lambda z: dense.geometric(z, 1), layers=1) > 1e-4


def test_a_users_own_weights():
    twins = Twins(random_pair("triangle", 2), rough())
    operator = lod.Projection(lambda patch: np.sqrt(patch.coefficient) * patch.centroids[:, 0])
    dense = twins.dense
    weights = np.sqrt(dense.A) * dense.centroids[:, 0]
    assert (
        twins.difference(operator, lambda z: dense.projection(z, dense.around(z) * weights), layers=1) < 1e-8
    )


def test_a_users_own_node_variables():
    twins = Twins(random_pair("triangle", 3), rough())
    operator = lod.NodeVariables(lambda patch: patch.hats[:, patch.column] * (1 + patch.x[:, 1]))
    dense = twins.dense
    assert twins.difference(operator, lambda z: dense.hats[:, z] * (1 + dense.x[:, 1]), layers=1) < 1e-8
