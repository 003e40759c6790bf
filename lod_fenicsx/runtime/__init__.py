"""What all parts need: MPI, PETSc, numba, progress, memory and safe writing."""
