"""Element matrices and vectors, from the kernels that DOLFINx compiled for a form."""

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from ..runtime.compiled import call, compiled
from ..runtime.parallel import Route

type Integral = tuple[fem.IntegralType, int]

# The metadata of a form's only `dx` integral, if all cells are translates of each other with their vertices
# in one order, and the integrand is linear in its Functions. Then each tensor is a combination of a few.
VOXELS = {"voxels": True}


class Elements:
    """The tensor of a form on each fine cell, with its boundary facets, in the order of `V.dofmap`.

    DOLFINx only returns their sum, but a_T and L_T need them apart. A user may list facets of ghost cells,
    and what those add goes to the cell's owner. All calls are collective.
    """

    def __init__(self, form: fem.Form, V: fem.FunctionSpace, nodes: np.ndarray, is_on_voxels: bool) -> None:
        """`nodes` is the geometry's dofmap."""
        self._form, self._mesh, self._is_on_voxels = form, V.mesh, is_on_voxels
        self._size = V.dofmap.list.shape[1] * V.dofmap.index_map_bs
        self._cell_map = V.mesh.topology.index_map(V.mesh.topology.dim)
        self._geometry = V.mesh.geometry.x, nodes
        self._constants = np.zeros(0)
        self._coefficients: dict[Integral, np.ndarray] = {}
        self._ghosts = np.zeros(0, np.int32)
        self._route: Route | None = None
        permutations: np.ndarray = np.zeros(0, np.uint8)
        if form._cpp_object.needs_facet_permutations:
            V.mesh.topology.create_entity_permutations()
            permutations = V.mesh.topology.get_facet_permutations().copy()
        self._permutations = permutations.reshape(-1, V.mesh.ufl_cell().num_facets)

    def read(self) -> np.ndarray:
        """Take the current values of the form's data, and tell on which owned cells they have changed."""
        constants = np.array(fem.pack_constants(self._form), float)
        coefficients = fem.pack_coefficients(self._form)
        is_first, count = not self._coefficients, self._cell_map.size_local
        changed = np.full(count + self._cell_map.num_ghosts, not np.array_equal(constants, self._constants))
        if is_first:
            changed[:] = True
            self._domains = {integral: self._domain(*integral) for integral in coefficients}
            self._find_ghosts([entities[:, 0] for entities, _ in self._domains.values()])
        else:
            for integral, values in coefficients.items():
                rows = np.flatnonzero(values != self._coefficients[integral]) // max(1, values.shape[1])
                changed[self._domains[integral][0][rows, 0]] = True
        if self._route:
            changed[self._receivers[self._route.send(changed[self._ghosts])]] = True
        self._constants, self._coefficients = constants, coefficients
        if self._is_on_voxels:
            self._unit_tensors = self._tabulate_units()
        return changed[:count]

    def tensors(self, cells: np.ndarray) -> np.ndarray:
        """Those of some owned cells, for the values last read."""
        shape = len(cells), *[self._size] * self._form.rank
        if self._is_on_voxels:
            (values,) = self._coefficients.values()
            return (values[cells] @ self._unit_tensors).reshape(shape)
        tensors = self._tabulate(np.concatenate([cells, self._ghosts]), self._coefficients)
        if self._route:
            received = self._route.send(tensors[len(cells) :])
            is_wanted, order = np.isin(self._receivers, cells), cells.argsort()
            rows = order[cells.searchsorted(self._receivers[is_wanted], sorter=order)]
            np.add.at(tensors, rows, received[is_wanted])
        return tensors[: len(cells)].reshape(shape)

    def _tabulate(self, cells: np.ndarray, coefficients: dict[Integral, np.ndarray]) -> np.ndarray:
        form, ufcx = self._form, self._form.ufcx_form
        tensors = np.zeros((len(cells), self._size**form.rank))
        for (kind, number), values in coefficients.items():
            integral = ufcx.form_integrals[ufcx.form_integral_offsets[kind.value] + number]
            kernel = int(form.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64))
            data = values, self._constants, *self._geometry, self._permutations
            _tabulate(kernel, cells, *self._domains[kind, number], *data, tensors)
        return tensors

    def _tabulate_units(self) -> np.ndarray:
        """A row for each value that a voxel's tensor depends on, with the tensor for a 1 in it."""
        ((integral, values),) = self._coefficients.items()
        first = np.zeros(min(1, len(values)), np.int32)
        rows = [self._tabulate(first, {integral: unit[None]}).sum(axis=0) for unit in np.eye(values.shape[1])]
        return np.reshape(rows, (-1, self._size**self._form.rank))

    def _find_ghosts(self, domains: list[np.ndarray]) -> None:
        comm, count = self._mesh.comm, self._cell_map.size_local
        self._ghosts = np.unique(
            np.concatenate([self._ghosts, *(cells[cells >= count] for cells in domains)])
        )
        if comm.allreduce(len(self._ghosts) > 0, MPI.LOR):
            numbers = self._cell_map.ghosts[self._ghosts - count]
            self._route, self._receivers = Route.to_owners(comm, numbers, count)

    def _domain(self, kind: fem.IntegralType, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows of a cell, or of a cell and one of its facets; and their order by cells."""
        entities = self._form._cpp_object.domains(kind, number)
        entities = (entities[:, None] if entities.ndim == 1 else entities).copy()
        return entities, np.argsort(entities[:, 0], kind="stable").astype(np.int32)


@compiled
def _first_entity(entities: np.ndarray, order: np.ndarray, cell: int) -> int:
    """Where a cell's entities begin in the order. In an integral over all cells, that is its own number."""
    if 0 < cell < len(order) and entities[order[cell - 1], 0] < cell <= entities[order[cell], 0]:
        return cell
    low, top = 0, len(order)
    while low < top:
        middle = (low + top) // 2
        low, top = (middle + 1, top) if entities[order[middle], 0] < cell else (low, middle)
    return low


@compiled
def _tabulate(
    kernel: int,
    cells: np.ndarray,
    entities: np.ndarray,
    order: np.ndarray,
    coefficients: np.ndarray,
    constants: np.ndarray,
    x: np.ndarray,
    geometry: np.ndarray,
    permutations: np.ndarray,
    tensors: np.ndarray,
) -> np.ndarray:
    corners = np.empty((geometry.shape[1], 3))
    facet = np.zeros(1, np.int32)
    permutation = np.zeros(1, np.uint8)
    for row, cell in enumerate(cells):
        for k in range(_first_entity(entities, order, cell), len(order)):
            e = order[k]
            if entities[e, 0] != cell:
                break
            for v in range(geometry.shape[1]):
                for a in range(3):
                    corners[v, a] = x[geometry[cell, v], a]
            if entities.shape[1] > 1:
                facet[0] = entities[e, 1]
                permutation[0] = permutations[cell, facet[0]] if len(permutations) else 0
            tensor = tensors.ctypes.data + np.uint64(row * tensors.strides[0])
            values = coefficients.ctypes.data + np.uint64(e * coefficients.strides[0])
            where = (corners.ctypes.data, facet.ctypes.data, permutation.ctypes.data, np.uint64(0))
            call(kernel, (tensor, values, constants.ctypes.data) + where)
    return corners  # Used last, so that it outlives the calls that know it by address only.
