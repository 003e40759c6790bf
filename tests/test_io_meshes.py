"""Gmsh and XDMF meshes keep their shape and their groups on any number of ranks."""

import struct

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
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
    [
        gmsh22(),
        b"\xef\xbb\xbf" + gmsh22().replace(b"\n", b"\r\n\r\n"),
        gmsh41(False),
        gmsh41(True),
        gmsh22().replace(b'"', b""),
    ],
    ids=["2.2", "2.2 from Windows", "4.1", "4.1 binary", "names without quotes"],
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
        (gmsh22([(1, 26, (2, 3, 4, 5), (1,))]), "order.*line4"),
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


def element_data(name, rows, binary=False):
    header = f'$ElementData\n1\n"{name}"\n1\n0.0\n3\n0\n{len(rows[0]) - 1}\n{len(rows)}\n'.encode()
    body = [
        struct.pack(f"<i{len(row) - 1}d", *row) if binary else " ".join(map(str, row)).encode() + b"\n"
        for row in rows
    ]
    return header + b"".join(body) + b"\n" * binary + b"$EndElementData\n"


def values_from_left_to_right(tagged, name):
    cells = np.arange(tagged.mesh.topology.index_map(2).size_local, dtype=np.int32)
    x = dolfinx.mesh.compute_midpoints(tagged.mesh, 2, cells)[:, 0]
    return [value for _, value in sorted(COMM.allreduce(list(zip(x, tagged.cell_values[name]))))]


@pytest.mark.parametrize(
    ("content", "binary"), [(gmsh22(), False), (gmsh41(False), False), (gmsh41(True), True)]
)
def test_gmsh_cell_values_go_by_the_numbers_of_the_elements(folder, content, binary):
    content += element_data("k sand", [(4, 7.5), (3, 2.5)], binary) + element_data(
        "K", [(4, 1, 2, 3)], binary
    )
    tagged = read_mesh(save(folder / "a.msh", content))
    assert list(tagged.cell_values) == ["k sand", "K_0", "K_1", "K_2"]
    assert values_from_left_to_right(tagged, "k sand") == [2.5, 7.5]
    assert_array_equal(values_from_left_to_right(tagged, "K_1"), [np.nan, 2])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.xdmf", {}),
        ("a.msh", {"file_format": "gmsh22"}),
        ("a.msh", {"file_format": "gmsh22", "binary": False}),
    ],
)
def test_cell_values_from_meshio(folder, name, options):
    cells = [("line", [[1, 4]]), ("quad", [[2, 3, 6, 5], [1, 2, 5, 4]])]
    data = {"gmsh:physical": [[1], [2, 2]], "gmsh:geometrical": [[1], [2, 2]], "k": [[0.0], [7.5, 2.5]]}
    on_root(
        COMM,
        lambda: meshio.Mesh(np.array(POINTS, float), cells, cell_data=data).write(folder / name, **options),
    )
    tagged = read_mesh(folder / name)
    assert list(tagged.cell_values) == ["k"]
    assert values_from_left_to_right(tagged, "k") == [2.5, 7.5]


