"""Files for ParaView."""

import base64
import os
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
from dolfinx import fem

from ..meshing.sampling import prepared
from ..runtime.files import replacing
from ..runtime.parallel import collective
from .vtk import VtkGrid, grid_of

_HEAD = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="UnstructuredGrid" version="{}" '
    'byte_order="LittleEndian" header_type="UInt64" compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
)
_TAIL = "</UnstructuredGrid>\n</VTKFile>\n"


def write_paraview(path: str | os.PathLike, /, *functions: fem.Function, **named: fem.Function) -> None:
    """Write Functions of one mesh to one `.vtu` file, under their own names or the keywords.

    They may be Lagrange or DG functions of any degree, or fluxes, and the cells may be curved. An older file
    stays whole until the new one is complete.
    """
    if Path(path).suffix != ".vtu":
        raise ValueError(f"ParaView knows this format by its ending: change {path} to end in .vtu.")
    fields = {name: prepared(function) for name, function in named_functions(functions, named).items()}
    mesh = next(iter(fields.values())).function_space.mesh
    grid = grid_of(mesh, fields)

    comm = mesh.comm
    with collective(comm):
        text = _piece(grid) if len(grid.cells) else ""
        head = _HEAD.format(grid.file_version)
        text = head * (comm.rank == 0) + text + _TAIL * (comm.rank == comm.size - 1)
    with replacing(path, comm) as draft:
        for turn in range(comm.size):
            with collective(comm):
                if turn == comm.rank:
                    with draft.open("r+b") as file:  # Not "ab": a rank that cannot see the draft must fail.
                        file.seek(0, os.SEEK_END)
                        file.write(text.encode())


def named_functions(
    functions: Sequence[fem.Function], named: Mapping[str, fem.Function]
) -> dict[str, fem.Function]:
    """The functions by their names, if they can share a file."""
    pairs = [*((getattr(function, "name", ""), function) for function in functions), *named.items()]
    names = [name for name, _ in pairs]
    if not pairs or not all(isinstance(function, fem.Function) for _, function in pairs):
        raise ValueError(
            "Pass one or more Functions after the path, each as an argument of its own. "
            "Interpolate an expression into a Function first."
        )
    is_text = all(isinstance(name, str) and name and name.isprintable() for name in names)
    if len(set(names)) < len(names) or not is_text:
        raise ValueError(
            f"The names {names} must be distinct and printable. Set them, or pass name=function."
        )
    if len({function.function_space.mesh.ufl_domain() for _, function in pairs}) > 1:
        raise ValueError("The functions lie on different meshes. Write one file for each mesh.")
    return dict(pairs)


def _piece(grid: VtkGrid) -> str:
    """This rank's part of the file."""
    count, size = grid.cells.shape
    sections = {
        "Points": {"points": grid.points},
        "Cells": {
            "connectivity": grid.cells.ravel(),
            "offsets": size * np.arange(1, count + 1),
            "types": np.full(count, grid.cell_type, np.uint8),
        },
        "PointData": {name: _padded(values) for name, values in grid.point_data.items()},
        "CellData": {name: _padded(values) for name, values in grid.cell_data.items()},
    }
    body = "".join(
        f"<{section}>\n{''.join(_data_array(*item) for item in arrays.items())}</{section}>\n"
        for section, arrays in sections.items()
    )
    return f'<Piece NumberOfPoints="{len(grid.points)}" NumberOfCells="{count}">\n{body}</Piece>\n'


def _padded(values: np.ndarray) -> np.ndarray:
    """ParaView takes only 3 components for a vector, and 3×3 for a tensor."""
    return np.pad(values, [(0, 0), *((0, max(0, 3 - n)) for n in values.shape[1:])])


def _data_array(name: str, values: np.ndarray) -> str:
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind] + str(8 * values.itemsize)
    components = f' NumberOfComponents="{values[0].size}"' if values.ndim > 1 else ""
    packed = zlib.compress(values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes(), level=1)
    header = np.array([1, values.nbytes, values.nbytes, len(packed)], "<u8")  # One block, and its sizes.
    data = (base64.b64encode(header.tobytes()) + base64.b64encode(packed)).decode()
    return f'<DataArray type="{kind}" Name={quoteattr(name)}{components} format="binary">{data}</DataArray>\n'
