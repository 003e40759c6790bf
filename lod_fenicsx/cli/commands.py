"""`solve` and `inspect`."""

import sys
from argparse import Namespace
from dataclasses import replace

import numpy as np

from .. import Geometric, LinearProblem, diagnose, flux, write_paraview
from ..interpolation.operators import resolve
from . import defaults, outputs, pictures
from .console import Console, Report, respell
from .fields import Grid, NoConductivity
from .meshes import Geometry
from .model import Model, count_cells, value_range

LONG_WORK = 200_000  # From this many fine cells, progress bars go to logs and pipes too.


def read(options: Namespace) -> Grid | Geometry:
    return Geometry(options) if options.is_mesh else Grid(options.file, options)


def solve(options: Namespace, console: Console) -> Report:
    written = outputs.check(options)
    source = read(options)
    model = source.model()
    report = {"file": options.file} | source.report | _summarise(model)
    layers = defaults.layers(model.dim) if options.layers is None else options.layers
    report |= {"interpolation": options.interpolation, "layers": layers, "tolerance": options.tolerance}
    console.step(
        f"Solving on {report['fine_cells']:,} fine and {report['coarse_cells']:,} coarse cells, "
        f"with {options.interpolation} and k = {layers}"
    )
    operator = resolve(options.interpolation)
    if isinstance(operator, Geometric):
        operator = replace(operator, threshold=options.high_from or model.high_from)
    problem = LinearProblem(
        model.a,
        model.L,
        coarse_mesh=model.coarse_mesh,
        bcs=model.bcs,
        interpolation=operator,
        layers=layers,
        tolerance=options.tolerance,
        progress=not console.quiet and (sys.stderr.isatty() or report["fine_cells"] >= LONG_WORK),
    )
    uh = problem.solve()
    initial_error, error, iterations = problem.space.convergence or (*[problem.estimate_error()] * 2, 0)
    report |= {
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
    del problem  # Its memory is needed for the pictures.
    if options.paraview or options.png:
        functions = {"coefficient": model.coefficient, "solution": uh, "flux": flux(uh, model.coefficient)}
        if options.paraview:
            write_paraview(options.paraview, **functions)
        if options.png:
            pictures.draw(options.png, model, functions)
    return report | {"written": written}


def inspect(options: Namespace, console: Console) -> Report:
    written = outputs.check(options)
    source = read(options)
    source.describe_values()
    try:
        model = source.model()
    except NoConductivity as error:
        grid = source if isinstance(source, Grid) else source.grid
        if grid is None or options.paraview:
            raise
        image = pictures.cut_grid(grid.field.values, grid.spacing)
        if options.png:
            pictures.draw_values(options.png, image)
        findings = {"diagnosis": [respell(f"None yet. {error}")], "sketch": pictures.sketch(image)}
        return {"file": options.file} | source.report | findings | {"written": written}

    report = {"file": options.file} | source.report | _summarise(model)
    console.step(f"Diagnosing {report['fine_cells']:,} fine and {report['coarse_cells']:,} coarse cells")
    diagnosis = diagnose(
        model.a, coarse_mesh=model.coarse_mesh, bcs=model.bcs, threshold=options.high_from or model.high_from
    )
    if options.paraview:
        write_paraview(options.paraview, coefficient=model.coefficient, coverage=diagnosis.coverage)
    if options.png:
        pictures.draw(options.png, model, {"coefficient": model.coefficient}, diagnosis)
    report |= {
        "high_from": float(diagnosis.threshold),
        "high_share": float(diagnosis.high_share),
        "diagnosis": [respell(line) for line in str(diagnosis).splitlines()],
    }
    if model.mesh.geometry.dim == model.dim:
        report["sketch"] = _sketch(source, model)
    return report | {"written": written}


def _sketch(source: Grid | Geometry, model: Model) -> list[str]:
    if isinstance(source, Grid):
        values = source.conductivity()[0]
        image = pictures.cut_grid(values.reshape(-1, *values.shape[-model.dim :]).mean(0), source.spacing)
    else:
        image = pictures.cut_function(model, model.coefficient)
    return pictures.sketch(image._replace(values=np.log(image.values)))


def _summarise(model: Model) -> Report:
    values = model.coefficient.x.array
    low, high = value_range(model.mesh, values[values > 0])  # The zeros are off a tensor's diagonal.
    return {
        "conductivity_range": [low, high],
        "contrast": min(high / low, sys.float_info.max),
        "fine_cells": count_cells(model.mesh),
        "coarse_cells": count_cells(model.coarse_mesh),
    }
