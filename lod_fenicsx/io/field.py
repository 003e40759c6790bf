"""Values on a grid of boxes, with what their file says about the grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .source import times

type Shape = tuple[int, ...]
type Keyword = str | int | None


def even_spacing(shape: Shape, sides: Sequence[float]) -> list[np.ndarray | None]:
    """The widths of equal cells along each axis, or None for all if the file's sides are of no use."""
    usable = len(sides) == len(shape) and all(0 < side < np.inf for side in sides)
    return [np.full(n, sides[axis]) if usable else None for axis, n in enumerate(shape)]


def check_shape(found: Shape, shape: Shape | None) -> None:
    """Axes of length 1 do not count."""
    lengths = [n for n in found if n > 1]
    if shape and lengths != [n for n in shape if n > 1]:
        raise ValueError(
            f"the file holds {times(lengths or [1])} values in the order x, y, z, "
            f"but `shape` is {times(shape)}; correct it or leave it out"
        )


@dataclass(frozen=True, eq=False)
class Field:
    """One value for each cell of a grid, without axes of length 1.

    Attributes:
        values: float64, indexed `[x, y]` or `[x, y, z]`.
        axes: The file's axis for each axis of `values`: `(0, 2)` on an NX x 1 x NZ grid.
        spacing: For each axis of `values`, the widths of its cells, or None if the file gives none.
        inactive: Where the file switches cells off, indexed like `values`.
        notes: What the user should know about how the file was read.
    """

    values: np.ndarray
    axes: tuple[int, ...]
    spacing: tuple[np.ndarray | None, ...]
    inactive: np.ndarray
    notes: tuple[str, ...]

    @classmethod
    def from_grid(
        cls,
        values: np.ndarray,
        *,
        axes: Sequence[int] = (0, 1, 2),
        spacing: Sequence[np.ndarray | None] = (None, None, None),
        inactive: np.ndarray | None = None,
        notes: Sequence[str] = (),
    ) -> "Field":
        """Take values indexed `[x, y, z]`, and drop their axes of length 1."""
        kept = [axis for axis, length in enumerate(values.shape) if length > 1] or [0]
        shape = [values.shape[axis] for axis in kept]
        return cls(
            np.array(values.reshape(shape), np.float64, order="C"),
            tuple(axes[axis] for axis in kept),
            tuple(spacing[axis] for axis in kept),
            np.zeros(shape, bool) if inactive is None else inactive.reshape(shape),
            tuple(notes),
        )

    @classmethod
    def from_picture(
        cls, pixels: np.ndarray, notes: Sequence[str] = (), voxel: Sequence[float] = ()
    ) -> "Field":
        """Take values indexed `[row, column]` or `[page, row, column]`, with the top row first."""
        values = np.flip(pixels, -2).T
        return cls.from_grid(values, spacing=even_spacing(values.shape, voxel), notes=notes)

    def box(self, *ranges: tuple[int, int]) -> "Field":
        """The cells `start <= i < stop` on each axis of `values`, counted from 0."""
        shape = self.values.shape
        if len(ranges) != len(shape) or not all(0 <= a < b <= n for (a, b), n in zip(ranges, shape)):
            raise ValueError(
                f"the box {list(ranges)} does not fit the field of {times(shape)}: "
                "give a start and a stop for each axis, with 0 <= start < stop <= length"
            )
        cut = tuple(slice(start, stop) for start, stop in ranges)
        spacing = [None if widths is None else widths[part] for widths, part in zip(self.spacing, cut)]
        return Field.from_grid(
            self.values[cut], axes=self.axes, spacing=spacing, inactive=self.inactive[cut], notes=self.notes
        )

    def layer(self, index: int, axis: int = 2) -> "Field":
        """One layer, counted from 0, across the file's x, y or z axis (0, 1 or 2)."""
        if axis not in (0, 1, 2):
            raise ValueError(f"axis must be 0, 1 or 2, not {axis!r}")
        lengths = dict(zip(self.axes, self.values.shape))
        if not 0 <= index < (count := lengths.get(axis, 1)):
            raise ValueError(f"there is no layer {index}: those across {'xyz'[axis]} are 0 to {count - 1}")
        return self.box(*[(index, index + 1) if kept == axis else (0, n) for kept, n in lengths.items()])


class Reading(NamedTuple):
    """A field as it is stored, and the values by which its format marks a lack of data."""

    field: Field
    nodata: Sequence[float] = ()
    format: str = ""

    def blanked(self) -> Field:
        """The field with NaN for no data."""
        values, missing = self.field.values, np.zeros(self.field.values.shape, bool)
        for mark in self.nodata:
            if 1e30 < abs(mark) < np.inf:  # Writers round the largest float32 in many ways.
                missing |= np.isclose(values, mark, rtol=1e-5)
            else:
                missing |= np.isin(values, [mark, float(np.float32(mark))])
        if not missing.any():
            return self.field
        note = (
            f"{missing.sum():,} cells hold the no-data value {values[missing][0]:.7g} of {self.format}, "
            "read as NaN; if it is data, give `keep_nodata`"
        )
        return replace(self.field, values=np.where(missing, np.nan, values), notes=(*self.field.notes, note))
