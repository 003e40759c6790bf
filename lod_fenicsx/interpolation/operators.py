"""The named operators."""

from dataclasses import dataclass

import numpy as np

from .base import Interpolation, NodeVariables, Projection, Spectral
from .nested.node_patch import SLACK, NodePatch


@dataclass(frozen=True)
class Geometric(Projection):
    """The paper's I_{H,δ}: Scott–Zhang node variables on integration domains σ_z that follow Ω¹.

    Args:
        delta: The share of the node patch that a class II node integrates over, in (0, 1].
        threshold: A fine cell is high, in Ω¹, if A is at least this. The default is √(min A · max A).
        class_three: Let a node whose patch has no high cell use all of it, as in the paper's remark.
    """

    delta: float = 1.0
    threshold: float | None = None
    class_three: bool = False

    def __post_init__(self) -> None:
        if not 0 < self.delta <= 1:
            raise ValueError(f"delta must lie in (0, 1], not {self.delta}.")
        if self.threshold is not None and not 0 < self.threshold < np.inf:
            raise ValueError(f"threshold must be a positive value of the coefficient, not {self.threshold}.")

    def is_high(self, coefficient: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
        """Which values belong to Ω¹, given the least and the largest A in the domain."""
        return coefficient >= (1 - SLACK) * (self.threshold or bounds[0] ** 0.5 * bounds[1] ** 0.5)

    def node_class(self, patch: NodePatch) -> int:
        """1, 2 or 3."""
        high = self.is_high(patch.coefficient, patch.bounds)
        return 1 if high[patch.touching].any() else 3 if self.class_three and not high.any() else 2

    def weights(self, patch: NodePatch) -> np.ndarray:
        """The indicator of σ_z."""
        if (node_class := self.node_class(patch)) == 1:
            return patch.descend(self.is_high(patch.coefficient, patch.bounds).astype(float))
        return patch.shrunk(self.delta if node_class == 2 else 1)


def _averaged(patch: NodePatch) -> np.ndarray:
    parents = patch.parents
    return np.mean([patch.dual(parents == parent)[1] for parent in range(parents.max() + 1)], axis=0)


def _clement(patch: NodePatch) -> np.ndarray:
    moments = patch.mass(patch.hats[:, [patch.column]])[:, 0]
    return moments / moments.sum()


NAMED: dict[str, Interpolation] = {
    "scott-zhang": Projection(lambda patch: np.ones(len(patch.cells))),
    "nodal": NodeVariables(lambda patch: np.arange(len(patch.hats)) == patch.dof),
    "geometric": Geometric(delta=1 / 4),
    "geometric-full": Geometric(delta=1),
    "weighted": Projection(lambda patch: patch.coefficient),
    "quasi-monotone": Projection(lambda patch: patch.coefficient * patch.descend(patch.coefficient)),
    "averaged": NodeVariables(_averaged),
    "clement": NodeVariables(_clement),
    "spectral": Spectral(),
}


def resolve(interpolation: str | Interpolation) -> Interpolation:
    """The operator that a user named or gave."""
    if isinstance(interpolation, Interpolation):
        return interpolation
    if isinstance(interpolation, str) and interpolation in NAMED:
        return NAMED[interpolation]
    raise ValueError(
        f"Unknown interpolation operator {interpolation!r}. Choose one of {', '.join(NAMED)}, or give an "
        "operator object such as lod.Geometric(delta=0.5) or lod.Projection(weights)."
    )
