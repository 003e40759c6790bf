"""Effective conductivities of arrays, between bounds, and the effective stiffness of arrays and meshes."""

from .effective import Upscaled, upscale
from .moduli import EffectiveStiffness
from .stiffness import effective_stiffness

__all__ = ["EffectiveStiffness", "Upscaled", "effective_stiffness", "upscale"]
