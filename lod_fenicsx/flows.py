"""Boundary flows of a multiscale solution that balance exactly."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from .multiscale.method import Method
from .results.flows import FlowFunctional


@dataclass(frozen=True)
class Flow:
    """An output: the outward flow through the facets with a tag, or into one of the Dirichlet conditions."""

    through: MeshTags | fem.DirichletBC
    tag: int | Sequence[int] | None = None


class BalancedFlow:
    """A flow plus the residual at the free dofs, weighted by its multiscale adjoint solution z.

    The z of all parts of the boundary add up to 1, so the whole residual is accounted for. The error is the
    product of those of u and z. For a load L, the flow is `functional @ u + weights @ L + plain.offset(L)`.
    """

    def __init__(self, method: Method, a: ufl.Form, bcs: Sequence[fem.DirichletBC], flow: Flow) -> None:
        system, mesh = method.system, method.system.mesh
        if not system.is_current():
            raise ValueError(
                "A flow needs the coefficient that the space has, but that has changed. Call update first."
            )
        self.plain = FlowFunctional(a, flow.through, flow.tag, bcs)
        self.share = mesh.pull(self.plain.share.x.array)
        robin = np.sum([system.vector(form) for form in self.plain.robin_terms], axis=0)
        (adjoint,) = method.solve(robin, system.lift(self.share), rhs_correction=True)
        self.weights = adjoint - self.share
        self.functional = robin - system.stiffness @ adjoint
