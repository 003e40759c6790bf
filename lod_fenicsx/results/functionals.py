"""Point values and boundary flows as functionals: set up once, and then a dot product for each solution."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy import sparse

from ..fine.forms import check_space, fixed_dofs, is_zero
from ..meshing.cells import locate, require_straight
from ..runtime.parallel import collective


@dataclass(frozen=True)
class Functionals:
    """Linear functionals on V. Their values are the sum over the ranks of `rows @ u`.

    `rows` has a column for each local dof, ghosts included.
    """

    V: fem.FunctionSpace
    rows: sparse.csr_array

    def __call__(self, u: fem.Function) -> np.ndarray:
        """Indexed [functional], and then by the components of u if it has any."""
        u.x.scatter_forward()
        local = self.rows @ u.x.array.reshape(-1, self.V.dofmap.index_map_bs)
        return self.V.mesh.comm.allreduce(local).reshape(-1, *u.ufl_shape)

    def vector(self, weights: np.ndarray) -> la.Vector:
        """The linear part of a weighted sum of the functionals, assembled like a load vector."""
        vector = la.vector(self.V.dofmap.index_map)
        vector.array[:] = weights @ self.rows
        return _accumulate(vector)


def point_functionals(V: fem.FunctionSpace, points: ArrayLike) -> Functionals:
    """u ↦ u(p), for each row p of `points`. Every rank passes the same points."""
    mesh, comm = V.mesh, V.mesh.comm
    require_straight(mesh)
    element = V.ufl_element()
    if element.is_mixed or element.is_symmetric or element.family_name != "P":
        raise ValueError("Point values need a Lagrange or DG space without symmetry. Interpolate into one.")
    with collective(comm):
        x = _point_rows(points, mesh.geometry.dim)
    if comm.allreduce(not np.array_equal(x, comm.bcast(x)), MPI.LOR):
        raise ValueError("The ranks passed different points. Pass the same points on every rank.")

    cells, reference, priority = locate(mesh, x)
    highest = priority.copy()
    comm.Allreduce(MPI.IN_PLACE, highest, MPI.MAX)
    if np.isinf(highest).any():
        raise ValueError(
            f"The point {x[np.isinf(highest)][0].tolist()} lies outside the mesh. Move it inside."
        )
    owner = np.where(priority == highest, comm.rank, comm.size)
    comm.Allreduce(MPI.IN_PLACE, owner, MPI.MIN)
    mine = np.flatnonzero(owner == comm.rank)

    dofs = V.dofmap.list[cells[mine]]
    weights = element.basix_element.tabulate(0, reference[mine])[0, :, :, 0]
    shape = len(x), V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts
    rows = sparse.csr_array((weights.ravel(), (mine.repeat(dofs.shape[1]), dofs.ravel())), shape)
    return Functionals(V, rows)


def _point_rows(points: ArrayLike, dim: int) -> np.ndarray:
    x = np.asarray(points, float)
    if x.ndim < 2:
        x = x.reshape(-1, 1) if dim == 1 or x.size == 0 else x.reshape(1, -1)
    if x.size and (x.ndim != 2 or x.shape[1] not in (dim, 3) or x[:, dim:].any() or not np.isfinite(x).all()):
        raise ValueError(
            f"points must have a row of {dim} finite coordinates for each point, not {points!r}."
        )
    return x[:, :dim].reshape(-1, dim)


class FlowFunctional:
    """The outward flow of `boundary_flow`, for the present coefficient: `linear` at u, plus `offset(L)`.

    `share` is the test function of the residual: the part of each Dirichlet dof that the flow counts.
    `linear` is the sum of the linear forms `robin_terms`, less a(·, share).
    """

    def __init__(
        self,
        a: ufl.Form,
        through: MeshTags | fem.DirichletBC,
        tag: int | Sequence[int] | None,
        bcs: Sequence[fem.DirichletBC],
    ) -> None:
        if len(a.arguments()) != 2:
            raise ValueError("Pass the bilinear form a first and the linear form L second, as UFL forms.")
        v, u = a.arguments()
        V = v.ufl_function_space()
        check_space(V)

        self._dirichlet, on_dirichlet = _dirichlet_boundary(V, bcs)
        self.share, self._one = fem.Function(V), fem.Function(V)
        self._one.x.array[:] = 1
        if isinstance(through, fem.DirichletBC):
            if tag is not None or not any(through is bc for bc in bcs):
                raise ValueError("For the flow through a Dirichlet condition, pass one of bcs, and no tag.")
            facets = self._dirichlet[:0]
            count = sum(fixed_dofs(V, [bc]) for bc in bcs)
            self.share.x.array[:] = fixed_dofs(V, [through]) / np.maximum(count, 1)
        else:
            facets = _tagged_facets(V.mesh, through, tag)
            part, whole = _areas(V, np.intersect1d(facets, self._dirichlet)), _areas(V, self._dirichlet)
            self.share.x.array[on_dirichlet] = part[on_dirichlet] / whole[on_dirichlet]
        self._natural = np.setdiff1d(facets, self._dirichlet)
        whole, *self.robin_terms = (ufl.replace(form, {v: test, u: v}) for _, form, test in self._terms(a))
        row = sum(_assemble(form, V) for form in self.robin_terms) - _assemble(whole, V)
        self.linear = Functionals(V, sparse.csr_array(np.atleast_2d(row)))

    def offset(self, L: ufl.Form) -> float:
        if is_zero(L):
            return 0.0
        if len(L.arguments()) != 1:
            raise ValueError("Pass the bilinear form a first and the linear form L second, as UFL forms.")
        V = self.linear.V
        return V.mesh.comm.allreduce(
            sum(sign * _assemble(form, V) @ test.x.array for sign, form, test in self._terms(L))
        )

    def _terms(self, form: ufl.Form) -> list[tuple[int, ufl.Form, fem.Function]]:
        """Neumann and Robin terms state their own flow, except where a Dirichlet condition overrides them."""
        mesh = self.share.function_space.mesh
        return [
            (1, form, self.share),
            (-1, _on_facets(form, mesh, self._dirichlet), self.share),
            (-1, _on_facets(form, mesh, self._natural), self._one),
        ]


def _assemble(form: ufl.Form, V: fem.FunctionSpace) -> np.ndarray:
    """This rank's contributions to a linear form, which may be empty."""
    vector = la.vector(V.dofmap.index_map)
    if isinstance(form, ufl.Form) and not form.empty():
        fem.assemble_vector(vector.array, fem.form(form))
    return vector.array


