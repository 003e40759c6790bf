"""A model as matrices, apart from what made them. A time step never touches the fine mesh."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .pencils import DiagonalPencil, EitherPencil, SparsePencil

MOST_DIAGONAL = 2000  # Up to this dimension a system is always made diagonal.


class Couplings(NamedTuple):
    """Functionals of the inputs and the outputs at some functions v, with a column for each of those.

    Input i has the load L_i and the corrected response u_i. An output has the functional ℓ, and the
    corrected response z to that.
    """

    residuals: np.ndarray  # L_i(v) − a(u_i, v)
    masses: np.ndarray  # m(u_i, v)
    values: np.ndarray  # ℓ(v)
    adjoint_energies: np.ndarray  # a(z, v)
    adjoint_masses: np.ndarray  # m(z, v)


class Feedthrough(NamedTuple):
    """The outputs' functionals at the u_i, indexed [output, input]."""

    values: np.ndarray  # ℓ(u_i), and what the input adds to the output by itself
    residuals: np.ndarray  # L_i(z) − a(u_i, z)
    masses: np.ndarray  # m(u_i, z)


@dataclass(frozen=True)
class StateSpace:
    """M x' + K x = Bᵀ w and y = C x + D w + E w'. The pencil holds M and K, and picks the coordinates x.

    x is the projection of u onto the basis in the product m, so it is continuous where w jumps.
    An output is ℓ(u) plus the residual at its own z, which squares its error.

    Attributes:
        plain_C, plain_D: Those of ℓ(u) alone, except for flows.
        held: For each input, the projection of its u_i, as coefficients of the basis.
        tau: One over the largest eigenvalue that matters.
    """

    pencil: EitherPencil
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    E: np.ndarray
    plain_C: np.ndarray
    plain_D: np.ndarray
    held: np.ndarray
    is_load: np.ndarray
    is_flow: np.ndarray
    tau: float

    @classmethod
    def of(
        cls,
        pencil: SparsePencil,
        couplings: Couplings,
        direct: Feedthrough,
        is_load: np.ndarray,
        is_flow: np.ndarray,
        tau: float,
    ) -> "StateSpace":
        held = pencil.solve(0, couplings.masses)
        B = couplings.residuals + pencil.stiffness(held)
        # The residual holds −m(u', z), and the model's own equation gives the basis's part of u'.
        projected_z = pencil.solve(0, couplings.adjoint_masses)
        C = couplings.values - couplings.adjoint_energies + pencil.stiffness(projected_z)
        D = direct.values + direct.residuals - projected_z @ couplings.residuals.T - C @ held.T
        E = projected_z @ couplings.masses.T - direct.masses
        plain_C = np.where(is_flow[:, None], C, couplings.values)
        plain_D = np.where(is_flow[:, None], D, direct.values - couplings.values @ held.T)
        return cls(pencil, B, C, D, E, plain_C, plain_D, held, is_load, is_flow, tau)

    def on(self, pencil: DiagonalPencil) -> "StateSpace":
        """In the coordinates of some of its eigenvectors, or those of a reduction."""
        B, C, plain_C = map(pencil.loads, (self.B, self.C, self.plain_C))
        return replace(self, pencil=pencil, B=B, C=C, plain_C=plain_C)

    def diagonal_if_small(self) -> "StateSpace":
        return self._diagonal if self.pencil.dim <= MOST_DIAGONAL else self

    def for_steps(self, steps: np.ndarray) -> "StateSpace":
        """In the coordinates in which steps of these lengths are cheapest."""
        if isinstance(self.pencil, SparsePencil) and self.pencil.is_dearer_than_eigenvectors(steps):
            with suppress(MemoryError):
                return self._diagonal
        return self.diagonal_if_small()

    @cached_property
    def _diagonal(self) -> "StateSpace":
        return self.on(self.pencil.diagonal(self.tau)) if isinstance(self.pencil, SparsePencil) else self
