import meshio
import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh
from problems import COMM, interpolated

from lod_fenicsx.meshing import meshes_from_array
from lod_fenicsx.results.paraview import write_paraview
from lod_fenicsx.runtime.files import check_writable, replacing
from lod_fenicsx.runtime.parallel import on_root


def named(mesh, element, field, name="f"):
    function = interpolated(mesh, field, element)
    function.name = name
    return function


def read_pieces(path):
    """meshio keeps only the last piece's cells, so each piece is handed to it as a file of its own."""
    head, *pieces = path.read_text().removesuffix("</UnstructuredGrid>\n</VTKFile>\n").split("<Piece ")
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
    with pytest.raises(ValueError, match="neither P1 nor DG0"):
        write_paraview(folder / "u.vtu", fem.Function(fem.functionspace(mesh, ("Lagrange", 2))))
    with pytest.raises(ValueError, match="different meshes"):
        write_paraview(folder / "u.vtu", u, meshes_from_array([1], block=1).coefficient)
