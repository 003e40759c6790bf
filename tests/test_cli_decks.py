"""Decks in the command: their own hexahedra against laminates and DOLFINx, and what the coarse deck keeps."""

import re
from functools import partial

import basix.ufl
import numpy as np
import pytest
import ufl
from commands import summary_or_error
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI
from numpy.testing import assert_allclose
from test_io_reservoirs import array, corner_points

import lod_fenicsx as lod
from lod_fenicsx.runtime.parallel import on_root

COMM = MPI.COMM_WORLD
BOXES = "DIMENS\n4 2 2 /\nDX\n16*10 /\nDY\n16*10 /\nDZ\n16*2 /\n"


@pytest.fixture
def run(folder, monkeypatch, capsys):
    """From a deck's text and a command to its summary, or else its error."""
    monkeypatch.chdir(folder)

    def run(text, line):
        on_root(COMM, partial((folder / "a.grdecl").write_text, text))
        command, *options = line.split()
        return summary_or_error(capsys, [command, "a.grdecl", *options])

    return run


def laminate(slope, values=(1000, 100)):
    normal = np.array([-slope, 0, 1]) / np.hypot(1, slope)
    across, along = 1 / np.mean(1 / np.array(values)), np.mean(values)
    return along * np.eye(3) + (across - along) * np.outer(normal, normal)


def cut_to_a_box(ny=2, rounding=0.0, **options):
    """Layers of 1000 and 100 that dip by 1 in 2, and pinch out at the top and the bottom of a box."""
    x = np.arange(9.0)
    surfaces = (np.arange(-4.0, 5) + x[:, None] / 2).clip(0, 4)
    surfaces[0, 4] += rounding
    is_active = np.diff(surfaces[1:] + surfaces[:-1]) > 0.1
    k = np.where(np.arange(8) % 2, 100, 1000) * is_active
    text = corner_points(x, range(ny + 1), np.repeat(surfaces[:, None], ny + 1, 1), **options)
    return (
        text
        + array("PERMX", np.repeat(k[:, None], ny, 1))
        + array("ACTNUM", np.repeat(1 * is_active[:, None], ny, 1))
    )


@pytest.mark.parametrize(
    ("options", "more", "accuracy"),
    [
        ({}, "", 1e-7),
        ({"turn": 2.0}, "--refine 2", 1e-7),
        ({"ny": 1}, "", 1e-7),
        ({"rounding": 2e-4}, "", 1e-3),
    ],
)
def test_a_tilted_laminate_in_a_box_has_its_exact_tensor(run, options, more, accuracy):
    found = run(cut_to_a_box(**options), f"upscale --conditions periodic {more}")
    axes = [0, 2] if options.get("ny") else [0, 1, 2]
    for name in ("lower", "tensor", "upper"):
        assert_allclose(found[name], laminate(0.5)[np.ix_(axes, axes)], atol=550 * accuracy)
    assert not found["warnings"]


def test_a_sheared_sample_repeats_along_its_dip(run):
    surfaces = np.arange(5.0) + 0.3 * np.arange(4)[:, None, None] + np.zeros((4, 3, 1))
    text = corner_points(range(4), range(3), surfaces) + "PERMX\n6*1000 6*100 6*1000 6*100 /\n"
    assert_allclose(run(text, "upscale --conditions periodic")["tensor"], laminate(0.3), atol=1e-5)
    assert_allclose(
        run(text, "upscale --conditions periodic --size 6 2 4")["upper"], laminate(0.15), atol=1e-5
    )
    sealed = run(text, "upscale --conditions periodic --phases 1000=1000 100=0")
    assert_allclose(sealed["tensor"], laminate(0.3, (1000, 1e-12)), atol=1e-4)
    along_strike = run(text, "solve --flow y --block 2 --tolerance 1e-6")
    assert (along_strike["lower_bound"], along_strike["effective_conductivity"]) == pytest.approx((550, 550))
    assert "outline is no box" in along_strike["warnings"][0]
    assert "vertical" in run(text + "PERMZ\n24*1 /\n", "upscale --conditions linear")["warnings"][0]


def test_a_bulge_conducts_no_better_than_its_rock(run):
    surfaces = np.multiply.outer([1.0, 3, 3, 1], [[0, 1, 2]] * 2)
    found = run(corner_points([0, 100, 200, 300], [0, 1], surfaces) + "PERMX\n6*1 /\n", "upscale --refine 4")
    in_series = 3 / (np.log(3) + 1 / 3) / (7 / 3)  # The harmonic mean of the cross-section over its mean
    assert found["tensor"][0][0] == pytest.approx(in_series, rel=1e-2)


def wavy():
    rng = np.random.default_rng(0)
    surfaces = np.arange(4.0) + rng.uniform(-0.3, 0.3, (5, 4, 4)) * [0, 1, 1, 0]
    return surfaces, 10 ** rng.uniform(-1, 1, (3, 4, 3, 3))


