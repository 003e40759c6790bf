"""The spectral operator cures what the paper's operators cannot: inclusions and channels without a node."""

import dense_spectral
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from dense_lod import DenseLod
from mpi4py import MPI
from problems import Diffusion, distance, gathered, ignore_coverage, left, nested_pair, rough
from scipy.spatial import KDTree

import lod_fenicsx as lod
from lod_fenicsx.fine.matrix import SparseBlock
from lod_fenicsx.interpolation.modes import Search, slow_modes

pytestmark = ignore_coverage


def channels(x, alpha=1e-6):
    """Halfway between the rows of nodes of 8 × 8 squares."""
    return np.where((np.abs(8 * x[1] % 1 - 1 / 2) < 1 / 8) & (np.abs(x[0] - 1 / 2) < 0.45), 1, alpha)


@pytest.mark.parametrize(("A", "bound"), [(channels, 5e-3), (rough(1e6, two_valued=True), 1e-4)])
@pytest.mark.slow
def test_the_error_falls_with_each_layer_where_the_geometric_operator_stalls(A, bound):
    case = Diffusion(nested_pair(n=8, ratio=8), A=A)
    fine = case.fine_solution()
    errors = [
        lod.energy_error(case.a, case.solve(interpolation="spectral", layers=k), fine) for k in range(1, 7)
    ]
    assert errors[2] < bound < 0.05 < lod.energy_error(case.a, case.solve(layers=3), fine)
    assert all(later < max(earlier / 5, 1e-7) for earlier, later in zip(errors, errors[1:]))


def test_the_space_grows_only_where_the_coefficient_needs_it():
    meshes = nested_pair(n=8, ratio=8)
    smooth = Diffusion(meshes, A=lambda x: 1 + x[0]).space(interpolation="spectral", layers=1)
    assert smooth.dim == 7**2 + 2 * 8**2  # The hats, and the constant mode of each cell.
    two_channels = Diffusion(meshes, A=lambda x: np.where(np.abs(x[1] - 9 / 16) % 1 < 1 / 32, 1e-6, 1))
    assert smooth.dim < two_channels.space(interpolation="spectral", layers=1).dim <= smooth.dim + 16


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("dirichlet", [left, None])
def test_patches_that_cover_the_domain_give_the_fine_solution(cell, dirichlet):
    meshes = nested_pair(cell, n=2, ratio=3)
    case = Diffusion(
        meshes, g=lambda x: 1 + x[1] ** 2, f=lambda x: np.sign(x[0] - 1 / 2), dirichlet=dirichlet
    )
    expected = case.fine_solution() if dirichlet else case.solve(layers=None)
    assert distance(case.solve(interpolation="spectral", layers=None), expected) < 1e-9


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_the_result_depends_on_neither_solver_nor_numbering_nor_ranks(cell):
    size = {"n": 3, "ratio": 8 if cell == "triangle" else 3}
    here = Diffusion(nested_pair(cell, **size), A=rough(1e4, two_valued=True), dirichlet=left)
    alone = Diffusion(
        nested_pair(cell, **size, comm=MPI.COMM_SELF, shuffle=1),
        A=rough(1e4, two_valued=True),
        dirichlet=left,
    )
    expected = alone.solve(interpolation="spectral", layers=1, patch_solver="plain")
    assert distance(here.solve(interpolation="spectral", layers=1), expected) < 1e-8


@pytest.mark.parametrize("inclusions", [1, 5, 20])
def test_all_of_many_equal_slow_modes_are_found(inclusions):
    size = 600
    A = np.where(np.arange(size - 1) * inclusions % size < 0.8 * size, 1, 1e-8)
    difference = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    K = (difference.T @ sp.diags_array(A * size) @ difference).tocsr()
    M = (abs(difference).T @ sp.diags_array(A / size / 6) @ abs(difference)).tocsr()
    M.setdiag(2 * M.diagonal())
    K.sort_indices(), M.sort_indices()
    values = scipy.linalg.eigh(K.toarray(), M.toarray(), eigvals_only=True)
    blocks = (SparseBlock(each.indptr, each.indices, each.data) for each in (K, M))
    inverse = np.linalg.inv((K + M / 8).toarray())
    start = np.outer(np.linspace(0, 1, size), [1, 0, 0]), np.ones((1, size))
    modes = slow_modes(*blocks, 3.0, Search(reach=8), lambda: inverse.__rmatmul__, *start).T
    assert modes.shape[1] == np.count_nonzero(values < 3) >= inclusions
    assert np.allclose(modes.T @ M @ modes, np.eye(modes.shape[1]), atol=1e-9)
    assert np.allclose(np.diag(modes.T @ K @ modes), values[: modes.shape[1]], atol=1e-5)


@pytest.mark.slow
def test_hats_that_shrink_to_round_off_do_no_harm_at_the_highest_contrast():
    case = Diffusion(nested_pair(n=8, ratio=8), A=rough(1e8, two_valued=True))
    fine = case.fine_solution()
    for layers in (5, 6, 7):
        uh = case.solve(interpolation="spectral", layers=layers)
        assert lod.energy_error(case.a, uh, fine) < 5e-7  # The fine solution's own round-off is about 1e-7.


@pytest.mark.parametrize(
    ("cell", "n", "ratio"), [("triangle", 4, 5), ("quadrilateral", 4, 3), ("tetrahedron", 2, 3)]
)
@pytest.mark.parametrize("layers", [0, 1])
def test_the_solution_is_that_of_a_dense_implementation(cell, n, ratio, layers):
    fields = {"A": rough(1e3, two_valued=True), "f": lambda x: 1 + x[0], "g": lambda x: np.sin(5 * x[1])}
    case = Diffusion(nested_pair(cell, n, ratio, warp=1), **fields, dirichlet=left)
    dense = DenseLod(case.coarse, case.fine, **fields, is_fixed=left)
    expected, dim = dense_spectral.on_a_coarse_mesh(dense, layers)
    problem = case.problem(interpolation="spectral", layers=layers)
    x, values = gathered(problem.solve())
    assert problem.space.dim == dim
    assert np.abs(values - expected[KDTree(dense.x).query(x)[1]]).max() < 1e-7 * np.abs(expected).max()
