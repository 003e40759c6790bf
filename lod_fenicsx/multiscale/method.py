"""The steps of the method, from the coefficient to a solution, for one operator or several at once."""

from collections.abc import Sequence

import numpy as np

from ..correctors.condensation import Constraints
from ..correctors.sweep import Patches
from ..interpolation import Interpolation, NodeVariables
from ..runtime.petsc import Options
from .basis import Basis, correct
from .galerkin import CoarseProblem
from .memory import check_memory


class Method:
    """Keeps constraints, condensation, bases and coarse problems in step with the coefficient.

    Several operators share the factors of all cells and patches, which is most of the work.
    """

    def __init__(
        self,
        patches: Patches,
        operators: Sequence[Interpolation],
        petrov_galerkin: bool = False,
        options: Options | None = None,
        prefix: str = "lod_",
    ) -> None:
        self.patches, self.cells, self.system = patches, patches.cells, patches.cells.system
        self.operators, self.petrov_galerkin = operators, petrov_galerkin
        self._coarse_options = options, prefix
        self.constraints: list[dict[int, Constraints]] = [{} for _ in operators]
        self.bases = self._new_bases()
        self._coarse_problems: dict[tuple[int, bool], CoarseProblem] = {}
        self._changed = np.zeros(0, int)  # Remembered until a refresh succeeds.
        self._bounds: tuple[float, float] | None = None

    def read_coefficient(self) -> None:
        self._changed = np.union1d(self._changed, self.system.update())

    def refresh(self) -> None:
        """Read the coefficient, and redo the cells that its changes affect. Patches wait for a sweep."""
        system, mesh = self.system, self.system.mesh
        self.read_coefficient()
        if not len(self._changed):
            return
        self.system.warn_of_round_off()
        if not self.has_started:
            check_memory(self.patches, self.operators)

        renewed = set(mesh.ownership.mine(self._changed))
        with system.monitor.phase("interpolation"):
            found = []
            for operator, known in zip(self.operators, self.constraints):
                # A node variable may depend on the coefficient's bounds, as the threshold does.
                is_global = system.bounds != self._bounds and isinstance(operator, NodeVariables)
                found.append(
                    operator._constraints(
                        system, np.arange(mesh.coarse.size) if is_global else self._changed, known
                    )
                )
                renewed |= {
                    T
                    for T, new in found[-1].items()
                    if T in known and not np.array_equal(new.rows, known[T].rows)
                }
        self._changed = mesh.ownership.everywhere(renewed)
        for known, new in zip(self.constraints, found):
            known.update(new)
        self.renew(self._changed)

    @property
    def has_started(self) -> bool:
        return self._bounds is not None

    def renew(self, cells: np.ndarray) -> None:
        """Bring the condensation up to date with the constraints on some cells."""
        self.cells.renew(self.system.mesh.ownership.mine(cells), self.constraints)
        self._coarse_problems.clear()
        for basis in self.bases:
            basis.outdate(cells)
        self._changed, self._bounds = cells[:0], self.system.bounds

    def set_layers(self, layers: int | None) -> None:
        """Go on with other patches, and keep the condensation."""
        self.patches.layers = layers
        self._coarse_problems.clear()
        self.bases = self._new_bases()
        for basis in self.bases:
            basis.outdate(np.arange(self.system.mesh.coarse.size))

    def complete(self) -> None:
        """Do all that a refresh has left: factorise cells, and solve the patches of stale functions."""
        self._factorise()
        if self.bases[0].is_stale:
            correct(self.bases, [{} for _ in self.bases])

    def solve(self, load: np.ndarray, lifting: np.ndarray, rhs_correction: bool) -> list[np.ndarray]:
        """Each operator's solution, as a broken function. Stale basis functions share the sweep."""
        self._factorise()
        with self.system.monitor.phase("patches"):
            loads = [basis.load_rows(load if rhs_correction else 0 * load, lifting) for basis in self.bases]
            traces = correct(self.bases, loads)
        solutions = []
        with self.system.monitor.phase("coarse problem"):
            for i, basis in enumerate(self.bases):
                u = lifting + basis.expand(traces[i], loads[i])  # u_0 = g − Q_k g + R_k L
                u += self.coarse_problem(i, self.petrov_galerkin).solve(self.system.residual(load, u))
                solutions.append(self.system.normalise(u))
        return solutions

    def coarse_problem(self, operator: int = 0, petrov_galerkin: bool = False) -> CoarseProblem:
        key = operator, petrov_galerkin
        if key not in self._coarse_problems:
            self._coarse_problems[key] = CoarseProblem(
                self.bases[operator], petrov_galerkin, *self._coarse_options
            )
        return self._coarse_problems[key]

    def _factorise(self) -> None:
        if len(self._changed):
            raise RuntimeError(
                "The space's last update failed halfway. Mend its cause, and call update again."
            )
        self.cells.factorise()

    def _new_bases(self) -> list[Basis]:
        return [Basis(self.patches, i, operator.relaxation > 0) for i, operator in enumerate(self.operators)]
