"""`effective_stiffness`, against exact results of micromechanics and a direct solve."""

import numpy as np
import pytest
from elastic_cells import direct, isotropic
from problems import raises_on_all_ranks

import lod_fenicsx as lod
from lod_fenicsx.iteration.choice import Systems
from lod_fenicsx.upscaling import unit_cell

slow = pytest.mark.slow
DIMS = [2, pytest.param(3, marks=slow)]


def agrees(found, expected, within=1e-6):
    return np.abs(found - expected).max() <= within * np.abs(expected).max()


def mixture(dim, share=0.4, seed=0):
    return np.random.default_rng(seed).random({2: (11, 8), 3: (6, 5, 4)}[dim]) < share


@pytest.mark.parametrize("dim", DIMS)
@pytest.mark.parametrize("conditions", ["periodic", "linear"])
def test_a_rough_medium_with_a_pore_is_that_of_a_direct_solve(dim, conditions):
    random, shape = np.random.default_rng(3), mixture(dim).shape
    young, poisson = 1e9 * 10 ** random.uniform(0, 3, shape), random.uniform(-0.2, 0.48, shape)
    expansion, widths = random.uniform(-1e-6, 1e-5, shape), [1e-6 * random.uniform(1, 3, n) for n in shape]
    young[:2, 1:3], poisson[:2, 1:3], expansion[:2, 1:3] = 0, np.nan, np.nan
    if dim == 3:
        young[:2, 1:3, 2:], poisson[:2, 1:3, 2:], expansion[:2, 1:3, 2:] = 1e10, 0.3, 0
    found = lod.effective_stiffness(young, poisson, expansion, spacing=widths, conditions=conditions)
    stiffness, free_strain = direct(young, poisson, expansion, widths, conditions)
    assert agrees(found.stiffness, stiffness) and agrees(found.expansion, free_strain)
    assert found.young == pytest.approx(1 / np.linalg.inv(stiffness).diagonal()[:dim])
    assert np.linalg.eigvalsh(found.voigt - found.stiffness).min() > 0 and not found.reuss.any()


@slow
def test_hills_averages_are_those_of_the_textbook():
    found = lod.effective_stiffness(np.where(mixture(3), 30.0, 1.0), 0.2, size=(1, 2, 5))
    sums = [
        (M[:3, :3].trace(), M[0, 1] + M[0, 2] + M[1, 2], M[3:, 3:].trace())
        for M in (found.stiffness, np.linalg.inv(found.stiffness))
    ]
    (a, b, c), (p, q, r) = sums
    assert found.bulk == pytest.approx(((a + 2 * b) / 9 + 1 / (p + 2 * q)) / 2)
    assert found.shear == pytest.approx(((a - b + 3 * c) / 15 + 15 / (4 * p - 4 * q + 3 * r)) / 2)
    assert np.linalg.eigvalsh(found.stiffness - found.reuss).min() > 0 and found.expansion is None


@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (30, 24), pytest.param((), marks=slow)])
@pytest.mark.parametrize("conditions", ["periodic", "linear"])
def test_a_uniform_medium_keeps_its_constants(shape, conditions):
    found = lod.effective_stiffness(np.full(shape, 13.0), 0.3, 2e-5, conditions=conditions)
    dim, (lame, mu) = len(shape) or 3, (7.5, 5)
    for matrix in (found.stiffness, found.voigt, found.reuss):
        assert agrees(matrix, isotropic(13, 0.3, dim), 1e-10)
    assert found.young == pytest.approx([13 / (1 - 0.3**2)] * 2 if shape else [13] * 3)
    assert (found.bulk, found.shear) == pytest.approx((lame + 2 * mu / dim, mu))
    assert agrees(found.expansion, (2.6e-5 if shape else 2e-5) * np.eye(dim))


