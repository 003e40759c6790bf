"""Meshes as other programs write them, and meshes that are broken."""

from functools import partial

import meshio
import numpy as np
import pytest
import shapes
from commands import summary_or_error
from dolfinx.io import XDMFFile
from mpi4py import MPI
from test_io_meshes import ball, midpoints

import lod_fenicsx as lod
from lod_fenicsx.runtime.parallel import on_root

COMM = MPI.COMM_WORLD


@pytest.fixture
def save(folder, monkeypatch):
    """Takes text, or a mesh of meshio's with the options for writing it."""
    monkeypatch.chdir(folder)

    def save(name, content, *options, **more):
        write = (folder / name).write_text if isinstance(content, str) else None
        on_root(COMM, partial(write, content) if write else partial(content.write, name, *options, **more))
        return name

    return save


@pytest.fixture
def solve(capsys):
    def solve(line):
        found = summary_or_error(capsys, ["solve", *line.split(), "--tolerance", "1e-7"])
        assert isinstance(found, dict), found
        return found

    return solve


def boxes(lower, upper, counts):
    """Points, and quadrilaterals or hexahedra in VTK's order."""
    lines = [np.linspace(*each, n + 1) for *each, n in zip(lower, upper, counts)]
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    nodes, dim = np.arange(points[..., 0].size).reshape(points.shape[:-1]), len(counts)
    corners = nodes[(slice(2),) * dim].ravel("F")[[0, 1, 3, 2, 4, 5, 7, 6][: 2**dim]]
    return points.reshape(-1, dim), nodes[(slice(-1),) * dim].reshape(-1, 1) + corners


def joined(*parts, merge=True):
    points = np.vstack([x for x, _ in parts])
    starts = np.cumsum([0, *(len(x) for x, _ in parts)])
    cells = np.vstack([cells + start for (_, cells), start in zip(parts, starts)])
    if merge:
        points, numbers = np.unique(points.round(12), axis=0, return_inverse=True)
        cells = numbers[cells]
    return meshio.Mesh(points, [("quad" if points.shape[1] == 2 else "hexahedron", cells)])


@pytest.mark.parametrize(
    ("lower", "upper", "counts", "message"),
    [
        ([1, 0], [2, 1], [2, 3], r"touch with nodes that do not match, as at \(1, "),
        ([1, 0], [2, 1], [2, 4], "touch"),
        ([1 + 1e-6, 0.1], [2, 0.2], [1, 1], "touch"),
        ([0.3, 0.3], [0.4, 0.4], [1, 1], r"overlap, as at \(0.3, 0.31"),
        ([0.8, 0.1], [2, 0.7], [1, 1], "overlap"),
        ([0, 0, 1], [1, 1, 2], [3, 3, 1], r"touch.*, 1\)"),
        ([0.2, 0.2, 0.2], [0.6, 0.6, 0.6], [1, 1, 1], "overlap"),
    ],
)
def test_parts_that_are_not_joined_are_named_with_a_place(save, lower, upper, counts, message):
    dim = len(counts)
    path = save("a.vtu", joined(boxes([0] * dim, [1] * dim, [2] * dim), boxes(lower, upper, counts)))
    with pytest.warns(UserWarning, match=message) as caught:
        lod.read_mesh(path)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_narrow_gap_and_a_common_corner_are_no_contact(save):
    square = boxes([0, 0], [1, 1], [2, 2])
    parts = joined(square, boxes([1.01, 0], [2, 0.5], [2, 3]), boxes([-1, 1], [0, 2], [1, 1]))
    assert lod.read_mesh(save("a.vtu", parts)).mesh.topology.index_map(2).size_global == 11


def test_a_fold_is_an_overlap(save):
    points, cells = boxes([0, 0], [1, 1], [4, 4])
    points[12] = 0.95, 0.6
    triangles = meshio.Mesh(points, [("triangle", cells[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3))])
    with pytest.warns(UserWarning, match="overlap where the mesh folds"):
        lod.read_mesh(save("a.vtu", triangles))


