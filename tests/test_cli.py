"""The command, against layered media, exact solutions and a direct solve."""

import ast
import json
import re
import warnings
from pathlib import Path

import meshio
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg
from mpi4py import MPI
from PIL import Image

import lod_fenicsx as lod
from lod_fenicsx.cli import commands, console, defaults, main, options, pictures
from lod_fenicsx.interpolation.operators import NAMED

COMM = MPI.COMM_WORLD


@pytest.fixture(autouse=True)
def files(folder, monkeypatch):
    """Small inputs, in the working folder."""
    monkeypatch.chdir(folder)
    if COMM.rank == 0:
        np.save("rough.npy", rough())
        np.save("holes.npy", np.where(np.arange(rough().size).reshape(rough().shape) == 50, 0, rough()))
        np.save("logs.npy", np.log10(rough()))
        Image.fromarray(np.tile(np.uint8([10, 20, 200, 250]), (6, 3))).save("stripes.png")
        (np.arange(1.0, 5)[:, None, None] * np.ones((4, 3, 5))).astype(">f4").tofile("layers.raw")
        (folder / "comma.csv").write_text("1,500;3,000\n1,500;3,000\n")
        (folder / "deck.grdecl").write_text(
            "DIMENS\n4 1 2 /\nDX\n2*1 2*3 2*1 2*3 /\nDZ\n4*1 4*3 /\nMULTX\n8*1 /\n"
            "PERMX\n4*2 4*6 /\nPERMY\n8*99 /\nPERMZ\n4*1 4*9 /\n"
        )
        write_bar("bar.msh")
        write_bar("ramp.msh", slope=0.75)
    COMM.barrier()


def rough():
    return 10 ** np.random.default_rng(0).uniform(-2, 2, (24, 20))


def write_bar(path, slope=0):
    """[0, 2] x [0, 1], with sand left of x = 1 and clay right of it. The group "ends" overlaps two others."""
    points = [[x / 2, y / 2, slope * y / 2] for x in range(5) for y in range(3)]
    quads = [[n, n + 3, n + 4, n + 1] for n in range(12) if n % 3 < 2]
    groups = {1: (0, 1), 2: (12, 13), 3: (6, 7), 4: (0, 1, 12, 13)}
    lines = [[n, n + 1] for starts in groups.values() for n in starts]
    tags = [[number for number, starts in groups.items() for _ in starts], [5] * 4 + [6] * 4]
    names = {"left": 1, "right": 2, "seam": 3, "ends": 4, "sand": 5, "clay": 6}
    meshio.Mesh(
        points,
        [("line", lines), ("quad", quads)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name: [number, 1 + (number > 4)] for name, number in names.items()},
    ).write(path, "gmsh22", binary=False)


def direct_conductivity(k):
    """Along x, with bilinear unit squares."""
    stiffness, mass = np.array([[1, -1], [-1, 1]]), np.array([[2, 1], [1, 2]]) / 6
    nx, ny = k.shape
    nodes = np.arange((nx + 1) * (ny + 1)).reshape(nx + 1, -1)
    cells = nodes[:-1, :-1].reshape(-1, 1) + [0, 1, ny + 1, ny + 2]
    entries = np.outer(k, np.kron(stiffness, mass) + np.kron(mass, stiffness))
    K = sp.csr_array((entries.ravel(), (np.repeat(cells, 4, axis=1).ravel(), np.tile(cells, 4).ravel())))
    u, free = (nodes.ravel() <= ny) * 1.0, nodes[1:-1].ravel()
    u[free] = scipy.sparse.linalg.spsolve(K[free][:, free], -(K @ u)[free])
    return u @ K @ u * nx / ny


@pytest.fixture
def run(capfd):
    """The status, and what all ranks together wrote to stdout and to stderr."""

    def run(line):
        capfd.readouterr()
        status = main(line.split())
        assert COMM.allgather(status) == [status] * COMM.size
        return status, *(COMM.allreduce(text) for text in capfd.readouterr())

    return run


@pytest.fixture
def report(run):
    def report(line):
        status, out, err = run(line + " --json")
        assert status == 0, err
        return json.loads(out)

    return report


def test_the_default_tolerance_is_met_and_the_error_estimated(report):
    found = report("solve rough.npy --xyz --block 4")
    excess = found["effective_conductivity"] / direct_conductivity(rough()) - 1
    assert 0 < excess < 1e-4
    assert found["estimated_error"] == pytest.approx(np.sqrt(excess), rel=0.1)
    assert found["size_from"] == "cells of side 1"


