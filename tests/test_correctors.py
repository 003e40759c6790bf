"""What the theory promises of the operators and the correctors."""

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from problems import (
    COMM,
    DIMENSIONS,
    OPERATORS,
    PROJECTIONS,
    Diffusion,
    distance,
    everywhere,
    gathered,
    ignore_coverage,
    left,
    nested_pair,
    rough,
)

from lod_fenicsx import analysis

pytestmark = ignore_coverage


def node_variables(space):
    """I_H as a dense array, with the columns of `gathered`."""
    matrix = analysis.interpolation_matrix(space)
    rows = sp.csr_array(
        matrix.getValuesCSR()[::-1], (matrix.getLocalSize()[0], matrix.getSize()[1])
    ).toarray()
    matrix.destroy()
    return np.concatenate(COMM.allgather(rows))


def hats(case, space, n):
    """The hats of the free nodes of an n × n triangle mesh, as columns."""
    offsets = n * (gathered(case.g)[0][:, None, :2] - space.nodes)
    return (1 - offsets.max(axis=2).clip(0) + offsets.min(axis=2).clip(None, 0)).clip(0)


@pytest.mark.parametrize("operator", OPERATORS)
def test_all_operators_but_clement_are_projections(operator):
    case = Diffusion(dirichlet=left)
    space = case.space(interpolation=operator, layers=0)
    deviation = np.abs(node_variables(space) @ hats(case, space, 4) - np.eye(20)).max()
    assert deviation < 1e-11 if operator in PROJECTIONS else deviation > 0.1


@pytest.mark.parametrize("operator", OPERATORS)
def test_correctors_lie_in_the_kernel_and_vanish_outside_their_patch(operator):
    case = Diffusion(nested_pair(n=5))
    space = case.space(interpolation=operator, layers=1)
    node, C = analysis.nearest_node(space, [0.4, 0.4]), node_variables(space)
    x, q = gathered(analysis.element_corrector(space, [0.55, 0.45], node))
    assert np.abs(C @ q).max() < 1e-11

    # T has the corners (2, 2), (3, 2) and (3, 3) on the coarse grid, so U_1(T) is this hexagon.
    i, j = np.round(5 * x[:, :2].T, 9)
    inside = (i > 1) & (i < 4) & (j > 1) & (j < 4) & (np.abs(i - j - 0.5) < 1.5)
    assert not q[~inside].any()
    assert np.count_nonzero(np.abs(q) > 1e-12) > 0.9 * inside.sum()

    corrected = gathered(analysis.basis_function(space, node))[1]
    assert np.abs(C @ (corrected - hats(case, space, 5)[:, node])).max() < 1e-11


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("layers", [None, 5])
def test_patches_that_cover_the_domain_give_the_fine_solution(operator, layers):
    case = Diffusion(nested_pair(n=3, warp=1), g=lambda x: np.sin(9 * x[1]), dirichlet=left)
    assert distance(case.solve(interpolation=operator, layers=layers), case.fine_solution()) < 1e-10


@pytest.mark.parametrize("patch_solver", ["condensed", "plain"])
def test_nodal_is_exact_in_1d_without_layers(patch_solver):
    case = Diffusion(nested_pair("interval", 7, 9, warp=1), g=lambda x: x[0])
    uh = case.solve(interpolation="nodal", layers=0, patch_solver=patch_solver)
    assert distance(uh, case.fine_solution()) < 1e-10
    assert distance(case.solve(interpolation="scott-zhang", layers=0), uh) > 1e-3


@pytest.mark.parametrize("patch_solver", ["condensed", "plain"])
def test_the_pure_neumann_solution_has_zero_mean_and_the_right_slope(patch_solver):
    case = Diffusion(nested_pair(n=3), A=lambda x: 2 + 0 * x[0], dirichlet=None)
    case.L = ufl.FacetNormal(case.fine)[0] * case.v * ufl.ds
    x, values = gathered(case.solve(layers=None, patch_solver=patch_solver))
    assert np.abs(values - (x[:, 0] - 0.5) / 2).max() < 1e-12


@pytest.mark.parametrize("seed", range(20))
def test_condensed_equals_plain(seed):
    random, cell = np.random.default_rng(seed), list(DIMENSIONS)[seed % 5]
    dim = DIMENSIONS[cell]
    meshes = nested_pair(
        cell, random.integers(2, 7 - dim - dim // 3, dim), random.integers(2, 7 - dim), warp=seed
    )
    A = rough(10 ** random.uniform(0, 6), seed, two_valued=seed % 2)
    case = Diffusion(meshes, A=A, g=lambda x: x[1] - x[0], dirichlet=random.choice([left, everywhere]))
    options = {"interpolation": OPERATORS[seed % 8], "layers": random.integers(3 - dim // 3)}
    assert distance(case.solve(**options), case.solve(patch_solver="plain", **options)) < 1e-8


@pytest.mark.parametrize("two_valued", [False, True])
def test_a_contrast_of_1e8(two_valued):
    case = Diffusion(A=rough(1e8, two_valued=two_valued))
    # Round-off grows with the contrast, for DOLFINx as well.
    assert distance(case.solve(layers=None), case.fine_solution()) < 1e-6
    assert distance(case.solve(layers=1), case.solve(layers=1, patch_solver="plain")) < 1e-6
