"""`effective_stiffness`: from the moduli of a grid's cells to those of the whole."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..meshing.arrays import Spacing
from ..meshing.grids import is_same_everywhere
from ..runtime.memory import require_memory
from ..runtime.parallel import collective, warn
from .inputs import cell_widths
from .laws import VOIGT, Elasticity
from .moduli import EffectiveStiffness, Phases, constants
from .paths import Paths
from .samples import Samples
from .solids import Solid, solid_of_grid
from .unit_cell import CellResponse, UnitCell

CONDITIONS = ("periodic", "linear")
# A little under the measured peaks, for each solid cell of a rank's share, and for every cell on every rank
BYTES_PER_OWN_CELL, BYTES_PER_CELL = {2: 2200, 3: 20_000}, 80


class SolvedCell(NamedTuple):
    """A result with what it came from. There is no solid if none of it bears a load."""

    found: EffectiveStiffness
    solid: Solid | None
    phases: Phases
    response: CellResponse


def effective_stiffness(
    young: ArrayLike,
    poisson: ArrayLike,
    expansion: ArrayLike | None = None,
    size: float | Sequence[float] | None = None,
    spacing: Spacing | None = None,
    conditions: str = "periodic",
    refine: int = 1,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> EffectiveStiffness:
    """The stiffness matrix, engineering constants and thermal expansion of a grid of isotropic boxes.

    The result is that of bilinear or trilinear elements on the cells, to 1e-5 of the largest entry, and so is
    stiffer than the medium itself. 2D means plane strain. It warns of a direction without a load path.

    Args:
        young: Young's moduli, indexed [x, y] or [x, y, z] and the same on every rank, or one number. A zero
            is a void, where the other values do not count. Solid cells join only through faces.
        poisson: Poisson's ratios, likewise.
        expansion: The coefficients of linear thermal expansion, likewise.
        size: As for `meshes_from_array`.
        spacing: As for `meshes_from_array`.
        conditions: "periodic" repeats the medium. "linear" sets u = ε x on the whole boundary.
        refine: Cut each cell in so many along each axis, which brings the result nearer to the medium's.
    """
    return solve_grid(comm, young, poisson, expansion, size, spacing, conditions, refine).found


def solve_grid(
    comm: MPI.Comm,
    young: ArrayLike,
    poisson: ArrayLike,
    expansion: ArrayLike | None,
    size: float | Sequence[float] | None,
    spacing: Spacing | None,
    conditions: str,
    refine: int,
) -> SolvedCell:
    with collective(comm):
        given = {"young": young, "poisson": poisson} | ({} if expansion is None else {"expansion": expansion})
        arrays = _on_one_grid(given, size if spacing is None else spacing)
        shape = arrays["young"].shape
        phases = Phases.of(len(shape), arrays["young"], arrays["poisson"], arrays.get("expansion"), "cells")
        widths = cell_widths(shape, size, spacing)
        if conditions not in CONDITIONS:
            raise ValueError(f"`conditions` must be periodic or linear for a stiffness, not {conditions!r}.")
        if not isinstance(refine, int | np.integer) or refine < 1:
            raise ValueError(f"`refine` must be a whole number from 1 up, not {refine!r}.")
    if not all(is_same_everywhere(comm, array) for array in arrays.values()):
        raise ValueError("The ranks passed different arrays. Pass the whole array on every rank.")

    sample = Samples(
        phases.shear[None, None] > 0, [along[None] for along in widths], conditions == "periodic"
    )
    paths, solid = Paths(sample), None
    if paths.percolates.any():
        bearing = paths.crossing(range(sample.dim)) if sample.periodic else paths.open()
        # A single periodic cell would have a single node, and no matrix.
        parts = max(int(refine), 2) if math.prod(shape) == 1 else int(refine)
        cells = parts**sample.dim * math.prod(shape), parts**sample.dim * int(bearing.conducts().sum())
        require_room(comm, sample.dim, *cells)
        solid = solid_of_grid(comm, bearing, parts)
    return solve_solid(solid, phases, reduce(np.multiply.outer, [along / along.sum() for along in widths]))


def solve_solid(
    solid: Solid | None, phases: Phases, shares: np.ndarray, labels: np.ndarray | None = None
) -> SolvedCell:
    """The phases have `shares` of the volume. Without `labels`, each cell is a phase of its own."""
    voigt, reuss, guess = phases.bounds(shares)
    response = CellResponse.none(len(voigt), len(voigt) + (phases.pressure is not None))
    if solid:
        solid = solid if labels is None else solid._replace(sources=labels[solid.sources])
        pressure = None if phases.pressure is None else solid.function(phases.pressure)
        law = Elasticity(solid.function(phases.lame), solid.function(phases.shear), pressure)
        response = UnitCell(solid, law, range(phases.dim)).respond(voigt, guess)
    _warn_of_gaps(response, phases.dim)
    return SolvedCell(constants(response, phases, voigt, reuss), solid, phases, response)


def require_room(comm: MPI.Comm, dim: int, cells: int, solid: int) -> None:
    needed = BYTES_PER_OWN_CELL[dim] * solid // comm.size + BYTES_PER_CELL * cells
    remedy = "Lower `refine`, take a part of the sample, or use more machines."
    require_memory(comm, min(needed, 10**30), f"The stiffness of {cells:,} cells", remedy)


def _on_one_grid(given: dict[str, ArrayLike], lengths: object) -> dict[str, np.ndarray]:
    """Masked values become NaN. If all are numbers, the lengths give the grid, which is otherwise a cube."""
    arrays = {name: np.ma.asarray(values) for name, values in given.items()}
    for name, array in arrays.items():
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{name} must be a real number or an array of them, not of {array.dtype}.")
        if array.ndim not in (0, *VOIGT) or not array.size:
            raise ValueError(f"`{name}` must be indexed [x, y] or [x, y, z], but its shape is {array.shape}.")
    shapes = {name: array.shape for name, array in arrays.items() if array.ndim}
    if len(set(shapes.values())) > 1:
        raise ValueError(f"The arrays must have one shape, but they have {shapes}.")
    has_axes = (isinstance(lengths, Sequence) or np.ndim(lengths)) and len(lengths) in VOIGT  # type: ignore
    shape = next(iter(shapes.values()), tuple(map(np.size, lengths)) if has_axes else (1, 1, 1))  # type: ignore
    return {
        name: np.broadcast_to(np.ma.filled(array.astype(float), np.nan), shape)
        for name, array in arrays.items()
    }


def _warn_of_gaps(response: CellResponse, dim: int) -> None:
    if closed := [name for name, has_path in zip("xyz"[:dim], response.percolates) if not has_path]:
        warn(
            f"There is no load path along {' or '.join(closed)} through solid cells that share faces, so the "
            "stiffness is zero there."
        )
    elif response.borne.shape[1] < len(response.borne):
        warn(
            "There is no load path in some directions: the solid runs on only in layers or strands that do "
            "not hold each other. So the stiffness matrix is singular."
        )
