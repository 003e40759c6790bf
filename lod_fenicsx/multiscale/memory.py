"""An estimate of the memory that a build needs, made before the heavy work."""

from collections.abc import Sequence

import numpy as np

from ..correctors.plan import cache_capacity
from ..correctors.sweep import Patches
from ..interpolation import Interpolation, NodeVariables
from ..runtime.memory import require_memory

MODES = 3  # A guess at a cell's spectral constraints, which are not known yet.


def check_memory(patches: Patches, operators: Sequence[Interpolation]) -> None:
    """Refuse a build that cannot fit on some machine."""
    remedy = "Use fewer layers (not None), a coarse mesh with fewer fine cells in each cell."
    require_memory(
        patches.cells.system.comm, estimate_memory(patches, operators), "The multiscale space", remedy
    )


def estimate_memory(patches: Patches, operators: Sequence[Interpolation]) -> float:
    """The bytes that this rank's condensation, sweep and coarse matrix will add."""
    system = patches.cells.system
    mesh, coarse, reference = system.mesh, system.mesh.coarse, system.mesh.coarse.reference
    if not mesh.owned:
        return 0.0
    boundary = np.add.reduceat((mesh.copies > 1) & ~system.fixed, mesh.dof_starts[:-1], dtype=float)
    dofs = np.diff(mesh.dof_starts)
    _, sample = coarse.sample_patches(patches.layers)
    sizes, nodes = np.diff(sample.indptr), np.diff((sample @ coarse.node_cells.T).indptr)

    degree = patches.cells.source_degree
    spectral = sum(not isinstance(operator, NodeVariables) for operator in operators)
    own = MODES * spectral + (0 if degree is None else 1 + degree * reference.dim) * len(operators)
    trace = boundary + reference.size * (len(operators) - spectral) + own
    functions = nodes.mean() * len(operators) + own * sizes.mean()  # that reach one cell
    dim = len(coarse.x) + own * coarse.size

    factors = (dofs - boundary) @ [1 + 0 * dofs, 3.5 * np.log2(dofs), 10 * dofs ** (1 / 3)][reference.dim - 1]
    halo = len(coarse.around(np.array(mesh.owned), patches.layers)) / len(mesh.owned)
    cells = factors + halo * trace @ trace + trace @ (dofs * (1 - boundary / trace))
    traces = (halo + 1) * functions * trace.sum()
    # A patch's last separator is about a cross-section of it.
    separator = boundary.max() * sizes.max() ** (1 - 1 / reference.dim) / (2 * reference.dim)
    front = 6 * (separator + nodes.max() + own * sizes.max()) ** 2
    is_global = sizes.min() == coarse.size
    rhs = 3 * boundary.mean() * sizes.max() / 2 * (functions if is_global else reference.size + own + 1)
    cache = (
        0
        if is_global
        else min(cache_capacity(8 * sizes.max() * trace.mean() ** 2), 80 * len(dofs) * trace @ trace)
    )
    matrix = 8 * min(dim, 2**reference.dim * functions) * dim * len(mesh.owned) / coarse.size
    return float(8 * (cells + traces + front + rhs + matrix) + cache)
