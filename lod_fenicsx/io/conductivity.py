"""From a file's values, which may be labels, shades or logarithms, to conductivities."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from .field import Field
from .source import listing, times

type Label = float | tuple[float, float]  # A value, or a range with both its ends
type _Phases = Mapping[Any, float]  # Keyed by labels


@dataclass(frozen=True, eq=False)
class Conductivity:
    """Finite conductivities, which are positive except in a phase of zero.

    Attributes:
        values: Indexed like the field, with a last axis for the components if there are several.
        floored: The cells in which the floor took the place of a value, indexed like the field.
        high_low_threshold: sqrt(min * max) without floored cells and zeros, of the components' mean.
    """

    values: np.ndarray
    floored: np.ndarray
    high_low_threshold: float


def to_conductivity(
    field: Field | Sequence[Field],
    *,
    phases: Mapping[float, float] | Mapping[Label, float] | None = None,
    threshold: float | None = None,
    log_base: float | None = None,
    floor: float | None = None,
) -> Conductivity:
    """Turn a field into conductivities, or say how many of its cells have none.

    Args:
        field: One field, or one for each axis. Of kx, ky and kz, a flat field takes those of its own axes.
        phases: The conductivity, perhaps zero, of each label or range `(first, last)` of labels.
        threshold: First give values above this the label 1, and the others the label 0.
        log_base: The values are logarithms to this base.
        floor: The conductivity of inactive cells, of NaN, and of everything smaller.
    """
    components = [field] if isinstance(field, Field) else own_components(field)
    return convert(components, phases, threshold, log_base, floor, has_voids=False)


def convert(
    components: Sequence[Field],
    phases: _Phases | None,
    threshold: float | None,
    log_base: float | None,
    floor: float | None,
    has_voids: bool,
) -> Conductivity:
    """Where there may be voids, zeros and inactive cells need no floor, and conduct nothing."""
    _check_options(phases, threshold, log_base, floor)
    values = np.stack([component.values for component in components], axis=-1)
    inactive = np.any([component.inactive for component in components], axis=0)
    values[inactive] = np.nan
    if threshold is not None:
        values = np.where(np.isnan(values), np.nan, values > threshold)
    if phases is not None:
        values = _map_phases(values, phases)
    if log_base is not None:
        with np.errstate(over="ignore"):
            values = np.power(float(log_base), values)
    if infinite := np.isposinf(values).any(axis=-1).sum():
        remedy = "are the values really logarithms?" if log_base else "give them a finite value"
        raise ValueError(f"{infinite:,} of {inactive.size:,} cells have an infinite conductivity; {remedy}")
    if floor is None and has_voids:
        values[inactive] = 0
        _refuse_nonpositive(values, np.zeros_like(inactive), zero_is_meant=True)
    elif floor is None:
        _refuse_nonpositive(values, inactive, zero_is_meant=phases is not None)
    too_low = ~(values >= (floor or 0))
    values[too_low] = floor or 0
    floored = too_low.any(axis=-1)
    if too_low.all():
        raise ValueError(f"no cell is active and reaches `floor` {floor:g}; lower it")
    split = high_low_threshold(values.mean(axis=-1), floored)
    return Conductivity(values[..., 0] if len(components) == 1 else values, floored, split)


def _check_options(
    phases: _Phases | None, threshold: float | None, log_base: float | None, floor: float | None
) -> None:
    if floor is not None and not 0 < floor < np.inf:
        raise ValueError(f"`floor` must be positive and finite, not {floor}")
    if log_base is not None and not 1 < log_base < np.inf:
        raise ValueError(f"`log_base` must be above 1, such as 10 or e, not {log_base}")
    if log_base is not None and phases is not None:
        raise ValueError("values are either labels or logarithms; give `phases` or `log_base`, not both")
    if threshold is not None and (np.isnan(threshold) or set(phases or ()) != {0, 1}):
        raise ValueError(
            "`threshold` needs a number, and `phases` for the labels 0 (up to it) and 1 (above it)"
        )
    for label, value in (phases or {}).items():
        if not 0 <= value < np.inf:
            raise ValueError(
                f"phase {spell_label(label)} cannot have the conductivity {value}; give a positive one, or 0"
            )
    check_labels(phases or {}, "`phases`")


def check_labels(phases: _Phases, option: str) -> None:
    for label in phases:
        if not _ends(label)[0] <= _ends(label)[1]:
            raise ValueError(f"the range {spell_label(label)} of {option} is empty; start with its lower end")
    for lower, upper in pairwise(sorted(phases, key=_ends)):
        if _ends(lower)[1] >= _ends(upper)[0]:
            raise ValueError(
                f"{option} {spell_label(lower)} and {spell_label(upper)} overlap; a range holds its ends"
            )


def _ends(label: Label) -> tuple[float, float]:
    return label if isinstance(label, tuple) else (label, label)


def spell_label(label: Label) -> str:
    return "..".join(f"{end:.10g}" for end in dict.fromkeys(_ends(label)))


def own_components(fields: Sequence[Field]) -> Sequence[Field]:
    shapes = dict.fromkeys(field.values.shape for field in fields)
    if len(shapes) != 1:
        raise ValueError(f"the components need one grid, but have {listing(map(times, shapes))}")
    axes = fields[0].axes
    if len(fields) == 3:
        return [fields[axis] for axis in axes]
    if len(fields) not in (1, len(axes)):
        raise ValueError(
            f"{len(fields)} components do not fit a field with {len(axes)} axes; give kx, ky and kz"
        )
    return fields


def map_labels(values: np.ndarray, phases: _Phases) -> np.ndarray:
    """Each value's phase gives it a number. Without one it gets NaN."""
    mapped = np.full_like(values, np.nan)
    for precision in (np.float32, np.float64):  # A label such as 0.1 may be in a float32 file.
        for label, number in phases.items():
            first, last = np.array(_ends(label), precision).tolist()
            mapped[(first <= values) & (values <= last)] = number
    return mapped


