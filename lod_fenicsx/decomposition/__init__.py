"""The mesh cut into subdomains: their tree, neighbours, owners and dofs. No coefficient is involved."""
