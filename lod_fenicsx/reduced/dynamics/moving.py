"""A source that moves, as snapshots of its load. Each is assembled only where the source is."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ...fine.assembler import Assembler, BrokenMatrix
from ...runtime.parallel import collective, warn
from .signals import ascending

LONGEST_JUMP = 0.3  # between two snapshots, in radii


@dataclass(frozen=True)
class MovingSource:
    """An input of a model: a load of a fixed shape that follows a path, such as a laser spot.

    Args:
        density: Gives the load for offsets from the centre, which come indexed [axis, point] as in
            `Function.interpolate`. On a vector space it gives a row for each component.
        path: Gives the centre for a time.
        radius: Beyond this distance from the centre, the load is zero.
        times: Those of the snapshots, between which the load is linear. Keep them within a quarter of the
            radius of each other along the path.
        measure: `ufl.dx` for a load per volume, the default, or `ufl.ds` or a part of it for one per area.
    """

    density: Callable[[np.ndarray], ArrayLike]
    path: Callable[[float], ArrayLike]
    radius: float
    times: ArrayLike
    measure: ufl.Measure | None = None

    def __post_init__(self) -> None:
        if not 0 < self.radius < np.inf:
            raise ValueError(f"radius must be a positive length, not {self.radius!r}.")
        if len(ascending(self.times)) < 2:
            raise ValueError("A moving source needs two or more times.")


def snapshots(assembler: Assembler, source: MovingSource) -> list[dict[int, np.ndarray]]:
    """The load at each of the source's times, in parts. The density is interpolated at the nodes."""
    mesh, mass = assembler.mesh, _mass(assembler, source)
    low, top = (corner[mesh.owned, : mesh.gdim] for corner in mesh.boxes)
    with collective(mesh.comm):
        centres = np.array(
            [np.ravel(source.path(t))[: mesh.gdim] for t in ascending(source.times).tolist()], float
        )
        if centres.shape[1] != mesh.gdim or not np.isfinite(centres).all():
            raise ValueError(f"The path of a moving source must give {mesh.gdim} finite coordinates.")
        found: list[dict[int, np.ndarray]] = [{} for _ in centres]
        for parts, centre in zip(found, centres):
            gaps = abs(mesh.periodicity.shortest((low + top) / 2 - centre)) - (top - low) / 2
            is_near = np.linalg.norm(gaps.clip(min=0), axis=1) <= (1 + 1e-9) * source.radius
            for T in (mesh.owned.start + np.flatnonzero(is_near)).tolist():
                offsets = mesh.periodicity.shortest(
                    mesh.x[mesh.nodes_of(T)] - np.pad(centre, (0, 3 - mesh.gdim))
                ).T
                values = np.broadcast_to(
                    np.asarray(source.density(offsets), float), (mesh.block, offsets.shape[1])
                )
                values = np.where(np.linalg.norm(offsets, axis=0) <= (1 + 1e-9) * source.radius, values, 0)
                if not np.isfinite(values).all():
                    raise ValueError("The density of a moving source has NaN or infinite values.")
                if (load := mass[T].times(values.T.reshape(1, -1))[0]).any():
                    parts[T] = load
    if not mesh.is_anywhere(any(found)):
        raise ValueError("A moving source meets no node of the mesh. Check its path, radius and measure.")
    if (
        jump := np.linalg.norm(mesh.periodicity.shortest(np.diff(centres, axis=0)), axis=1).max()
    ) > LONGEST_JUMP * source.radius:
        warn(
            f"A moving source jumps by {jump / source.radius:.2g} radii between two snapshots. Give it "
            "more times."
        )
    return found


def _mass(assembler: Assembler, source: MovingSource) -> BrokenMatrix:
    V = assembler.mesh.V
    if source.measure is None:
        return assembler.mass
    return assembler.matrix(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * source.measure)
