"""`upscale`, and the bounds of `solve`, against layers and channels."""

import resource

import meshio
import numpy as np
import pytest
from mpi4py import MPI
from PIL import Image
from test_cli import report, run, write_bar  # noqa: F401

import lod_fenicsx as lod
from lod_fenicsx.runtime.memory import kernel_number

# ruff: noqa: F811
COMM = MPI.COMM_WORLD
PORES = "--xyz --phases 0=0 1=2"
ROUGH = 10 ** np.random.default_rng(0).uniform(-1, 1, (6, 4, 5))


@pytest.fixture(autouse=True)
def files(folder, monkeypatch):
    monkeypatch.chdir(folder)
    if COMM.rank == 0:
        channel = np.zeros((8, 8))
        channel[:, 2:4] = channel[2:5, 6] = 1
        np.save("channel.npy", channel)
        np.save("chain.npy", np.eye(5))
        np.save("checker.npy", [[1000, 1], [1, 1000]])
        np.save("rough.npy", ROUGH)
        np.save("slanted.npy", 1 + 9 * (np.subtract(*np.indices((8, 8))) % 4 < 2))
        (folder / "flat.grdecl").write_text(
            "DIMENS\n4 1 2 /\nDX\n2*1 2*3 2*1 2*3 /\nDZ\n4*1 4*3 /\nPERMX\n4*2 4*6 /\n"
        )
        write_bar("bar.msh")
    COMM.barrier()


def test_a_channel(report, run):
    found = report(f"upscale channel.npy {PORES}")
    for name in ("tensor", "lower", "upper"):
        assert np.array(found[name]) == pytest.approx(np.diag([0.5, 0]))
    assert found["percolates"] == [True, False] and found["porosity"] == 19 / 64
    assert found["formation_factor"] == [pytest.approx(4), None]
    assert found["tortuosity"] == [pytest.approx(19 / 16), None]
    assert "BoomerAMG" in found["solver"] and "no path along y" in found["warnings"][0]
    text = " ".join(run(f"upscale channel.npy {PORES}")[1].split())
    assert "tensor 0.5 0 0 0 lower" in text and "formation factor x: 4, y: no path" in text


def test_corners_are_no_path_in_any_command(report):
    found = report(f"upscale chain.npy {PORES}")
    assert not np.any(found["upper"]) and found["formation_factor"] == [None, None]
    found = report(f"solve chain.npy {PORES} --paraview a.vtu")
    assert (found["effective_conductivity"], found["lower_bound"], found["written"]) == (0, 0, [])
    assert "no path along x" in found["warnings"][0] and "a.vtu" in found["warnings"][0]
    assert "no path" in report(f"inspect chain.npy {PORES}")["diagnosis"][0]


def test_solve_takes_a_channel(report):
    found = report(f"solve channel.npy {PORES} --tolerance 1e-8 --png a.png --paraview a.vtu --matrix a.mtx")
    assert (found["effective_conductivity"], found["lower_bound"]) == pytest.approx((0.5, 0.5))
    assert (found["fine_cells"], found["porosity"], found["warnings"]) == (16, 19 / 64, [])


@pytest.mark.parametrize(("shape", "more"), [((24, 20), "--refine 2"), ((7, 8, 6), "--block 3")])
def test_solve_and_upscale_join_pores_alike(report, shape, more):
    if COMM.rank == 0:
        np.save("pores.npy", np.random.default_rng(1).random(shape) < (0.7 if len(shape) == 2 else 0.45))
    COMM.barrier()
    line = f"pores.npy {PORES} --size {'3 2 5'[: 2 * len(shape)]}"
    solved = report(f"solve {line} {more} --flow y --tolerance 1e-6")
    found = report(f"upscale {line} --refine {solved['refine']}")
    assert solved["effective_conductivity"] == pytest.approx(found["upper"][1][1], rel=1e-9)
    assert solved["lower_bound"] == pytest.approx(found["lower"][1][1]) and solved["lower_bound"] > 0


def test_inspect_leaves_closed_pores_out(report):
    found = report(f"inspect channel.npy {PORES} --png a.png --paraview a.vtu")
    assert (found["fine_cells"], found["percolates"]) == (16, [True, False])


def test_both_commands_bound_a_checkerboard_alike_and_warn(report):
    solved = report("solve checker.npy --refine 2 --tolerance 1e-7")
    found = report("upscale checker.npy --refine 2")
    assert solved["lower_bound"] < np.sqrt(1000) < solved["effective_conductivity"]
    assert solved["lower_bound"] == pytest.approx(found["lower"][0][0])
    assert solved["effective_conductivity"] == pytest.approx(found["upper"][0][0])
    assert "--refine 4" in found["warnings"][0] and solved["warnings"] == found["warnings"]
    assert "porosity" not in found and "tortuosity" not in found


