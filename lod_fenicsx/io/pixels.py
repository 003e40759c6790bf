"""A picture's stored values, and what its file says about them."""

import math
from dataclasses import dataclass, field, replace

import numpy as np


@dataclass
class Picture:
    pixels: np.ndarray  # Indexed [page, row, column, channel]
    palette: np.ndarray | None = None  # Red, green and blue for each value
    voxel: tuple[float, ...] = ()  # No sides, those in x and y, or all three
    nodata: list[float] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def upright(self, orientation: int) -> "Picture":
        """As a viewer shows it, by the orientation tag of TIFF and Exif."""
        pixels, voxel = self.pixels, self.voxel
        if orientation in (5, 6, 7, 8):
            pixels, voxel = pixels.swapaxes(1, 2), (*voxel[1::-1], *voxel[2:])
        if orientation in (2, 3, 6, 7):
            pixels = pixels[:, :, ::-1]
        if orientation in (3, 4, 7, 8):
            pixels = pixels[:, ::-1]
        return replace(self, pixels=pixels, voxel=voxel)


def note_on_resolution(x: float, y: float) -> list[str]:
    """A resolution is meant for print, unless the picture is calibrated."""
    if not (x and y) or math.isclose(x, y, rel_tol=1e-3):
        return []
    return [f"the resolution of {float(x):g} x {float(y):g} is not used, so the pixels are taken as squares"]
