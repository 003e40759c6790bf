from xml.etree import ElementTree

import basix.ufl
import meshio
import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI
from problems import COMM, interpolated
from shapes import CELLS, bend, box, tensor_product_cell, tensor_product_element

from lod_fenicsx.meshing import meshes_from_array
from lod_fenicsx.results.paraview import write_paraview
from lod_fenicsx.results.series import write_series
from lod_fenicsx.runtime.files import check_writable, replacing
from lod_fenicsx.runtime.parallel import on_root


def named(mesh, element, field, name="f"):
    function = interpolated(mesh, field, element)
    function.name = name
    return function


def read_pieces(path):
    """meshio keeps only the last piece's cells, so each piece is handed to it as a file of its own."""
    head, *pieces = path.read_text().removesuffix("</UnstructuredGrid>\n</VTKFile>\n").split("<Piece ")
    head = head.replace('version="2.2"', 'version="1.0"')
    for piece in pieces:
        single = path.with_name(f"piece{COMM.rank}.vtu")
        single.write_text(f"{head}<Piece {piece}</UnstructuredGrid></VTKFile>")
        yield meshio.read(single)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_another_reader_finds_the_values_in_their_places(folder, cell):
    if cell in ("triangle", "quadrilateral"):
        mesh = dmesh.create_unit_square(COMM, 3, 2, dmesh.CellType[cell])
    else:
        mesh = dmesh.create_unit_cube(COMM, 3, 2, 2, dmesh.CellType[cell])
    mesh.geometry.x[:, 0] = np.abs(mesh.geometry.x[:, 0] - 1 / 3) + 1  # Folded, to have both orientations.
    d, name = mesh.topology.dim, 'α <b> & "c"/d'
    write_paraview(
        folder / "new folder" / "u.vtu",
        named(mesh, ("Lagrange", 1), lambda x: x[0] + 10 * x[1], name),
        vector=named(mesh, ("Lagrange", 1, (d,)), lambda x: x[:d]),
        tensor=named(mesh, ("DG", 0, (d, d)), lambda x: np.outer(np.arange(d * d), x[0])),
    )
    tensor = np.pad(np.arange(d * d).reshape(d, d), (0, 3 - d)).ravel()
    count = 0
    for piece in read_pieces(folder / "new folder" / "u.vtu"):
        corners = piece.points[piece.cells[0].data]
        count += len(corners)
        np.testing.assert_allclose(piece.point_data[name], piece.points @ [1, 10, 0], atol=1e-13)
        np.testing.assert_allclose(piece.point_data["vector"], piece.points, atol=1e-13)
        np.testing.assert_allclose(piece.cell_data["tensor"][0], np.outer(corners[..., 0].mean(1), tensor))
        neighbours = {"quadrilateral": [1, 3], "hexahedron": [1, 3, 4]}.get(cell, slice(1, None))
        assert (np.linalg.det((corners - corners[:, :1])[:, neighbours, :d]) > 0).all()
        if cell in ("quadrilateral", "hexahedron"):  # VTK walks around a face.
            np.testing.assert_allclose(corners[:, 0] + corners[:, 2], corners[:, 1] + corners[:, 3])
    assert count == mesh.topology.index_map(d).size_global