def test_the_error_before_iteration_is_that_without_a_tolerance(report):
    line, exact = (
        "solve rough.npy --xyz --interpolation scott-zhang -k 1 --block 4",
        direct_conductivity(rough()),
    )
    rough_answer, iterated = report(line + " --tolerance none"), report(line + " --tolerance 1e-5")
    true_error = np.sqrt(rough_answer["effective_conductivity"] / exact - 1)
    assert true_error > 1e-2 and rough_answer["iterations"] == 0
    assert iterated["error_before_iteration"] == pytest.approx(true_error, rel=0.05)
    assert iterated["effective_conductivity"] == pytest.approx(exact, rel=1e-9)
    assert (iterated["coarse_cells"], iterated["layers"]) == (30, 1)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("stripes.png --threshold 100 --phases 0=1 1=3", 1.5),
        ("stripes.png --phases 10=1 20=1 200=0 0xFA=5 --floor 0.5 --flow y --size 7 2", 7.5 / 4),
        ("stripes.png --box 0 2 1 5 --refine 3", 40 / 3),
        ("stripes.png --box 0 2 1 2", 40 / 3),
        ("comma.csv --decimal ,", 2),
        ("deck.grdecl", (2 + 3 * 6) / 4),
        ("deck.grdecl --size 1 1", (2 + 3 * 6) / 4),
        ("deck.grdecl --keyword PERMZ --flow y", 4 / (1 + 3 / 9)),
        ("deck.grdecl --diagonal PERMX PERMY PERMZ --flow z", 4 / (1 + 3 / 9)),
        ("layers.raw --shape 5 3 4 --dtype >f4 --flow z", 4 / (1 + 1 / 2 + 1 / 3 + 1 / 4)),
        ("layers.raw --shape 5 3 4 --dtype >f4 --layer 2 --size 1 2 3", 3),
        ("layers.raw --shape 5 3 4 --dtype >f4 --layer y=1", 2.5),
        ("logs.npy --xyz --log 10 --box 2 14 3 11", direct_conductivity(rough()[2:14, 3:11])),
        ("bar.msh --material sand=1 6=3 --refine 1", 1.5),
        ("bar.msh --material clay=3 1 --flow y --refine 1", 2),
        ("bar.msh --field comma.csv --decimal , --refine 1", 2),
        ("bar.msh --field deck.grdecl --keyword PERMX --refine 1", 5),
    ],
)
def test_effective_conductivity(report, line, expected):
    found = report(f"solve {line} --tolerance 1e-6")
    assert found["effective_conductivity"] == pytest.approx(expected, 1e-9)
    is_layered = "logs" not in line
    assert (
        found["lower_bound"] == pytest.approx(expected, 1e-9)
        if is_layered
        else found["lower_bound"] < expected
    )


@pytest.mark.slow
def test_conditions_and_sources_on_groups(report):
    line = "solve bar.msh --material sand=1 clay=4 --refine 2 --tolerance 1e-9 "
    found = report(line + "--neumann left=3 --robin right=2,-1e1")
    assert found["outflow"] == pytest.approx({"left": -3, "right": 3})
    assert found["solution_range"] == pytest.approx([-8.5, -8.5 + 3 / 4 + 3])
    found = report(line + "--dirichlet seam=1 ends=0")
    assert found["outflow"] == pytest.approx({"seam": -5, "ends": 5})
    found = report(line + "--dirichlet 1=0 --source clay=2")
    assert found["outflow"] == pytest.approx({"1": 2})
    assert found["solution_range"] == pytest.approx([0, 2 + 1 / 4])
    assert report(line + "--dirichlet 0 --source 1")["outflow"] == pytest.approx({"(default)": 2})


def test_outputs(report):
    found = report(
        "solve deck.grdecl --keyword PERMX --paraview out/a.vtu --png out/a.png --matrix out/a.mtx"
    )
    matrix = scipy.io.mmread("out/a.mtx", spmatrix=False).toarray()
    assert matrix.shape == (found["basis_functions"],) * 2 and matrix.diagonal().min() > 0
    assert np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix).min() > -1e-12
    assert Image.open("out/a.png").format == "PNG"
    if COMM.size == 1:  # meshio reads no more than one piece reliably.
        written = meshio.read("out/a.vtu")
        assert written.point_data["solution"] == pytest.approx(1 - written.points[:, 0] / 8, abs=1e-2)
        assert written.cell_data["flux"][0][:, 0] == pytest.approx(
            written.cell_data["coefficient"][0] / 8, 0.05
        )


def test_a_failed_run_leaves_older_outputs_whole(run, folder, monkeypatch):
    def fail(file, *_, **__):
        file.write(b"half")
        raise OSError("No space left on device")

    if COMM.rank == 0:
        (folder / "a.mtx").write_text("older")
    monkeypatch.setattr(scipy.io, "mmwrite", fail)
    status, out, err = run("solve stripes.png --matrix a.mtx --quiet")
    assert (status, out, err) == (1, "", "lod-fenicsx: error: No space left on device\n")
    assert (folder / "a.mtx").read_text() == "older" and not list(folder.glob(".*"))


