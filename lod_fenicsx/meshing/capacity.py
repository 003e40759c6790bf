"""The refusal of a mesh that cannot fit, before DOLFINx would abort or fill the machine."""

from mpi4py import MPI

from ..runtime.memory import require_memory

# The peak growth of the resident set for each cell, while `refine` or `meshes_from_array` makes 0.4 to 1
# million on one or two ranks, is 380 to 450 bytes, or 610 to 800 for hexahedra.
_BYTES, _HEXAHEDRON_BYTES = 450, 800


def require_mesh_memory(comm: MPI.Comm, cell_name: str, cells: float, remedy: str) -> None:
    """Raise on all ranks unless they can make this many cells, shared evenly."""
    each = _HEXAHEDRON_BYTES if cell_name == "hexahedron" else _BYTES
    require_memory(comm, each * cells / comm.size, f"A mesh of {cells:.3g} cells", remedy)
