"""Nested meshes and diffusion problems that the tests share, built without the package's own meshing."""

import itertools
from collections import defaultdict
from contextlib import contextmanager

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI

import lod_fenicsx as lod

COMM = MPI.COMM_WORLD
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
PROJECTIONS = (
    "scott-zhang",
    "geometric",
    "geometric-full",
    "weighted",
    "quasi-monotone",
    "nodal",
    "averaged",
)
OPERATORS = (*PROJECTIONS, "clement")

ignore_coverage = pytest.mark.filterwarnings("ignore::lod_fenicsx.CoverageWarning")


def grid(cell, axes):
    """The points and cells of a tensor grid. Simplices share the main diagonal of their box."""
    dim, shape = len(axes), [len(axis) for axis in axes]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dim)
    origins = np.arange(len(points)).reshape(shape)[(slice(-1),) * dim].ravel()
    strides = [int(np.prod(shape[i + 1 :])) for i in range(dim)]
    if cell in ("triangle", "tetrahedron"):
        offsets = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
    else:
        offsets = (basix.geometry(basix.CellType[cell]) @ strides).astype(int)[None]
    return points, (origins[:, None, None] + offsets).reshape(-1, offsets.shape[1])


def destinations(cell, cells, size, ghosted):
    """For each cell its owner, in the order of the cells, and then the ranks that hold it as a ghost."""
    owners = np.arange(len(cells)) * size // len(cells)
    ranks = [[owner] for owner in owners]
    if ghosted:
        holders = defaultdict(list)
        for facet in basix.topology(basix.CellType[cell])[-2]:
            for i, vertices in enumerate(cells[:, facet].tolist()):
                holders[frozenset(vertices)].append(i)
        for pair in holders.values():
            for i, j in itertools.permutations(pair, 2):
                if owners[j] not in ranks[i]:
                    ranks[i].append(owners[j])
    return ranks


def make_mesh(cell, points, cells, comm=COMM, shuffle=None, ghosted=False, degree=1):
    """A mesh from arrays that all ranks hold. A seed `shuffle` scrambles its numbering and its partition."""
    ghosted |= cell == "interval"  # Otherwise DOLFINx takes the points between ranks for boundary.
    if shuffle is not None:
        random = np.random.default_rng(shuffle)
        order = random.permutation(len(points))
        points, cells = points[order], np.argsort(order)[random.permutation(cells)]
        if cell == "quadrilateral":
            cells = np.where(random.random((len(cells), 1)) < 0.5, cells, cells[:, [1, 3, 0, 2]])
        elif cell == "hexahedron":
            cells = np.where(random.random((len(cells), 1)) < 0.5, cells, cells[:, [0, 2, 4, 6, 1, 3, 5, 7]])
        else:
            cells = random.permuted(cells, axis=1)

    def partitioner(*_):
        """Graph partitioners can crash on tiny meshes."""
        ranks = destinations(cell, cells, comm.size, ghosted) if comm.rank == 0 else []
        offsets = np.cumsum([0, *map(len, ranks)], dtype=np.int32)
        return dolfinx.graph.adjacencylist(np.int32([*itertools.chain(*ranks)]), offsets)._cpp_object

    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    element = basix.ufl.element("Lagrange", cell, degree, shape=(points.shape[1],))
    return dolfinx.mesh.create_mesh(comm, cells, element, points, partitioner if comm.size > 1 else None)


def nested_pair(cell="triangle", n=4, ratio=4, *, warp=None, move=None, **options):
    """(coarse, fine) on the unit box, with n coarse boxes along each axis and H/h = ratio.

    A seed `warp` displaces the inner coarse nodes at random, and `move` then maps the rows of all points.
    """
    dim = DIMENSIONS[cell]
    counts = np.broadcast_to(n, dim)
    nodes, _ = grid(cell, [np.linspace(0, 1, count + 1) for count in counts])
    shifts = np.random.default_rng(warp).uniform(-0.2, 0.2, nodes.shape) * (nodes % 1 > 0) / counts
    meshes = []
    for steps in (1, ratio):
        points, cells = grid(cell, [np.linspace(0, 1, count * steps + 1) for count in counts])
        if warp is not None:
            offsets = (points[:, None] - nodes) * counts
            if cell in ("triangle", "tetrahedron"):
                hats = (1 - offsets.max(axis=2).clip(0) + offsets.min(axis=2).clip(None, 0)).clip(0)
            else:
                hats = (1 - np.abs(offsets)).clip(0).prod(axis=2)
            points = points + hats @ shifts
        meshes.append(make_mesh(cell, points if move is None else move(points), cells, **options))
    return meshes


