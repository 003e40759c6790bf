"""The multiscale basis, and the coarse problems on it."""
