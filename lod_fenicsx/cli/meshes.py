"""From a mesh file to a problem, with materials and conditions on its physical groups."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices, meshtags
from mpi4py import MPI

from .. import coefficient_from_array, refine
from ..io import Field, TaggedMesh
from ..io.conductivity import high_low_threshold
from ..io.mesh_files import load_mesh
from ..io.source import listing
from ..meshing.building import cellwise_function
from ..meshing.cells import bounding_box, is_curved
from . import defaults
from .console import Report
from .fields import FieldFile, as_conductivity, given_keywords
from .model import Diffusion, count_cells, end_facets, flow_axis

type Assignments = Sequence[tuple[str | None, Any]]  # A group, or None for the rest, and its value


class MeshFile:
    """A mesh file, and perhaps a field over it. `report` grows with what is found out."""

    def __init__(self, options: Namespace) -> None:
        self._options = options
        self._file = load_mesh(options.file, MPI.COMM_WORLD, straighten=True)
        self.grid = None if options.field is None else FieldFile(options.field, options)
        self._mesh = self._file.mesh
        self._dim = self._mesh.topology.dim
        self._is_curved = is_curved(self._mesh)
        if self._is_curved and options.interpolation != "spectral":
            raise ValueError(
                f"{options.file}: the paper's operators take no curved cells; leave out --interpolation"
            )
        self._keywords = None if self.grid else given_keywords(options)
        self.report: Report = {"cell_type": self._mesh.topology.cell_name()}

    def describe_values(self) -> None:
        for kind, groups in (("cell", self._file.cell_groups), ("facet", self._file.facet_groups)):
            self.report[f"{kind}_groups"] = {str(n): name or "(no name)" for n, name in groups.items()}
        if self._file.cell_values:
            self.report["cell_values"] = ", ".join(self._file.cell_values)
        if self.grid:
            self.grid.describe_values()
            self._report_field(self.grid)

    def model(self) -> Diffusion:
        options = self._options
        materials, sources = options.material or [(None, 1.0)], options.source or []
        conditions = [
            (group, (kind, value))
            for kind in ("neumann", "robin", "dirichlet")
            for group, value in getattr(options, kind) or ()
        ]
        has_flow = not conditions and (options.flow is not None or options.command == "solve")
        self._check_surface(has_flow)
        material, source = assigned(self._file, materials), assigned(self._file, sources)
        self._require_materials(material)
        axis = flow_axis(options.flow, tuple(range(self._dim))) if has_flow else None
        facet_tags = self._facet_tags(conditions) if axis is None else self._end_tags(axis)
        values, high_from = self._field_values(self.grid) if self.grid else (None, None)
        if self._keywords:
            material, table, high_from = self._stored_materials(self._keywords)
        else:
            table = _table(materials)
            self._warn_of_cell_values()

        times, cells = options.refine, count_cells(self._mesh)
        if times is None:
            times = defaults.halvings(cells, self._dim, self.grid.field.values.size if self.grid else 0)
            if self._is_curved and not self.grid:
                times -= 1  # Elements of degree 2 have the dofs of one halving more.
        defaults.check_size(cells * 2 ** (self._dim * min(times + self._is_curved, 64)), self._dim)
        both = _tags(self._mesh, self._dim, material * (len(sources) + 1) + source)  # Refine carries one set.
        mesh, cell_tags, facet_tags = refine(self._mesh, times, both, facet_tags)
        assert cell_tags is not None and facet_tags is not None
        material, source = np.divmod(cell_tags.values, len(sources) + 1)

        if self.grid and values is not None:
            spacing = self.grid.spacing
            if not options.size:  # The field fills the mesh's box, and its cells keep their proportions.
                lower, upper = bounding_box(mesh)
                spacing = [widths * side / widths.sum() for widths, side in zip(spacing, upper - lower)]
            coefficient = coefficient_from_array(
                mesh, values, spacing=spacing, diagonal=values.ndim > self._dim
            )
        else:
            coefficient = _cellwise(mesh, table[material])
            if not self._keywords:
                self.report["materials"] = dict(zip(_names(materials), table[1:].tolist()))
        model = Diffusion(None if self._is_curved else self._mesh, coefficient, high_from)
        if sources:
            model.L = _cellwise(mesh, _table(sources)[source]) * model.v * ufl.dx
        if conditions:
            _impose(model, conditions, facet_tags)
        elif axis is not None:
            model.drive_flow(axis, [facet_tags.find(1), facet_tags.find(2)])
            self.report["flow"] = "xyz"[axis]
        self.report |= {"size": (model.upper - model.lower).tolist(), "refine": times}
        return model

    def _check_surface(self, has_flow: bool) -> None:
        """The flow across a box, fields and pictures all need a mesh that fills its space."""
        if self._mesh.geometry.dim == self._dim:
            return
        cause = f"the mesh has {self._dim}D cells in {self._mesh.geometry.dim}D space"
        if self._options.png:
            raise ValueError(f"{cause}, which --png cannot draw; use --paraview")
        if self.grid:
            raise ValueError(f"{cause}, so no --field fits over it; use --material")
        if has_flow:
            raise ValueError(f"{cause}, so it has no effective conductivity; give --dirichlet or --robin")

    def _field_values(self, grid: FieldFile) -> tuple[np.ndarray, float | None]:
        if (dim := grid.field.values.ndim) != self._dim:
            remedy = "; pick a --layer" if dim > self._dim else ""
            raise ValueError(f"the field has {dim} axes, but the mesh has {self._dim}{remedy}")
        found = grid.conductivity()
        _refuse_zeros(found[0])
        self._report_field(grid)
        return found

    def _stored_materials(self, keywords: list[str]) -> tuple[np.ndarray, np.ndarray, float | None]:
        """A label for each cell, the conductivity of each label, and the threshold if a floor moves it."""
        path, cells = self._options.file, self._mesh.topology.index_map(self._dim)
        if len(keywords) not in (1, self._mesh.geometry.dim):
            raise ValueError(f"--diagonal takes cell values for each of the {self._mesh.geometry.dim} axes")
        results = []
        for keyword in keywords:
            # Every rank sees all the values, and so raises the same errors.
            values = np.concatenate(self._mesh.comm.allgather(self._cell_values(keyword)[: cells.size_local]))
            results.append(as_conductivity([Field.from_grid(values)], path, self._options))
        table = np.stack([result.values for result in results], axis=-1)
        _refuse_zeros(table)
        floored = np.any([result.floored for result in results], axis=0)
        self.report["keyword"] = ", ".join(keywords)
        if self._options.floor:
            self.report["floored_cells"] = int(floored.sum())
        high_from = high_low_threshold(table.mean(axis=-1), floored) if floored.any() else None
        table = np.insert(table, 0, 0, axis=0)
        table = table[:, 0] if len(keywords) == 1 else table[:, None] * np.eye(len(keywords))
        labels = cells.local_to_global(np.arange(_count_local(self._mesh, self._dim), dtype=np.int32)) + 1
        return labels.astype(np.int32), table, high_from

    def _cell_values(self, keyword: str) -> np.ndarray:
        stored = self._file.cell_values
        matches = (
            [keyword] if keyword in stored else [name for name in stored if name.lower() == keyword.lower()]
        )
        if len(matches) != 1:
            raise ValueError(
                f"{self._options.file}: no cell values are called {keyword!r}; the file has {listing(stored)}"
            )
        return stored[matches[0]]

    def _warn_of_cell_values(self) -> None:
        """Those that are the cells' groups are no news to whoever gives the conductivity."""
        tags, unused = self._file.cell_tags, []
        for name, values in self._file.cell_values.items():
            are_groups = self._mesh.comm.allreduce(np.array_equal(values[tags.indices], tags.values), min)
            if not (are_groups and self._file.cell_groups and (self._options.material or self.grid)):
                unused.append(name)
        if unused:
            warnings.warn(
                f"{self._options.file}: the cell values {listing(unused)} are not used; "
                "--keyword picks those that are the conductivity",
                stacklevel=1,
            )

    def _report_field(self, grid: FieldFile) -> None:
        """The domain's size is the mesh's, not the field's."""
        self.report |= {key: value for key, value in grid.report.items() if not key.startswith("size")}

    def _require_materials(self, labels: np.ndarray) -> None:
        comm, tags = self._mesh.comm, self._file.cell_tags
        bare = np.flatnonzero(labels[: self._mesh.topology.index_map(self._dim).size_local] == 0)
        if count := comm.allreduce(len(bare)):
            numbers = sorted(set(comm.allreduce(tags.values[np.isin(tags.indices, bare)].tolist())))
            names = ", ".join(self._file.cell_groups[n] or str(n) for n in numbers) or "no group"
            raise ValueError(
                f"{count:,} cells have no conductivity ({names}); "
                "add their groups to --material, or a value without a group for the rest"
            )

    def _end_tags(self, axis: int) -> MeshTags:
        """The file's own cells tell how flat its faces are."""
        labels = np.zeros(_count_local(self._mesh, self._dim - 1), np.int32)
        for label, facets in enumerate(end_facets(self._mesh, axis), 1):
            labels[facets] = label
        return _tags(self._mesh, self._dim - 1, labels)

    def _facet_tags(self, conditions: Assignments) -> MeshTags:
        mesh, dim, file = self._mesh, self._dim - 1, self._file
        boundary = exterior_facet_indices(mesh.topology)
        labels = _labels(conditions, _count_local(mesh, dim), boundary, file.facets, file.facet_number)
        # The owners know which facets are on the boundary, and their copies must agree.
        shared = la.vector(mesh.topology.index_map(dim), dtype=np.int32)
        shared.array[:] = labels
        shared.scatter_forward()
        for label, (group, (kind, _)) in enumerate(conditions, 1):
            facets = np.flatnonzero(labels[: mesh.topology.index_map(dim).size_local] == label)
            if not mesh.comm.allreduce(len(facets)):
                raise ValueError(f"other conditions leave no facet for --{kind} on {_name(group)}")
            if kind != "dirichlet" and mesh.comm.allreduce(len(np.setdiff1d(facets, boundary))):
                raise ValueError(f"--{kind} is for the boundary, but {group!r} has facets inside the mesh")
        return _tags(mesh, dim, shared.array.copy())


