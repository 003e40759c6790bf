"""Forms that are not definite, and DOLFINx's own solutions of them."""

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from problems import COMM, boundary_dofs, everywhere, grid, interpolated, make_mesh, rough

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class Body:
    """The unit square or cube, with a two-valued coefficient A and the value g on a part of the boundary."""

    def __init__(self, n=24, cell="quadrilateral", contrast=100, where=everywhere, is_solid=False):
        dim = 3 if cell == "hexahedron" else 2
        self.mesh = mesh = make_mesh(cell, *grid(cell, [np.linspace(0, 1, n + 1)] * dim))
        self.V = V = fem.functionspace(mesh, ("Lagrange", 1, (dim,) if is_solid else ()))
        self.u, self.v, self.x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
        self.A = interpolated(mesh, lambda x: contrast * rough(contrast, two_valued=True)(x / 2))
        self.g = fem.Function(V)
        self.bcs = [fem.dirichletbc(self.g, boundary_dofs(V, where))] if where else []
        self.diffusion = self.A * ufl.inner(ufl.grad(self.u), ufl.grad(self.v)) * ufl.dx

    def constant(self, value):
        return fem.Constant(self.mesh, np.array(value, float))

    def direct(self, a, L):
        return dolfinx.fem.petsc.LinearProblem(
            a, L, bcs=self.bcs, petsc_options=LU, petsc_options_prefix="truth_"
        ).solve()

    def newton(self, F, u, bcs=None):
        """From the values in u, which stay as they are."""
        before = u.x.array.copy()
        options = LU | {"snes_rtol": 0, "snes_atol": 0, "snes_stol": 1e-10, "snes_linesearch_type": "none"}
        problem = dolfinx.fem.petsc.NonlinearProblem(
            F, u, bcs=self.bcs if bcs is None else bcs, petsc_options=options, petsc_options_prefix="truth_"
        )
        solution = problem.solve().copy()
        assert problem.solver.getConvergedReason() > 0
        u.x.array[:] = before
        return solution

    def error(self, uh, truth):
        """The relative error of the gradient, weighted by A."""
        difference = truth.copy()
        difference.x.array[:] -= uh.x.array
        forms = (fem.form(self.A * ufl.inner(ufl.grad(w), ufl.grad(w)) * ufl.dx) for w in (difference, truth))
        of_error, of_truth = (COMM.allreduce(fem.assemble_scalar(form)) for form in forms)
        return (of_error / of_truth) ** 0.5


def neo_hookean(body, u):
    """The residual of the elastic forces."""
    F = ufl.Identity(len(u)) + ufl.grad(u)
    volume = ufl.ln(ufl.det(F))
    stress = body.A * (F + (1.5 * volume - 1) * ufl.inv(F).T)
    return ufl.inner(stress, ufl.grad(body.v)) * ufl.dx(degree=2)
