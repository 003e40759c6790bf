"""Flows and forces through parts of the boundary, as functionals of a solution and its load."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices
from mpi4py import MPI

from ..fine.forms import is_zero, on_space
from ..fine.spaces import check_space, fixed_dofs
from ..meshing.sampling import cell_entries
from .vectors import accumulate, zero_vector

type Compile = Callable[[ufl.Form], fem.Form]

_ORDER = "Pass the bilinear form a first and the linear form L second, as UFL forms."


class FlowFunctional:
    """One component of the outward flow of `boundary_flow`. For a fine solution u, it is

        Σ robin_terms(u) + L(share) − a(u, share) + Σ boundary_terms(L).

    `share` is the test function of the residual: the part of each Dirichlet dof that the flow counts.
    The other terms count what the `ds` terms prescribe on the facets that leave the component free, and
    take back what they add on those that fix it. All of them follow the coefficient.
    """

    def __init__(
        self,
        a: ufl.Form,
        through: MeshTags | fem.DirichletBC,
        tag: int | Sequence[int] | None,
        bcs: Sequence[fem.DirichletBC],
        component: int = 0,
        compile: Compile = fem.form,
    ) -> None:
        if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
            raise ValueError(_ORDER)
        v, u = a.arguments()
        V = v.ufl_function_space()
        check_space(V)
        block = V.dofmap.index_map_bs
        if component not in range(block):
            raise ValueError(f"There is no component {component}. Choose from {list(range(block))}.")
        self._a, self._compile = a, compile

        self.share, unit = fem.Function(V), fem.Function(V)
        unit.x.array[component::block] = 1
        dirichlet, on_dirichlet = _dirichlet_boundary(V, bcs, component)
        if isinstance(through, fem.DirichletBC):
            if tag is not None or not any(through is bc for bc in bcs):
                raise ValueError("For the flow through a Dirichlet condition, pass one of bcs, and no tag.")
            facets = dirichlet[:0]
            count = sum(fixed_dofs(V, [bc]) for bc in bcs)
            self.share.x.array[:] = unit.x.array * fixed_dofs(V, [through]) / np.maximum(count, 1)
        else:
            facets = _tagged_facets(V.mesh, through, tag)
            part = _areas(V, np.intersect1d(facets, dirichlet), compile)
            whole = _areas(V, dirichlet, compile)
            self.share.x.array[on_dirichlet] = part[on_dirichlet] / whole[on_dirichlet]
        self._tests = (dirichlet, self.share), (np.setdiff1d(facets, dirichlet), unit)
        self.robin_terms = [ufl.replace(form, {v: test, u: v}) for form, test in self._surface_terms(a)]

    def __call__(self, uh: fem.Function, L: ufl.Form) -> float:
        """For a solution on the very space of a, with its ghosts up to date."""
        v, u = self._a.arguments()
        whole = ufl.replace(self._a, {v: self.share, u: v})
        robin = sum(self._apply(form, uh) for form in self.robin_terms)
        return robin - self._apply(whole, uh) + self.offset(L)

    def boundary_terms(self, L: ufl.Form) -> list[ufl.Form]:
        """Functionals with `ds` terms only. They mark their facets differently, so compile each alone."""
        if is_zero(L):
            return []
        if not isinstance(L, ufl.Form) or len(L.arguments()) != 1:
            raise ValueError(_ORDER)
        (v,) = L.arguments()
        return [-ufl.replace(form, {v: test}) for form, test in self._surface_terms(L)]

    def offset(self, L: ufl.Form) -> float:
        """The part of the flow that does not depend on the solution: L(share) + Σ boundary_terms(L)."""
        if is_zero(L):
            return 0.0
        own = sum(fem.assemble_scalar(self._compile(form)) for form in self.boundary_terms(L))
        return self._apply(L, self.share) + self.share.function_space.mesh.comm.allreduce(own)

    def _surface_terms(self, form: ufl.Form) -> list[tuple[ufl.Form, fem.Function]]:
        if not form.integrals_by_type("exterior_facet"):
            return []
        mesh = self.share.function_space.mesh
        return [(_on_facets(form, mesh, facets), test) for facets, test in self._tests]

    def _apply(self, form: ufl.Form, function: fem.Function) -> float:
        V = function.function_space
        own = fem.assemble_vector(self._compile(on_space(form, V))).array @ function.x.array
        return float(V.mesh.comm.allreduce(own))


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
    V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC], component: int
) -> tuple[np.ndarray, np.ndarray]:
    """The boundary facets on which a component is fixed, and its entries on such a facet of any rank."""
    boundary = _boundary(V.mesh)
    cells, sides = _cells_and_sides(V.mesh, boundary).reshape(-1, 2).T
    side_dofs = np.array(V.ufl_element().basix_element.entity_closure_dofs[V.mesh.topology.dim - 1])
    entries = np.take_along_axis(cell_entries(V, cells)[..., component], side_dofs[sides], axis=1)
    dirichlet = fixed_dofs(V, bcs)[entries].all(axis=1)
    touched = zero_vector(V)
    touched.array[entries[dirichlet]] = 1
    return boundary[dirichlet], accumulate(touched).array > 0


def _areas(V: fem.FunctionSpace, facets: np.ndarray, compile: Compile) -> np.ndarray:
    """For each entry, a positive weight that grows with the area of those of the facets that it lies on."""
    ds = ufl.ds(1, domain=V.mesh, subdomain_data=[(1, _cells_and_sides(V.mesh, facets))])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if V.ufl_element().degree == 1:
        total = sum(v[index] for index in np.ndindex(v.ufl_shape))
        return accumulate(fem.assemble_vector(compile(total * ds))).array
    # The integral of a basis function may now be zero or negative, but that of its square is not.
    mass = fem.assemble_matrix(compile(ufl.inner(u, v) * ds))
    mass.scatter_reverse()
    areas, diagonal = zero_vector(V), mass.to_scipy().diagonal()
    areas.array[: len(diagonal)] = diagonal
    areas.scatter_forward()
    return areas.array


def _on_facets(form: ufl.Form, mesh: Mesh, facets: np.ndarray) -> ufl.Form:
    """The `ds` terms of a form, cut down to these facets."""
    integrals = form.integrals_by_type("exterior_facet")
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
