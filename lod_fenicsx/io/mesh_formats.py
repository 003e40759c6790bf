"""Tells which format a mesh file has. meshio reads those that need no reader of their own."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from .abaqus import read_abaqus
from .gmsh import read_gmsh
from .mesh_content import CellBlock, MeshContent, can_be_groups, collect, with_sets
from .source import GMSH_SUFFIXES, XDMF_SUFFIXES, decode, listing, naming, read_bytes, suffix
from .spelling import to_numbers
from .xdmf import import_h5py, read_xdmf

# By suffix, meshio's module
_MESHIO = {
    ".meshb": "medit",
    ".vtk": "vtk",
    ".vtu": "vtu",
    ".med": "med",
    ".bdf": "nastran",
    ".nas": "nastran",
    ".su2": "su2",
    ".avs": "avsucd",
}
_MEDIT = {
    "Edges": "line",
    "EdgesP2": "line3",
    "Triangles": "triangle",
    "TrianglesP2": "triangle6",
    "Quadrilaterals": "quad",
    "QuadrilateralsQ2": "quad9",
    "Tetrahedra": "tetra",
    "TetrahedraP2": "tetra10",
    "Pyramids": "pyramid",
    "Prisms": "wedge",
    "Hexahedra": "hexahedron",
    "Hexaedra": "hexahedron",
}
# The cell values in which programs keep their groups. meshio's own bookkeeping has a colon in its name.
_GROUPS = (
    "gmsh:physical",
    "medit:ref",
    "nastran:ref",
    "su2:tag",
    "avsucd:material",
    "cell_tags",
)


def is_mesh(path: Path) -> bool:
    """By its suffix. Many programs call their tables .inp, but Abaqus's keywords start with a star."""
    if suffix(path) != ".inp":
        return suffix(path) in (*GMSH_SUFFIXES, *XDMF_SUFFIXES, ".mesh", *_MESHIO)
    with naming(path):
        return bool(re.search(r"(?im)^\s*\*(node|include)\b", decode(read_bytes(path))))


def read_content(path: Path) -> MeshContent:
    with naming(path):
        content, kind = read_bytes(path), suffix(path)
        if not content:
            raise ValueError("the file is empty")
        if kind in XDMF_SUFFIXES:
            return read_xdmf(path, content)
        if kind in GMSH_SUFFIXES or b"$MeshFormat" in content[:1000]:
            return read_gmsh(content)
        if kind == ".inp":
            return read_abaqus(path, decode(content))
        if kind == ".mesh":
            return _read_medit(decode(content))
        if kind in _MESHIO:
            return _from_meshio(_read_with_meshio(path, content))
        raise ValueError(
            f"a mesh's name must end in one of {listing(['.msh', '.xdmf', '.inp', '.mesh', *_MESHIO])}"
        )


def _read_with_meshio(path: Path, content: bytes) -> Any:
    import meshio

    kind = suffix(path)
    if kind == ".vtk" and not re.search(rb"(?im)^BINARY", content[:1000]):
        content = decode(content).encode()
    if kind == ".vtk":
        content += b"\n"  # Gmsh ends its binary files without one.
    if _MESHIO[kind] == "nastran":
        content = _bulk_data(decode(content).upper()).encode()
    if kind == ".vtu" and content.count(b"<Piece") > 1:
        raise ValueError(
            "the file holds a mesh in several pieces; merge them, as ParaView's Clean to Grid does"
        )
    if kind == ".med":
        import_h5py()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        copy = Path(folder, path.name.lower().removesuffix(".gz"))  # meshio needs a real file.
        copy.write_bytes(content)
        try:
            mesh = getattr(meshio, _MESHIO[kind]).read(str(copy))
        except (meshio.ReadError, ValueError, RuntimeError, KeyError) as error:
            raise ValueError(
                f"meshio finds it damaged, or cannot read its kind of cells ({error!r})"
            ) from None
    # meshio passes over the kinds of cells that it does not know.
    stated = re.search(rb"""NumberOfCells\s*=\s*["']\s*(\d+)""", content) if kind == ".vtu" else None
    if stated and (lost := int(stated[1]) - sum(map(len, mesh.cells))) > 0:
        raise ValueError(
            f"{lost:,} cells are of kinds that meshio cannot read, such as voxels and strips; "
            "convert them, as ParaView's Tetrahedralize does"
        )
    return mesh


