"""Localized Orthogonal Decomposition for high-contrast diffusion problems, on DOLFINx."""
