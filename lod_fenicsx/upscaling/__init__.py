"""Effective conductivities of arrays, between bounds. It needs neither a mesh nor the multiscale method."""

from .effective import Upscaled, upscale

__all__ = ["Upscaled", "upscale"]
