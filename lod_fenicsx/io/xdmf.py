"""XDMF meshes as DOLFINx and meshio write them. meshio itself cannot read the extra grids that hold tags."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from .elements import Block, Elements, collect
from .source import count_cells

_KINDS = {
    "polyvertex": ("vertex", 1),
    "polyline": ("line", 2),
    "triangle": ("triangle", 3),
    "quadrilateral": ("quad", 4),
    "tetrahedron": ("tetra", 4),
    "hexahedron": ("hexahedron", 8),
    "wedge": ("wedge", 6),
    "pyramid": ("pyramid", 5),
}


def read_xdmf(path: Path, content: bytes) -> Elements:
    root = ElementTree.fromstring(content.lstrip())
    points, blocks = None, []
    for grid in root.iter("Grid"):
        geometry, topology = grid.find("Geometry"), grid.find("Topology")
        if topology is None:
            continue
        if geometry is not None and points is None:
            layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
            if layout not in ("X", "XY", "XYZ"):
                raise ValueError(f"geometry of type {layout} is not read; save an unstructured mesh")
            points = _data(geometry, path).reshape(-1, len(layout))
        elif geometry is not None and points is not None:
            if not np.array_equal(_data(geometry, path).ravel(), points.ravel()):
                raise ValueError("the file holds several meshes; save each in its own file")
        blocks += _blocks(grid, topology, path)
    if points is None:
        raise ValueError("the file holds no grid with a Geometry and a Topology")
    return collect(points, blocks, {})


def _blocks(grid: ElementTree.Element, topology: ElementTree.Element, path: Path) -> list[Block]:
    name = topology.get("TopologyType", topology.get("Type", ""))
    vertices = _data(topology, path).astype(np.int64)
    if name.lower() == "mixed":
        from meshio.xdmf.common import translate_mixed_cells

        blocks = [Block(cells.type, cells.data) for cells in translate_mixed_cells(vertices.ravel())]
    elif name.lower() in _KINDS:
        kind, width = _KINDS[name.lower()]
        blocks = [Block(kind, vertices.reshape(-1, width))]
    else:
        blocks = [Block(name, vertices)]
    ends = np.cumsum([len(block.vertices) for block in blocks])
    for attribute in grid.findall("Attribute"):
        if attribute.get("Center") == "Cell" and attribute.get("Name") != "gmsh:geometrical":
            tags = _data(attribute, path).ravel()
            if len(tags) == ends[-1] and (np.abs(tags) < 2**31).all() and (tags == np.round(tags)).all():
                for block, groups in zip(blocks, np.split(tags, ends[:-1])):
                    block.groups = groups
                break
    return blocks


def _data(parent: ElementTree.Element, path: Path) -> np.ndarray:
    item = parent.find("DataItem")
    form = None if item is None or "Reference" in item.attrib else item.get("Format", "XML")
    if item is None or form not in ("XML", "HDF"):
        raise ValueError(f"the {parent.tag} needs its own DataItem in XML or HDF format")
    if form == "XML":
        values = np.array((item.text or "").split(), float)
    else:
        name, _, dataset = (item.text or "").strip().rpartition(":")
        if not (path.parent / name).is_file():
            raise FileNotFoundError(f"its data file {name} is missing; put it beside this one")
        import h5py

        with h5py.File(path.parent / name, "r") as file:
            if file[dataset].size:
                count_cells(file[dataset].shape)
            values = file[dataset][()]
    claimed = [int(length) for length in item.get("Dimensions", str(values.size)).split()]
    if values.size != np.prod(claimed, dtype=float):
        raise ValueError(f"the {parent.tag} claims the shape {claimed}, but has {values.size:,} values")
    return values
