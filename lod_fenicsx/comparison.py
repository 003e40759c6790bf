"""Help with choosing an operator for a coarse mesh: a diagnosis, and solves with several."""

from collections.abc import Iterator, Sequence

import dolfinx
import ufl
from dolfinx import fem

from .correctors.sweep import Patches, check_layers
from .fine.assembler import in_parts
from .fine.forms import space_of
from .interpolation import Geometric, Interpolation, NodeVariables, resolve
from .interpolation.nested.diagnosis import Diagnosis, diagnose_pair
from .multiscale.method import Method
from .multiscale.setting import Setting, require_hats


def compare(
    a: ufl.Form,
    L: ufl.Form,
    *,
    coarse_mesh: dolfinx.mesh.Mesh,
    interpolations: Sequence[str | Interpolation],
    layers: Sequence[int | None],
    bcs: Sequence[fem.DirichletBC] | None = None,
    coefficient: ufl.core.expr.Expr | None = None,
    rhs_correction: bool = True,
) -> Iterator[tuple[str | Interpolation, int | None, fem.Function]]:
    """Yield (operator, k, solution) for each k and each operator, as `LinearProblem` would solve them.

    The meshes are matched and the forms assembled once, and each operator's cells are condensed once.
    """
    if isinstance(interpolations, str) or not interpolations or not len(layers):
        raise ValueError("interpolations and layers must be lists with at least one entry each.")
    operators, sizes = [*map(resolve, interpolations)], [*map(check_layers, layers)]
    largest = None if None in sizes else max(k or 0 for k in sizes)
    if any(isinstance(operator, NodeVariables) for operator in operators):
        require_hats(space_of(a), coarse_mesh, "the paper's operators")
    setting = Setting(a, bcs, coarse_mesh, coefficient=coefficient, layers=largest)
    methods = [
        Method(setting, setting.scheme(operator, None), Patches(setting.monitor, largest))
        for operator in operators
    ]
    for method in methods:
        method.refresh()
    null, load = setting.problem.stiffness.null_space, setting.assembler.vector(L)
    null.check_balance(load)
    parts, data = in_parts(setting.mesh, null.balanced(load)), setting.problem.dirichlet.values()
    for k in sizes:
        for operator, method in zip(interpolations, methods):
            method.use(Patches(setting.monitor, k))
            yield operator, k, setting.mesh.function(method.solve(parts, data, rhs_correction))


def diagnose(
    a: ufl.Form,
    *,
    coarse_mesh: dolfinx.mesh.Mesh,
    bcs: Sequence[fem.DirichletBC] | None = None,
    coefficient: ufl.core.expr.Expr | None = None,
    threshold: float | None = None,
) -> Diagnosis:
    """Check the paper's assumptions on a coefficient and a coarse mesh, without building a space."""
    operator = Geometric(threshold=threshold)
    require_hats(space_of(a), coarse_mesh, "the paper's assumptions")
    setting = Setting(a, bcs, coarse_mesh, coefficient=coefficient)
    setting.read()
    return diagnose_pair(setting.nested("diagnosis"), operator)