# In VTK's order, the corners between which the next nodes of a cell lie
EDGES = {
    "interval": "01",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 32 03",
    "tetrahedron": "01 12 20 03 13 23",
    "hexahedron": "01 12 32 03 45 56 76 47 04 15 26 37",
}


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("degree", [2, 3])
def test_cells_of_higher_degree_have_their_nodes_in_the_order_of_vtk(folder, cell, degree):
    mesh = box(cell, 2)
    high = named(mesh, ("Lagrange", degree), lambda x: (x[0] - 2 * x[1] + 3 * x[2]) ** degree)
    write_paraview(folder / "u.vtu", high=high, low=named(mesh, ("Lagrange", 1), lambda x: x[0]))
    needs_new_version = cell == "hexahedron" and degree == 3
    assert ElementTree.parse(folder / "u.vtu").getroot().get("version") == ("1.0", "2.2")[needs_new_version]
    d, edges = mesh.topology.dim, np.array([[*map(int, edge)] for edge in EDGES[cell].split()])
    for piece in read_pieces(folder / "u.vtu"):
        np.testing.assert_allclose(
            piece.point_data["high"], (piece.points @ [1, -2, 3]) ** degree, atol=1e-12
        )
        np.testing.assert_allclose(piece.point_data["low"], piece.points[:, 0], atol=1e-14)
        assert len(np.unique(piece.points.round(9), axis=0)) == len(piece.points)
        x = piece.points[piece.cells[0].data]
        along = np.linspace(x[:, edges[:, 0]], x[:, edges[:, 1]], degree + 1, axis=2)[:, :, 1:-1]
        along = along.reshape(len(x), -1, 3)
        np.testing.assert_allclose(x[:, edges.max() + 1 :][:, : along.shape[1]], along, atol=1e-14)
        neighbours = {"quadrilateral": [1, 3], "hexahedron": [1, 3, 4]}.get(cell, slice(1, d + 1))
        assert (np.linalg.det((x - x[:, :1])[:, neighbours, :d]) > 0).all()


def test_a_stress_keeps_its_jumps_on_curved_cells(folder):
    mesh = box("quadrilateral", 2, 2, bend)
    label = named(mesh, ("DG", 0), lambda x: x[0] + 10 * x[1])
    stress = fem.Function(fem.functionspace(mesh, ("DG", 2, (2, 2), True)), name="stress")
    stress.interpolate(lambda x: np.outer([1, 2, 2, 3], x[0]))
    stress.x.array.reshape(-1, 3)[stress.function_space.dofmap.list] *= label.x.array[
        label.function_space.dofmap.list, None
    ]
    u = named(mesh, ("Lagrange", 2, (2,)), lambda x: x[:2])
    write_paraview(folder / "u.vtu", stress, label=label, y=u.sub(1))
    points = []
    for piece in read_pieces(folder / "u.vtu"):
        cells = piece.cells[0].data
        size = piece.cell_data["label"][0][:, None] * piece.points[cells, 0]
        expected = size[..., None] * [1, 2, 0, 2, 3, 0, 0, 0, 0]
        np.testing.assert_allclose(piece.point_data["stress"][cells], expected, atol=1e-12)
        np.testing.assert_allclose(piece.point_data["y"], piece.points[:, 1], atol=1e-14)
        points.extend(piece.points[:, :2])
    grid = bend(np.indices((5, 5)).reshape(2, -1).T / 4)
    np.testing.assert_allclose(np.unique(np.round(points, 9), axis=0), np.unique(grid.round(9), axis=0))


@pytest.mark.parametrize("degree", [1, 2])
def test_dofs_and_nodes_in_tensor_product_order(tmp_path, degree):
    plain = dmesh.create_unit_square(MPI.COMM_SELF, 3, 3, dmesh.CellType.quadrilateral)
    for mesh, element in (
        (plain, tensor_product_element(degree)),
        (tensor_product_cell(degree), ("P", degree)),
    ):
        write_paraview(tmp_path / "u.vtu", named(mesh, element, lambda x: x[0] + 10 * x[1]))
        written = meshio.read(tmp_path / "u.vtu")
        np.testing.assert_allclose(written.point_data["f"], written.points @ [1, 10, 0], atol=1e-13)
    corners = written.points[written.cells[0].data[0, :4], :2]
    np.testing.assert_allclose(corners, bend(np.array([[0, 0], [1, 0], [1, 1], [0, 1]])), atol=1e-14)


