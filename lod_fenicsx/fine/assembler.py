"""Forms on the subdomains: a_T and L_T, assembled again only where the form's data has changed."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from mpi4py import MPI

from ..decomposition.broken import Decomposition, unrolled
from ..decomposition.ownership import Children
from ..runtime.monitor import Monitor
from ..runtime.pages import Pages
from ..runtime.versions import stamp
from . import forms
from .assembly import Pattern, assemble, assemble_vector
from .checks import NOT_FINITE_MESSAGE
from .elements import VOXELS, Elements
from .matrix import BrokenMatrix, SparseBlock

BATCH = 2**19  # So many entries of element tensors are made at a time, and stay in the processor's cache.


def values_stamp(form: ufl.Form) -> int:
    """Of the values that a form's Functions and Constants have on this rank."""
    return stamp(*map(_own_values, form.coefficients()), *(c.value for c in form.constants()))


def _own_values(f: fem.Function) -> np.ndarray:
    """The array of `w.sub(i)` holds the other fields of w too."""
    space = f.function_space
    return f.x.array[unrolled(space.dofmap.list, space.dofmap.bs)] if space.component() else f.x.array


class Assembler:
    """Compiles forms with the user's options, and assembles them on a decomposition."""

    def __init__(self, mesh: Decomposition, monitor: Monitor, **compiler_options: Any) -> None:
        """`compiler_options` go to `dolfinx.fem.form`."""
        self.mesh, self.monitor, self._options = mesh, monitor, compiler_options

    def compile(self, form: ufl.Form) -> fem.Form:
        # DOLFINx writes into the dictionaries that it is given.
        options = {k: dict(v) if isinstance(v, dict) else v for k, v in self._options.items()}
        return fem.form(form, **options)

    def scalar(self, form: ufl.Form) -> float:
        return self.mesh.comm.allreduce(fem.assemble_scalar(self.compile(form)))

    def vector(self, L: ufl.Form, name: str = "L") -> np.ndarray:
        """The broken vector of a linear form."""
        return Load(self, L, name).vector()

    def matrix(self, m: ufl.Form, name: str = "m") -> BrokenMatrix:
        forms.check_form(m, name, self.mesh.V, 2)
        with self.monitor.phase("assembly"):
            followed = FollowedForm(self, m)
            matrix = followed.matrix(followed.changes())
        if self.mesh.is_anywhere(not np.isfinite(matrix.entries.joined()).all()):
            raise ValueError(NOT_FINITE_MESSAGE.format(name=name))
        return matrix

    @cached_property
    def mass(self) -> BrokenMatrix:
        return self.new_mass()

    def new_mass(self) -> BrokenMatrix:
        """That of the L² product. It takes as much memory as the stiffness."""
        V = self.mesh.V
        return self.matrix(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)

    @cached_property
    def geometry_nodes(self) -> np.ndarray:
        """DOLFINx makes a new copy of this dofmap for each who asks."""
        return self.mesh.V.mesh.geometry.dofmaps[0]

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern.of(self.mesh)

    def block(self, T: int, matrices: np.ndarray) -> SparseBlock:
        """The sum of a matrix for each cell of one subdomain."""
        mesh, t = self.mesh, self.mesh.owned.index(T)
        values = Pages(np.diff(self.pattern.entry_starts) * (np.arange(len(mesh.owned)) == t))
        assemble(self.pattern, mesh.cells, mesh.cell_starts, np.array([t]), matrices, values.table)
        return BrokenMatrix(mesh, self.pattern, values)[T]