@pytest.mark.parametrize(
    ("scale", "noise", "dim"),
    [(1, 1e-7, 2), (1e-6, 1e-4, 2), pytest.param(1e3, 1e-5, 3, marks=pytest.mark.slow)],
)
def test_faces_and_planes_may_be_rounded(save, solve, scale, noise, dim):
    cube = joined(boxes([0] * dim, [1] * dim, [3] * dim))
    points = np.pad(cube.points, [(0, 0), (0, 3 - dim)])
    cube.points = scale * (points + noise * np.random.default_rng(0).uniform(-1, 1, points.shape))
    found = solve(f"{save('a.vtu', cube)} --flow y --refine {5 - 2 * dim + 1}")
    assert (found["lower_bound"], found["effective_conductivity"]) == pytest.approx((1, 1), abs=10 * noise)
    assert not found["warnings"]


def test_a_face_that_is_not_flat_is_not_cut_short_in_silence(save, solve):
    square = joined(boxes([0, 0], [1, 1], [3, 3]))
    square.points[-1, 0] -= 0.02
    assert "x = 1 is not flat: 1 facets" in solve(save("a.vtu", square))["warnings"][0]


@pytest.mark.parametrize(
    ("name", "key", "options"),
    [
        ("a.mesh", "medit:ref", {}),
        ("a.meshb", "medit:ref", {}),
        ("a.vtk", "CellEntityIds", {"binary": False}),
        ("A.VTK", "gmsh:physical", {"file_format": "vtk42"}),
        ("a.vtu", "material", {}),
        ("a.msh4", "gmsh:physical", {"file_format": "gmsh22"}),
        ("a.med", "cell_tags", {}),
        ("a.bdf", "nastran:ref", {}),
        ("a.avs", "avsucd:material", {}),
    ],
)
def test_formats_keep_their_groups(save, name, key, options):
    points, cells = boxes([0, 0], [2, 1], [2, 1])
    blocks, groups = [("line", [[0, 1], [4, 5]]), ("quad", cells)], [np.int32([7, 8]), np.int32([1, 2])]
    data = {key: groups} | ({"gmsh:geometrical": groups} if "msh" in name else {})
    tagged = lod.read_mesh(
        save(name, meshio.Mesh(np.pad(points, [(0, 0), (0, 1)]), blocks, cell_data=data), **options)
    )
    assert midpoints(tagged.mesh, 2, tagged.cells(2)).tolist() == [[1.5, 0.5, 0]]
    assert midpoints(tagged.mesh, 1, tagged.facets(8)).tolist() == [[2, 0.5, 0]]


def test_medit_is_free_in_its_form(save):
    text = (
        "MeshVersionFormatted 1\n# Vertices of a square\nDimension\n2\n\nVertices 4\n0 0 1 1E0 0 1\n"
        "1 1 1\n0 1 1\nRequiredEdges 1 1\nEdges\n\n1\n2 3 5\nCorners 1 1\nTetrahedra 0\n"
        " Triangles\n2\n1 2 3 0\n1 3 4 6\nEnd\n"
    )
    tagged = lod.read_mesh(save("a.mesh", text))
    assert (list(tagged.cell_groups), list(tagged.facet_groups)) == ([0, 6], [5])
    with pytest.raises(ValueError, match="cut short"):
        lod.read_mesh(save("b.mesh", text[:-12]))


BRICK = "\n".join(f"{10 * n}, {x}, {y}, {z}" for n, (x, y, z) in enumerate(np.ndindex(3, 2, 2), 1))
ABAQUS = """*Heading
Two bricks, 1 by 1
*Part, name=Bar
*Include, input=nodes.inc
*Element, type=DC3D8, elset=Steel
** The first
7, 10, 50, 70, 30,
   20, 60, 80, 40
*ELEMENT,
 TYPE=C3D8R, ELSET="Foam"
9, 50, 90, 110, 70, 60, 100, 120, 80
*Elset, elset=all
steel, FOAM
*End Part
*Assembly, name=Assembly
*Instance, name=Bar-1, part=Bar
0., 5., 0.
0., 5., 0., 0., 5., 1., 90.
*End Instance
*Nset, nset=hot, instance=Bar-1, generate
10, 40, 10
*Elset, elset=_cold_S4, internal, instance=Bar-1
9,
*Surface, type=ELEMENT, name=cold
_cold_S4, S4
*End Assembly
*Step
*Node Print
NT
*End Step
"""