def test_inspect_solves_nothing_and_keeps_floored_cells_out_of_the_threshold(report, monkeypatch):
    monkeypatch.delattr(commands, "LinearProblem")
    found = report("inspect holes.npy --floor 1e-9 --png seen.png")
    assert (found["shape"], found["floored_cells"]) == ([20, 24], 1)
    assert found["contrast"] == pytest.approx(rough().max() / 1e-9)
    assert found["high_from"] == pytest.approx(np.sqrt(rough().min() * rough().max()))
    assert found["high_share"] == pytest.approx(np.mean(np.load("holes.npy") >= found["high_from"]))
    assert Image.open("seen.png").format == "PNG"


def test_a_surface_takes_conditions_and_can_be_inspected(report):
    found = report("solve ramp.msh --dirichlet left=1 right=0 --refine 1 --tolerance 1e-9")
    assert found["outflow"]["right"] == pytest.approx(1.25 / 2)  # its width over its length
    assert report("inspect ramp.msh --refine 1")["fine_cells"] == 32


@pytest.mark.parametrize("files_given", ["stripes.png", "bar.msh --field stripes.png"])
def test_inspect_shows_labels_that_have_no_conductivity_yet(report, files_given):
    found = report(f"inspect {files_given} --phases 10=1")
    assert found["phase_shares"] == {"10": 0.25, "20": 0.25, "200": 0.25, "250": 0.25}
    assert "--phases" in found["diagnosis"][0]
    assert found["sketch"][0][0] + found["sketch"][0][-1] == ".@"


def test_inspect_shows_a_mesh_and_a_volume(report):
    found = report("inspect bar.msh --material sand=1 clay=3 --refine 1")
    assert found["cell_groups"] == {"5": "sand", "6": "clay"}
    assert set(found["sketch"]) == {"." * 28 + "@" * 28}
    assert report("inspect layers.raw --shape 5 3 4 --dtype >f4 --png cut.png")["value_range"] == [1, 4]


def test_summary_progress_and_warnings_come_once(run):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        status, out, err = run("solve deck.grdecl --diagonal PERMX PERMY PERMZ --tolerance 1e-8")
    assert status == 0 and out.count("effective conductivity  5\n") == 1 and "the file's spacing" in out
    warning, progress = err.splitlines()
    assert warning.startswith("lod-fenicsx: warning: deck.grdecl") and "MULTX" in warning
    assert progress.startswith("Solving")
    assert run("--version") == (0, f"lod-fenicsx {lod.__version__}\n", "")
    assert run("solve --help")[1].count("usage:") == 1


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("", 2, "required"),
        ("solve rough.npy --flow w", 2, "--flow"),
        ("solve rough.npy --phases 1=2 1=3", 2, "twice"),
        ("solve rough.npy --phases 0xZZ=2", 2, "'0xZZ' is not a finite number"),
        ("inspect rough.npy --phases 1=2 --log 10", 2, "leave one out"),
        ("solve rough.npy --size 1 nan", 2, "--size"),
        ("solve rough.npy --dirichlet 0", 2, "mesh"),
        ("solve rough.npy --paraview a.xdmf", 2, ".vtu"),
        ("solve bar.msh --floor 1", 2, "--field"),
        ("solve bar.msh --source 1", 2, "--dirichlet"),
        ("solve shape.csv", 1, ": shape.csv: No such file"),
        ("solve layers.raw", 1, "give --shape"),
        ("solve holes.npy", 1, "1 is zero; give a small positive --floor"),
        ("solve logs.npy", 1, "--log if"),
        ("solve deck.grdecl --size 1 2 3 4", 1, "--size"),
        ("solve deck.grdecl --box 0 1 0", 1, "--box"),
        ("solve deck.grdecl --refine 1000000", 1, "--refine"),
        ("solve rough.npy --flow z", 1, "--flow z"),
        ("solve rough.npy --png rough.npy/a.png", 1, "Cannot write"),
        ("solve stripes.png --png stripes.png", 1, "it is the input"),
        ("solve ramp.msh", 1, "no effective conductivity"),
        ("solve ramp.msh --dirichlet left=1 --png a.png", 1, "use --paraview"),
        ("inspect ramp.msh --field comma.csv --decimal ,", 1, "use --material"),
        ("solve bar.msh --material rock=1", 1, "sand (5), clay (6)"),
        ("solve bar.msh --material sand=1", 1, "4 cells have no conductivity (clay)"),
        ("solve bar.msh --dirichlet left=0 --neumann seam=1", 1, "inside"),
        ("solve bar.msh --dirichlet left=0 --neumann 1=1", 1, "two values"),
        ("solve bar.msh --dirichlet ends=0 --neumann left=1", 1, "no facet"),
    ],
)
def test_a_refusal_is_one_line_before_any_work(run, line, status, cause):
    found, out, err = run(line)
    assert (found, out) == (status, "")
    assert err.startswith("lod-fenicsx: error: ") and err.count("\n") == 1 and cause in err


