"""Gmsh and XDMF meshes keep their shape and their groups on any number of ranks."""

import struct

import dolfinx
import meshio
import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal

from lod_fenicsx.io import read_mesh
from lod_fenicsx.runtime.parallel import on_root

COMM = MPI.COMM_WORLD
NAMES = '$PhysicalNames\n3\n1 1 "left side"\n2 1 "all"\n2 2 "Rock"\n$EndPhysicalNames\n'
POINTS = [(9, 9, 9), (0, 0, 5), (1, 0, 5), (2, 0, 5), (0, 1, 5), (1, 1, 5), (2, 1, 5)]
# Two squares side by side. For each entity: its dimension, Gmsh's element type, its nodes and its groups.
ENTITIES = [
    (1, 1, (2, 5), (1,)),
    (1, 1, (4, 7), ()),
    (2, 3, (2, 3, 6, 5), (1,)),
    (2, 3, (3, 4, 7, 6), (1, 2)),
]


def gmsh22(entities=ENTITIES):
    nodes = "".join(f"{i} {x} {y} {z}\n" for i, (x, y, z) in enumerate(POINTS, 1))
    rows = [
        (kind, 2, group, 1, *vertices) for _, kind, vertices, groups in entities for group in groups or [0]
    ]
    elements = "".join(" ".join(map(str, (i, *row))) + "\n" for i, row in enumerate(rows, 1))
    return (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{NAMES}$Nodes\n7\n{nodes}$EndNodes\n"
        f"$Elements\n{len(rows)}\n{elements}$EndElements\n"
    ).encode()


def gmsh41(binary):
    def row(layout, *values):
        return struct.pack("<" + layout, *values) if binary else " ".join(map(str, values)).encode() + b"\n"

    sections = {"Entities": row("4Q", 0, 2, 2, 0), "Elements": row("4Q", 4, 4, 1, 4)}
    for tag, (dim, kind, vertices, groups) in enumerate(ENTITIES, 1):
        sections["Entities"] += row(f"i6dQ{len(groups)}iQi", tag, *[0.5] * 6, len(groups), *groups, 1, -1)
        sections["Elements"] += row("3iQ", dim, tag, kind, 1) + row(f"{len(vertices) + 1}Q", tag, *vertices)
    sections["Nodes"] = row("4Q3iQ7Q21d", 1, 7, 1, 7, 2, 3, 0, 7, *range(1, 8), *np.ravel(POINTS))
    content = b"$MeshFormat\n4.1 " + (b"1 8\n\1\0\0\0\n" if binary else b"0 8\n") + b"$EndMeshFormat\n"
    for name in ("Entities", "Nodes", "Elements"):
        content += f"${name}\n".encode() + sections[name] + b"\n" * binary + f"$End{name}\n".encode()
    return content + NAMES.encode()


def save(path, content):
    on_root(COMM, lambda: path.write_bytes(content))
    return path


def midpoints(mesh, dim, entities):
    """Those of all ranks, sorted."""
    owned = entities[entities < mesh.topology.index_map(dim).size_local]
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    points = np.concatenate(COMM.allgather(dolfinx.mesh.compute_midpoints(mesh, dim, owned)))
    return points[np.lexsort(points.round(9).T)]


def volume(mesh):
    """The sum of the Jacobians at the cells' first vertices, which a wrong order of vertices changes."""
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    x = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, dim, cells)][..., :dim]
    assert_allclose(x[:, 1] - x[:, 0], x[:, 3] - x[:, 2], atol=1e-12)
    return COMM.allreduce(np.abs(np.linalg.det(x[:, [1, 2, 4][:dim]] - x[:, :1])).sum())


@pytest.mark.parametrize(
    "content",
    [gmsh22(), b"\xef\xbb\xbf" + gmsh22().replace(b"\n", b"\r\n\r\n"), gmsh41(False), gmsh41(True)],
    ids=["2.2", "2.2 from Windows", "4.1", "4.1 binary"],
)
def test_gmsh_groups_may_overlap_or_be_missing(folder, content):
    tagged = read_mesh(save(folder / "A.MSH", content))
    mesh = tagged.mesh
    assert mesh.geometry.dim == 2
    assert volume(mesh) == pytest.approx(2)
    assert (tagged.cell_groups, tagged.facet_groups) == ({1: "all", 2: "Rock"}, {1: "left side"})
    assert_allclose(midpoints(mesh, 2, tagged.cells("all")), [[0.5, 0.5, 0], [1.5, 0.5, 0]])
    assert_allclose(midpoints(mesh, 2, tagged.cell_tags.find(tagged.cell_number("rock"))), [[1.5, 0.5, 0]])
    assert_allclose(midpoints(mesh, 1, tagged.facets("left side")), [[0, 0.5, 0]])
    assert_array_equal(tagged.facets("1"), tagged.facet_tags.indices)
    with pytest.raises(ValueError, match=r"no group of cells is 'clay'; the file has all \(1\), Rock \(2\)"):
        tagged.cells("clay")


