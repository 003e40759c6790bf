"""The steps of the method, from the coefficient to a solution."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..correctors.condensation import Condensation
from ..correctors.sweep import Patches
from ..fine.assembler import in_parts, whole
from ..fine.stiffness import Stiffness
from ..interpolation.scheme import Scheme, split_keys
from ..runtime.petsc import Options
from .bases import Bases, Request
from .basis import Basis
from .condenser import Condenser
from .galerkin import Galerkin, PetrovGalerkin
from .memory import Forecast
from .responses import Inputs, Response, Responses, input_job
from .setting import Setting


class Method:
    """Keeps constraints, condensation, basis and coarse problem in step with the coefficient.

    Each is made at its first use after a `refresh`. That use is collective.
    """

    def __init__(
        self,
        setting: Setting,
        scheme: Scheme,
        patches: Patches,
        petrov_galerkin: bool = False,
        options: Options | None = None,
        prefix: str = "lod_",
    ) -> None:
        self.setting, self.problem = setting, setting.problem
        self.mesh, self.monitor = setting.mesh, setting.monitor
        self.assembler, self.fine = setting.assembler, setting.fine
        self.scheme, self.petrov_galerkin, self._solver_options = scheme, petrov_galerkin, (options, prefix)
        self.condenser, self.bases = Condenser(scheme), Bases(scheme, patches, options, prefix)
        self._has_condensed = self._is_halfway = False
        self._stiffness: Stiffness | None = None
        self._local_counts = np.zeros(0, int)
        self._condensation: Condensation | None = None
        self._checked_stamps: np.ndarray | None = None
        self._petrov_galerkin: PetrovGalerkin | None = None

    @property
    def layers(self) -> int | None:
        return self.bases.patches.layers

    @property
    def work(self) -> Counter[str]:
        return self.bases.patches.work

    @property
    def has_started(self) -> bool:
        return self._stiffness is not None

    @property
    def has_basis(self) -> bool:
        return self._condensation is not None and self.bases.is_current(self._condensation)

    @property
    def stiffness(self) -> Stiffness:
        """That of the last refresh."""
        assert self._stiffness
        return self._stiffness

    @property
    def condensation(self) -> Condensation:
        if self._condensation is None:
            if self._is_halfway:
                raise RuntimeError(
                    "The space's last update failed halfway. Mend its cause, and call update again."
                )
            self._is_halfway = True
            self._check_memory()
            condensation = self.condenser.follow(self.stiffness)
            self._check_memory(condensation)
            self.adopt(condensation, self.stiffness)
        assert self._condensation
        return self._condensation

    @property
    def galerkin(self) -> Galerkin:
        self.complete()
        assert self.bases.current
        return self.bases.current

    @property
    def basis(self) -> Basis:
        self.bases.is_current(self.condensation)
        return (self.bases.current or self.galerkin).basis

    @property
    def dim(self) -> int:
        return self.basis.dim if self.setting.pair else int(self.local_functions().sum())

    def local_functions(self) -> np.ndarray:
        """How many basis functions belong to each subdomain. Hats belong to none."""
        if not self.setting.pair:  # Each functional will have one, so no patch is needed to count them.
            _ = self.condensation
            return self._local_counts
        return np.bincount(split_keys(self.basis.keys)[1], minlength=self.mesh.size)

    def prepare(self) -> None:
        """Do what cannot wait for the first use: with a coarse mesh all, and on several ranks the count."""
        if self.setting.coarse:
            self.complete()
        elif self.mesh.comm.size > 1:
            _ = self.condensation  # From now on, one rank alone can read `dim`.

    def refresh(self) -> None:
        """Read the coefficient, and check it."""
        self.setting.read()
        stiffness = self.problem.stiffness
        if self._stiffness is not stiffness:
            self.setting.warn_of_round_off()
            if self.setting.pair and self.problem.motions.parts.count > 1 and stiffness.null_space.size:
                raise ValueError(
                    "The domain has separate parts, and one has no Dirichlet dof, reaction or Robin term. "
                    "Give each part one of these, or leave `coarse_mesh` out."
                )
        if self.setting.max_eigenvalue:
            self._take_mass()
        self._stiffness, self._condensation, self._is_halfway = stiffness, None, False

    def start_from_file(self) -> None:
        """Read the coefficient, for a condensation and a basis that are to be adopted."""
        self.setting.read()
        self.scheme.mass = self.setting.mass
        self._check_memory()

    def adopt(self, condensation: Condensation, stiffness: Stiffness | None = None) -> None:
        self._stiffness = stiffness or condensation.stiffness
        self._condensation, self._has_condensed = condensation, True
        own = condensation.widths - condensation.boundaries.counts
        self._local_counts = self.mesh.ownership.gather(own)

    def use(self, patches: Patches) -> None:
        """Go on with other patches, and keep the condensation."""
        self.bases = Bases(self.scheme, patches, *self._solver_options)

    def _checked(self) -> Condensation:
        """The condensation, once the form is known to be definite."""
        condensation = self.condensation
        if self._checked_stamps is not condensation.stamps:
            self.fine.systems.check_definite(self.stiffness)
            self._checked_stamps = condensation.stamps
        return condensation

    def complete(self, requests: Sequence[Request] = ()) -> list[Response]:
        """Do all that a refresh has left, and correct some inputs in the same sweep."""
        condensation = self._checked()
        if not requests and self.bases.is_current(condensation):
            return []
        with self.monitor.phase("patches"):
            return self.bases.sweep(condensation, requests)

    def responses(self, follows: bool = False, has_ambient: bool = True) -> Responses:
        return Responses(self.mesh, self.scheme, self.layers, follows, has_ambient)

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
        """
        condensation, stiffness, mesh = self.condensation, self.stiffness, self.mesh
        offset, data = stiffness.split_offset(data)
        inputs = Inputs.single(load if rhs_correction else {}, in_parts(mesh, data))
        if is_start and self.bases.is_current(condensation):
            self.complete()
            with self.monitor.phase("iteration"):
                response = Response.of(condensation, input_job(condensation, self.scheme, inputs))
        else:
            (response,) = self.complete([Request(responses or self.responses(), inputs)])
        galerkin = self.galerkin
        with self.monitor.phase("coarse problem"):
            u = data + response.single(condensation)  # u_0 = g − Q_k g + R_k L
            u += self._coarse_solve(galerkin, stiffness.residual(whole(mesh, load), u))
            return stiffness.settled(whole(mesh, load), stiffness.less(u, -offset))

    def _check_memory(self, condensation: Condensation | None = None) -> None:
        """Before the first build: at once, and again when the modes are known."""
        if not self._has_condensed:
            forecast = Forecast(self.scheme, condensation)
            forecast.require(forecast.condensation() + forecast.patches(self.layers))

    def _take_mass(self) -> None:
        if (mass := self.setting.mass) is None:
            raise ValueError(
                "This space was built with a mass form. To update it, pass that to load, as `mass`."
            )
        if not self.has_started:
            mass.check_dimension(self.problem.stiffness)
        self.scheme.mass = mass

    def _coarse_solve(self, galerkin: Galerkin, residual: np.ndarray) -> np.ndarray:
        if not self.petrov_galerkin:
            condensation = galerkin.basis.condensation
            return condensation.extend(galerkin.solve(condensation.condense(residual)[None])[0])
        if self._petrov_galerkin is None or self._petrov_galerkin.basis is not galerkin.basis:
            self._petrov_galerkin = PetrovGalerkin(galerkin, self.setting.nested("hats"))
        return self._petrov_galerkin.solve(residual)
