"""Chooses between iterating and a direct solve, and keeps the chosen system in step with the stiffness."""

from functools import cached_property

import numpy as np

from ..condensation.elimination import Elimination, Eliminator
from ..fine.problem import FineProblem
from ..fine.stiffness import Stiffness
from ..runtime.inverse import Inverse
from ..runtime.memory import has_memory, require_memory
from ..runtime.petsc import Options
from .costs import Cost, Costs
from .modes import Modes
from .systems import Direct, System, TwoLevel
from .unknowns import Unknowns

MOST_STEPS, FEWEST_STEPS = 300, 50  # after which an iteration counts as stalled
TINY = 20_000  # dofs. To ask for the free memory would take a twentieth of such a solve.
# An iteration that was asked for may take a second, and so many times as long as a direct solve.
PATIENCE = 5
SAMPLE, FEW = 4, 64  # So many subdomains tell how many modes there will be, or half as many among so few.
ROUNDED = np.array([0, *1e-15 * 8.0 ** np.arange(3)])  # shifts that mend what round-off did to a factor
STRICT = np.array([-1e-14])  # With this, a motion without energy counts as one with a negative energy.
REMEDY = "Use more machines, or a coarser mesh."


class Systems:
    """All calls are collective."""

    def __init__(
        self,
        problem: FineProblem,
        eliminator: Eliminator,
        options: Options | None = None,
        prefix: str = "lod_",
        iterates: bool = False,
    ) -> None:
        """With `iterates`, only a stalled iteration leads to a direct solve."""
        self._problem, self._mesh, self._eliminator = problem, problem.mesh, eliminator
        self._options, self.iterates = (prefix, options), iterates and problem.mesh.size > 1
        self._latest: System | None = None
        self._checked: Stiffness | None = None
        self._has_stalled = False
        self._mode_count: float | None = None
        self._has_room: dict[Cost, bool] = {}

    def best(self, stiffness: Stiffness, loads: int = 1) -> System:
        """The one that solves for so many loads soonest."""
        self.check_definite(stiffness)
        if (cost := self._direct_cost()) is None:
            return self.two_level(stiffness)
        latest, direct = self._latest if self._is_for(stiffness) else None, cost.of(loads)
        if self.iterates:
            direct = max(1 + PATIENCE * direct, 2 * self.costs.iteration.of(loads))
        elif isinstance(latest, Direct):
            return latest
        iteration = self.costs.iteration.of(loads)
        # A nearly incompressible solid has so many modes that they are dear. Finding that out wastes the
        # elimination, which a small gain is not worth.
        is_gamble = self._mode_count is None and self._mesh.block > 1 and cost is self.costs.whole
        least = iteration + self.costs.iteration.setup * (is_gamble and not self.iterates)
        if (
            self._has_stalled
            or self._mesh.size == 1
            or direct <= least - self._paid(latest, self.costs.iteration)
        ):
            return self.direct(stiffness)
        if self._mode_count is None:
            self._mode_count = self._probe(stiffness)
        modes = self.costs.modes(self._mode_count)
        iteration += modes.of(loads) - self._paid(latest, self.costs.iteration, modes)
        return self.direct(stiffness) if direct <= iteration else self.two_level(stiffness)

    def most_steps(self) -> int:
        """Beyond them, a direct solve would have been cheaper."""
        cost = None if self.iterates else self._direct_cost()
        return min(max(self.costs.steps_for(cost.of(1)), FEWEST_STEPS), MOST_STEPS) if cost else MOST_STEPS

    def give_up_iterating(self) -> bool:
        """Tells whether a direct solve can take over."""
        self._has_stalled = self.can_solve_directly()
        return self._has_stalled

    def can_solve_directly(self) -> bool:
        return self._direct_cost() is not None

    def check_memory(self) -> None:
        """Refuse a problem that fits in no way."""
        if not self.fits(self.costs.iteration) and self._direct_cost() is None:
            require_memory(self._mesh.comm, self.costs.iteration.memory, "The solve", REMEDY)

    def check_definite(self, stiffness: Stiffness) -> None:
        """Where the element matrices cannot tell, only a factor of the whole can."""
        if self._checked is not stiffness and stiffness.summaries["doubtful"].any():
            if self._direct_cost() is None:
                remedy = "Only forms with negative terms or reduced quadrature need it. Use more machines."
                needed = min(self.costs.skeleton.memory, self.costs.whole.memory)
                require_memory(self._mesh.comm, needed, "The check that the form is definite", remedy)
            self.direct(stiffness)
            self._checked = stiffness

    def two_level(self, stiffness: Stiffness) -> TwoLevel:
        if not (self._is_for(stiffness) and isinstance(self._latest, TwoLevel)):
            self._latest = None  # Two would double the memory.
            elimination = self._eliminate(stiffness)
            with self._problem.monitor.phase("iteration"):
                self._modes.follow(stiffness, elimination)
                inverse = Inverse(self._mesh.comm, "the coarse problem", *self._options)
                self._latest = TwoLevel(stiffness, self._skeleton, elimination, self._modes, inverse)
        assert isinstance(self._latest, TwoLevel)
        return self._latest

    def direct(self, stiffness: Stiffness) -> Direct:
        if not (self._is_for(stiffness) and isinstance(self._latest, Direct)):
            self._latest = None
            is_whole = self._direct_cost() is self.costs.whole
            elimination = None if is_whole else self._eliminator.follow(stiffness)
            shifts = STRICT if stiffness.summaries["doubtful"].any() else ROUNDED
            with self._problem.monitor.phase("direct solve"):
                unknowns = self.free if is_whole else self._skeleton
                self._latest = Direct(stiffness, unknowns, elimination, self._inverse, shifts)
        assert isinstance(self._latest, Direct)
        return self._latest

    @staticmethod
    def _paid(latest: System | None, *costs: Cost) -> float:
        return sum(cost.setup for cost in costs) if isinstance(latest, TwoLevel) else 0

    def _is_for(self, stiffness: Stiffness) -> bool:
        return self._latest is not None and self._latest.stiffness is stiffness

    def _eliminate(self, stiffness: Stiffness) -> Elimination:
        if not self.fits(self.costs.iteration):
            require_memory(self._mesh.comm, self.costs.iteration.memory, "The solve", REMEDY)
        return self._eliminator.follow(stiffness)

    def _direct_cost(self) -> Cost | None:
        """That of the cheaper direct solve among those that fit."""
        ways = sorted([self.costs.skeleton, self.costs.whole], key=lambda cost: cost.of(1))
        return next(filter(self.fits, ways), None)

    def fits(self, cost: Cost) -> bool:
        """As it did at first. Later, the memory that the work has taken is not free."""
        if self._mesh.fine_dofs < TINY:
            return True
        if cost not in self._has_room:
            self._has_room[cost] = has_memory(self._mesh.comm, cost.memory)
        return self._has_room[cost]

    def _probe(self, stiffness: Stiffness) -> float:
        """The modes in a subdomain, on average."""
        self._latest = None
        mesh = self._mesh
        count = SAMPLE if mesh.size > FEW else SAMPLE // 2
        sample = np.unique(np.linspace(0, mesh.size - 1, count + 2).astype(int)[1:-1])
        elimination, places = self._eliminate(stiffness), mesh.ownership.places(sample)
        with self._problem.monitor.phase("iteration"):
            return mesh.comm.allreduce(self._modes.probe(stiffness, elimination, places).sum()) / len(sample)

    @cached_property
    def costs(self) -> Costs:
        return Costs(self._mesh, self._problem.fixed)

    @cached_property
    def _skeleton(self) -> Unknowns:
        return Unknowns(self._mesh, self._eliminator.fronts.kept)

    @cached_property
    def free(self) -> Unknowns:
        """All dofs but the Dirichlet ones."""
        return Unknowns(self._mesh, np.flatnonzero(~self._problem.fixed))

    @cached_property
    def _modes(self) -> Modes:
        return Modes(self._mesh, self._eliminator.fronts)

    @cached_property
    def _inverse(self) -> Inverse:
        """It keeps its ordering from one coefficient to the next."""
        is_dissected = self._direct_cost() is not self.costs.whole and self._mesh.comm.size == 1
        return Inverse(self._mesh.comm, "the fine problem", *self._options, is_ordered=is_dissected)
