"""Pictures of 2D problems, under MPI and without a display. Every rank makes every call."""

from .figures import panels, save_figure
from .functions import plot, plot_mesh

__all__ = ["panels", "plot", "plot_mesh", "save_figure"]