def rough(contrast=1e3, seed=0, two_valued=False):
    """A field between 1/contrast and 1 that depends on position alone, and varies from cell to cell."""
    waves = np.random.default_rng(seed).uniform(10, 40, (5, 4))

    def field(x):
        level = np.sin(np.sin(waves[:, :3] @ x + waves[:, 3:]).sum(axis=0))
        return float(contrast) ** -((level > 0) * 1.0 if two_valued else (1 + level) / 2)

    return field


def interpolated(mesh, field, element=("DG", 0)):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(field)
    return function


def left(x):
    return np.isclose(x[0], 0)


def right(x):
    return np.isclose(x[0], 1)


def everywhere(x):
    return np.ones(x.shape[1], bool)


def boundary_dofs(V, where):
    mesh, dim = V.mesh, V.mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, dim - 1, where)
    return fem.locate_dofs_topological(V, dim - 1, facets)


class Diffusion:
    """−div(A ∇u) = f, with u = g on a part of the boundary, or on none. Tests may replace a, L and bcs."""

    def __init__(self, meshes=None, *, A=None, f=lambda x: 1 + x[0], g=None, dirichlet=everywhere):
        self.coarse, self.fine = meshes or nested_pair()
        self.V = V = fem.functionspace(self.fine, ("Lagrange", 1))
        self.u, self.v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.A, self.f = interpolated(self.fine, A or rough()), interpolated(self.fine, f)
        self.g = fem.Function(V)
        if g is not None:
            self.g.interpolate(g)
        self.a = self.diffusion(self.A)
        self.L = self.f * self.v * ufl.dx
        self.bcs = [] if dirichlet is None else [fem.dirichletbc(self.g, boundary_dofs(V, dirichlet))]

    def diffusion(self, A, dx=ufl.dx):
        return ufl.inner(A * ufl.grad(self.u), ufl.grad(self.v)) * dx

    def problem(self, **options):
        return lod.LinearProblem(self.a, self.L, **{"coarse_mesh": self.coarse, "bcs": self.bcs} | options)

    def space(self, **options):
        return lod.MultiscaleSpace(self.a, **{"coarse_mesh": self.coarse, "bcs": self.bcs} | options)

    def solve(self, **options):
        return self.problem(**options).solve()

    def fine_solution(self, **options):
        """What DOLFINx's own LinearProblem gives."""
        direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        return dolfinx.fem.petsc.LinearProblem(
            self.a, self.L, bcs=self.bcs, petsc_options_prefix="fine_", petsc_options=direct, **options
        ).solve()


def gathered(u):
    """The coordinates and the values of all dofs, in DOLFINx's global order, on every rank."""
    V = u.function_space
    size = V.dofmap.index_map.size_local
    parts = V.tabulate_dof_coordinates()[:size], u.x.array[:size]
    return [np.concatenate(V.mesh.comm.allgather(part)) for part in parts]


def by_position(u):
    """All values, in an order that depends on neither the numbering nor the partition."""
    x, values = gathered(u)
    return values[np.argsort(x @ [1, np.pi / 5, np.e / 11])]


def distance(u, reference):
    """The largest difference of two Functions, over the largest value of the second."""
    values, expected = by_position(u), by_position(reference)
    return np.abs(values - expected).max() / np.abs(expected).max()


@contextmanager
def raises_on_all_ranks(kind, match):
    with pytest.raises(kind, match=match) as caught:
        yield
    assert len(set(COMM.allgather((caught.type, str(caught.value))))) == 1
