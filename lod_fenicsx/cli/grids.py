"""The flow across a field: its finite element problem, and the lower bound that goes with it."""

import math
from argparse import Namespace

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags
from mpi4py import MPI

from .. import coefficient_from_array, meshes_from_array
from ..meshing.grids import count_blocks
from ..upscaling.bounds import bound
from ..upscaling.inputs import block_cuts
from ..upscaling.paths import Paths
from ..upscaling.pores import pore_coefficient
from ..upscaling.samples import Samples
from . import defaults
from .fields import FieldFile
from .model import Diffusion, flow_axis


class GridFlow:
    """What `--flow` asks of a field. It adds what it chooses to the field's `report`."""

    def __init__(self, grid: FieldFile, options: Namespace) -> None:
        self.grid, self.report, self._options = grid, grid.report, options
        self.axis, self._parts = flow_axis(options.flow, grid.field.axes), options.refine or 1
        self._values, self._high_from = grid.conductivity()
        self._shape = grid.field.values.shape
        self._samples = Samples(self._values.reshape(-1, 1, *self._shape), [w[None] for w in grid.spacing])
        self._paths = Paths(self._samples)
        self.has_path = bool(self._paths.percolates[0, self.axis])
        self.has_zeros = not self._values.all()
        self.report |= {"flow": "xyz"[self.axis], "refine": self._parts}
        if self.has_zeros:
            self.report["porosity"] = float(self._samples.porosity()[0])
            self.report["percolates"] = self._paths.percolates[0].tolist()

    def model(self) -> Diffusion:
        model = self._on_pores() if self.has_zeros else self._on_nested_meshes()
        model.drive_flow(self.axis)
        return model

    def lower_bound(self) -> float:
        lower = bound(MPI.COMM_WORLD, self._paths, "fixed", self._parts, [self.axis], upper=False)
        return float(lower[0, self.axis, self.axis])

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
