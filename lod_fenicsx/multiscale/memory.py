"""Estimates of the memory that work will add, made before it. The factors are fitted to measured peaks."""

import numpy as np

from ..correctors.condensation import Condensation
from ..correctors.plan import WINDOW
from ..interpolation.scheme import Scheme
from ..runtime.memory import require_memory

SLACK = 1.2  # for what the allocator cannot reuse
OBJECTS = 1500  # numbers' worth of small arrays and Python objects for each subdomain


class Forecast:
    """For this rank, in bytes. Without a condensation, it takes the fewest modes that there can be."""

    def __init__(self, scheme: Scheme, condensation: Condensation | None = None) -> None:
        self._mesh = mesh = scheme.mesh
        modes = None
        if condensation:
            own = int(condensation.multipliers.sum())
            modes = mesh.comm.allreduce(own) / mesh.size
        self._constraints, self._exact, self._seeds, self._functions = np.array(scheme.expected(modes))
        is_shared = (mesh.copies > 1) & ~scheme.problem.fixed
        self._dofs = np.diff(mesh.dof_starts)
        self._boundary = np.bincount(mesh.dof_subdomains() - mesh.owned.start, is_shared, len(self._dofs))
        self._trace = self._boundary + self._constraints

    def require(self, needed: float) -> None:
        """Refuse work that cannot fit on some machine."""
        remedy = "Use fewer `layers`, smaller subdomains or coarse cells, or more machines."
        require_memory(self._mesh.comm, needed, "The multiscale space", remedy)

    def condensation(self) -> float:
        mesh, nodes = self._mesh, self._dofs / self._mesh.block
        fill = [2 + 0 * nodes, 3.5 * np.log2(nodes), 10 * nodes ** (1 / 3)][mesh.dim - 1]
        fill = fill * mesh.block * mesh.V.ufl_element().degree ** 0.5 + self._constraints
        factors = (self._dofs - self._boundary) @ fill + self._trace @ self._trace / 2
        return self._bytes(factors + OBJECTS * len(nodes) + 8 * self._dofs.sum())

    def patches(self, layers: int | None) -> float:
        """The sweep, or the coarse problem after it, and the basis."""
        mesh, trace = self._mesh, self._trace
        if not mesh.owned:
            return 0.0
        sizes = np.diff(mesh.neighbours.sample_patches(layers)[1].indptr)
        halo = len(mesh.neighbours.around(np.array(mesh.owned), layers)) / len(mesh.owned)
        reaching = self._reaching(sizes.mean())
        blocks = (halo - 1) * trace @ trace / 2
        # A patch's last separator is about a cross-section of it.
        separator = self._boundary.max() * sizes.max() ** (1 - 1 / mesh.dim) / (2 * mesh.dim)
        front = 6 * (separator + self._exact * sizes.max() / 2) ** 2
        is_global = sizes.min() == mesh.size
        rhs = 3 * self._boundary.mean() * sizes.max() / 2 * (reaching if is_global else self._seeds + 1)
        cache = 3 * min(WINDOW * sizes.max(), len(trace)) * trace.mean() ** 2
        sums = (halo * (reaching + sizes.mean()) + 2 * self._seeds) * trace.sum() + OBJECTS * len(trace)
        sweep = blocks + front + rhs + cache * (not is_global) + sums
        traces = (reaching + sizes.mean()) * trace.sum()
        return self._bytes(traces + max(sweep, self._coarse_problem(sizes.mean())))

    def _reaching(self, patch_size: float) -> float:
        """The functions on a subdomain: those with a seed in its patch."""
        dim = self._mesh.dim
        widening = (self._seeds / self._functions) ** (1 / dim) - 1
        return self._functions * min(self._mesh.size, (patch_size ** (1 / dim) + widening) ** dim)

    def _coarse_problem(self, patch_size: float) -> float:
        mesh = self._mesh
        row = min(self._functions * mesh.size, 2**mesh.dim * self._reaching(patch_size))
        return 8 * row * self._functions * len(mesh.owned)

    @staticmethod
    def _bytes(numbers: float) -> float:
        return float(8 * SLACK * numbers)