def test_a_function_written_by_dolfinx_gives_its_last_cell_values(folder):
    mesh = dolfinx.mesh.create_unit_square(COMM, 4, 1, dolfinx.mesh.CellType.quadrilateral)
    k, u = (
        dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), name=name)
        for name, element in (("k", ("DG", 0)), ("u", ("P", 1)))
    )
    with dolfinx.io.XDMFFile(COMM, folder / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_function(k, 0)
        k.interpolate(lambda x: 8 * x[0])
        file.write_function(k, 1)
        file.write_function(u)
    with pytest.warns(UserWarning) as caught:
        tagged = read_mesh(folder / "a.xdmf")
    assert "k are given several times" in str(caught[0].message) and "(u)" in str(caught[1].message)
    assert_allclose(values_from_left_to_right(tagged, "k"), [1, 3, 5, 7])
    assert not tagged.cell_groups


def test_damaged_cell_values_leave_the_mesh_readable(folder):
    with pytest.warns(UserWarning, match="k are damaged.*does not have"):
        assert not read_mesh(save(folder / "a.msh", gmsh22() + element_data("k", [(9, 1.0)]))).cell_values


def test_parts_that_touch_with_doubled_nodes_are_named(folder):
    points = np.array([*POINTS, POINTS[2], POINTS[5]], float)
    points[-1] += 1e-13
    parts = meshio.Mesh(points, [("quad", [[1, 2, 5, 4], [7, 3, 6, 8]])])
    on_root(COMM, lambda: parts.write(folder / "a.xdmf"))
    with pytest.warns(UserWarning, match=r"2 nodes are doubled, as at \(1, 0\).*merge"):
        read_mesh(folder / "a.xdmf")


# From Gmsh's manual: the type of each second-order element, and the corners whose mean each further node is.
HEXAHEDRON_EDGES = "01 03 04 12 15 23 26 37 45 47 56 67"
SECOND_ORDER = {
    "line": (8, "01"),
    "triangle": (9, "01 12 20"),
    "quadrilateral": (10, "01 12 23 30 0123"),
    "quadrilateral, 8 nodes": (16, "01 12 23 30"),
    "tetrahedron": (11, "01 12 20 30 32 31"),
    "hexahedron": (12, HEXAHEDRON_EDGES + " 0123 0145 0347 1256 2367 4567 01234567"),
    "hexahedron, 20 nodes": (17, HEXAHEDRON_EDGES),
}


def ball(kind, facet_kind):
    """A Gmsh file of the unit disc or ball, made by rounding a cube, with its boundary as group 2."""
    cell = dolfinx.mesh.CellType[kind.partition(",")[0]]
    dim = dolfinx.mesh.cell_dim(cell)
    create = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
    cube = create(MPI.COMM_SELF, [[-1] * dim, [1] * dim], [4] * dim, cell)
    cube.topology.create_connectivity(dim - 1, dim)
    cells = np.arange(cube.topology.index_map(dim).size_local, dtype=np.int32)
    nodes, rows = {}, []
    for name, group, d, entities in (
        (facet_kind, 2, dim - 1, dolfinx.mesh.exterior_facet_indices(cube.topology)),
        (kind, 1, dim, cells),
    ):
        number, further = SECOND_ORDER[name]
        for corners in cube.geometry.x[dolfinx.mesh.entities_to_geometry(cube, d, entities)]:
            if len(corners) == 2**d > 2:
                corners = corners[[0, 1, 3, 2, 4, 5, 7, 6][: 2**d]]
            places = [*corners, *(corners[list(map(int, own))].mean(axis=0) for own in further.split())]
            own = [nodes.setdefault(tuple(x.round(9)), len(nodes) + 1) for x in places]
            rows.append(" ".join(map(str, [len(rows) + 1, number, 2, group, group, *own])))
    x = np.array(list(nodes))
    a, b = np.roll(x, 1, axis=1) ** 2, np.roll(x, 2, axis=1) ** 2
    rounded = x * np.sqrt(1 - a / 2 - b / 2 + a * b / 3)
    lines = [f"{i} {x} {y} {z}" for i, (x, y, z) in enumerate(rounded, 1)]
    sections = {"MeshFormat": ["2.2 0 8"], "Nodes": [len(lines), *lines], "Elements": [len(rows), *rows]}
    return "".join(
        f"${name}\n" + "\n".join(map(str, body)) + f"\n$End{name}\n" for name, body in sections.items()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "facet_kind"),
    [
        ("triangle", "line"),
        ("quadrilateral", "line"),
        ("quadrilateral, 8 nodes", "line"),
        ("tetrahedron", "triangle"),
        ("hexahedron", "quadrilateral"),
        ("hexahedron, 20 nodes", "quadrilateral, 8 nodes"),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_second_order_cells_fill_a_ball(folder, kind, facet_kind):
    """Straight cells would miss 2.6% of the disc, and more of the ball."""
    tagged = read_mesh(save(folder / "a.msh", ball(kind, facet_kind).encode()))
    mesh, dim = tagged.mesh, tagged.mesh.topology.dim
    rule = {"quadrature_degree": 4}
    inside = ufl.dx(1, domain=mesh, subdomain_data=tagged.cell_tags, metadata=rule)
    around = ufl.ds(2, domain=mesh, subdomain_data=tagged.facet_tags, metadata=rule)
    volume, area = (
        COMM.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * d))) for d in (inside, around)
    )
    assert volume == pytest.approx(np.pi if dim == 2 else 4 * np.pi / 3, rel=2e-3)
    assert area == pytest.approx(2 * np.pi * (dim - 1), rel=2e-3)

    with dolfinx.io.XDMFFile(COMM, folder / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(tagged.facet_tags, mesh.geometry)
    again = read_mesh(folder / "a.xdmf")
    assert_allclose(
        midpoints(again.mesh, dim - 1, again.facets(2)),
        midpoints(mesh, dim - 1, tagged.facets(2)),
        atol=1e-12,
    )
