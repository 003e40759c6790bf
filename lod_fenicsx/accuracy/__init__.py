"""How far a solution is from the fine one, why, and how to get closer."""
