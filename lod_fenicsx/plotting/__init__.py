"""Pictures of 2D problems, under MPI and without a display. Every rank makes every call."""

from .figures import panels, save_figure
from .functions import plot, plot_mesh
from .method import (
    plot_basis_function,
    plot_coefficient,
    plot_corrector,
    plot_diagnosis,
    plot_node_classes,
    plot_patch,
    plot_subdomains,
)

__all__ = [
    "panels",
    "plot",
    "plot_basis_function",
    "plot_coefficient",
    "plot_corrector",
    "plot_diagnosis",
    "plot_mesh",
    "plot_node_classes",
    "plot_patch",
    "plot_subdomains",
    "save_figure",
]