class FollowedForm:
    """A form, and the subdomains on which it must be assembled again. All calls are collective."""

    def __init__(self, assembler: Assembler, form: ufl.Form) -> None:
        self._assembler, self._form, self._mesh = assembler, form, assembler.mesh
        spread, points = forms.part(form, "cell", "exterior_facet"), forms.part(form, "vertex")
        is_on_voxels = all(VOXELS.items() <= integral.metadata().items() for integral in form.integrals())
        self._elements: Elements | None = None
        if spread:
            compiled = assembler.compile(spread)
            self._elements = Elements(compiled, self._mesh.V, assembler.geometry_nodes, is_on_voxels)
        self._points = _PointTerms(assembler, points) if points else None
        self._pending, self._stamp = np.ones(self._mesh.size, bool), 0

    def changes(self) -> np.ndarray:
        """Read the form's data. Marks the subdomains where it differs from that of the last `settle`."""
        if self._mesh.is_anywhere((now := values_stamp(self._form)) != self._stamp):
            if self._elements:
                self._pending[self._mesh.partition.labels[self._elements.read()]] = True
            if self._points:
                self._pending[self._points.read()] = True
            self._mesh.comm.Allreduce(MPI.IN_PLACE, self._pending, MPI.LOR)
            self._stamp = now
        return self._pending

    def settle(self) -> None:
        self._pending = np.zeros_like(self._pending)

    def tensors(self, children: Children) -> np.ndarray:
        """Those of the `dx` and `ds` terms, on DOLFINx's side of the children."""
        if self._elements:
            return self._elements.tensors(children.cells)
        size = self._mesh.cells.shape[1] * self._mesh.block
        return np.zeros((len(children.cells), *[size] * len(self._form.arguments())))

    def batches(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, Children]]:
        """Some of the chosen subdomains at a time: the places of the owned ones, and the cells of all."""
        mesh, some = self._mesh, np.flatnonzero(chosen)
        entries = mesh.counts[some].sum() * (mesh.cells.shape[1] * mesh.block) ** len(self._form.arguments())
        count = min(len(some), 1 + entries // (BATCH * mesh.comm.size))
        for first in range(count):
            batch = some[first::count]  # It reaches all ranks.
            yield mesh.ownership.places(batch), mesh.all_children.part(batch)

    def matrix(
        self,
        chosen: np.ndarray,
        old: BrokenMatrix | None = None,
        inspect: Callable[[np.ndarray, np.ndarray], None] = lambda *_: None,
    ) -> BrokenMatrix:
        """The old one, with the chosen subdomains assembled anew. `inspect` sees each batch first."""
        mesh, pattern = self._mesh, self._assembler.pattern
        own = mesh.ownership.places(np.flatnonzero(chosen))
        values = Pages(np.diff(pattern.entry_starts)) if old is None else old.entries.renewed(own)
        for places, children in self.batches(chosen):
            tensors = children.to_owners(self.tensors(children))
            inspect(places, tensors)
            assemble(pattern, mesh.cells, mesh.cell_starts, places, tensors, values.table)
        for T, rows in self.point_values.items():
            if chosen[T]:  # The entries of a node's matrix lie beside the diagonal.
                component = np.arange(len(rows)) % mesh.block
                first = pattern.diagonal[mesh.dofs_of(T)] - component
                values[T - mesh.owned.start][first[:, None] + np.arange(mesh.block)] += rows
        return BrokenMatrix(mesh, pattern, values)

    def fill(self, chosen: np.ndarray, vector: np.ndarray) -> None:
        """Assemble a broken vector anew on the chosen subdomains."""
        mesh = self._mesh
        for places, children in self.batches(chosen):
            tensors = children.to_owners(self.tensors(children))
            assemble_vector(mesh.cells, mesh.cell_starts, mesh.dof_starts, places, tensors, vector)
        for T, rows in self.point_values.items():
            if chosen[T]:
                vector[mesh.dofs_of(T)] += rows.ravel()

    @property
    def point_values(self) -> dict[int, np.ndarray]:
        return self._points.values if self._points else {}


class _PointTerms:
    """The `dP` terms of a form. What they put on a dof is shared equally by the subdomains that hold it.

    Attributes:
        values: Where they are not zero: a row for each dof, with its load, or its row of its node's matrix.
    """

    def __init__(self, assembler: Assembler, form: ufl.Form) -> None:
        self._mesh, self._unit = assembler.mesh, None
        self.values: dict[int, np.ndarray] = {}
        if len(form.arguments()) == 2:
            trial = form.arguments()[1]
            self._unit = fem.Constant(self._mesh.V.mesh, np.zeros(trial.ufl_shape))
            form = ufl.replace(form, {trial: self._unit})
        self._form = assembler.compile(forms.on_space(form, self._mesh.V))

    def read(self) -> list[int]:
        """The owned subdomains where the values have changed."""
        mesh, old, columns = self._mesh, self.values, []
        for unit in np.eye(1 if self._unit is None else mesh.block):
            if self._unit is not None:
                self._unit.value = unit.reshape(self._unit.ufl_shape)
            assembled = fem.assemble_vector(self._form)
            assembled.scatter_reverse(la.InsertMode.add)
            columns.append(mesh.split(assembled.array))
        values = np.column_stack(columns)
        self.values = {
            T: values[mesh.dofs_of(T)].copy() for T in mesh.subdomains_where(values.any(1)).tolist()
        }
        return [T for T in old | self.values if not np.array_equal(old.get(T, 0), self.values.get(T, 0))]


class Load:
    """A linear form's L_T, which follow its data."""

    def __init__(self, assembler: Assembler, L: ufl.Form, name: str = "L") -> None:
        self._assembler, self._name, self._form = assembler, name, None
        self._parts: dict[int, np.ndarray] = {}
        self._vector = np.zeros(len(assembler.mesh.dofs))
        self._is_split = np.ones(assembler.mesh.size, bool)
        if not forms.is_zero(L):
            forms.check_form(L, name, assembler.mesh.V, 1)
            with assembler.monitor.phase("assembly"):
                self._form = FollowedForm(assembler, L)

    def vector(self) -> np.ndarray:
        """The broken vector for the form's current data."""
        self._read()
        return self._vector.copy()

    def update(self) -> dict[int, np.ndarray]:
        """The same on the subdomains where it is not zero. Only the parts that have changed are new."""
        self._read()
        if not self._is_split.all():
            mesh, vector, is_split = self._assembler.mesh, self._vector, self._is_split
            stale = mesh.ownership.own(np.flatnonzero(~is_split)).tolist()
            new = {T: vector[mesh.dofs_of(T)] for T in stale}
            kept = {T: part for T, part in self._parts.items() if is_split[T]}
            self._parts = kept | {T: part.copy() for T, part in new.items() if part.any()}
            is_split[:] = True
        return self._parts

    def _read(self) -> None:
        mesh = self._assembler.mesh
        with self._assembler.monitor.phase("assembly"):
            if self._form and (chosen := self._form.changes()).any():
                self._is_split &= ~chosen
                self._form.fill(chosen, self._vector)
                if mesh.is_anywhere(not np.isfinite(self._vector).all()):
                    raise ValueError(NOT_FINITE_MESSAGE.format(name=self._name))
                self._form.settle()


def whole(mesh: Decomposition, parts: dict[int, np.ndarray]) -> np.ndarray:
    """A broken vector from its parts on some subdomains."""
    vector = np.zeros(len(mesh.dofs))
    for T, part in parts.items():
        vector[mesh.dofs_of(T)] = part
    return vector


def in_parts(mesh: Decomposition, vector: np.ndarray) -> dict[int, np.ndarray]:
    """A broken vector on the subdomains where it is not zero."""
    return {T: vector[mesh.dofs_of(T)].copy() for T in mesh.subdomains_where(vector != 0).tolist()}
