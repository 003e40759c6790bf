"""A coefficient to draw, for any form."""

import numpy as np
import ufl

from .assembler import FollowedForm
from .problem import FineProblem


def cell_stiffnesses(problem: FineProblem) -> np.ndarray:
    """The trace of each element matrix over that of the Laplacian. For plain diffusion, that is A."""
    children, (v, u), traces = problem.mesh.all_children, problem.a.arguments(), []
    for form in (problem.a, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx):
        followed = FollowedForm(problem.assembler, form)
        followed.changes()
        traces.append(np.trace(followed.tensors(children), axis1=1, axis2=2))
    return children.to_owners(traces[0] / traces[1])