def assigned(file: TaggedMesh, assignments: Assignments) -> np.ndarray:
    """The labels of this rank's cells."""
    everything = np.arange(_count_local(file.mesh, file.mesh.topology.dim))
    return _labels(assignments, len(everything), everything, file.cells, file.cell_number)


def _labels(
    assignments: Assignments,
    count: int,
    rest: np.ndarray,
    members: Callable[[str], np.ndarray],
    number: Callable[[str], int],
) -> np.ndarray:
    """For each entity, the last assignment that holds it, counted from 1, or else 0."""
    numbers = [None if group is None else number(group) for group, _ in assignments]
    labels = np.zeros(count, np.int32)
    for i, (group, _) in enumerate(assignments):
        if numbers[i] in numbers[:i]:
            raise ValueError(f"there are two values for {_name(group)}; give one")
        labels[rest[labels[rest] == 0] if group is None else members(group)] = i + 1
    return labels


def _impose(model: Diffusion, conditions: Assignments, tags: MeshTags) -> None:
    ds = ufl.Measure("ds", model.mesh, subdomain_data=tags)
    for label, (name, (_, (kind, value))) in enumerate(zip(_names(conditions), conditions), 1):
        if kind == "dirichlet":
            model.outlets[name] = model.fix(tags.find(label), value), None
            continue
        if kind == "robin":
            transfer, outside = value
            model.a += fem.Constant(model.mesh, transfer) * model.u * model.v * ds(label)
            value = transfer * outside
        model.L += fem.Constant(model.mesh, value) * model.v * ds(label)
        model.outlets[name] = tags, label


def _table(assignments: Assignments) -> np.ndarray:
    """The value of each label."""
    return np.array([0.0, *(value for _, value in assignments)])


def _cellwise(mesh: Mesh, values: np.ndarray) -> fem.Function:
    return cellwise_function(mesh, values[: mesh.topology.index_map(mesh.topology.dim).size_local])


def _refuse_zeros(conductivities: np.ndarray) -> None:
    if not conductivities.all():
        raise ValueError("on a mesh, no phase can have the conductivity zero; give a small --floor")


def _tags(mesh: Mesh, dim: int, labels: np.ndarray) -> MeshTags:
    entities = np.flatnonzero(labels).astype(np.int32)
    return meshtags(mesh, dim, entities, labels[entities])


def _count_local(mesh: Mesh, dim: int) -> int:
    index_map = mesh.topology.index_map(dim)
    return index_map.size_local + index_map.num_ghosts


def _name(group: str | None) -> str:
    return "(default)" if group is None else group


def _names(assignments: Assignments) -> list[str]:
    """Keys for the summary. A group keeps its name, so that of the rest gives way."""
    groups, rest = [group for group, _ in assignments], _name(None)
    while rest in groups:
        rest = f"({rest})"
    return [rest if group is None else group for group in groups]
