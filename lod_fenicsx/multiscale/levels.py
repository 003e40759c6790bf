"""Keeps the iteration's preconditioner in step with the stiffness."""

from ..correctors.condensation import Condensation
from ..correctors.packed import Cholesky
from ..fine.problem import FineProblem
from ..fine.stiffness import Stiffness
from ..interpolation.one_mesh import OneMeshScheme
from ..runtime.versions import Memo
from .condenser import Condenser, factorise
from .preconditioner import TwoLevel


class IterationLevels:
    """The iteration stands on subdomains that are condensed with all their slow modes."""

    def __init__(self, problem: FineProblem) -> None:
        self._monitor, self._condenser = (
            problem.monitor,
            Condenser([OneMeshScheme(problem, is_independent=False)]),
        )
        self._factors = Memo[Cholesky]()
        self._latest: TwoLevel | None = None

    def follow(self, stiffness: Stiffness, condensation: Condensation | None = None) -> TwoLevel:
        """It makes such a condensation if it is given none."""
        condensation = condensation or self._condenser.follow(stiffness)
        if self._latest is None or self._latest.condensation is not condensation:
            self._latest = None  # Two would double the memory.
            factorise(condensation, self._monitor)
            self._latest = TwoLevel(condensation, self._factors)
        return self._latest
