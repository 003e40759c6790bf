"""PNG files and sketches for the terminal. A volume shows its middle section."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from matplotlib.axes import Axes
from mpi4py import MPI

from .. import Diagnosis, plotting
from ..meshing.cells import locate
from ..meshing.sampling import values_at
from ..plotting.figures import aspect, tidy_ticks
from ..plotting.raster import as_scalars
from ..upscaling import Upscaled
from .model import Diffusion, count_cells

SHADES = ".:-=+*#%@"
MOST_DRAWN_CELLS = 2500  # The edges of more coarse cells would hide the picture.


class Section(NamedTuple):
    """Evenly spaced samples, indexed [across, up], and NaN outside. A line has one row."""

    values: np.ndarray
    sides: np.ndarray
    axes: str = "xy"


def cut_grid(values: np.ndarray, spacing: Sequence[np.ndarray]) -> Section:
    if values.ndim == 3:
        tops = spacing[2].cumsum()
        values = values[:, :, np.searchsorted(tops, tops[-1] / 2 * (1 + 1e-9))]
    lines = [np.cumsum(widths) for widths in spacing[:2]]
    index = [np.searchsorted(line, _middles(max(300, len(line))) * line[-1]) for line in lines]
    return Section(values[np.ix_(*index)].reshape(len(index[0]), -1), np.array([line[-1] for line in lines]))


def cut_function(model: Diffusion, function: fem.Function) -> Section:
    """The middle section along the flow."""
    mesh, dim, sides = model.mesh, model.dim, model.upper - model.lower
    axes = model.section or ([0, 2] if model.flow_axis == 2 else [0, 1][:dim])
    pixels = _pixels(model, 400)
    shares = np.meshgrid(*[_middles(pixels) if axis in axes else [0.5] for axis in range(dim)], indexing="ij")
    points = model.lower + np.reshape(shares, (dim, -1)).T * sides
    cells, reference, priority = locate(mesh, points)
    samples = np.full(len(points), -np.inf)
    if (found := np.isfinite(priority)).any():
        samples[found] = as_scalars(values_at(function, cells[found], reference[found]))
    mesh.comm.Allreduce(MPI.IN_PLACE, samples, MPI.MAX)
    samples[np.isinf(samples)] = np.nan
    return Section(samples.reshape(pixels, -1), sides[axes], "".join("xyz"[axis] for axis in axes))


def sketch(section: Section, width: int = 56, height: int = 20) -> list[str]:
    """Lines of characters that get denser with the value."""
    values = section.values
    slope = section.sides[1] / section.sides[0] / 2 if len(section.sides) > 1 else 0  # Letters are tall.
    if slope:
        width, height = int(np.clip(height / slope, 12, width)), int(np.clip(width * slope, 6, height))
    index = [(_middles(m) * n).astype(int) for m, n in zip((width, height if slope else 1), values.shape)]
    samples = values[np.ix_(*index)].T[::-1]
    known = np.isfinite(samples)
    letters = np.full(samples.shape, " ")
    if known.any():
        shown = samples[known]
        levels = (shown - shown.min()) / np.ptp(shown) if np.ptp(shown) else np.ones_like(shown)
        letters[known] = np.array(list(SHADES))[np.rint(levels * (len(SHADES) - 1)).astype(int)]
    return ["".join(row) for row in letters]


def draw(
    path: str, model: Diffusion, functions: dict[str, fem.Function], diagnosis: Diagnosis | None = None
) -> None:
    figure, axes = plotting.panels(1, len(functions) + (diagnosis is not None))
    for ax, (name, function) in zip(axes, functions.items()):
        log = name != "solution"
        if model.dim == 2:
            edges = model.coarse_mesh if name == "coefficient" else None
            if edges is not None and count_cells(edges) > MOST_DRAWN_CELLS:
                edges = None
            plotting.plot(
                function, ax=ax, log=log, coarse_mesh=edges, title=name, pixels=_pixels(model, 1024)
            )
        else:
            _show(ax, cut_function(model, function), name, log, model.lower)
    if diagnosis is not None and model.dim == 2:
        plotting.plot_diagnosis(diagnosis, model.coarse_mesh, ax=axes[-1])
    elif diagnosis is not None:
        title = "0 low, 1 covered, 2 far from a node, 3 uncovered"
        _show(axes[-1], cut_function(model, diagnosis.coverage), title, False, model.lower)
    plotting.save_figure(figure, path)


def draw_values(path: str, section: Section) -> None:
    figure, (ax,) = plotting.panels()
    _show(ax, section, "values", False, np.zeros(3))
    plotting.save_figure(figure, path)


def draw_upscaled(path: str, values: np.ndarray, spacing: list[np.ndarray], blocks: Upscaled | None) -> None:
    """The fine field, indexed [component, x, y, z], and each component of its blocks, on one scale."""
    names = [f"k{axis}" for axis in "xyz"[: len(spacing)]]
    fine = zip(names if len(values) > 1 else ["k"], values)
    rows = [{f"fine {name}": cut_grid(component, spacing) for name, component in fine}]
    if blocks is not None:
        along = (blocks.tensor[..., axis, axis] for axis in range(len(spacing)))
        rows.append({f"coarse {name}": cut_grid(k, blocks.spacing) for name, k in zip(names, along)})
    sections = {title: section for row in rows for title, section in row.items()}
    shown = np.concatenate([section.values[section.values > 0] for section in sections.values()])
    figure, axes = plotting.panels(*((len(rows), len(values)) if len(values) > 1 else (1, len(sections))))
    for ax, (title, section) in zip(axes, sections.items()):
        conducting = section._replace(values=np.where(section.values > 0, section.values, np.nan))
        _show(ax, conducting, title, True, np.zeros(3))
        if ax.images and np.ptp(shown if shown.size else 0):
            ax.images[0].set_clim(shown.min(), shown.max())
    plotting.save_figure(figure, path)


def _show(ax: Axes, section: Section, title: str, log: bool, origin: np.ndarray) -> None:
    values, sides, names = section
    scale = "log" if log and (values > 0).any() else "linear"
    x, y = (origin["xyz".index(name)] for name in (names[0], names[-1]))
    if len(sides) == 1:
        ax.plot(x + _middles(len(values)) * sides[0], values[:, 0])
        ax.set(title=title, xlabel="x", yscale=scale)
        return
    extent = (x, x + sides[0], y, y + sides[1])
    image = ax.imshow(values.T, norm=scale, origin="lower", extent=extent, aspect=aspect(sides))
    tidy_ticks(ax)
    ax.figure.colorbar(image, ax=ax)
    ax.set(title=title, xlabel=names[0], ylabel=names[1])


def _pixels(model: Diffusion, most: int) -> int:
    """Several samples across each fine cell."""
    return int(np.clip(8 * count_cells(model.mesh) ** (1 / model.dim), 128, most))


def _middles(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count
