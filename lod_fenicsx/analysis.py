"""The parts of the method, for those who study it. All calls are collective.

A coarse cell is named by a point inside it, and a free node by its number in `space.nodes`.
"""

from numbers import Integral

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from .correctors.sweep import Rows
from .interpolation import Geometric, NodeVariables, Projection
from .interpolation.stability import at_free_nodes, kappa, summed_weights
from .mesh.parents import find_parents
from .multiscale.basis import correct
from .multiscale.projection import fine_columns
from .space import MultiscaleSpace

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
]


def nearest_node(space: MultiscaleSpace, point: ArrayLike) -> int:
    """The number of the free node that is nearest to a point."""
    if not len(space.nodes):
        raise ValueError("The space has no free node. Use a finer coarse mesh.")
    return int(np.linalg.norm(space.nodes - _point(space, point)[: space.nodes.shape[1]], axis=1).argmin())


def interpolation_matrix(space: MultiscaleSpace) -> PETSc.Mat:
    """I_H: a row for each node variable, or each spectral constraint, and a column for each fine dof."""
    mesh, constraints = space._system.mesh, space._method.constraints[0]
    numbers = mesh.ownership.everywhere(n for part in constraints.values() for n in part.numbers)
    parts = ((cell, numbers.searchsorted(part.numbers), part.rows) for cell, part in constraints.items())
    return fine_columns(mesh, len(numbers), parts).transpose()


def patch_cells(space: MultiscaleSpace, point: ArrayLike, layers: int | None = None) -> np.ndarray:
    """The cells of U_k(T) that this rank owns, as local indices. k is the space's by default."""
    coarse, topology = space._system.mesh.coarse, space._coarse_mesh.topology
    if layers is None:
        layers = space._method.patches.layers
    elif not isinstance(layers, Integral) or layers < 0:
        raise ValueError(f"layers must be a whole number from 0 up, or None for the space's, not {layers!r}.")
    numbers = coarse.numbers[coarse.around(np.array([_cell(space, point)]), layers)]
    first, end = topology.index_map(topology.dim).local_range
    return np.sort(numbers[(first <= numbers) & (numbers < end)] - first).astype(np.int32)


def basis_function(space: MultiscaleSpace, number: int) -> fem.Function:
    """A basis function: φ_z − Q_k φ_z for the number of a node z."""
    _check_number(number, space.dim, "basis functions")
    return space.function(np.arange(space.dim) == number)


def element_corrector(space: MultiscaleSpace, point: ArrayLike, node: int) -> fem.Function:
    """Q_{k,T} φ_z, for the coarse cell T at a point and a free node z of it."""
    return space._system.mesh.function(_corrector(space, _cell(space, point), node))


def corrector_decay(space: MultiscaleSpace, point: ArrayLike, node: int) -> np.ndarray:
    """The energy norm of an element corrector outside U_k(T) over its whole norm, for k = 0, 1, ...

    The last entry is zero: that patch holds the corrector. Use `layers=None` to see the non-local Q_T φ_z.
    """
    system, coarse, cell = space._system, space._system.mesh.coarse, _cell(space, point)
    q = _corrector(space, cell, node)
    energies = np.bincount(system.mesh.dof_parents(), q * (system.stiffness @ q), coarse.size)
    energies = np.abs(system.comm.allreduce(energies.astype(float)))
    patch = np.array([cell])
    outside: list[float] = []
    while not outside or outside[-1]:
        outside.append(np.delete(energies, patch).sum())
        patch, size = coarse.around(patch, 1), len(patch)
        if len(patch) == size:
            break
    return np.sqrt(np.array(outside) / (energies.sum() or 1))


def stability_constants(space: MultiscaleSpace) -> np.ndarray:
    """κ of each node variable: H^{d/2} times the L² norm of its dual function ψ."""
    operator = _operator(space, NodeVariables, "node variables")
    return at_free_nodes(space._system, lambda patch: kappa(space._system, operator, patch))


def node_classes(space: MultiscaleSpace) -> np.ndarray:
    """The class, 1, 2 or 3, of each free node of a geometric operator."""
    return at_free_nodes(space._system, _operator(space, Geometric, "node classes").node_class).astype(int)


def integration_weights(space: MultiscaleSpace, nodes: ArrayLike) -> fem.Function:
    """The sum of some nodes' weights w, as a DG0 Function. For a geometric operator, w indicates σ_z."""
    operator = _operator(space, Projection, "integration domains")
    _check_nodes(space, nodes)
    weights = summed_weights(space._system, operator, space._basis.nodes[np.ravel(nodes).astype(int)])
    return space._system.mesh.cell_function(weights, "weights")


def _corrector(space: MultiscaleSpace, cell: int, node: int) -> np.ndarray:
    system, mesh, basis = space._system, space._system.mesh, space._basis
    _check_number(node, len(space.nodes), "free nodes")
    vertex = np.flatnonzero(mesh.coarse.cells[cell] == basis.nodes[node])
    if not len(vertex):
        raise ValueError(f"Node {node} is not a vertex of the coarse cell at that point. Try nearest_node.")
    loads = {}
    if cell in mesh.owned:
        rhs = system.cell_stiffness(cell).times(system.cut_hats(cell, vertex))
        loads[cell] = Rows(np.array([-1]), basis.cells[cell].pad(rhs))
    return basis.expand(correct([basis], [loads])[0], loads)


def _point(space: MultiscaleSpace, point: ArrayLike) -> np.ndarray:
    x, dim = np.ravel(point).astype(float), space._system.mesh.coarse.gdim
    if len(x) not in (dim, 3) or not np.isfinite(x).all():
        raise ValueError(f"A point needs {dim} finite coordinates, not {point!r}.")
    return np.pad(x, (0, 3 - len(x)))


def _cell(space: MultiscaleSpace, point: ArrayLike) -> int:
    (cell,) = find_parents(space._system.mesh.coarse, _point(space, point)[None], np.zeros((1, 1), np.int32))
    if cell < 0:
        raise ValueError(f"The point {point!r} lies outside the mesh. Give one inside a coarse cell.")
    return int(cell)


def _check_nodes(space: MultiscaleSpace, nodes: ArrayLike) -> None:
    for node in np.ravel(nodes).tolist():
        _check_number(node, len(space._basis.nodes), "free nodes")


def _check_number(number: int, count: int, what: str) -> None:
    if not isinstance(number, Integral) or not 0 <= number < count:
        raise ValueError(f"The space has {count} {what}, numbered from 0, and none is {number!r}.")


def _operator[T](space: MultiscaleSpace, kind: type[T], what: str) -> T:
    if not isinstance(operator := space._method.operators[0], kind):
        raise ValueError(f'The operator of this space has no {what}. Use interpolation="geometric", for one.')
    return operator
