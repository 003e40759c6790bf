"""The arithmetic: a multifrontal Cholesky factor of each subdomain's interior, and its Schur complement."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..decomposition.broken import Decomposition
from ..fine.assembly import Pattern, rows_of
from ..fine.matrix import SparseBlock
from ..fine.problem import FineProblem
from ..fine.stiffness import Stiffness
from ..runtime.compiled import compiled, matrix_at, signed, unsigned
from ..runtime.matrices import ADDRESS, HEIGHT, STRIDE, Matrices
from ..runtime.pages import Pages, page
from ..runtime.versions import Versions
from . import dense
from .fronts import LEFT, PANEL, PIVOTS, SIZE, VARIABLES, WORK, Fronts
from .lanes import LANES, substitute_in_lanes

NOT_DEFINITE = (
    "The form a is indefinite or singular, or round-off hides that it is not. Check that its negative terms "
    "are small enough, that its quadrature is not reduced, that no part hangs on a single node, and that the "
    "contrast is below 1e12."
)


class Elimination(NamedTuple):
    """K_II = L Lᵀ on each owned subdomain, with its interior I and its kept dofs B. It never changes.

    Attributes:
        stamps: Those of the stiffness.
        panels: The factors. A front has a packed row for each of its pivots: that column of L.
        schurs: S = K_BB − K_BI K_II⁻¹ K_IB, as the packed rows of its upper triangle.
    """

    fronts: Fronts
    stamps: np.ndarray
    panels: Pages
    schurs: Pages

    def forward(self, loads: np.ndarray) -> None:
        """In each row of broken loads r, put L⁻¹ r_I on I and r_B − K_BI K_II⁻¹ r_I on B."""
        self._substitute_all(loads, back=False)

    def backward(self, rows: np.ndarray) -> None:
        """After `forward`, and with a function's values put on B, find those on I."""
        self._substitute_all(rows, back=True)

    def substitute(self, places: np.ndarray, rows: Matrices, back: bool) -> None:
        """One of those on the subdomains at some places, each with its own rows."""
        _substitute_some(self.fronts, self.panels.table, places, rows.table, back)

    def _substitute_all(self, rows: np.ndarray, back: bool) -> None:
        starts = self.fronts.dof_starts
        self.substitute(np.arange(len(starts) - 1), Matrices.side_by_side(rows, starts), back)


def factorise_whole(mesh: Decomposition, T: int, matrix: SparseBlock) -> Elimination | None:
    """Of a matrix on all the dofs of one subdomain, unless it is not definite."""
    fronts, values = Fronts.of_whole(mesh, T), Pages(np.array([len(matrix.data)]))
    values[0][:], ends = matrix.data, np.array([[0, len(matrix.indptr) - 1], [0, len(matrix.data)]])
    found = Elimination(fronts, np.zeros(0), Pages(fronts.panel_sizes), Pages(fronts.schur_sizes))
    pattern = Pattern(ends[0], ends[1], matrix.indptr, matrix.indices, matrix.indices[:0])
    tables = values.table, found.panels.table, found.schurs.table
    return found if _factorise(fronts, pattern, np.array([0]), *tables, np.empty(fronts.work_size)) else None


class Eliminator:
    """Does the symbolic work once, and the arithmetic on the subdomains where the stiffness has changed."""

    def __init__(self, problem: FineProblem, is_kept: np.ndarray | None = None) -> None:
        """By default it keeps the shared dofs, and enough others that no K_II is singular."""
        self._problem, self._is_kept, self._versions = problem, is_kept, Versions[Elimination]()

    @cached_property
    def fronts(self) -> Fronts:
        problem = self._problem
        with problem.monitor.phase("condensation"):
            is_kept = problem.is_outer if self._is_kept is None else self._is_kept
            return Fronts.of(problem.mesh, is_kept, problem.fixed)

    def follow(self, stiffness: Stiffness) -> Elimination:
        """It is collective."""
        mesh, fronts, matrix = stiffness.mesh, self.fronts, stiffness.blocks
        old, changed = self._versions.nearest(stiffness.stamps)
        if old and not len(changed):
            return old
        places = mesh.ownership.places(changed)
        with self._problem.monitor.phase("condensation"):
            panels = old.panels.renewed(places) if old else Pages(fronts.panel_sizes)
            schurs = old.schurs.renewed(places) if old else Pages(fronts.schur_sizes)
            tables, work = (matrix.entries.table, panels.table, schurs.table), np.empty(fronts.work_size)
            is_definite = _factorise(fronts, matrix.pattern, places, *tables, work)
        if mesh.is_anywhere(not is_definite):
            raise ValueError(NOT_DEFINITE)
        found = Elimination(fronts, stiffness.stamps, panels, schurs)
        self._versions.keep(stiffness.stamps, found)
        return found


