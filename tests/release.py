"""What release 0.1.0 saved, computed and offered. Its record is in saved/release/.

Run with that release's package, on one rank and then on two, this script adds what the record lacks. It
replaces nothing: the files stand for what users have.
"""

import argparse
import functools
import importlib
import inspect
import json
import pickle
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import numpy as np
import ufl
from mpi4py import MPI
from problems import COMM, Diffusion, by_position, left, nested_pair

import lod_fenicsx as lod
import lod_fenicsx.cli

RECORD = Path(__file__).parent / "saved" / "release"
MODULES = ("", ".analysis", ".cli", ".gallery", ".io", ".plotting")
SAMPLES = 12


@dataclass
class Saved:
    """A saved space: its meshes, the options that it was built with, and the ranks that saved it."""

    cell: str
    n: int | tuple[int, ...]
    ratio: int
    options: dict = field(default_factory=dict)
    is_neumann: bool = False
    ranks: int = 1

    def case(self, **mesh_options):
        meshes = nested_pair(self.cell, self.n, self.ratio, **mesh_options)
        if self.is_neumann:
            return Diffusion(meshes, f=lambda x: x[0] - 0.5, dirichlet=None)
        return Diffusion(meshes, g=lambda x: 1 + x[1], dirichlet=left)


SPACES = {
    "interval": Saved("interval", 6, 5, {"layers": 1}),
    "tetrahedra": Saved("tetrahedron", (3, 1, 1), 3, {"layers": 1}),
    "hexahedra": Saved("hexahedron", (3, 2, 1), 3, {"layers": 1, "interpolation": "weighted"}),
    "two_layers": Saved("triangle", (4, 2), 4, {"layers": 2, "interpolation": lod.Geometric(delta=0.5)}),
    "whole_domain": Saved("quadrilateral", 2, 3, {"layers": None, "interpolation": "scott-zhang"}),
    "sources_0": Saved("quadrilateral", 3, 3, {"layers": 1, "source_degree": 0}),
    "sources_1": Saved("triangle", (3, 2), 4, {"layers": 1, "source_degree": 1}),
    "spectral": Saved("triangle", (3, 2), 8, {"layers": 1, "interpolation": "spectral"}),
    "spectral_sources": Saved(
        "quadrilateral", (3, 2), 5, {"layers": 1, "interpolation": "spectral", "source_degree": 1}
    ),
    "spectral_cutoff": Saved(
        "quadrilateral", (3, 2), 5, {"layers": 1, "interpolation": lod.Spectral(cutoff=12.0)}
    ),
    "spectral_hexahedra": Saved("hexahedron", (3, 1, 1), 3, {"layers": 1, "interpolation": "spectral"}),
    "petrov_galerkin": Saved("triangle", 3, 3, {"layers": 1, "petrov_galerkin": True}),
    "neumann": Saved("quadrilateral", 3, 3, {"layers": 1}, is_neumann=True),
    "many_cells": Saved("quadrilateral", (44, 3), 2, {"layers": 1, "interpolation": "averaged"}),
    "two_ranks": Saved("triangle", (4, 2), 3, {"layers": 1, "source_degree": 0}, ranks=2),
}
DEFAULTS = Saved("quadrilateral", (8, 2), 4)  # So long that every number of layers has its own answer.


def samples(u):
    values = by_position(u)
    return values[np.linspace(0, len(values) - 1, SAMPLES).astype(int)].tolist()


def answers(space, case):
    return {
        "dim": space.dim,
        "nodes": sorted(space.nodes.round(12).tolist()),
        "plain": samples(space.solve(case.L, rhs_correction=False)),
        "corrected": samples(space.solve(case.L)),
    }


def query(space, case):
    return space.query([case.L, case.v * ufl.dx], [(0.3, 0.6), case.v * ufl.dx])


