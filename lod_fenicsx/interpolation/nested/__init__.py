"""What a nested pair of meshes adds to a decomposition: nodes, hats, node patches and their diagnosis."""
