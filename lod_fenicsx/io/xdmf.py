"""XDMF meshes as DOLFINx and meshio write them. meshio itself cannot read the extra grids that hold tags."""

import os
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType
from xml.etree import ElementTree

import numpy as np

from .mesh_content import CellBlock, MeshContent, can_be_groups, collect
from .source import count_cells

_KINDS = {
    "polyvertex": ("vertex", 1),
    "polyline": ("line", 2),
    "triangle": ("triangle", 3),
    "quadrilateral": ("quad", 4),
    "tetrahedron": ("tetra", 4),
    "hexahedron": ("hexahedron", 8),
    "edge_3": ("line3", 3),
    "triangle_6": ("triangle6", 6),
    "quadrilateral_8": ("quad8", 8),
    "quadrilateral_9": ("quad9", 9),
    "tetrahedron_10": ("tetra10", 10),
    "hexahedron_20": ("hexahedron20", 20),
    "hexahedron_27": ("hexahedron27", 27),
    "wedge": ("wedge", 6),
    "pyramid": ("pyramid", 5),
}


def read_xdmf(path: Path, content: bytes) -> MeshContent:
    root = ElementTree.fromstring(content.lstrip())
    points, grids = None, []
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
        grids.append((grid, _blocks(topology, path)))
    if points is None:
        raise ValueError("the file holds no grid with a Geometry and a Topology")
    notes = _add_attributes(root, dict(grids), path)
    return collect(points, [block for _, blocks in grids for block in blocks], {}, notes)


def _blocks(topology: ElementTree.Element, path: Path) -> list[CellBlock]:
    name = topology.get("TopologyType", topology.get("Type", ""))
    nodes = _data(topology, path).astype(np.int64)
    if name.lower() == "mixed":
        from meshio.xdmf.common import translate_mixed_cells

        return [CellBlock(cells.type, cells.data) for cells in translate_mixed_cells(nodes.ravel())]
    if name.lower() not in _KINDS:
        return [CellBlock(name, nodes)]
    kind, width = _KINDS[name.lower()]
    return [CellBlock(kind, nodes.reshape(-1, width))]


def _add_attributes(
    root: ElementTree.Element, blocks_of: dict[ElementTree.Element, list[CellBlock]], path: Path
) -> list[str]:
    """Put groups and cell values on the blocks, and return notes."""
    first_blocks, notes = next(iter(blocks_of.values())), []
    # Of a time series, only the last step is read.
    attributes: dict[tuple[str, int], tuple[ElementTree.Element, ElementTree.Element]] = {}
    for grid in root.iter("Grid"):
        for attribute in grid.findall("Attribute"):
            name = attribute.get("Name", "unnamed")
            key = name, 0 if grid.find("Time") is not None else id(grid)
            if name in ("gmsh:geometrical", "gmsh:dim_tags"):  # meshio's own bookkeeping
                continue
            if attribute.get("Center") != "Cell":
                notes.append(f"values that are not on cells are not read ({name})")
            else:
                if key in attributes:
                    notes.append(f"the cell values {name} are given several times, and the last are kept")
                attributes[key] = grid, attribute
    for (name, _), (grid, attribute) in attributes.items():
        blocks = blocks_of.get(grid, first_blocks)  # Time steps refer to the mesh's own topology.
        ends = np.cumsum([len(block.nodes) for block in blocks])
        try:
            rows = _data(attribute, path).reshape(ends[-1], -1).astype(float)
        except (ValueError, KeyError, OSError) as error:
            notes.append(f"the cell values {name} are damaged, and not read ({error})")
            continue
        are_whole = can_be_groups(rows)
        for block, own in zip(blocks, np.split(rows, ends[:-1])):
            if are_whole and grid in blocks_of and block.groups is None:
                block.groups = own[:, 0]
            if name != "gmsh:physical":
                block.add_values(name, own)
    return list(dict.fromkeys(notes))


def import_h5py() -> ModuleType:
    """PETSc makes its HDF5 visible to all libraries, so a wheel of h5py must be told to prefer its own."""
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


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
        with import_h5py().File(path.parent / name, "r") as file:
            if file[dataset].size:
                count_cells(file[dataset].shape)
            values = file[dataset][()]
    claimed = [int(length) for length in item.get("Dimensions", str(values.size)).split()]
    if values.size != np.prod(claimed, dtype=float):
        raise ValueError(f"the {parent.tag} claims the shape {claimed}, but has {values.size:,} values")
    return values