@compiled
def _factorise(
    fronts: Fronts,
    pattern: Pattern,
    chosen: np.ndarray,
    values: np.ndarray,
    panels: np.ndarray,
    schurs: np.ndarray,
    work: np.ndarray,
) -> bool:
    for t in chosen:
        shapes = fronts.shapes[fronts.front_starts[t] : fronts.front_starts[t + 1]]
        starts, columns = rows_of(pattern, t)
        entries, factor = page(values, t), page(panels, t)
        place, targets = np.full(len(starts), -1, np.int32), np.empty(len(starts), np.uint32)
        for n in range(len(shapes)):
            p, m, is_root = shapes[n, PIVOTS], shapes[n, SIZE], n == len(shapes) - 1
            variables = fronts.variables[shapes[n, VARIABLES] :][:m]
            square = work[shapes[n, WORK] :][: m * m]
            square[:] = 0
            front = square.reshape(m, m)
            for i in range(m):
                place[np.uint32(variables[i])] = i
            for i in range(m if is_root else p):
                for k in range(unsigned(starts[variables[i]]), unsigned(starts[variables[i] + 1])):
                    j = place[np.uint32(columns[k])]
                    if j >= i:
                        front[i, np.uint32(j)] = entries[k]
            if shapes[n, LEFT] >= 0:
                for child in (shapes[n, LEFT], n - 1):
                    _add_update(front, shapes[child], fronts.variables, work, place, targets)
            if not dense.eliminate(front, p):
                return False
            dense.pack(front, signed(0), p, factor[shapes[n, PANEL] :])
            for i in range(p):
                place[np.uint32(variables[i])] = -1
            if is_root:
                dense.pack(front, p, m, page(schurs, t))
    return True


@compiled
def _add_update(
    front: np.ndarray,
    shape: np.ndarray,
    variables: np.ndarray,
    work: np.ndarray,
    place: np.ndarray,
    targets: np.ndarray,
) -> None:
    """Add the Schur complement of a child."""
    p, m = unsigned(shape[PIVOTS]), unsigned(shape[SIZE])
    for i in range(p, m):
        targets[i] = place[np.uint32(variables[unsigned(shape[VARIABLES]) + i])]
    for i in range(p, m):
        row, source = targets[i], unsigned(shape[WORK]) + i * m
        for j in range(i, m):
            front[row, targets[j]] += work[source + j]


@compiled
def substitute(fronts: Fronts, panels: np.ndarray, t: int, rows: np.ndarray, first: int, back: bool) -> None:
    """Forward or backward on one subdomain, whose dofs begin at the column `first`."""
    shapes, factor = fronts.shapes[fronts.front_starts[t] : fronts.front_starts[t + 1]], page(panels, t)
    y = np.empty(fronts.dof_starts[t + 1] - fronts.dof_starts[t])
    for c in range(len(rows)):
        x = rows[c, first:]
        for step in range(len(shapes)):
            n = len(shapes) - 1 - step if back else step
            p, m = unsigned(shapes[n, PIVOTS]), unsigned(shapes[n, SIZE])
            variables, panel, one = unsigned(shapes[n, VARIABLES]), unsigned(shapes[n, PANEL]), unsigned(1)
            if p == 0:
                continue
            for i in range(m):
                y[i] = x[np.uint32(fronts.variables[variables + i])]
            for k in range(p):
                i = p - one - k if back else k
                row, value = panel + unsigned(dense.packed_size(signed(i), signed(m))) - i, y[i]
                if back:
                    for j in range(i + one, m):
                        value -= factor[row + j] * y[j]
                value = y[i] = value * (1 / factor[row + i])  # The reciprocal need not wait for the sum.
                if not back:
                    for j in range(i + one, m):
                        y[j] -= value * factor[row + j]
            for i in range(p if back else m):
                x[np.uint32(fronts.variables[variables + i])] = y[i]


@compiled
def _substitute_some(
    fronts: Fronts, panels: np.ndarray, places: np.ndarray, table: np.ndarray, back: bool
) -> None:
    for i in range(len(places)):
        rows = matrix_at(table[i, ADDRESS], table[i, HEIGHT], table[i, STRIDE])
        t = places[i]
        shapes = fronts.shapes[fronts.front_starts[t] : fronts.front_starts[t + 1]]
        while len(rows) > 2:
            size = fronts.dof_starts[t + 1] - fronts.dof_starts[t]
            substitute_in_lanes(shapes, fronts.variables, page(panels, t), rows[:LANES], size, back)
            rows = rows[LANES:]
        substitute(fronts, panels, t, rows, signed(0), back)
