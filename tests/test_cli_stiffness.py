"""`upscale --young`, and meshed unit cells."""

import meshio
import numpy as np
import pytest
from elastic_cells import direct, isotropic
from PIL import Image
from problems import COMM
from test_cli import report, run, write_bar  # noqa: F401

# ruff: noqa: F811
SCAN = np.random.default_rng(2).choice(np.uint8([90, 255]), (9, 7))
SCAN[3:5, 2:4] = 0
MODULI = "--young 0=0 1..99=4e9 255=9e10 --poisson 255=0.07 0.3"


def write_fibre(path, share, order=1, count=8):
    """A box around a round fibre, in rings of quadrilaterals. The core is a grid that is bent to a disc."""
    radius, even = (share / np.pi) ** 0.5, np.linspace(-1, 1, order * count + 1)
    s, t = np.meshgrid(even, even, indexing="ij")
    patches = [(1, radius * (s * (1 - t**2 / 2) ** 0.5 + 1j * t * (1 - s**2 / 2) ** 0.5))]
    for turn in (1, 1j, -1, -1j):
        rim, edge = turn * radius * ((1 - t**2 / 2) ** 0.5 + 1j * t / 2**0.5), turn * (1 + 1j * t) / 2
        patches.append((2, rim + (s + 1) / 2 * (edge - rim)))
    places = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1), (1, 1)][: (order + 1) ** 2]
    i, j = order * np.indices((count, count)).reshape(2, -1, 1) + np.transpose(places)[:, None] * order // 2
    points, cells = np.unique(np.vstack([z[i, j] for _, z in patches]).round(9), return_inverse=True)
    tags = [np.repeat([tag for tag, _ in patches], count**2)]
    meshio.Mesh(
        np.column_stack([points.real, points.imag, 0 * points.real]),
        [("quad" if order == 1 else "quad9", cells)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"fibre": [1, 2], "resin": [2, 2]},
    ).write(path, "gmsh22", binary=False)


@pytest.fixture(autouse=True)
def files(folder, monkeypatch):
    monkeypatch.chdir(folder)
    if COMM.rank == 0:
        Image.fromarray(SCAN.T[::-1]).save("scan.tif")
        write_bar("bar.msh")
    COMM.barrier()


@pytest.fixture
def fibre(files):
    def write(*arguments, **options):
        if COMM.rank == 0:
            write_fibre("fibre.msh", *arguments, **options)
        COMM.barrier()

    return write


def test_from_a_picture_to_a_stiffness_and_its_stresses(report, run):
    command = f"upscale scan.tif {MODULI} --expansion 90=1e-5 255=2e-6 --size 3 1"
    found = report(f"{command} --output stress.vtu")
    values = [np.select([SCAN == 90, SCAN == 255], each) for each in ([4e9, 9e10], [0.3, 0.07], [1e-5, 2e-6])]
    stiffness, expansion = direct(*values, [np.full(9, 1 / 3), np.full(7, 1 / 7)], "periodic")
    assert np.array(found["stiffness"]) == pytest.approx(stiffness, rel=1e-5)
    assert np.array(found["expansion"]) == pytest.approx(expansion, rel=1e-5)
    assert found["conditions"] == "periodic" and found["voigt"][0][0] > stiffness[0, 0]
    text = " ".join(run(command)[1].split())
    assert f"stiffness {stiffness[0, 0]:.6g}" in text and "young x: " in text and "--refine" in text
    if COMM.size == 1:  # meshio reads only one rank's piece.
        written = meshio.read("stress.vtu")
        assert written.points.max(axis=0) == pytest.approx([3, 1, 0])
        for name, column in zip(("11", "22", "12"), stiffness.T):
            mean = written.cell_data[f"stress_{name}"][0].sum(axis=0).ravel() / SCAN.size
            assert mean[[0, 4, 1]] == pytest.approx(column, rel=1e-3)


