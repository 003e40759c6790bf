"""`solve` and `inspect`."""

import sys
import warnings
from argparse import Namespace
from dataclasses import replace

import numpy as np
from dolfinx import fem

from .. import Geometric, LinearProblem, analysis, diagnose, flux, write_paraview
from ..interpolation.operators import resolve
from ..upscaling.bounds import WIDE
from ..upscaling.effective import no_path, wide_bounds
from . import defaults, outputs, pictures
from .console import Console, Report, respell
from .fields import FieldFile, NoConductivity
from .grids import GridFlow
from .meshes import MeshFile
from .model import Diffusion, count_cells, value_range

LONG_WORK = 200_000  # From this many fine cells, progress bars go to logs and pipes too.


def read(options: Namespace) -> GridFlow | MeshFile:
    if options.is_mesh:
        return MeshFile(options)
    needs_boxes = options.interpolation != "spectral"  # Only boxes have a coarse mesh.
    return GridFlow(FieldFile(options.file, options, keeps_corners=not needs_boxes), options)


def solve(options: Namespace, console: Console) -> Report:
    written = outputs.check(options)
    source = read(options)
    if isinstance(source, GridFlow) and not source.has_path:
        unwritten = f" There is no solution for {' or '.join(written)}." if written else ""
        warnings.warn(no_path(["xyz"[source.axis]]) + unwritten, stacklevel=1)
        answers = {"iterations": 0, "estimated_error": 0.0, "effective_conductivity": 0.0, "lower_bound": 0.0}
        return {"file": options.file} | source.report | answers | {"written": []}

    model = source.model()
    report = {"file": options.file} | source.report | _summarise(model)
    is_nested = model.coarse_mesh is not None and defaults.wants_nested(options, report["fine_cells"])
    layers = defaults.layers(options, model.dim, is_nested)
    report |= {"interpolation": options.interpolation, "layers": layers, "tolerance": options.tolerance}
    console.step(
        f"Solving on {report['fine_cells']:,} fine cells, with {options.interpolation} and k = {layers}"
    )
    operator = resolve(options.interpolation)
    if isinstance(operator, Geometric):
        operator = replace(operator, threshold=options.high_from or model.high_from)
    problem = LinearProblem(
        model.a,
        model.L,
        coarse_mesh=model.coarse_mesh if is_nested else None,
        subdomains=None if is_nested else model.blocks,
        bcs=model.bcs,
        interpolation=operator,
        layers=layers,
        tolerance=options.tolerance,
        progress=not console.quiet and (sys.stderr.isatty() or report["fine_cells"] >= LONG_WORK),
    )
    uh = problem.solve()
    initial_error, error, iterations = problem.space.convergence or (*[problem.estimate_error()] * 2, 0)
    report |= {
        "subdomains": report["coarse_cells"] if is_nested else _count_subdomains(problem),
        "basis_functions": int(problem.space.dim),
        "error_before_iteration": float(initial_error),
        "iterations": int(iterations),
        "estimated_error": float(error),
        **model.answers(uh, problem),
    }

    if written:
        console.step("Writing " + ", ".join(written))
    if options.matrix:
        outputs.write_matrix(options.matrix, problem.space.project(model.a))
    del problem  # Its memory is needed for the lower bound and the pictures.
    if options.paraview or options.png:
        functions = {"coefficient": model.coefficient, "solution": uh, "flux": flux(uh, model.coefficient)}
        if options.paraview:
            write_paraview(options.paraview, **functions)
        if options.png:
            pictures.draw(options.png, model, functions)
    if model.flow_axis is not None:
        report["lower_bound"] = _lower_bound(source, model, uh, report)
    return report | {"written": written}


def _count_subdomains(problem: LinearProblem) -> int:
    numbers, _ = analysis.subdomains(problem.space)
    return int(value_range(numbers.function_space.mesh, numbers.x.array)[1]) + 1


