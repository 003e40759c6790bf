"""Outputs as an affine function of a few load amplitudes, which never touches the fine mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from .correctors.sweep import Rows, add
from .flows import BalancedFlow, Flow
from .multiscale.basis import correct
from .multiscale.method import Method
from .results.points import point_functionals

type Output = ufl.Form | Flow | ArrayLike


@dataclass(frozen=True)
class Query:
    """Call it with an amplitude for each load, or with rows of them. It needs no MPI, and no space.

    Attributes:
        matrix: The response of each output to each load, indexed [output, load].
        offset: The outputs without a load, which come from the Dirichlet data.
        centroids: For a load on each coarse cell, the cells' centroids in the order of the amplitudes.
        totals: For a pure Neumann problem, each load's total. The amplitudes must make them cancel.
    """

    matrix: np.ndarray
    offset: np.ndarray
    centroids: np.ndarray | None = None
    totals: np.ndarray | None = None

    def __call__(self, amplitudes: ArrayLike) -> np.ndarray:
        values = np.asarray(amplitudes, float)
        if values.shape[-1:] != self.matrix.shape[1:]:
            raise ValueError(
                f"A query needs {self.matrix.shape[1]} amplitudes, not an array of shape {values.shape}."
            )
        if self.totals is not None and np.any(
            abs(values @ self.totals) > 1e-8 * (abs(values) @ abs(self.totals))
        ):
            raise ValueError(
                "The load of a pure Neumann problem must have zero total. Balance the amplitudes."
            )
        return values @ self.matrix.T + self.offset


def make_query(
    method: Method,
    a: ufl.Form,
    bcs: Sequence[fem.DirichletBC],
    loads: Sequence[ufl.Form] | str,
    outputs: Sequence[Output],
) -> Query:
    """One sweep corrects all loads. Each output then costs one adjoint solve on the coarse space."""
    system, basis, mesh = method.system, method.bases[0], method.system.mesh
    per_cell = isinstance(loads, str)
    if loads != "cells" if per_cell else not isinstance(loads, Sequence) or not loads:
        raise ValueError('loads must be a list of linear forms, or "cells" for a source on each coarse cell.')
    if method.petrov_galerkin:
        raise ValueError("Queries need the Galerkin method. Build the space without petrov_galerkin.")
    if not isinstance(outputs, Sequence | np.ndarray) or isinstance(outputs, str):
        raise ValueError("outputs must be a list, of points, linear forms or Flow objects.")
    count = mesh.coarse.size if per_cell else len(loads)

    rhs: dict[int, list[Rows]] = {}  # Load i has the key i − count.
    totals, magnitudes = np.zeros((2, count))
    for i in range(1 if per_cell else count):
        load = system.integrals if per_cell else system.vector(loads[i], f"loads[{i}]")
        for cell in mesh.cells_where(load != 0, mesh.dof_starts).tolist():
            number, values = cell if per_cell else i, load[None, mesh.dofs_of(cell)]
            rhs.setdefault(cell, []).append(Rows(np.array([number - count]), basis.cells[cell].pad(values)))
            totals[number] += values.sum()
            magnitudes[number] += np.abs(values).sum()
    cell_loads = {cell: add(parts) for cell, parts in rhs.items()}
    (traces,) = correct([basis], [cell_loads])
    (unloaded,) = method.solve(np.zeros(len(mesh.dofs)), system.lifting(bcs), rhs_correction=False)

    matrix, offset = np.zeros((len(outputs), count)), np.zeros(len(outputs))
    for j, output in enumerate(outputs):
        direct = np.zeros(len(mesh.dofs))  # What a load adds to the output besides its solution
        if isinstance(output, Flow):
            flow = BalancedFlow(method, a, bcs, output)
            functional, direct = flow.functional, flow.weights
            if per_cell:
                direct = direct + flow.share
            else:
                matrix[j] = np.array([flow.plain.offset(L) for L in loads]) / mesh.comm.size
        elif isinstance(output, ufl.Form):
            functional = system.vector(output, f"outputs[{j}]")
        else:
            functional = mesh.split(point_functionals(system.V, [np.ravel(output)]).vector(np.ones(1)).array)
        offset[j] = functional @ unloaded

        # With the adjoint solution w and its residual ρ, the output for a load L is L(w) + ρ(R_k L).
        functional = system.balanced(functional)
        adjoint = method.coarse_problem().solve(functional)
        residual = system.residual(functional, adjoint)
        for cell, (keys, values) in traces.items():
            dofs, condensed = mesh.dofs_of(cell), basis.cells[cell]
            matrix[j, keys] += values @ condensed.condense(residual[None, dofs])[0]
            if own := cell_loads.get(cell):
                bubble = condensed.extend(0 * values[:1], residual[None, dofs])[0]
                matrix[j, own.keys] += own.values[:, : condensed.size] @ (
                    adjoint[dofs] + direct[dofs] + bubble
                )

    matrix, offset, totals, magnitudes = map(mesh.comm.allreduce, (matrix, offset, totals, magnitudes))
    totals[np.abs(totals) <= 1e-8 * magnitudes] = 0
    centroids = mesh.coarse.x[mesh.coarse.cells].mean(axis=1)[:, : mesh.coarse.gdim]
    return Query(matrix, offset, centroids if per_cell else None, totals if system.is_singular else None)
