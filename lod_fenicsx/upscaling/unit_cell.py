"""The mean stresses in a unit cell under each unit mean strain, from the energies of the solutions.

The unknown w is what the solution adds to the mean strain's own field. An energy has the square of w's error.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import basix
import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem

from ..decomposition.numbering import node_positions
from ..decomposition.partition import default_count, partition
from ..decomposition.periodic import face_slack, periodicity_by_names
from ..fine.elements import VOXELS
from ..meshing.cells import owned_cells
from ..multiscale.setting import Setting
from ..runtime.parallel import warn
from .laws import Expression, Law
from .solids import Solid

# The solver's error in the matrix, as a share of its largest entry and of its least eigenvalue
OF_LARGEST, OF_LEAST = 8e-6, 3e-5
# The range of tolerances. Round-off is near the first at the highest contrasts. Local stresses need the last.
TIGHTEST, LOOSEST = 3e-8, 3e-3
FEW_DOFS, FINE_TOLERANCE = 20_000, 1e-6  # So few cost nothing to solve well.
CHUNK = 512  # cells whose strains are held at a time


class CellResponse(NamedTuple):
    """What a unit cell answers to its load cases: each unit strain, and last a warming, if the law has one.

    Attributes:
        energies: The mean of one case's stress times another's strain.
        borne: Orthonormal columns that span the mean stresses that the cell can bear.
        stresses: The mean in each owned cell, indexed [cell, case, entry].
    """

    energies: np.ndarray
    borne: np.ndarray
    stresses: np.ndarray

    @classmethod
    def none(cls, entries: int, cases: int, cells: int = 0) -> "CellResponse":
        return cls(np.zeros((cases, cases)), np.zeros((entries, 0)), np.zeros((cells, cases, entries)))

    @property
    def matrix(self) -> np.ndarray:
        """The effective stiffness or conductivity."""
        return self.energies[: len(self.borne), : len(self.borne)]

    @property
    def percolates(self) -> np.ndarray:
        """Whether each entry of the strain meets resistance."""
        return self.borne.any(axis=1)


class UnitCell:
    """A solid that is periodic, or else held at both ends of some axes. All calls are collective."""

    def __init__(self, solid: Solid, law: Law, held: Sequence[int]) -> None:
        self._solid, self._law, self._held, mesh = solid, law, held, solid.mesh
        degree = mesh.geometry.cmaps[0].degree
        self._V = V = fem.functionspace(mesh, ("Lagrange", degree, law.shape))
        is_affine = degree == 1 and mesh.ufl_cell().is_simplex
        self._quadrature = 0 if is_affine else 2 * degree
        self._dx = ufl.dx(mesh, degree=self._quadrature, metadata=dict(VOXELS) if solid.is_even else None)
        self._slack = face_slack(mesh)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = ufl.inner(law.stress(law.strain(u)), law.strain(v)) * self._dx
        subdomains = partition(V, _subdomain_count(V))
        if solid.names is None:
            is_held = self._on_faces(node_positions(V))[:, :, held].any(axis=(0, 2))
            bc = fem.dirichletbc(np.zeros(law.shape), np.flatnonzero(is_held).astype(np.int32), V)
            self._setting = Setting(a, [bc], None, subdomains=subdomains)
        else:
            periodic = periodicity_by_names(V, solid.names, solid.box[1] - solid.box[0])
            self._setting = Setting(a, [], None, subdomains=subdomains, periodic=periodic)

    def respond(self, voigt: np.ndarray, guess: np.ndarray) -> CellResponse:
        """`voigt` bounds the matrix from above. A `guess` that is too stiff costs a second solve."""
        law, borne, entries = self._law, self._borne(), len(self._law.indices)
        imposed = [fem.Constant(self._solid.mesh, unit) for unit in np.diag(1.0 * borne.any(axis=1))]
        prestresses = [*map(law.stress, imposed)]
        if warming := law.warming():
            imposed, prestresses = [*imposed, warming[0]], [*prestresses, warming[1]]
        if not borne.size:
            return CellResponse.none(entries, len(imposed), len(self._solid.sources))

        def needed(matrix: np.ndarray) -> float:
            least = np.linalg.eigvalsh(borne.T @ matrix @ borne)[0]
            allowed = max(min(OF_LARGEST * matrix.max(), OF_LEAST * least), 0)
            energy_of_w = max((voigt - matrix).max(), allowed / LOOSEST**2)
            return (allowed / energy_of_w) ** 0.5

        is_small = self._V.dofmap.index_map.size_global * self._V.dofmap.index_map_bs < FEW_DOFS
        tolerance = np.clip(needed(guess), TIGHTEST, FINE_TOLERANCE if is_small else None)
        solve = self._solver(prestresses)
        while True:
            energies, stresses = self._measure(imposed, solve(tolerance))
            kept = scipy.linalg.block_diag(borne @ borne.T, np.eye(len(imposed) - entries))
            energies = kept @ energies @ kept
            found = CellResponse((energies + energies.T) / 2, borne, stresses)
            if tolerance <= 1.1 * needed(found.matrix):
                return found
            if tolerance <= TIGHTEST:
                warn(
                    f"The contrast is so high that entries may be off by {tolerance**2:.0e} of the phases' "
                    "mean. Bring it below 1e8, or make the weak phase zero."
                )
                return found
            tolerance = max(needed(found.matrix) / 2, TIGHTEST)

    def _on_faces(self, x: np.ndarray) -> np.ndarray:
        """Indexed [lower or upper face, point, axis]."""
        return abs(x[:, : self._law.dim] - self._solid.box[:, None]) <= self._slack

    def _borne(self) -> np.ndarray:
        """The stresses that the cell bears follow from how its parts hang together, without a threshold."""
        law, mesh, parts = self._law, self._setting.mesh, self._setting.problem.motions.parts
        if self._solid.names is None:
            touches = np.zeros((2, parts.count, law.dim))
            end, node, axis = self._on_faces(mesh.x).nonzero()
            touches[end, parts.part[node * mesh.block], axis] = 1
            is_crossed = mesh.comm.allreduce(touches).all(axis=0).any(axis=0)
            has_path = [all(axis in self._held and is_crossed[axis] for axis in axes) for axes in law.indices]
            return np.eye(len(has_path))[:, has_path]
        owners, shifts = parts.loops
        directions = shifts[:, : law.dim] / np.linalg.norm(shifts, axis=1, keepdims=True)
        spans = [law.borne_along(directions[owners == part]) for part in np.unique(owners)]
        stresses = np.vstack([np.zeros(len(law.indices)), *spans])
        borne, is_met = scipy.linalg.orth(stresses.T, 1e-10), stresses.any(axis=0)
        return np.eye(len(is_met))[:, is_met] if borne.shape[1] == is_met.sum() else borne * is_met[:, None]

    def _solver(self, prestresses: list[Expression]) -> Callable[[float], list[fem.Function]]:
        """Solves all load cases as one block to a tolerance. A second call goes on from the first."""
        setting, test = self._setting, self._law.strain(ufl.TestFunction(self._V))
        setting.fine.systems.check_memory()
        setting.read()
        stiffness, vector = setting.problem.stiffness, setting.assembler.vector
        forms = [-ufl.inner(stress, test) * self._dx for stress in prestresses]
        loads = np.array([stiffness.null_space.balanced(vector(L)) for L in forms])
        w = np.zeros(loads.shape)

        def solve(tolerance: float) -> list[fem.Function]:
            setting.fine.improve(stiffness, loads, w, tolerance)
            return [*map(setting.mesh.function, w)]

        return solve

    def _measure(
        self, imposed: list[Expression], solutions: list[fem.Function]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The energies and the cells' stresses. A matrix would swamp a stiff grain's tiny strains."""
        cases, entries = len(imposed), len(self._law.indices)
        energies, means = np.zeros((cases, cases)), [np.zeros((0, cases, entries))]
        for volumes, strains, stresses in self._at_points(imposed, solutions):
            shares = stresses * volumes[:, :, None, None]
            energies += np.tensordot(shares, strains, ((0, 1, 3), (0, 1, 3)))
            means.append(shares.sum(axis=1) / volumes.sum(axis=1)[:, None, None])
        volume = np.prod(self._solid.box[1] - self._solid.box[0])
        return self._solid.mesh.comm.allreduce(energies) / volume, np.concatenate(means)

    def _at_points(
        self, imposed: list[Expression], solutions: list[fem.Function]
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """The quadrature's volumes, strains and stresses, indexed [cell, point, case, entry]."""
        law, mesh = self._law, self._solid.mesh
        points, weights = basix.make_quadrature(mesh.basix_cell(), self._quadrature)
        strains = [mean + law.strain(w) for mean, w in zip(imposed, solutions)]
        values = [
            vector[k] for vector in strains + [*map(law.stress, strains)] for k in range(len(law.indices))
        ]
        expression = fem.Expression(ufl.as_vector([abs(ufl.JacobianDeterminant(mesh)), *values]), points)
        cells = np.arange(owned_cells(mesh).stop, dtype=np.int32)
        for start in range(0, len(cells), CHUNK):
            found = expression.eval(mesh, cells[start : start + CHUNK])
            both = found[:, :, 1:].reshape(*found.shape[:2], 2, len(imposed), -1)
            yield found[:, :, 0] * weights, both[:, :, 0], both[:, :, 1]


def _subdomain_count(V: fem.FunctionSpace) -> int:
    """Few steps follow their set-up, so in 3D more than usual save time and memory.

    That ends when the coarse problem grows dear. The numbers are fitted to scans.
    """
    usual = default_count(V.mesh, V.ufl_element().degree, V.dofmap.index_map_bs)
    return int(usual * np.clip((6600 / usual) ** 0.4, 1, 3)) if V.mesh.topology.dim == 3 else usual