def steps(values, fail=False):
    """One Function that changes in place, as in a time loop."""
    u = fem.Function(fem.functionspace(box("triangle"), ("Lagrange", 1)), name="u")
    for value in values:
        u.x.array[:] = value
        yield u
    if fail:
        raise ArithmeticError("diverged")


def read_series(path, name="u"):
    return [
        (float(entry.get("timestep")), next(read_pieces(path.parent / entry.get("file"))).point_data[name][0])
        for entry in ElementTree.parse(path).iter("DataSet")
    ]


def test_a_series_replaces_an_older_one_only_when_it_is_complete(folder):
    path = folder / "new" / "α & <b>.pvd"
    write_series(path, [0, 0.1, 1 / 3], steps([1, 2, 3]))
    assert read_series(path) == [(0, 1), (0.1, 2), (1 / 3, 3)]
    with pytest.raises(ArithmeticError, match=r"1 finished frames are in .*_frames_2"):
        write_series(path, [0, 1], steps([7], fail=True))
    assert read_series(path) == [(0, 1), (0.1, 2), (1 / 3, 3)]
    write_series(path, [5], ({"heat": u, "path": u} for u in steps([9])))
    assert read_series(path, "heat") == [(5, 9)]
    assert sorted(each.parent.name[-1] for each in path.parent.glob("*/0*.vtu")) == ["2", "3"]


def test_a_series_leaves_the_files_of_other_programs(folder):
    on_root(COMM, (folder / "theirs.vtu").touch)
    on_root(COMM, lambda: (folder / "u.pvd").write_text('<VTKFile><DataSet file="theirs.vtu"/></VTKFile>'))
    write_series(folder / "u.pvd", [0], steps([1]))
    assert (folder / "theirs.vtu").exists()


@pytest.mark.parametrize(
    ("name", "times", "message"),
    [
        ("u.vtu", [0, 1], r"end in \.pvd"),
        ("u.pvd", [0, 0], "increase"),
        ("u.pvd", [], "one or more"),
        ("u.pvd", [0], "more frames"),
        ("u.pvd", [0, 1, 2], "only 2 frames"),
    ],
)
def test_bad_series(folder, name, times, message):
    with pytest.raises(ValueError, match=message):
        write_series(folder / name, times, steps([1, 2]))
    assert not (folder / name).exists()


def test_ranks_without_cells(folder):
    write_paraview(folder / "one.vtu", meshes_from_array([4.0], block=1).coefficient)
    assert meshio.read(folder / "one.vtu").cell_data["coefficient"][0].tolist() == [4.0]


def test_a_failure_leaves_the_older_file_whole(folder):
    path = folder / "u.vtu"
    on_root(COMM, lambda: path.write_text("older"))
    check_writable(path)
    with pytest.raises(OSError, match="disk full"), replacing(path, COMM) as draft:
        on_root(COMM, lambda: draft.write_text("half"))
        raise OSError("disk full")
    COMM.barrier()
    assert path.read_text() == "older"
    assert list(folder.iterdir()) == [path]


def test_bad_output(folder):
    mesh = dmesh.create_unit_square(COMM, 2, 2)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    on_root(COMM, (folder / "file").touch)
    for path in (folder, folder / "file" / "u.vtu"):
        with pytest.raises(ValueError, match="Cannot write"):
            check_writable(path)
    with pytest.raises(ValueError, match=r"end in \.vtu"):
        write_paraview(folder / "u.xdmf", u)
    with pytest.raises(ValueError, match="distinct"):
        write_paraview(folder / "u.vtu", u, u)
    with pytest.raises(ValueError, match=r"is mixed.*w\.sub"):
        pair = basix.ufl.mixed_element([u.ufl_element()] * 2)
        write_paraview(folder / "u.vtu", fem.Function(fem.functionspace(mesh, pair)))
    with pytest.raises(ValueError, match="different meshes"):
        write_paraview(folder / "u.vtu", u, meshes_from_array([1], block=1).coefficient)
