"""The multiscale basis, stored as traces on the coarse cells."""

from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from ..correctors.condensation import PER_CELL
from ..correctors.sweep import Patches, Rows, add


class Basis:
    """The functions φ_z − Q_k φ_z, and those that belong to a coarse cell: spectral and source functions.

    A function's key is its node z, or past the nodes `PER_CELL` times its cell plus its place there.
    Negative keys name loads that ride along in a sweep.

    Attributes:
        keys: The keys of all basis functions, ascending. A coarse vector follows them, whole on every rank.
        traces: For each owned cell, the traces of the functions that reach it.
    """

    def __init__(self, patches: Patches, operator: int, is_relaxed: bool) -> None:
        """`operator` picks among those that share the condensation. Relaxed constraints are spectral ones."""
        self.patches, self.cells, self.operator = patches, patches.cells, operator
        self.system = patches.cells.system
        self.mesh, self.coarse = self.system.mesh, self.system.mesh.coarse
        self.keys = np.zeros(0, np.int64)
        self.traces: dict[int, Rows] = {}
        self.revision = 0
        self._stale_cells = np.zeros(self.coarse.size, bool)
        self._stale_nodes = np.zeros(len(self.coarse.x), bool)
        self.is_relaxed, self._has_hat = is_relaxed, self.system.free.copy()
        if is_relaxed:  # Where the cells at a node share their patch, their spectral functions span its hat.
            nodes = np.unique(self.coarse.cells[self.mesh.owned])
            spanned = nodes[self.coarse.share_a_patch(nodes, patches.layers)]
            self._has_hat[self.mesh.ownership.everywhere(spanned)] = False

    @property
    def dim(self) -> int:
        return len(self.keys)

    @property
    def is_redundant(self) -> bool:
        """Whether the cells add functions of their own, which may depend on the others."""
        return self.is_relaxed or self.cells.source_degree is not None

    @property
    def leading(self) -> np.ndarray:
        """Marks the functions that would be a multiscale basis alone: the spectral ones, or else the hats."""
        if not self.is_relaxed:
            return self.keys < len(self.coarse.x)
        sources = self.mesh.comm.allreduce(
            max((len(cell.sources) for cell in self.cells.values()), default=0), MPI.MAX
        )
        cells = (self.keys - len(self.coarse.x)) // PER_CELL  # A cell's source functions are its last.
        return (cells >= 0) & (cells.searchsorted(cells, side="right") - np.arange(self.dim) > sources)

    @property
    def is_stale(self) -> bool:
        return bool(self._stale_cells.any())

    @property
    def nodes(self) -> np.ndarray:
        """The nodes of the corrected hats, which come first in the basis."""
        return self.keys[self.keys < len(self.coarse.x)]

    def outdate(self, changed: np.ndarray) -> None:
        """Have the next sweep renew the functions that depend on some cells."""
        self.revision += 1
        centres = self.coarse.around(changed, self.patches.layers)
        self._stale_cells[centres] = self._stale_nodes[self.coarse.cells[centres]] = True

    def load_rows(self, load: np.ndarray, lifting: np.ndarray) -> dict[int, Rows]:
        """The right-hand sides L_T − a_T(g, ·), on the cells where they are not zero."""
        mesh, rhs = self.mesh, self.system.residual(load, lifting)
        return {
            cell: Rows(np.array([-1]), self._correcting(cell, rhs[None, dofs], lifting[None, dofs]))
            for cell in mesh.cells_where((rhs != 0) | (lifting != 0), mesh.dof_starts).tolist()
            if (dofs := mesh.dofs_of(cell))
        }

    def job(self, loads: dict[int, Rows]) -> Iterator[tuple[int, Rows]]:
        """The right-hand sides of some loads and of the stale functions, for a sweep."""
        for cell in sorted({*self._near_stale(0), *loads}):
            parts = [loads[cell]] if cell in loads else []
            nodes, hats = self._stale_hats(cell)
            if len(nodes):
                parts.append(
                    Rows(nodes, self._correcting(cell, -self.system.cell_stiffness(cell).times(hats), hats))
                )
            if self._stale_cells[cell] and len(keys := self._cell_keys(cell)):
                condensed = self.cells[cell]
                units = condensed.pad(np.zeros((len(keys) - len(condensed.sources), 0)))
                np.fill_diagonal(units[:, condensed.multipliers(self.operator)], 1)
                parts.append(Rows(keys, np.vstack([units, condensed.pad(condensed.sources)])))
            if parts:
                yield cell, Rows(*(np.concatenate(field) for field in zip(*parts)))

    def store(self, sums: dict[int, Rows]) -> dict[int, Rows]:
        """Keep the renewed functions from a sweep, and return the traces of its loads."""
        loads = {}
        for cell, (keys, values) in sums.items():
            if sources := len(self.cells[cell].sources):
                sums[cell] = Rows(keys, np.hstack([values, np.zeros((len(keys), sources))]))
            if keys[0] < 0:
                loads[cell] = sums[cell].where(keys < 0)
        if not self.is_stale:
            return loads
        for cell in self._near_stale(self.patches.layers):
            old = self.traces.get(cell)
            parts = [rows.where(rows.keys >= 0) for rows in [sums.pop(cell, None)] if rows]
            if old and (kept := ~self._is_stale(old.keys)).any():
                parts.append(old.where(kept))
            self.traces[cell] = add([*parts, self._uncorrected(cell)])
        own = [self._cell_keys(cell) for cell in self.mesh.owned] if self.is_redundant else []
        own_keys = self.mesh.ownership.everywhere(np.concatenate([self.keys[:0], *own]))
        self.keys = np.concatenate([np.flatnonzero(self._has_hat), own_keys])
        self._stale_cells[:] = self._stale_nodes[:] = False
        return loads

    def restore(self, traces: dict[int, Rows], keys: np.ndarray) -> None:
        """Take saved functions in place of the stale ones."""
        self.traces, self.keys = traces, keys
        self._stale_cells[:] = self._stale_nodes[:] = False

    def columns(self, cell: int) -> np.ndarray:
        """The places in a coarse vector of the functions that reach a cell."""
        return self.keys.searchsorted(self.traces[cell].keys)

    def values(self, cell: int) -> np.ndarray:
        """Those functions at the cell's dofs."""
        return self.cells[cell].extend(self.traces[cell].values)

    def prolong(self, coefficients: np.ndarray) -> np.ndarray:
        """The broken function with these coefficients."""
        u = np.empty(len(self.mesh.dofs))
        for cell, (_, values) in self.traces.items():
            u[self.mesh.dofs_of(cell)] = self.cells[cell].extend(
                coefficients[None, self.columns(cell)] @ values
            )
        return u

    def restrict(self, load: np.ndarray) -> np.ndarray:
        """The value of a broken load at each basis function."""
        vector = np.zeros(self.dim)
        for cell, (_, values) in self.traces.items():
            vector[self.columns(cell)] += (
                values @ self.cells[cell].condense(load[None, self.mesh.dofs_of(cell)])[0]
            )
        return self.mesh.comm.allreduce(vector)

    def expand(self, traces: dict[int, Rows], loads: dict[int, Rows]) -> np.ndarray:
        """The broken function Σ_T q_T for one load, from its traces and its right-hand sides."""
        u = np.zeros(len(self.mesh.dofs))
        for cell, (_, values) in traces.items():
            u[self.mesh.dofs_of(cell)] = self.cells[cell].extend(
                values, loads[cell].values if cell in loads else None
            )
        return u

    def _correcting(self, cell: int, rhs: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """Right-hand sides that correct some functions v. Spectral ones also subtract Σ_j c_j(v) e_j."""
        condensed = self.cells[cell]
        rhs = condensed.pad(rhs)
        if self.is_relaxed:
            rhs[:, condensed.multipliers(self.operator)] = (
                -functions @ condensed.constraints[self.operator].rows.T
            )
        return rhs

    def _near_stale(self, layers: int | None) -> list[int]:
        """The owned cells within some layers of one that holds a stale function's node."""
        cells = np.flatnonzero(self._stale_nodes[self.coarse.cells].any(axis=1))
        return self.mesh.ownership.mine(self.coarse.around(cells, layers))

    def _is_stale(self, keys: np.ndarray) -> np.ndarray:
        hats = keys.searchsorted(nodes := len(self.coarse.x))
        return np.concatenate(
            [self._stale_nodes[keys[:hats]], self._stale_cells[(keys[hats:] - nodes) // PER_CELL]]
        )

    def _stale_hats(self, cell: int) -> tuple[np.ndarray, np.ndarray]:
        """A cell's stale nodes, and their hats."""
        nodes = self.coarse.cells[cell]
        order = nodes.argsort()
        order = order[self._stale_nodes[nodes[order]] & self._has_hat[nodes[order]]]
        return nodes[order].astype(np.int64), self.system.cut_hats(cell, order)

    def _cell_keys(self, cell: int) -> np.ndarray:
        condensed = self.cells[cell]
        count = len(condensed.sources) + (
            len(condensed.constraints[self.operator].rows) if self.is_relaxed else 0
        )
        return len(self.coarse.x) + cell * PER_CELL + np.arange(count)

    def _uncorrected(self, cell: int) -> Rows:
        """What stale traces hold besides the patch solutions: the hats, and a source's own load."""
        condensed = self.cells[cell]
        nodes, hats = self._stale_hats(cell)
        sources = len(condensed.sources) if self._stale_cells[cell] else 0
        values = np.zeros((len(nodes) + sources, len(condensed.schur)))
        values[: len(nodes), : len(condensed.boundary)] = hats[:, condensed.boundary]
        if not sources:
            return Rows(nodes, values)
        values[-sources:, -sources:] = -np.eye(sources)
        return Rows(np.concatenate([nodes, self._cell_keys(cell)[-sources:]]), values)


def correct(bases: Sequence[Basis], loads: Sequence[dict[int, Rows]]) -> list[dict[int, Rows]]:
    """In one sweep, renew the stale functions of all bases of a condensation, and correct loads for each."""
    patches = bases[0].patches
    sums = patches.sweep([basis.job(rows) for basis, rows in zip(bases, loads)])
    with patches.cells.system.monitor.phase("patches"):
        return [basis.store(found) for basis, found in zip(bases, sums)]
