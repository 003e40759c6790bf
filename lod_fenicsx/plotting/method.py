"""Pictures of the parts of the method, and of what may go wrong with it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from .. import analysis
from ..decomposition.shapes import outlines
from ..fine.coefficients import cell_stiffnesses
from ..interpolation.nested.coverage import COVERED, FAR, LOW, UNCOVERED
from ..interpolation.nested.diagnosis import LARGE_KAPPA, Diagnosis
from ..space import MultiscaleSpace, method_of, solver_of
from .functions import plot

_STATES = {
    LOW: ("low", "#f4f4f4"),
    COVERED: ("high, covered", "#56b4e9"),
    FAR: ("high, far from a node", "#f0c030"),
    UNCOVERED: ("high, with no node", "#c8401e"),
}
_CLASSES = {3: ("class III", "#009e73", "^"), 2: ("class II", "#0072b2", "s"), 1: ("class I", "#d55e00", "o")}
_BACKDROP = LinearSegmentedColormap.from_list("backdrop", ["white", "0.65"])
_SEE_THROUGH = "80"  # The opacity of a shaded set, in hexadecimal
_MARKS: dict[str, Any] = {"clip_on": False, "in_layout": False, "zorder": 3}  # Whole on the boundary too


def plot_diagnosis(diagnosis: Diagnosis, coarse_mesh: Mesh, ax: Axes | None = None) -> Axes:
    """Draw which high-conductivity cells a coarse node holds, and mark the nodes with a large κ."""
    labels, colors = zip(*(_STATES[state] for state in range(len(_STATES))))
    ax = _plot_labels(diagnosis.coverage, colors, ax, "coverage", coarse_mesh)
    keys: list[Artist] = [Patch(fc=color, ec="0.55", label=label) for label, color in zip(labels, colors)]
    if len(diagnosis.unstable_nodes):
        keys += ax.plot(*diagnosis.unstable_nodes.T, "kx", **_MARKS, label=f"κ > {LARGE_KAPPA:g}")
    return _with_legend(ax, keys)


def plot_coefficient(space: MultiscaleSpace, *, ax: Axes | None = None) -> Axes:
    """Draw the A that the operators see, on a log scale, with the coarse mesh."""
    return _plot(_coefficient(space), ax=ax, log=True, coarse_mesh=_coarse_mesh(space), cmap="cividis")


def plot_subdomains(space: MultiscaleSpace, *, ax: Axes | None = None) -> Axes:
    """Draw the outlines of the subdomains, and colour each by how many basis functions it has."""
    numbers, counts = analysis.subdomains(space)
    mesh = numbers.function_space.mesh
    most = int(mesh.comm.allreduce(counts.x.array.max(initial=1), max))
    cmap = colormaps["YlGnBu"].resampled(most + 1)
    ax = _plot(counts, ax=ax, cmap=cmap, limits=(-0.5, most + 0.5), title="functions in each subdomain")
    colorbar = ax.images[-1].colorbar
    assert colorbar is not None
    colorbar.locator = MaxNLocator(integer=True)
    ax.add_collection(LineCollection(list(outlines(method_of(space).mesh)), colors="0.15", linewidths=0.6))
    return ax


def plot_node_classes(
    space: MultiscaleSpace, nodes: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the class of each free node of a geometric operator, and shade σ_z for some nodes z.

    These are filled, and given by their numbers. By default they lie so far apart that no two σ_z touch.
    """
    classes = analysis.node_classes(space)
    chosen = _nodes_apart(space) if nodes is None else np.ravel(nodes)
    analysis.check_nodes(space, chosen)
    is_chosen = np.isin(np.arange(len(classes)), chosen)
    ax = _plot_backdrop(space, ax)
    keys: list[Artist] = []
    for number, (label, color, marker) in _CLASSES.items():
        members = classes == number
        if members.any():
            sigma = analysis.integration_weights(space, np.flatnonzero(members & is_chosen))
            _plot_labels(sigma, ["none", color + _SEE_THROUGH], ax, "node classes and integration domains σ")
            style = {"color": color, "markersize": 4, **_MARKS}
            ax.plot(*space.nodes[members & ~is_chosen].T, marker, markerfacecolor="white", **style)
            keys[:0] = ax.plot(*space.nodes[members & is_chosen].T, marker, label=label, **style)
    return _with_legend(ax, keys)