def parameters(function):
    """[name, kind] of each public parameter, and the text of its default if it has one."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # A warning class
        return []
    return [
        [p.name, p.kind.name] + ([] if p.default is p.empty else [_text(p.default)])
        for p in found
        if p.name != "self" and not p.name.startswith("_")
    ]


def _text(default):
    return "COMM_WORLD" if default is MPI.COMM_WORLD else repr(default)


def resolve(name):
    """What "module:attribute.attribute" names."""
    module, _, attributes = name.partition(":")
    return functools.reduce(getattr, attributes.split("."), importlib.import_module(module))


def names():
    """Each public name and class member, with its parameters if it can be called."""
    found = {}
    for module in (f"lod_fenicsx{suffix}" for suffix in MODULES):
        for name in (f"{module}:{name}" for name in importlib.import_module(module).__all__):
            thing = resolve(name)
            found[name] = parameters(thing) if callable(thing) else None
            if thing in (lod.Diagnosis, lod.NodePatch, lod.io.TaggedMesh):
                found[name] = None  # Only the package makes these.
            if inspect.isclass(thing) and not issubclass(thing, Warning):
                for member in _public(dir(thing)):
                    value = getattr(thing, member)
                    found[f"{name}.{member}"] = parameters(value) if callable(value) else None
    return found


def _public(attributes):
    return [name for name in attributes if not name.startswith("_")]


def instances(folder):
    """An object of each class that users get their hands on."""
    case, patches = SPACES["sources_0"].case(), []
    space = case.space(layers=0)
    space.solve(case.L, tolerance=1e-2)
    case.space(layers=0, interpolation=lod.Projection(lambda p: patches.append(p) or p.coefficient))
    if COMM.rank == 0:
        np.save(folder / "field.npy", np.ones((2, 2)))
        (folder / "mesh.msh").write_text(
            "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 0 1 0\n4 1 1 0\n$EndNodes\n"
            "$Elements\n2\n1 2 2 1 1 1 2 4\n2 2 2 1 1 1 4 3\n$EndElements\n"
        )
    values = lod.load_field(folder / "field.npy")
    return {
        "MultiscaleSpace": space,
        "Convergence": space.convergence,
        "Diagnosis": space.diagnose(),
        "Query": query(space, case),
        "NodePatch": patches[0] if patches else None,  # A rank may have no node.
        "Flow": lod.Flow(case.bcs[0]),
        "Geometric": lod.Geometric(),
        "Spectral": lod.Spectral(),
        "Field": values,
        "Conductivity": lod.to_conductivity(values),
        "TaggedMesh": lod.read_mesh(folder / "mesh.msh"),
        "Experiment": lod.gallery.experiment("stripes", alpha=0.1, coarse=2, fine=16, periods=2),
    }


def flags():
    """For the command and each subcommand, how many values each flag takes, and its choices."""
    with mock.patch.object(argparse.ArgumentParser, "parse_known_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        lod_fenicsx.cli.main(["solve", "field.txt"])
    top = parse.call_args.args[0]
    (commands,) = (action.choices for action in top._actions if action.nargs == argparse.PARSER)
    return {
        f"{command} {flag}".strip(): [action.nargs, action.choices and list(action.choices)]
        for command, parser in {"": top, **commands}.items()
        for action in parser._actions
        for flag in action.option_strings
    }


def recorded(name):
    return json.loads((RECORD / f"{name}.json").read_text())


def _record(name, entries):
    """Add entries to a JSON object, with one on each line."""
    path = RECORD / f"{name}.json"
    if COMM.rank == 0:
        entries = entries | (recorded(name) if path.exists() else {})
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(entries.items()))
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def _record_spaces():
    for name, saved in SPACES.items():
        if saved.ranks == COMM.size and not COMM.bcast((RECORD / f"{name}.lod").exists()):
            case = saved.case()
            space = case.space(**saved.options)
            space.save(RECORD / f"{name}.lod")
            _record("answers", {name: answers(space, case)})


def _record_the_rest(folder):
    case = DEFAULTS.case()
    space = case.space()
    prepared = query(space, case)
    (RECORD / "query.pickle").write_bytes(pickle.dumps(prepared))
    _record("answers", {"defaults": answers(space, case), "query": prepared([2, -3]).tolist()})
    _record("names", names())
    _record("flags", flags())
    attributes = {name: _public(dir(thing)) for name, thing in instances(folder).items()}
    _record("attributes", attributes)


if __name__ == "__main__":
    RECORD.mkdir(exist_ok=True)
    _record_spaces()
    if COMM.size == 1 and not (RECORD / "attributes.json").exists():
        with tempfile.TemporaryDirectory() as scratch:
            _record_the_rest(Path(scratch))