def deck_of(surfaces, k, **options):
    text = corner_points(range(5), range(4), surfaces, **options)
    return text + "".join(array(f"PERM{axis}", values) for axis, values in zip("XYZ", k))


def energy_by_dolfinx(surfaces, k, is_held, axis):
    """Of u = x[axis] on the held nodes, over the volume."""
    x = np.stack([*np.indices(surfaces.shape)[:2], surfaces], axis=-1).reshape(-1, 3)
    nodes = np.arange(len(x)).reshape(surfaces.shape)
    cells = nodes[:-1, :-1, :-1].reshape(-1, 1) + nodes[:2, :2, :2].ravel("F")
    domain = mesh.create_mesh(MPI.COMM_SELF, cells, basix.ufl.element("P", "hexahedron", 1, shape=(3,)), x)
    A = fem.Function(fem.functionspace(domain, ("DG", 0, (3, 3))))
    A.x.array[:] = (k.reshape(3, -1).T[domain.topology.original_cell_index, :, None] * np.eye(3)).ravel()
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, given = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    given.interpolate(lambda x: x[axis])
    a, L = ufl.inner(A * ufl.grad(u), ufl.grad(v)) * ufl.dx, fem.Constant(domain, 0.0) * v * ufl.dx
    bcs, direct = [fem.dirichletbc(given, fem.locate_dofs_geometrical(V, is_held))], {"pc_type": "lu"}
    uh = LinearProblem(a, L, bcs=bcs, petsc_options=direct, petsc_options_prefix="wavy_").solve()
    return fem.assemble_scalar(fem.form(ufl.replace(a, {u: uh, v: uh}))) / 36


@pytest.mark.slow
def test_wavy_layers_give_the_energy_of_their_own_hexahedra(run):
    def at_ends(x, axes):
        return np.any([np.isclose(abs(x[a] - [2, 1.5, 1.5][a]), [2, 1.5, 1.5][a]) for a in axes], axis=0)

    surfaces, k = wavy()
    text = deck_of(surfaces, k)
    fixed, linear = run(text, "upscale"), run(text, "upscale --conditions linear")
    for axis in (0, 2):
        between_ends = energy_by_dolfinx(surfaces, k, partial(at_ends, axes=[axis]), axis)
        solved = run(text, f"solve --flow {'xyz'[axis]} --tolerance 1e-6")
        assert [solved["effective_conductivity"], fixed["upper"][axis][axis]] == pytest.approx(
            [between_ends] * 2, 1e-4
        )
        assert solved["lower_bound"] == pytest.approx(fixed["lower"][axis][axis])
        all_held = energy_by_dolfinx(surfaces, k, partial(at_ends, axes=range(3)), axis)
        assert linear["upper"][axis][axis] == pytest.approx(all_held, 1e-4)
    finer = run(text, "upscale --refine 3")
    in_order = [
        np.diag(found[name])
        for found, name in zip((fixed, finer, finer, fixed), ["lower"] * 2 + ["upper"] * 2)
    ]
    assert (np.diff(in_order, axis=0) > 0).all() and (in_order[2] < 1.15 * in_order[1]).all()


@pytest.mark.slow
def test_solve_takes_cells_that_pinch_out(run):
    text = cut_to_a_box(ny=1)
    solved, bounds = run(text, "solve --flow z --refine 2 --png a.png"), run(text, "upscale --refine 6")
    assert (
        solved["lower_bound"]
        < bounds["lower"][1][1]
        < bounds["upper"][1][1]
        < solved["effective_conductivity"]
    )
    assert solved["effective_conductivity"] < 1.1 * solved["lower_bound"] and not solved["warnings"]


def test_inactive_hexahedra_are_barriers(run):
    surfaces, k = wavy()
    text = deck_of(surfaces, 1 + 0 * k) + "ACTNUM\n12*1 12*0 12*1 /\n"
    thickness = np.diff(surfaces)[..., 1]
    void = np.trapezoid(np.trapezoid(thickness)) / 36
    for conditions in ("fixed", "linear"):
        found = run(text, f"upscale --conditions {conditions}")
        assert found["percolates"] == [True, True, False] and found["porosity"] == pytest.approx(1 - void)
        assert 0.9 * (1 - void) < found["lower"][0][0] < found["upper"][0][0] < 1 - void


@pytest.mark.parametrize(
    ("options", "line"),
    [
        ({"throw": 0.4}, "upscale"),
        ({}, "upscale --to 2 1 1 --output b.npy"),
        ({}, "upscale --conditions periodic"),
    ],
)
def test_throws_blocks_and_sides_that_differ_keep_the_fit(run, options, line):
    found = run(deck_of(*wavy(), **options), line)
    assert "fitted by boxes" in found["warnings"][0] and "geometry" not in found


