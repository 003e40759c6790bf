"""The fine problem on the broken dofs: a_T, L_T, the coefficient and the Dirichlet data."""

import zlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la
from mpi4py import MPI
from petsc4py import PETSc

from ..mesh.nested import NestedMesh
from ..mesh.ownership import Children
from ..runtime.monitor import Monitor
from ..runtime.parallel import warn
from ..runtime.petsc import summed_matrix
from . import elements, forms
from .assembly import SparseBlock, assemble, pattern

MAX_CONTRAST = 1e10

_FAULTS = {
    elements.NOT_FINITE: "has NaN or infinite entries. Check the values of its coefficients",
    elements.NOT_SYMMETRIC: "is not symmetric. Remove convection terms, and use a symmetric tensor",
    elements.INDEFINITE: "is indefinite or singular on a cell. The coefficient must be positive (definite), "
    "and reaction and Robin terms must not be negative",
}


class FineSystem:
    """What the forms give on this rank's coarse cells, as of the last `update`.

    Attributes:
        stiffness: The block-diagonal matrix of the a_T.
        coefficient: A on each fine cell.
        bounds: The least and the largest A in the domain.
        fixed: Which broken dofs are Dirichlet dofs.
        free: Which coarse nodes are free.
        is_singular: Whether this is a pure Neumann problem.
    """

    def __init__(
        self,
        a: ufl.Form,
        coarse_mesh: dolfinx.mesh.Mesh,
        bcs: Sequence[fem.DirichletBC],
        coefficient: ufl.core.expr.Expr | None = None,
        layers: int | None = 0,
        progress: bool = False,
        **compiler_options: Any,
    ) -> None:
        """`layers` only balances the ranks' work. `compiler_options` go to `dolfinx.fem.form`."""
        self.V = forms.space_of(a)
        self.comm = self.V.mesh.comm
        self.monitor = Monitor(self.comm, progress)
        self._compiler_options = compiler_options
        with self.monitor.phase("meshes"):
            self.mesh = mesh = NestedMesh(self.V, coarse_mesh, layers)
        with self.monitor.phase("assembly"):
            self._form = elements.Elements(self.compile(a), self.V.mesh)
            self._centroid_form = elements.Elements(
                self.compile(forms.centroid_form(a, coefficient)), self.V.mesh
            )
            self.stiffness = pattern(mesh.cells, len(mesh.dofs))
            self.fixed = mesh.pull(forms.fixed_dofs(self.V, bcs))
            self.free = np.ones(len(mesh.coarse.x), bool)
            self.free[mesh.ownership.everywhere(mesh.coarse.cells[mesh.owned][self.fixed[mesh.corners]])] = (
                False
            )
        self.coefficient = np.zeros(len(mesh.cells))
        self._reacts = np.zeros(len(mesh.cells), bool)
        self._stale = np.zeros(mesh.coarse.size, bool)  # Remembered until an update succeeds.
        self._geometry = zlib.crc32(self.V.mesh.geometry.x)

    def compile(self, form: ufl.Form) -> fem.Form:
        # DOLFINx writes into the dictionaries that it is given.
        options = {k: dict(v) if isinstance(v, dict) else v for k, v in self._compiler_options.items()}
        return fem.form(form, **options)

    def update(self) -> np.ndarray:
        """Read the coefficients, and return the coarse cells where they changed."""
        mesh = self.mesh
        with self.monitor.phase("assembly"):
            if self.comm.allreduce(zlib.crc32(self.V.mesh.geometry.x) != self._geometry, MPI.LOR):
                raise ValueError(
                    "The fine mesh has moved since it was matched with the coarse one. Build a new problem."
                )
            self._stale[mesh.parents[self._form.read() | self._centroid_form.read()]] = True
            self.comm.Allreduce(MPI.IN_PLACE, self._stale, MPI.LOR)
            if self._stale.any():
                self._assemble(self._stale)
            changed, self._stale = np.flatnonzero(self._stale), np.zeros_like(self._stale)
            return changed

    def is_current(self) -> bool:
        """Whether the form a still has the values of the last update."""
        return not self.comm.allreduce(self._stale.any() or self._form.read(keep=False).any(), MPI.LOR)

    def warn_if_outdated(self) -> None:
        if not self.is_current():
            warn("The coefficient has changed, and this error is for the old one. Call update first.")

    def warn_of_round_off(self) -> None:
        low, high = self.bounds
        if high > MAX_CONTRAST * low * (1 + 1e-9):
            warn(
                f"The contrast is {high / low:.1e}. Round-off in the energy norm is about 1e-16 times that, "
                "for any solver. Raise the smallest values of the coefficient."
            )

    def cell_stiffness(self, cell: int) -> SparseBlock:
        """The matrix of a_T."""
        return SparseBlock.of(self.stiffness, self.mesh.dofs_of(cell))

    def cut_hats(self, cell: int, vertices: np.ndarray) -> np.ndarray:
        """The hats of some vertices of a coarse cell as rows, cut to zero at Dirichlet dofs."""
        dofs = self.mesh.dofs_of(cell)
        return self.mesh.hats[dofs].T[vertices] * ~self.fixed[dofs]

    def matrix(self, m: ufl.Form) -> sp.csr_array:
        """The block-diagonal matrix of any bilinear form."""
        forms.check_form(m, "m", self.V, 2)
        return assemble(self.stiffness, self.mesh.cells, self._tensors(m))

    def vector(self, L: ufl.Form, name: str = "L") -> np.ndarray:
        """The broken vector of a linear form: L_T on each coarse cell."""
        mesh = self.mesh
        vector = np.zeros(len(mesh.dofs))
        if forms.is_zero(L):
            return vector
        forms.check_form(L, name, self.V, 1)
        with self.monitor.phase("assembly"):
            if spread := forms.part(L, "cell", "exterior_facet"):
                vector += np.bincount(mesh.cells.ravel(), self._tensors(spread).ravel(), len(vector))
            if points := forms.part(L, "vertex"):
                assembled = fem.assemble_vector(self.compile(points))
                assembled.scatter_reverse(la.InsertMode.add)
                vector += mesh.split(assembled.array)
        if not self.comm.allreduce(np.isfinite(vector).all(), MPI.LAND):
            raise ValueError(f"The form {name} {_FAULTS[elements.NOT_FINITE]}.")
        return vector

    def load(self, L: ufl.Form) -> np.ndarray:
        """The broken vector of a right-hand side, for which the problem must have a solution."""
        load = self.vector(L)
        if self.is_singular:
            assembled = self.mesh.add(load)
            total, size = self.comm.allreduce(np.array([assembled.sum(), np.abs(assembled).sum()]))
            if abs(total) > 1e-8 * size:
                raise ValueError(
                    f"The load of a pure Neumann problem must have zero total, but L(1) = {total:.3g}. "
                    "Subtract the mean of the source, or add a Dirichlet condition."
                )
        return self.balanced(load)

    def balanced(self, load: np.ndarray) -> np.ndarray:
        """Give the load of a pure Neumann problem zero total, by a uniform sink."""
        if not self.is_singular:
            return load
        return load - self.comm.allreduce(load.sum()) / self.mesh.coarse.volumes.sum() * self.integrals

    def lifting(self, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
        """g: the data's coarse interpolant at nodes that are not free, and the data at Dirichlet dofs."""
        mesh = self.mesh
        if self.comm.allreduce(np.any(mesh.pull(forms.fixed_dofs(self.V, bcs)) != self.fixed), MPI.LOR):
            raise ValueError(
                "bcs may give new values, but only on the space's own Dirichlet dofs. Build a new space."
            )
        values = la.vector(self.V.dofmap.index_map).array
        for bc in bcs:
            bc.set(values)
        data = mesh.pull(values)
        if not self.comm.allreduce(np.isfinite(data).all(), MPI.LAND):
            raise ValueError("The Dirichlet data has NaN or infinite values. Check the values in bcs.")
        return self.lift(data)

    def lift(self, data: np.ndarray) -> np.ndarray:
        """The same, for a broken function that is zero but at Dirichlet dofs."""
        at_nodes = np.repeat(data[self.mesh.corners], np.diff(self.mesh.dof_starts), axis=0)
        return np.where(self.fixed, data, np.einsum("ij,ij->i", self.mesh.hats, at_nodes))

    def petsc_matrix(self) -> PETSc.Mat:
        """The matrix as DOLFINx assembles it. A pure Neumann one is made regular by a spring at one node."""
        mesh, index_map, K = self.mesh, self.V.dofmap.index_map, self.stiffness
        rows = np.repeat(np.arange(K.shape[0], dtype=np.int32), np.diff(K.indptr))
        values = np.where(self.fixed[rows] | self.fixed[K.indices], 0, K.data)
        diagonal = np.flatnonzero(rows == K.indices)
        values[diagonal[self.fixed]] = 1 / mesh.copies[self.fixed]
        if self.is_singular and 0 in mesh.owned:
            values[diagonal[mesh.corners[0, mesh.coarse.cells[0].argmin()]]] *= 2
        dofs, kept = mesh.dofs.astype(PETSc.IntType), values != 0  # Right angles give many zeros.
        places = dofs[rows[kept]], dofs[K.indices[kept]]
        entries = sp.coo_array((values[kept], places), shape=(index_map.size_global,) * 2)
        return summed_matrix(self.comm, (index_map.size_local,) * 2, entries, diagonal=False)

    def residual(self, load: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The broken vector of L − a(u, ·), without its entries at Dirichlet dofs."""
        return np.where(self.fixed, 0, load - self.stiffness @ u)

    def energy(self, u: np.ndarray) -> float:
        """The energy norm of a broken function."""
        return float(abs(self.comm.allreduce(u @ (self.stiffness @ u))) ** 0.5)

    def without_offset(self, u: np.ndarray) -> np.ndarray:
        """u less the constant that is nearest to it in the energy norm."""
        if not self.comm.allreduce(self._reacts.any(), MPI.LOR):
            return u
        weights = self.stiffness @ np.ones(len(u))
        moment, total = self.comm.allreduce(np.array([weights @ u, weights.sum()]))
        return u - moment / total

    def normalise(self, u: np.ndarray) -> np.ndarray:
        """Give the solution of a pure Neumann problem zero mean."""
        if not self.is_singular:
            return u
        return u - self.comm.allreduce(self.integrals @ u) / self.mesh.coarse.volumes.sum()

    @cached_property
    def integrals(self) -> np.ndarray:
        """The broken load of f = 1."""
        mesh = self.mesh
        return mesh.coarse.reference.apply_mass(mesh.cells, mesh.measure, np.ones((len(mesh.dofs), 1)))[:, 0]

    def _tensors(self, form: ufl.Form) -> np.ndarray:
        """The element tensors of this rank's fine cells."""
        tabulated, children = elements.Elements(self.compile(form), self.V.mesh), self.mesh.all_children
        tabulated.read()
        return children.to_parents(tabulated.tensors(children.cells))

    def _assemble(self, chosen: np.ndarray) -> None:
        """Renew some coarse cells. Nothing is stored before all checks, so that a refusal changes nothing."""
        mesh, geometry = self.mesh, self.V.mesh.geometry
        children = mesh.all_children if chosen.all() else Children(mesh.ownership, mesh.parents, chosen)
        own = slice(None) if chosen.all() else np.repeat(chosen[mesh.owned], np.diff(mesh.cell_starts))
        matrices = self._centroid_form.tensors(children.cells)
        nodes = geometry.dofmaps[0].take(children.cells, axis=0)
        volumes = mesh.coarse.reference.one_point_volumes(geometry.x, nodes)
        energies = elements.centroid_coefficient(matrices, geometry.x, nodes)
        coefficient = children.to_parents(energies / (mesh.coarse.reference.dim * volumes))
        del nodes, volumes, energies
        if bad := self.comm.allreduce(np.count_nonzero(~((coefficient > 0) & (coefficient < np.inf)))):
            raise ValueError(
                f"The coefficient is zero, negative, infinite or NaN on {bad} fine cells. It must be "
                "positive and finite: give those cells a small floor value, or leave them out of the mesh."
            )

        matrices = children.to_parents(self._form.tensors(children.cells, spare=matrices))
        flags = elements.properties(matrices)
        found = self.comm.allreduce(int(np.bitwise_or.reduce(flags)), MPI.BOR)
        for flag, fault in _FAULTS.items():
            if found & flag:
                raise ValueError(f"The form a {fault}.")
        reacts = self._reacts.copy()
        reacts[own] = flags & elements.NO_NULL_SPACE
        self.is_singular, self._reacts = self._floats(reacts), reacts

        entries, starts = (
            self.stiffness.data.astype(float, copy=False),
            self.stiffness.indptr[mesh.dof_starts],
        )
        for i in np.flatnonzero(chosen[mesh.owned]):
            entries[starts[i] : starts[i + 1]] = 0
        self.stiffness = assemble(self.stiffness, mesh.cells[own], matrices, onto=entries)
        self.coefficient[own] = coefficient
        low = self.comm.allreduce(self.coefficient.min(initial=np.inf), MPI.MIN)
        high = self.comm.allreduce(self.coefficient.max(initial=0), MPI.MAX)
        self.bounds = float(low), float(high)

    def _floats(self, reacts: np.ndarray) -> bool:
        """Whether constants are free: no Dirichlet dof, reaction or Robin term holds the solution."""
        mesh = self.mesh
        held = np.union1d(
            mesh.cells_where(reacts, mesh.cell_starts), mesh.cells_where(self.fixed, mesh.dof_starts)
        )
        parts = mesh.coarse.components()
        floating = np.setdiff1d(parts, parts[mesh.ownership.everywhere(held)])
        if len(floating) and parts.max() > 0:
            raise ValueError(
                "The domain has separate parts, and one has no Dirichlet dof, reaction or Robin term. "
                "Give each part one of these, or solve on each part alone."
            )
        return len(floating) > 0
