"""`upscale`."""

from argparse import Namespace
from functools import partial

import numpy as np
from mpi4py import MPI

from .. import upscale as upscale_array
from ..upscaling.bounds import SOLVER
from ..upscaling.corner_points import upscale_hexahedra
from ..upscaling.effective import require_room_for
from ..upscaling.inputs import block_cuts
from . import blocks, outputs, pictures
from .console import Console, Report
from .fields import FieldFile
from .unit_cells import upscale_cell


def upscale(options: Namespace, console: Console) -> Report:
    if options.young or options.is_mesh:
        return upscale_cell(options, console)
    written = outputs.check(options)
    write = options.output and blocks.writer(options.output)
    grid = FieldFile(options.file, options, keeps_corners=not options.to)
    values, _ = grid.conductivity(has_voids=True)
    shape, parts = grid.field.values.shape, options.refine or 1
    counts, components = options.to and _counts(options.to, grid), values.reshape(-1, *shape)
    require_room_for(MPI.COMM_WORLD, components, parts)
    cells = grid.hexahedra(options.conditions, parts)
    solve = partial(
        upscale_array,
        values,
        spacing=grid.spacing,
        diagonal=values.ndim > len(shape),
        conditions=options.conditions,
        refine=parts,
    )
    report = {"file": options.file} | grid.report
    report |= {"conditions": options.conditions, "refine": parts, "solver": SOLVER}

    console.step(f"Bounding the tensor of {grid.field.values.size:,} values")
    whole = upscale_hexahedra(MPI.COMM_WORLD, cells, options.conditions, parts) if cells else solve()
    report |= {name: getattr(whole, name).tolist() for name in ("tensor", "lower", "upper", "percolates")}
    if not values.all():
        report["porosity"] = float(whole.porosity)
    if whole.formation_factor is not None:
        for name in ("formation_factor", "tortuosity"):
            report[name] = [None if np.isinf(value) else float(value) for value in getattr(whole, name)]

    coarse = None
    if counts:
        console.step(f"Upscaling {np.prod(counts):,} blocks")
        coarse = blocks.Blocks(solve(blocks=counts), grid, options.bound or "estimate")
        report |= {"blocks": counts, "bound": coarse.bound}
    if written:
        console.step("Writing " + ", ".join(written))
    if coarse:
        write(options.output, coarse)
    if options.png:
        pictures.draw_upscaled(options.png, components, grid.spacing, coarse.found if coarse else None)
    return report | {"written": written}


def _counts(given: list[int], grid: FieldFile) -> list[int]:
    """The blocks along the field's axes. An axis of the file that was dropped may be given a 1."""
    axes = grid.field.axes
    if len(axes) < len(given) > max(axes) and all(n == 1 for axis, n in enumerate(given) if axis not in axes):
        given = [given[axis] for axis in axes]
    block_cuts(grid.field.values.shape, given)  # Refuses wrong ones before the work.
    return given
