"""Sorts for compiled loops. NumPy's take Numba seconds to compile."""

import numpy as np

from .compiled import compiled, signed, unsigned

BITS = 11


@compiled
def places_of(numbers: np.ndarray, first: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """A counting sort: the number `first + i` stands at the places `found[starts[i]:starts[i + 1]]`."""
    starts = np.zeros(size + 2, np.int64)
    for number in numbers:
        starts[unsigned(number - first + 2)] += 1
    for i in range(size):
        starts[i + 2] += starts[i + 1]
    found = np.empty(len(numbers), np.int32)
    for k in range(len(numbers)):
        i = unsigned(numbers[k] - first + 1)
        found[unsigned(starts[i])] = k
        starts[i] += 1
    return starts[:-1], found


@compiled
def ascending(numbers: np.ndarray) -> np.ndarray:
    """The order that sorts some numbers from 0 up, by counting a few bits at a time."""
    order, digits, largest, done = np.empty(len(numbers), np.int32), np.empty(len(numbers), np.int32), 0, 0
    for i in range(len(numbers)):
        order[i], largest = i, max(largest, numbers[i])
    while largest >> done:
        for i in range(len(numbers)):
            digits[i] = numbers[order[i]] >> done & 2**BITS - 1
        places = places_of(digits, signed(0), signed(2**BITS))[1]
        for i in range(len(numbers)):
            places[i] = order[places[i]]
        order, done = places, done + BITS
    return order
