"""Conduction and isotropic elasticity, both as a vector of stresses that is linear in a vector of strains."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

type Expression = ufl.core.expr.Expr
type Indices = Sequence[tuple[int, ...]]

VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


class Conduction(NamedTuple):
    """Its strain is the gradient, and its stress is minus the flux."""

    conductivity: fem.Function

    @property
    def dim(self) -> int:
        return self.conductivity.function_space.mesh.topology.dim

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the unknown."""
        return ()

    @property
    def indices(self) -> Indices:
        """The axes of each entry of the strain."""
        return [(axis,) for axis in range(self.dim)]

    def warming(self) -> tuple[Expression, Expression] | None:
        return None

    def strain(self, u: Expression) -> Expression:
        return ufl.grad(u)

    def stress(self, strain: Expression) -> Expression:
        return self.conductivity * strain

    def borne_along(self, directions: np.ndarray) -> np.ndarray:
        """Rows that span the mean stresses in a body that is endless only in some directions."""
        return directions


class Elasticity(NamedTuple):
    """In Voigt's order, with engineering shear strains. `pressure` is what a degree of warming causes."""

    lame: fem.Function
    shear: fem.Function
    pressure: fem.Function | None

    @property
    def dim(self) -> int:
        return self.shear.function_space.mesh.topology.dim

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.dim,)

    @property
    def indices(self) -> Indices:
        return VOIGT[self.dim]

    def warming(self) -> tuple[Expression, Expression] | None:
        """The elastic strain and the stress in a body that cannot move, if it is warmed by one degree."""
        if self.pressure is None:
            return None
        stress = ufl.as_vector([-self.pressure if i == j else 0 for i, j in self.indices])
        return stress / (self.dim * self.lame + 2 * self.shear), stress

    def strain(self, u: Expression) -> Expression:
        return ufl.as_vector([u[i].dx(i) if i == j else u[i].dx(j) + u[j].dx(i) for i, j in self.indices])

    def stress(self, strain: Expression) -> Expression:
        of_volume = self.lame * sum(strain[i] for i in range(self.dim))
        normal = [of_volume + 2 * self.shear * strain[i] for i in range(self.dim)]
        return ufl.as_vector(normal + [self.shear * strain[k] for k in range(self.dim, len(self.indices))])

    def borne_along(self, directions: np.ndarray) -> np.ndarray:
        pairs = combinations_with_replacement(directions, 2)
        return np.array([[s[i] * t[j] + s[j] * t[i] for i, j in self.indices] for s, t in pairs])


type Law = Conduction | Elasticity
