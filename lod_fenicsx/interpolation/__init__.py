"""Quasi-interpolation operators. The fine-scale space is their kernel, so they supply the rows of C."""

from .base import Interpolation, NodeVariables, Projection
from .node_patch import NodePatch
from .operators import Geometric, resolve
from .spectral import Spectral

__all__ = ["Geometric", "Interpolation", "NodePatch", "NodeVariables", "Projection", "Spectral", "resolve"]
