"""The coarse level of the iteration."""

import numpy as np

from ..correctors.condensation import Condensation
from ..correctors.sweep import Patches
from ..fine.problem import FineProblem
from ..fine.stiffness import Stiffness
from ..interpolation.one_mesh import OneMeshScheme
from ..runtime.versions import Memo
from .bases import Bases
from .condenser import Condenser, factorise
from .galerkin import Galerkin
from .preconditioner import TwoLevel


class IterationLevels:
    """What the iteration stands on: the one-mesh spectral space without layers, on the same subdomains."""

    def __init__(self, problem: FineProblem) -> None:
        scheme = OneMeshScheme(problem, is_independent=False)
        self._monitor, self._condenser = problem.monitor, Condenser([scheme])
        self._bases = Bases(
            [scheme], Patches(self._monitor, 0, prefix="lod_iteration_"), None, "lod_iteration_"
        )
        self._factors = Memo[np.ndarray]()
        self._latest: tuple[Galerkin, TwoLevel] | None = None

    def follow(
        self, stiffness: Stiffness, condensation: Condensation | None = None, coarse: Galerkin | None = None
    ) -> TwoLevel:
        """It makes what it is not given."""
        if coarse is None:
            condensation = condensation or self._condenser.follow(stiffness)
            factorise(condensation, self._monitor)
            self._bases.sweep(condensation)
            coarse = self._bases.current[0]
        if self._latest is None or self._latest[0] is not coarse:
            self._latest = coarse, TwoLevel(coarse, self._factors)
        return self._latest[1]
