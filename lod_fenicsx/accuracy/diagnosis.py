"""Why the paper's operators may decay slowly on a coefficient. No patch is solved to find out."""

from collections.abc import Sequence
from dataclasses import dataclass

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from ..fine.system import FineSystem
from ..interpolation import Geometric
from ..interpolation.stability import at_free_nodes, kappa
from ..runtime.parallel import warn
from .coverage import find_coverage

HARMLESS_CONTRAST = 100.0
LARGE_KAPPA = 30.0  # A whole node patch has about 2, and the paper's smallest balls 15.
OUTLIERS = 0.002  # the share of the cells, at each end of the range, that is not to set the threshold


class CoverageWarning(UserWarning):
    """The coefficient breaks the paper's assumptions, so that the error may be large."""


@dataclass(frozen=True)
class Findings:
    """What can make a diagnosis bad."""

    contrast: float
    threshold: float
    high_share: float
    uncovered_components: int
    long_stretches: int
    better_threshold: float | None

    @property
    def is_bad(self) -> bool:
        """Whether the error may fall slowly with the layers, unless the operator is "spectral"."""
        return bool(self.problems)

    @property
    def problems(self) -> list[str]:
        """Each problem with its remedy."""
        found: list[str] = []
        if self.contrast <= HARMLESS_CONTRAST * (1 + 1e-9):
            return found
        if self.better_threshold:
            found.append(
                f"A few outliers have set the threshold, so that {self.high_share:.2%} of the fine cells "
                f"count as high. Use interpolation=lod.Geometric(threshold={self.better_threshold:.3g})."
            )
        if self.uncovered_components or self.long_stretches:
            found.append(
                f"{self.uncovered_components} high-conductivity components hold no coarse node, and "
                f"{self.long_stretches} long stretches of channel are far from one. Use "
                'interpolation="spectral", or a coarse mesh with nodes in them.'
            )
        return found


@dataclass(frozen=True)
class Diagnosis(Findings):
    """How well a coefficient and a coarse mesh meet the paper's assumptions. Print it for a report.

    Attributes:
        contrast: max A / min A.
        threshold: The A from which a fine cell is high.
        high_share: The share of the fine cells that are high.
        uncovered_components: How many components of Ω¹, wider than H/2, hold no node and no Dirichlet dof.
        long_stretches: How many stretches of Ω¹ are more than 1.5 H from those, along Ω¹.
        better_threshold: The threshold without the outliers, if a few have set it.
        nodes: The positions of the free nodes.
        kappa: The stability constant of each.
        coverage: A DG0 Function: 0 where A is low, 1 where it is high and covered, 2 on long stretches, and 3
            on uncovered components.
    """

    nodes: np.ndarray
    kappa: np.ndarray
    coverage: fem.Function

    @property
    def unstable_nodes(self) -> np.ndarray:
        """The positions of the nodes with a large κ. They slow the decay, but at every contrast alike."""
        return self.nodes[self.kappa > LARGE_KAPPA]

    def __str__(self) -> str:
        lines = [
            f"The contrast is {self.contrast:.3g}, and {self.high_share:.1%} of the fine cells are high "
            f"(A ≥ {self.threshold:.3g}).",
            *(
                self.problems
                or ["Nothing in the coefficient should slow the decay of the geometric operators."]
            ),
        ]
        if len(self.unstable_nodes):
            lines.append(
                f"{len(self.unstable_nodes)} of {len(self.nodes)} nodes have κ > {LARGE_KAPPA:g}, up to "
                f"{self.kappa.max():.0f}: their integration domains are small or thin. Allow one more layer."
            )
        return "\n".join(lines)


def diagnose(
    a: ufl.Form,
    *,
    coarse_mesh: dolfinx.mesh.Mesh,
    bcs: Sequence[fem.DirichletBC] | None = None,
    coefficient: ufl.core.expr.Expr | None = None,
    threshold: float | None = None,
) -> Diagnosis:
    """Check the paper's assumptions on a coefficient and a coarse mesh, without building a space."""
    operator = Geometric(threshold=threshold)
    system = FineSystem(a, coarse_mesh, [] if bcs is None else bcs, coefficient)
    system.update()
    return diagnose_system(system, operator)


class Watch:
    """Warns once of a bad diagnosis. To keep updates cheap, it looks only when A's range has changed."""

    def __init__(self, system: FineSystem) -> None:
        self._system, self._has_warned, self._bounds = system, False, (0.0, 0.0)

    def check(self, operator: Geometric) -> None:
        if self._has_warned or self._bounds == self._system.bounds:
            return
        self._bounds = self._system.bounds
        with self._system.monitor.phase("diagnosis"):
            findings, _ = find_problems(self._system, operator)
        if findings.is_bad:
            self._has_warned = True
            advice = " ".join(findings.problems)
            warn(
                f"The error may be large. {advice} Check it with estimate_error, or set a tolerance.",
                CoverageWarning,
            )


def find_problems(system: FineSystem, operator: Geometric) -> tuple[Findings, np.ndarray]:
    """The quick part of a diagnosis, and the coverage of this rank's fine cells."""
    high = operator.is_high(system.coefficient, system.bounds)
    coverage = find_coverage(system, high)
    share = system.comm.allreduce(np.count_nonzero(high)) / system.mesh.children.sum()
    low, top = system.bounds
    threshold = operator.threshold or float(np.sqrt(system.bounds).prod())
    better = None if operator.threshold else _threshold_without_outliers(system, share)
    return Findings(
        top / low, threshold, share, coverage.components, coverage.stretches, better
    ), coverage.states


def diagnose_system(system: FineSystem, operator: Geometric) -> Diagnosis:
    with system.monitor.phase("diagnosis"):
        findings, states = find_problems(system, operator)
        return Diagnosis(
            **vars(findings),
            nodes=system.mesh.coarse.x[system.free, : system.mesh.coarse.gdim],
            kappa=at_free_nodes(system, lambda patch: kappa(system, operator, patch)),
            coverage=system.mesh.cell_function(states, "coverage"),
        )


def _threshold_without_outliers(system: FineSystem, high_share: float) -> float | None:
    """That threshold, if it would move a quarter of the fine cells from high to low or back."""
    low, top = np.log(system.bounds)
    if top - low < np.log(HARMLESS_CONTRAST):
        return None
    counts, edges = np.histogram(np.log(system.coefficient), 512, (low - 1e-9, top + 1e-9))
    below = np.cumsum(system.comm.allreduce(counts))
    outliers = max(OUTLIERS * below[-1], min(3, below[-1] / 20))
    first, last = np.searchsorted(below, [outliers + 0.5, below[-1] - outliers])
    if edges[last] - edges[first + 1] < np.log(10):  # The few cells are the inclusions themselves.
        return None
    middle = (first + last) // 2
    return (
        float(np.exp(edges[middle + 1])) if abs(1 - below[middle] / below[-1] - high_share) > 0.25 else None
    )
