"""A 2D mesh as it is drawn: with its curved cells, and moved by a displacement."""

from collections.abc import Iterator
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI

from ..meshing.cells import bounding_box, mesh_of, owned_cells, require_supported
from ..meshing.curved import bulges
from ..meshing.sampling import cell_entries, degree_of, positions_in_cells, prepared, values_in_cells

_BATCH = 2**18  # Points that are placed at once.


def checked_displacement(displacement: fem.Function | None, scale: float) -> fem.Function | None:
    if displacement is None:
        return None
    mesh_of(displacement, "displacement")
    if displacement.ufl_shape != (2,):
        raise ValueError(f"displacement needs 2 components, not the shape {displacement.ufl_shape}.")
    displacement = prepared(displacement)
    values = displacement.x.array[cell_entries(displacement.function_space, slice(None))]
    is_finite = np.isfinite(scale) and np.isfinite(values).all()
    if not displacement.function_space.mesh.comm.allreduce(is_finite, MPI.LAND):
        raise ValueError("The displacement and its scale must be finite.")
    return displacement


@dataclass(frozen=True)
class Body:
    mesh: Mesh
    displacement: fem.Function | None = None
    scale: float = 1.0

    def __post_init__(self) -> None:
        require_supported(self.mesh)
        if (self.mesh.topology.dim, self.mesh.geometry.dim) != (2, 2):
            kind = "surfaces in space" if self.mesh.topology.dim == 2 else f"{self.mesh.topology.dim}D ones"
            raise ValueError(f"Only 2D meshes can be drawn, not {kind}. Use write_paraview.")
        if self.displacement is None:
            if self.scale != 1:
                raise ValueError("scale magnifies a displacement. Pass that too, as displacement=.")
            return
        if self.displacement.function_space.mesh.ufl_domain() != self.mesh.ufl_domain():
            raise ValueError("The displacement lies on another mesh than the function that is drawn.")

    @property
    def degree(self) -> int:
        moved = 0 if self.displacement is None else degree_of(self.displacement)
        return max(self.mesh.geometry.cmaps[0].degree, moved)

    def positions(self, reference: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Batches of owned cells: the first one, and where the points lie, indexed [cell, point, axis]."""
        count, step = owned_cells(self.mesh).stop, max(1, _BATCH // len(reference))
        for first in range(0, count, step):
            cells = slice(first, min(first + step, count))
            x = positions_in_cells(self.mesh, cells, reference)[..., :2]
            if self.displacement is not None:
                x = x + self.scale * values_in_cells(self.displacement, cells, reference)
            yield first, x

    def lattice(self, parts: int) -> np.ndarray:
        """The points that cut each side of the reference cell into equal parts."""
        return basix.create_lattice(self.mesh.basix_cell(), parts, basix.LatticeType.equispaced, True)

    def box(self, parts: int) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper corner around the cells, cut into so many parts."""
        if self.degree == 1 and self.displacement is None:
            return bounding_box(self.mesh)
        ends = [(x.min(axis=(0, 1)), x.max(axis=(0, 1))) for _, x in self.positions(self.lattice(parts))]
        corners = np.concatenate(self.mesh.comm.allgather(np.reshape(ends, (-1, 2))))
        return corners.min(axis=0), corners.max(axis=0)

    def parts(self, pixels: int) -> int:
        """Into how many straight parts to cut a side, for them to miss it by about a tenth of a pixel."""
        if self.degree == 1:
            return 1
        lower, upper = self.box(self.degree)
        element = basix.create_element(
            basix.ElementFamily.P, self.mesh.basix_cell(), self.degree, basix.LagrangeVariant.equispaced
        )
        largest = max(
            (bulges(element, x / (upper - lower)).max() for _, x in self.positions(element.points)), default=0
        )
        bulge = pixels * self.mesh.comm.allreduce(largest, MPI.MAX)
        # The miss falls with the square of the parts. More parts than pixels would only take time.
        needed = (self.degree - 1) * np.sqrt(10 * bulge)
        affordable = 2 * pixels / np.sqrt(self.mesh.topology.index_map(2).size_global)
        return max(1, int(np.ceil(min(needed, affordable))))
