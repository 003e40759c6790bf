"""PETSc's LU factor of an operator, what it costs, and whether it is singular."""

from functools import cached_property

import numpy as np

from ..fine.problem import FineProblem
from ..fine.stiffness import Stiffness
from ..iteration.accuracy import EPSILON
from ..iteration.choice import Systems
from ..iteration.costs import STEPS, Cost
from ..runtime.inverse import Inverse
from ..runtime.memory import require_memory
from ..runtime.parallel import warn
from ..runtime.petsc import Options, has_options
from .operator import Operator, noise

SINGULAR = (
    "The problem is singular, or round-off hides that it is not. Check that a Dirichlet condition, a Robin "
    "term or a reaction holds every part, that the frequency is not at a resonance, that the quadrature is "
    "not reduced, and that the contrast is below 1e12."
)
MOST_AMPLIFICATION = 1e10  # of the solution for a against that for P
MOST_CONTRAST = 1e20  # Beside a larger penalty, round-off hides the error of a Krylov method.
MOST_STEPS, USUAL_STEPS = 1200, 40  # of GMRES
TIME, MEMORY = 2.0, 2.5  # of an LU factor, over those of a Cholesky factor
# Of a step of GMRES with its orthogonalisation, over that of conjugate gradients on the skeleton
STEP_TIME = 4
USUAL_MODES = 2.5  # in a subdomain, for each component
SINGULAR_SHARE = 0.05  # A matrix is singular if round-off may change a solution by so much of it.


class LU:
    """It keeps its ordering from one operator to the next. All calls are collective."""

    def __init__(self, problem: FineProblem, systems: Systems, prefix: str, options: Options | None) -> None:
        self._problem, self._mesh, self._systems = problem, problem.mesh, systems
        self._options = prefix, options
        self._sizes = np.zeros(0)  # of the matrix's rows

    def rival_steps(self, stiffness: Stiffness) -> int:
        """How many steps GMRES may take before this factor would have been cheaper. It is 0 if too few."""
        systems = self._systems
        if self._mesh.size == 1 or (stiffness.contrast > MOST_CONTRAST and systems.fits(self._cost)):
            return 0
        if systems.iterates or not systems.fits(self._cost):
            return MOST_STEPS
        iteration, modes = systems.costs.iteration, systems.costs.modes(USUAL_MODES * self._mesh.block)
        step_time = STEP_TIME * (iteration.solve + modes.solve) / STEPS
        steps = int((self._cost.setup - iteration.setup - modes.setup) / step_time)
        return min(steps, MOST_STEPS) if steps >= USUAL_STEPS else 0

    def factorise(self, operator: Operator, stiffness: Stiffness) -> None:
        """Springs hold a null space that both matrices share. A balanced load leaves them unstretched."""
        if not self._systems.fits(self._cost):
            remedy = "GMRES does not converge. Give a `P` that is nearer to the form, or use more machines."
            require_memory(self._mesh.comm, self._cost.memory, "The LU factor", remedy)
        free = self._systems.free
        if not free.total:
            return
        with self._problem.monitor.phase("direct solve"):
            matrix = operator.blocks.summed(free.copies, free.at, free.size)
            self._sizes = free.complete(abs(matrix).sum(axis=1)[None])[0]
            if self._mesh.is_anywhere(not self._sizes.all()):
                raise ValueError(SINGULAR)
            if stiffness.null_space.size and operator.shares_null_space(stiffness):
                sizes = self._sizes[free.at]
                springs = sizes * stiffness.null_space.pins(free.copies, sizes)
                matrix.setdiag(matrix.diagonal() + np.bincount(free.at, springs, free.size))
            system = matrix, free.numbers, len(free.owned), [0], self._sizes[free.owned]
            is_regular = self._inverse.factorise(*system)
            if not is_regular and has_options(*self._options):
                self._options = "default_lod_", None
                del self._inverse
                if is_regular := self._inverse.factorise(*system):
                    warn("With the given PETSc options, no factor is found. The defaults take their place.")
        if not is_regular:
            raise ValueError(SINGULAR)

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The broken function for a broken load. It vanishes at the Dirichlet dofs."""
        free, function = self._systems.free, np.zeros_like(load)
        if free.total:
            with self._problem.monitor.phase("direct solve"):
                (values,) = free.spread(self._inverse.solve(free.add(load[None])[:, free.owned]))
            function[free.copies] = values[free.at]
        return function

    def check_regular(self, stiffness: Stiffness) -> float:
        """Refuse a singular operator. Gives the most by which its inverse exceeds that of P, roughly.

        Inverse iteration from noise finds the nearest to a null vector, whatever the user's load is.
        """
        mesh, free = self._mesh, self._systems.free
        if not free.total:
            return 1.0
        weights = np.zeros(len(mesh.dofs))
        weights[free.copies] = self._sizes[free.at] / mesh.copies[free.copies]
        x = self.solve(weights**0.5 * noise(mesh))
        y = self.solve(weights * x)
        before, after = mesh.comm.allreduce(np.square([x, y]) @ weights) ** 0.5
        if not EPSILON * after < SINGULAR_SHARE * before:
            raise ValueError(SINGULAR)
        # A user's P may have other units than the form.
        ratios = weights[free.copies] / mesh.split(mesh.add(stiffness.diagonal))[free.copies]
        unit = min(mesh.comm.allgather(ratios.min(initial=np.inf))) / 2
        growth = stiffness.energy(self.solve(stiffness.times(y))) / (stiffness.energy(y) or 1)
        if not unit * growth < MOST_AMPLIFICATION:
            raise ValueError(SINGULAR)
        return unit * growth

    @cached_property
    def _cost(self) -> Cost:
        whole = self._systems.costs.whole
        return Cost(TIME * whole.setup, TIME * whole.solve, MEMORY * whole.memory)

    @cached_property
    def _inverse(self) -> Inverse:
        return Inverse(self._mesh.comm, "the fine problem", *self._options, is_definite=False)
