"""DOLFINx meshes and cellwise functions, from data that is already shared out over the ranks."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph
from dolfinx.mesh import Mesh, create_mesh
from mpi4py import MPI


def build_mesh(comm: MPI.Comm, cell_name: str, cells: np.ndarray, x: np.ndarray, degree: int = 1) -> Mesh:
    """A mesh whose cells stay on their ranks. Nodes are numbered by the rows of x, rank after rank."""

    def stay(*_: object) -> object:
        return graph.adjacencylist(np.full((len(cells), 1), comm.rank, np.int32))._cpp_object

    def with_neighbours(*_: object) -> object:
        vertices, counts = np.unique(cells[:, :2], return_counts=True)
        ends = comm.allgather(vertices[counts == 1])
        shared = np.reshape([np.isin(cells, other).any(axis=1) for other in ends], (comm.size, len(cells)))
        shared[comm.rank] = True
        order = np.roll(np.arange(comm.size, dtype=np.int32), -comm.rank)  # The owner comes first.
        starts = np.append(0, np.cumsum(shared.sum(axis=0))).astype(np.int32)
        return graph.adjacencylist(order[np.nonzero(shared[order].T)[1]], starts)._cpp_object

    element = basix.ufl.element("Lagrange", cell_name, degree, shape=(x.shape[1],))
    if comm.size == 1:
        return create_mesh(comm, cells, element, x)
    if cell_name == "interval":  # Without ghosts, DOLFINx takes the point between two ranks for a boundary.
        return create_mesh(comm, cells, element, x, partitioner=with_neighbours)
    return create_mesh(comm, cells, element, x, partitioner=stay)


def cellwise_function(mesh: Mesh, values: np.ndarray, name: str = "coefficient") -> fem.Function:
    """The DG0 Function with these scalars, vectors or tensors on the owned cells."""
    space = fem.functionspace(mesh, ("DG", 0, values.shape[1:]))
    function = fem.Function(space, name=name)
    function.x.array.reshape(-1, *values.shape[1:])[space.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()
    return function


def at_centroids(expression: ufl.core.expr.Expr, mesh: Mesh, name: str) -> fem.Function:
    """The DG0 Function that takes the expression's value in the middle of each cell."""
    space = fem.functionspace(mesh, ("DG", 0, expression.ufl_shape))
    function = fem.Function(space, name=name)
    function.interpolate(fem.Expression(expression, space.element.interpolation_points, comm=mesh.comm))
    function.x.scatter_forward()
    return function
