"""A mesh file as a unit cell, with values on its groups of cells."""

from argparse import Namespace

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh, entities_to_geometry, exterior_facet_indices, meshtags
from mpi4py import MPI

from .. import read_mesh, refine
from ..decomposition.periodic import facets_on_faces
from ..meshing.cells import bounding_box, owned_cells
from ..runtime.parallel import warn
from ..upscaling.effective import no_path
from ..upscaling.laws import Conduction
from ..upscaling.moduli import means_of
from ..upscaling.solids import Solid, solid_of_mesh
from ..upscaling.unit_cell import UnitCell
from .console import Report
from .meshes import Assignments, assigned
from .model import face_facets


class MeshedCell:
    """The first of the `given` options tells the voids, by a zero. The others need no value there.

    Attributes:
        labels: The material of each of this rank's cells.
        values: For each option, its value in each material.
        shares: Each material's share of the bounding box.
    """

    def __init__(self, options: Namespace, given: dict[str, Assignments]) -> None:
        self._conditions, self._file = options.conditions, read_mesh(options.file)
        mesh, times = self._file.mesh, options.refine or 0
        self.dim = mesh.topology.dim
        self._check_shape(options.file)
        labels = self._find_materials(given)
        tags = meshtags(mesh, self.dim, np.arange(len(labels), dtype=np.int32), labels)
        self._mesh, fine_tags, _ = refine(mesh, times, tags) if times else (mesh, tags, None)
        assert fine_tags is not None
        self.labels, self._is_solid = fine_tags.values, next(iter(self.values.values())) != 0

        constants, own = fem.functionspace(mesh, ("DG", 0)), owned_cells(mesh)
        volumes = fem.assemble_vector(fem.form(ufl.TestFunction(constants) * ufl.dx)).array
        totals = np.bincount(labels[own], volumes[constants.dofmap.list[own, 0]], len(self._is_solid))
        size = np.ptp(bounding_box(mesh), axis=0)
        self.shares = mesh.comm.allreduce(totals) / size.prod()
        if self.shares.sum() > 1 - 1e-5:  # A file's rounding makes no void.
            self.shares /= self.shares.sum()
        self.report: Report = {"cell_type": mesh.topology.cell_name(), "size": size.tolist()}
        self.report |= {"conditions": options.conditions, "refine": times}

    def solid(self) -> Solid | None:
        if not self._is_solid.any():
            return None
        return solid_of_mesh(self._mesh, self._is_solid[self.labels], self._conditions == "periodic")

    def conductivity(self) -> tuple[Report, Solid | None, dict[str, np.ndarray]]:
        """The summary, and the fields to write on the conducting cells."""
        (values,), solid, unit = self.values.values(), self.solid(), np.eye(self.dim)
        if (values < 0).any() or solid is None:
            raise ValueError("conductivities must be positive, or 0 in some phases that do not conduct")
        scale, local = values.max(), values[self.labels]
        voigt, reuss, guess = means_of(values[None, self._is_solid] / scale, self.shares[self._is_solid])
        law, axes = Conduction(solid.function(local / scale)), range(self.dim)
        held = [[axis] for axis in axes] if self._conditions == "fixed" else [list(axes)]
        responses = [UnitCell(solid, law, each).respond(voigt * unit, guess * unit) for each in held]
        tensor = scale * np.sum([each.matrix for each in responses], axis=0)
        percolates = np.any([each.percolates for each in responses], axis=0)
        if not percolates.all():
            warn(no_path([name for name, has_path in zip("xyz", percolates) if not has_path]))
        found = {"tensor": tensor, "lower": scale * reuss * unit, "upper": tensor, "percolates": percolates}
        fluxes = -scale * np.sum([each.stresses for each in responses], axis=0)
        fields = {f"flux_{'xyz'[axis]}": fluxes[:, axis] for axis in axes}
        summary = {name: value.tolist() for name, value in found.items()}
        return summary, solid, fields | {"conductivity": local[solid.sources]}

    def _check_shape(self, path: str) -> None:
        mesh = self._file.mesh
        if self.dim < 2 or mesh.geometry.dim != self.dim:
            raise ValueError(
                f"{path}: a unit cell is an area or a volume, not {self.dim}D cells in {mesh.geometry.dim}D"
            )
        _flatten_faces(mesh)
        is_met = facets_on_faces(mesh, exterior_facet_indices(mesh.topology)).any(axis=1)
        if not mesh.comm.allreduce(1 * is_met, MPI.SUM).all():
            raise ValueError(
                f"{path}: a unit cell is a box, but a face of the mesh's bounding box has no facet"
            )

    def _find_materials(self, given: dict[str, Assignments]) -> np.ndarray:
        """Set `values`, and give the labels. Cells that take the same entries are one material."""
        file, comm = self._file, self._file.mesh.comm
        entries = [assigned(file, assignments) for assignments in given.values()]
        counts = [len(assignments) + 1 for assignments in given.values()]
        codes = np.ravel_multi_index(entries, counts)
        materials = np.unique(np.concatenate(comm.allgather(np.unique(codes))))
        labels, self.values = materials.searchsorted(codes).astype(np.int32), {}
        is_needed = np.ones(len(materials), bool)
        for (name, assignments), chosen in zip(given.items(), np.unravel_index(materials, counts)):
            self.values[name] = np.array([np.nan, *(value for _, value in assignments)])[chosen]
            if (is_bare := is_needed & (chosen == 0)).any():
                numbers = comm.allreduce(
                    np.unique(file.cell_tags.values[is_bare[labels[file.cell_tags.indices]]]).tolist()
                )
                groups = (
                    ", ".join(file.cell_groups[n] or str(n) for n in sorted(set(numbers)))
                    or "cells without a group"
                )
                raise ValueError(
                    f"--{name} has no value for {groups}; add one, or a value without a group for the rest"
                )
            is_needed = next(iter(self.values.values())) != 0
        return labels


def _flatten_faces(mesh: Mesh) -> None:
    """Put nodes that were rounded off the faces of the bounding box back on them."""
    dim = mesh.topology.dim
    for axis, places in enumerate(np.transpose(bounding_box(mesh))):
        for facets, place in zip(face_facets(mesh, axis, "move their nodes onto it"), places):
            marks = la.vector(mesh.geometry.index_map())
            marks.array[entities_to_geometry(mesh, dim - 1, facets)] = 1
            marks.scatter_reverse(la.InsertMode.add)
            marks.scatter_forward()
            mesh.geometry.x[marks.array > 0, axis] = place
