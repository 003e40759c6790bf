"""What `MultiscaleSpace` and `LinearProblem` share: their options' checks and defaults, and warnings."""

from collections.abc import Sequence
from enum import Enum
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from .correctors.sweep import PATCH_SOLVERS, Patches, check_layers
from .decomposition.partition import Partition
from .decomposition.periodic import Periodic, periodic_axes
from .fine.forms import space_of
from .fine.mass import check_range
from .fine.stiffness import Stiffness
from .interpolation import Geometric, Interpolation, NodeVariables, resolve
from .interpolation.nested.diagnosis import Diagnosis, Watch, diagnose_pair
from .iteration.accuracy import DEFAULT_TOLERANCE, Convergence, check_tolerance, worst_of
from .multiscale.method import Method
from .multiscale.responses import Responses
from .multiscale.setting import Setting, require_hats
from .reduced.eigen import eigenpairs
from .reduced.solving import solve_within
from .reduced.spectrum.pencil import Pencil
from .reduced.spectrum.resolution import warn_if_unresolved
from .reduced.spectrum.search import lowest_pairs
from .runtime.parallel import warn
from .runtime.petsc import Options

ROUND_OFF = 5e-4  # of a solution's energy, if its terms round at random. It is some 30 times the error.
PENALTY = 1e14  # From this contrast on, the little of a penalty's energy that patches miss spoils the rest.


class Auto(Enum):
    """The default of an option for which None has a meaning of its own."""

    AUTO = "auto"

    def __repr__(self) -> str:
        return "auto"


AUTO = Auto.AUTO


class Solver:
    """A method with its checks and warnings. The options are those of `MultiscaleSpace`.

    Attributes:
        choices: The options that a file keeps.
        convergence: That of the last solve.
        default_tolerance: That of the plain call, or None if the options say something about the basis.
        names_patches: Whether the options ask for patches, by a coarse mesh or by `layers` above 0.
    """

    def __init__(
        self,
        a: ufl.Form,
        *,
        coarse_mesh: Mesh | None = None,
        subdomains: int | MeshTags | Partition | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        periodic: Periodic = None,
        interpolation: str | Interpolation | Auto = AUTO,
        layers: int | None | Auto = AUTO,
        mass: ufl.Form | None = None,
        max_eigenvalue: float | None = None,
        patch_solver: str = "condensed",
        source_degree: int | None = None,
        petrov_galerkin: bool = False,
        petsc_options: Options | None = None,
        patch_petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
        **fine_options: Any,
    ) -> None:
        is_given = any(each is not None for each in (coarse_mesh, source_degree, max_eigenvalue))
        is_about_basis = is_given or petrov_galerkin or layers is not AUTO or interpolation is not AUTO
        self.default_tolerance = None if is_about_basis else DEFAULT_TOLERANCE
        self.names_patches = coarse_mesh is not None or layers not in (AUTO, 0)
        V, is_static = space_of(a), max_eigenvalue is None
        check_range(mass, max_eigenvalue)
        if periodic_axes(periodic, V.mesh) and coarse_mesh is not None:
            raise ValueError("`periodic` cannot go with `coarse_mesh`. Leave the coarse mesh out.")
        if interpolation is AUTO:
            interpolation = "geometric-full" if coarse_mesh is not None and is_static else "spectral"
        if layers is AUTO:
            layers = _default_layers(V.mesh, coarse_mesh, is_static)
        self.operator, layers = resolve(interpolation), check_layers(layers)
        has_nodes = isinstance(self.operator, NodeVariables)
        _check_options(has_nodes, patch_solver, source_degree, petrov_galerkin, is_static)
        if coarse_mesh is not None and subdomains is not None:
            raise ValueError(
                "The cells of coarse_mesh are the subdomains. Give coarse_mesh or subdomains, not both."
            )
        if has_nodes:
            require_hats(V, coarse_mesh, "the paper's operators")
        source_degree = None if source_degree is None else int(source_degree)
        self.choices = {
            "layers": layers,
            "source_degree": source_degree,
            "petrov_galerkin": bool(petrov_galerkin),
            "max_eigenvalue": None if max_eigenvalue is None else float(max_eigenvalue),
        }

        prefix = petsc_options_prefix or "lod_"
        if coarse_mesh is None:  # With one, the options are for the basis's coarse problem alone.
            fine_options |= {"petsc_options": petsc_options, "prefix": prefix}
        setting = Setting(
            a,
            bcs,
            coarse_mesh,
            subdomains=subdomains,
            periodic=periodic,
            mass=mass,
            max_eigenvalue=max_eigenvalue,
            layers=layers,
            **fine_options,
        )
        patches = Patches(setting.monitor, layers, patch_solver, patch_petsc_options, prefix)
        scheme = setting.scheme(self.operator, source_degree)
        self.method = Method(setting, scheme, patches, bool(petrov_galerkin), petsc_options, prefix)
        can_stall = has_nodes and layers is not None
        self._watch = Watch(setting.nested("nodes")) if can_stall else None
        self._has_warned = False
        self.convergence: Convergence | None = None

    def refresh(self) -> None:
        self.method.refresh()
        self._has_warned = False

    def in_use(self) -> Method:
        """The method, with a warning if it has an old coefficient."""
        if not self.method.setting.is_current() and not self._has_warned:
            self._has_warned = True
            warn(
                "The coefficient has changed, and the space still has the old one. Call update to follow it."
            )
        return self.method

    def tolerance(self, given: float | None | Auto) -> float | None:
        if isinstance(given, Auto):
            return self.default_tolerance
        check_tolerance(given)
        return given

    def solve(
        self,
        loads: np.ndarray,
        bcs: Sequence[fem.DirichletBC] | None,
        rhs_correction: bool,
        tolerance: float | None,
        responses: Responses | None = None,
    ) -> np.ndarray:
        """For rows of broken loads. If the caller keeps `responses` and named patches, they are solved."""
        method, stiffness = self.method, self.method.stiffness
        for load in loads:
            stiffness.null_space.check_balance(load)
            load[:] = stiffness.null_space.balanced(load)
        data = method.problem.dirichlet.values(bcs)
        builds_basis = self.names_patches and responses is not None
        if self._watch:
            self._watch.check(self._geometric)
        self.convergence = None
        u, reports = solve_within(method, loads, data, tolerance, rhs_correction, responses, builds_basis)
        if reports:
            self.convergence = worst_of(reports)
        elif stiffness.reacts and stiffness.contrast > PENALTY:
            warn(
                "If the form's largest terms are a penalty, the multiscale solution may be far off away from "
                "it. Give a `tolerance`, or impose those values by `bcs`."
            )
        warn_of_round_off(max(map(stiffness.round_off, u)), stiffness.mesh.fine_dofs, tolerance)
        return u

    def eigenpairs(self, m: ufl.Form, count: int, tolerance: float | None) -> tuple[np.ndarray, np.ndarray]:
        """Ascending eigenvalues and rows of broken functions: the basis's own, if there is no tolerance."""
        method = self.in_use()
        stiffness, mesh, fine = method.stiffness, method.mesh, method.fine
        most, whose = (method.dim, "space's") if tolerance is None else (fine.systems.free.total, "fine")
        if not isinstance(count, Integral) or not 1 <= count <= most:
            raise ValueError(
                f"The number of eigenpairs must be from 1 to the {whose} dimension {most}, not {count!r}."
            )
        with method.monitor.phase("eigenpairs"):
            mass = method.assembler.matrix(m)
            pencil = Pencil(fine, stiffness, mass)
            if tolerance is None:
                values, functions = eigenpairs(method.galerkin, mass, count)
                warn_if_unresolved(pencil, values, functions)
            else:
                values, functions = lowest_pairs(pencil, count, tolerance)
            for u in functions:
                u *= np.sign(mesh.comm.allreduce(np.abs(u) @ (u / mesh.copies))) or 1
            shares = map(stiffness.round_off, functions[pencil.rigid.size :])
            warn_of_round_off(max(shares, default=0), mesh.fine_dofs, tolerance)
        return values, functions

    def estimate(self, stiffness: Stiffness, load: np.ndarray, u: np.ndarray) -> float:
        stiffness.null_space.check_balance(load)
        with self.method.monitor.phase("error estimate"):
            error, of_variation = self.method.fine.estimate(stiffness, load, u)
        if of_variation > max(10 * error, 1e-3):
            warn(
                f"A constant holds most of the solution's energy. The error is {error:.1e} of the whole, but "
                f"{of_variation:.1e} of the rest. Solve for the difference from the ambient value, or set a "
                "`tolerance`."
            )
        return error

    def diagnose(self) -> Diagnosis:
        return diagnose_pair(self.method.setting.nested("diagnosis"), self._geometric)

    @property
    def _geometric(self) -> Geometric:
        """The operator whose threshold and integration domains a diagnosis looks at."""
        return self.operator if isinstance(self.operator, Geometric) else Geometric()


