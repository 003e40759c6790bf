"""The accurate solver: conjugate gradients on the skeleton, or a direct solve where that is cheaper."""