@pytest.mark.filterwarnings("ignore:The bounds")
def test_a_mesh_gets_a_lower_bound_too(report):
    found = report("solve bar.msh --material sand=1 clay=3 --refine 1 --tolerance 1e-7")
    assert found["lower_bound"] == pytest.approx(1.5) and not found["warnings"]
    found = report("solve bar.msh --field checker.npy --refine 1")
    limits = lod.upscale([[1000, 1], [1, 1000]], size=(2, 1), refine=32)
    assert limits.lower[0, 0] / 10 < found["lower_bound"] < limits.lower[0, 0]
    assert "--refine 2" in found["warnings"][0]


@pytest.mark.filterwarnings("ignore:The bounds")
def test_every_format_holds_the_blocks(report):
    expected = lod.upscale(ROUGH, size=(3, 8, 1), blocks=(3, 2, 2), conditions="periodic")
    line = "upscale rough.npy --xyz --size 3 8 1 --conditions periodic --to 3 2 2 --output"
    for name in ("a.npy", "a.npz", "a.vtu"):
        assert report(f"{line} {name}")["written"] == [name]
    assert report(f"{line} a.GRDECL --png a.png")["blocks"] == [3, 2, 2]
    assert np.load("a.npy") == pytest.approx(expected.tensor)
    with np.load("a.npz") as arrays:
        assert arrays["lower"] == pytest.approx(expected.lower) and arrays["dz"] == pytest.approx([0.4, 0.6])
    for axis, name in enumerate("xyz"):
        field = lod.load_field("a.GRDECL", keyword=f"PERM{name.upper()}")
        assert field.values == pytest.approx(expected.tensor[..., axis, axis])
        assert field.spacing[axis] == pytest.approx(expected.spacing[axis])
        assert lod.read_field("a.npz", keyword=f"k{name}", xyz=True) == pytest.approx(field.values)
    assert Image.open("a.png").format == "PNG"
    if COMM.size == 1:  # meshio reads no more than one piece reliably.
        written = meshio.read("a.vtu")
        index = (written.points[written.cells[0].data].mean(axis=1) / [1, 4, 0.5]).astype(int)
        assert written.cell_data["tensor"][0].reshape(-1, 3, 3) == pytest.approx(expected.tensor[*index.T])


@pytest.mark.parametrize("counts", ["2 1", "2 1 1"])
def test_a_flat_deck_keeps_its_axes(report, folder, counts):
    report(f"upscale flat.grdecl --to {counts} --output a.grdecl")
    text = (folder / "a.grdecl").read_text()
    assert text.startswith("-- Written by lod-fenicsx upscale\nSPECGRID\n 2 1 1 1 F /")
    assert max(map(len, text.splitlines())) <= 132
    for keyword, mean in {"PERMX": 5, "PERMY": 5, "PERMZ": 4}.items():
        assert lod.read_field("a.grdecl", keyword=keyword) == pytest.approx([mean] * 2)


def test_a_deck_warns_of_what_it_cannot_hold(report):
    found = report("upscale slanted.npy --conditions periodic --to 2 2 --output a.grdecl")
    assert "4 blocks have entries off it" in found["warnings"][-1]


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("upscale rough.npy --to 2 2 --output a.npy", 1, "--to takes one entry for each of the 3 axes"),
        ("upscale rough.npy --to 2 9 2 --output a.npy", 1, "4 cells along y"),
        ("upscale rough.npy --to 2 2 2 --output a.txt", 2, ".grdecl"),
        ("upscale rough.npy --to 2 2 2 --output rough.npy", 1, "it is the input"),
        ("upscale rough.npy --refine 100000", 1, "Lower --refine"),
        (f"solve channel.npy {PORES} --interpolation geometric", 1, "--floor"),
    ],
)
def test_a_refusal_is_one_line_before_any_work(run, line, status, cause):
    found, out, err = run(line)
    assert (found, out) == (status, "") and err.count("\n") == 1 and cause in err


@pytest.mark.parametrize("command", ["solve", "upscale"])
def test_a_memory_cap_is_heeded(run, command):
    before = resource.getrlimit(resource.RLIMIT_AS)
    in_use = 1024 * int(kernel_number("/proc/self/status", "VmSize:"))
    resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**30 // COMM.size, before[1]))
    try:
        status, _, err = run(f"{command} slanted.npy --refine 250")
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
    assert status == 1 and "4,000,000" in err and "--refine" in err
