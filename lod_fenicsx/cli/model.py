"""The problem that a command line describes, and the answers that a solution gives."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, locate_entities_boundary

from .. import LinearProblem, boundary_flow, conservative_flux
from ..meshing.cells import bounding_box
from .console import Report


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

    def __post_init__(self) -> None:
        self.mesh = self.coefficient.function_space.mesh
        self.dim = self.mesh.topology.dim
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.a = ufl.inner(self.coefficient * ufl.grad(self.u), ufl.grad(self.v)) * ufl.dx
        self.L = fem.Constant(self.mesh, 0.0) * self.v * ufl.dx
        self.lower, self.upper = bounding_box(self.mesh)

    def fix(self, facets: np.ndarray, value: float) -> fem.DirichletBC:
        dofs = fem.locate_dofs_topological(self.V, self.dim - 1, facets)
        self.bcs.append(fem.dirichletbc(float(value), dofs, self.V))
        return self.bcs[-1]

    def drive_flow(self, axis: int) -> None:
        """Set u = 1 and u = 0 on the two faces of the bounding box across an axis."""
        slack = 1e-9 * (self.upper - self.lower)[axis]

        def at(end: float) -> Callable[[np.ndarray], np.ndarray]:
            return lambda x: abs(x[axis] - end) <= slack

        for end, value in ((self.lower[axis], 1), (self.upper[axis], 0)):
            facets = locate_entities_boundary(self.mesh, self.dim - 1, at(end))
            if not self.mesh.comm.allreduce(len(facets)):
                raise ValueError(
                    f"the mesh has no flat face at {'xyz'[axis]} = {end:g} for --flow; "
                    "give --dirichlet, --neumann or --robin"
                )
            self.fix(facets, value)
        self.flow_axis = axis

    def answers(self, uh: fem.Function, problem: LinearProblem | None = None) -> Report:
        """Without the multiscale problem, uh is taken for the fine solution."""
        flow = problem.boundary_flow if problem else partial(boundary_flow, self.a, self.L, uh, bcs=self.bcs)
        energy = self._integral(ufl.replace(self.a, {self.u: uh, self.v: uh}))
        if self.flow_axis is not None:
            sides = self.upper - self.lower
            return {"effective_conductivity": float(energy * sides[self.flow_axis] ** 2 / sides.prod())}
        return {
            "energy": float(energy),
            "solution_range": value_range(self.mesh, uh.x.array),
            "outflow": {name: flow(*outlet) for name, outlet in self.outlets.items()},
        }

    def lower_bound(self, uh: fem.Function) -> float:
        """On the effective conductivity: the true flux dissipates least of all that carry its flow."""
        flux, A = conservative_flux(self.a, self.L, uh, bcs=self.bcs), self.coefficient
        flux = flux if self.dim > 1 else ufl.as_vector([flux])
        resistivity = ufl.inv(A) if A.ufl_shape else 1 / A
        carried = self._integral(flux[self.flow_axis] * ufl.dx)
        dissipation = self._integral(ufl.inner(resistivity * flux, flux) * ufl.dx(degree=4))
        return float(carried**2 / dissipation / (self.upper - self.lower).prod()) if dissipation else 0.0

    def _integral(self, form: ufl.Form) -> float:
        return self.mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))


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