@pytest.mark.parametrize("name", NAMED)
def test_operators_are_the_librarys_with_the_threshold_given(run, monkeypatch, name):
    def stop(*_, interpolation, **__):
        used.append(interpolation)
        raise RuntimeError

    used = []
    monkeypatch.setattr(commands, "LinearProblem", stop)
    run(f"solve stripes.png --interpolation {name} --high-from 7")
    geometric = {"geometric": lod.Geometric(1 / 4, 7), "geometric-full": lod.Geometric(1, 7)}
    assert used == [geometric.get(name, NAMED[name])]


def messages(folder):
    """The texts in the package's code, without docstrings, and with 1 for each value filled in."""
    package = Path(lod.__file__).parent
    for path in set((package / folder).rglob("*.py")) - set(package.glob("cli/*.py")):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in set(nodes) - docstrings:
            if isinstance(node, ast.JoinedStr):
                yield "".join(part.value if isinstance(part, ast.Constant) else "1" for part in node.values)
            elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                yield node.value


def test_every_flag_is_real_and_stands_for_an_argument_in_a_message():
    named = {quoted.rsplit("=", 1)[0] for text in messages(".") for quoted in text.split("`")[1::2]}
    known = {name for command in ("solve", "upscale") for name in vars(options.parse([command, "a.npy"]))}
    assert console.FLAGS.keys() <= named
    for flag in re.findall(r"--([\w-]+)", " ".join(console.FLAGS.values())):
        assert flag.replace("-", "_") in known


def test_arguments_become_flags_with_their_values():
    message = (
        'Use `interpolation="spectral"`, `interpolation=lod.Geometric(threshold=3e-02)` or\n `layers`: `x=1`'
    )
    assert console.respell(message) == "Use --interpolation spectral, --high-from 3e-02 or --layers: `x=1`"


def test_no_reader_names_a_python_argument_to_the_commands_user():
    assert not [text for text in messages("io") if re.search(r"`\w+`", console.respell(text))]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "is_nested", "layers"),
    [
        ("rough.npy", False, 0),
        ("rough.npy --block 4", True, 2),
        ("layers.raw --shape 5 3 4 --dtype >f4 --phases 1..4=1", True, 1),
        ("rough.npy -k 1", True, 1),
        ("rough.npy --tolerance none", True, 2),
        ("rough.npy --matrix a.mtx", True, 2),
        ("bar.msh", False, 0),
        ("bar.msh --refine 0 --tolerance none", False, 2),
        ("bar.msh --refine 0 --interpolation scott-zhang", True, 2),
    ],
)
def test_one_mesh_is_used_unless_an_option_is_about_the_basis(report, monkeypatch, line, is_nested, layers):
    def watched(*forms, **given):
        used.update(given)
        return lod.LinearProblem(*forms, **given)

    used = {}
    monkeypatch.setattr(commands, "LinearProblem", watched)
    monkeypatch.setattr(defaults, "FEW_CELLS", 400)
    found = report(f"solve {line}")
    assert (used["coarse_mesh"] is not None, used["layers"], found["layers"]) == (is_nested, layers, layers)
    if "rough" in line:
        assert found["subdomains"] == found["coarse_cells"] and len(found["block"]) == 2
        assert found["effective_conductivity"] == pytest.approx(direct_conductivity(rough().T[:, ::-1]), 1e-3)
    else:
        assert found["effective_conductivity"] == pytest.approx(1, 1e-4)


def test_a_section_of_a_volume_holds_the_values():
    line = "solve layers.raw --shape 5 3 4 --dtype >f4 --flow z"
    model = commands.read(options.parse(line.split())).model()
    section = pictures.cut_function(model, model.coefficient)
    assert section.axes == "xz"
    assert (section.values == np.repeat([1, 2, 3, 4], 32)).all()


def test_blocks_stay_affordable_and_follow_the_cells_aspect():
    def block(shape, widths):
        return defaults.block(np.ones(shape, np.int8), [np.full(n, h) for n, h in zip(shape, widths)], 1)

    assert 1000 < 3000 * 2000 / np.prod(block((3000, 2000), (1, 1))) < 10_000
    x, y, z = block((60, 220, 85), (20, 10, 2))
    assert x < y < z and 5**3 <= x * y * z <= 8**3