def _bulk_data(text: str) -> str:
    """meshio needs BEGIN BULK, which Gmsh leaves out, and would pass over what is included."""
    bulk = text.rpartition("BEGIN BULK")[2]
    if re.search(r"(?m)^INCLUDE\b", bulk):
        raise ValueError("INCLUDE is not read; write the mesh with all its nodes and elements in place")
    if not re.search(r"(?m)^GRID\b", bulk):
        raise ValueError("this is not a Nastran mesh: it has no GRID")
    return "BEGIN BULK\n" + bulk


def _read_medit(text: str) -> MeshContent:
    """meshio refuses most keywords, cells of second order, and a count beside its keyword."""
    from meshio._common import num_nodes_per_cell

    _, *parts = re.split(r"(?<!\S)([A-Z][a-z]\w+)", re.sub(r"#.*", "", text))
    sections = {keyword: body.split() for keyword, body in zip(parts[::2], parts[1::2])}
    if unknown := [name for name in sections if re.fullmatch(r"\w+[PQ]\d", name) and name not in _MEDIT]:
        raise ValueError(f"Medit's {listing(unknown)} are not read; save the mesh in Gmsh's format")
    if not (sections.get("Dimension") and sections.get("Vertices")):
        raise ValueError("this is not a Medit mesh: it has no Dimension or no Vertices")

    def table(keyword: str, width: int) -> np.ndarray:
        count, *words = sections.get(keyword) or ["0"]
        if len(words) != int(count) * (width + 1):
            raise ValueError(
                f"{count} {keyword} do not fit {len(words):,} numbers; the file may be cut short"
            )
        return to_numbers(words).reshape(-1, width + 1)

    tables = [
        (kind, table(keyword, num_nodes_per_cell[kind]).astype(int)) for keyword, kind in _MEDIT.items()
    ]
    blocks = [CellBlock(kind, rows[:, :-1] - 1, rows[:, -1]) for kind, rows in tables]
    return collect(table("Vertices", int(sections["Dimension"][0]))[:, :-1], blocks, {}, [])


def _from_meshio(mesh: Any) -> MeshContent:
    if np.any(mesh.point_data.get("nastran:ref", 0)):
        raise ValueError("nodes in local systems of coordinates are not read; write them in the basic one")
    blocks = [CellBlock(cells.type, np.asarray(cells.data, np.int64)) for cells in mesh.cells]
    values = {
        name: [np.asarray(part, float).reshape(len(block.nodes), -1) for part, block in zip(parts, blocks)]
        for name, parts in mesh.cell_data.items()
    }
    whole = [name for name, parts in values.items() if all(map(can_be_groups, parts))]
    known = [name for name in _GROUPS if name in whole]
    groups = next(iter(known or [name for name in whole if ":" not in name]), None)
    for name, parts in values.items():
        for block, rows in zip(blocks, parts):
            if name == groups:
                block.groups = rows[:, 0]
            if ":" not in name and name not in known:
                block.add_values(name, rows)
    # MED names the families that its groups are made of.
    sets = [
        (name, CellBlock(block.kind, block.nodes[block.groups == number]))
        for number, names in getattr(mesh, "cell_tags", {}).items()
        for name in names
        for block in blocks
        if block.groups is not None
    ]
    at_nodes = [name for name in mesh.point_data if ":" not in name and name != "point_tags"]
    notes = [f"values at nodes are not read ({listing(at_nodes)})"] if at_nodes else []
    return collect(np.asarray(mesh.points, float), *with_sets(blocks, sets), notes)
