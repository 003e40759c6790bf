"""Many answers from one space: queries, flows, eigenpairs, gradients and dynamics."""
