"""A function sampled at pixel centres. For millions of cells that is far faster than drawing each."""

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from ..meshing.cells import hats, in_3d, owned_cell_nodes
from ..meshing.mapping import TOLERANCE, pull_back_all
from ..results.paraview import mesh_values

_BATCH = 2**16  # Pairs of a cell and a pixel that are tested at once.


def as_scalars(values: np.ndarray) -> np.ndarray:
    """One number for each row: a vector gives its length, and a tensor the mean of its diagonal."""
    if values.ndim == 3:
        return np.trace(values, axis1=1, axis2=2) / values.shape[1]
    return np.linalg.norm(values, axis=1) if values.ndim == 2 else values


def rasterise(function: fem.Function, lower: np.ndarray, upper: np.ndarray, pixels: int) -> np.ndarray:
    """A square image of a box, indexed [y, x], on every rank. It is NaN outside the mesh."""
    mesh = function.function_space.mesh
    cellwise, values = mesh_values(function)
    values = as_scalars(values)
    nodes = owned_cell_nodes(mesh)
    x = (mesh.geometry.x[:, :2] - lower) * (pixels / (upper - lower)) - 0.5  # Pixel centres are integers.
    corners, x = x.take(nodes.T, axis=0), in_3d(x)
    first = np.ceil(corners.min(axis=0) - TOLERANCE).clip(0, pixels).astype(int)
    spans = np.floor(corners.max(axis=0) + 1 + TOLERANCE).clip(0, pixels).astype(int) - first
    counts = spans[:, 0] * spans[:, 1]
    ends, total = counts.cumsum(), counts.sum()

    image = np.full(pixels * pixels, -np.inf)
    for start in range(0, total, _BATCH):
        pair = np.arange(start, min(start + _BATCH, total))
        cell = np.searchsorted(ends, pair, side="right")
        pixel = first[cell] + np.stack(np.divmod(ends[cell] - 1 - pair, spans[cell, 1]), axis=1)
        reference, inside = pull_back_all(x, nodes[cell], 2, in_3d(pixel))
        cell, pixel, reference = cell[inside], pixel[inside], reference[inside]
        sampled = values[cell] if cellwise else (hats(mesh, reference)[0] * values[nodes[cell]]).sum(axis=1)
        # On an edge the larger value wins, whatever the numbering and the ranks.
        np.fmax.at(image, pixel[:, 1] * pixels + pixel[:, 0], sampled)
    mesh.comm.Allreduce(MPI.IN_PLACE, image, MPI.MAX)
    return np.where(np.isfinite(image), image, np.nan).reshape(pixels, pixels)
