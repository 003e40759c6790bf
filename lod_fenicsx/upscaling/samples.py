"""Grids of boxes with a conductivity in each, stacked so that many small ones are solved as one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Samples:
    """Grids of one shape. Every rank that works on them holds them whole.

    Attributes:
        values: Indexed [component, sample, x, y, z], with one component or one for each axis.
        widths: For each axis, those of the cells, indexed [sample, cell].
        periodic: Whether the last cell along an axis lies next to the first.
    """

    values: np.ndarray
    widths: Sequence[np.ndarray]
    periodic: bool = False

    @property
    def dim(self) -> int:
        return len(self.widths)

    @property
    def count(self) -> int:
        return self.values.shape[1]

    def component(self, axis: int) -> np.ndarray:
        return self.values[axis % len(self.values)]

    def conducts(self) -> np.ndarray:
        return self.values.any(axis=0)

    def joined(self, axis: int) -> np.ndarray:
        """Whether each cell conducts into the next one along an axis."""
        conducts = self.component(axis) > 0
        joined = conducts & np.roll(conducts, -1, axis + 1)
        joined[at(axis, -1)] &= self.periodic
        return joined

    def sides(self, cells: np.ndarray) -> np.ndarray:
        """The widths of some cells, given by their flat indices, indexed [axis, cell]."""
        sample, *index = np.unravel_index(cells, self.values.shape[1:])
        return np.array([widths[sample, i] for widths, i in zip(self.widths, index)])

    def volumes(self) -> np.ndarray:
        return np.prod([widths.sum(axis=1) for widths in self.widths], axis=0)

    def porosity(self) -> np.ndarray:
        """The share of each sample's volume that conducts."""
        pores, solid = self.conducts(), ~self.conducts()
        for widths in self.widths:
            pores, solid = (np.einsum("si...,si->s...", part, widths) for part in (pores, solid))
        return pores / (pores + solid)

    def only(self, cells: np.ndarray) -> "Samples":
        """With zero in all but the marked cells."""
        return self if cells.all() else replace(self, values=self.values * cells)

    def refined(self, parts: int) -> "Samples":
        """The same media, with each cell cut in `parts` along each axis."""
        values = self.values
        for axis in range(self.dim if parts > 1 else 0):
            values = values.repeat(parts, axis + 2)
        return Samples(values, [widths.repeat(parts, 1) / parts for widths in self.widths], self.periodic)


def at(axis: int, index: int | slice) -> tuple[int | slice, ...]:
    """Picks along one axis of an array that is indexed [sample, x, y, z]."""
    return (*[slice(None)] * (axis + 1), index)
