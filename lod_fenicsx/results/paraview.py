"""Files for ParaView."""

import base64
import os
import zlib
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..meshing.building import at_centroids
from ..meshing.cells import cell_corners, hats, owned_cell_nodes, require_straight
from ..runtime.files import replacing
from ..runtime.parallel import collective

# VTK's number for each cell, its order of the corners, and that of the mirror image.
_VTK_CELLS = {
    "interval": (3, [0, 1], [1, 0]),
    "triangle": (5, [0, 1, 2], [0, 2, 1]),
    "quadrilateral": (9, [0, 1, 3, 2], [0, 2, 3, 1]),
    "tetrahedron": (10, [0, 1, 2, 3], [0, 2, 1, 3]),
    "hexahedron": (12, [0, 1, 3, 2, 4, 5, 7, 6], [0, 2, 3, 1, 4, 6, 7, 5]),
}
_HEAD = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
    'byte_order="LittleEndian" header_type="UInt64" compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
)
_TAIL = "</UnstructuredGrid>\n</VTKFile>\n"


def mesh_values(function: fem.Function) -> tuple[bool, np.ndarray]:
    """Whether a function is DG0, and its values: on the owned cells if so, and else at `mesh.geometry.x`."""
    V, element = function.function_space, function.ufl_element()
    require_straight(V.mesh)
    cellwise = element.embedded_superdegree == 0
    if cellwise and element.is_symmetric:
        return mesh_values(at_centroids(function, V.mesh, function.name))
    lagrange = not (element.is_mixed or element.is_symmetric) and element.family_name == "P"
    if not lagrange or not (cellwise or (element.degree == 1 and not element.discontinuous)):
        raise ValueError(f"The function {function.name!r} is neither P1 nor DG0. Interpolate it into one.")
    function.x.scatter_forward()
    values = function.x.array.reshape(-1, *function.ufl_shape)
    if cellwise:
        return True, values[V.dofmap.list[: len(owned_cell_nodes(V.mesh)), 0]]
    dofs = np.zeros(len(V.mesh.geometry.x), np.int32)
    dofs[V.mesh.geometry.dofmaps[0]] = V.dofmap.list
    return False, values[dofs]


def write_paraview(path: str | os.PathLike, /, *functions: fem.Function, **named: fem.Function) -> None:
    """Write P1 and DG0 functions of one mesh to one `.vtu` file, under their own names or the keywords.

    An older file stays whole until the new one is complete.
    """
    pairs = [*((getattr(function, "name", ""), function) for function in functions), *named.items()]
    names = [name for name, _ in pairs]
    if Path(path).suffix != ".vtu":
        raise ValueError(f"ParaView knows this format by its ending: change {path} to end in .vtu.")
    if not pairs or not all(isinstance(function, fem.Function) for _, function in pairs):
        raise ValueError(
            "Pass one or more Functions after the path, each as an argument of its own. "
            "Interpolate an expression into a Function first."
        )
    if len(set(names)) < len(names) or not all(name and name.isprintable() for name in names):
        raise ValueError(
            f"The names {names} must be distinct and printable. Set them, or pass name=function."
        )
    mesh = pairs[0][1].function_space.mesh
    if any(function.function_space.mesh.ufl_domain() != mesh.ufl_domain() for _, function in pairs):
        raise ValueError("The functions lie on different meshes. Write one file for each mesh.")
    fields = {name: mesh_values(function) for name, function in pairs}

    comm = mesh.comm
    with collective(comm):
        text = _piece(mesh, fields) if len(owned_cell_nodes(mesh)) else ""
        text = _HEAD * (comm.rank == 0) + text + _TAIL * (comm.rank == comm.size - 1)
    with replacing(path, comm) as draft:
        for turn in range(comm.size):
            with collective(comm):
                if turn == comm.rank:
                    with draft.open("r+b") as file:  # Not "ab": a rank that cannot see the draft must fail.
                        file.seek(0, os.SEEK_END)
                        file.write(text.encode())


def _piece(mesh: Mesh, fields: dict[str, tuple[bool, np.ndarray]]) -> str:
    """This rank's part of the file."""
    kind, order, mirrored = _VTK_CELLS[mesh.topology.cell_name()]
    nodes = owned_cell_nodes(mesh)
    # DOLFINx allows either orientation, but ParaView would integrate with negative volumes.
    slopes = hats(mesh, np.full((1, mesh.topology.dim), 0.5), 1)[1:, 0]
    positive = np.linalg.det(slopes @ cell_corners(mesh)[..., : len(slopes)].swapaxes(0, 1)) > 0
    cells = np.where(positive[:, None], nodes[:, order], nodes[:, mirrored])
    sections = {
        "Points": {"points": mesh.geometry.x},
        "Cells": {
            "connectivity": cells.ravel(),
            "offsets": len(order) * np.arange(1, len(cells) + 1),
            "types": np.full(len(cells), kind, np.uint8),
        },
        "PointData": {name: _padded(values) for name, (cellwise, values) in fields.items() if not cellwise},
        "CellData": {name: _padded(values) for name, (cellwise, values) in fields.items() if cellwise},
    }
    body = "".join(
        f"<{section}>\n{''.join(_data_array(*item) for item in arrays.items())}</{section}>\n"
        for section, arrays in sections.items()
    )
    return f'<Piece NumberOfPoints="{len(mesh.geometry.x)}" NumberOfCells="{len(cells)}">\n{body}</Piece>\n'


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
