"""Level layers that stand for a reservoir's, whose cells may differ in thickness or pinch out."""

import numpy as np

from .source import listing

SLACK = 1e-3  # The share of a cell's size that rounding in a file may explain


def means(sizes: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """For each column of a table, the mean of the rows that count, or of all if none does."""
    return sizes.mean(axis=0, where=counted | ~counted.any(axis=0))


class Layers:
    """Takes each cell's thickness, indexed [i, j, k]. Flow passes over inactive cells up to `pinch` thick."""

    def __init__(self, thickness: np.ndarray, active: np.ndarray, pinch: float) -> None:
        column = thickness.clip(0).sum(axis=2, keepdims=True)
        self._is_thick = thickness > np.where(active, 1e-12 * column, np.maximum(1e-6 * column, pinch))
        above = thickness.clip(0).cumsum(axis=2)
        # Cutting a sample to a box leaves inactive slivers of rounding, which would seal its top and bottom.
        self._is_thick &= active | (np.minimum(above, column - above + thickness) > 1e-4 * column)
        self._thickness = np.where(self._is_thick, thickness, 0)
        self.conducts = active & self._is_thick
        self.is_void = ~self._is_thick.any(axis=2)
        self.used = self.conducts.any(axis=2)
        if not self.used.any():
            raise ValueError("no active cell has a thickness")
        # Writers give inactive cells any size, so the active ones speak for them.
        cells, conducts = self._thickness[self.used], self.conducts[self.used]
        extent = np.where(conducts.any(axis=0), (cells > 0).mean(axis=0), 1)
        self.heights = means(cells, conducts) * extent
        self.kept = np.flatnonzero(self.heights)

    def sources(self) -> np.ndarray:
        """For each box, its own layer. In place of a pinched cell, that of the cell above or below it."""
        layers, last = np.arange(len(self.heights)), len(self.heights) - 1
        above = np.maximum.accumulate(np.where(self._is_thick, layers, 0), axis=2)
        below = np.minimum.accumulate(np.where(self._is_thick, layers, last)[..., ::-1], axis=2)[..., ::-1]
        depths = np.cumsum(self._thickness, axis=2)
        centres = (np.cumsum(self.heights) - self.heights / 2) / self.heights.sum()
        is_too_shallow = centres * depths[..., -1:] < depths  # The box lies above its seam.
        return np.where(is_too_shallow, above, below)[..., self.kept]

    def fit_notes(self) -> list[str]:
        notes = []
        misfits = np.abs(self._thickness - self.heights)[self.conducts]
        if (misfits > SLACK * self._thickness[self.conducts]).any():
            share = misfits.sum() / self._thickness[self.conducts].sum()
            notes.append(f"uneven layers are fitted by boxes, which miss the cells' thickness by {share:.1%}")
        if pinched := np.count_nonzero(~self._is_thick[self.used][:, self.kept]):
            notes.append(f"{pinched:,} cells of no thickness take the values of the cell above or below")
        return notes

    def notes(self) -> list[str]:
        vanished = (np.flatnonzero(self.heights == 0) + 1).tolist()
        return [f"layers of no thickness are left out (K = {listing(vanished)})"] if vanished else []