@pytest.mark.parametrize("seed", range(4))
def test_random_tags_written_by_dolfinx_read_back(folder, seed):
    cell = dolfinx.mesh.CellType[["triangle", "quadrilateral", "tetrahedron", "hexahedron"][seed]]
    create = dolfinx.mesh.create_unit_square if seed < 2 else dolfinx.mesh.create_unit_cube
    mesh = create(COMM, *[3, 2, 2][: 2 + seed // 2], cell)
    dim, rng, tags = mesh.topology.dim, np.random.default_rng([seed, COMM.rank]), []
    encoding = dolfinx.io.XDMFFile.Encoding["ASCII" if seed % 2 and COMM.size == 1 else "HDF5"]
    with dolfinx.io.XDMFFile(COMM, folder / "a.xdmf", "w", encoding) as file:
        file.write_mesh(mesh)
        for d in (dim, dim - 1):
            mesh.topology.create_connectivity(d, dim)
            entities = np.arange(mesh.topology.index_map(d).size_local, dtype=np.int32)
            tags.append(
                dolfinx.mesh.meshtags(mesh, d, entities, rng.integers(2, size=len(entities), dtype="i"))
            )
            tags[-1].name = f"tags{d}"
            file.write_meshtags(tags[-1], mesh.geometry)
    tagged = read_mesh(folder / "a.xdmf")
    for old, new in zip(tags, (tagged.cell_tags, tagged.facet_tags)):
        assert_allclose(midpoints(tagged.mesh, new.dim, new.find(1)), midpoints(mesh, old.dim, old.find(1)))
    if seed % 2:
        assert volume(tagged.mesh) == pytest.approx(1)


def test_xdmf_from_meshio_with_fewer_cells_than_ranks(folder):
    cells = [("line", [[0, 1]]), ("triangle", [[0, 1, 2]])]
    original = meshio.Mesh([[0.0, 0, 0], [3, 0, 0], [0, 0, 3]], cells, cell_data={"groups": [[4], [5]]})
    on_root(COMM, lambda: original.write(folder / "a.xdmf"))
    tagged = read_mesh(folder / "a.xdmf")
    assert_allclose(midpoints(tagged.mesh, 2, tagged.cells(5)), [[1, 1, 0]])
    assert_allclose(midpoints(tagged.mesh, 1, tagged.facets(4)), [[1.5, 0, 0]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gmsh22([(2, 9, (2, 3, 4, 5, 6, 7), (1,))]), "second-order.*triangle6"),
        (gmsh22([*ENTITIES[:3], (2, 2, (3, 4, 7), (1,))]), "mixed.*quadrilateral, triangle"),
        (gmsh22([(2, 2, (2, 3, third), (1,)) for third in (5, 6, 7)]), "more than two cells"),
        (gmsh22([(2, 2, (2, 3, 3), (1,))]), "a node twice"),
        (gmsh22()[:-30], "cut short"),
        (gmsh22().replace(b"$Nodes\n7", b"$Nodes\n999999999999"), "claims 999,999,999,999"),
        (gmsh22().replace(b"Nodes", b"ParametricNodes"), "SaveParametric = 0"),
        (gmsh41(False).replace(b"7 2 3 0 7", b"7 2 3 1 7"), "SaveParametric = 0"),
        (b"Point(1) = {0, 0, 0};", "not a Gmsh mesh"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_meshes_are_refused_on_every_rank(folder, content, message):
    with pytest.raises(ValueError, match=message):
        read_mesh(save(folder / "a.msh", content))


def test_groups_that_gmsh_dropped_are_explained(folder):
    tagged = read_mesh(save(folder / "a.msh", gmsh22([(*entity[:3], ()) for entity in ENTITIES])))
    with pytest.raises(ValueError, match="the file has none .*SaveAll"):
        tagged.cells("Rock")


def test_a_missing_mesh_fails_on_every_rank(folder):
    with pytest.raises(FileNotFoundError, match="nothing.msh"):
        read_mesh(folder / "nothing.msh")
