"""Keeps the iteration's preconditioner in step with the stiffness."""

from ..correctors.condensation import Condensation
from ..correctors.packed import Cholesky
from ..fine.problem import FineProblem
from ..fine.stiffness import Stiffness
from ..interpolation.one_mesh import OneMeshScheme
from ..runtime.petsc import Options
from ..runtime.versions import Memo
from .condenser import Condenser, factorise
from .memory import Forecast
from .preconditioner import TwoLevel


class IterationLevels:
    """The iteration stands on subdomains that are condensed with all their slow modes."""

    def __init__(
        self, problem: FineProblem, options: Options | None = None, prefix: str = "lod_iteration_"
    ) -> None:
        self._solver_options = options, prefix
        self._monitor, self._scheme = problem.monitor, OneMeshScheme(problem, is_independent=False)
        self._condenser = Condenser(self._scheme)
        self._factors = Memo[Cholesky]()
        self._latest: TwoLevel | None = None

    def follow(self, stiffness: Stiffness, condensation: Condensation | None = None) -> TwoLevel:
        """It makes such a condensation if it is given none."""
        is_given = condensation is not None
        if condensation is None:
            condensation = self._condenser.follow(stiffness)
        if self._latest is None:
            forecast = Forecast(self._scheme, condensation)
            forecast.require(forecast.iteration() + (0 if is_given else forecast.condensation()))
        if self._latest is None or self._latest.condensation is not condensation:
            self._latest = None  # Two would double the memory.
            factorise(condensation, self._monitor)
            self._latest = TwoLevel(condensation, self._factors, *self._solver_options)
        return self._latest
