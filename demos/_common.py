"""What the demos share: their options, their printing, a composite, and the fine solution to compare with."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI

import lod_fenicsx as lod

COMM = MPI.COMM_WORLD


def start(description: str | None, files: list[str], **options: tuple[Any, Any, str]) -> argparse.Namespace:
    """Read the command line, and make sure that the files can be written. Their paths come back as `files`.

    Each option is given as (default, default with --quick, help). Whole numbers may not be negative.
    """
    lod.abort_on_error()
    warnings.showwarning = lambda message, *_, **__: report(f"Warning: {message}", file=sys.stderr)

    parser = argparse.ArgumentParser(description=description)
    for name, (default, _, text) in options.items():
        kind = whole_number if isinstance(default, int) else type(default)
        parser.add_argument(f"--{name}", type=kind, default=default, help=f"{text} (default: {default})")
    parser.add_argument("--output", type=Path, default="results", help="a folder (default: results)")
    parser.add_argument("--quick", action="store_true", help="make the defaults small")
    if parser.parse_args().quick:
        parser.set_defaults(**{name: quick for name, (_, quick, _) in options.items()})
    arguments = parser.parse_args()
    arguments.files = [arguments.output / name for name in files]
    for path in arguments.files:
        lod.check_writable(path)
    return arguments


def whole_number(text: str) -> int:
    if int(text) < 0:
        raise ValueError(text)
    return int(text)


def require_positive(options: argparse.Namespace, *names: str) -> None:
    for name in names:
        if not getattr(options, name) > 0:
            raise ValueError(f"--{name} must be positive, not {getattr(options, name)}.")


def report(text: str, file: Any = None) -> None:
    """Print on one rank."""
    if COMM.rank == 0:
        print(text, file=file, flush=True)


def report_sizes(V: fem.FunctionSpace, space: lod.MultiscaleSpace) -> None:
    report(
        f"Unknowns: {V.dofmap.index_map.size_global * V.dofmap.index_map_bs:,} fine, {space.dim:,} multiscale"
    )


def report_files(options: argparse.Namespace) -> None:
    report(f"Wrote {' and '.join(map(str, options.files))}")


def timed[T](work: Callable[[], T]) -> tuple[T, float]:
    """The result of some work, and the seconds that the slowest rank took."""
    COMM.barrier()
    begin = time.perf_counter()
    result = work()
    return result, COMM.allreduce(time.perf_counter() - begin, MPI.MAX)


def fine_solution(a: ufl.Form, L: ufl.Form, bcs: list[fem.DirichletBC]) -> fem.Function:
    """DOLFINx's own solution, by a direct solver."""
    direct = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    return LinearProblem(a, L, bcs=bcs, petsc_options=direct, petsc_options_prefix="fine_").solve()


def fibres(x: np.ndarray, count: int, seed: int, length: float = 1) -> np.ndarray:
    """Which points lie in short straight fibres, at random places and angles in (0, length) × (0, 1)."""
    random, inside = np.random.default_rng(seed), np.zeros(x.shape[1], bool)
    for centre, angle in zip(random.random((count, 2)) @ [length, 1j], random.uniform(0, np.pi, count)):
        turned = (x[0] + 1j * x[1] - centre) * np.exp(-1j * angle)
        inside |= (np.abs(turned.real) < 0.07) & (np.abs(turned.imag) < 0.012)
    return inside
