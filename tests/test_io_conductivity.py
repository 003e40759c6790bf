"""Cutting fields, and turning their values into conductivities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lod_fenicsx.io import Field, to_conductivity


def field(values, **options):
    return Field.from_grid(np.array(values, float), **options)


def test_cuts_keep_axes_spacing_and_inactive_cells():
    values = np.arange(24).reshape(2, 3, 4)
    whole = field(values, spacing=[np.ones(2), None, np.arange(4.0)], inactive=values == 6)
    part = whole.layer(1, axis=1).box((0, 2), (1, 3))
    assert part.axes == (0, 2)
    assert_array_equal(part.values, [[5, 6], [17, 18]])
    assert_array_equal(part.spacing[1], [1, 2])
    assert_array_equal(part.inactive, part.values == 6)
    with pytest.raises(ValueError, match="0 to 3"):
        whole.layer(4)
    with pytest.raises(ValueError, match="does not fit"):
        whole.box((0, 2), (0, 4), (0, 4))


def test_phases_thresholds_and_logarithms():
    shades = field([[0, 100], [101, 255]])
    assert_array_equal(to_conductivity(shades, threshold=100, phases={0: 2, 1: 3}).values, [[2, 2], [3, 3]])
    assert_array_equal(to_conductivity(field([0, 1, 1]), phases={0: 1, 1: 5}).values, [1, 5, 5])
    assert_array_equal(to_conductivity(field([np.float32(0.1), 1]), phases={0.1: 2, 1: 5}).values, [2, 5])
    assert_allclose(to_conductivity(field([-2, 0, 1]), log_base=10).values, [0.01, 1, 10])


def test_components_follow_the_kept_axes():
    result = to_conductivity([field(np.full((2, 1, 3), k)) for k in (1, 2, 3)])
    assert_array_equal(result.values, np.broadcast_to([1, 3], (2, 3, 2)))


def test_floored_cells_do_not_move_the_threshold():
    values = field([1, 100, 0, np.nan, 1e-12, 1e6], inactive=np.arange(6) == 5)
    result = to_conductivity(values, floor=1e-9)
    assert_array_equal(result.values, [1, 100] + [1e-9] * 4)
    assert_array_equal(result.floored, np.arange(6) > 1)
    assert result.high_low_threshold == pytest.approx(10)
    assert to_conductivity(field([0, 1, 1]), floor=1e-6).high_low_threshold == pytest.approx(1e-3)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (field([0, 0, np.nan, 1]), {}, "of 4 cells, 1 is NaN and 2 are zero; .*floor"),
        (field([0, 1], inactive=np.array([True, False])), {}, "1 is inactive; .*floor"),
        (field([-1, 1]), {}, "1 is negative.*log_base"),
        (field([1, 7, 7, 9]), {"phases": {1: 1}, "floor": 0.1}, r"3 of 4 .* \(7, 9\)"),
        (field([1, 400]), {"log_base": 10}, "1 of 2 .* infinite"),
        (field([1, 2]), {"threshold": 1.5}, "phases"),
        (field([1, 2]), {"floor": 0}, "positive"),
        (field([1, 2]), {"phases": {1: -1, 2: 1}}, "phase 1 cannot"),
        (field([1, 2]), {"phases": {(0, 1): 1, (1, 2): 2}}, "0..1 and 1..2 overlap"),
        (field([1, 2]), {"phases": {(2, 1): 1}}, "empty"),
        (field([1, 2]), {"floor": 3}, "lower it"),
        ([field([1, 2]), field([1, 2, 3])], {}, "one grid"),
    ],
)
def test_unusable_cells_are_counted(values, options, message):
    with pytest.raises(ValueError, match=message):
        to_conductivity(values, **options)


def test_a_phase_of_zero_stays_zero_unless_there_is_a_floor():
    labels, phases = field([0, 1, 2]), {0: 0, 1: 4, 2: 9}
    result = to_conductivity(labels, phases=phases)
    assert_array_equal(result.values, [0, 4, 9])
    assert not result.floored.any() and result.high_low_threshold == 6
    assert_array_equal(to_conductivity(labels, phases=phases, floor=0.5).values, [0.5, 4, 9])


def test_ranges_of_labels_hold_both_their_ends():
    shades = field([0, 99, 100, np.float32(100.1), 255])
    result = to_conductivity(shades, phases={(0, 99): 1, 100: 2, (100.1, 255): 3})
    assert_array_equal(result.values, [1, 1, 2, 3, 3])
