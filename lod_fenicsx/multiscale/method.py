"""The steps of the method, from the coefficient to a solution."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..correctors.condensation import Condensation
from ..correctors.definiteness import check_definite
from ..correctors.sweep import Patches
from ..fine.assembler import in_parts, whole
from ..fine.stiffness import Stiffness
from ..interpolation.one_mesh import OneMeshScheme
from ..interpolation.scheme import Scheme, split_keys
from ..runtime.petsc import Options
from .bases import Bases, Request
from .basis import Basis
from .condenser import Condenser, factorise
from .galerkin import Galerkin, PetrovGalerkin
from .levels import IterationLevels
from .memory import Forecast
from .preconditioner import TwoLevel
from .responses import Inputs, Response, Responses, expand, input_seeds
from .setting import Setting


class Method:
    """Keeps constraints, condensation, basis and coarse problem in step with the coefficient.

    Attributes:
        only_iterates: Iterations start from their own coarse level, and the basis waits until it is used.
    """

    def __init__(
        self,
        setting: Setting,
        scheme: Scheme,
        patches: Patches,
        petrov_galerkin: bool = False,
        options: Options | None = None,
        prefix: str = "lod_",
        only_iterates: bool = False,
    ) -> None:
        self.setting, self.problem = setting, setting.problem
        self.mesh, self.monitor = setting.mesh, setting.monitor
        self.scheme, self.petrov_galerkin, self._solver_options = scheme, petrov_galerkin, (options, prefix)
        self.condenser, self.bases = Condenser(scheme), Bases(scheme, patches, options, prefix)
        self.only_iterates, self.has_started, self._has_swept = only_iterates, False, False
        self._functionals = np.zeros(0, int)
        self._condensation: Condensation | None = None
        self._factorised: np.ndarray | None = None
        self._petrov_galerkin: PetrovGalerkin | None = None
        self._levels: IterationLevels | None = None

    @property
    def layers(self) -> int | None:
        return self.bases.patches.layers

    @property
    def work(self) -> Counter[str]:
        return self.bases.patches.work

    @property
    def condensation(self) -> Condensation:
        if self._condensation is None:
            raise RuntimeError(
                "The space's last update failed halfway. Mend its cause, and call update again."
            )
        return self._condensation

    @property
    def stiffness(self) -> Stiffness:
        return self.condensation.stiffness

    @property
    def galerkin(self) -> Galerkin:
        self.complete()
        assert self.bases.current
        return self.bases.current

    @property
    def basis(self) -> Basis:
        """Its subdomains may not be factorised yet."""
        self.bases.is_current(self.condensation)
        return (self.bases.current or self.galerkin).basis

    @property
    def dim(self) -> int:
        return int(self.local_functions().sum()) if self.only_iterates else self.basis.dim

    def local_functions(self) -> np.ndarray:
        """How many basis functions belong to each subdomain. Hats belong to none."""
        if self.only_iterates:  # Each functional will have one.
            return self._functionals
        return np.bincount(split_keys(self.basis.keys)[1], minlength=self.mesh.size)

    def refresh(self) -> None:
        """Read the coefficient, and redo the subdomains that its changes affect. Patches wait for a sweep."""
        self.setting.read()
        stiffness = self.problem.stiffness
        if self._condensation is None or self._condensation.stiffness is not stiffness:
            self.setting.warn_of_round_off()
            if self.setting.pair and self.problem.motions.parts.count > 1 and stiffness.null_space.size:
                raise ValueError(
                    "The domain has separate parts, and one has no Dirichlet dof, reaction or Robin term. "
                    "Give each part one of these, or leave `coarse_mesh` out."
                )
        if self.setting.max_eigenvalue:
            self._take_inertia()
        self._condensation = None
        self.start_from(stiffness)

    def start_from(self, stiffness: Stiffness) -> None:
        """The end of a refresh, for a stiffness that may be an older one."""
        self._check_memory()
        condensation = self.condenser.follow(stiffness)
        self._check_memory(condensation)
        self.adopt(condensation)

    def start_from_file(self) -> None:
        """Read the coefficient, for a condensation and a basis that are to be adopted."""
        self.setting.read()
        self.scheme.inertia = self.setting.inertia
        self._check_memory()

    def adopt(self, condensation: Condensation) -> None:
        self._condensation, self.has_started = condensation, True
        if self.only_iterates:
            own = [each.width - len(each.boundary) for each in condensation.subdomains.values()]
            self._functionals = self.mesh.ownership.gather(np.array(own, int))

    def use(self, patches: Patches) -> None:
        """Go on with other patches, and keep the condensation."""
        self.bases = Bases(self.scheme, patches, *self._solver_options)

    def factorised(self) -> Condensation:
        condensation = self.condensation
        if self._factorised is not condensation.stamps:
            factorise(condensation, self.monitor)
            if condensation.stiffness.summaries["doubtful"].any():
                with self.monitor.phase("condensation"):
                    check_definite(condensation)
            self._factorised = condensation.stamps
        return condensation

    def prepare(self) -> None:
        """Do the work that every solve needs."""
        self.factorised()
        if not self.only_iterates:
            self.complete()

    def complete(self, requests: Sequence[Request] = ()) -> list[dict[int, Response]]:
        """Do all that a refresh has left, and correct some inputs in the same sweep."""
        condensation = self.factorised()
        if not requests and self.bases.is_current(condensation):
            return []
        if self.only_iterates and not self._has_swept:
            forecast = Forecast(self.scheme, condensation)
            forecast.require(forecast.patches(self.layers))
        self._has_swept = True
        with self.monitor.phase("patches"):
            return self.bases.sweep(condensation, requests)

    def responses(self, follows: bool = False) -> Responses:
        return Responses(self.mesh, self.scheme, self.layers, follows)

    def solve(
        self,
        load: dict[int, np.ndarray],
        data: np.ndarray,
        rhs_correction: bool = True,
        responses: Responses | None = None,
        is_start: bool = False,
    ) -> np.ndarray:
        """The solution for a load in parts and broken Dirichlet values, as a broken function.

        The start of an iteration needs no corrected input, and gets one only if a sweep is due anyway.
        If the method only iterates, the start is the solution for k = 0.
        """
        condensation, stiffness, mesh = self.condensation, self.stiffness, self.mesh
        offset, data = stiffness.split_offset(data)
        inputs = Inputs.single(load if rhs_correction else {}, in_parts(mesh, data))
        if is_start and self.only_iterates:
            u = self._from_coarse_level(inputs, load, data)
            return stiffness.null_space.normalised(stiffness.less(u, -offset))
        if is_start and self.bases.is_current(condensation):
            self.complete()
            with self.monitor.phase("iteration"):
                seeds = input_seeds(condensation, self.scheme, inputs)
                response = {T: Response.of(None, each) for T, each in seeds.items()}
        else:
            (response,) = self.complete([Request(responses or self.responses(), inputs)])
        galerkin = self.galerkin
        with self.monitor.phase("coarse problem"):
            u = data + expand(condensation, response)  # u_0 = g − Q_k g + R_k L
            u += self._coarse_solve(galerkin, stiffness.residual(whole(mesh, load), u))
            return stiffness.null_space.normalised(stiffness.less(u, -offset))

    def two_level(self, stiffness: Stiffness | None = None) -> TwoLevel:
        """The preconditioner of the iteration, for the current stiffness or an older one."""
        self.factorised()
        with self.monitor.phase("iteration"):
            if stiffness is not None and not np.array_equal(stiffness.stamps, self.stiffness.stamps):
                return IterationLevels(self.problem).follow(stiffness)
            self._levels = self._levels or IterationLevels(
                self.problem, *(self._solver_options if self.only_iterates else ())
            )
            scheme, own = self.scheme, self.condensation.subdomains
            if not isinstance(scheme, OneMeshScheme) or self.mesh.is_anywhere(
                any(scheme.may_lack_modes(T, each.multipliers) for T, each in own.items())
            ):
                return self._levels.follow(self.stiffness)
            return self._levels.follow(self.stiffness, self.condensation)

    def _from_coarse_level(self, inputs: Inputs, load: dict[int, np.ndarray], data: np.ndarray) -> np.ndarray:
        two_level = self.two_level()
        with self.monitor.phase("iteration"):
            condensation, responses = two_level.condensation, {}
            for T, seeds in input_seeds(condensation, self.scheme, inputs).items():
                responses[T] = Response(seeds.keys, condensation[T].with_multipliers(seeds), seeds.loads)
            u = data + expand(condensation, responses)
            return u + two_level.coarse_solution(self.stiffness.residual(whole(self.mesh, load), u))

    def _check_memory(self, condensation: Condensation | None = None) -> None:
        """Before the first build: at once, and again when the modes are known."""
        if not self.has_started:
            forecast = Forecast(self.scheme, condensation)
            then = forecast.iteration() if self.only_iterates else forecast.patches(self.layers)
            forecast.require(forecast.condensation() + then)

    def _take_inertia(self) -> None:
        if (inertia := self.setting.inertia) is None:
            raise ValueError(
                "This space was built with a mass form. To update it, pass that to load, as `mass`."
            )
        if not self.has_started:
            inertia.check_dimension(self.problem.stiffness)
        self.scheme.inertia = inertia

    def _coarse_solve(self, galerkin: Galerkin, residual: np.ndarray) -> np.ndarray:
        if not self.petrov_galerkin:
            condensation = galerkin.basis.condensation
            return condensation.extend(galerkin.solve(condensation.eliminate(residual)[0][None])[0])
        if self._petrov_galerkin is None or self._petrov_galerkin.basis is not galerkin.basis:
            self._petrov_galerkin = PetrovGalerkin(galerkin, self.setting.nested("hats"))
        return self._petrov_galerkin.solve(residual)
