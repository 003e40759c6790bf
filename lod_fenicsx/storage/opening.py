"""A saved space of any version: the options that it sets, and the basis that it holds."""

from pathlib import Path
from typing import Any

from dolfinx.mesh import Mesh

from ..decomposition.periodic import periodic_axes
from ..interpolation import Interpolation
from ..multiscale.method import Method
from ..runtime.parallel import on_root
from . import format_1, format_2
from .archive import read_header
from .operators import saved_operator

# What the headers of older files leave out
ABSENT: dict[str, Any] = {"has_coarse_mesh": True, "max_eigenvalue": None, "periodic": []}


class SavedSpace:
    def __init__(self, path: Path, mesh: Mesh) -> None:
        self._path, self._mesh = path, mesh
        self._header: dict[str, Any] = ABSENT | on_root(mesh.comm, lambda: read_header(path))

    def options(self, interpolation: str | Interpolation | None, given: dict[str, Any]) -> dict[str, Any]:
        """The user's options, with those that the file sets. They must agree."""
        header, options = self._header, dict(given)
        for name in ("layers", "source_degree", "petrov_galerkin", "max_eigenvalue"):
            if options.setdefault(name, header[name]) != header[name]:
                raise ValueError(f"The space was saved with {name}={header[name]}. Leave {name} out.")
        periodic = header["periodic"]
        if periodic_axes(options.setdefault("periodic", periodic), self._mesh) != periodic:
            raise ValueError(f"The space was saved with periodic={periodic or None}. Leave periodic out.")
        is_nested = header["has_coarse_mesh"]
        if is_nested != (options.get("coarse_mesh") is not None):
            how = "with a coarse mesh. Pass that as" if is_nested else "without one. Leave out"
            raise ValueError(f"{self._path} was saved for another kind of space: one {how} coarse_mesh.")
        if not is_nested:
            options["subdomains"] = format_2.read_partition(self._path, self._mesh)
        return options | {"interpolation": saved_operator(header["interpolation"], interpolation)}

    def fill(self, method: Method) -> None:
        """Give the basis to a method that was made with those options."""
        method.start_from_file()
        with method.monitor.phase("loading"):
            (format_1 if self._header["version"] == 1 else format_2).load(method, self._path, self._header)
