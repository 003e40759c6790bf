"""Why the paper's operators may decay slowly on a coefficient. No patch is solved to find out."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from ...runtime.parallel import warn
from ..operators import Geometric
from .coverage import find_coverage
from .pair import NestedPair
from .stability import at_free_nodes, kappa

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
                f"count as high. Use `interpolation=lod.Geometric(threshold={self.better_threshold:.3g})`."
            )
        if self.uncovered_components or self.long_stretches:
            found.append(
                f"{self.uncovered_components} high-conductivity components hold no coarse node, and "
                f"{self.long_stretches} long stretches of channel are far from one. Use "
                '`interpolation="spectral"`, or a coarse mesh with nodes in them.'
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


class Watch:
    """Warns once of a bad diagnosis."""

    def __init__(self, pair: NestedPair) -> None:
        self._pair, self._has_warned, self._seen = pair, False, np.zeros(0, bool)

    def check(self, operator: Geometric) -> None:
        """To keep updates cheap, it looks only when cells have changed sides, or A's range has."""
        pair, (values, bounds, _) = self._pair, self._pair.coefficient
        state = np.append(np.packbits(operator.is_high(values, bounds)), bounds)
        if self._has_warned or not pair.mesh.is_anywhere(not np.array_equal(state, self._seen)):
            return
        self._seen = state
        with pair.monitor.phase("diagnosis"):
            findings, _ = find_problems(pair, operator)
        if findings.is_bad:
            self._has_warned = True
            advice = " ".join(findings.problems)
            warn(
                f"The error may be large. {advice} Check it with `estimate_error`, or set a `tolerance`.",
                CoverageWarning,
            )


def find_problems(pair: NestedPair, operator: Geometric) -> tuple[Findings, np.ndarray]:
    """The quick part of a diagnosis, and the coverage of this rank's fine cells."""
    high = operator.is_high(pair.coefficient.values, pair.coefficient.bounds)
    coverage = find_coverage(pair, high)
    share = pair.comm.allreduce(np.count_nonzero(high)) / pair.mesh.counts.sum()
    low, top = pair.coefficient.bounds
    threshold = operator.threshold or float(np.sqrt(pair.coefficient.bounds).prod())
    better = None if operator.threshold else _threshold_without_outliers(pair, share)
    findings = Findings(top / low, threshold, share, coverage.components, coverage.stretches, better)
    return findings, coverage.states


def diagnose_pair(pair: NestedPair, operator: Geometric) -> Diagnosis:
    with pair.monitor.phase("diagnosis"):
        findings, states = find_problems(pair, operator)
        return Diagnosis(
            **vars(findings),
            nodes=pair.coarse.x[pair.free, : pair.coarse.gdim],
            kappa=at_free_nodes(pair, lambda patch: kappa(pair, operator, patch)),
            coverage=pair.mesh.cell_function(states, "coverage"),
        )


def _threshold_without_outliers(pair: NestedPair, high_share: float) -> float | None:
    """That threshold, if it would move a quarter of the fine cells from high to low or back."""
    low, top = np.log(pair.coefficient.bounds)
    if top - low < np.log(HARMLESS_CONTRAST):
        return None
    counts, edges = np.histogram(np.log(pair.coefficient.values), 512, (low - 1e-9, top + 1e-9))
    below = np.cumsum(pair.comm.allreduce(counts))
    outliers = max(OUTLIERS * below[-1], min(3, below[-1] / 20))
    first, last = np.searchsorted(below, [outliers + 0.5, below[-1] - outliers])
    if edges[last] - edges[first + 1] < np.log(10):  # The few cells are the inclusions themselves.
        return None
    middle = (first + last) // 2
    moved = abs(1 - below[middle] / below[-1] - high_share)
    return float(np.exp(edges[middle + 1])) if moved > 0.25 else None
