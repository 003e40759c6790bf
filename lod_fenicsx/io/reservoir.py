"""What a deck says of its grid besides the permeability: its place, its corners and its pores."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .field import Field


class Frame(NamedTuple):
    """Where a grid of boxes starts, and the directions of its axes. Points on the map are x + iy."""

    origin: complex = 0
    along_i: complex = 1
    along_j: complex = 1j
    top: float = 0
    along_k: float = 1

    def on_map(self, x: np.ndarray | float, y: np.ndarray | float) -> np.ndarray:
        return np.asarray(self.origin + x * self.along_i + y * self.along_j)

    def depth(self, z: np.ndarray | float) -> np.ndarray:
        return np.asarray(self.top + z * self.along_k)


@dataclass(frozen=True)
class Reservoir:
    """A field's grid, with all three axes. Arrays are indexed [i, j, k], like the boxes.

    Attributes:
        widths: Those of the boxes along each axis, or 1 where the file gives none.
        porosity: The pore volume over the volume, with NTG, MULTPV and all edits in it.
        pore_keywords: The deck's keywords that bear on the pore volume.
        corners: If the cells are no boxes but share their corners: those, in the frame's coordinates.
        fit_notes: The field's notes that do not apply to a solution on those corners.
        map_records: The items of GRIDUNIT, MAPUNITS and MAPAXES.
        unit: The length of GRIDUNIT's unit.
    """

    widths: Sequence[np.ndarray]
    is_deck: bool = False
    frame: Frame = Frame()
    porosity: np.ndarray | None = None
    net_to_gross: np.ndarray | None = None
    pore_keywords: Sequence[str] = ()
    corners: np.ndarray | None = None
    fit_notes: Sequence[str] = ()
    map_records: dict[str, list[str]] = field(default_factory=dict)
    unit: float = 1

    @classmethod
    def of(cls, field: Field) -> "Reservoir":
        """For a file that is no deck."""
        widths = [np.ones(1)] * 3
        for axis, count, given in zip(field.axes, field.values.shape, field.spacing):
            widths[axis] = np.ones(count) if given is None else given
        return cls(widths)

    def stretched(self, factors: Sequence[float]) -> "Reservoir":
        widths = [along * factor for along, factor in zip(self.widths, factors)]
        return replace(self, widths=widths, corners=None if self.corners is None else self.corners * factors)

    def cut(self, axis: int, start: int, stop: int) -> "Reservoir":
        """The cells `start <= i < stop` along an axis, which stay where they are."""

        def part(array: np.ndarray | None, beyond: int = 0) -> np.ndarray | None:
            return None if array is None else array.take(range(start, stop + beyond), axis)

        x, y, z = np.eye(3)[axis] * self.widths[axis][:start].sum()
        frame = self.frame._replace(origin=complex(self.frame.on_map(x, y)), top=float(self.frame.depth(z)))
        return replace(
            self,
            widths=[along[start:stop] if a == axis else along for a, along in enumerate(self.widths)],
            frame=frame,
            porosity=part(self.porosity),
            net_to_gross=part(self.net_to_gross),
            corners=part(self.corners, beyond=1),
        )