@slow
@pytest.mark.parametrize(("across", "contrast"), [(1, 50), (3, 1e8)])
def test_layers_have_the_averages_of_backus(across, contrast):
    young, poisson = np.array([1, contrast, 4, 2.5, contrast]), np.array([0.1, 0.3, 0.45, 0.2, 0])
    widths = np.array([1, 2, 0.5, 3, 1.5])
    lame, mu = young * poisson / ((1 + poisson) * (1 - 2 * poisson)), young / (2 + 2 * poisson)

    def mean(values):
        return np.average(values, weights=widths)

    c33, ratio = 1 / mean(1 / (lame + 2 * mu)), mean(lame / (lame + 2 * mu))
    c11 = mean(4 * mu * (lame + mu) / (lame + 2 * mu)) + ratio**2 * c33
    expected = np.diag([c11, c11, c33, 1 / mean(1 / mu), 1 / mean(1 / mu), mean(mu)])
    expected[0, 1] = expected[1, 0] = c11 - 2 * mean(mu)
    expected[:2, 2] = expected[2, :2] = ratio * c33
    found = lod.effective_stiffness(
        np.tile(young, (across, across, 1)), np.tile(poisson, (across, across, 1)), spacing=(1, 1, widths)
    )
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert agrees(found.stiffness / scale, expected / scale, 1e-5)


def test_equal_shear_moduli_tend_to_the_result_of_hill():
    is_first = mixture(2)
    lame = np.where(is_first, 8.0, 0.5)
    young, poisson = (3 * lame + 2) / (lame + 1), lame / (2 * lame + 2)  # for μ = 1
    exact = 1 / np.mean(1 / (lame + 2)) - 1
    excess = [lod.effective_stiffness(young, poisson, refine=n).bulk / exact - 1 for n in (1, 4, 16)]
    assert 0 < 5 * excess[2] < excess[1] < excess[0] / 5 and excess[2] < 1e-3


@pytest.mark.parametrize("dim", DIMS)
def test_the_expansion_of_two_phases_is_that_of_levin(dim):
    is_first, young, poisson, expansion = mixture(dim), [70, 3], [0.2, 0.35], np.array([5e-6, 6e-5])
    found = lod.effective_stiffness(*(np.where(is_first, *each) for each in (young, poisson, expansion)))
    free = expansion * (1 + np.array(poisson) * (dim == 2))
    squeezes = [np.linalg.inv(isotropic(E, nu, dim))[0, :dim].sum() for E, nu in zip(young, poisson)]
    slope = (free[0] - free[1]) / (squeezes[0] - squeezes[1])
    expected = free[1] + slope * (np.linalg.inv(found.stiffness)[:dim, :dim].sum(axis=1) - squeezes[1])
    assert found.expansion.diagonal() == pytest.approx(expected, rel=1e-6)


@slow
def test_boron_fibres_in_aluminium_have_the_published_constants():
    """The square array of Xia, Zhang and Ellyin, Int. J. Solids Struct. 40 (2003), in GPa."""
    x, y = (np.indices((80, 80, 1))[:2] + 0.5) / 80 - 0.5
    is_fibre = np.pi * (x**2 + y**2) < 0.47
    found = lod.effective_stiffness(np.where(is_fibre, 379.3, 68.3), np.where(is_fibre, 0.1, 0.3))
    ratios = np.divide([*found.young, *found.stiffness.diagonal()[3:]], [143, 143, 214, 54.2, 54.2, 45.7])
    assert (ratios > 1).all() and (ratios < 1.015).all()  # A staircase is a little stiffer than a circle.


@pytest.mark.parametrize("contrast", [1e-8, 1e8])
def test_a_contrast_of_1e8(contrast):
    young, same = np.ones((12, 12)), np.ones((12, 12))
    young[2:7, 3:9] = young[9:, :2] = contrast
    found = lod.effective_stiffness(young, 0.3, refine=2)
    fine = [each.repeat(2, 0).repeat(2, 1) for each in (young, 0.3 * same, 0 * same)]
    assert agrees(found.stiffness, direct(*fine, [np.ones(24)] * 2, "periodic")[0], 1e-5)


@pytest.mark.parametrize("conditions", ["periodic", "linear"])
def test_loose_grains_and_corners_carry_nothing(conditions):
    frame = np.ones((9, 9))
    frame[2:7, 2:7] = 0
    littered = frame.copy()
    littered[3, 3] = littered[4, 4] = littered[5, 5] = littered[3, 5] = 7
    found = [lod.effective_stiffness(each, 0.3, conditions=conditions) for each in (frame, littered)]
    assert agrees(found[1].stiffness, found[0].stiffness)
    with pytest.warns(UserWarning, match="no load path along x or y"):
        found = lod.effective_stiffness(np.indices((4, 4)).sum(axis=0) % 2, 0.3, 1, conditions=conditions)
    assert not (
        found.stiffness.any() or found.young.any() or found.bulk or found.shear or found.expansion.any()
    )