def _accumulate(vector: la.Vector) -> la.Vector:
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector


def _boundary(mesh: Mesh) -> np.ndarray:
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return exterior_facet_indices(mesh.topology)


def _tagged_facets(mesh: Mesh, tags: MeshTags, tag: int | Sequence[int] | None) -> np.ndarray:
    dim = mesh.topology.dim - 1
    if not isinstance(tags, MeshTags) or tags.topology is not mesh.topology._cpp_object or tags.dim != dim:
        raise ValueError(
            "Pass facet tags of the solution's own mesh, or a DirichletBC. refine carries tags over."
        )
    known = sorted(set().union(*mesh.comm.allgather(np.unique(tags.values).tolist())))
    if tag is None or not np.isin(tag, known).all():
        raise ValueError(f"No facet has the tag {tag}. Choose from {known}.")
    boundary = _boundary(mesh)
    facets = tags.indices[
        np.isin(tags.values, tag) & (tags.indices < mesh.topology.index_map(dim).size_local)
    ]
    if mesh.comm.allreduce(not np.isin(facets, boundary).all(), MPI.LOR):
        raise ValueError(
            f"The tag {tag} marks facets inside the domain, where no direction is outward. "
            "If they carry a Dirichlet condition, pass that in place of the tags."
        )
    return facets


def _cells_and_sides(mesh: Mesh, facets: np.ndarray) -> np.ndarray:
    """Boundary facets as DOLFINx integrates over them: a cell and the facet's number in it, flattened."""
    return fem.compute_integration_domains(fem.IntegralType.exterior_facet, mesh.topology, facets)


def _dirichlet_boundary(
    V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]
) -> tuple[np.ndarray, np.ndarray]:
    """The boundary facets whose dofs are all fixed, and which dofs lie on such a facet of any rank."""
    boundary = _boundary(V.mesh)
    cells, sides = _cells_and_sides(V.mesh, boundary).reshape(-1, 2).T
    side_dofs = np.array(V.ufl_element().entity_closure_dofs[V.mesh.topology.dim - 1])
    dofs = V.dofmap.list[cells[:, None], side_dofs[sides]]
    dirichlet = fixed_dofs(V, bcs)[dofs].all(axis=1)
    touched = la.vector(V.dofmap.index_map)
    touched.array[dofs[dirichlet]] = 1
    return boundary[dirichlet], _accumulate(touched).array > 0


def _areas(V: fem.FunctionSpace, facets: np.ndarray) -> np.ndarray:
    """The integral of each hat over these facets."""
    ds = ufl.ds(1, domain=V.mesh, subdomain_data=[(1, _cells_and_sides(V.mesh, facets))])
    return _accumulate(fem.assemble_vector(fem.form(ufl.TestFunction(V) * ds))).array


def _on_facets(form: ufl.Form, mesh: Mesh, facets: np.ndarray) -> ufl.Form:
    """The `ds` terms of a form, cut down to these facets."""
    integrals = form.integrals_by_type("exterior_facet") if isinstance(form, ufl.Form) else ()
    pairs = _cells_and_sides(mesh, facets).reshape(-1, 2)
    domains = []
    for number, integral in enumerate(integrals):
        ids, data = integral.subdomain_id(), integral.subdomain_data()
        if ids == "everywhere":
            kept = np.ones(len(facets), bool)
        elif isinstance(data, MeshTags):
            kept = np.isin(facets, data.indices[np.isin(data.values, ids)])
        else:
            listed = {
                tuple(p) for i, some in data or () if np.isin(i, ids) for p in np.reshape(some, (-1, 2))
            }
            kept = np.array([tuple(pair) in listed for pair in pairs], bool)
        domains.append((number, pairs[kept].ravel()))
    return ufl.Form(
        [each.reconstruct(subdomain_id=i, subdomain_data=domains) for i, each in enumerate(integrals)]
    )
