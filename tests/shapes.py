"""Small straight and curved meshes, with their cells and vertices in shuffled order."""

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, graph
from dolfinx import mesh as dmesh
from mpi4py import MPI

COMM = MPI.COMM_WORLD
CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def bend(x):
    """A quadratic map of the unit box, for points in rows. It keeps the sides x = 0 and y = 0 in place."""
    y = np.array(x, float)
    y[:, 0] += 0.3 * x[:, 0] * (x[:, 0] if x.shape[1] == 1 else x[:, 1])
    y[:, 1:] += 0.4 * x[:, 1:] * x[:, :1] + 0.3 * x[:, 1:] ** 2
    return y


def box(cell, n=3, degree=1, shape=lambda x: x):
    """The image of the unit box under `shape`, with a geometry of this degree."""
    if cell == "interval":
        plain = dmesh.create_unit_interval(MPI.COMM_SELF, n)
    elif cell in ("triangle", "quadrilateral"):
        plain = dmesh.create_unit_square(MPI.COMM_SELF, n, n, dmesh.CellType[cell])
    else:
        plain = dmesh.create_unit_cube(MPI.COMM_SELF, n, n, n, dmesh.CellType[cell])
    dim, rng = plain.topology.dim, np.random.default_rng(1)
    corners = rng.permutation(plain.geometry.x[plain.geometry.dofmaps[0], :dim])
    reference = basix.geometry(plain.basix_cell())
    for each in corners:
        if len(each) == dim + 1:
            rng.shuffle(each)
        else:
            mirrored = np.abs(rng.permutation(reference.T).T - rng.integers(2, size=dim))
            each[:] = each[(mirrored @ 2 ** np.arange(dim)).astype(int)]

    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", cell, degree, lagrange_variant=variant, shape=(dim,))
    hats = basix.ufl.element("Lagrange", cell, 1).tabulate(0, element.basix_element.points)[0]
    grid = np.rint(n * degree * hats @ corners).astype(int)
    nodes, cells = np.unique(grid.reshape(-1, dim), axis=0, return_inverse=True)
    numbers = rng.permutation(len(nodes))
    x, cells = shape(nodes[np.argsort(numbers)] / (n * degree)), numbers[cells].reshape(len(corners), -1)
    element = basix.ufl.element("Lagrange", cell, degree, lagrange_variant=variant, shape=(x.shape[1],))
    mine = slice(None if COMM.rank == 0 else 0)

    def on_rank_0(*_):
        return graph.adjacencylist(np.zeros((len(cells[mine]), 1), np.int32))._cpp_object

    with_ghosts = dmesh.create_cell_partitioner(dmesh.GhostMode.shared_facet, 2)
    partitioner = with_ghosts if len(cells) > COMM.size else on_rank_0
    return dmesh.create_mesh(COMM, cells[mine], element, x[mine], partitioner=partitioner)


def quarter_ring(x):
    """Radii from 1 to 2."""
    return (1 + x[:, :1]) * np.column_stack([np.cos(np.pi / 2 * x[:, 1]), np.sin(np.pi / 2 * x[:, 1])])


def tensor_product_element(degree, shape=()):
    """A quadrilateral's, whose dofs are not in the usual order."""
    element = basix.create_tp_element(
        basix.ElementFamily.P, basix.CellType.quadrilateral, degree, basix.LagrangeVariant.gll_warped
    )
    wrapped = basix.ufl.wrap_element(element)
    return basix.ufl.blocked_element(wrapped, shape) if shape else wrapped


def tensor_product_cell(degree):
    """One cell, whose nodes are not in the usual order."""
    element = tensor_product_element(degree, (2,))
    x = bend(element.basix_element.points)
    return dmesh.create_mesh(MPI.COMM_SELF, np.arange(len(x))[None], element, x)


def interpolated(mesh, field, element=("Lagrange", 1)):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(field)
    return function