def test_a_porous_period_may_begin_anywhere():
    young = 1.0 * ~mixture(2, 0.25, seed=1)
    first, second = (lod.effective_stiffness(np.roll(young, shift, (0, 1)), 0.3) for shift in (0, (4, 3)))
    assert first.young.all() and agrees(second.stiffness, first.stiffness)
    assert agrees(lod.effective_stiffness(np.tile(young, (2, 1)), 0.3).stiffness, first.stiffness)


def test_a_strip_bears_only_along_itself():
    young = np.zeros((6, 8))
    young[:, 3:5] = 2
    with pytest.warns(UserWarning, match="no load path along y"):
        found, held = (
            lod.effective_stiffness(young, 0.25, 1e-5, conditions=c) for c in ("periodic", "linear")
        )
    along = 2 / (1 - 0.25**2) / 4
    assert found.stiffness[0, 0] == pytest.approx(along) and np.count_nonzero(found.stiffness) == 1
    assert found.young == pytest.approx([along, 0]) and found.bulk == pytest.approx(along / 8)
    assert agrees(found.expansion, np.diag([1.25e-5, 0]))
    assert along < held.stiffness[0, 0] < 1.1 * along and np.count_nonzero(held.stiffness) == 1


def test_a_slanted_strand_makes_the_matrix_singular():
    with pytest.warns(UserWarning, match="singular"):
        found = lod.effective_stiffness(np.subtract(*np.indices((8, 8))) % 8 < 3, 0.3)
    assert found.stiffness[0, 0] > 0 and agrees(found.stiffness, found.stiffness[0, 0] * np.ones((3, 3)))
    assert not found.young.any()


@slow
def test_a_rod_that_is_free_to_turn_about_its_axis():
    young = np.zeros((5, 6, 4))
    young[:, [0, -1], 1:3] = 6
    with pytest.warns(UserWarning, match="no load path along y or z"):
        assert lod.effective_stiffness(young, 0.3).young == pytest.approx([1, 0, 0])


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        ({"poisson": 0.5}, ValueError, "below 0.5.* 6 of 6 cells"),
        ({"poisson": [[0, 0], [0, 0], [0, np.nan]]}, ValueError, "`poisson`.* 1 of 6 cells.* nan"),
        ({"poisson": np.zeros((2, 3))}, ValueError, "one shape"),
        ({"young": -np.ones((3, 2))}, ValueError, "`young` must be positive"),
        ({"young": np.ma.masked_equal([[1, 2]], 2)}, ValueError, "`young` must be positive"),
        ({"young": np.ones(5)}, ValueError, r"indexed \[x, y\]"),
        ({"young": "steel"}, ValueError, "real number"),
        ({"expansion": np.inf}, ValueError, "`expansion` must be finite"),
        ({"conditions": "fixed"}, ValueError, "periodic or linear"),
        ({"refine": 0}, ValueError, "`refine`"),
        ({"size": (1, 2, 3)}, ValueError, "each of the 2 axes"),
        ({"refine": 10**5}, MemoryError, "needs about"),
    ],
)
def test_bad_input_is_refused(changes, kind, message):
    with raises_on_all_ranks(kind, message):
        lod.effective_stiffness(**{"young": np.ones((3, 2)), "poisson": 0.3} | changes)


@slow
@pytest.mark.parametrize("contrast", [0, 1e8])
def test_the_iteration_at_its_loose_tolerance_is_accurate_enough(contrast, monkeypatch):
    monkeypatch.setattr(unit_cell, "FEW_DOFS", 0)
    monkeypatch.setattr(Systems, "best", lambda systems, stiffness, _=1: systems.two_level(stiffness))
    young, expansion = np.ones((12, 12, 10)), np.random.default_rng(0).random((12, 12, 10))
    young[1:6, 2:9, 3:8] = young[8:11, :5, :] = contrast
    found = lod.effective_stiffness(young, 0.3, expansion)
    stiffness, _ = direct(
        young, np.full(young.shape, 0.3), expansion, [*map(np.ones, young.shape)], "periodic"
    )
    assert agrees(found.stiffness, stiffness, 1e-5)
    assert found.young == pytest.approx(1 / np.linalg.inv(stiffness).diagonal()[:3], rel=1e-4)
