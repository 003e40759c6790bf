"""The memory of a sweep: a table with a row of addresses for each front."""

import numpy as np

from ..runtime.compiled import compiled, doubles, free, malloc, matrix_at
from .plan import Plan

# The addresses of a front's blocks. A subdomain's PANEL holds the rows of its multipliers, at this STEP.
# It has SPRINGS too, with so many relaxed multipliers as its RANK.
PANEL, UPDATE, VALUES, STEP, SPRINGS, RANK = range(6)
NO_MEMORY = "The patch problems need more memory. Use fewer `layers`, or smaller subdomains."


@compiled
def values_of(plan: Plan, blocks: np.ndarray, f: int) -> np.ndarray:
    """What a front has collected: a row for each of its keys. They begin as zeros."""
    n, m = plan.key_starts[f + 1] - plan.key_starts[f], plan.variable_starts[f + 1] - plan.variable_starts[f]
    if not blocks[f, VALUES]:
        blocks[f, VALUES] = allocate(n * m)
        values = doubles(blocks[f, VALUES])
        for k in range(n * m):
            values[k] = 0.0
    return matrix_at(blocks[f, VALUES], n, m)


@compiled
def allocate(numbers: int) -> int:
    address = malloc(8 * numbers + 8)
    if address == 0:
        raise MemoryError(NO_MEMORY)
    return address


@compiled
def release(blocks: np.ndarray) -> None:
    for f in range(len(blocks)):
        for kind in range(STEP):
            free(blocks[f, kind])
            blocks[f, kind] = 0