@pytest.mark.slow
def test_a_meshed_laminate(report):
    sand, clay = isotropic(10, 0.2, 2), isotropic(1, 0.4, 2)
    found = report("upscale bar.msh --young sand=10 clay=1 --poisson sand=0.2 6=0.4 --refine 1")
    across = 2 / (1 / sand.diagonal() + 1 / clay.diagonal())
    assert np.diagonal(found["stiffness"])[[0, 2]] == pytest.approx(across[[0, 2]])
    assert np.array(found["voigt"]) == pytest.approx((sand + clay) / 2)
    for options in ("--material sand=6 2", "--phases 5=6 6=2 --conditions periodic --output flux.vtu"):
        found = report(f"upscale bar.msh {options}")
        assert np.array(found["tensor"]) == pytest.approx(np.diag([3, 4]))
        assert np.array(found["lower"]) == pytest.approx(3 * np.eye(2))
    assert 3 < report("upscale bar.msh --material sand=6 2 --conditions linear")["tensor"][0][0] < 4


def test_a_void_group_may_lie_opposite_a_solid(report):
    found = report("upscale bar.msh --young sand=3 clay=0 --poisson sand=0")
    assert found["young"] == pytest.approx([0, 1.5]) and "no load path along x" in found["warnings"][0]
    found = report("upscale bar.msh --material sand=3 clay=0")
    assert np.array(found["tensor"]) == pytest.approx(np.diag([0, 1.5]))
    assert found["percolates"] == [False, True]


@pytest.mark.slow
def test_a_square_array_of_fibres_conducts_as_published(report, fibre):
    """Perrins, McKenzie and McPhedran, Proc. R. Soc. A 369 (1979), by their series in the share f."""
    f, inverse = 0.4, -(1 + 50) / (50 - 1)
    rest = 0.305827 * f**4 * inverse / (inverse**2 - 1.402958 * f**8) + 0.013362 * f**8 / inverse
    fibre(f, order=2)
    tensor = report("upscale fibre.msh --material fibre=50 resin=1 --conditions periodic")["tensor"]
    assert np.array(tensor) == pytest.approx((1 - 2 * f / (inverse + f - rest)) * np.eye(2), abs=1e-4)


@pytest.mark.slow
def test_round_boron_fibres_in_aluminium_have_the_published_shear_modulus(report, fibre):
    """That across the fibres, of Xia, Zhang and Ellyin, Int. J. Solids Struct. 40 (2003)."""
    fibre(0.47, order=2)
    found = report("upscale fibre.msh --young fibre=379.3 resin=68.3 --poisson fibre=0.1 resin=0.3")
    assert found["stiffness"][2][2] == pytest.approx(45.7, abs=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("scan.tif --young 0=0 255=1 --poisson 0.3", "--young has no value for the labels 90"),
        ("scan.tif --young 0=0 1..255=1 --poisson 255=0.3", "--poisson has no value for the labels 90;"),
        (f"scan.tif {MODULI} --expansion 90=1", "--expansion has no value for the labels 255;"),
        ("scan.tif --young 1 --poisson 0.5", "--poisson must be above -1 and below 0.5"),
        ("scan.tif --young 0..90=1 90..255=2 --poisson 0", "--young 0..90 and 90..255 overlap"),
        ("scan.tif --young 1 2 --poisson 0", "gives the rest twice"),
        ("scan.tif --young sand=1 --poisson 0", "argument --young"),
        ("scan.tif --young 1", "--young needs --poisson"),
        ("scan.tif --poisson 0.3", "--poisson needs --young"),
        (f"scan.tif {MODULI} --conditions fixed", "periodic or linear"),
        (f"scan.tif {MODULI} --phases 0=1", "--phases is for a conductivity"),
        (f"scan.tif {MODULI} --output a.npz", "must end in .vtu"),
        (f"scan.tif {MODULI} --refine 100000", "needs about"),
        ("bar.msh --young sand=1 --poisson 0.3", "--young has no value for clay"),
        ("bar.msh --young 1 --poisson rock=0.3", "no group of cells is 'rock'"),
        ("bar.msh --material sand=-1 1", "must be positive"),
    ],
)
def test_bad_input_is_refused(run, options, message):
    status, _, errors = run(f"upscale {options}")
    assert status and (message in errors or COMM.rank > 0)
