"""Isotropic phases, the bounds on their mixtures, and the engineering constants of a stiffness matrix."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .laws import VOIGT
from .unit_cell import CellResponse


class Phases(NamedTuple):
    """The moduli of some cells or materials, in a unit of their own. All are zero in a void.

    `pressure` is that in a phase which is warmed by one degree and cannot move, if its expansion is known.
    """

    dim: int
    unit: float
    lame: np.ndarray
    shear: np.ndarray
    pressure: np.ndarray | None

    @classmethod
    def of(
        cls, dim: int, young: np.ndarray, poisson: np.ndarray, expansion: np.ndarray | None, noun: str
    ) -> "Phases":
        """The arrays have one shape. Messages call their entries by the plural `noun`."""

        def require(holds: np.ndarray, values: np.ndarray, rule: str) -> None:
            if not holds.all():
                raise ValueError(
                    f"{rule}, but in {np.count_nonzero(~holds):,} of {holds.size:,} {noun} it is not, "
                    f"such as one with {values[~holds][0]:g}."
                )

        require((young >= 0) & (young < np.inf), young, "`young` must be positive and finite, or 0 in a void")
        is_void, unit = young == 0, float(young.max()) or 1.0
        is_stable = (poisson > -1) & (poisson < 0.5)
        require(is_void | is_stable, poisson, "`poisson` must be above -1 and below 0.5 in a solid")
        young, poisson, pressure = young / unit, np.where(is_void, 0, poisson), None
        if expansion is not None:
            require(is_void | np.isfinite(expansion), expansion, "`expansion` must be finite in a solid")
            pressure = np.where(is_void, 0, expansion) * young / (1 - 2 * poisson)
        shear = young / (2 + 2 * poisson)
        return cls(dim, unit, shear * 2 * poisson / (1 - 2 * poisson), shear, pressure)

    def bounds(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For their shares of the volume: Voigt's matrix, Reuss's, and a guess that is seldom too stiff."""
        is_solid = (self.shear > 0) & (shares > 0)
        moduli = np.array([self.lame + 2 / self.dim * self.shear, self.shear])[:, is_solid]
        voigt, reuss, guess = means_of(moduli, shares[is_solid])
        return _isotropic(self.dim, *voigt), _isotropic(self.dim, *reuss), _isotropic(self.dim, *guess)


def means_of(moduli: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The arithmetic mean of each row, the harmonic one, and the guess. Voids take what the shares leave."""
    solid = shares.sum()
    without_voids = solid / ((1 / moduli) @ shares) if solid else np.zeros(len(moduli))
    return np.array([moduli @ shares, without_voids * (solid > 1 - 1e-12), without_voids * solid**4])


@dataclass(frozen=True, eq=False)
class EffectiveStiffness:
    """What `effective_stiffness` finds. In 2D all belongs to the 3 × 3 matrix of plane strain.

    Attributes:
        stiffness: In Voigt's order 11, 22, 33, 23, 13, 12, with engineering shear strains. In 2D: 11, 22, 12.
        young: Young's modulus along each axis, or 0 if the medium bears no load along that axis alone.
        bulk: Hill's average of the bulk modulus.
        shear: Hill's average of the shear modulus.
        expansion: The d × d tensor of free thermal strain, or None if the phases' was not given.
        voigt: Voigt's upper bound on `stiffness`, from the phases' shares alone.
        reuss: Reuss's lower bound. It is zero if there are voids.
    """

    stiffness: np.ndarray
    young: np.ndarray
    bulk: float
    shear: float
    expansion: np.ndarray | None
    voigt: np.ndarray
    reuss: np.ndarray


def constants(
    response: CellResponse, phases: Phases, voigt: np.ndarray, reuss: np.ndarray
) -> EffectiveStiffness:
    """The response and the bounds are in the phases' unit."""
    dim, borne, stiffness = phases.dim, response.borne, phases.unit * response.matrix
    compliance = borne @ np.linalg.solve(borne.T @ stiffness @ borne, borne.T)

    def modulus_under(*stresses: np.ndarray) -> float:
        """The harmonic mean of the moduli under some stresses, or 0 if the medium cannot bear them all."""
        if any(abs(stress - borne @ (stress @ borne)).max() > 1e-9 for stress in stresses):
            return 0.0
        return float(1 / np.mean([stress @ compliance @ stress for stress in stresses]))

    units = np.eye(len(stiffness))
    pressure = units[:dim].sum(axis=0)
    # Pure shears of size 1 that are orthogonal as tensors, as stresses and as strains
    stretches = [units[0] - units[1], (pressure - 3 * units[2]) / 3**0.5][: dim - 1]
    shear_stresses, shear_strains = [*stretches, *units[dim:]], [*(np.array(stretches) / 2), *units[dim:]]
    bulk = (pressure @ stiffness @ pressure / dim**2 + modulus_under(pressure)) / 2
    shear = (
        np.mean([strain @ stiffness @ strain for strain in shear_strains]) + modulus_under(*shear_stresses)
    ) / 2
    young = np.array([modulus_under(unit) for unit in units[:dim]])

    expansion = None
    if phases.pressure is not None:
        free_strain = -compliance @ response.energies[:-1, -1] * phases.unit
        expansion = as_tensor(free_strain * np.where(pressure, 1, 1 / 2), dim)
    return EffectiveStiffness(
        stiffness, young, float(bulk), float(shear), expansion, phases.unit * voigt, phases.unit * reuss
    )


def as_tensor(entries: np.ndarray, dim: int) -> np.ndarray:
    """From Voigt's order along the last axis."""
    return entries[..., [[VOIGT[dim].index((min(i, j), max(i, j))) for j in range(dim)] for i in range(dim)]]


def _isotropic(dim: int, bulk: float, shear: float) -> np.ndarray:
    is_normal = np.arange(len(VOIGT[dim])) < dim
    return (bulk - 2 / dim * shear) * np.outer(is_normal, is_normal) + shear * np.diag(1 + is_normal)
