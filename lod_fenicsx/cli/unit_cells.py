"""`upscale` for a stiffness, and for the conductivity of a meshed unit cell."""

from argparse import Namespace
from dataclasses import asdict

import numpy as np
from mpi4py import MPI

from .. import write_paraview
from ..io.conductivity import check_labels, map_labels, spell_label
from ..io.source import listing
from ..meshing.building import cellwise_function
from ..upscaling.laws import VOIGT
from ..upscaling.moduli import Phases, as_tensor
from ..upscaling.solids import Solid
from ..upscaling.stiffness import SolvedCell, solve_grid, solve_solid
from . import outputs
from .console import Console, Report
from .fields import FieldFile
from .meshed_cell import MeshedCell

ELASTIC = "young", "poisson", "expansion"
TOO_STIFF = "this is the stiffness of the elements, above the medium's; a higher --refine shows by how much"


def upscale_cell(options: Namespace, console: Console) -> Report:
    written = outputs.check(options)
    report = {"file": options.file}
    if options.young is None:
        cell = MeshedCell(options, {"material": options.material or options.phases})
        console.step("Solving for each mean gradient")
        found, solid, fields = cell.conductivity()
        report |= cell.report | found
    else:
        sizes, solved = (_on_mesh if options.is_mesh else _on_grid)(options, console)
        found = {name: np.asarray(value).tolist() for name, value in asdict(solved.found).items()}
        report |= sizes | found | {"note": TOO_STIFF}
        solid, fields = solved.solid, _stresses(solved) if written else {}
    if written:
        console.step("Writing " + ", ".join(written))
        _write(options.output, solid, fields)
    return report | {"written": written}


def _on_grid(options: Namespace, console: Console) -> tuple[Report, SolvedCell]:
    grid = FieldFile(options.file, options)
    labels, parts = grid.field.values, options.refine or 1
    if missing := np.count_nonzero(np.isnan(labels) | grid.field.inactive):
        raise ValueError(
            f"{options.file}: {missing:,} of {labels.size:,} cells are inactive or NaN, and so have no phase"
        )
    if options.threshold is not None:
        labels = 1.0 * (labels > options.threshold)
    young = _values(options, "young", labels, np.ones(labels.shape, bool))
    poisson = _values(options, "poisson", labels, young != 0)
    expansion = options.expansion and _values(options, "expansion", labels, young != 0)
    console.step(f"Solving the load cases on {labels.size * parts**labels.ndim:,} cells")
    solved = solve_grid(
        MPI.COMM_WORLD, young, poisson, expansion, None, grid.spacing, options.conditions, parts
    )
    return grid.report | {"conditions": options.conditions, "refine": parts}, solved


def _values(options: Namespace, name: str, labels: np.ndarray, is_needed: np.ndarray) -> np.ndarray:
    """What an option gives to each cell."""
    given = dict(getattr(options, name))
    rest = given.pop(None, np.nan)
    check_labels(given, f"--{name}")
    values = map_labels(labels, given)
    values[np.isnan(values)] = rest
    if len(bare := np.unique(labels[np.isnan(values) & is_needed])):
        shown = listing(map(spell_label, bare[:8]), 8) + ", ..." * (len(bare) > 8)
        remedy = "give a void the value 0" if name == "young" else "every solid phase needs one"
        raise ValueError(f"{options.file}: --{name} has no value for the labels {shown}; {remedy}")
    return values


def _on_mesh(options: Namespace, console: Console) -> tuple[Report, SolvedCell]:
    cell = MeshedCell(options, {name: getattr(options, name) for name in ELASTIC if getattr(options, name)})
    young, poisson, expansion = map(cell.values.get, ELASTIC)
    assert young is not None and poisson is not None
    phases = Phases.of(cell.dim, young, poisson, expansion, "materials")
    console.step("Solving the load cases")
    return cell.report, solve_solid(cell.solid(), phases, cell.shares, cell.labels)


def _stresses(solved: SolvedCell) -> dict[str, np.ndarray]:
    """On the solid's owned cells, named by the unit strain that causes them."""
    if solved.solid is None:
        return {}
    phases, stresses = solved.phases, solved.response.stresses.swapaxes(0, 1)
    names = [*(f"stress_{i + 1}{j + 1}" for i, j in VOIGT[phases.dim]), "stress_thermal"]
    lame, shear = (each.take(solved.solid.sources) for each in (phases.lame, phases.shear))
    young = phases.unit * shear * (3 * lame + 2 * shear) / (lame + shear)
    fields = {name: phases.unit * as_tensor(each, phases.dim) for name, each in zip(names, stresses)}
    return fields | {"young": young}


def _write(path: str, solid: Solid | None, fields: dict[str, np.ndarray]) -> None:
    if solid is None:
        raise ValueError(
            f"there is no path through the sample along any axis, and so nothing to write to {path}"
        )
    solid.mesh.geometry.x[:] *= solid.unit
    write_paraview(path, **{name: cellwise_function(solid.mesh, values) for name, values in fields.items()})
