"""Forms and functions as PETSc matrices and vectors on the basis, for the user's own coarse problems."""

import numpy as np
import ufl
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..multiscale.method import Method
from ..multiscale.projection import distributed, projected
from ..runtime.parallel import collective, share


def form_on_basis(method: Method, form: ufl.Form) -> PETSc.Mat | PETSc.Vec:
    galerkin, assembler, comm = method.galerkin, method.assembler, method.mesh.comm
    with method.monitor.phase("projection"):
        if form is method.problem.a:
            return distributed(comm, galerkin.energies.matrix)
        if isinstance(form, ufl.Form) and len(form.arguments()) == 2:
            return distributed(comm, projected(galerkin.basis, assembler.matrix(form)))
        own = galerkin.basis.vector(assembler.vector(form))[share(comm, galerkin.basis.dim)]
        return PETSc.Vec().createWithArray(own.copy(), comm=comm)


def combination(method: Method, coefficients: PETSc.Vec | ArrayLike) -> np.ndarray:
    """The broken function with these coefficients."""
    mesh, basis = method.mesh, method.galerkin.basis
    if isinstance(coefficients, PETSc.Vec):
        own = coefficients.array_r
        coefficients = mesh.ownership.gather(own) if coefficients.comm.size > 1 else own
    with collective(mesh.comm):
        values = np.asarray(coefficients, float)
        if values.shape != (basis.dim,):
            raise ValueError(
                f"The space needs {basis.dim} coefficients, not an array of shape {values.shape}."
            )
    with method.monitor.phase("projection"):
        return basis.function(values)
