"""A flux that balances the load in every cell."""

from collections.abc import Sequence

import basix
import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from mpi4py import MPI

from ..fine.forms import check_form, is_zero
from ..fine.spaces import fixed_dofs, renumbered
from ..meshing.cells import cell_corners, hats, mesh_of, require_straight
from ..runtime.parallel import warn
from .balancing import Facets, balanced
from .budgets import Budgets
from .vectors import accumulate

WELL_RESISTANCE = 1e-3  # Of its own, in a cell whose dofs are all fixed: u says nothing of the flow there.
UNEXPLAINED = 0.1  # The share of all flows that a solution may make or lose at its free dofs


def conservative_flux(
    a: ufl.Form, L: ufl.Form, uh: fem.Function, *, bcs: Sequence[fem.DirichletBC] = ()
) -> fem.Function:
    """A flux close to −A∇u, whose outflow from each cell is the load there, less any reaction term.

    `uh` is any solution, fine or multiscale, of a scalar problem of degree 1. The result is a Raviart–Thomas
    Function of the lowest order, or in 1D a Lagrange Function of degree 1. It balances to 1e-10 of the
    largest flow through a facet, and meets Neumann conditions exactly.

    A point source counts for the cells at its vertex. So does the flow into a Dirichlet dof that lies on no
    Dirichlet facet of the boundary, such as a well's.

    Pass all of the problem's `bcs`: it warns if uh does not fit them. If all sources are rates and nothing
    is fixed, the flux follows from the forms alone, and hardly depends on uh.
    """
    _check(a, L, uh)
    V = a.arguments()[0].ufl_function_space()
    mesh, is_fixed = V.mesh, fixed_dofs(V, bcs)
    uh = renumbered(uh, "uh", V)
    budgets, facets = Budgets(a, L, uh), Facets(mesh)
    normals, volumes = _normals_and_volumes(mesh)
    dofs = V.dofmap.list[: len(volumes)]
    facet_dofs = dofs[:, V.ufl_element().entity_closure_dofs[mesh.topology.dim - 1]]
    is_outer = facets.neighbours < 0
    is_dirichlet = is_outer & is_fixed[facet_dofs].all(axis=2)
    at_well = (is_fixed & (_sum_at_dofs(V, facet_dofs[is_dirichlet], 1.0) == 0))[dofs]
    in_well = is_fixed[dofs].all(axis=1) & at_well.any(axis=1)

    # Between its middle and each facet, a cell has a resistance and an opinion on the flow.
    across = np.einsum("cfi,cij,cfj->cf", normals, budgets.conductivities(), normals, optimize=True)
    opinions = np.einsum("cfi,ci->cf", normals, budgets.fluxes()) / volumes[:, None]
    if mesh.comm.allreduce(not ((across > 0).all() and np.isfinite(across + opinions).all()), MPI.LOR):
        raise ValueError("The coefficient must be positive and finite in every cell, and uh finite.")
    resistances = volumes[:, None] ** 2 / (2 * across)
    resistances[in_well] *= WELL_RESISTANCE

    residual = budgets.at_dofs("cell", "exterior_facet", "vertex")

    # The mean of the two opinions, weighted by resistance, trusts the cell that conducts less.
    conductances = 1 / facets.summed(resistances)
    outflows = conductances * facets.difference(resistances * opinions)

    # A Robin condition is one more resistance with an opinion, and a Neumann condition an infinite one.
    is_natural = is_outer & ~is_dirichlet
    stated, transfers = budgets.outflows(), budgets.transfers().clip(0)
    in_series = transfers / (1 + transfers * resistances)
    conductances[is_natural] = in_series[is_natural]
    outflows[is_natural] = (stated + in_series * resistances * (opinions - stated))[is_natural]

    strengths = (1 / resistances).sum(axis=1)
    shares = _shares(V, strengths)
    sources = budgets.sources() + (shares * budgets.at_dofs("vertex")[dofs]).sum(axis=1)
    supply, energy = abs(sources).sum() + abs(stated).sum(), (resistances * opinions**2).sum()
    _warn_if_unsolved(uh, residual, is_fixed, supply, energy)
    leaks = np.zeros(len(volumes))
    if mesh.comm.allreduce(bool(at_well.any()), MPI.LOR):
        # A well takes its residual from the cells that lie within it, or else from those around it.
        has_inside = _sum_at_dofs(V, dofs[in_well], 1.0)[dofs] > 0
        shares = at_well * np.where(has_inside, _shares(V, strengths * in_well), shares)
        sources -= (shares * residual[dofs]).sum(axis=1)
        leaks = strengths * shares.sum(axis=1)

    return _with_outflows(mesh, balanced(facets, outflows, conductances, sources, leaks, volumes))


def _check(a: ufl.Form, L: ufl.Form, uh: fem.Function) -> None:
    mesh, element = mesh_of(uh, "uh"), uh.ufl_element()
    require_straight(mesh)
    if uh.ufl_shape or element.degree != 1 or element.discontinuous or element.family_name != "P":
        raise ValueError('conservative_flux needs a solution on the scalar space ("Lagrange", 1).')
    if mesh.topology.dim == 1 < mesh.geometry.dim:
        raise ValueError("conservative_flux needs intervals to lie on a line, with one coordinate.")
    check_form(a, "a", uh.function_space, 2)
    if not is_zero(L):
        check_form(L, "L", uh.function_space, 1)


