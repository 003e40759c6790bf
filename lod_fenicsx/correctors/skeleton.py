"""The variables of the patch problems that one rank solves, and what each subdomain adds to them."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..decomposition.broken import Decomposition
from ..runtime.compiled import compiled, doubles
from ..runtime.matrices import ADDRESS, HEIGHT, STRIDE, WIDTH, Matrices
from ..runtime.rows import Ragged, counting, starts_of
from .condensation import Condensation

_MULTIPLIERS = 1 << 62  # Their names follow those of all dofs.


class Leaves(NamedTuple):
    """What some subdomains add to the system of every patch that holds them.

    Relaxed multipliers are eliminated in their own subdomain, which leaves a definite system without any.
    """

    subdomains: np.ndarray
    widths: np.ndarray  # of their traces
    kept: np.ndarray  # how many dofs each has
    names: np.ndarray  # of all those dofs
    diagonals: np.ndarray  # K's entries at them
    keys: np.ndarray  # of all multipliers
    schurs: Matrices  # packed, on the dofs
    borders: Matrices  # the multipliers' rows
    springs: Matrices  # The rows of Ĉ and then of (D + ρ)⁻¹ Ĉ, whose product relaxed multipliers add to S
    cuts: Matrices  # the rows of C, over their whole norms; columns past the dofs stand for the interior

    @classmethod
    def of(cls, condensation: Condensation, some: np.ndarray) -> "Leaves":
        part = condensation.on(some)
        kept, counts = part.kept, part.multipliers * (not condensation.relaxation)
        of_dofs = some, part.widths, kept, part.names, part.diagonals.columns(0, kept).entries()
        borders = part.border.rows(0, counts).columns(0, kept + counts)
        cuts, relaxed = Matrices.zeros(counts, kept + counts), part.multipliers - counts
        springs = Matrices.zeros(2 * relaxed, kept)
        if condensation.relaxation:
            springs.rows(0, relaxed).add(part.coupling)
            springs.rows(relaxed).add_product(part.compliances, part.coupling)
            return cls(*of_dofs, some[:0], part.schurs, borders, springs, cuts)

        C, norms = part.constraints, condensation.functionals.norms.on(some).values.entries()
        rows = Matrices.over(C.values.entries() / norms.repeat(part.sizes.repeat(counts)), counts, part.sizes)
        cuts.add(part.on_boundary(rows))
        rows.scale_columns(part.interiors)
        triangles = cuts.columns(kept)
        _triangulate(rows.table, triangles.table)
        return cls(*of_dofs, C.keys, part.schurs, borders, springs, cuts)

    @classmethod
    def chained(cls, parts: list["Leaves"]) -> "Leaves":
        def chain(field: tuple[Any, ...]) -> Any:
            return Matrices.chained(field) if isinstance(field[0], Matrices) else np.concatenate(field)

        return cls(*map(chain, zip(*parts)))


class Skeleton:
    """Numbers the variables of some leaves: dofs in nested-dissection order, and multipliers last.

    Attributes:
        variables: Those of each subdomain of the mesh, ascending.
        dofs: How many of all variables are dofs.
        classes: The class of each dof.
        holders: A dof belongs to a patch with so many of its subdomains: all. A multiplier has 0, since it
            belongs to a patch with any.
        diagonal: That of K, at each dof.
    """

    def __init__(self, mesh: Decomposition, leaves: Leaves) -> None:
        self.mesh, self.leaves = mesh, leaves
        sizes = np.zeros(mesh.size, np.int64)
        sizes[leaves.subdomains] = leaves.borders.widths
        is_dof = counting(leaves.borders.widths) < leaves.kept.repeat(leaves.borders.widths)
        names = np.empty(len(is_dof), np.int64)
        names[is_dof], names[~is_dof] = leaves.names, _MULTIPLIERS + leaves.keys
        distinct, numbers = np.unique(names, return_inverse=True)
        self.variables, self.size = Ragged(starts_of(sizes), numbers), len(distinct)
        self.dofs = int(distinct.searchsorted(_MULTIPLIERS))
        self.classes = distinct[: self.dofs] // mesh.fine_dofs
        self.holders = np.zeros(self.size, np.int64)
        self.holders[: self.dofs] = np.diff(mesh.holders.indptr)[self.classes]
        self.diagonal = np.bincount(numbers[is_dof], leaves.diagonals, self.dofs).astype(float)

    def multipliers(self, patches: sp.csr_array) -> Ragged:
        """Those of each patch, ascending."""
        starts, variables = self.variables
        marks = variables >= self.dofs, variables, starts
        held = sp.csr_array(marks, shape=(self.mesh.size, self.size), copy=True)
        held.eliminate_zeros()
        return Ragged.of_rows(patches @ held)


@compiled
def _triangulate(matrices: np.ndarray, triangles: np.ndarray) -> None:
    """A triangle whose rows have the lengths and angles of each matrix's, by modified Gram–Schmidt."""
    for t in range(len(matrices)):
        count, size, R = matrices[t, HEIGHT], matrices[t, WIDTH], doubles(triangles[t, ADDRESS])
        for i in range(count):
            direction, square = doubles(matrices[t, ADDRESS] + 8 * i * size), 0.0
            for k in range(i, count):
                row, product = doubles(matrices[t, ADDRESS] + 8 * k * size), 0.0
                for j in range(size):
                    product += row[j] * direction[j]
                square = product if k == i else square
                if square < 1e-100:
                    break
                R[k * triangles[t, STRIDE] + i] = product / np.sqrt(square)
                for j in range(size if k > i else 0):
                    row[j] -= product / square * direction[j]
