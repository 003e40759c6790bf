"""From a field file to the conductivities on its grid."""

import math
import warnings
from argparse import Namespace
from dataclasses import replace

import numpy as np

from .. import to_conductivity
from ..io import Conductivity, Field
from ..io.field_files import ReadingOptions, load_components
from .console import Report

MOST_PHASES = 32  # More distinct values than this are not listed.


class NoConductivity(ValueError):
    """The file was read, but its values need options to become conductivities."""


class FieldFile:
    """The part of a field file that the options pick. `report` grows with what is found out."""

    def __init__(self, path: str, options: Namespace) -> None:
        self._path, self._options = path, options
        keywords, self._components = _read(path, options)
        self.field = field = self._components[0]
        for note in _notes(self._components):
            warnings.warn(f"{path}: {note}", stacklevel=1)
        shape = field.values.shape
        self.spacing = _widths(field)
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

    def conductivity(self) -> tuple[np.ndarray, float | None]:
        """The values, with any components first, and the high/low threshold if a floor would move it."""
        options = self._options
        result = as_conductivity(self._components, self._path, options)
        if options.floor:
            self.report["floored_cells"] = int(result.floored.sum())
        values = (
            result.values if result.values.ndim == len(self.spacing) else np.moveaxis(result.values, -1, 0)
        )
        return values, result.high_low_threshold if result.floored.any() else None

    def _size_from(self) -> str:
        missing = [name for name, widths in zip("xyz", self.field.spacing) if widths is None]
        if self._options.size:
            return "--size"
        if len(missing) == len(self.spacing):
            return "cells of side 1"
        return "the file's spacing" + (f", and cells of side 1 in {' and '.join(missing)}" if missing else "")


def as_conductivity(components: list[Field], path: str, options: Namespace) -> Conductivity:
    try:
        return to_conductivity(
            components,
            phases=options.phases and dict(options.phases),
            threshold=options.threshold,
            log_base=options.log and (math.e if options.log == "e" else float(options.log)),
            floor=options.floor,
        )
    except ValueError as error:
        # A refusal shows no warnings, so it must say itself why cells have no value.
        causes = [f" ({note})" for note in _notes(components) if "inactive" in note or "no-data" in note]
        raise NoConductivity(f"{path}: {error}{''.join(causes)}") from None


def _notes(components: list[Field]) -> list[str]:
    return list(dict.fromkeys(note for component in components for note in component.notes))


def given_keywords(options: Namespace) -> list[str] | None:
    return options.diagonal or (None if options.keyword is None else [options.keyword])


def _read(path: str, options: Namespace) -> tuple[list[str], list[Field]]:
    """The keywords that are used, and one field or one for each axis."""
    given = given_keywords(options)
    reading = ReadingOptions(
        options.shape, options.dtype, options.decimal, bool(options.xyz), bool(options.keep_nodata)
    )
    found = load_components(path, given, reading)
    components = [_cut(field, options) for _, field in found]
    if given or len(found) == 1:
        return given or [], components
    # Of a deck's kx, ky and kz, only those of the field's own axes count.
    axes = components[0].axes
    keywords, own = [str(found[axis][0]) for axis in axes], [components[axis] for axis in axes]
    is_isotropic = all(np.array_equal(field.values, own[0].values, equal_nan=True) for field in own)
    return keywords[:1] if len(set(keywords)) == 1 else keywords, own[:1] if is_isotropic else own


def _cut(field: Field, options: Namespace) -> Field:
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


def _widths(field: Field) -> list[np.ndarray]:
    return [np.ones(n) if widths is None else widths for widths, n in zip(field.spacing, field.values.shape)]


def _with_size(field: Field, size: list[float], file_axes: tuple[int, ...]) -> Field:
    """Uneven cells stay in proportion. The lengths of axes that were dropped may be given too."""
    for axes in (field.axes, file_axes, (0, 1, 2), (0, 1)):
        if len(size) == len(axes) and set(field.axes) <= set(axes):
            lengths = [size[axes.index(axis)] for axis in field.axes]
            scaled = [widths * length / widths.sum() for widths, length in zip(_widths(field), lengths)]
            return replace(field, spacing=tuple(scaled))
    raise ValueError(f"--size takes a length for each of the {len(field.axes)} axes, not {len(size)}")