def warn_of_round_off(share: float, dofs: int, tolerance: float | None) -> None:
    """`share` is that of a solution's energy which rounding the matrix could at worst change."""
    causes = "Look for a very high contrast, very thin cells, or a part that hangs on a single node or edge."
    if share > min(0.5, ROUND_OFF * dofs**0.5):
        warn(
            "The solution's energy is so much smaller than the terms that cancel in it that round-off may "
            f"have spoilt it. {causes}"
        )
    elif tolerance is not None and share > tolerance:
        warn(
            f"The round-off in the element matrices may change the solution by up to {share:.0e}, which is "
            f"more than the tolerance {tolerance:g}. Every solver shares this error. {causes}"
        )


def _default_layers(mesh: Mesh, coarse_mesh: Mesh | None, is_static: bool) -> int:
    if coarse_mesh is not None:
        return 3
    return 1 if mesh.topology.dim == 3 and is_static else 2


def _check_options(
    has_nodes: bool, patch_solver: str, source_degree: int | None, petrov_galerkin: bool, is_static: bool
) -> None:
    if patch_solver not in PATCH_SOLVERS:
        raise ValueError(f"Unknown patch_solver {patch_solver!r}. Choose one of {', '.join(PATCH_SOLVERS)}.")
    if source_degree not in (None, 0, 1):
        raise ValueError(f"source_degree must be None, 0 or 1, not {source_degree!r}.")
    if petrov_galerkin and (source_degree is not None or not has_nodes):
        raise ValueError(
            "petrov_galerkin needs one basis function for each hat of a coarse mesh: no source_degree, "
            "and not spectral."
        )
    if has_nodes and not is_static:
        raise ValueError('Only `interpolation="spectral"` can resolve a max_eigenvalue.')
