"""Correctors: condensation of the coarse cells, and the saddle-point problems of the patches."""
