"""The files that hold upscaled blocks."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import batched
from pathlib import Path

import numpy as np
from mpi4py import MPI

from .. import coefficient_from_array, meshes_from_array, write_paraview
from ..meshing.building import cellwise_function
from ..runtime.parallel import on_root
from ..upscaling import Upscaled
from ..upscaling.bounds import diagonal_of
from ..upscaling.inputs import block_cuts
from .fields import FieldFile
from .options import UsageError
from .outputs import write_file

MARK = "-- Written by lod-fenicsx upscale"
NOTABLE_SLANT = 0.05  # Of sqrt(K_ii K_jj): a deck that drops a larger K_ij gets a warning.


@dataclass
class Blocks:
    """What was found for the blocks, and the fine conductivities, indexed [component, x, y, z]."""

    found: Upscaled
    values: np.ndarray
    grid: FieldFile

    def means(self) -> np.ndarray:
        """Of the first component, by volume. That is the conductivity across a flat field."""
        means, counts = self.values[0], self.found.porosity.shape
        for axis, cuts in enumerate(block_cuts(means.shape, counts)):
            sums = np.add.reduceat(means.swapaxes(axis, -1) * self.grid.spacing[axis], cuts[:-1], axis=-1)
            means = (sums / self.found.spacing[axis]).swapaxes(axis, -1)
        return means


def writer(path: str) -> Callable[[str, Blocks], None]:
    writers = {".grdecl": _write_deck, ".npz": _write_arrays, ".npy": _write_tensors, ".vtu": _write_vtu}
    suffix = Path(path).suffix.lower()
    if suffix not in writers or (suffix == ".vtu" and not path.endswith(suffix)):
        raise UsageError(f"--output {path} must end in one of {', '.join(writers)}")
    if suffix == ".grdecl" and not on_root(MPI.COMM_WORLD, lambda: _is_new_or_ours(Path(path))):
        raise ValueError(
            f"Cannot write {path}: it is another program's, and a deck may include it. Move it away."
        )
    return writers[suffix]


def _is_new_or_ours(deck: Path) -> bool:
    if not deck.is_file():
        return True
    with deck.open("rb") as file:
        return file.read(len(MARK)) == MARK.encode()


def _write_tensors(path: str, blocks: Blocks) -> None:
    write_file(path, lambda file: np.save(file, blocks.found.tensor))


def _write_arrays(path: str, blocks: Blocks) -> None:
    found = blocks.found
    arrays = {name: getattr(found, name) for name in ("tensor", "lower", "upper", "porosity")}
    for axis, (name, widths) in enumerate(zip("xyz", found.spacing)):
        arrays |= {f"k{name}": found.tensor[..., axis, axis], f"d{name}": widths}
    write_file(path, lambda file: np.savez(file, **arrays))


def _write_vtu(path: str, blocks: Blocks) -> None:
    found, counts = blocks.found, blocks.found.porosity.shape
    _, mesh, porosity = meshes_from_array(found.porosity, block=counts, spacing=found.spacing)
    numbers = np.arange(found.porosity.size).reshape(counts)
    numbered = coefficient_from_array(mesh, numbers, spacing=found.spacing)
    owned = numbered.function_space.dofmap.list[: mesh.topology.index_map(len(counts)).size_local, 0]
    index = np.unravel_index(numbered.x.array[owned].astype(int), counts)
    tensors = {
        name: cellwise_function(mesh, getattr(found, name)[index]) for name in ("tensor", "lower", "upper")
    }
    write_paraview(path, **tensors, porosity=porosity)


def _write_deck(path: str, blocks: Blocks) -> None:
    tensor = blocks.found.tensor
    along = np.sqrt(diagonal_of(tensor))[..., None]
    is_slanted = abs(np.triu(tensor, 1)) > NOTABLE_SLANT * along * along.mT
    if count := np.count_nonzero(is_slanted.any(axis=(-2, -1))):
        warnings.warn(
            f"{path} holds only the diagonal, but {count:,} blocks have entries off it of over "
            f"{NOTABLE_SLANT:.0%}. A .npz or .vtu file holds the whole tensor.",
            stacklevel=1,
        )
    write_file(path, lambda file: file.writelines(f"{line}\n".encode() for line in _deck(blocks)))


def _deck(blocks: Blocks) -> Iterator[str]:
    """A corner-point grid on the axes of the input. An axis that it lacks has one cell, of width 1."""
    found = blocks.found
    widths, permeabilities = [np.ones(1)] * 3, [blocks.means()] * 3
    for own, axis in enumerate(blocks.grid.field.axes):
        widths[axis], permeabilities[axis] = found.spacing[own], found.tensor[..., own, own]
    nx, ny, nz = map(len, widths)
    x, y, z = (np.append(0, along.cumsum()) for along in widths)
    x, y = (each.ravel() for each in np.meshgrid(x, y))
    pillars = np.stack([x, y, 0 * x, x, y, 0 * x + z[-1]], axis=1)

    yield from (MARK, "SPECGRID", f" {nx} {ny} {nz} 1 F /", "")
    yield from _keyword("COORD", [_number(value) for value in pillars.ravel()])
    yield from _keyword("ZCORN", [f"{4 * nx * ny}*{_number(depth)}" for depth in z.repeat(2)[1:-1]])
    for name, values in zip("XYZ", permeabilities):
        yield from _keyword(f"PERM{name}", [_number(value) for value in values.ravel(order="F")])


def _keyword(name: str, words: list[str]) -> Iterator[str]:
    """Five words a line stay within the 132 characters that readers take."""
    yield name
    yield from (" " + " ".join(line) for line in batched(words, 5))
    yield from ("/", "")


def _number(value: float) -> str:
    return f"{value:.12g}"