def _warn_if_unsolved(
    uh: fem.Function, residual: np.ndarray, is_fixed: np.ndarray, supply: float, energy: float
) -> None:
    """A forgotten condition leaves its flow in the residual at dofs that count as free.

    The residual of a multiscale solution is not small either, but it cancels in sums with smooth weights.
    """
    comm, own = uh.function_space.mesh.comm, slice(uh.function_space.dofmap.index_map.size_local)
    u, residual, is_free = uh.x.array[own], residual[own], ~is_fixed[own]
    low, top = comm.allreduce(u.min(initial=np.inf), MPI.MIN), comm.allreduce(u.max(initial=-np.inf), MPI.MAX)
    if top - low <= 1e-9 * max(top, -low):
        return
    weights = np.array([np.ones(len(u)), (2 * u - low - top) / (top - low)])
    unexplained = abs(comm.allreduce(weights @ (residual * is_free))).max()
    flows = comm.allreduce(abs(residual[~is_free]).sum() + supply + energy / (top - low))
    if unexplained > UNEXPLAINED * flows:
        warn(
            f"uh is far from a solution: it makes or loses a flow of {unexplained:.3g} where the "
            "problem allows none, so the flux is far from −A∇u. Pass all Dirichlet conditions as `bcs`."
        )


def _normals_and_volumes(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The integral of the outward normal over each facet, indexed [cell, facet, axis], and the volumes."""
    cell, dim = mesh.basix_cell(), mesh.topology.dim
    corners = cell_corners(mesh)
    corners = (corners - corners[0]).transpose(1, 2, 0)
    middles = basix.geometry(cell)[basix.topology(cell)[dim - 1]].mean(axis=1)
    reference = basix.cell.facet_outward_normals(cell)
    if dim > 1:
        edges = basix.cell.facet_jacobians(cell)
        areas = basix.cell.facet_reference_volumes(cell) * np.sqrt(np.linalg.det(edges.mT @ edges))
        reference *= areas[:, None]
    normals = []
    # Nanson's formula. Its product is linear on a facet, so the middle gives the mean.
    for slopes, normal in zip(hats(mesh, middles, 1)[1:].transpose(1, 2, 0), reference):
        normals.append(_cofactors(corners @ slopes) @ normal)
    space = fem.functionspace(mesh, ("DG", 0))
    volumes = fem.assemble_vector(fem.form(ufl.TestFunction(space) * ufl.dx)).array
    return np.stack(normals, axis=1), volumes[space.dofmap.list[: len(corners), 0]]


def _cofactors(jacobians: np.ndarray) -> np.ndarray:
    """|det J| J⁻ᵀ, also for a surface."""
    metric = jacobians.mT @ jacobians
    return np.sqrt(np.linalg.det(metric))[:, None, None] * jacobians @ np.linalg.inv(metric)


def _sum_at_dofs(V: fem.FunctionSpace, dofs: np.ndarray, values: np.ndarray | float) -> np.ndarray:
    """Over all ranks, for each local dof."""
    sums = la.vector(V.dofmap.index_map)
    sums.array[:] = np.bincount(dofs.ravel(), np.broadcast_to(values, dofs.shape).ravel(), len(sums.array))
    return accumulate(sums).array


def _shares(V: fem.FunctionSpace, weights: np.ndarray) -> np.ndarray:
    """Each cell's share of each of its dofs, among the cells there."""
    dofs = V.dofmap.list[: len(weights)]
    totals = _sum_at_dofs(V, dofs, weights[:, None])[dofs]
    return weights[:, None] / np.where(totals > 0, totals, 1)


def _with_outflows(mesh: Mesh, outflows: np.ndarray) -> fem.Function:
    """The Function with these flows out of the owned cells, indexed [cell, facet]."""
    dim, cells = mesh.topology.dim, np.arange(len(outflows))
    # DOLFINx does not orient the cells of a surface, so each keeps its own dofs there.
    element = basix.ufl.element(
        "Lagrange" if dim == 1 else "RT", mesh.basix_cell(), 1, discontinuous=dim < mesh.geometry.dim
    )
    space, constants = fem.functionspace(mesh, element), fem.functionspace(mesh, ("DG", 0))
    shape = ufl.TrialFunction(space)
    divergence = (shape.dx(0) if dim == 1 else ufl.div(shape)) * ufl.TestFunction(constants) * ufl.dx
    # Each facet has one dof, which is its flow up to a factor and a sign.
    dofs = space.dofmap.list[cells]
    matrix = fem.assemble_matrix(fem.form(divergence)).to_scipy(ghosted=True)
    rows = sp.csr_array(matrix)[constants.dofmap.list[cells, 0]]
    columns, entries = rows.indices.reshape(dofs.shape), rows.data.reshape(dofs.shape)
    unit_outflows = np.einsum("cfe,ce->cf", dofs[:, :, None] == columns[:, None], entries)
    flux = fem.Function(space, name="flux")
    flux.x.array[:] = _sum_at_dofs(space, dofs, outflows / unit_outflows) / _sum_at_dofs(space, dofs, 1.0)
    return flux
