import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI

from lod_fenicsx import gallery

COMM = MPI.COMM_WORLD


def centres(n):
    return (np.indices((n, n)).reshape(2, -1) + 0.5) / n


def test_there_are_fifteen_stripes_of_the_right_width():
    y = (np.arange(1024) + 0.5) / 1024
    edges = np.flatnonzero(np.diff(gallery.stripes(np.array([0 * y, y])))) + 1
    assert edges.tolist() == [64 * j + side for j in range(1, 16) for side in (-4, 4)]


def test_balls_sit_on_half_of_the_nodes_with_uniform_radii():
    nodes = np.indices((17, 17)).reshape(2, -1) / 16
    present = np.array([gallery.balls(nodes, seed=seed) for seed in range(20)])
    assert present.mean() == pytest.approx(0.5, abs=0.03)
    # The middle of a square is bare if each of its corners has no ball, or one with a radius below 1/√2.
    bare = (0.5 + 0.5 * (0.5**0.5 - 1 / 8) / (7 / 8)) ** 4
    covered = np.mean([gallery.balls(centres(16), seed=seed) for seed in range(40)])
    assert covered == pytest.approx(1 - bare, abs=0.03)


@pytest.mark.parametrize("shift", [2, 4, 8, 20])
def test_the_random_field_has_the_stated_covariance(shift):
    signs = 2.0 * gallery.random_field(centres(400), correlation_length=0.01).reshape(400, 400) - 1
    arcsine_law = 2 / np.pi * np.arcsin(np.exp(-((shift / 4) ** 2) / 2))
    assert np.mean(signs[shift:] * signs[:-shift]) == pytest.approx(arcsine_law, abs=0.03)
    assert np.mean(signs[:, shift:] * signs[:, :-shift]) == pytest.approx(arcsine_law, abs=0.03)


@pytest.mark.parametrize("pattern", [gallery.balls, gallery.random_field])
def test_patterns_depend_on_position_and_seed_alone(pattern):
    x = centres(50)
    assert np.array_equal(pattern(x, seed=3)[100:400:7], pattern(x[:, 100:400:7], seed=3))
    assert np.mean(pattern(x, seed=3) != pattern(x, seed=4)) > 0.2


@pytest.mark.parametrize(("name", "load", "fixed"), [("stripes", 1 / 4, 256), ("random-field", 64.0**-2, 65)])
def test_loads_and_dirichlet_sets(name, load, fixed):
    problem = gallery.experiment(name, alpha=0.1, coarse=4, fine=64, periods=4)
    assert COMM.allreduce(fem.assemble_vector(fem.form(problem.L)).array.sum()) == pytest.approx(load)
    assert COMM.allreduce(problem.bcs[0].dof_indices()[1]) == fixed


def test_alpha_changes_in_place():
    problem = gallery.experiment("stripes", alpha=0.5, coarse=4, fine=64, periods=4)
    mean = fem.form(problem.coefficient * ufl.dx)
    problem.alpha = 0.01
    assert COMM.allreduce(fem.assemble_scalar(mean)) == pytest.approx(3 / 32 + 0.01 * 29 / 32)


def test_the_fine_solution_without_contrast_matches_its_sine_series():
    u = gallery.experiment("balls", alpha=1.0, coarse=4, fine=64).fine_solution()
    k = np.pi * np.arange(1, 400, 2)
    modes = 4 * np.sin(k / 4) / k
    middle = (np.outer(modes, modes) / np.add.outer(k**2, k**2)).sum()
    assert COMM.allreduce(u.x.array.max(), MPI.MAX) == pytest.approx(middle, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("waves", {}, "stripes, balls, random-field"),
        ("balls", {"alpha": 0.0}, "alpha"),
        ("balls", {"fine": 18}, "not nested"),
        ("stripes", {}, "no centroid"),
        ("random-field", {"fine": 12}, "multiple of 8"),
        ("random-field", {"correlation_length": 0}, "correlation_length"),
    ],
)
def test_bad_experiments(name, options, message):
    with pytest.raises(ValueError, match=message):
        gallery.experiment(name, **{"alpha": 0.1, "coarse": 4, "fine": 16} | options)
