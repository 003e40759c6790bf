"""The nested pair of meshes: the coarse one whole on every rank, the fine one cut along it."""
