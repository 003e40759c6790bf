"""The kinds of operator, and the two ways for users to define their own."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .nested.node_patch import NodePatch


class DefaultRelaxation(float):
    """One that no subclass has set. Without hats, another takes its place."""


class Interpolation:
    """An operator as users name it. A `Scheme` puts it to work on one problem."""

    relaxation = 0.0


@dataclass(frozen=True)
class Spectral(Interpolation):
    """On each subdomain, a constraint and a basis function for each slow mode of the form.

    The modes solve a_T(ψ, v) = λ w_T(ψ, v), where w_T is about H⁻² ∫_T A ψ v, and the constraints are
    w_T(ψ, ·). A subdomain has its constant or its rigid motions with λ = 0, and further small λ for each
    further inclusion or channel in it.

    The constraints are relaxed: C q = ρ μ. With the hats of a coarse mesh, ρ is the attribute `relaxation`,
    0.1. Without hats ρ is 0.25. A subclass that sets `relaxation` gets that in both cases.

    Args:
        cutoff: Modes with λ below this are kept. A larger one gives a larger space and a faster decay.
    """

    cutoff: float = 3.0
    relaxation = DefaultRelaxation(0.1)

    def __post_init__(self) -> None:
        if not 0 < self.cutoff < np.inf:
            raise ValueError(f"cutoff must be a positive number, not {self.cutoff}.")
        if not 0 < self.relaxation < np.inf:
            raise ValueError(f"relaxation must be a positive number, not {self.relaxation}.")


class NodeVariables(Interpolation):
    """An operator given by its node variables: `N_z(v) = row(patch) @ v`, on the dofs of the `NodePatch`."""

    def __init__(self, row: Callable[[NodePatch], np.ndarray]) -> None:
        self._row = row

    def row(self, patch: NodePatch) -> np.ndarray:
        """The value of the node variable at each fine hat of the patch."""
        return self._row(patch)


class Projection(NodeVariables):
    """An operator given by weights w ≥ 0, one for each fine cell of the `NodePatch`.

    N_z(v) is the value at z of the w-weighted L² projection of v onto the coarse hats.
    """

    def __init__(self, weights: Callable[[NodePatch], np.ndarray]) -> None:
        self._weights = weights

    def weights(self, patch: NodePatch) -> np.ndarray:
        """w on each fine cell of the patch."""
        return self._weights(patch)

    def row(self, patch: NodePatch) -> np.ndarray:
        weights = np.asarray(self.weights(patch), float)
        has_shape = weights.shape == patch.coefficient.shape
        if not (has_shape and weights.min() >= 0 and 0 < weights.max() < np.inf):
            raise ValueError(
                f"The weights at {patch.position} need one finite number for each of the "
                f"{len(patch.coefficient)} fine cells of the patch, none negative and not all zero."
            )
        return patch.dual(weights)[1]
