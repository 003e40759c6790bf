"""Problems on one mesh that the tests share, with DOLFINx's own solution and matrices."""

import dolfinx.fem.petsc
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from problems import COMM, DIMENSIONS, boundary_dofs, grid, interpolated, left, make_mesh, rough

import lod_fenicsx as lod
from lod_fenicsx.space import method_of

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def jittered(cell="triangle", n=16, *, move=None, without=None, **options):
    """The unit box with displaced inner points, so that it refines no coarser mesh."""
    counts = np.broadcast_to(n, DIMENSIONS[cell])
    points, cells = grid(cell, [np.linspace(0, 1, count + 1) for count in counts])
    points += np.random.default_rng(1).uniform(-0.15, 0.15, points.shape) * (points % 1 > 0) / counts
    if without is not None:
        used, cells = np.unique(cells[~without(points[cells].mean(axis=1).T)], return_inverse=True)
        points = points[used]
    return make_mesh(cell, points if move is None else move(points), cells, **options)


def islands(contrast, seed=0):
    """Stiff islands that float in a soft matrix."""
    field = rough(10, seed)
    return lambda x: np.where(field(x) > 0.75, 1, 1 / contrast)


class Case:
    """Diffusion, or elasticity under gravity. Tests may replace a, L and bcs."""

    def __init__(self, mesh=None, *, A=None, degree=1, elastic=False, dirichlet=left):
        self.mesh = mesh = mesh or jittered()
        dim = mesh.geometry.dim
        self.V = V = fem.functionspace(mesh, ("Lagrange", degree, (dim,) if elastic else ()))
        self.u, self.v = u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.A = interpolated(mesh, A or rough(1e3))
        self.f = interpolated(mesh, lambda x: 1 + x[0])
        if elastic:
            e, w = ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))
            self.a = self.A * (ufl.inner(e, w) + 0.75 * ufl.tr(e) * ufl.tr(w)) * ufl.dx
            self.L = self.f * v[dim - 1] * ufl.dx
        else:
            self.a, self.L = ufl.inner(self.A * ufl.grad(u), ufl.grad(v)) * ufl.dx, self.f * v * ufl.dx
        self.m, self.g = ufl.inner(u, v) * ufl.dx, fem.Function(V)
        self.bcs = [] if dirichlet is None else [fem.dirichletbc(self.g, boundary_dofs(V, dirichlet))]

    def with_data(self):
        self.g.interpolate(lambda x: np.sin(3 * x[1] + np.arange(self.V.dofmap.bs)[:, None]))
        return self

    def problem(self, tolerance=None, **options):
        """That of the multiscale solution, unless there is a tolerance."""
        return self.plain(tolerance=tolerance, **options)

    def plain(self, **options):
        return lod.LinearProblem(self.a, self.L, bcs=self.bcs, **options)

    def space(self, **options):
        return lod.MultiscaleSpace(self.a, bcs=self.bcs, **options)

    def solve(self, **options):
        return self.problem(**options).solve()

    def fine_solution(self):
        return dolfinx.fem.petsc.LinearProblem(
            self.a, self.L, bcs=self.bcs, petsc_options_prefix="fine_", petsc_options=DIRECT
        ).solve()

    def error(self, uh):
        return lod.energy_error(self.a, uh, self.fine_solution())

    def fixed(self):
        marks = fem.Function(self.V)
        for bc in self.bcs:
            marks.x.array[bc.dof_indices()[0]] = 1
        return whole(marks) > 0


def whole(function):
    """All entries of a Function, in DOLFINx's global order, on every rank."""
    V = function.function_space
    return np.concatenate(
        V.mesh.comm.allgather(function.x.array[: V.dofmap.index_map.size_local * V.dofmap.bs])
    )


def from_whole(V, values):
    function, (first, end) = fem.Function(V), np.multiply(V.dofmap.index_map.local_range, V.dofmap.bs)
    function.x.array[: end - first] = values[first:end]
    function.x.scatter_forward()
    return function


def in_place_order(function):
    """The same in an order that depends on neither the numbering nor the partition."""
    V = function.function_space
    x = np.concatenate(V.mesh.comm.allgather(V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]))
    return whole(function).reshape(len(x), -1)[np.argsort(x @ [1, np.pi / 5, np.e / 11])]


def apart(u, reference):
    values, expected = in_place_order(u), in_place_order(reference)
    return np.abs(values - expected).max() / np.abs(expected).max()


def dense(matrix):
    """A PETSc matrix as an array on every rank. The matrix is destroyed."""
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    rows, comm = sp.csr_array(matrix.getValuesCSR()[::-1], shape).toarray(), matrix.comm.tompi4py()
    gathered = np.vstack(comm.allgather(rows))
    matrix.destroy()
    return gathered


def assembled(form):
    """A form as a dense array on every rank."""
    if len(form.arguments()) == 2:
        matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(form))
        matrix.assemble()
        return dense(matrix)
    load = fem.Function(form.arguments()[0].ufl_function_space())
    fem.assemble_vector(load.x.array, fem.form(form))
    load.x.scatter_reverse(dolfinx.la.InsertMode.add)
    return whole(load)


def patches_solved(space):
    return COMM.allreduce(method_of(space).work["patches"])
