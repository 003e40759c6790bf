"""The multiscale space that users hold."""

from collections.abc import Sequence
from contextlib import closing
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, Self

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc

from . import storage
from .accuracy.diagnosis import Diagnosis, Watch, diagnose_system
from .accuracy.estimate import ErrorEstimator
from .accuracy.iteration import Convergence, check_tolerance, iterate
from .accuracy.preconditioner import TwoLevel
from .correctors.condensation import Condensation
from .correctors.sweep import PATCH_SOLVERS, Patches, check_layers
from .fine.forms import check_function
from .fine.system import FineSystem
from .flows import BalancedFlow, Flow
from .interpolation import Geometric, Interpolation, NodeVariables, resolve
from .multiscale import projection
from .multiscale.basis import Basis
from .multiscale.eigen import eigenpairs
from .multiscale.method import Method
from .queries import Output, Query, make_query
from .runtime.parallel import collective, on_root, share, warn
from .runtime.petsc import Options, destroying


class MultiscaleSpace:
    """A small space that is adapted to the form a: built once, and used many times. All calls are collective.

    Args:
        a: A symmetric bilinear form on a degree-1 Lagrange space of the fine mesh.
        coarse_mesh: A mesh that the fine mesh refines, with any numbering and partition.
        bcs: Dirichlet conditions.
        coefficient: The A that operators look at, as a Function or UFL expression. By default it is
            inferred from the gradient terms of a.
        interpolation: The name of a quasi-interpolation operator, or an operator object.
        layers: k, the layers of coarse cells in a patch. None makes each patch the whole domain.
        patch_solver: "condensed", or "plain" to give PETSc each patch's whole system.
        source_degree: 0 or 1 adds the source functions of that degree, which make the space accurate
            without right-hand-side correction.
        petrov_galerkin: Test with the coarse hats instead of the basis.
        petsc_options: Options for the coarse solver.
        patch_petsc_options: Options for the patch solver.
        petsc_options_prefix: The prefix of the coarse solver's options. The patch solver adds "patch_".
        form_compiler_options: As for `dolfinx.fem.form`.
        jit_options: As for `dolfinx.fem.form`.
        entity_maps: As for `dolfinx.fem.form`.
        progress: Show progress bars.

    Attributes:
        convergence: What the last solve did to reach its tolerance, or None if it had none.
    """

    def __init__(
        self,
        a: ufl.Form,
        *,
        coarse_mesh: dolfinx.mesh.Mesh,
        bcs: Sequence[fem.DirichletBC] | None = None,
        coefficient: ufl.core.expr.Expr | None = None,
        interpolation: str | Interpolation = "geometric-full",
        layers: int | None = 3,
        patch_solver: str = "condensed",
        source_degree: int | None = None,
        petrov_galerkin: bool = False,
        petsc_options: Options | None = None,
        patch_petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[dolfinx.mesh.EntityMap] | None = None,
        progress: bool = False,
        _build: bool = True,
    ) -> None:
        operator = resolve(interpolation)
        if patch_solver not in PATCH_SOLVERS:
            raise ValueError(
                f"Unknown patch_solver {patch_solver!r}. Choose one of {', '.join(PATCH_SOLVERS)}."
            )
        if source_degree not in (None, 0, 1):
            raise ValueError(f"source_degree must be None, 0 or 1, not {source_degree!r}.")
        if petrov_galerkin and (source_degree is not None or not isinstance(operator, NodeVariables)):
            raise ValueError(
                "petrov_galerkin needs one basis function for each hat: no source_degree, and not spectral."
            )
        layers, source_degree = check_layers(layers), None if source_degree is None else int(source_degree)

        self._a, self._bcs, self._coarse_mesh = a, [] if bcs is None else bcs, coarse_mesh
        compiler = {
            "form_compiler_options": form_compiler_options,
            "jit_options": jit_options,
            "entity_maps": entity_maps,
        }
        self._system = FineSystem(a, coarse_mesh, self._bcs, coefficient, layers, progress, **compiler)
        prefix = petsc_options_prefix or "lod_"
        patches = Patches(
            Condensation(self._system, source_degree), layers, patch_solver, patch_petsc_options, prefix
        )
        self._method = Method(patches, [operator], bool(petrov_galerkin), petsc_options, prefix)
        self._watch = Watch(self._system)
        self.convergence: Convergence | None = None
        if _build:
            self.update()

    @property
    def dim(self) -> int:
        """The number of basis functions."""
        return self._method.bases[0].dim

    @property
    def nodes(self) -> np.ndarray:
        """The positions of the free coarse nodes. Their corrected hats are the first basis functions."""
        basis = self._method.bases[0]
        return basis.coarse.x[basis.nodes, : basis.coarse.gdim]

    @property
    def timings(self) -> dict[str, float]:
        """The seconds that this rank has spent in each phase so far. Reading it is not collective."""
        return dict(self._system.monitor.seconds)

    def solve(
        self,
        L: ufl.Form,
        bcs: Sequence[fem.DirichletBC] | None = None,
        rhs_correction: bool = True,
        tolerance: float | None = None,
    ) -> fem.Function:
        """Solve for a load, with the coefficient as it was when the space was built or last updated.

        Args:
            L: A linear form.
            bcs: New values on the space's Dirichlet dofs. By default, the current values of its own.
            rhs_correction: Add the fine-scale response to the load. That solves the patches of loaded cells.
            tolerance: Iterate until the relative energy error against the fine solution is below this.
        """
        u = self._solve(L, bcs, rhs_correction, tolerance)
        if tolerance is not None:
            self._system.warn_if_outdated()
        return self._system.mesh.function(u)

    def estimate_error(self, uh: fem.Function, L: ufl.Form) -> float:
        """The relative energy error of uh against the fine solution that has the same Dirichlet values."""
        system = self._system
        check_function(uh, "uh", system.V)
        with (
            system.monitor.phase("error estimate"),
            destroying(system.petsc_matrix()) as matrix,
            closing(ErrorEstimator(system, matrix)) as estimate,
        ):
            error, of_variation = estimate(system.load(L), system.mesh.pull(uh.x.array))
        system.warn_if_outdated()
        if of_variation > max(10 * error, 1e-3):
            warn(
                f"A constant holds most of the solution's energy. The error is {error:.1e} of the whole, but "
                f"{of_variation:.1e} of the rest. Solve for the difference from the ambient value, or set a "
                "tolerance."
            )
        return error

    def boundary_flow(
        self,
        uh: fem.Function,
        L: ufl.Form,
        through: MeshTags | fem.DirichletBC,
        tag: int | Sequence[int] | None = None,
    ) -> float:
        """The outward flow of a solution, as `lod.boundary_flow` defines it, but balanced and more accurate.

        `through` is facet tags, with a tag, or one of the space's own `bcs`. It costs one solve.
        """
        system = self._system
        check_function(uh, "uh", system.V)
        flow = BalancedFlow(self._method, self._a, self._bcs, Flow(through, tag))
        own = flow.functional @ system.mesh.pull(uh.x.array) + flow.weights @ system.vector(L)
        return float(system.comm.allreduce(own) + flow.plain.offset(L))

    def diagnose(self) -> Diagnosis:
        """Check the paper's assumptions on the coefficient."""
        return diagnose_system(self._system, self._geometric)

    def update(self) -> None:
        """Follow a coefficient whose values changed in place. Only what depends on the changes is redone."""
        self._method.refresh()
        self._method.complete()

    def eigenpairs(self, m: ufl.Form, count: int) -> tuple[np.ndarray, list[fem.Function]]:
        """The lowest eigenvalues of a(u, v) = λ m(u, v), ascending, and their functions with m(u, u) = 1."""
        if not isinstance(count, Integral) or not 1 <= count <= self.dim:
            raise ValueError(
                f"The number of eigenpairs must be from 1 to the space's dimension {self.dim}, not {count!r}."
            )
        with self._system.monitor.phase("eigenpairs"):
            values, functions = eigenpairs(self._basis, self._system.matrix(m), count)
        return values, [self._system.mesh.function(u) for u in functions]

    def query(self, loads: Sequence[ufl.Form] | str, outputs: Sequence[Output]) -> Query:
        """Prepare the outputs that `solve` would give for any combination of some loads.

        Args:
            loads: Linear forms, or "cells" for a unit source on each coarse cell.
            outputs: Each is a point, a linear form such as a mean, or a `Flow`.
        """
        self._method.complete()
        with self._system.monitor.phase("queries"):
            return make_query(self._method, self._a, self._bcs, loads, outputs)

    def project(self, form: ufl.Form) -> PETSc.Mat | PETSc.Vec:
        """A bilinear form as a matrix on the basis, or a linear one as a vector. The caller destroys it.

        The space's own form a is taken with the coefficient of the last update, and any other as it is now.
        """
        system, basis = self._system, self._basis
        with system.monitor.phase("projection"):
            if form is self._a:
                return projection.stiffness_matrix(basis)
            if isinstance(form, ufl.Form) and len(form.arguments()) == 2:
                return projection.projected_matrix(basis, system.matrix(form))
            own = basis.restrict(system.vector(form))[share(system.comm, basis.dim)]
            return PETSc.Vec().createWithArray(own.copy(), comm=system.comm)

    def function(self, coefficients: PETSc.Vec | ArrayLike) -> fem.Function:
        """The fine function with these coefficients: a PETSc vector, or a whole array on every rank."""
        comm = self._system.comm
        if isinstance(coefficients, PETSc.Vec):
            parts = (
                comm.allgather(coefficients.array_r) if coefficients.comm.size > 1 else [coefficients.array_r]
            )
            coefficients = np.concatenate(parts)
        with collective(comm):
            values = np.asarray(coefficients, float)
            if values.shape != (self.dim,):
                raise ValueError(
                    f"The space needs {self.dim} coefficients, not an array of shape {values.shape}."
                )
        with self._system.monitor.phase("projection"):
            return self._system.mesh.function(self._basis.prolong(values))

    def basis_matrix(self) -> PETSc.Mat:
        """The basis functions as columns, with a row for each fine dof. The caller destroys it."""
        with self._system.monitor.phase("projection"):
            return projection.basis_matrix(self._basis)

    def precondition(self, ksp: PETSc.KSP) -> None:
        """Make this space the coarse level of a symmetric two-level preconditioner of a KSP.

        The KSP's operator should be the fine matrix of a, as DOLFINx assembles it with the space's `bcs`.
        After an `update`, call this again.
        """
        self._method.complete()
        with self._system.monitor.phase("iteration"), destroying(self._system.petsc_matrix()) as matrix:
            TwoLevel(self._system, matrix, self._method.coarse_problem()).attach(ksp)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the space to one file. An older file stays whole until the new one is."""
        self._method.complete()
        storage.save(self._method, Path(path))

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        a: ufl.Form,
        *,
        interpolation: str | Interpolation | None = None,
        **options: Any,
    ) -> Self:
        """Open a saved space, on any number of ranks and with any numbering of the same meshes.

        `coarse_mesh`, `bcs` and the other options are those of the constructor, but the file sets `layers`,
        `source_degree` and `petrov_galerkin`. `interpolation` is needed only to update with a user's own.
        """
        mesh = options.get("coarse_mesh")
        header = on_root(getattr(mesh, "comm", MPI.COMM_SELF), lambda: storage.read_header(Path(path)))
        for name in ("layers", "source_degree", "petrov_galerkin"):
            if options.setdefault(name, header[name]) != header[name]:
                raise ValueError(f"The space was saved with {name}={header[name]}. Leave {name} out.")
        space = cls(a, interpolation=storage.saved_operator(header, interpolation), _build=False, **options)
        storage.load(space._method, Path(path), header["relaxation"])
        return space

    def __repr__(self) -> str:
        mesh, operator = self._system.mesh, storage.describe(self._method.operators[0]) or "a user's own"
        layers = self._method.patches.layers
        return (
            f"MultiscaleSpace(dim={self.dim}, fine dofs={mesh.V.dofmap.index_map.size_global}, "
            f"coarse cells={mesh.coarse.size}, interpolation={operator}, layers={layers})"
        )

    @property
    def _basis(self) -> Basis:
        self._method.complete()
        return self._method.bases[0]

    @property
    def _geometric(self) -> Geometric:
        """The operator whose threshold and integration domains a diagnosis looks at."""
        operator = self._method.operators[0]
        return operator if isinstance(operator, Geometric) else Geometric()

    def _solve(
        self,
        L: ufl.Form,
        bcs: Sequence[fem.DirichletBC] | None,
        rhs_correction: bool,
        tolerance: float | None,
    ) -> np.ndarray:
        check_tolerance(tolerance)
        system, method = self._system, self._method
        load, lifting = system.load(L), system.lifting(self._bcs if bcs is None else bcs)
        if method.patches.layers is not None and isinstance(method.operators[0], NodeVariables):
            self._watch.check(self._geometric)
        (u,) = method.solve(load, lifting, rhs_correction)
        self.convergence = None
        if tolerance is not None:
            u, self.convergence = iterate(system, method.coarse_problem(), load, u, tolerance)
        return u
