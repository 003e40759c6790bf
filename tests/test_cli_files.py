"""The command uses what its files hold, or says that it does not."""

import meshio
import numpy as np
import pytest
from commands import summary_or_error
from mpi4py import MPI

from lod_fenicsx.runtime.parallel import on_root

COMM = MPI.COMM_WORLD
LAYERS = "DIMENS\n2 2 2 /\nDZ\n4*1 4*9 /\nPERMX\n4*1000 4*10 /\n"
TEXTS = {
    "layers.grdecl": LAYERS,
    "tensor.grdecl": LAYERS + "PERMY\n8*50 /\nPERMZ\n8*2 /\n",
    "section.grdecl": "DIMENS\n2 1 2 /\nPERMX\n4*100 /\nPERMY\n4*0 /\nPERMZ\n4*3 /\n",
    "drape.grdecl": "DIMENS\n2 1 4 /\nDZ\n1 .5 0 .5 2*.001 2*1 /\nPERMX\n2*1 0 1 2*1e-3 2*1 /\n",
    "pores.grdecl": "DIMENS\n2 2 1 /\nPERMX\n4*1 /\nPORO\n0 3*0.2 /\n",
    "holes.asc": "ncols 2\nnrows 3\ncellsize 10\nNODATA_value 7\n1 1\n1 1\n7 7\n",
    "greys.csv": "10,20,110,120\n0,99,100,255\n",
}


def write_files():
    for name, text in TEXTS.items():
        with open(name, "w") as file:
            file.write(text)
    # A strip of 300 squares, of which the left third is sand. The first group's name is that of the rest.
    points = np.array([[x, y, 0] for x in range(301) for y in (0, 1)], float)
    quads = np.array([[n, n + 2, n + 3, n + 1] for n in range(0, 600, 2)])
    is_sand = np.arange(300) < 100
    values = {"zone": 1 + is_sand, "K": np.where(is_sand, 4.5, 1.5), "ky": np.full(300, 0.5)}
    order = np.random.default_rng(0).permutation(300)
    data = {name: [column[order]] for name, column in values.items()}
    meshio.Mesh(points, [("quad", quads[order])], cell_data=data).write("strip.xdmf")
    tags = [[1], [2, 3]]
    meshio.Mesh(
        points[:6],
        [("line", [[0, 1]]), ("quad", quads[:2])],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"(default)": [1, 1], "sand": [2, 2]},
    ).write("named.msh", "gmsh22", binary=False)
    curved = [[0, 0], [2, 0], [0, 2], [1, 0], [1.2, 1.2], [0, 1.0]]
    meshio.Mesh(curved, [("triangle6", [list(range(6))])]).write("curved.xdmf")


@pytest.fixture
def run(folder, monkeypatch, capsys):
    """A function from a command line to its summary, or else its error."""
    monkeypatch.chdir(folder)
    on_root(COMM, write_files)
    return lambda line: summary_or_error(capsys, line.split())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "expected", "keyword"),
    [
        ("tensor.grdecl --flow z", 2, "PERMX, PERMY, PERMZ"),
        ("tensor.grdecl --flow y --layer 1", 50, "PERMX, PERMY"),
        ("tensor.grdecl --flow y --keyword PERMX", 109, "PERMX"),
        ("section.grdecl --flow z", 3, "PERMX, PERMZ"),
        ("layers.grdecl --size 20 20 1", 109, "PERMX"),
        ("holes.asc --floor 1e-9", 2 / 3, None),
        ("holes.asc --keep-nodata", 3, None),
        ("greys.csv --phases 0..99=1 100..0xFF=3", 1.5, None),
        ("strip.xdmf --keyword k --refine 1", 3 / (1 / 4.5 + 2 / 1.5), "k"),
        ("strip.xdmf --keyword zone --phases 1=2 2=1 --refine 0", 1.5, "zone"),
        ("strip.xdmf --diagonal K ky --flow y --refine 1", 0.5, "K, ky"),
    ],
)
def test_effective_conductivities(run, line, expected, keyword):
    found = run(f"solve {line} --tolerance 1e-8")
    assert found["effective_conductivity"] == pytest.approx(expected, rel=1e-6)
    assert found.get("keyword") == keyword


def test_a_thin_barrier_holds_and_a_cell_of_no_thickness_is_none(run):
    found = run("solve drape.grdecl --flow z --tolerance 1e-8")
    assert found["effective_conductivity"] == pytest.approx(2.001 / 3, rel=1e-6)
    assert "fitted by boxes" in found["warnings"][0]


@pytest.mark.parametrize(("options", "unused"), [("", "zone, K, ky"), ("--material 1=1 2=5", "K, ky")])
def test_cell_values_that_are_not_used_are_named(run, options, unused):
    found = run(f"inspect strip.xdmf --refine 0 {options}")
    assert found["cell_values"] == "zone, K, ky"
    assert f"the cell values {unused} are not used; --keyword" in found["warnings"][0]


def test_a_group_may_have_the_name_of_the_rest(run):
    found = run("solve named.msh --dirichlet (default)=1 --robin 1,0 --refine 1 --tolerance 1e-8")
    assert found["outflow"].keys() == {"(default)", "((default))"}
    assert found["outflow"]["((default))"] == pytest.approx(-found["outflow"]["(default)"])
    assert found["outflow"]["(default)"] < 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve pores.grdecl", "inactive (PORO)"),
        ("solve holes.asc", "--keep-nodata"),
        ("solve greys.csv --phases 0..100=1 100..255=2", "overlap"),
        ("solve greys.csv --phases 0...255=1", "0..99=1"),
        ("solve strip.xdmf --keyword perm", "the file has zone, K, ky"),
        ("solve strip.xdmf --keyword K --material 1", "both give the conductivity"),
        ("solve strip.xdmf --keyword zone --phases 1=0 2=1", "--floor"),
        ("solve strip.xdmf --floor 1", "--keyword"),
        ("solve curved.xdmf --interpolation geometric", "curved cells"),
        ("upscale named.msh", "named.msh is a mesh"),
        ("upscale greys.csv --to 1 1", "--to needs --output"),
        ("upscale greys.csv --output a.npy", "--output needs --to"),
    ],
)
def test_refusals_name_the_cause(run, line, message):
    assert message in run(line)


def test_upscale_replaces_its_own_deck_but_no_other(run):
    for _ in range(2):
        assert run("upscale tensor.grdecl --to 1 1 1 --output coarse.grdecl")["written"] == ["coarse.grdecl"]
    assert "another program's" in run("upscale tensor.grdecl --to 1 1 1 --output layers.grdecl")


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        ("solve tensor.grdecl --layer x=0 --flow y", "along the file's z"),
        ("solve greys.csv --shape 2 4 --floor 1", "--shape as 4 x 2"),
    ],
)
def test_axes_that_may_be_mixed_up_warn(run, line, warning):
    assert warning in " ".join(run(line)["warnings"])
