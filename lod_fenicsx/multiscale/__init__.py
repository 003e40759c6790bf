"""The multiscale basis, the coarse problem on it, and the iteration from there to a tolerance."""
