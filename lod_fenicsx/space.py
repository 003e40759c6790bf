"""The multiscale space that users hold."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Self

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from numpy.typing import ArrayLike
from petsc4py import PETSc

from .fine.forms import space_of
from .fine.spaces import renumbered
from .interpolation import Interpolation
from .interpolation.nested.diagnosis import Diagnosis
from .iteration.accuracy import Convergence, worst_of
from .iteration.preconditioner import FinePreconditioner
from .multiscale import projection
from .multiscale.method import Method
from .reduced.answers import Answers
from .reduced.coefficients import combination, form_on_basis
from .reduced.dynamics.model import Model
from .reduced.dynamics.moving import MovingSource
from .reduced.flows import Flow, Solved, balanced_flow, require_current
from .reduced.gradient import gradient
from .reduced.queries import Keeper, Query
from .reduced.terminals import Input, Output
from .runtime.parallel import warn
from .runtime.petsc import Options
from .solver import AUTO, Auto, Solver
from .storage import format_2
from .storage.opening import SavedSpace
from .storage.operators import describe, name_of


class MultiscaleSpace:
    """A small space that is adapted to the form a: built once, and used many times. All calls are collective.

    The constructor takes and checks the coefficient. On one mesh, the basis is built when it is first needed.

    Args:
        a: A symmetric, definite bilinear form on a scalar or vector Lagrange space.
        coarse_mesh: A mesh that the fine mesh refines, with any numbering and partition. Without one, the
            mesh of a is cut into subdomains.
        subdomains: Instead of `coarse_mesh`: their number, or cell tags that label them. By default the
            number follows from the size of the mesh.
        bcs: Dirichlet conditions.
        periodic: The axes along which the two faces of the mesh's bounding box are one, such as [0, 1].
        coefficient: The A that the operators of a coarse mesh look at, as a Function or UFL expression. By
            default it is inferred from the gradient terms of a.
        interpolation: The name of a quasi-interpolation operator, or an operator object. The default is
            "geometric-full" with a coarse mesh and no `max_eigenvalue`, and otherwise "spectral".
        layers: k, the layers of subdomains in a patch. None makes each patch the whole domain. The default
            is 3 with a coarse mesh. Without one it is 2, or 1 for a static problem in 3D.
        mass: The form m of `model`. It goes with `max_eigenvalue`.
        max_eigenvalue: Make the space resolve a = λ m up to this λ: the fastest rate of a heat problem, or
            the largest ω² of a wave problem.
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
    """

    def __init__(
        self,
        a: ufl.Form,
        *,
        coarse_mesh: dolfinx.mesh.Mesh | None = None,
        subdomains: int | MeshTags | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        periodic: Sequence[int] | None = None,
        coefficient: ufl.core.expr.Expr | None = None,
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
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[dolfinx.mesh.EntityMap] | None = None,
        progress: bool = False,
    ) -> None:
        options = {name: value for name, value in locals().items() if name != "self"}
        if max_eigenvalue is not None and mass is None:
            raise ValueError("max_eigenvalue needs the form m of a = λ m, as mass.")
        self._hold(Solver(**options))
        self.update()

    @property
    def dim(self) -> int:
        """The number of basis functions."""
        return self._method.dim

    @property
    def nodes(self) -> np.ndarray:
        """The positions of the free coarse nodes. Their corrected hats are the first basis functions."""
        coarse = self._method.setting.nested("nodes").coarse
        return coarse.x[self._method.basis.nodes, : coarse.gdim]

    @property
    def convergence(self) -> Convergence | None:
        """What the last solve did to reach its tolerance, or None if it had none. For a list, the worst."""
        return self._solver.convergence

    @convergence.setter
    def convergence(self, value: Convergence | None) -> None:
        self._solver.convergence = value

    @property
    def timings(self) -> dict[str, float]:
        """The seconds that this rank has spent in each phase so far. Reading it is not collective."""
        return dict(self._method.monitor.seconds)

    def solve(
        self,
        L: ufl.Form | list[ufl.Form],
        bcs: Sequence[fem.DirichletBC] | None = None,
        rhs_correction: bool = True,
        tolerance: float | None = None,
    ) -> fem.Function | list[fem.Function]:
        """Solve for a load, with the coefficient as it was when the space was built or last updated.

        Args:
            L: A linear form, or a list of them. A list is solved in one block, and gives a list.
            bcs: New values on the space's Dirichlet dofs. By default, the current values of its own.
            rhs_correction: Add the fine-scale response to the load. That solves the patches of loaded cells.
            tolerance: The relative energy error against the fine solution that each solution stays below.
                That solves no patch.
        """
        method, is_list = self._solver.in_use(), isinstance(L, list | tuple)
        named = {f"L[{i}]": form for i, form in enumerate(L)} if isinstance(L, list | tuple) else {"L": L}
        if not named:
            return []
        loads = np.array([method.assembler.vector(form, name) for name, form in named.items()])
        solutions = [*map(method.mesh.function, self._solver.solve(loads, bcs, rhs_correction, tolerance))]
        return solutions if is_list else solutions[0]

    def estimate_error(self, uh: fem.Function, L: ufl.Form) -> float:
        """The relative energy error of uh against the fine solution that has the same Dirichlet values."""
        method = self._method
        uh = renumbered(uh, "uh", method.mesh.V)
        load = method.assembler.vector(L)
        error = self._solver.estimate(method.stiffness, load, method.mesh.pull(uh.x.array))
        if not method.setting.is_current():
            warn("The coefficient has changed, and this error is for the old one. Call update first.")
        return error

    def boundary_flow(
        self,
        uh: fem.Function,
        L: ufl.Form,
        through: MeshTags | fem.DirichletBC,
        tag: int | Sequence[int] | None = None,
    ) -> float | np.ndarray:
        """The outward flow or force, as `lod.boundary_flow` defines it, but balanced and more accurate.

        `through` is facet tags, with a tag, or one of the space's own `bcs`. Each component costs one solve.
        """
        method = self._method
        u = method.mesh.pull(renumbered(uh, "uh", method.mesh.V).x.array)
        require_current(method)
        solved = Solved.of(method, L, method.assembler.vector(L), u)
        return balanced_flow(method, Flow(through, tag), solved)

    def diagnose(self) -> Diagnosis:
        """Check the paper's assumptions on the coefficient and the coarse mesh."""
        return self._solver.diagnose()

    def update(self) -> None:
        """Follow a coefficient whose values changed in place. Only what depends on the changes is redone.

        Taking the last change back solves no patch.
        """
        self._solver.refresh()
        systems = self._method.fine.systems
        systems.check_memory()
        systems.check_definite(self._method.stiffness)
        self._method.prepare()

    def eigenpairs(
        self, m: ufl.Form, count: int, tolerance: float | None | Auto = AUTO
    ) -> tuple[np.ndarray, list[fem.Function]]:
        """The lowest eigenvalues of a(u, v) = λ m(u, v), ascending, and their functions with m(u, u) = 1.

        Args:
            m: A symmetric form. It may vanish on a part of the domain, or lie on the boundary.
            count: How many. The motions of a free body come first, with the eigenvalue 0.
            tolerance: The relative error against the fine problem that each eigenvalue stays below. None
                is missed, and no patch is solved. The default is 1e-6, unless the space was loaded or its
                options say something about the basis, as for `LinearProblem`. Then it is None, which gives
                the eigenpairs on the basis, and warns if they are found to be more than 1% off.
        """
        values, functions = self._solver.eigenpairs(m, count, self._solver.tolerance(tolerance))
        return values, [*map(self._method.mesh.function, functions)]

    def query(
        self, loads: Sequence[Input] | str, outputs: Sequence[Output], tolerance: float | None = None
    ) -> Query:
        """Prepare the outputs that `solve` would give for any combination of some loads.

        Args:
            loads: Linear forms, and conditions on some of the Dirichlet dofs, whose values are added to the
                space's own. Or "cells", for a unit source on each coarse cell or subdomain.
            outputs: Each is a point, a linear form such as a mean, or a `Flow`. On a vector space, a point
                gives an output for each component.
            tolerance: That of the fine solutions behind the answers, as for `solve`. They are those of the
                loads, or the adjoint ones of the outputs if these are fewer. That solves no patch.
        """
        answers = Answers(self._method, loads, outputs, tolerance)
        solver = self._solver

        def renewed() -> Query:
            solver.in_use()
            if tolerance is None:
                return answers.query()
            query, reports = answers.accurate_query(tolerance)
            solver.convergence = worst_of(reports)
            return query

        return self._queries.query(renewed)

    def model(self, inputs: Sequence[Input | MovingSource], outputs: Sequence[Output]) -> Model:
        """Prepare heat, wave and frequency problems. The space needs `mass` and `max_eigenvalue`.

        Args:
            inputs: As the loads of `query`, or a `MovingSource`. Each gets a weight that varies in time.
            outputs: As for `query`.
        """
        return Model(self._solver.in_use(), inputs, outputs)

    def gradient(
        self, L: ufl.Form, output: Output, A: fem.Function, tolerance: float | None = None
    ) -> fem.Function:
        """The derivative of an output of the solution by each dof of A, as a Function like A.

        Args:
            L: The load. It may depend on A, and so may the output.
            output: A point, a linear form or a `Flow`, with one component.
            A: A Function in the form a.
            tolerance: That of the solution and of the adjoint solution, as for `solve`.
        """
        return gradient(self._solver.in_use(), L, output, A, tolerance)

    def project(self, form: ufl.Form) -> PETSc.Mat | PETSc.Vec:
        """A bilinear form as a matrix on the basis, or a linear one as a vector. The caller destroys it.

        The space's own form a is taken with the coefficient of the last update, and any other as it is now.
        """
        return form_on_basis(self._solver.in_use(), form)

    def function(self, coefficients: PETSc.Vec | ArrayLike) -> fem.Function:
        """The fine function with these coefficients: a PETSc vector, or a whole array on every rank."""
        return self._method.mesh.function(combination(self._method, coefficients))

    def basis_matrix(self) -> PETSc.Mat:
        """The basis functions as columns, with a row for each fine dof. The caller destroys it."""
        method = self._solver.in_use()
        with method.monitor.phase("projection"):
            return projection.basis_matrix(method.galerkin.basis)

    def precondition(self, ksp: PETSc.KSP) -> None:
        """Give a KSP the symmetric two-level preconditioner with which `tolerance` iterates.

        The KSP's operator should be the fine matrix of a, as DOLFINx assembles it with the space's `bcs`.
        After an `update`, call this again.
        """
        method = self._solver.in_use()
        if method.mesh.periodicity.axes:
            raise ValueError("DOLFINx's matrix is not periodic, so a periodic space cannot precondition it.")
        two_level = method.fine.systems.two_level(method.stiffness)
        FinePreconditioner(two_level, method.monitor).attach(ksp)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the space to one file. An older file stays whole until the new one is."""
        method = self._solver.in_use()
        options = {"interpolation": describe(self._solver.operator)} | self._solver.choices
        format_2.save(method, options, Path(path))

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

        `bcs`, a `coarse_mesh` and the other options are those of the constructor, but the file sets the
        subdomains, `periodic`, `layers`, `source_degree`, `petrov_galerkin` and `max_eigenvalue`.
        `interpolation` is needed only to update with a user's own, and `mass` only for `model` and to
        update.
        """
        saved = SavedSpace(Path(path), space_of(a).mesh)
        solver = Solver(a, **saved.options(interpolation, options))
        saved.fill(solver.method)
        return space_of_solver(solver, cls)

    def __repr__(self) -> str:
        method = self._method
        kind = "subdomains" if method.setting.coarse is None else "coarse cells"
        return (
            f"MultiscaleSpace(dim={self.dim}, fine dofs={method.mesh.fine_dofs}, {kind}={method.mesh.size}, "
            f"interpolation={name_of(self._solver.operator)}, layers={method.layers})"
        )

    def _hold(self, solver: Solver) -> None:
        self._solver, self._method, self._queries = solver, solver.method, Keeper()


def space_of_solver[S: MultiscaleSpace](solver: Solver, kind: type[S]) -> S:
    """A space around a solver, whether or not that has built its basis yet."""
    space = kind.__new__(kind)
    space._hold(solver)
    return space


def solver_of(space: MultiscaleSpace) -> Solver:
    """For the parts of the package that look inside a space."""
    if not isinstance(space, MultiscaleSpace):
        raise TypeError(f"Pass a MultiscaleSpace, such as problem.space, not {type(space).__name__}.")
    return space._solver


def method_of(space: MultiscaleSpace) -> Method:
    return solver_of(space).method
