"""A deck's geometry becomes boxes, exactly where it can, and with a warning where it cannot."""

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal

from lod_fenicsx.io import load_field


def array(name, values):
    return f"{name}\n{' '.join(map(str, np.ravel(values, 'F')))} /\n"


def corner_points(x, y, surfaces, turn=0.0, lean=0.0, throw=0.0):
    """`surfaces` are the depths [i, j, k] on the pillars. A fault lowers all but the first row of cells."""
    nx, ny, nz = np.array(surfaces.shape) - 1
    plan = (np.add.outer(x, 1j * np.array(y)) + 4e5) * np.exp(1j * turn)
    ends = [plan.real, plan.imag, 0 * plan.real, plan.real + lean, plan.imag, 0 * plan.real + 1]
    depths = surfaces[np.ix_(*[(np.arange(2 * n) + 1) // 2 for n in (nx, ny, nz)])].astype(float)
    depths[2:] += throw
    return f"SPECGRID\n{nx} {ny} {nz} 1 F /\n" + array("COORD", np.array(ends)) + array("ZCORN", depths)


def load(folder, text, **options):
    (folder / "a.grdecl").write_text(text)
    return load_field(folder / "a.grdecl", comm=MPI.COMM_SELF, **options)


X, Y = [0, 1, 3], [0, 2, 3, 7]
LEVEL = np.broadcast_to([10, 11, 11, 14], (3, 4, 4))
VALUES = np.arange(1.0, 19).reshape(2, 3, 3)


@pytest.mark.parametrize(("turn", "up"), [(0, 1), (0.7, 1), (0, -1)])
def test_boxes_give_the_spacing_and_empty_layers_vanish(tmp_path, turn, up):
    text = corner_points(X, Y, up * LEVEL, turn) + array("PERMX", VALUES) + "ACTNUM\n6*1 6*0 6*1 /\n"
    field = load(tmp_path, text, shape=(2, 3, 3))
    assert_array_equal(field.values, VALUES[..., [0, 2]])
    assert_allclose(np.concatenate(field.spacing), [1, 2, 2, 1, 4, 1, 3])
    assert not field.inactive.any()
    assert field.notes == ("layers of no thickness are left out (K = 2)",)


@pytest.mark.parametrize(("dip", "options"), [(1, {}), (0, {"throw": 0.5}), (0, {"lean": 0.1})])
def test_dips_and_faults_are_fitted_by_boxes(tmp_path, dip, options):
    surfaces = LEVEL + dip * np.arange(3)[:, None, None]
    field = load(tmp_path, corner_points(X, Y, surfaces, **options) + array("PERMX", VALUES))
    assert_array_equal(field.values, VALUES[..., [0, 2]])
    assert_allclose(np.concatenate(field.spacing), [1, 2, 2, 1, 4, 1, 3])
    assert "fitted by boxes" in field.notes[0]


@pytest.mark.parametrize("seed", range(5))
def test_pinched_columns_keep_their_cells_in_order_and_gain_no_barrier(tmp_path, seed):
    rng = np.random.default_rng(seed)
    rise = rng.lognormal(0, 1, (6, 3, 8)) * (rng.random((6, 1, 8)) < 0.4) + (np.arange(8) == 3)
    thickness = (rise[1:, 1:] + rise[:-1, 1:] + rise[1:, :-1] + rise[:-1, :-1]) / 4
    k = (thickness > 0) * np.arange(1, 9)
    text = corner_points(range(6), range(3), np.pad(rise.cumsum(axis=2), [(0, 0), (0, 0), (1, 0)]))
    field = load(tmp_path, text + array("PERMX", k) + array("ACTNUM", 1 * (k > 0)))
    assert "fitted by boxes" in field.notes[0] and not field.inactive.any()
    volumes = thickness.mean(axis=(0, 1))
    assert_allclose(field.spacing[2], volumes[volumes > 0])
    assert (np.diff(field.values) >= 0).all()
    for found, stored in zip(field.values.reshape(10, -1), k.reshape(10, -1)):
        assert set(found) == set(stored) - {0}


def test_a_pinched_cell_takes_the_values_of_the_cell_at_its_depth(tmp_path):
    text = "DIMENS\n3 1 3 /\nDZ\n4 1 2  0 0 1  1 4 2 /\nPERMX\n3*1 0 0 2 3*3 /\n"
    assert load(tmp_path, text).values.tolist() == [[1, 1, 3], [1, 3, 3], [1, 2, 3]]


SIZES = "DIMENS\n2 1 3 /\nDX\n6*1 /\nPERMX\n6*4 /\n"


def test_cell_sizes_stay_boxes(tmp_path):
    field = load(tmp_path, SIZES + "DZ\n1 9 0 0 2 2 /\n")
    assert_array_equal(field.spacing[1], [5, 2])
    assert "fitted by boxes" in field.notes[0] and "K = 2" in field.notes[1]


@pytest.mark.parametrize(
    ("text", "is_barrier"),
    [("1 1 0 1 1 1 /", False), ("1 1 1e-4 1 1 1 /", True), ("1 1 1e-4 1 1 1 /\nPINCH\n/", False)],
)
def test_an_inactive_cell_is_a_barrier_unless_it_is_pinched(tmp_path, text, is_barrier):
    field = load(tmp_path, f"{SIZES}ACTNUM\n1 1 0 3*1 /\nDZ\n{text}\n")
    assert field.inactive.any() == is_barrier
    assert_allclose(field.values, 4)
