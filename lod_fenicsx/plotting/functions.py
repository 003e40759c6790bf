"""Pictures of functions and meshes."""

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, LogNorm, Normalize

from ..meshing.cells import mesh_of
from ..meshing.sampling import prepared
from ..results.values import point_values
from .body import Body, checked_displacement
from .figures import aspect, panels, tidy_ticks
from .raster import rasterise

_DECADES = 12  # A log scale ends this far below its top, or round-off would take most of its colours.
_EDGE_PARTS = 16  # Straight pieces of an edge that may be curved


def plot(
    function: fem.Function,
    *,
    ax: Axes | None = None,
    log: bool = False,
    coarse_mesh: Mesh | None = None,
    title: str | None = None,
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap = "viridis",
    colorbar: bool = True,
    pixels: int = 1024,
    displacement: fem.Function | None = None,
    scale: float = 1.0,
) -> Axes:
    """Draw a Function of any degree, or a flux, on a 2D mesh, in new axes or in `ax`.

    A vector shows its length, and a tensor the mean of its diagonal. With `log`, the magnitude is drawn and
    zeros stay blank. `limits` are the ends of the colour scale, and `pixels` the samples along each side.
    With a `displacement` on the same mesh, each point is drawn moved by `scale` times that vector.
    """
    body = Body(mesh_of(function, "What plot draws"), checked_displacement(displacement, scale), scale)
    function = prepared(function)
    if pixels < 1:
        raise ValueError(f"pixels must be at least 1, not {pixels}.")
    if limits is not None and not (0 if log else -np.inf) < limits[0] < limits[1]:
        raise ValueError(f"limits must be (low, high), and positive on a log scale, not {limits}.")
    image, lower, upper = rasterise(function, body, pixels)
    if log:
        image = np.where(image == 0, np.nan, np.abs(image))
    norm = LogNorm(*(limits or _log_limits(image))) if log else Normalize(*(limits or (None, None)))

    ax = panels()[1][0] if ax is None else ax
    drawn = ax.imshow(
        image,
        cmap=cmap,
        norm=norm,
        origin="lower",
        extent=(lower[0], upper[0], lower[1], upper[1]),
        aspect=aspect(upper - lower),
        interpolation_stage="rgba",
    )
    tidy_ticks(ax)
    if colorbar:
        ax.figure.colorbar(drawn, ax=ax)
    if title is None:
        ax.set_title(function.name, parse_math=False)
    else:
        ax.set_title(title)
    if coarse_mesh is not None:
        plot_mesh(coarse_mesh, ax=ax, displacement=displacement, scale=scale)
    return ax


def plot_mesh(
    mesh: Mesh,
    *,
    ax: Axes | None = None,
    color: str = "0.55",
    width: float = 0.4,
    displacement: fem.Function | None = None,
    scale: float = 1.0,
) -> Axes:
    """Draw the edges of a 2D mesh. Every rank gets them all, so this is meant for coarse meshes.

    A `displacement`, on this mesh or on a finer one, moves each point by `scale` times that vector.
    """
    displacement = checked_displacement(displacement, scale)
    if displacement is None or displacement.function_space.mesh.ufl_domain() == mesh.ufl_domain():
        body = Body(mesh, displacement, scale)
        edges = _edges(body, 1 if body.degree == 1 else _EDGE_PARTS)
    else:
        edges = _edges(Body(mesh), _EDGE_PARTS)
        edges += scale * point_values(displacement, edges.reshape(-1, 2)).reshape(edges.shape)
    if ax is None:
        ax = panels()[1][0]
        ax.set_aspect("equal")
    ax.add_collection(LineCollection(list(edges), colors=color, linewidths=width))
    ax.autoscale_view()
    return ax


def _edges(body: Body, parts: int) -> np.ndarray:
    """The edges of all ranks as lines of straight parts, indexed [edge, point, axis]."""
    cell = body.mesh.basix_cell()
    starts, ends = basix.geometry(cell)[basix.topology(cell)[1]].swapaxes(0, 1)
    reference = np.linspace(starts, ends, parts + 1, axis=1).reshape(-1, 2)
    own = [x.reshape(-1, parts + 1, 2) for _, x in body.positions(reference)]
    edges = np.concatenate([batch for batches in body.mesh.comm.allgather(own) for batch in batches])
    # Inner edges come twice, and would look heavier than the others.
    middles = edges.mean(axis=1) - edges[0, 0]
    _, once = np.unique(np.round(middles / np.ptp(middles, axis=0), 9), axis=0, return_index=True)
    return edges[once]


def _log_limits(image: np.ndarray) -> tuple[float, float]:
    shown = image[np.isfinite(image)]
    if not shown.size:
        return 0.1, 1.0
    return max(shown.min(), shown.max() / 10**_DECADES), shown.max()