def _map_phases(values: np.ndarray, phases: _Phases) -> np.ndarray:
    mapped = map_labels(values, phases)
    unmapped = np.isnan(mapped) & ~np.isnan(values)
    if unmapped.any():
        cells, labels = unmapped.any(axis=-1), np.unique(values[unmapped])
        shown = listing((f"{label:.10g}" for label in labels[:8]), 8) + (", ..." if len(labels) > 8 else "")
        raise ValueError(
            f"{cells.sum():,} of {cells.size:,} cells have labels with no conductivity ({shown}); "
            "add them to `phases`, or give a `threshold`"
        )
    return mapped


def _refuse_nonpositive(values: np.ndarray, inactive: np.ndarray, zero_is_meant: bool) -> None:
    counts = {
        "inactive": inactive.sum(),
        "NaN": (np.isnan(values).any(axis=-1) & ~inactive).sum(),
        "zero": 0 if zero_is_meant else (values == 0).any(axis=-1).sum(),
        "negative": (values < 0).any(axis=-1).sum(),
    }
    if any(counts.values()):
        found = " and ".join(
            f"{count:,} {'is' if count == 1 else 'are'} {kind}" for kind, count in counts.items() if count
        )
        remedy = ", or `phases` if the values are labels" if counts["zero"] else ""
        remedy += ", or `log_base` if they are logarithms" if counts["negative"] else ""
        raise ValueError(f"of {inactive.size:,} cells, {found}; give a small positive `floor`{remedy}")


def high_low_threshold(values: np.ndarray, floored: np.ndarray) -> float:
    kept = values[~floored & (values > 0)]
    if kept.size == 0 or kept.min() == kept.max():  # Then the floor is the only contrast there is.
        kept = values[values > 0]
    return float(np.sqrt(kept.min()) * np.sqrt(kept.max())) if kept.size else 0.0
