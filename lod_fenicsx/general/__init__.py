"""Unsymmetric, indefinite and nonlinear problems, preconditioned and measured by a definite form P."""
