"""The elimination of each coarse cell's interior, once for all the patches that hold the cell."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..fine.system import FineSystem
from ..meshing.cells import OBLIQUE
from ..runtime.parallel import collective
from .cholesky import PartialCholesky

PER_CELL = 1 << 16  # What belongs to coarse cell T, rather than to a node, is numbered from T times this.


class Constraints(NamedTuple):
    """One coarse cell's part of the rows of C."""

    numbers: np.ndarray  # which rows, ascending
    rows: np.ndarray  # their entries at the cell's dofs
    norms: np.ndarray  # their norms over the whole domain
    relaxation: float = 0.0  # the zero block of the saddle-point matrix is minus this times the identity


class CondensedCell:
    """A coarse cell T with its interior I eliminated, and its boundary B and functionals F kept.

    A function with `K v + Fᵀν = 0` on I is known by its *trace* `(v_B, ν)`. The functionals are the
    constraints of each operator in turn, and then the moments that define source functions.

    Attributes:
        constraints: Those of each operator.
        sources: The moments, as rows.
        interior, boundary: The dofs of I and B. Dirichlet dofs are in neither.
        schur: `[S F̂ᵀ; F̂ −D]`, the matrix that `factorise` leaves on the trace.
    """

    def __init__(
        self, system: FineSystem, cell: int, constraints: list[Constraints], source_degree: int | None
    ):
        mesh, dofs = system.mesh, system.mesh.dofs_of(cell)
        self.constraints = constraints
        self.sources = _moments(system, cell, source_degree)
        self.size = dofs.stop - dofs.start

        shared = mesh.copies[dofs] > 1
        shared[mesh.corners[cell - mesh.owned.start] - dofs.start] = True  # K_II is then never singular.
        free = ~system.fixed[dofs]
        self.interior, boundary = np.flatnonzero(free & ~shared), np.flatnonzero(free & shared)
        self.boundary = boundary[np.argsort(mesh.entities[dofs][boundary], kind="stable")]

        self._functionals = sum(len(part.rows) for part in constraints) + len(self.sources)
        self._kept = np.concatenate([self.boundary, self.size + np.arange(self._functionals)])

    def factorise(self, system: FineSystem, cell: int) -> None:
        F = np.concatenate([*(part.rows for part in self.constraints), self.sources])
        points = system.mesh.hats[system.mesh.dofs_of(cell)] @ system.mesh.coarse.reference.vertices
        self._factor = PartialCholesky(system.cell_stiffness(cell), F, self.interior, self.boundary, points)
        self.schur = self._factor.schur

    @property
    def relaxation(self) -> np.ndarray:
        """That of each multiplier."""
        return np.concatenate([np.full(len(part.numbers), part.relaxation) for part in self.constraints])

    def multipliers(self, operator: int) -> slice:
        """Where one operator's constraints lie in a right-hand side."""
        start = self.size + sum(len(part.rows) for part in self.constraints[:operator])
        return slice(start, start + len(self.constraints[operator].rows))

    def pad(self, loads: np.ndarray) -> np.ndarray:
        """Rows of loads as right-hand sides, which also have a zero for each functional."""
        rhs = np.zeros((len(loads), self.size + self._functionals))
        rhs[:, : loads.shape[1]] = loads
        return rhs

    def condense(self, loads: np.ndarray) -> np.ndarray:
        """`[r_B − K_BI K_II⁻¹ r_I; −F_I K_II⁻¹ r_I]` for each row r. Its product with v's trace is r(v)."""
        rhs = self.pad(loads)
        self._factor.forward(rhs)
        return rhs[:, self._kept]

    def extend(self, traces: np.ndarray, loads: np.ndarray | None = None) -> np.ndarray:
        """The functions with these traces, and with `K v + Fᵀν` equal to the loads on I."""
        x = np.zeros((len(traces), self.size + self._functionals))
        if loads is not None:
            x[:, self.interior] = loads[:, self.interior]
            self._factor.forward(x)
        x[:, self._kept] = traces
        self._factor.backward(x)
        return x[:, : self.size]

    def energies(self, traces: np.ndarray) -> np.ndarray:
        """a_T(v, w) for all pairs of these functions: `v_Bᵀ S w_B + ν_vᵀ D ν_w`."""
        b = len(self.boundary)
        values, multipliers = traces[:, :b], traces[:, b:]
        return values @ self.schur[:b, :b] @ values.T - multipliers @ self.schur[b:, b:] @ multipliers.T


class Condensation(dict[int, CondensedCell]):
    """This rank's condensed cells. Several operators can share them, and so share all factors."""

    def __init__(self, system: FineSystem, source_degree: int | None = None) -> None:
        self.system, self.source_degree = system, source_degree
        self._is_factorised = True

    def renew(self, cells: Iterable[int], constraints: Sequence[dict[int, Constraints]]) -> None:
        """Start some owned cells afresh, with the constraints of each operator. `factorise` finishes them."""
        with self.system.monitor.phase("condensation"), collective(self.system.comm):
            self._is_factorised = False
            for cell in cells:
                parts = [operator[cell] for operator in constraints]
                self[cell] = CondensedCell(self.system, cell, parts, self.source_degree)

    def factorise(self) -> None:
        if not self._is_factorised:
            with self.system.monitor.phase("condensation"), collective(self.system.comm):
                for cell in self.system.monitor.track([T for T in self if not hasattr(self[T], "schur")]):
                    self[cell].factorise(self.system, cell)
            self._is_factorised = True


def _moments(system: FineSystem, cell: int, degree: int | None) -> np.ndarray:
    """The rows of ∫_T p v, for a basis of the polynomials p up to a degree."""
    mesh = system.mesh
    if degree is None:
        return np.zeros((0, len(mesh.dofs[mesh.dofs_of(cell)])))
    reference, submesh = mesh.coarse.reference, mesh.submesh(cell)
    polynomials = np.ones((len(submesh.dofs), 1))
    if degree == 1:
        # Coordinates along edges that position alone picks, so that they do not depend on any numbering.
        corners = mesh.coarse.x[mesh.coarse.cells[cell]]
        corners = corners[np.argsort(corners @ OBLIQUE)]
        sides = corners[1:] - corners[0]
        axes = [sides[0]]
        for _ in range(1, reference.dim):
            across = sides - sides @ np.linalg.pinv(axes) @ axes
            lengths = np.linalg.norm(across, axis=1)
            axes.append(across[np.argmax(lengths > 0.314 * lengths.max())])
        centred = mesh.positions(cell) - corners.mean(axis=0)
        polynomials = np.hstack([polynomials, centred @ np.linalg.pinv(axes)])
    return reference.apply_mass(submesh.cells, submesh.measure, polynomials).T
