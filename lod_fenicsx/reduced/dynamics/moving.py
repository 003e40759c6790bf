"""A source that moves, as snapshots of its load. Each is assembled only where the source is."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ...decomposition.broken import Decomposition
from ...fine.assembler import Assembler
from ...fine.matrix import BrokenMatrix
from ...runtime.parallel import collective, warn
from .signals import ascending

LONGEST_JUMP = 0.3  # between two snapshots, in radii
BETWEEN = 0.146, 0.382, 0.707  # Where the path is looked at too. No period fits all of these shares.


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
        times = ascending(source.times)
        centres, jump = _centres(mesh, source, times), _longest_jump(mesh, source, times)
        found: list[dict[int, np.ndarray]] = [{} for _ in centres]
        for parts, centre in zip(found, centres):
            gaps = abs(mesh.periodicity.shortest((low + top) / 2 - centre)) - (top - low) / 2
            is_near = np.linalg.norm(gaps.clip(min=0), axis=1) <= (1 + 1e-9) * source.radius
            for T in (mesh.owned.start + np.flatnonzero(is_near)).tolist():
                if (load := mass[T].times(_density(mesh, source, T, centre))[0]).any():
                    parts[T] = load
    if not mesh.is_anywhere(any(found)):
        raise ValueError("A moving source meets no node of the mesh. Check its path, radius and measure.")
    if jump > LONGEST_JUMP * source.radius:
        warn(
            f"A moving source jumps by {jump / source.radius:.2g} radii between two snapshots. Give it "
            "more times."
        )
    return found


def _density(mesh: Decomposition, source: MovingSource, T: int, centre: np.ndarray) -> np.ndarray:
    """At the dofs of a subdomain, as one row."""
    offsets = mesh.periodicity.shortest(mesh.x[mesh.nodes_of(T)] - np.pad(centre, (0, 3 - mesh.gdim))).T
    values = np.broadcast_to(np.asarray(source.density(offsets), float), (mesh.block, offsets.shape[1]))
    values = np.where(np.linalg.norm(offsets, axis=0) <= (1 + 1e-9) * source.radius, values, 0)
    if not np.isfinite(values).all():
        raise ValueError("The density of a moving source has NaN or infinite values.")
    return values.T.reshape(1, -1)


def _centres(mesh: Decomposition, source: MovingSource, times: np.ndarray) -> np.ndarray:
    centres = np.array([np.ravel(source.path(t))[: mesh.gdim] for t in times.tolist()], float)
    if centres.shape[1] != mesh.gdim or not np.isfinite(centres).all():
        raise ValueError(f"The path of a moving source must give {mesh.gdim} finite coordinates.")
    return centres


def _longest_jump(mesh: Decomposition, source: MovingSource, times: np.ndarray) -> float:
    """How far the centre gets from a snapshot's up to the next. A path may come back in between."""
    last = _centres(mesh, source, times[:-1])
    later = [times[:-1] + share * np.diff(times) for share in BETWEEN] + [times[1:]]
    moves = (mesh.periodicity.shortest(_centres(mesh, source, each) - last) for each in later)
    return max(np.linalg.norm(each, axis=1).max() for each in moves)


def _mass(assembler: Assembler, source: MovingSource) -> BrokenMatrix:
    V = assembler.mesh.V
    if source.measure is None:
        return assembler.mass
    return assembler.matrix(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * source.measure)
