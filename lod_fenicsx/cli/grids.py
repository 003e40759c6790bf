"""The flow across a field: its finite element problem, and the lower bound that goes with it."""

import math
from argparse import Namespace

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags
from mpi4py import MPI

from .. import coefficient_from_array, meshes_from_array
from ..meshing.grids import count_blocks
from ..upscaling import corner_points
from ..upscaling.bounds import bound
from ..upscaling.hexahedra import Hexahedra
from ..upscaling.inputs import block_cuts
from ..upscaling.paths import Paths
from ..upscaling.pores import corner_point_coefficient, pore_coefficient
from ..upscaling.samples import Samples
from . import defaults
from .fields import FieldFile
from .model import Diffusion, end_facets, flow_axis


class GridFlow:
    """What `--flow` asks of a field. It adds what it chooses to the field's `report`."""

    def __init__(self, grid: FieldFile, options: Namespace) -> None:
        self.grid, self.report, self._options = grid, grid.report, options
        self.axis, self._parts = flow_axis(options.flow, grid.field.axes), options.refine or 1
        self._values, self._high_from = grid.conductivity()
        self._shape = grid.field.values.shape
        self._samples = Samples(self._values.reshape(-1, 1, *self._shape), [w[None] for w in grid.spacing])
        self._paths = Paths(self._samples)
        self._cells = grid.hexahedra("fixed", self._parts)
        percolates = self._cells.percolates if self._cells else self._paths.percolates[0]
        self.has_path = bool(percolates[self.axis])
        self.has_zeros = not self._values.all()
        self.report |= {"flow": "xyz"[self.axis], "refine": self._parts}
        if self.has_zeros:
            porosity = self._cells.porosity if self._cells else self._samples.porosity()[0]
            self.report |= {"porosity": float(porosity), "percolates": percolates.tolist()}

    def model(self) -> Diffusion:
        if self._cells:
            return self._on_hexahedra(self._cells)
        model = self._on_pores() if self.has_zeros else self._on_nested_meshes()
        model.drive_flow(self.axis, end_facets(model.mesh, self.axis))
        return model

    def lower_bound(self) -> float:
        comm, axis = MPI.COMM_WORLD, self.axis
        if self._cells:
            lower = corner_points.bound(comm, self._cells, "fixed", [self._cells.axes[axis]], upper=False)
        else:
            (lower,) = bound(comm, self._paths, "fixed", self._parts, [axis], upper=False)
        return float(lower[axis, axis])

    def _on_hexahedra(self, cells: Hexahedra) -> Diffusion:
        axis = cells.axes[self.axis]
        defaults.check_size(len(cells.x), 3)
        coefficient, owned, ends = corner_point_coefficient(MPI.COMM_WORLD, cells, axis)
        model = Diffusion(None, coefficient, self._high_from)
        model.drive_flow(axis, ends)
        model.shape_factor = cells.lengths[axis] ** 2 / cells.volume
        model.section = cells.axes if len(cells.axes) == 2 else None
        if self._options.block:
            counts = count_blocks(self._shape, self._block(self._options.block))
            places = zip(block_cuts(self._shape, counts), cells.index[cells.axes][:, owned] // self._parts)
            index = [cut.searchsorted(place, side="right") - 1 for cut, place in places]
            labels = np.ravel_multi_index(index, counts).astype(np.int32)
            model.blocks = meshtags(model.mesh, 3, np.arange(len(owned), dtype=np.int32), labels)
        return model

    def _on_nested_meshes(self) -> Diffusion:
        shape, values, spacing, dim = self._shape, self._values, self.grid.spacing, len(self._shape)
        defaults.check_size(math.prod(shape) * self._parts**dim, dim)
        block = self._block(self._options.block or defaults.block(values, spacing, self._parts))
        coarse_mesh, mesh, coefficient = meshes_from_array(
            values, block=block, spacing=spacing, refine=self._parts, diagonal=values.ndim > dim
        )
        return Diffusion(coarse_mesh, coefficient, self._high_from, blocks=self._labels(mesh, block))

    def _on_pores(self) -> Diffusion:
        options, dim = self._options, len(self._shape)
        if options.interpolation != "spectral":
            raise ValueError(
                "a phase of zero leaves no coarse mesh for the paper's operators; "
                "leave out --interpolation, or give a --floor"
            )
        pores = self._paths.crossing([self.axis])
        if (pores.conducts() & ~pores.values.all(axis=0)).any():
            raise ValueError("some cells conduct along some axes only; give a --floor, or use upscale")
        defaults.check_size(int(pores.conducts().sum()) * self._parts**dim, dim)
        model = Diffusion(None, pore_coefficient(MPI.COMM_WORLD, pores.refined(self._parts)))
        model.lower, model.upper = np.zeros(dim), np.array([widths.sum() for widths in self.grid.spacing])
        if options.block:
            model.blocks = self._labels(model.mesh, self._block(options.block))
        return model

    def _block(self, given: list[int]) -> list[int]:
        dim = len(self._shape)
        if len(given) not in (1, dim):
            raise ValueError(f"--block takes one number, or one for each of the {dim} axes")
        self.report["block"] = [min(count, n) for count, n in zip(given * dim, self._shape)]
        return self.report["block"]

    def _labels(self, mesh: Mesh, block: list[int]) -> MeshTags:
        """The number of each cell's block, as `meshes_from_array` cuts them."""
        counts = count_blocks(self._shape, block)
        cuts = block_cuts(self._shape, counts)
        widths = [np.add.reduceat(along, cut[:-1]) for along, cut in zip(self.grid.spacing, cuts)]
        numbers = np.arange(math.prod(counts)).reshape(counts)
        labels = coefficient_from_array(mesh, numbers, spacing=widths, origin=[0] * len(counts))
        cells = np.arange(mesh.topology.index_map(len(counts)).size_local, dtype=np.int32)
        values = labels.x.array[labels.function_space.dofmap.list[cells, 0]]
        return meshtags(mesh, len(counts), cells, values.astype(np.int32))
