"""Forms on the subdomains: a_T and L_T, assembled again only where the form's data has changed."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from mpi4py import MPI

from ..decomposition.broken import Decomposition, unrolled
from ..decomposition.ownership import Children
from ..runtime.monitor import Monitor
from ..runtime.versions import stamp
from . import forms
from .assembly import Pattern, SparseBlock
from .checks import NOT_FINITE_MESSAGE
from .elements import Elements

type BrokenMatrix = dict[int, SparseBlock]


def times(mesh: Decomposition, matrix: BrokenMatrix, u: np.ndarray) -> np.ndarray:
    """The broken load that a matrix makes of a broken function, or of each row of them."""
    rows = np.atleast_2d(u)
    product = np.empty(rows.shape)
    for T, block in matrix.items():
        product[:, mesh.dofs_of(T)] = block.times(rows[:, mesh.dofs_of(T)])
    return product.reshape(u.shape)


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
            matrix = followed.matrices(followed.changes())
        if self.mesh.is_anywhere(not all(np.isfinite(block.data).all() for block in matrix.values())):
            raise ValueError(NOT_FINITE_MESSAGE.format(name=name))
        return matrix

    @cached_property
    def mass(self) -> BrokenMatrix:
        """That of the L² product."""
        V = self.mesh.V
        return self.matrix(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)

    @cached_property
    def patterns(self) -> dict[int, Pattern]:
        mesh = self.mesh
        return {T: Pattern.of(self.cells(T), len(mesh.x[mesh.nodes_of(T)]), mesh.block) for T in mesh.owned}

    def cells(self, T: int) -> np.ndarray:
        """A subdomain's cells, in its own numbering of the nodes."""
        return self.mesh.cells[self.mesh.cells_of(T)] - np.int32(self.mesh.nodes_of(T).start)


class FollowedForm:
    """A form, and the subdomains on which it must be assembled again. All calls are collective."""

    def __init__(self, assembler: Assembler, form: ufl.Form) -> None:
        self._assembler, self._form, self._mesh = assembler, form, assembler.mesh
        spread, points = forms.part(form, "cell", "exterior_facet"), forms.part(form, "vertex")
        self._elements = Elements(assembler.compile(spread), self._mesh.V) if spread else None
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

    def children(self, chosen: np.ndarray) -> Children:
        mesh = self._mesh
        return mesh.all_children if chosen.all() else Children(mesh.ownership, mesh.partition.labels, chosen)

    def tensors(self, children: Children) -> np.ndarray:
        """Those of the `dx` and `ds` terms, on DOLFINx's side of the children."""
        if self._elements:
            return self._elements.tensors(children.cells)
        size = self._mesh.cells.shape[1] * self._mesh.block
        return np.zeros((len(children.cells), *[size] * len(self._form.arguments())))

    def by_subdomain(self, chosen: np.ndarray, rows: np.ndarray) -> dict[int, np.ndarray]:
        """Split rows for the cells of the chosen subdomains of this rank."""
        own = self._mesh.ownership.mine(np.flatnonzero(chosen))
        return dict(zip(own, np.split(rows, np.cumsum(self._mesh.counts[own])[:-1])))

    def matrices(self, chosen: np.ndarray, check: Callable[[np.ndarray], None] | None = None) -> BrokenMatrix:
        """`check` sees the element matrices first."""
        children, found = self.children(chosen), {}
        tensors = children.to_owners(self.tensors(children))
        if check:
            check(tensors)
        for T, matrices in self.by_subdomain(chosen, tensors).items():
            terms = [(self._assembler.cells(T), matrices)]
            if self._points and T in self._points.values:
                blocks = self._points.values[T].reshape(-1, self._mesh.block, self._mesh.block)
                terms.append((np.arange(len(blocks), dtype=np.int32)[:, None], blocks))
            found[T] = self._assembler.patterns[T].assemble(*terms)
        return found

    def vectors(self, chosen: np.ndarray) -> dict[int, np.ndarray]:
        """Only those that are not zero."""
        found = {T: v.ravel() for T, v in self._points.values.items() if chosen[T]} if self._points else {}
        if self._elements:
            children = self.children(chosen)
            for T, tensors in self.by_subdomain(chosen, children.to_owners(self.tensors(children))).items():
                if tensors.any():
                    dofs = unrolled(self._assembler.cells(T), self._mesh.block)
                    total = np.bincount(dofs.ravel(), tensors.ravel())
                    # Between periodic faces, a uniform stress leaves only round-off, which need not balance.
                    if abs(total).max() > 1e-12 * abs(tensors).max() or not np.isfinite(total).all():
                        found[T] = total + found.get(T, 0)
        return found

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
    """A linear form's L_T.

    Attributes:
        parts: L_T on the owned subdomains where it is not zero. `update` replaces those that have changed.
    """

    def __init__(self, assembler: Assembler, L: ufl.Form, name: str = "L") -> None:
        self._assembler, self._name, self._form = assembler, name, None
        self.parts: dict[int, np.ndarray] = {}
        if not forms.is_zero(L):
            forms.check_form(L, name, assembler.mesh.V, 1)
            with assembler.monitor.phase("assembly"):
                self._form = FollowedForm(assembler, L)

    def update(self) -> dict[int, np.ndarray]:
        """The parts for the form's current data."""
        with self._assembler.monitor.phase("assembly"):
            if self._form and (chosen := self._form.changes()).any():
                new = self._form.vectors(chosen)
                if self._assembler.mesh.is_anywhere(not all(np.isfinite(v).all() for v in new.values())):
                    raise ValueError(NOT_FINITE_MESSAGE.format(name=self._name))
                self.parts = {T: part for T, part in self.parts.items() if not chosen[T]} | new
                self._form.settle()
        return self.parts

    def vector(self) -> np.ndarray:
        """The broken vector for the form's current data."""
        return whole(self._assembler.mesh, self.update())


def whole(mesh: Decomposition, parts: dict[int, np.ndarray]) -> np.ndarray:
    """A broken vector from its parts on some subdomains."""
    vector = np.zeros(len(mesh.dofs))
    for T, part in parts.items():
        vector[mesh.dofs_of(T)] = part
    return vector


def in_parts(mesh: Decomposition, vector: np.ndarray) -> dict[int, np.ndarray]:
    """A broken vector on the subdomains where it is not zero."""
    return {T: vector[mesh.dofs_of(T)].copy() for T in mesh.subdomains_where(vector != 0).tolist()}
