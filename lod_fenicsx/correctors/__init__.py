"""Correctors: condensation of the subdomains, and the saddle-point problems of the patches."""
