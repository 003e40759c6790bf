"""Upscaled blocks as a corner-point grid that a simulator can include."""

import warnings
from collections.abc import Iterable, Iterator
from itertools import batched

import numpy as np

from ..io.reservoir import Reservoir
from ..io.source import listing
from ..upscaling.inputs import block_cuts
from .fields import FieldFile

MARK = "-- Written by lod-fenicsx upscale"


def deck_lines(file: FieldFile, tensors: np.ndarray, bound: str) -> list[str]:
    """The tensors are indexed by the block, on the field's own axes. The deck has those of the file."""
    reservoir, axes = file.reservoir, file.field.axes
    counts = [tensors.shape[axes.index(axis)] if axis in axes else 1 for axis in range(3)]
    cuts = block_cuts(tuple(map(len, reservoir.widths)), counts)
    volumes = np.einsum("i,j,k->ijk", *reservoir.widths)

    def means(values: np.ndarray) -> np.ndarray:
        return _sums(values.reshape(volumes.shape) * volumes, cuts) / _sums(volumes, cuts)

    arrays = {}
    if not (is_active := means(~file.field.inactive) > 0).all():
        arrays["ACTNUM"] = is_active
    if reservoir.porosity is not None:
        arrays["PORO"] = means(reservoir.porosity)
    for axis, name in enumerate(("PERMX", "PERMY", "PERMZ")):
        if axis in axes:
            arrays[name] = tensors[..., axes.index(axis), axes.index(axis)]
        else:  # Across a flat field, the cells lie side by side.
            arrays[name] = means(file.conductivity_along(axis))
    _warn_of_pores(arrays.get("PORO"), reservoir)

    lines = [MARK, "SPECGRID", " {} {} {} 1 F /".format(*counts), ""]
    for keyword, items in reservoir.map_records.items():
        lines += _keyword(keyword, items)
    lines += _geometry(reservoir, cuts)
    lines += [
        f"-- The permeabilities are those of --bound {bound}. Any NTG and MULTPV are in the values.",
        "",
    ]
    for keyword, values in arrays.items():
        lines += _keyword(keyword, (f"{value:.12g}" for value in values.ravel(order="F").astype(float)))
    return lines


def _sums(values: np.ndarray, cuts: list[np.ndarray]) -> np.ndarray:
    for axis, cut in enumerate(cuts):
        values = np.add.reduceat(values, cut[:-1], axis)
    return values


def _warn_of_pores(porosity: np.ndarray | None, reservoir: Reservoir) -> None:
    if porosity is None and reservoir.pore_keywords:
        message = (
            "The deck gets no PORO, since the pore volume is not known. Any PORO that you add to it must "
            f"account for the input's {listing(reservoir.pore_keywords)}."
        )
        warnings.warn(message, stacklevel=1)
    elif porosity is not None and (count := np.count_nonzero(porosity > 1 + 1e-9)):
        message = f"PORO is above 1 in {count:,} blocks, since it holds all of their pore volume."
        warnings.warn(message, stacklevel=1)


def _geometry(reservoir: Reservoir, cuts: list[np.ndarray]) -> Iterator[str]:
    x, y, z = (np.append(0, along.cumsum())[cut] for along, cut in zip(reservoir.widths, cuts))
    plan = reservoir.frame.on_map(x, y[:, None]).ravel() / reservoir.unit
    depths = reservoir.frame.depth(z) / reservoir.unit
    pillars = np.broadcast_arrays(plan.real, plan.imag, depths[0], plan.real, plan.imag, depths[-1])
    yield from _keyword("COORD", _lengths(np.transpose(pillars).ravel()))
    corners = 4 * (len(x) - 1) * (len(y) - 1)
    yield from _keyword("ZCORN", (f"{corners}*{depth}" for depth in _lengths(depths.repeat(2)[1:-1])))


def _lengths(values: np.ndarray) -> Iterator[str]:
    """To 14 digits of the largest, which hides the round-off of a fit."""
    decimals = 13 - int(np.floor(np.log10(abs(values).max())))
    return (f"{value + 0:.14g}" for value in values.round(decimals))


def _keyword(name: str, words: Iterable[str]) -> Iterator[str]:
    """A line stays within the 132 characters that readers take. ZCORN's words have repeat counts."""
    yield name
    yield from (" " + " ".join(line) for line in batched(words, 4 if name == "ZCORN" else 6))
    yield from ("/", "")
