"""From a field file to a problem with one cell on each value."""

import math
import warnings
from argparse import Namespace
from dataclasses import replace

import numpy as np

from .. import load_field, meshes_from_array, to_conductivity
from ..io import Field
from . import defaults
from .console import Report
from .model import Model, flow_axis

MOST_PHASES = 32  # More distinct values than this are not listed.


class NoConductivity(ValueError):
    """The file was read, but its values need options to become conductivities."""


class Grid:
    """The part of a field file that the options pick. `report` grows with what is found out."""

    def __init__(self, path: str, options: Namespace) -> None:
        self._path, self._options = path, options
        self._components = [self._read(keyword) for keyword in options.diagonal or [options.keyword]]
        self.field = field = self._components[0]
        for note in (note for component in self._components for note in component.notes):
            warnings.warn(f"{path}: {note}", stacklevel=1)
        shape = field.values.shape
        self.spacing = [np.ones(n) if widths is None else widths for widths, n in zip(field.spacing, shape)]
        self.report: Report = {"shape": list(shape)}
        if options.diagonal or options.keyword:
            self.report["keyword"] = ", ".join(options.diagonal or [options.keyword])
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

    def conductivity(self) -> tuple[np.ndarray, float | None]:
        """The values, with any components first, and the high/low threshold if a floor would move it."""
        options = self._options
        try:
            result = to_conductivity(
                self._components,
                phases=options.phases and dict(options.phases),
                threshold=options.threshold,
                log_base=options.log and (math.e if options.log == "e" else float(options.log)),
                floor=options.floor,
            )
        except ValueError as error:
            raise NoConductivity(f"{self._path}: {error}") from None
        if options.floor:
            self.report["floored_cells"] = int(result.floored.sum())
        values = (
            result.values if result.values.ndim == len(self.spacing) else np.moveaxis(result.values, -1, 0)
        )
        return values, result.high_low_threshold if result.floored.any() else None

    def model(self) -> Model:
        options, shape = self._options, self.field.values.shape
        axis, parts = flow_axis(options.flow, self.field.axes), options.refine or 1
        values, high_from = self.conductivity()
        defaults.check_size(math.prod(shape) * parts ** len(shape))
        block = options.block or defaults.block(values, self.spacing, parts)
        if len(block) not in (1, len(shape)):
            raise ValueError(f"--block takes one number, or one for each of the {len(shape)} axes")
        block = [min(count, n) for count, n in zip(block * len(shape), shape)]
        coarse_mesh, _, coefficient = meshes_from_array(
            values, block=block, spacing=self.spacing, refine=parts, diagonal=values.ndim > len(shape)
        )
        model = Model(coarse_mesh, coefficient, high_from)
        model.drive_flow(axis)
        self.report |= {"flow": "xyz"[axis], "refine": parts, "block": block}
        return model

    def _read(self, keyword: str | None) -> Field:
        options = self._options
        field = load_field(
            self._path,
            options.shape,
            keyword,
            dtype=options.dtype,
            decimal=options.decimal,
            xyz=bool(options.xyz),
        )
        axes = field.axes
        if options.layer:
            field = field.layer(*options.layer)
        if options.size:
            field = _with_size(field, options.size, axes)
        if options.box:
            if len(options.box) != 2 * field.values.ndim:
                raise ValueError(f"--box takes a start and a stop for each of the {field.values.ndim} axes")
            field = field.box(*zip(options.box[::2], options.box[1::2]))
        return field

    def _size_from(self) -> str:
        missing = [name for name, widths in zip("xyz", self.field.spacing) if widths is None]
        if self._options.size:
            return "--size"
        if len(missing) == len(self.spacing):
            return "cells of side 1"
        return "the file's spacing" + (f", and cells of side 1 in {' and '.join(missing)}" if missing else "")


def _with_size(field: Field, size: list[float], file_axes: tuple[int, ...]) -> Field:
    """Even cells. The lengths of axes that were dropped may be given too."""
    for axes in (field.axes, file_axes, (0, 1, 2), (0, 1)):
        if len(size) == len(axes) and set(field.axes) <= set(axes):
            lengths = [size[axes.index(axis)] for axis in field.axes]
            return replace(
                field, spacing=tuple(np.full(n, L / n) for L, n in zip(lengths, field.values.shape))
            )
    raise ValueError(f"--size takes a length for each of the {len(field.axes)} axes, not {len(size)}")
