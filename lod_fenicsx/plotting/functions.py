"""Pictures of functions and meshes."""

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, LogNorm, Normalize

from ..meshing.cells import bounding_box, cell_corners, mesh_of, require_straight
from .figures import aspect, panels, tidy_ticks
from .raster import rasterise

_DECADES = 12  # A log scale ends this far below its top, or round-off would take most of its colours.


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
) -> Axes:
    """Draw a P1 or DG0 Function on a 2D mesh, in new axes or in `ax`.

    A vector shows its length, and a tensor the mean of its diagonal. With `log`, the magnitude is drawn and
    zeros stay blank. `limits` are the ends of the colour scale, and `pixels` the samples along each side.
    """
    mesh = mesh_of(function, "What plot draws")
    _require_plane(mesh)
    if pixels < 1:
        raise ValueError(f"pixels must be at least 1, not {pixels}.")
    if limits is not None and not (0 if log else -np.inf) < limits[0] < limits[1]:
        raise ValueError(f"limits must be (low, high), and positive on a log scale, not {limits}.")
    lower, upper = bounding_box(mesh)
    image = rasterise(function, lower, upper, pixels)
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
        plot_mesh(coarse_mesh, ax=ax)
    return ax


def plot_mesh(mesh: Mesh, *, ax: Axes | None = None, color: str = "0.55", width: float = 0.4) -> Axes:
    """Draw the edges of a 2D mesh. Every rank gets them all, so this is meant for coarse meshes."""
    _require_plane(mesh)
    edges = cell_corners(mesh).swapaxes(0, 1)[:, basix.topology(mesh.basix_cell())[1]].reshape(-1, 2, 2)
    edges = np.concatenate(mesh.comm.allgather(edges))
    # Inner edges come twice, and would look heavier than the others.
    _, once = np.unique(edges.sum(axis=1), axis=0, return_index=True)
    if ax is None:
        ax = panels()[1][0]
        ax.set_aspect("equal")
    ax.add_collection(LineCollection(list(edges[once]), colors=color, linewidths=width))
    ax.autoscale_view()
    return ax


def _require_plane(mesh: Mesh) -> None:
    require_straight(mesh)
    if (mesh.topology.dim, mesh.geometry.dim) != (2, 2):
        kind = "surfaces in space" if mesh.topology.dim == 2 else f"{mesh.topology.dim}D ones"
        raise ValueError(f"Only 2D meshes can be drawn, not {kind}. Use write_paraview.")


def _log_limits(image: np.ndarray) -> tuple[float, float]:
    shown = image[np.isfinite(image)]
    if not shown.size:
        return 0.1, 1.0
    return max(shown.min(), shown.max() / 10**_DECADES), shown.max()
