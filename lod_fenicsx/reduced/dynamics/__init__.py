"""Heat, waves and frequency sweeps on a multiscale space."""
