"""The eigenpairs of the fine problem, and the check of the basis's own against them."""
