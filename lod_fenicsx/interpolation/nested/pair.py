"""A coarse mesh as the subdomains of a fine one that refines it."""

from typing import NoReturn

import numpy as np
from dolfinx.mesh import Mesh

from ...decomposition.partition import Partition
from ...fine.problem import FineProblem
from ...meshing.cells import owned_cell_nodes
from ...meshing.mapping import TOLERANCE
from ...runtime.broken_rows import BrokenRows
from ...runtime.matrices import Matrices
from ...runtime.parallel import collective
from ...runtime.rows import counting, ranges
from .coarse import CoarseMesh
from .coefficient import Coefficient
from .parents import find_parents, hats_at


def partition_by(coarse: CoarseMesh, fine_mesh: Mesh, is_nested: bool) -> Partition:
    """Each fine cell goes to the coarse cell that holds its centre."""
    if is_nested and (kind := fine_mesh.topology.cell_type.name) != coarse.reference.name:
        _not_nested(f"the fine cells are {kind}s and the coarse ones {coarse.reference.name}s")
    parents = find_parents(coarse, fine_mesh.geometry.x, owned_cell_nodes(fine_mesh))
    with collective(fine_mesh.comm):
        if np.any(parents < 0):
            _not_nested("a fine cell lies outside the coarse mesh")
    children = fine_mesh.comm.allreduce(np.bincount(parents, minlength=coarse.size))
    if not children.all():
        swapped = ", and the fine mesh has the fewer cells" if children.sum() < coarse.size else ""
        _not_nested(f"a coarse cell holds no fine cell{swapped}")
    return Partition(parents, coarse.places, coarse.neighbours, is_connected=is_nested)


class NestedPair:
    """The coarse nodes and hats, on a scalar space of degree 1.

    Attributes:
        hats: The hats of its coarse cell at each broken dof.
        corners: The broken dofs at the nodes of each owned coarse cell.
        free: Which coarse nodes are free.
        measure: The quadrature weights of each fine cell.
        coefficient: The A that operators look at.
    """

    def __init__(self, problem: FineProblem, coarse: CoarseMesh) -> None:
        self.coarse, self.mesh, self.fixed = coarse, problem.mesh, problem.fixed
        self.comm, self.monitor, mesh = problem.mesh.comm, problem.monitor, problem.mesh
        self.hats = hats_at(coarse, mesh.dof_subdomains(), mesh.x)
        self.measure = coarse.reference.measure(mesh.x, mesh.cells)
        with collective(self.comm):
            self._check_geometry()
        self._find_corners()
        self._match_hats()
        self.free = np.ones(len(coarse.x), bool)
        self.free[mesh.ownership.everywhere(coarse.cells[mesh.owned][self.fixed[self.corners]])] = False
        self.coefficient = Coefficient.unread(mesh)

    def positions(self, T: int) -> np.ndarray:
        """The coordinates of an owned coarse cell's dofs."""
        return self.hats[self.mesh.dofs_of(T)] @ self.coarse.x[self.coarse.cells[T]]

    def cut_hats(self, T: int, vertices: np.ndarray) -> np.ndarray:
        """The hats of some vertices of a coarse cell as rows, cut to zero at Dirichlet dofs."""
        dofs = self.mesh.dofs_of(T)
        return self.hats[dofs].T[vertices] * ~self.fixed[dofs]

    def hats_of(self, some: np.ndarray, is_wanted: np.ndarray) -> BrokenRows:
        """The same for the wanted nodes of some coarse cells."""
        starts, places = self.mesh.dof_starts, some - self.mesh.owned.start
        hats = self.by_node(some, is_wanted, self.hats, starts[places])
        hats.values.scale_columns(
            Matrices.over(1.0 - self.fixed[ranges(starts, places)], 1, hats.values.widths)
        )
        return hats

    def by_node(
        self, some: np.ndarray, is_wanted: np.ndarray, values: np.ndarray, starts: np.ndarray
    ) -> BrokenRows:
        """Rows for the wanted nodes of some coarse cells. `values` lie like `hats`, from `starts` on."""
        cells, sizes = self.coarse.cells[some], np.diff(self.mesh.dof_starts)[some - self.mesh.owned.start]
        vertices, nodes = cells.argsort(axis=1), np.sort(cells, axis=1).astype(np.int64)
        is_taken = is_wanted[nodes]
        homes = is_taken.nonzero()[0]
        firsts = starts[homes] * cells.shape[1] + vertices[is_taken]
        entries = values.ravel()[firsts.repeat(sizes[homes]) + counting(sizes[homes]) * cells.shape[1]]
        return BrokenRows(some, nodes[is_taken], Matrices.over(entries, is_taken.sum(axis=1), sizes))

    def _check_geometry(self) -> None:
        if np.isnan(self.hats).any():
            _not_nested("a fine cell crosses the boundary of a coarse cell")
        filled = np.add.reduceat(self.measure.sum(axis=1), self.mesh.cell_starts[:-1])
        if not np.allclose(filled, self.coarse.volumes[self.mesh.owned], rtol=100 * TOLERANCE, atol=0):
            _not_nested("the fine cells do not fill a coarse cell")
        reference = self.coarse.reference
        if not reference.is_simplex:
            # A coarse hat is a fine function only if the fine cells follow their parent's grid lines.
            centres = sum(self.hats[corner] for corner in self.mesh.cells.T) / reference.size
            if np.any(np.abs(reference.hats(centres @ reference.vertices) - centres) > TOLERANCE):
                _not_nested("the fine cells are not aligned with the sides of their coarse cell")

    def _find_corners(self) -> None:
        mesh, size = self.mesh, self.coarse.reference.size
        entity_of = np.zeros(2**size, int)
        for i, entity in enumerate(self.coarse.reference.entities):
            entity_of[sum(1 << v for v in entity)] = i
        entities = entity_of[np.packbits(self.hats > 0, axis=1, bitorder="little")[:, 0]]
        parents, at_node = mesh.dof_subdomains(), np.flatnonzero(entities < size)
        self.corners = np.zeros((len(mesh.owned), size), np.int64)
        self.corners[parents[at_node] - mesh.owned.start, entities[at_node]] = at_node

        is_joined_alike = np.array_equal(self.coarse.copies[parents, entities], mesh.copies)
        if mesh.is_anywhere(not is_joined_alike or len(at_node) != self.corners.size):
            _not_nested("one mesh has a crack or doubled vertices where the other has none")

    def _match_hats(self) -> None:
        """Give a dof's copies the same hats to the last bit, so that tiny differences stay continuous."""
        mesh, shared = self.mesh, np.flatnonzero(self.mesh.copies > 1)
        nodes = self.coarse.cells[mesh.dof_subdomains()[shared]]
        order = np.argsort(np.where(self.hats[shared] > 0, nodes, len(self.coarse.x)), axis=1)
        values = np.zeros(len(mesh.dofs))
        for column in order.T[: self.coarse.reference.facet_size]:
            values[shared] = self.hats[shared, column]
            self.hats[shared, column] = mesh.pull(mesh.join(values))[shared]


def _not_nested(reason: str) -> NoReturn:
    raise ValueError(
        f"The meshes are not nested: {reason}. Leave coarse_mesh out to use the fine mesh alone. Or make a "
        "nested pair with lod.refine or lod.meshes_from_array, and move the coefficient onto it with "
        "lod.transfer."
    )
