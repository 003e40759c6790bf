"""Gmsh 2.2 and 4.1 through meshio, with every group that an element is in."""

import contextlib
import io
import re
import tempfile
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from .mesh_content import CellBlock, MeshContent, collect
from .source import MAX_VALUES, decode, listing

_PARAMETRIC = "nodes with parametric coordinates are not read; save the mesh with Mesh.SaveParametric = 0"


def read_gmsh(content: bytes) -> MeshContent:
    if not re.search(rb"\$MeshFormat\s+\S+\s+1\s", content):  # It is not binary.
        content = re.sub(r"\s*\n\s*", "\n", decode(content, " or a binary Gmsh mesh")).encode()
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
    for name in ("Nodes", "Elements"):
        _check_counts(content, name, size_type if binary and version == "4.1" else None, version)

    names = {
        (int(dim), name): int(number)
        for dim, number, name in re.findall(
            r'(?m)^(\d)[ \t]+(\d+)[ \t]+"?(.*?)"? *\r?$', decode(_section(content, "PhysicalNames"))
        )
    }
    entities = _section(content, "Entities")
    groups = _entity_groups(_reader(entities, binary), size_type) if entities else {}
    mesh = _read_nodes_and_elements(content)
    blocks = [CellBlock(cells.type, cells.data) for cells in mesh.cells]
    notes = []
    if _sections(content, "ElementData"):
        numbers = _element_numbers(_section(content, "Elements"), blocks, version, binary, size_type)
        notes += _add_values(blocks, numbers, _sections(content, "ElementData"), binary)
    if at_nodes := _sections(content, "NodeData") + _sections(content, "ElementNodeData"):
        notes.append(f"values at nodes are not read ({listing(dict.fromkeys(map(_data_name, at_nodes)))})")
    for i, cells in enumerate(mesh.cells):
        if version == "4.1" and len(cells):
            own = groups.get((cells.dim, mesh.cell_data["gmsh:geometrical"][i][0]), [])
            blocks += [CellBlock(cells.type, cells.data, np.full(len(cells), number)) for number in own]
        elif "gmsh:physical" in mesh.cell_data:
            tags = mesh.cell_data["gmsh:physical"][i]
            blocks.append(CellBlock(cells.type, cells.data[tags != 0], tags[tags != 0]))
    return collect(mesh.points, blocks, names, notes)


def _sections(content: bytes, name: str) -> list[bytes]:
    return re.findall(rf"\n\${name}[ \r]*\n(.*?)\$End{name}".encode(), content, re.DOTALL)


def _section(content: bytes, name: str) -> bytes:
    return next(iter(_sections(content, name)), b"")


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


def _element_numbers(
    section: bytes, blocks: list[CellBlock], version: str, binary: bool, size_type: str
) -> np.ndarray:
    """The numbers that the file gives its elements, which meshio drops."""
    if version == "4.1":
        take, numbers = _reader(section, binary), []
        take(size_type, 4)
        for block in blocks:
            take("<i4", 3)
            width = 1 + block.nodes.shape[1]
            numbers += take(size_type, take(size_type, 1)[0] * width)[::width]
        return np.array(numbers)
    body = section.partition(b"\n")[2]
    if not binary:
        return np.array([int(line.split()[0]) for line in body.splitlines()])
    take, numbers = _reader(body, binary), []
    corners = np.concatenate([np.full(len(block.nodes), block.nodes.shape[1]) for block in blocks])
    while len(numbers) < len(corners):
        _, count, tags = take("<i4", 3)
        width = 1 + tags + corners[len(numbers)]
        numbers += take("<i4", count * width)[::width]
    return np.array(numbers)


def _data_name(section: bytes) -> str:
    name = re.match(rb'\s*[1-9]\d*\s+"?([^"\r\n]+)', section)
    return decode(name[1]) if name else "unnamed"


def _add_values(
    blocks: list[CellBlock], numbers: np.ndarray, sections: list[bytes], binary: bool
) -> list[str]:
    """Put each view's values on the blocks, and return notes. A view may come in parts, or in time steps."""
    views: dict[str, np.ndarray] = {}
    notes, order = {}, np.argsort(numbers)
    for section in sections:
        name = _data_name(section)
        try:
            elements, values = _element_data(section, binary)
            places = order[np.searchsorted(numbers[order], elements).clip(max=len(order) - 1)]
            if (numbers[places] != elements).any():
                raise ValueError("some are for elements that the file does not have")
            view = views.setdefault(name, np.full((len(numbers), values.shape[1]), np.nan))
            if not np.isnan(view[places]).all():
                notes[name] = f"the cell values {name} are given several times, and the last are kept"
            view[places] = values
        except (ValueError, IndexError) as error:
            notes[name] = f"the cell values {name} are damaged, and not read ({error})"
            views.pop(name, None)
    starts = np.cumsum([len(block.nodes) for block in blocks[:-1]], dtype=int)
    for name, view in views.items():
        for block, rows in zip(blocks, np.split(view, starts)):
            block.add_values(name, rows)
    return list(notes.values())


def _element_data(section: bytes, binary: bool) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of some elements, and a row of values for each."""
    stream = io.BytesIO(section)
    for _ in ("strings", "reals", "integers"):
        tags = list(islice(stream, int(stream.readline())))
    width, count = int(tags[1]), int(tags[2])
    if binary:
        rows = np.frombuffer(stream.read(), [("element", "<i4"), ("values", "<f8", (width,))], count)
        return rows["element"], rows["values"]
    text = re.sub(rb"np\.\w+\(|\)", b"", stream.read())  # With NumPy 2, meshio writes np.float64(2.5).
    table = np.array(text.split(), float).reshape(count, 1 + width)
    return table[:, 0], table[:, 1:]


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
