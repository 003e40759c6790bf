"""From a user's forms and options to a fine problem on subdomains, and to the schemes that fit it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap, Mesh, MeshTags

from ..condensation.elimination import Eliminator
from ..decomposition.broken import Decomposition
from ..decomposition.partition import Partition, partition
from ..decomposition.periodic import Periodic
from ..fine import forms
from ..fine.assembler import Assembler, values_stamp
from ..fine.mass import Mass, MassReader
from ..fine.problem import FineProblem
from ..interpolation import Interpolation, NodeVariables, Spectral
from ..interpolation.hats import NestedSpectralScheme, NodeScheme
from ..interpolation.nested.coarse import CoarseMesh
from ..interpolation.nested.coefficient import CoefficientReader
from ..interpolation.nested.pair import NestedPair, partition_by
from ..interpolation.one_mesh import OneMeshScheme
from ..interpolation.scheme import Scheme
from ..iteration.accuracy import FineSolver
from ..iteration.choice import Systems
from ..meshing.cells import is_curved
from ..runtime.monitor import Monitor
from ..runtime.parallel import warn
from ..runtime.petsc import Options

MAX_CONTRAST = 1e10


def obstacle_to_hats(V: fem.FunctionSpace) -> str | None:
    """Why coarse hats are not functions of this space, if they are not."""
    if V.ufl_element().reference_value_shape:
        return "Vector spaces are not supported"
    if (degree := V.ufl_element().degree) > 1:
        return f"Elements of degree {degree} are not supported"
    return "The fine mesh has curved cells, which are not supported" if is_curved(V.mesh) else None


def require_hats(V: fem.FunctionSpace, coarse_mesh: Mesh | None, what: str) -> None:
    remedy = 'Use `interpolation="spectral"`'
    if coarse_mesh is None:
        raise ValueError(f"There are no coarse nodes for {what}. Give a `coarse_mesh`. {remedy} without one.")
    if obstacle := obstacle_to_hats(V):
        raise ValueError(
            f"{obstacle} by {what}, which need scalar Lagrange elements of degree 1 on straight cells. "
            f"{remedy}, or leave `coarse_mesh` out."
        )


class Setting:
    """All that is known before an operator is put to work.

    Attributes:
        problem: The fine problem.
        eliminator: The factors of the subdomains' interiors.
        fine: The accurate solver. It iterates if the user has divided the mesh, and else it chooses.
        coarse_mesh, coarse: The user's coarse mesh and ours, or None.
        pair: The nodes and hats, if the coarse mesh gives more than subdomains.
        mass: The mass as of the last `read`, if there is one.
    """

    def __init__(
        self,
        a: ufl.Form,
        bcs: Sequence[fem.DirichletBC] | None,
        coarse_mesh: Mesh | None,
        *,
        subdomains: int | MeshTags | Partition | None = None,
        periodic: Periodic = None,
        coefficient: ufl.core.expr.Expr | None = None,
        mass: ufl.Form | None = None,
        max_eigenvalue: float | None = None,
        layers: int | None = 0,
        progress: bool = False,
        like: "Setting | None" = None,
        petsc_options: Options | None = None,
        prefix: str = "lod_iteration_",
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
    ) -> None:
        """`layers` only balances the ranks' work. The last three go to `dolfinx.fem.form`.

        `like` has the same options and another form, and its subdomains are shared.
        """
        V = forms.space_of(a)
        self.monitor: Monitor = like.monitor if like else Monitor(V.mesh.comm, progress)
        self.coarse_mesh = coarse_mesh
        self.max_eigenvalue = max_eigenvalue
        is_divided = coarse_mesh is not None or not isinstance(subdomains, Partition | None)
        has_hats = max_eigenvalue is None and not obstacle_to_hats(V)
        with self.monitor.phase("meshes"):
            self.coarse = None if coarse_mesh is None else CoarseMesh(coarse_mesh)
            if like:
                subdomains = like.mesh.partition
            elif self.coarse:
                subdomains = partition_by(self.coarse, V.mesh, has_hats)
            elif not isinstance(subdomains, Partition):
                subdomains = partition(V, subdomains)
            self.mesh: Decomposition = like.mesh if like else Decomposition(V, subdomains, layers, periodic)
        self.assembler = assembler = Assembler(
            self.mesh,
            self.monitor,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
            entity_maps=entity_maps,
        )
        self.problem = FineProblem(assembler, a, [] if bcs is None else bcs)
        self.eliminator = Eliminator(self.problem)
        self.fine = FineSolver(
            self.problem, Systems(self.problem, self.eliminator, petsc_options, prefix, is_divided)
        )
        self._forms, self._values = [a] if mass is None else [a, mass], [0]
        self.mass: Mass | None = None
        self._mass_reader = None if mass is None else MassReader(assembler, mass, float(max_eigenvalue or 0))
        self.pair: NestedPair | None = None
        if self.coarse and has_hats:
            with self.monitor.phase("meshes"):
                self.pair = NestedPair(self.problem, self.coarse)
            with self.monitor.phase("assembly"):
                self._coefficient = CoefficientReader(assembler, self.coarse.reference, a, coefficient)

    def read(self) -> None:
        """Take the coefficient's current values. If they are refused, all stays as it was."""
        with self.monitor.phase("assembly"):
            self.problem.check_unmoved()
            coefficient = self._coefficient.read() if self.pair else None
            mass = self._mass_reader.read() if self._mass_reader else None
            self.problem.read()
        self.mass, self._values = mass, [*map(values_stamp, self._forms)]
        if self.pair and coefficient:
            self.pair.coefficient = coefficient

    def is_current(self) -> bool:
        """Whether the forms still have the values that were last read. A moved mesh is refused."""
        self.problem.check_unmoved()
        return not self.mesh.is_anywhere([*map(values_stamp, self._forms)] != self._values)

    def scheme(self, operator: Interpolation, source_degree: int | None) -> Scheme:
        if isinstance(operator, NodeVariables):
            return NodeScheme(
                self.problem, self.eliminator, source_degree, self.nested("node variables"), operator
            )
        assert isinstance(operator, Spectral)
        if self.pair:
            return NestedSpectralScheme(self.problem, self.eliminator, source_degree, self.pair, operator)
        return OneMeshScheme(self.problem, self.eliminator, source_degree, operator)

    def nested(self, what: str) -> NestedPair:
        """The pair, for something that needs coarse nodes."""
        if self.pair is None:
            raise ValueError(
                f"This space has no coarse nodes, and so no {what}. They need a `coarse_mesh`, scalar "
                "elements of degree 1 on straight cells, and no `max_eigenvalue`."
            )
        return self.pair

    def centroids(self) -> np.ndarray:
        """Of the subdomains."""
        found = self.coarse.x[self.coarse.cells].mean(axis=1) if self.coarse else self.mesh.centroids
        return found[:, : self.mesh.gdim]

    def warn_of_round_off(self) -> None:
        low, high = self.pair.coefficient.bounds if self.pair else (1, 1)
        if high > MAX_CONTRAST * low * (1 + 1e-9):
            warn(
                f"The contrast is {high / low:.1e}. Round-off in the energy norm is about 1e-16 times that, "
                "for any solver. Raise the smallest values of the coefficient."
            )
