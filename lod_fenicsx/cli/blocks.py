"""The files that hold upscaled blocks."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI

from .. import coefficient_from_array, meshes_from_array, write_paraview
from ..meshing.building import cellwise_function
from ..runtime.parallel import on_root
from ..upscaling import Upscaled
from ..upscaling.bounds import diagonal_of
from .coarse_deck import MARK, deck_lines
from .fields import FieldFile
from .options import UsageError
from .outputs import write_file

NOTABLE_SLANT = 0.05  # Of sqrt(K_ii K_jj): a deck that drops a larger K_ij gets a warning.


@dataclass
class Blocks:
    """What was found for the blocks of a file, and which of its bounds is wanted."""

    found: Upscaled
    file: FieldFile
    bound: str

    def chosen(self) -> np.ndarray:
        return self.found.tensor if self.bound == "estimate" else getattr(self.found, self.bound)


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
    write_file(path, lambda file: np.save(file, blocks.chosen()))


def _write_arrays(path: str, blocks: Blocks) -> None:
    found = blocks.found
    arrays = {name: getattr(found, name) for name in ("tensor", "lower", "upper", "porosity")}
    for axis, (name, widths) in enumerate(zip("xyz", found.spacing)):
        arrays |= {f"k{name}": blocks.chosen()[..., axis, axis], f"d{name}": widths}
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
    tensor = blocks.chosen()
    along = np.sqrt(diagonal_of(tensor))[..., None]
    is_slanted = abs(np.triu(tensor, 1)) > NOTABLE_SLANT * along * along.mT
    if count := np.count_nonzero(is_slanted.any(axis=(-2, -1))):
        warnings.warn(
            f"{path} holds only the diagonal, but {count:,} blocks have entries off it of over "
            f"{NOTABLE_SLANT:.0%}. A .npz or .vtu file holds the whole tensor.",
            stacklevel=1,
        )
    lines = deck_lines(blocks.file, tensor, blocks.bound)
    write_file(path, lambda file: file.writelines(f"{line}\n".encode() for line in lines))
