"""Boundary flows of a multiscale solution that balance exactly."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..fine.assembler import in_parts
from ..multiscale.method import Method
from ..results.flows import FlowFunctional


@dataclass(frozen=True)
class Flow:
    """An output: the outward flow through the facets with a tag, or into one of the Dirichlet conditions.

    On a vector space it is the force of `boundary_flow`: one output for each component, unless one is picked.
    """

    through: MeshTags | fem.DirichletBC
    tag: int | Sequence[int] | None = None
    component: int | None = None


def flow_functionals(method: Method, flow: Flow) -> list[FlowFunctional]:
    """One for each component that is asked for."""
    problem = method.problem
    require_current(method)
    return [
        FlowFunctional(problem.a, flow.through, flow.tag, problem.dirichlet.bcs, i, problem.assembler.compile)
        for i in (range(method.mesh.block) if flow.component is None else [flow.component])
    ]


def require_current(method: Method, what: str = "A flow") -> None:
    if not method.setting.is_current():
        raise ValueError(
            f"{what} needs the coefficient that the space has, but that has changed. Call update first."
        )


def flow_problem(method: Method, flow: FlowFunctional) -> tuple[np.ndarray, np.ndarray]:
    """The broken load and Dirichlet values of a flow's adjoint solution z."""
    robin = sum(
        (method.problem.assembler.vector(form) for form in flow.robin_terms), np.zeros(len(method.mesh.dofs))
    )
    return robin, method.mesh.pull(flow.share.x.array)


def balanced_flow(method: Method, flow: FlowFunctional, u: np.ndarray, L: ufl.Form) -> float:
    """The flow, plus the residual at the free dofs weighted by z.

    The z of all parts of the boundary add up to 1, so the whole residual is accounted for. The error is the
    product of those of u and z.
    """
    assembler, (robin, share) = method.problem.assembler, flow_problem(method, flow)
    adjoint = method.solve(in_parts(method.mesh, robin), share, is_start=method.only_iterates)
    own = robin @ u + adjoint @ (assembler.vector(L) - method.stiffness.times(u))
    return float(method.mesh.comm.allreduce(own) + sum(map(assembler.scalar, flow.boundary_terms(L))))
