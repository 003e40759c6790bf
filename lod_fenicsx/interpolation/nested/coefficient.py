"""The coefficient that the operators of a nested pair look at: one number for each fine cell."""

from typing import NamedTuple

import numpy as np
import ufl
from mpi4py import MPI

from ...decomposition.broken import Decomposition
from ...decomposition.numbering import vertex_dofs
from ...fine.assembler import Assembler, FollowedForm
from ...fine.checks import NOT_POSITIVE_MESSAGE
from ...fine.forms import centroid_form
from ...meshing.cells import cell_nodes
from ...runtime.compiled import compiled
from ...runtime.rows import ranges
from ...runtime.versions import stamp
from .reference import ReferenceCell


class Coefficient(NamedTuple):
    values: np.ndarray  # on this rank's fine cells
    bounds: tuple[float, float]  # the least and the largest in the domain
    stamps: np.ndarray  # of the values in every subdomain

    @classmethod
    def unread(cls, mesh: Decomposition) -> "Coefficient":
        return cls(np.zeros(len(mesh.cells)), (0.0, 0.0), np.zeros(mesh.size, np.int64))


class CoefficientReader:
    """Finds A at the centroids from the element matrices of the gradient terms, whatever UFL made of it."""

    def __init__(
        self, assembler: Assembler, reference: ReferenceCell, a: ufl.Form, given: ufl.core.expr.Expr | None
    ) -> None:
        self._mesh, self._reference = assembler.mesh, reference
        self._form = FollowedForm(assembler, centroid_form(a, given))
        self._latest = Coefficient.unread(self._mesh)

    def read(self) -> Coefficient:
        if not (chosen := self._form.changes()).any():
            return self._latest
        mesh, values, stamps = self._mesh, self._latest.values.copy(), self._latest.stamps.copy()
        x, all_nodes = mesh.V.mesh.geometry.x, cell_nodes(mesh.V.mesh)
        for places, children in self._form.batches(chosen):
            nodes = all_nodes.take(children.cells, axis=0)
            volumes = self._reference.one_point_volumes(x, nodes)
            nodes = nodes.take(np.argsort(vertex_dofs(mesh.V)), axis=1)
            energies = _linear_energies(self._form.tensors(children), x, nodes)
            values[ranges(mesh.cell_starts, places)] = children.to_owners(energies / (mesh.dim * volumes))
        if bad := mesh.comm.allreduce(np.count_nonzero(~((values > 0) & (values < np.inf)))):
            raise ValueError(NOT_POSITIVE_MESSAGE.format(count=bad))

        for T in mesh.ownership.own(np.flatnonzero(chosen)):
            stamps[T] = stamp(values[mesh.cells_of(T)])
        low = mesh.comm.allreduce(values.min(initial=np.inf), MPI.MIN)
        high = mesh.comm.allreduce(values.max(initial=0), MPI.MAX)
        self._latest = Coefficient(
            values, (float(low), float(high)), mesh.ownership.gather(stamps[mesh.owned])
        )
        self._form.settle()
        return self._latest


@compiled
def _linear_energies(matrices: np.ndarray, x: np.ndarray, geometry: np.ndarray) -> np.ndarray:
    """Σ_i y_iᵀ K y_i, which is d |e| A, for the coordinates y_i about the centroid."""
    size = geometry.shape[1]
    result, y = np.zeros(len(matrices)), np.empty(size)
    for c in range(len(matrices)):
        total = 0.0
        for a in range(3):
            centre = 0.0
            for v in range(size):
                y[v] = x[geometry[c, v], a] - x[geometry[c, 0], a]
                centre += y[v] / size
            for i in range(size):
                for j in range(size):
                    total += (y[i] - centre) * matrices[c, i, j] * (y[j] - centre)
        result[c] = total
    return result
