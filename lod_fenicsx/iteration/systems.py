"""The linear systems that a solve may stand on, and the two ways to invert them."""

from abc import ABC, abstractmethod

import numpy as np

from ..condensation.elimination import NOT_DEFINITE, Elimination
from ..fine.stiffness import Stiffness
from ..runtime.compiled import compiled
from ..runtime.inverse import Inverse
from ..runtime.pages import page, short_page
from .blocks import sum_of_blocks
from .coarse import CoarseLevel
from .modes import Modes
from .packed import add_products, solve_backward, solve_forward
from .unknowns import Unknowns


class System(ABC):
    """The stiffness on some unknowns: on the skeleton if there is an elimination, and else on all free dofs.

    Springs hold the null space. A balanced load leaves them unstretched. All methods take rows.
    """

    def __init__(self, stiffness: Stiffness, unknowns: Unknowns, elimination: Elimination | None) -> None:
        self.stiffness, self.unknowns, self._elimination = stiffness, unknowns, elimination
        self._diagonal = stiffness.diagonal[unknowns.copies]
        self._springs = self._diagonal * stiffness.null_space.pins(unknowns.copies, self._diagonal)

    def reduce(self, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The right-hand sides for broken loads, and rows whose squares are the interiors' energies."""
        interiors = np.where(self.stiffness.fixed, 0.0, loads)
        if self._elimination:
            self._elimination.forward(interiors)
        rhs = self.unknowns.add(interiors)
        interiors[:, self.unknowns.copies] = 0
        return rhs, interiors

    def extend(self, values: np.ndarray, interiors: np.ndarray) -> np.ndarray:
        """The broken functions that solve the problems in the interiors."""
        functions = interiors.copy()
        functions[:, self.unknowns.copies] = values[:, self.unknowns.at]
        if self._elimination:
            self._elimination.backward(functions)
        return functions

    def approximate(self, loads: np.ndarray) -> np.ndarray:
        """Broken functions for broken loads, by a symmetric and definite linear map: a preconditioner."""
        rhs, interiors = self.reduce(loads)
        return self.extend(self._approximate(rhs), interiors)

    @abstractmethod
    def _approximate(self, rhs: np.ndarray) -> np.ndarray: ...


class Direct(System):
    """PETSc's Cholesky factor of the whole system."""

    def __init__(
        self,
        stiffness: Stiffness,
        unknowns: Unknowns,
        elimination: Elimination | None,
        inverse: Inverse,
        shifts: np.ndarray,
    ) -> None:
        """The first of the shifts, as a share of the diagonal, that leaves the matrix definite is taken."""
        super().__init__(stiffness, unknowns, elimination)
        self._inverse = inverse
        if not unknowns.total:
            return
        if elimination:
            upper = sum_of_blocks(
                unknowns.size, elimination.fronts.kept_starts, unknowns.at, elimination.schurs
            )
        else:
            upper = stiffness.blocks.summed(unknowns.copies, unknowns.at, unknowns.size, is_upper=True)
        upper.data[upper.indptr[:-1]] += np.bincount(unknowns.at, self._springs, unknowns.size)
        scales = unknowns.add_copies(self._diagonal[None])[0, unknowns.owned]
        if not inverse.factorise(upper, unknowns.numbers, len(unknowns.owned), shifts, scales):
            raise ValueError(NOT_DEFINITE)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        unknowns = self.unknowns
        return unknowns.spread(self._inverse.solve(rhs[:, unknowns.owned])) if unknowns.total else rhs

    def _approximate(self, rhs: np.ndarray) -> np.ndarray:
        return self.solve(rhs)


class TwoLevel(System):
    """Balancing Neumann–Neumann on the skeleton: Σ_T D_T (S_T + σ W)⁻¹ D_T, and then a coarse solve.

    D_T is T's share of the diagonal.
    """

    def __init__(
        self,
        stiffness: Stiffness,
        skeleton: Unknowns,
        elimination: Elimination,
        modes: Modes,
        inverse: Inverse,
    ) -> None:
        super().__init__(stiffness, skeleton, elimination)
        self._schurs, self._factors = elimination.schurs, modes.factors
        self._places = elimination.fronts.kept_starts, skeleton.at
        shares = self._diagonal / skeleton.add_copies(self._diagonal[None])[0, skeleton.at]
        self._scales = shares / np.sqrt(modes.weights) / modes.units
        diagonals = self._diagonal, self._springs
        self.coarse = CoarseLevel(stiffness.mesh, skeleton, elimination, modes, *diagonals, inverse)

    def times(self, values: np.ndarray) -> np.ndarray:
        return self.unknowns.complete(_products(*self._places, self._schurs.table, self._springs, values))

    def precondition(self, residuals: np.ndarray) -> np.ndarray:
        """It is symmetric on residuals that a coarse solve has left."""
        local = self.unknowns.complete(_solves(*self._places, self._factors.table, self._scales, residuals))
        return local + self.coarse(residuals - self.times(local))

    def _approximate(self, rhs: np.ndarray) -> np.ndarray:
        start = self.coarse(rhs)
        return start + self.precondition(rhs - self.times(start))


@compiled
def _products(
    starts: np.ndarray, at: np.ndarray, schurs: np.ndarray, springs: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    sums = np.zeros(rows.shape)
    for t in range(len(schurs)):
        first, size = starts[t], starts[t + 1] - starts[t]
        x, y = np.empty((len(rows), size)), np.empty((len(rows), size))
        for v in range(len(rows)):
            for i in range(size):
                x[v, i] = rows[v, np.uint32(at[first + i])]
                y[v, i] = springs[first + i] * x[v, i]
        add_products(page(schurs, t), size, x, y)
        for v in range(len(rows)):
            for i in range(size):
                sums[v, np.uint32(at[first + i])] += y[v, i]
    return sums


@compiled
def _solves(
    starts: np.ndarray, at: np.ndarray, factors: np.ndarray, scales: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    sums = np.zeros(rows.shape)
    for t in range(len(factors)):
        first, size = starts[t], starts[t + 1] - starts[t]
        x = np.empty((len(rows), size))
        for v in range(len(rows)):
            for i in range(size):
                x[v, i] = scales[first + i] * rows[v, np.uint32(at[first + i])]
        solve_forward(short_page(factors, t), size, x)
        solve_backward(short_page(factors, t), size, x)
        for v in range(len(rows)):
            for i in range(size):
                sums[v, np.uint32(at[first + i])] += scales[first + i] * x[v, i]
    return sums
