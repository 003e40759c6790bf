"""From a field file to the conductivities on its grid."""

import math
import warnings
from argparse import Namespace
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from ..io import Conductivity, Field
from ..io.conductivity import convert, own_components
from ..io.field import Keyword
from ..io.field_files import ReadingOptions, load_components
from ..io.reservoir import Reservoir
from ..upscaling.corner_points import require_room, warn_of_slopes
from ..upscaling.hexahedra import Hexahedra, NoHexahedra
from .console import Report

MOST_PHASES = 32  # More distinct values than this are not listed.


class NoConductivity(ValueError):
    """The file was read, but its values need options to become conductivities."""


class FieldFile:
    """The part of a field file that the options pick. `report` grows with what is found out.

    With `keeps_corners`, the warnings about fitted boxes wait for `hexahedra`.
    """

    def __init__(self, path: str, options: Namespace, keeps_corners: bool = False) -> None:
        self._path, self._options = path, options
        found, whole = _read(path, options)
        self._all_components = [_cut(field, options) for _, field in found]
        keywords, self._components = _picked([key for key, _ in found], self._all_components, options)
        self.field = field = self._components[0]
        self.reservoir = _cut_reservoir(whole, found[0][1], options)
        self._corners = self.reservoir.corners if keeps_corners else None
        for note in _notes(self._components):
            if self._corners is None or note not in self.reservoir.fit_notes:
                warnings.warn(f"{path}: {note}", stacklevel=1)
        shape = field.values.shape
        self.spacing = [self.reservoir.widths[axis] for axis in field.axes]
        self.report: Report = {"shape": list(shape)}
        if keywords:
            self.report["keyword"] = ", ".join(keywords)
        if field.axes != tuple(range(len(shape))):
            self.report["axes"] = ", ".join(
                f"{new} is the file's {'xyz'[old]}" for new, old in zip("xyz", field.axes)
            )
        self.report["size"] = [float(widths.sum()) for widths in self.spacing]
        self.report["size_from"] = self._size_from()

    def describe_values(self) -> None:
        values = np.array([component.values for component in self._components])
        labels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
        self.report["value_range"] = labels[[0, -1]].tolist() if labels.size else None
        if labels.size <= MOST_PHASES:
            self.report["phase_shares"] = {
                f"{k:.10g}": float(n / values.size) for k, n in zip(labels, counts)
            }

    def hexahedra(self, conditions: str, refine: int) -> Hexahedra | None:
        """A deck's own cells, if they were kept and can take these conditions. Or else the boxes stand in."""
        if self._corners is None:
            return None
        values, axes = np.array([self.conductivity_along(axis) for axis in range(3)]), self.field.axes
        for axis in {0, 1, 2} - set(axes):  # A flat deck need not say what conducts across it.
            values[axis] = np.where(values[axis] > 0, values[axis], values[axes[0]]) * (values[axes[0]] > 0)
        require_room(MPI.COMM_WORLD, self.field.values.size * refine ** len(axes))
        try:
            grid = Hexahedra(self._corners, values, axes, refine, periodic=conditions == "periodic")
        except NoHexahedra as reason:
            for note in (*self.reservoir.fit_notes, f"its own hexahedra are not used, as {reason}"):
                warnings.warn(f"{self._path}: {note}", stacklevel=1)
            return None
        warn_of_slopes(grid, conditions)
        self.report["geometry"] = "the deck's own hexahedra"
        return grid

    def conductivity(self, has_voids: bool = False) -> tuple[np.ndarray, float | None]:
        """The values, with any components first, and the high/low threshold if a floor would move it.

        With `has_voids`, a deck's zeros and inactive cells need no floor.
        """
        has_voids = has_voids and self.reservoir.is_deck
        result = as_conductivity(self._components, self._path, self._options, has_voids)
        if self._options.floor:
            self.report["floored_cells"] = int(result.floored.sum())
        values = np.moveaxis(result.values.reshape(*self.field.values.shape, -1), -1, 0)
        if (share := self.reservoir.net_to_gross) is not None:
            self.report["net_to_gross_range"] = [float(share.min()), float(share.max())]
            axes = self.field.axes if len(values) > 1 or 2 in self.field.axes else [0]
            values = np.array([self._net(values[i % len(values)], axis) for i, axis in enumerate(axes)])
        high_from = result.high_low_threshold if result.floored.any() else None
        return (values if len(values) > 1 else values[0]), high_from

    def conductivity_along(self, axis: int) -> np.ndarray:
        """Along any of the file's axes, even a dropped one. It is indexed [i, j, k], and may be zero."""
        given, axes = self._all_components, self.field.axes
        by_axis = dict(zip(range(3) if len(given) == 3 else axes, given))
        wanted = by_axis.get(axis, given[0])
        result = as_conductivity([self.field, wanted], self._path, self._options, has_voids=True)
        return self._net(result.values[..., 1], axis).reshape([*map(len, self.reservoir.widths)])

    def _net(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Only the net share of a cell's thickness carries a horizontal flow."""
        if (share := self.reservoir.net_to_gross) is None or axis == 2:
            return values
        if count := np.count_nonzero(share < 0):
            raise NoConductivity(f"{self._path}: NTG is negative in {count:,} active cells")
        return np.maximum(values * share.reshape(values.shape), self._options.floor or 0)

    def _size_from(self) -> str:
        missing = [name for name, widths in zip("xyz", self.field.spacing) if widths is None]
        if self._options.size:
            return "--size"
        if len(missing) == len(self.spacing):
            return "cells of side 1"
        return "the file's spacing" + (f", and cells of side 1 in {' and '.join(missing)}" if missing else "")


def as_conductivity(
    components: Sequence[Field], path: str, options: Namespace, has_voids: bool = False
) -> Conductivity:
    phases = options.phases and dict(options.phases)
    log_base = options.log and (math.e if options.log == "e" else float(options.log))
    try:
        return convert(components, phases, options.threshold, log_base, options.floor, has_voids)
    except ValueError as error:
        # A refusal shows no warnings, so it must say itself why cells have no value.
        words = "inactive", "no-data", "aquifer"
        causes = [f" ({note})" for note in _notes(components) if any(word in note for word in words)]
        raise NoConductivity(f"{path}: {error}{''.join(causes)}") from None


def _notes(components: Sequence[Field]) -> list[str]:
    return list(dict.fromkeys(note for component in components for note in component.notes))


def given_keywords(options: Namespace) -> list[str] | None:
    return options.diagonal or (None if options.keyword is None else [options.keyword])


def _read(path: str, options: Namespace) -> tuple[list[tuple[Keyword, Field]], Reservoir]:
    reading = ReadingOptions(
        options.shape, options.dtype, options.decimal, bool(options.xyz), bool(options.keep_nodata)
    )
    return load_components(path, given_keywords(options), reading)


def _picked(
    keywords: list[Keyword], fields: list[Field], options: Namespace
) -> tuple[list[str], Sequence[Field]]:
    """The keywords that are used, and one field or one for each axis that is left."""
    own = own_components(fields)
    if (given := given_keywords(options)) or len(fields) == 1:
        return given or [], own
    names = [str(keywords[axis]) for axis in fields[0].axes]
    is_isotropic = all(np.array_equal(field.values, own[0].values, equal_nan=True) for field in own)
    return names[:1] if len(set(names)) == 1 else names, own[:1] if is_isotropic else own


def _cut(field: Field, options: Namespace) -> Field:
    if options.layer:
        field = field.layer(*options.layer)
    if options.box:
        if len(options.box) != 2 * field.values.ndim:
            raise ValueError(f"--box takes a start and a stop for each of the {field.values.ndim} axes")
        field = field.box(*zip(options.box[::2], options.box[1::2]))
    return field


def _cut_reservoir(reservoir: Reservoir, whole: Field, options: Namespace) -> Reservoir:
    axes = whole.axes
    if options.layer:
        index, axis = options.layer
        reservoir, axes = reservoir.cut(axis, index, index + 1), whole.layer(index, axis).axes
    if options.size:  # Uneven cells stay in proportion.
        lengths, sums = _lengths(options.size, axes, whole.axes), [along.sum() for along in reservoir.widths]
        reservoir = reservoir.stretched([lengths.get(axis, old) / old for axis, old in enumerate(sums)])
    if options.box:
        for axis, start, stop in zip(axes, options.box[::2], options.box[1::2]):
            reservoir = reservoir.cut(axis, start, stop)
    return reservoir


def _lengths(size: list[float], axes: tuple[int, ...], file_axes: tuple[int, ...]) -> dict[int, float]:
    """By the file's axis. The lengths of axes that were dropped may be given too."""
    for meant in (axes, file_axes, (0, 1, 2), (0, 1)):
        if len(size) == len(meant) and set(axes) <= set(meant):
            return dict(zip(meant, size))
    raise ValueError(f"--size takes a length for each of the {len(axes)} axes, not {len(size)}")
