"""One problem solved with several operators and patch sizes, for little more than the cost of one."""

from collections.abc import Iterator, Sequence

import dolfinx
import ufl
from dolfinx import fem

from .correctors.condensation import Condensation
from .correctors.sweep import Patches, check_layers
from .fine.system import FineSystem
from .interpolation import Interpolation, resolve
from .multiscale.method import Method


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

    All of them share the condensed cells, and the operators also share the fronts of each patch.
    """
    if isinstance(interpolations, str) or not interpolations or not len(layers):
        raise ValueError("interpolations and layers must be lists with at least one entry each.")
    operators, sizes, bcs = (
        [resolve(each) for each in interpolations],
        [*map(check_layers, layers)],
        bcs or [],
    )
    largest = None if None in sizes else max(k or 0 for k in sizes)
    system = FineSystem(a, coarse_mesh, bcs, coefficient, largest)
    method = Method(Patches(Condensation(system), largest), operators)
    method.refresh()
    load, lifting = system.load(L), system.lifting(bcs)
    for k in sizes:
        method.set_layers(k)
        for operator, u in zip(interpolations, method.solve(load, lifting, rhs_correction)):
            yield operator, k, system.mesh.function(u)