def test_abaqus_has_parts_sets_and_surfaces(save, solve):
    save("nodes.inc", "*Node\n" + BRICK)
    tagged = lod.read_mesh(save("a.inp", ABAQUS))
    assert list(tagged.cell_groups.values()) == ["Steel", "Foam", "all"]
    assert midpoints(tagged.mesh, 2, tagged.facets("cold")) == pytest.approx(np.array([[-0.5, 7, 0.5]]))
    found = solve("a.inp --material steel=3 foam=1 --dirichlet hot=4 cold=0 --refine 0")
    assert found["outflow"] == pytest.approx({"hot": -3, "cold": 3})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("C3D8R", "COH3D8", "type 'COH3D8' are not read"),
        ("9, 50, 90,", "9, 50,", "need 8 nodes"),
        ("9, 50, 90,", "9, 50, 91,", "node or element 91"),
        ("steel, FOAM", "iron", "'iron' is used before"),
        ("*End Part", "*Ngen\n10, 50\n*End Part", "NGEN is not read"),
        ("*End Part", "*Elcopy, old set=Foam, element shift=9\n*End Part", "ELCOPY is not read"),
        ("nodes.inc", "a.inp", "levels"),
    ],
)
def test_abaqus_files_are_refused_by_their_cause(save, old, new, message):
    save("nodes.inc", "*Node\n" + BRICK)
    with pytest.raises(ValueError, match=message):
        lod.read_mesh(save("a.inp", ABAQUS.replace(old, new)))


def test_a_table_may_be_called_inp(save, solve):
    assert solve(save("k.inp", "1 3\n1 3\n"))["effective_conductivity"] == pytest.approx(1.5)


@pytest.mark.slow
def test_straight_cells_of_second_order_lose_nothing(save, solve):
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
    points = np.vstack([corners[[[0, 1], [1, 2], [2, 0], [2, 3], [3, 0]]].mean(axis=1), corners])
    cells = [("triangle6", [[5, 6, 7, 0, 1, 2], [5, 7, 8, 2, 3, 4]]), ("line3", [[5, 8, 4], [6, 7, 1]])]
    square = meshio.Mesh(points, cells, cell_sets={"in": [[], [0]], "out": [[], [1]]})
    assert solve(f"{save('a.inp', square)} --dirichlet in=2 out=0")["outflow"]["out"] == pytest.approx(2)
    assert solve("a.inp --interpolation geometric")["lower_bound"] == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "facet_kind", "refine"), [("triangle", "line", ""), ("tetrahedron", "triangle", "--refine 0")]
)
def test_curved_cells_are_solved_on(save, solve, kind, facet_kind, refine):
    """With a unit source in the unit ball, u is (1 − r²)/2d. Straight cells miss the flow by 2.6% or more."""
    found = solve(f"{save('a.msh', ball(kind, facet_kind))} --source 1 --dirichlet 2=0 {refine} --png a.png")
    dim, volume = (2, np.pi) if kind == "triangle" else (3, 4 * np.pi / 3)
    assert found["outflow"]["2"] == pytest.approx(volume, rel=2e-3)
    assert found["energy"] == pytest.approx(volume / dim / (dim + 2), rel=5e-3)


@pytest.mark.slow
def test_a_box_with_curved_cells_inside_has_an_effective_conductivity(save, solve):
    def swirl(x):
        return x + 0.5 * (x * (1 - x)).prod(axis=1, keepdims=True)

    square = shapes.box("quadrilateral", 3, 2, swirl)
    with XDMFFile(COMM, "a.xdmf", "w") as file:
        file.write_mesh(square)
    found = solve("a.xdmf --material 7")
    assert found["effective_conductivity"] == pytest.approx(7) and found["lower_bound"] is None


def test_a_body_that_was_meshed_twice_overlaps(save):
    twice = joined(boxes([0, 0], [1, 1], [2, 2]), boxes([0, 0], [1, 1], [3, 3]))
    twice.points += [500_000, 6_000_000]
    with pytest.warns(UserWarning, match=r"overlap, as at \(500000, 6000000.0\d\)"):
        lod.read_mesh(save("a.vtu", twice))


def test_a_rounded_face_of_a_boundary_layer_is_not_cut_short_in_silence(save, solve):
    cube = joined(boxes([0, 0, 0], [0.9999, 1, 1], [2, 3, 1]), boxes([0.9999, 0, 0], [1, 1, 1], [1, 3, 1]))
    assert not solve(f"{save('a.vtu', cube)} --refine 0")["warnings"]
    cube.points[-4:, 0] -= 3e-5
    assert "x = 1 is not flat: 2 facets" in solve(f"{save('a.vtu', cube)} --refine 0")["warnings"][0]