def test_net_to_gross_scales_the_horizontal_flow_alone(run, folder):
    text = BOXES + "PERMX\n16*100 /\nNTG\n8*0.25 8*0.75 /\n"
    for options in ("", "--keyword PERMX", "--floor 1"):
        found = run(text, f"upscale {options}")
        assert np.diag(found["tensor"]) == pytest.approx([50, 50, 100]) and not found["warnings"]
    assert np.diag(run(text, "upscale --layer 0")["tensor"]) == pytest.approx([25, 25])
    assert run(text, "solve --layer y=0")["effective_conductivity"] == pytest.approx(50, 1e-3)
    with pytest.warns(UserWarning, match="NTG"):
        assert (lod.read_field(folder / "a.grdecl") == 100).all()


def test_undefined_values_stay_undefined_in_copies(run, folder):
    text = BOXES + "PERMX\n9.9999999E+32 15*100 /\nCOPY\nPERMX PERMZ /\n/\nMULTIPLY\nPERMZ 0.1 /\n/\n"
    assert "undefined in 1 active" in run(text, "upscale --keyword PERMZ")
    assert lod.load_field(folder / "a.grdecl", keyword="PERMZ", keep_nodata=True).values.max() > 1e31
    for more in ("ACTNUM\n0 15*1 /\n", "PORO\n1e33 15*0.2 /\n"):
        assert run(text + more, "upscale")["porosity"] == 15 / 16


def numbers(text, keyword):
    words = re.search(rf"\n{keyword}\n([^/]*)", text)[1].split()
    return np.concatenate(
        [[float(word.split("*")[-1])] * int(word.rpartition("*")[0] or 1) for word in words]
    )


def test_the_coarse_deck_stays_in_its_place(run, folder):
    surfaces = np.broadcast_to([2100, 2101, 2104], (5, 3, 3))
    records = "MAPUNITS\nFEET /\nMAPAXES\n5 71.5 5 70 6 70 /\nGRIDUNIT\nFEET MAP /\n"
    fine = corner_points([0, 1, 3, 6, 7], [0, -2, -5], surfaces, turn=0.6)
    run(
        records + fine + "PERMX\n16*1 /\nACTNUM\n8*1 1 0 2*1 1 0 2*1 /\n",
        "upscale --box 1 4 0 2 1 2 --to 3 1 1 --output b.grdecl",
    )
    text = (folder / "b.grdecl").read_text()
    assert_allclose(
        numbers(text, "COORD").reshape(2, 4, 2, 3)[..., :2],
        numbers(fine, "COORD").reshape(3, 5, 2, 3)[::2, 1:, :, :2],
        rtol=0,
        atol=1e-7,
    )
    assert set(numbers(text, "ZCORN")) == {2101, 2104} and list(numbers(text, "ACTNUM")) == [0, 1, 1]
    assert "MAPUNITS\n 'FEET'\n/\n\nMAPAXES\n 5 71.5 5 70 6 70\n/\n\nGRIDUNIT\n 'FEET' 'MAP'\n/" in text
    assert max(map(len, text.splitlines())) <= 132


def test_the_user_picks_the_bound_that_is_written(run, folder):
    text = "DIMENS\n2 2 1 /\nPERMX\n1 1000 1000 1 /\n"
    for bound, key in {"lower": "lower", "estimate": "tensor", "upper": "upper"}.items():
        found = run(text, f"upscale --to 1 1 --output b.grdecl --bound {bound}")
        assert numbers((folder / "b.grdecl").read_text(), "PERMX") == pytest.approx([found[key][0][0]])
    assert found["lower"][0][0] < np.sqrt(1000) < found["upper"][0][0] > 100 * found["lower"][0][0]
    assert "--bound needs --to" in run(text, "upscale --bound lower")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("MULTPV\n16*50 /\n", "no PORO.*input's MULTPV"),
        ("PORO\n16*0.2 /\nEDIT\nMULTIREG\nPORV 5 1 M /\n/\n", "no PORO.*input's PORO, PORV"),
        ("EDIT\nDEPTH\n16*900 /\n", "depths are not used"),
        ("PORO\n-999 15*0.2 /\n", "PORO is out of its range in 1 active cells, such as -999"),
        ("PORO\n16*0.01 /\nNTG\n16*80 /\nACTNUM\n0 15*1 /\n", "NTG is out of its range in 15"),
    ],
)
def test_what_is_lost_or_absurd_in_the_coarse_deck_is_named(run, more, message):
    found = run(BOXES + "PERMX\n16*1 /\n" + more, "upscale --to 1 1 1 --output b.grdecl")
    assert re.search(message, " ".join(found["warnings"]))
