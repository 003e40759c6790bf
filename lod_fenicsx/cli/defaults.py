"""The coarse mesh and the patches that the command picks.

Iteration to the tolerance is cheap, while a 3D patch costs the sixth power of its width in fine cells.
"""

import math
from argparse import Namespace

import numpy as np
from mpi4py import MPI

from ..runtime.memory import require_memory

# For each dimension: the least and the most fine cells along a coarse cell, and the coarse cells to aim at.
_BLOCKS = {1: (8, 1024, 1000), 2: (8, 48, 2000), 3: (6, 8, 6000)}
# For each dimension: how often a mesh is halved as a rule, and at most to resolve a field.
_HALVINGS = {1: (4, 10), 2: (3, 6), 3: (2, 3)}
FEW_CELLS = 5000  # A smaller field takes no time either way, and patches bring it closer.
MANY_CELLS = 2_000_000  # A mesh is halved less often if it would have more than this.
BYTES_PER_CELL = {1: 600, 2: 1100, 3: 4000}  # A little under the measured peaks of a solve


def wants_nested(options: Namespace, fine_cells: int) -> bool:
    """Whether to solve on a coarse and a fine mesh, where there are both.

    To reach a tolerance, one mesh without patches is faster. So that is used, unless an option is about
    the basis itself.
    """
    if options.interpolation != "spectral":  # The paper's operators need a coarse mesh, be it the fine one.
        return True
    if not options.is_mesh and fine_cells < FEW_CELLS:
        return True
    is_about_basis = (
        options.matrix or options.block or options.layers is not None or options.tolerance is None
    )
    return bool(is_about_basis) and options.refine != 0


def layers(options: Namespace, dim: int, is_nested: bool) -> int:
    if options.layers is not None:
        return options.layers
    if not is_nested and options.tolerance is not None and not options.matrix:
        return 0
    return 1 if dim == 3 else 2


def block(values: np.ndarray, spacing: list[np.ndarray], parts: int) -> list[int]:
    """The values in a coarse cell along each axis. `values` may hold a component for each axis."""
    dim, shape = len(spacing), np.array([len(widths) for widths in spacing])
    least, most, wanted = _BLOCKS[dim]
    side = np.clip(parts * (shape.prod() / wanted) ** (1 / dim), least, most) / parts
    # Cubes, as the conductivity measures length, decay fastest, and equal counts cost least. Go half way.
    typical = np.median(values.reshape(-1, shape.prod()), axis=1)
    stretch = np.sqrt(np.sqrt(typical) / [widths.mean() for widths in spacing])
    stretch = np.clip(stretch / np.exp(np.log(stretch).mean()), 1 / 3, 3)
    sides = np.rint(side * stretch / np.exp(np.log(stretch).mean()))
    return sides.clip(1, (shape + 1) // 2).astype(int).tolist()


def halvings(cells: int, dim: int, field_values: int) -> int:
    """How often to refine a mesh, over which a field may lie."""
    times, most = _HALVINGS[dim]
    while times > 1 and cells * 2 ** (dim * times) > MANY_CELLS:
        times -= 1
    return min(most, max(times, math.ceil(math.log2(max(1, field_values / cells)) / dim)))


def check_size(cells: int, dim: int) -> None:
    """Refuse, before any is made, more fine cells than the ranks have memory for."""
    comm = MPI.COMM_WORLD
    remedy = "Lower --refine, take a part with --box or --layer, or use more machines."
    needed = min(BYTES_PER_CELL[dim] * cells // comm.size, 10**30)
    require_memory(comm, needed, f"Solving on {cells:,} fine cells", remedy)
