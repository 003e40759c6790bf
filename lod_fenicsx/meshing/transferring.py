"""Moving a coefficient between meshes that have nothing in common but the domain."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI

from ..runtime.parallel import Route, collective
from .building import at_centroids, cellwise_function
from .cells import bounding_boxes, locate, overhang, require_supported
from .mapping import TOLERANCE
from .sampling import centroids, values_at_points


def transfer(coefficient: ufl.core.expr.Expr, mesh: Mesh, *, outside: float | None = None) -> fem.Function:
    """A DG0 Function on `mesh` with the values, at its centroids, of a coefficient on another mesh.

    A UFL expression is first taken at the centroids of its own mesh. A centroid that the other mesh does
    not cover is an error, or gets the value `outside`, times the identity for a tensor.
    """
    source = _as_function(coefficient)
    source_mesh, shape = source.function_space.mesh, source.ufl_shape
    require_supported(mesh)
    require_supported(source_mesh)
    if source_mesh.geometry.dim != mesh.geometry.dim:
        raise ValueError(
            f"Cannot transfer from a {source_mesh.geometry.dim}D to a {mesh.geometry.dim}D mesh."
        )
    if MPI.Comm.Compare(mesh.comm, source_mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("The two meshes lie on different ranks. Make both on one communicator.")

    middles = centroids(mesh)
    values, found = _evaluate(source, middles)
    with collective(mesh.comm):
        if outside is not None:
            values[~found] = outside * np.eye(*shape) if len(shape) == 2 else outside
        elif not found.all():
            raise ValueError(
                f"The coefficient's mesh does not cover the centroid {middles[~found][0].tolist()}. "
                "Mesh the same domain, or give such cells a value with outside=."
            )
    return cellwise_function(mesh, values, source.name)


def _as_function(coefficient: ufl.core.expr.Expr) -> fem.Function:
    if isinstance(coefficient, fem.Function):
        return coefficient
    domains = ufl.domain.extract_domains(coefficient) if isinstance(coefficient, ufl.core.expr.Expr) else []
    if len(domains) != 1:
        raise ValueError(
            "The coefficient must be a Function or a UFL expression on one mesh. "
            "For an array, use coefficient_from_array."
        )
    (domain,) = domains
    return at_centroids(coefficient, Mesh(domain.ufl_cargo(), domain), "coefficient")


def _evaluate(function: fem.Function, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values at this rank's points, and which of them lie in the mesh."""
    mesh = function.function_space.mesh
    asked, reach = [], overhang(mesh)
    for lower, upper in bounding_boxes(mesh):
        padding = reach + TOLERANCE * (upper - lower).max(initial=0)
        asked.append(np.flatnonzero(((lower - padding <= points) & (points <= upper + padding)).all(axis=1)))
    rows = np.concatenate(asked)
    route = Route(mesh.comm, np.repeat(np.arange(mesh.comm.size), [len(each) for each in asked]))

    function.x.scatter_forward()
    received = route.send(points[rows])
    answers = np.zeros((len(received), *function.ufl_shape))
    with collective(mesh.comm):
        cells, reference, priority = locate(mesh, received)
        held = priority > -np.inf
        answers[held] = values_at_points(function, cells[held], reference[held], received[held])
    answers, priority = route.reply(answers), route.reply(priority)

    highest = np.full(len(points), -np.inf)
    np.maximum.at(highest, rows, priority)
    best = priority == highest[rows]
    values = np.zeros((len(points), *function.ufl_shape))
    values[rows[best]] = answers[best]
    return values, highest > -np.inf
