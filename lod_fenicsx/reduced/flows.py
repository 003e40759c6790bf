"""Boundary flows of a multiscale solution that balance exactly."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..decomposition.periodic import require_outer
from ..fine.assembler import in_parts
from ..fine.forms import with_surface_data_copied
from ..fine.problem import FineProblem
from ..fine.stiffness import Stiffness
from ..iteration.accuracy import Default
from ..multiscale.method import Method
from ..results.flows import FlowFunctional
from ..runtime.parallel import warn

PENALTY = 1e10  # A Robin term so far above the softest stiffness leaves a flow about three digits.
ACCURATE = Default(1e-6)  # the tolerance of u and z, where there is no basis to give z


@dataclass(frozen=True)
class Flow:
    """An output: the outward flow through the facets with a tag, or into one of the Dirichlet conditions.

    On a vector space it is the force of `boundary_flow`: one output for each component, unless one is picked.
    """

    through: MeshTags | fem.DirichletBC
    tag: int | Sequence[int] | None = None
    component: int | None = None


class Solved(NamedTuple):
    """All that the flows of a solution depend on. Later changes to the user's data do not reach it.

    Attributes:
        load, u: Broken vectors.
        a, L: Only their `ds` terms are read, and those hold copies of their data.
    """

    stiffness: Stiffness
    load: np.ndarray
    u: np.ndarray
    a: ufl.Form
    L: ufl.Form

    @classmethod
    def of(cls, method: Method, L: ufl.Form, load: np.ndarray, u: np.ndarray) -> "Solved":
        return cls(method.stiffness, load, u, *map(with_surface_data_copied, (method.problem.a, L)))


def flow_functionals(problem: FineProblem, a: ufl.Form, flow: Flow) -> list[FlowFunctional]:
    """One for each component that is asked for."""
    mesh = problem.mesh
    functionals = [
        FlowFunctional(a, flow.through, flow.tag, problem.dirichlet.bcs, i, problem.assembler.compile)
        for i in (range(mesh.block) if flow.component is None else [flow.component])
    ]
    if mesh.periodicity.axes:
        if isinstance(flow.through, MeshTags):
            tagged = flow.through.indices[np.isin(flow.through.values, np.asarray(flow.tag))]
            require_outer(mesh.V.mesh, tagged, mesh.periodicity.axes)
        for each in functionals:
            mesh.function(problem.dirichlet.mean_of_images(each.share.x.array), each.share)
    _warn_of_penalty(problem, functionals)
    return functionals


def _warn_of_penalty(problem: FineProblem, functionals: list[FlowFunctional]) -> None:
    stiffness = problem.stiffness
    if stiffness.reacts and stiffness.contrast > PENALTY:
        weights = [problem.assembler.vector(form) for each in functionals for form in each.robin_terms]
        limit = PENALTY * stiffness.summaries["least"].min()
        if problem.mesh.is_anywhere(np.any(np.abs(weights) > limit)):
            warn(
                "The flow passes a `ds` term as large as a penalty. Unless the values that it imposes are "
                "zero, round-off takes most digits of that flow. Impose them by `bcs`."
            )


def require_current(method: Method, what: str = "A flow") -> None:
    if not method.setting.is_current():
        raise ValueError(
            f"{what} needs the coefficient that the space has, but that has changed. Call update first."
        )


def balanced_flow(method: Method, flow: Flow, solved: Solved) -> float | np.ndarray:
    """The flow, plus the residual at the free dofs weighted by the flow's adjoint solution z.

    The z of all parts of the boundary add up to 1, so the whole residual is accounted for. The error is the
    product of those of u and z.
    """
    mesh, assembler = method.mesh, method.assembler
    method.problem.check_unmoved()
    stiffness, fine, u = solved.stiffness, method.fine, solved.u
    if not method.has_basis:
        (u,), _ = fine.improve(
            stiffness, stiffness.null_space.balanced(solved.load)[None], u[None].copy(), ACCURATE
        )
    residual, components = solved.load - stiffness.times(u), []
    for functional in flow_functionals(method.problem, solved.a, flow):
        robin = sum(map(assembler.vector, functional.robin_terms), np.zeros(len(mesh.dofs)))
        share = mesh.pull(functional.share.x.array)
        if method.has_basis:
            adjoint = method.solve(in_parts(mesh, robin), share)
        else:
            load = stiffness.null_space.balanced(robin)
            (adjoint,), _ = fine.solve(stiffness, load[None], share[None], ACCURATE)
        prescribed = sum(map(assembler.scalar, functional.boundary_terms(solved.L)))
        components.append(float(mesh.comm.allreduce(robin @ u + adjoint @ residual) + prescribed))
    return np.array(components) if mesh.V.value_shape else components[0]