def _lower_bound(
    source: GridFlow | MeshFile, model: Diffusion, uh: fem.Function, report: Report
) -> float | None:
    """It warns if the effective conductivity, which is an upper bound, is far above."""
    is_field = isinstance(source, GridFlow)
    try:
        lower = source.lower_bound() if isinstance(source, GridFlow) else model.lower_bound(uh)
    except (ValueError, RuntimeError) as error:  # The solution stands without it.
        warnings.warn(f"There is no lower bound. {error}", stacklevel=1)
        return None
    upper, refine = report["effective_conductivity"], report["refine"]
    if lower > 0 and upper > WIDE * lower:
        message = wide_bounds(upper / lower, 2 * refine if is_field else refine + 1)
        if report["estimated_error"] ** 2 > (WIDE - 1) / 10:
            message += " A smaller --tolerance narrows them too."
        warnings.warn(message, stacklevel=1)
    return lower


def inspect(options: Namespace, console: Console) -> Report:
    written = outputs.check(options)
    file = MeshFile(options) if options.is_mesh else FieldFile(options.file, options)
    file.describe_values()
    try:
        source = GridFlow(file, options) if isinstance(file, FieldFile) else file
        if isinstance(source, GridFlow) and not source.has_path:
            raise NoConductivity(no_path(["xyz"[source.axis]]))
        model = source.model()
    except NoConductivity as error:
        grid = file if isinstance(file, FieldFile) else file.grid
        if grid is None or options.paraview:
            raise
        image = pictures.cut_grid(grid.field.values, grid.spacing)
        if options.png:
            pictures.draw_values(options.png, image)
        findings = {"diagnosis": [respell(f"None yet. {error}")], "sketch": pictures.sketch(image)}
        return {"file": options.file} | file.report | findings | {"written": written}

    report = {"file": options.file} | source.report | _summarise(model)
    diagnosis, functions = None, {"coefficient": model.coefficient}
    if model.coarse_mesh is None:
        report["diagnosis"] = ["None is needed: without a coarse mesh, there are no nodes to miss a channel."]
    else:
        console.step(f"Diagnosing {report['fine_cells']:,} fine and {report['coarse_cells']:,} coarse cells")
        threshold = options.high_from or model.high_from
        diagnosis = diagnose(model.a, coarse_mesh=model.coarse_mesh, bcs=model.bcs, threshold=threshold)
        report |= {
            "high_from": float(diagnosis.threshold),
            "high_share": float(diagnosis.high_share),
            "diagnosis": [respell(line) for line in str(diagnosis).splitlines()],
        }
    if options.paraview:
        write_paraview(
            options.paraview, **functions, **({"coverage": diagnosis.coverage} if diagnosis else {})
        )
    if options.png:
        pictures.draw(options.png, model, functions, diagnosis)
    if model.mesh.geometry.dim == model.dim:
        report["sketch"] = _sketch(file, model)
    return report | {"written": written}


def _sketch(source: FieldFile | MeshFile, model: Diffusion) -> list[str]:
    """Cells of zero are blank."""
    if isinstance(source, FieldFile):
        values = source.conductivity()[0]
        image = pictures.cut_grid(values.reshape(-1, *values.shape[-model.dim :]).mean(0), source.spacing)
    else:
        image = pictures.cut_function(model, model.coefficient)
    return pictures.sketch(image._replace(values=np.log(np.where(image.values > 0, image.values, np.nan))))


def _summarise(model: Diffusion) -> Report:
    values = model.coefficient.x.array
    low, high = value_range(model.mesh, values[values > 0])  # The zeros are off a tensor's diagonal.
    return {
        "conductivity_range": [low, high],
        "contrast": min(high / low, sys.float_info.max),
        "fine_cells": count_cells(model.mesh),
        "coarse_cells": None if model.coarse_mesh is None else count_cells(model.coarse_mesh),
    }
