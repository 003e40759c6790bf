"""The check of the output paths, and the writing of plain files."""

import os
from argparse import Namespace
from collections.abc import Callable
from typing import BinaryIO

import scipy.io
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from .. import check_writable
from ..runtime.files import replacing
from ..runtime.parallel import on_root

_OUTPUTS = "output", "paraview", "png", "matrix"


def check(options: Namespace) -> list[str]:
    """The files that the options ask for. Each can be written, and none is an input."""
    paths = [path for name in _OUTPUTS if (path := getattr(options, name, None))]
    inputs = [os.path.realpath(path) for path in (options.file, getattr(options, "field", None)) if path]
    for path in paths:
        if os.path.realpath(path) in inputs:
            raise ValueError(f"Cannot write {path}: it is the input. Choose another name.")
        check_writable(path)
    return paths


def write_matrix(path: str, matrix: PETSc.Mat) -> None:
    """Write a matrix in Matrix Market format, and destroy it."""
    comm = MPI.COMM_WORLD
    starts, columns, values = matrix.getValuesCSR()
    parts = comm.gather(sp.csr_array((values, columns, starts), (len(starts) - 1, matrix.getSize()[1])))
    matrix.destroy()
    write_file(path, lambda file: scipy.io.mmwrite(file, sp.vstack(parts), symmetry="general"))


def write_file(path: str, fill: Callable[[BinaryIO], object]) -> None:
    """Rank 0 fills it. An older file stays whole until then."""

    def write() -> None:
        with draft.open("wb") as file:
            fill(file)

    with replacing(path, MPI.COMM_WORLD) as draft:
        on_root(MPI.COMM_WORLD, write)
