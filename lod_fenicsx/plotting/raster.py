"""A function sampled at pixel centres. For millions of cells that is far faster than drawing each."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from ..meshing.cells import hats, in_3d
from ..meshing.mapping import TOLERANCE, pull_back_all
from ..meshing.sampling import values_at
from .body import Body

_BATCH = 2**16  # Pairs of a cell and a pixel that are tested at once.


def as_scalars(values: np.ndarray) -> np.ndarray:
    """One number for each row: a vector gives its length, and a tensor the mean of its diagonal."""
    if values.ndim == 3:
        return np.trace(values, axis1=1, axis2=2) / values.shape[1]
    return np.linalg.norm(values, axis=1) if values.ndim == 2 else values


def rasterise(function: fem.Function, body: Body, pixels: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A square image, indexed [y, x], and its lower and upper corner, on every rank. It is NaN outside."""
    parts = body.parts(pixels)
    lower, upper = body.box(parts)
    lattice = body.lattice(parts)
    tiles = _tiles(lattice, parts, body.mesh.topology.cell_name())

    image = np.full(pixels * pixels, -np.inf)
    for first, x in body.positions(lattice):
        x = (x - lower) * (pixels / (upper - lower)) - 0.5  # Pixel centres are integers.
        nodes = np.add.outer(len(lattice) * np.arange(len(x)), tiles).reshape(-1, tiles.shape[1])
        for hit, pixel, reference in _covered_pixels(x.reshape(-1, 2), nodes.astype(np.int32), pixels):
            cell, tile = np.divmod(hit, len(tiles))
            if parts > 1:
                reference = np.einsum("pc,pca->pa", hats(body.mesh, reference)[0], lattice[tiles[tile]])
            sampled = as_scalars(values_at(function, first + cell, reference))
            # On an edge the larger value wins, whatever the numbering and the ranks.
            np.fmax.at(image, pixel[:, 1] * pixels + pixel[:, 0], sampled)
    body.mesh.comm.Allreduce(MPI.IN_PLACE, image, MPI.MAX)
    return np.where(np.isfinite(image), image, np.nan).reshape(pixels, pixels), lower, upper


def _tiles(lattice: np.ndarray, parts: int, cell_name: str) -> np.ndarray:
    """The small cells between the points of a lattice, as rows of their corners."""
    numbers = np.full((parts + 1, parts + 1), -1)
    numbers[*np.rint(parts * lattice).astype(int).T] = np.arange(len(lattice))
    corners = numbers[:-1, :-1], numbers[1:, :-1], numbers[:-1, 1:], numbers[1:, 1:]
    squares = np.stack(corners, axis=-1).reshape(-1, 4)
    if cell_name == "quadrilateral":
        return squares
    halves = np.vstack([squares[:, :3], squares[:, 1:]])
    return halves[(halves >= 0).all(axis=1)]


def _covered_pixels(
    x: np.ndarray, nodes: np.ndarray, pixels: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Batches of straight cells, pixels whose centres they hold, and the reference coordinates of those."""
    corners, x = x.take(nodes.T, axis=0), in_3d(x)
    first = np.ceil(corners.min(axis=0) - TOLERANCE).clip(0, pixels).astype(int)
    spans = np.floor(corners.max(axis=0) + 1 + TOLERANCE).clip(0, pixels).astype(int) - first
    counts = spans[:, 0] * spans[:, 1]
    ends, total = counts.cumsum(), counts.sum()
    for start in range(0, total, _BATCH):
        pair = np.arange(start, min(start + _BATCH, total))
        cell = np.searchsorted(ends, pair, side="right")
        pixel = first[cell] + np.stack(np.divmod(ends[cell] - 1 - pair, spans[cell, 1]), axis=1)
        reference, inside = pull_back_all(x, nodes[cell], 2, in_3d(pixel))
        yield cell[inside], pixel[inside], reference[inside]
