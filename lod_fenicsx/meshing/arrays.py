"""Meshes and coefficients from arrays of values on a rectilinear grid."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..runtime.parallel import collective, share, warn
from .building import build_mesh, cellwise_function
from .capacity import require_mesh_memory
from .cells import bounding_box, require_supported
from .grids import BOXES, count_blocks, even_cuts, grid_lines, grid_values, is_same_everywhere, per_axis
from .sampling import centroids

type Spacing = float | Sequence[ArrayLike]

DIFFERENT = "The ranks passed different values, which gives a patchwork of media. Seed any random numbers."


class GridMeshes(NamedTuple):
    """A nested pair of meshes, and the coefficient on the fine one."""

    coarse_mesh: Mesh
    fine_mesh: Mesh
    coefficient: fem.Function


def meshes_from_array(
    values: ArrayLike,
    *,
    block: int | Sequence[int],
    size: float | Sequence[float] | None = None,
    spacing: Spacing | None = None,
    refine: int | Sequence[int] = 1,
    diagonal: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> GridMeshes:
    """Mesh an array with intervals, quadrilaterals or hexahedra: (coarse_mesh, fine_mesh, coefficient).

    Args:
        values: Indexed [x], [x, y] or [x, y, z], and the same on every rank. Masked values count as NaN.
            Full tensors, as `upscale` gives them for blocks, are indexed [x, y, i, j] or [x, y, z, i, j].
        block: Values in a coarse cell along each axis. If it does not divide the array, the coarse cells
            get the nearest sizes that do.
        size: The lengths of the domain, which starts at the origin.
        spacing: Instead of `size`, the width of a value along each axis: a number, or one for each value.
            With neither, it is 1.
        refine: Fine cells for each value along each axis.
        diagonal: `values` is (kx, ky) or (kx, ky, kz), and the coefficient is a diagonal tensor.
    """
    with collective(comm):
        array, shape = _components_first(values, diagonal)
        lines = grid_lines(shape, size, 1.0 if size is None and spacing is None else spacing)
        blocks, parts = _counts(block, len(shape), "block"), _counts(refine, len(shape), "refine")
    coarse_shape = count_blocks(shape, blocks)
    cells = math.prod(map(float, [*shape, *parts])) + math.prod(coarse_shape)
    require_mesh_memory(comm, BOXES[len(shape)], cells, "Lower refine, or take a part of the array.")
    if not is_same_everywhere(comm, array):
        warn(DIFFERENT)
    coarse_lines, fine_lines = [], []
    for line, n, coarse_count, per_value in zip(lines, shape, coarse_shape, parts):
        coarse_lines.append(line[even_cuts(n, coarse_count)])
        fine_lines.append(np.interp(np.arange(n * per_value + 1) / per_value, np.arange(n + 1), line))
    fine_mesh = _grid_mesh(comm, fine_lines)
    return GridMeshes(_grid_mesh(comm, coarse_lines), fine_mesh, _sample(fine_mesh, array, lines, diagonal))


def coefficient_from_array(
    mesh: Mesh,
    values: ArrayLike,
    *,
    size: float | Sequence[float] | None = None,
    spacing: Spacing | None = None,
    origin: Sequence[float] | None = None,
    diagonal: bool = False,
) -> fem.Function:
    """Lay an array over any mesh: each cell gets the value at its centroid, in a DG0 Function.

    The array fills the box around the mesh, unless its lower corner `origin`, or its `size` or `spacing`,
    says otherwise. The arguments are those of `meshes_from_array`.
    """
    require_supported(mesh)
    lower, upper = bounding_box(mesh)
    with collective(mesh.comm):
        array, shape = _components_first(values, diagonal, mesh.geometry.dim)
        if len(shape) != mesh.geometry.dim:
            raise ValueError(
                f"The array has {len(shape)} axes but the mesh has {mesh.geometry.dim}. "
                "Reshape it, or pass diagonal=True if it is (kx, ky, ...)."
            )
        if origin is not None:
            lower = np.array(per_axis(origin, len(shape), "origin"), float)
        lines = grid_lines(shape, upper - lower if size is None and spacing is None else size, spacing)
    if not is_same_everywhere(mesh.comm, array):
        warn(DIFFERENT)
    return _sample(mesh, array, [start + line for start, line in zip(lower, lines)], diagonal)


def _components_first(
    values: ArrayLike, diagonal: bool, dim: int | None = None
) -> tuple[np.ndarray, tuple[int, ...]]:
    """As `grid_values`, but for full tensors too. Only a mesh's dimension tells [x, 1, 1] from a 3D grid."""
    axes = 0 if diagonal else np.ndim(values) - 2
    if (axes not in (2, 3) and axes != dim) or np.shape(values)[axes:] != (axes, axes):
        return grid_values(values, diagonal)
    tensors = np.asanyarray(values)
    entries = [[grid_values(tensors[..., i, j], False)[0] for j in range(axes)] for i in range(axes)]
    return np.array(entries), tensors.shape[:axes]


def _counts(option: object, dim: int, name: str) -> list[int]:
    counts = per_axis(option, dim, name)
    if not all(isinstance(count, int | np.integer) and count >= 1 for count in counts):
        raise ValueError(f"{name} takes whole numbers from 1 up, not {option!r}.")
    return [int(count) for count in counts]


def _grid_mesh(comm: MPI.Comm, lines: list[np.ndarray]) -> Mesh:
    """Each rank makes one slab, cut across the axis with the most cells."""
    axes = np.argsort([-len(line) for line in lines], kind="stable")
    nodes = np.array([len(lines[axis]) for axis in axes])
    place = np.argsort(axes)
    node = np.unravel_index(np.r_[share(comm, int(nodes.prod()))], nodes)
    x = np.stack([line[node[p]] for line, p in zip(lines, place)], axis=1)
    first = np.ravel_multi_index(
        np.unravel_index(np.r_[share(comm, int((nodes - 1).prod()))], nodes - 1), nodes
    )
    offsets = np.zeros(1, np.int64)
    for p in place:
        offsets = np.concatenate([offsets, offsets + nodes[p + 1 :].prod()])
    return build_mesh(comm, BOXES[len(lines)], np.add.outer(first, offsets), x)


def _sample(mesh: Mesh, array: np.ndarray, lines: list[np.ndarray], diagonal: bool) -> fem.Function:
    dim = len(lines)
    middles = centroids(mesh)
    index = []
    with collective(mesh.comm):
        for axis, line, along in zip("xyz", lines, middles.T):
            slack = 1e-6 * np.diff(line).min()  # A centroid on a line goes up, whatever its round-off.
            outside = (along < line[0] - slack) | (along > line[-1] + slack)
            if outside.any():
                raise ValueError(
                    f"The array covers {line[0]:g} ≤ {axis} ≤ {line[-1]:g}, but the mesh has a cell at "
                    f"{axis} = {along[outside][0]:g}. Change origin, size or spacing."
                )
            index.append(np.searchsorted(line[1:-1], along + slack))
    sampled = np.moveaxis(array[..., *index], -1, 0)
    return cellwise_function(mesh, sampled[:, :, None] * np.eye(dim) if diagonal else sampled)
