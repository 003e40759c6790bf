"""Gmsh 2.2 and 4.1 through meshio, with every group that an element is in."""

import codecs
import contextlib
import io
import re
import tempfile
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from .elements import Block, Elements, collect
from .source import MAX_VALUES, decode

_PARAMETRIC = "nodes with parametric coordinates are not read; save the mesh with Mesh.SaveParametric = 0"


def read_gmsh(content: bytes) -> Elements:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = decode(content).encode()
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])\s", content)
    if not header:
        raise ValueError("this is not a Gmsh mesh: it has no $MeshFormat")
    version, binary, size_type = header[1].decode("latin-1"), header[2] == b"1", f"<u{header[3].decode()}"
    if version != "4.1" and version.partition(".")[0] != "2":
        raise ValueError(f"Gmsh format {version} is not read; save the mesh as 4.1 or 2.2")
    if b"$PartitionedEntities" in content:
        raise ValueError("partitioned Gmsh files are not read; save the mesh whole")
    if b"$ParametricNodes" in content:
        raise ValueError(_PARAMETRIC)
    content = content[header.start() :]
    if not binary:
        content = re.sub(r"\s*\n\s*", "\n", decode(content)).encode()
    for name in ("Nodes", "Elements"):
        _check_counts(content, name, size_type if binary and version == "4.1" else None, version)

    names = {
        (int(dim), name): int(number)
        for dim, number, name in re.findall(
            r'(\d)\s+(\d+)\s+"(.*)"', decode(_section(content, "PhysicalNames"))
        )
    }
    entities = _section(content, "Entities")
    groups = _entity_groups(_reader(entities, binary), size_type) if entities else {}
    mesh = _read_nodes_and_elements(content)
    blocks = []
    for i, cells in enumerate(mesh.cells):
        blocks.append(Block(cells.type, cells.data))
        if version == "4.1" and len(cells):
            numbers = groups.get((cells.dim, mesh.cell_data["gmsh:geometrical"][i][0]), [])
            blocks += [Block(cells.type, cells.data, np.full(len(cells), number)) for number in numbers]
        elif "gmsh:physical" in mesh.cell_data:
            tags = mesh.cell_data["gmsh:physical"][i]
            blocks.append(Block(cells.type, cells.data[tags != 0], tags[tags != 0]))
    return collect(mesh.points, blocks, names)


def _section(content: bytes, name: str) -> bytes:
    start, end = content.find(f"\n${name}".encode()), content.find(f"$End{name}".encode())
    return content[content.find(b"\n", start + 1) + 1 : end] if 0 <= start < end else b""


def _check_counts(content: bytes, name: str, size_type: str | None, version: str) -> None:
    """meshio allocates whatever a section's first line claims."""
    section = _section(content, name)
    if not section:
        raise ValueError(f"${name} is missing or has no end, so the file may be cut short")
    counts = _reader(section[:200], size_type is not None)(size_type or "u8", 4 if version == "4.1" else 1)
    if max(counts[:2]) > len(section):
        raise ValueError(f"${name} claims {max(counts[:2]):,} entries, but has only {len(section):,} bytes")
    if name == "Nodes" and max(counts) > MAX_VALUES:
        raise ValueError(f"the node numbers are over the limit of {MAX_VALUES:,}; renumber them in Gmsh")


def _reader(section: bytes, binary: bool) -> Callable[[str, int], list[int]]:
    """A function that takes the next few numbers of a type from a section."""
    stream, words = io.BytesIO(section), iter([] if binary else section.split())

    def take(dtype: str, count: int) -> list[int]:
        count = min(count, len(section) + 1)
        if binary:
            values = np.frombuffer(stream.read(count * np.dtype(dtype).itemsize), dtype).tolist()
        else:
            values = [0 if dtype == "<f8" else int(word) for word in islice(words, count)]
        if len(values) < count:
            raise ValueError("a section of the file ends too early")
        return values

    return take


def _entity_groups(take: Callable[[str, int], list[int]], size_type: str) -> dict[tuple[int, int], list[int]]:
    """The groups of each entity. meshio keeps only the first, and fails if some entities have none."""
    groups = {}
    for dim, count in enumerate(take(size_type, 4)):
        for _ in range(count):
            (entity,) = take("<i4", 1)
            take("<f8", 6 if dim else 3)  # Its bounding box.
            groups[dim, entity] = [abs(number) for number in take("<i4", take(size_type, 1)[0])]
            if dim:
                take("<i4", take(size_type, 1)[0])  # Its boundary.
    return groups


def _read_nodes_and_elements(content: bytes) -> Any:
    import meshio

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        path = Path(folder) / "mesh.msh"  # meshio needs a real file.
        with path.open("wb") as file:
            file.write(content[: content.find(b"$EndMeshFormat")] + b"$EndMeshFormat\n")
            for name in ("Nodes", "Elements"):
                file.write(f"${name}\n".encode() + _section(content, name) + f"$End{name}\n".encode())
        try:
            return meshio.gmsh.read(path)
        except meshio.ReadError as error:
            if "parametric" in str(error):  # Version 4.1 says so only within the blocks of nodes.
                raise ValueError(_PARAMETRIC) from None
            raise
