"""Element matrices and vectors, from the kernels that DOLFINx compiled for a form."""

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from ..runtime.compiled import call, compiled
from ..runtime.parallel import Route


class Elements:
    """The tensor of a form on each fine cell, with its boundary facets, in the order of `V.dofmap`.

    DOLFINx only returns their sum, but a_T and L_T need them apart. A user may list facets of ghost cells,
    and what those add goes to the cell's owner. All calls are collective.
    """

    def __init__(self, form: fem.Form, V: fem.FunctionSpace) -> None:
        self._form, self._mesh = form, V.mesh
        self._size = V.dofmap.list.shape[1] * V.dofmap.index_map_bs
        self._cell_map = V.mesh.topology.index_map(V.mesh.topology.dim)
        self._constants = np.zeros(0)
        self._coefficients: dict[tuple[fem.IntegralType, int], np.ndarray] = {}
        self._ghosts = np.zeros(0, int)
        self._route: Route | None = None

    def read(self) -> np.ndarray:
        """Take the current values of the form's data, and tell on which owned cells they have changed."""
        constants = np.array(fem.pack_constants(self._form), float)
        coefficients = fem.pack_coefficients(self._form)
        is_first, count = not self._coefficients, self._cell_map.size_local
        changed = np.full(count + self._cell_map.num_ghosts, not np.array_equal(constants, self._constants))
        if is_first:
            changed[:] = True
            self._find_ghosts([self._entities(*integral)[:, 0] for integral in coefficients])
        else:
            for integral, values in coefficients.items():
                rows = np.flatnonzero(values != self._coefficients[integral]) // max(1, values.shape[1])
                changed[self._entities(*integral)[rows, 0]] = True
        if self._route:
            changed[self._receivers[self._route.send(changed[self._ghosts])]] = True
        self._constants, self._coefficients = constants, coefficients
        return changed[:count]

    def tensors(self, cells: np.ndarray) -> np.ndarray:
        """Those of some owned cells, for the values last read."""
        form, mesh, ufcx = self._form, self._mesh, self._form.ufcx_form
        geometry = mesh.geometry.x, mesh.geometry.dofmaps[0]
        tensors = np.zeros((len(cells) + len(self._ghosts), self._size**form.rank))
        rows = np.full(len(geometry[1]), -1, np.int32)
        rows[cells], rows[self._ghosts] = np.arange(len(cells)), np.arange(len(cells), len(tensors))
        permutations: np.ndarray = np.zeros(0, np.uint8)
        if form._cpp_object.needs_facet_permutations:
            mesh.topology.create_entity_permutations()
            permutations = mesh.topology.get_facet_permutations().copy()
        permutations = permutations.reshape(-1, mesh.ufl_cell().num_facets)
        for (kind, number), values in self._coefficients.items():
            integral = ufcx.form_integrals[ufcx.form_integral_offsets[kind.value] + number]
            kernel = int(form.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64))
            entities = self._entities(kind, number)
            _tabulate(kernel, entities, values, self._constants, *geometry, permutations, rows, tensors)
        if self._route:
            received, places = self._route.send(tensors[len(cells) :]), rows[self._receivers]
            np.add.at(tensors, places[places >= 0], received[places >= 0])
        return tensors[: len(cells)].reshape(len(cells), *[self._size] * form.rank)

    def _find_ghosts(self, domains: list[np.ndarray]) -> None:
        comm, count = self._mesh.comm, self._cell_map.size_local
        self._ghosts = np.unique(
            np.concatenate([self._ghosts, *(cells[cells >= count] for cells in domains)])
        )
        if comm.allreduce(len(self._ghosts) > 0, MPI.LOR):
            numbers = self._cell_map.ghosts[self._ghosts - count]
            self._route, self._receivers = Route.to_owners(comm, numbers, count)

    def _entities(self, kind: fem.IntegralType, number: int) -> np.ndarray:
        """An integral's domain, as rows of a cell, or of a cell and one of its facets."""
        entities = self._form._cpp_object.domains(kind, number)
        return (entities[:, None] if entities.ndim == 1 else entities).copy()


@compiled
def _tabulate(
    kernel: int,
    entities: np.ndarray,
    coefficients: np.ndarray,
    constants: np.ndarray,
    x: np.ndarray,
    geometry: np.ndarray,
    permutations: np.ndarray,
    rows: np.ndarray,
    tensors: np.ndarray,
) -> np.ndarray:
    corners = np.empty((geometry.shape[1], 3))
    facet = np.zeros(1, np.int32)
    permutation = np.zeros(1, np.uint8)
    for e in range(len(entities)):
        cell = entities[e, 0]
        if rows[cell] < 0:
            continue
        for v in range(geometry.shape[1]):
            for a in range(3):
                corners[v, a] = x[geometry[cell, v], a]
        if entities.shape[1] > 1:
            facet[0] = entities[e, 1]
            permutation[0] = permutations[cell, facet[0]] if len(permutations) else 0
        tensor = tensors.ctypes.data + np.uint64(rows[cell] * tensors.strides[0])
        values = coefficients.ctypes.data + np.uint64(e * coefficients.strides[0])
        where = (corners.ctypes.data, facet.ctypes.data, permutation.ctypes.data, np.uint64(0))
        call(kernel, (tensor, values, constants.ctypes.data) + where)
    return corners  # Used last, so that it outlives the calls that know it by address only.
