"""Meshes from arrays, refinement, and coefficients on them."""

from .arrays import coefficient_from_array, meshes_from_array
from .refinement import refine
from .transferring import transfer

__all__ = ["coefficient_from_array", "meshes_from_array", "refine", "transfer"]
