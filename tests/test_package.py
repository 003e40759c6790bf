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


def test_imports_point_one_way():
    order = graphlib.TopologicalSorter()
    for part, name, is_own in imports():
        if is_own:
            order.add(part, name)
    parts = list(order.static_order())
    assert (
        parts.index("decomposition") < parts.index("correctors") < parts.index("space") < parts.index("cli")
    )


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


def test_importing_loads_no_library_that_only_files_and_pictures_need():
    """They take time, and pip's h5py brings an HDF5 of its own."""
    code = "import sys, lod_fenicsx, lod_fenicsx.io; print(*sys.modules)"
    launcher = ("PMI", "HYDRA_", "OMPI_", "PRTE_")  # Or the new process would take itself for this rank.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(launcher)}
    loaded = subprocess.check_output(
        [sys.executable, "-c", code], cwd=PACKAGE.parent, env=environment, text=True
    )
    assert {"h5py", "meshio", "matplotlib", "dolfinx"} & set(loaded.split()) == {"dolfinx"}
