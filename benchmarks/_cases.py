"""The problems that the benchmarks time, and the fine solvers that they are held against."""

import time
import warnings

import _table
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI

import lod_fenicsx as lod

COMM = MPI.COMM_WORLD
MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
MULTIGRID = {"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_atol": 0, "pc_type": "hypre"}
ROUGH_MULTIGRID = MULTIGRID | {"ksp_rtol": 1e-6}

warnings.simplefilter("ignore", lod.CoverageWarning)
lod.abort_on_error()


class Case:
    """The paper's random field with α = 1e-3, f = 1 and zero Dirichlet data. In 3D the field is sheared."""

    def __init__(self, dim, coarse, fine):
        if dim == 2:
            meshes = [
                mesh.create_unit_square(COMM, n, n, diagonal=mesh.DiagonalType.left) for n in (coarse, fine)
            ]
        else:
            meshes = [mesh.create_unit_cube(COMM, n, n, n, mesh.CellType.hexahedron) for n in (coarse, fine)]
        self.coarse, self.fine = meshes
        self.V = V = fem.functionspace(self.fine, ("Lagrange", 1))
        self.A = fem.Function(fem.functionspace(self.fine, ("DG", 0)))
        self.A.interpolate(lambda x: np.where(lod.gallery.random_field(x + 0.7 * x[2]), 1, 1e-3))
        self.u, self.v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.a, self.L = self.A * ufl.inner(ufl.grad(self.u), ufl.grad(self.v)) * ufl.dx, self.v * ufl.dx
        boundary = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[:dim] - 0.5).max(axis=0) > 0.5 - 1e-9)
        self.bcs = [fem.dirichletbc(0.0, boundary, V)]

    def problem(self, **options):
        return lod.LinearProblem(self.a, self.L, coarse_mesh=self.coarse, bcs=self.bcs, **options)

    def space(self, **options):
        return lod.MultiscaleSpace(self.a, coarse_mesh=self.coarse, bcs=self.bcs, **options)

    def fine_problem(self, options):
        options = options | {"ksp_error_if_not_converged": True}
        return LinearProblem(
            self.a, self.L, bcs=self.bcs, petsc_options=options, petsc_options_prefix="fine_"
        )


class Composite:
    """Random stiff inclusions on one mesh: diffusion with f = 1, or elasticity under its weight."""

    def __init__(self, cell, n, contrast=1e3, elastic=False, degree=1, poisson=0.3):
        """`cell` is the kind of cell in a unit box with n of them along each side, or else a mesh."""
        self.mesh = unit_box(mesh.CellType[cell], n) if isinstance(cell, str) else cell
        dim = self.mesh.topology.dim
        self.V = V = fem.functionspace(self.mesh, ("Lagrange", degree, (dim,) if elastic else ()))
        self.A = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        self.A.interpolate(lambda x: np.where(inclusions(x, dim, n), contrast, 1))
        self.u, self.v = u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        if elastic:
            e, w = ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))
            self.a, self.L = (
                self.A * (ufl.inner(e, w) + poisson / (1 - 2 * poisson) * ufl.tr(e) * ufl.tr(w)) * ufl.dx,
                v[dim - 1] * ufl.dx,
            )
        else:
            self.a, self.L = self.A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
        ends = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[0] - 0.5) > 0.5 - 1e-9)
        self.bcs = [fem.dirichletbc(np.zeros(V.value_shape), ends, V)]

    def problem(self, **options):
        return lod.LinearProblem(self.a, self.L, bcs=self.bcs, **options)

    def space(self, **options):
        return lod.MultiscaleSpace(self.a, bcs=self.bcs, **options)

    fine_problem = Case.fine_problem


def unit_box(kind, n):
    if (dim := mesh.cell_dim(kind)) == 1:
        return mesh.create_unit_interval(COMM, n)
    return (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(COMM, *[n] * dim, kind)


def inclusions(x, dim, n):
    """Where a random sum of waves is high: a quarter of the square or a seventh of the cube, in islands."""
    random, field = np.random.default_rng(0), 0
    for _ in range(32):
        field = field + np.cos(
            random.normal(size=dim) * n / (3 if dim == 3 else 8) @ x[:dim] + random.uniform(0, 7)
        )
    return field > 4 * (1.07 if dim == 3 else 0.67)


def row(*entries):
    if COMM.rank == 0:
        _table.row(*entries)


def header(*names):
    if COMM.rank == 0:
        _table.header(*names)


def solved(problem):
    problem.solve()
    return problem


def timed(work, repeats=1):
    """The seconds that a call takes on the slowest rank, and its result."""
    COMM.barrier()
    start = time.perf_counter()
    for _ in range(repeats):
        result = work()
    return COMM.allreduce(time.perf_counter() - start, MPI.MAX) / repeats, result
