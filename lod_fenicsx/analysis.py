"""The parts of the method, for those who study it. All calls are collective.

A coarse cell is named by a point inside it, and a free node by its number in `space.nodes`.
A space without a coarse mesh has `subdomains`, `basis_function` and `interpolation_matrix`.
"""

from numbers import Integral

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from .interpolation import Geometric, NodeVariables, Projection
from .interpolation.nested.pair import NestedPair
from .interpolation.nested.parents import find_parents
from .interpolation.nested.stability import at_free_nodes, kappa, summed_weights
from .multiscale.bases import Request
from .multiscale.projection import fine_columns
from .multiscale.responses import Inputs
from .space import MultiscaleSpace, method_of, solver_of

__all__ = [
    "basis_function",
    "corrector_decay",
    "element_corrector",
    "integration_weights",
    "interpolation_matrix",
    "nearest_node",
    "node_classes",
    "patch_cells",
    "stability_constants",
    "subdomains",
]


def nearest_node(space: MultiscaleSpace, point: ArrayLike) -> int:
    """The number of the free node that is nearest to a point."""
    if not len(space.nodes):
        raise ValueError("The space has no free node. Use a finer coarse mesh.")
    return int(np.linalg.norm(space.nodes - _point(space, point)[: space.nodes.shape[1]], axis=1).argmin())


def subdomains(space: MultiscaleSpace) -> tuple[fem.Function, fem.Function]:
    """DG0 Functions with the number of each cell's subdomain, and with how many basis functions that has.

    The functions are numbered subdomain by subdomain, after the hats of a coarse mesh.
    """
    mesh = method_of(space).mesh
    numbers = np.repeat(np.array(mesh.owned, int), mesh.counts[mesh.owned])
    counts = method_of(space).local_functions()[numbers]
    return mesh.cell_function(1.0 * numbers, "subdomain"), mesh.cell_function(1.0 * counts, "functions")


def interpolation_matrix(space: MultiscaleSpace) -> PETSc.Mat:
    """I_H: a row for each node variable, or each spectral constraint, and a column for each fine dof."""
    method = method_of(space)
    constraints = method.condensation.functionals.constraints
    keys = method.mesh.ownership.everywhere(constraints.keys)
    parts = ((T, keys.searchsorted(own), rows) for T, (own, rows) in constraints.items())
    return fine_columns(method.mesh, len(keys), parts).transpose()


def patch_cells(space: MultiscaleSpace, point: ArrayLike, layers: int | None = None) -> np.ndarray:
    """The cells of U_k(T) that this rank owns, as local indices. k is the space's by default."""
    method, coarse = method_of(space), _pair(space).coarse
    if layers is None:
        layers = method.layers
    elif not isinstance(layers, Integral) or layers < 0:
        raise ValueError(f"layers must be a whole number from 0 up, or None for the space's, not {layers!r}.")
    numbers = coarse.numbers[coarse.neighbours.around(np.array([_cell(space, point)]), layers)]
    first, end = coarse.own_range
    return np.sort(numbers[(first <= numbers) & (numbers < end)] - first).astype(np.int32)


def basis_function(space: MultiscaleSpace, number: int) -> fem.Function:
    """A basis function. For the number of a node z it is φ_z − Q_k φ_z. `subdomains` counts the others."""
    _check_number(number, space.dim, "basis functions")
    return space.function(np.arange(space.dim) == number)


def element_corrector(space: MultiscaleSpace, point: ArrayLike, node: int) -> fem.Function:
    """Q_{k,T} φ_z, for the coarse cell T at a point and a free node z of it."""
    return method_of(space).mesh.function(_corrector(space, _cell(space, point), node))