def test_abaqus_keywords_may_have_their_rows_in_other_files(save):
    save("nodes.inc", BRICK)
    save("foam.inc", row := "9, 50, 90, 110, 70, 60, 100, 120, 80")
    text = ABAQUS.replace("*Include,", "*Node, nset=every,").replace(row, "")
    text = text.replace("TYPE=C3D8R,", 'input="foam.inc", TYPE=C3D8R,')
    tagged = lod.read_mesh(save("a.inp", text))
    assert midpoints(tagged.mesh, 3, tagged.cells("foam")) == pytest.approx(np.array([[-0.5, 6.5, 0.5]]))
    with pytest.raises(ValueError, match="cylindrical"):
        lod.read_mesh(save("a.inp", text.replace("nset=every", "system=C")))


def test_bare_bulk_data_is_read_unless_it_points_elsewhere(save):
    text = (
        "$ A triangle\nGRID,1,0,0.,0.,0.\nGRID,2,0,3.,0.,0.\nGRID,3,0,0.,6.,0.\nctria3,1,5,1,2,3\nENDDATA\n"
    )
    tagged = lod.read_mesh(save("a.bdf", text))
    assert midpoints(tagged.mesh, 2, tagged.cells(5)).tolist() == [[1, 2, 0]]
    for wrong, cause in (
        (text.replace("GRID,3,0", "GRID,3,7"), "local systems"),
        ("INCLUDE 'more.bdf'\n" + text, "INCLUDE is not read"),
        ("BEGIN BULK\n", "no GRID"),
    ):
        with pytest.raises(ValueError, match=cause):
            lod.read_mesh(save("a.bdf", wrong))


def test_a_binary_vtk_file_may_end_with_its_last_value(save, folder):
    points, cells = boxes([0, 0], [2, 1], [2, 1])
    points, data = np.pad(points, [(0, 0), (0, 1)]), {"part": [np.int32([1, 2])]}
    path = folder / save("a.vtk", meshio.Mesh(points, [("quad", cells)], cell_data=data), "vtk42")
    on_root(COMM, lambda: path.write_bytes(path.read_bytes().removesuffix(b"\n")))
    assert list(lod.read_mesh(path).cell_groups) == [1, 2]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.filterwarnings("ignore:.*overlap")
def test_twisted_and_flat_cells_are_named_with_a_place(save, dim):
    cell = joined(boxes([0] * dim, [1] * dim, [1] * dim))
    nodes = cell.cells[0].data
    nodes[0, [0, 1]] = nodes[0, [1, 0]]
    with pytest.warns(UserWarning) as caught:
        lod.read_mesh(save("a.vtu", cell))
    assert "1 cells are twisted or not convex, as at (0.5, 0.5" in str(caught[0].message)
    points = np.vstack([np.zeros(dim), np.eye(dim), np.full(dim, 1 / dim)])
    simplices = [("triangle" if dim == 2 else "tetra", [np.arange(dim + 1), np.arange(1, dim + 2)])]
    with pytest.warns(UserWarning, match="1 cells have no volume"):
        lod.read_mesh(save("a.vtu", meshio.Mesh(points, simplices)))


def test_cells_that_meshio_passes_over_leave_no_hole(save, folder):
    path = folder / save("a.vtu", joined(boxes([0, 0], [2, 1], [2, 1])), binary=False)
    text = on_root(COMM, path.read_text)
    with pytest.raises(ValueError, match="1 cells are of kinds that meshio cannot read"):
        lod.read_mesh(save("b.vtu", text.replace("\n9\n9\n", "\n9\n6\n")))


@pytest.mark.parametrize("conditions", ["fixed", "linear", "periodic"])
def test_a_unit_cell_may_have_a_rounded_face(save, capsys, conditions):
    square = joined(boxes([0, 0], [1, 1], [4, 4]))
    square.points[-3:, 0] -= 1e-3
    line = f"upscale {save('a.vtu', square)} --material 2 --conditions {conditions}"
    found = summary_or_error(capsys, line.split())
    assert found["tensor"] == pytest.approx(2 * np.eye(2), abs=1e-8) and not found["warnings"]
