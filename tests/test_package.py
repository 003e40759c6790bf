"""The shape of the package."""

import ast
import graphlib
import importlib.util
import os
import re
import runpy
import subprocess
import sys
import tomllib
from collections import Counter
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "lod_fenicsx"


def imports():
    """(the top-level part that imports, what it imports, whether that is a part of the package)"""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((parts[0], alias.name.split(".")[0], False) for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level in (0, len(parts)):
                names = [node.module] if node.module else [alias.name for alias in node.names]
                yield from ((parts[0], name.split(".")[0], node.level > 0) for name in names)


FLOORS = [
    {"runtime"},
    {"meshing"},
    {"decomposition", "io"},
    {"fine"},
    {"condensation", "results"},
    {"correctors", "iteration"},
    {"interpolation"},
    {"multiscale"},
    {"reduced", "storage"},
    {"solver"},
    {"space", "general"},
    {"analysis", "problem", "nonlinear"},
    {"plotting"},
    {"cli"},
]


def test_imports_point_down_and_never_sideways():
    floor = {part: level for level, parts in enumerate(FLOORS) for part in parts}
    own = {(part, name) for part, name, is_own in imports() if is_own and part != name}
    assert floor.keys() <= {part for pair in own for part in pair}
    assert not {(part, name) for part, name in own if floor.get(part, len(FLOORS)) <= floor.get(name, -1)}
    order = graphlib.TopologicalSorter()
    for pair in own:
        order.add(*pair)
    order.prepare()  # It raises for a circle, also among parts that have no floor.


def test_no_two_classes_have_one_name_and_no_module_is_long():
    texts = {path: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}
    names = Counter(name for text in texts.values() for name in re.findall(r"^class (\w+)", text, re.M))
    assert not [name for name, count in names.items() if count > 1]
    assert not [path for path, text in texts.items() if text.count("\n") > 400]


def test_every_dependency_is_declared():
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text())["project"]
    declared = {
        re.match(r"[\w-]+", each)[0]
        for each in project["dependencies"] + project["optional-dependencies"]["dolfinx"]
    }
    distributions = packages_distributions()
    for name in (
        {name for _, name, is_own in imports() if not is_own} - sys.stdlib_module_names - {"lod_fenicsx"}
    ):
        assert declared & {name, f"fenics-{name}", *map(str.lower, distributions.get(name, []))}, name


def test_without_dolfinx_the_user_is_told_where_to_get_it(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ModuleNotFoundError, match="conda-forge"):
        runpy.run_path(str(PACKAGE / "__init__.py"))


@pytest.mark.slow
def test_importing_loads_no_library_that_only_files_and_pictures_need():
    """They take time, and pip's h5py brings an HDF5 of its own."""
    code = "import sys, lod_fenicsx, lod_fenicsx.io; print(*sys.modules)"
    launcher = ("PMI", "HYDRA_", "OMPI_", "PRTE_")  # Or the new process would take itself for this rank.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(launcher)}
    loaded = subprocess.check_output(
        [sys.executable, "-c", code], cwd=PACKAGE.parent, env=environment, text=True
    )
    assert {"h5py", "meshio", "matplotlib", "dolfinx"} & set(loaded.split()) == {"dolfinx"}
