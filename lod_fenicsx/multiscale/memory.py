"""An estimate of the memory that a build needs, made before the heavy work."""

from collections.abc import Sequence

import numpy as np

from ..correctors.plan import cache_capacity
from ..interpolation.scheme import Scheme
from ..runtime.memory import require_memory


def check_memory(schemes: Sequence[Scheme], layers: int | None) -> None:
    """Refuse a build that cannot fit on some machine."""
    remedy = "Use fewer `layers`, smaller subdomains or coarse cells, or more machines."
    require_memory(schemes[0].mesh.comm, estimate_memory(schemes, layers), "The multiscale space", remedy)


def estimate_memory(schemes: Sequence[Scheme], layers: int | None) -> float:
    """The bytes that this rank's condensation, sweep and coarse matrix will add."""
    mesh, fixed, dim = schemes[0].mesh, schemes[0].problem.fixed, schemes[0].mesh.dim
    expected = np.array([scheme.expected() for scheme in schemes])
    if not mesh.owned:
        return 0.0
    boundary = np.add.reduceat((mesh.copies > 1) & ~fixed, mesh.dof_starts[:-1], dtype=float)
    dofs, sizes = np.diff(mesh.dof_starts), np.diff(mesh.neighbours.sample_patches(layers)[1].indptr)
    constraints, exact, seeds, per_subdomain = expected.sum(axis=0)

    trace = boundary + constraints
    size = per_subdomain * mesh.size
    # The functions that reach a subdomain: those with a seed in its patch
    widening = (seeds / per_subdomain) ** (1 / dim) - 1
    functions = min(size, per_subdomain * (sizes.mean() ** (1 / dim) + widening) ** dim)
    nodes = dofs / mesh.block
    fill = (
        mesh.block
        * mesh.V.ufl_element().degree
        * [2 + 0 * nodes, 3.5 * np.log2(nodes), 10 * nodes ** (1 / 3)][dim - 1]
    )
    halo = len(mesh.neighbours.around(np.array(mesh.owned), layers)) / len(mesh.owned)
    copies = halo if exact else 1 + halo  # A relaxed subdomain's block is another matrix than its own.
    subdomains = (dofs - boundary) @ fill + copies * trace @ trace + 3 * constraints * dofs.sum()
    traces = (halo + 1) * (functions + sizes.mean()) * trace.sum() + 3 * seeds * trace.sum()
    # A patch's last separator is about a cross-section of it.
    separator = boundary.max() * sizes.max() ** (1 - 1 / dim) / (2 * dim)
    front = 6 * (separator + exact * sizes.max() / 2) ** 2
    is_global = sizes.min() == mesh.size
    rhs = 3 * boundary.mean() * sizes.max() / 2 * (functions if is_global else seeds + 1)
    patch_bytes = 8 * sizes.max() * trace.mean() ** 2
    cache = 0 if is_global else min(cache_capacity(patch_bytes), 80 * len(dofs) * trace @ trace)
    matrix = 8 * min(size, 2**dim * functions) * size * len(mesh.owned) / mesh.size
    return float(8 * (subdomains + traces + front + rhs + matrix + 8 * dofs.sum()) + cache)
