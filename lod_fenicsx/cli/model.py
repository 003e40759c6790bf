"""The problem that a command line describes, and the answers that a solution gives."""

import warnings
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, entities_to_geometry, exterior_facet_indices

from .. import LinearProblem, boundary_flow, conservative_flux
from ..meshing.cells import bounding_box, is_curved
from .console import Report

FLAT, NEARLY_FLAT = 0.01, 0.1  # Of a cell's size: how far a facet may lie from the face that it is part of


@dataclass
class Diffusion:
    """-div(A grad u) = f. It starts without a load, and with a boundary that lets nothing through."""

    coarse_mesh: Mesh | None
    coefficient: fem.Function
    high_from: float | None = None
    bcs: list[fem.DirichletBC] = field(default_factory=list)
    outlets: dict[str, tuple[fem.DirichletBC | MeshTags, int | None]] = field(default_factory=dict)
    flow_axis: int | None = None
    blocks: MeshTags | None = None  # A field's coarse cells, as labels of the fine ones
    section: list[int] | None = None  # The axes of the plane that pictures show

    def __post_init__(self) -> None:
        self.mesh = self.coefficient.function_space.mesh
        self.dim = self.mesh.topology.dim
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        self.V = fem.functionspace(self.mesh, ("Lagrange", 2 if is_curved(self.mesh) else 1))
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.a = ufl.inner(self.coefficient * ufl.grad(self.u), ufl.grad(self.v)) * ufl.dx
        self.L = fem.Constant(self.mesh, 0.0) * self.v * ufl.dx
        self.lower, self.upper = bounding_box(self.mesh)

    def fix(self, facets: np.ndarray, value: float) -> fem.DirichletBC:
        dofs = fem.locate_dofs_topological(self.V, self.dim - 1, facets)
        self.bcs.append(fem.dirichletbc(float(value), dofs, self.V))
        return self.bcs[-1]

    def drive_flow(self, axis: int, ends: list[np.ndarray]) -> None:
        """Set u = 1 and u = 0 on the facets at the two ends of an axis."""
        self.fix(ends[0], 1)
        self.fix(ends[1], 0)
        sides = self.upper - self.lower
        self.flow_axis = axis
        self.shape_factor = sides[axis] ** 2 / sides.prod()  # The length over the cross-section

    def answers(self, uh: fem.Function, problem: LinearProblem | None = None) -> Report:
        """Without the multiscale problem, uh is taken for the fine solution."""
        flow = problem.boundary_flow if problem else partial(boundary_flow, self.a, self.L, uh, bcs=self.bcs)
        energy = self._integral(ufl.replace(self.a, {self.u: uh, self.v: uh}))
        if self.flow_axis is not None:
            return {"effective_conductivity": float(energy * self.shape_factor)}
        return {
            "energy": float(energy),
            "solution_range": value_range(self.mesh, uh.x.array),
            "outflow": {name: flow(*outlet) for name, outlet in self.outlets.items()},
        }

    def lower_bound(self, uh: fem.Function) -> float:
        """On the effective conductivity: the true flux dissipates least of all that carry its flow."""
        if is_curved(self.mesh):
            raise ValueError("It needs straight cells.")
        flux, A = conservative_flux(self.a, self.L, uh, bcs=self.bcs), self.coefficient
        flux = flux if self.dim > 1 else ufl.as_vector([flux])
        resistivity = ufl.inv(A) if A.ufl_shape else 1 / A
        carried = self._integral(flux[self.flow_axis] * ufl.dx)
        dissipation = self._integral(ufl.inner(resistivity * flux, flux) * ufl.dx(degree=4))
        return float(carried**2 / dissipation / (self.upper - self.lower).prod()) if dissipation else 0.0

    def _integral(self, form: ufl.Form) -> float:
        return self.mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))


def end_facets(mesh: Mesh, axis: int) -> list[np.ndarray]:
    """Those that `--flow` holds."""
    ends = face_facets(mesh, axis, "give --dirichlet on its group")
    for facets, corner in zip(ends, bounding_box(mesh)):
        if not mesh.comm.allreduce(len(facets)):
            raise ValueError(
                f"the mesh has no flat face at {'xyz'[axis]} = {corner[axis]:g} for --flow; "
                "give --dirichlet, --neumann or --robin"
            )
    return ends


def face_facets(mesh: Mesh, axis: int, remedy: str) -> list[np.ndarray]:
    """Those on the two faces of the bounding box across an axis."""
    dim, x, ends = mesh.topology.dim, mesh.geometry.x, []
    mesh.topology.create_connectivity(dim - 1, dim)
    facets, to_cells = exterior_facet_indices(mesh.topology), mesh.topology.connectivity(dim - 1, dim)
    on_facets = x[entities_to_geometry(mesh, dim - 1, facets)]
    sizes = np.ptp(x[mesh.geometry.dofmaps[0][to_cells.array[to_cells.offsets[facets]]], axis], axis=1)
    widths = np.ptp(on_facets, axis=1).max(axis=1)
    is_across = np.ptp(on_facets[..., axis], axis=1) < sizes / 2
    if dim > 1:
        sizes = np.minimum(sizes, widths)
    lower, upper = bounding_box(mesh)
    # Beside very thin cells, rounding cannot be told from a true step.
    doubtful = np.maximum(NEARLY_FLAT * sizes, FLAT * is_across * np.minimum(widths, (upper - lower)[axis]))
    for corner in (lower, upper):
        place = f"{'xyz'[axis]} = {corner[axis]:g}"
        gaps = abs(on_facets[..., axis] - corner[axis]).max(axis=1)
        ends.append(facets[gaps <= FLAT * sizes])
        if count := mesh.comm.allreduce(np.count_nonzero((gaps > FLAT * sizes) & (gaps <= doubtful))):
            warnings.warn(
                f"The face at {place} is not flat: {count:,} facets lie just off it, and let nothing "
                f"through. If they belong to it, {remedy}.",
                stacklevel=1,
            )
    return ends


def value_range(mesh: Mesh, values: np.ndarray) -> list[float]:
    """The least and the largest, over all ranks."""
    low, high = float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))
    return [mesh.comm.allreduce(low, min), mesh.comm.allreduce(high, max)]


def count_cells(mesh: Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_global


def flow_axis(name: str | None, axes: tuple[int, ...]) -> int:
    """Axes are x, y and z in turn. One that the file calls z may be called so still."""
    axis = "xyz".index(name or "x")
    if axis < len(axes):
        if name and axis in axes and axes[axis] != axis:
            warnings.warn(
                f"--flow {name} runs along the file's {'xyz'[axes[axis]]}, since the remaining axes are "
                f"called x and y in turn. For the file's {name}, give --flow {'xyz'[axes.index(axis)]}.",
                stacklevel=1,
            )
        return axis
    if axis in axes:
        return axes.index(axis)
    raise ValueError(f"there is no --flow {name} in {len(axes)}D; give {' or '.join('xy'[: len(axes)])}")