def corrector_decay(space: MultiscaleSpace, point: ArrayLike, node: int) -> np.ndarray:
    """The energy norm of an element corrector outside U_k(T) over its whole norm, for k = 0, 1, ...

    The last entry is zero: that patch holds the corrector. Use `layers=None` to see the non-local Q_T φ_z.
    """
    method, mesh, T = method_of(space), method_of(space).mesh, _cell(space, point)
    q = _corrector(space, T, node)
    energies = np.bincount(mesh.dof_subdomains(), q * method.stiffness.times(q), mesh.size)
    energies = np.abs(mesh.comm.allreduce(energies.astype(float)))
    patch = np.array([T])
    outside: list[float] = []
    while not outside or outside[-1]:
        outside.append(np.delete(energies, patch).sum())
        patch, size = mesh.neighbours.around(patch, 1), len(patch)
        if len(patch) == size:
            break
    return np.sqrt(np.array(outside) / (energies.sum() or 1))


def stability_constants(space: MultiscaleSpace) -> np.ndarray:
    """κ of each node variable: H^{d/2} times the L² norm of its dual function ψ."""
    pair, operator = _pair(space), _operator(space, NodeVariables, "node variables")
    return at_free_nodes(pair, lambda patch: kappa(pair, operator, patch))


def node_classes(space: MultiscaleSpace) -> np.ndarray:
    """The class, 1, 2 or 3, of each free node of a geometric operator."""
    return at_free_nodes(_pair(space), _operator(space, Geometric, "node classes").node_class).astype(int)


def integration_weights(space: MultiscaleSpace, nodes: ArrayLike) -> fem.Function:
    """The sum of some nodes' weights w, as a DG0 Function. For a geometric operator, w indicates σ_z."""
    pair, operator = _pair(space), _operator(space, Projection, "integration domains")
    check_nodes(space, nodes)
    weights = summed_weights(pair, operator, method_of(space).basis.nodes[np.ravel(nodes).astype(int)])
    return pair.mesh.cell_function(weights, "weights")


def check_nodes(space: MultiscaleSpace, nodes: ArrayLike) -> None:
    for node in np.ravel(nodes).tolist():
        _check_number(node, len(method_of(space).basis.nodes), "free nodes")


def _corrector(space: MultiscaleSpace, T: int, node: int) -> np.ndarray:
    method, pair = method_of(space), _pair(space)
    _check_number(node, len(space.nodes), "free nodes")
    vertex = np.flatnonzero(pair.coarse.cells[T] == method.basis.nodes[node])
    if not len(vertex):
        raise ValueError(f"Node {node} is not a vertex of the coarse cell at that point. Try nearest_node.")
    load = {T: method.stiffness.blocks[T].times(pair.cut_hats(T, vertex))[0]} if T in pair.mesh.owned else {}
    (response,) = method.complete([Request(method.responses(), Inputs.single(load, {}))])
    return response.single(method.condensation)


def _pair(space: MultiscaleSpace) -> NestedPair:
    return method_of(space).setting.nested("node variables, hats or correctors of them")


def _point(space: MultiscaleSpace, point: ArrayLike) -> np.ndarray:
    x, dim = np.ravel(point).astype(float), method_of(space).mesh.gdim
    if len(x) not in (dim, 3) or not np.isfinite(x).all():
        raise ValueError(f"A point needs {dim} finite coordinates, not {point!r}.")
    return np.pad(x, (0, 3 - len(x)))


def _cell(space: MultiscaleSpace, point: ArrayLike) -> int:
    (cell,) = find_parents(_pair(space).coarse, _point(space, point)[None], np.zeros((1, 1), np.int32))
    if cell < 0:
        raise ValueError(f"The point {point!r} lies outside the mesh. Give one inside a coarse cell.")
    return int(cell)


def _check_number(number: int, count: int, what: str) -> None:
    if not isinstance(number, Integral) or not 0 <= number < count:
        raise ValueError(f"The space has {count} {what}, numbered from 0, and none is {number!r}.")


def _operator[T](space: MultiscaleSpace, kind: type[T], what: str) -> T:
    if not isinstance(operator := solver_of(space).operator, kind):
        raise ValueError(f'The operator of this space has no {what}. Use interpolation="geometric", for one.')
    return operator
