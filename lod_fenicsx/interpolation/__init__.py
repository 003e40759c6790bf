"""Quasi-interpolation operators. Each gives the subdomains their rows of C and their seeds."""

from .base import Interpolation, NodeVariables, Projection, Spectral
from .nested.node_patch import NodePatch
from .operators import Geometric, resolve

__all__ = ["Geometric", "Interpolation", "NodePatch", "NodeVariables", "Projection", "Spectral", "resolve"]