def plot_patch(
    space: MultiscaleSpace, point: ArrayLike, layers: int | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the coarse cell T at a point and its patch U_k(T). k is the space's by default."""
    method_of(space).setting.nested("patches of coarse cells")
    depth = fem.Function(fem.functionspace(_coarse_mesh(space), ("DG", 0)))
    for k in (layers, 0):
        depth.x.array[depth.function_space.dofmap.list[analysis.patch_cells(space, point, k), 0]] += 1
    patch, cell = (_CLASSES[number][1] + _SEE_THROUGH for number in (2, 1))
    ax = _plot_labels(depth, ["none", patch, cell], _plot_backdrop(space, ax), "patch")
    return _with_legend(ax, [Patch(fc=cell, label="T"), Patch(fc=patch, label="the rest of its patch")])


def plot_basis_function(space: MultiscaleSpace, number: int, *, ax: Axes | None = None) -> Axes:
    """Draw the magnitude of a basis function on a log scale. It is blank where the function vanishes."""
    return _plot_decay(space, analysis.basis_function(space, number), ax, "|basis function|")


def plot_corrector(space: MultiscaleSpace, point: ArrayLike, node: int, *, ax: Axes | None = None) -> Axes:
    """Draw the magnitude of the element corrector Q_{k,T} φ_z on a log scale, for T at a point."""
    return _plot_decay(space, analysis.element_corrector(space, point, node), ax, "|element corrector|")


def _plot(function: fem.Function, **options: Any) -> Axes:
    """As `plot`, and four times faster where fewer pixels show every cell."""
    topology = function.function_space.mesh.topology
    cells = topology.index_map(topology.dim).size_global
    return plot(function, pixels=512 if cells <= 2**15 else 1024, **options)


def _plot_decay(space: MultiscaleSpace, function: fem.Function, ax: Axes | None, title: str) -> Axes:
    top = method_of(space).mesh.comm.allreduce(np.abs(function.x.array).max(initial=0), max) or 1.0
    # Sign changes reach far lower, and would take the colours that the decay needs.
    limits = (1e-8 * top, top)
    return _plot(function, ax=ax, log=True, limits=limits, coarse_mesh=_coarse_mesh(space), title=title)


def _coefficient(space: MultiscaleSpace) -> fem.Function:
    setting = solver_of(space).in_use().setting
    values = setting.pair.coefficient.values if setting.pair else cell_stiffnesses(setting.problem)
    return setting.mesh.cell_function(values, "coefficient")


def _coarse_mesh(space: MultiscaleSpace) -> Mesh | None:
    return method_of(space).setting.coarse_mesh


def _plot_backdrop(space: MultiscaleSpace, ax: Axes | None) -> Axes:
    A, coarse_mesh = _coefficient(space), _coarse_mesh(space)
    return _plot(A, ax=ax, log=True, coarse_mesh=coarse_mesh, cmap=_BACKDROP, colorbar=False)


def _plot_labels(
    labels: fem.Function, colors: Sequence[str], ax: Axes | None, title: str, coarse_mesh: Mesh | None = None
) -> Axes:
    """Give the value i the colour i, and all larger ones the last."""
    cmap, limits = ListedColormap(list(colors)), (-0.5, len(colors) - 0.5)
    return _plot(
        labels, ax=ax, cmap=cmap, limits=limits, colorbar=False, title=title, coarse_mesh=coarse_mesh
    )


def _with_legend(ax: Axes, keys: list[Artist]) -> Axes:
    if keys:
        # The pad, in font sizes, clears the tick labels whatever the shape of the domain.
        ax.legend(
            handles=keys, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=2, ncols=2, frameon=False
        )
    return ax


def _nodes_apart(space: MultiscaleSpace) -> np.ndarray:
    """Free nodes whose patches do not touch, chosen by position so that no numbering matters."""
    coarse, blocked, chosen = method_of(space).setting.nested("nodes").coarse, set[int](), []
    for number in np.lexsort(np.rint(space.nodes / (1e-9 * coarse.extent)).T):
        node = method_of(space).basis.nodes[number]
        if node not in blocked:
            chosen.append(number)
            blocked.update(
                coarse.cells[coarse.neighbours.around(coarse.node_cells[[node]].indices, 1)].ravel()
            )
    return np.array(chosen, int)
