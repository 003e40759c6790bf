"""The subdomains with their interiors eliminated, and their constraints as a border of what is left."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..condensation.elimination import Elimination
from ..condensation.fronts import Fronts
from ..decomposition.broken import Decomposition
from ..fine.matrix import positive
from ..fine.stiffness import Stiffness
from ..runtime.broken_rows import NO_ROWS, BrokenRows, total
from ..runtime.matrices import Matrices
from ..runtime.rows import ranges, starts_of


class Functionals(NamedTuple):
    """What a scheme puts on some subdomains. Each row is named like the basis function that goes with it."""

    constraints: BrokenRows  # the subdomains' parts of the rows of C
    norms: BrokenRows  # a column with the norms of those rows over the whole domain
    modes: BrokenRows  # the functions that they measure, if those are the seeds
    sources: BrokenRows  # the moments that define source functions

    def on(self, some: np.ndarray) -> "Functionals":
        return Functionals(*(field.on(some) for field in self))

    def __or__(self, new: "Functionals") -> "Functionals":
        return Functionals(*(ours | theirs for ours, theirs in zip(self, new)))


class Job(NamedTuple):
    """What some functions grow from, on some owned subdomains. Each is its seeds plus their correctors.

    The corrector q of a seed p on T solves `K q + Cᵀμ = load − K_T p` and `C q − ρ μ = target − C_T p` on
    U_k(T). It makes up for any interior that p is given, so p's trace is all that matters.
    """

    seeds: BrokenRows  # Each row is a trace, followed by the targets.
    loads: BrokenRows = NO_ROWS


class Boundaries:
    """The dofs B that each owned subdomain keeps, and its interior I. Dirichlet dofs are in neither.

    Attributes:
        starts, counts: Where each subdomain's kept dofs begin, and how many they are.
        dofs: Their numbers in the subdomain.
        names: Numbers on which all holders of a dof agree. They ascend by class, a nested dissection.
        interiors: A row for each subdomain, which is 1 on I and 0 elsewhere.
    """

    def __init__(self, mesh: Decomposition, fronts: Fronts, fixed: np.ndarray) -> None:
        self.starts, self.counts = fronts.kept_starts, np.diff(fronts.kept_starts)
        self.dofs = fronts.kept - mesh.dof_starts[:-1].repeat(self.counts)
        self.names = mesh.classes[fronts.kept] * np.int64(mesh.fine_dofs) + mesh.dofs[fronts.kept]
        is_interior = 1.0 * ~fixed
        is_interior[fronts.kept] = 0
        self.interiors = Matrices.over(is_interior, 1, np.diff(mesh.dof_starts))


class Borders(NamedTuple):
    """What the elimination makes of the functionals F of some subdomains. L is the factor of K_II."""

    eliminated: Matrices  # Y = F_I L⁻ᵀ, with zeros outside I
    rows: Matrices  # [F̂ −D], where F̂ = F_B − F_I K_II⁻¹ K_IB and D = Y Yᵀ
    diagonals: Matrices  # a row with the sizes of the diagonal entries of K on B, and of D
    compliances: Matrices  # (D + ρ)⁻¹ for relaxed constraints, whose multipliers then follow from v_B


class Condensation:
    """This rank's condensed subdomains for one stiffness. It never changes.

    A function with `K v + Fᵀν = 0` on I is known by its *trace* `(v_B, ν)`. The functionals F are the
    constraints, and then the moments of the sources. The elimination leaves the matrix `[S F̂ᵀ; F̂ −D]` on the
    trace. A *skeleton vector* holds the traces of a function, or the condensed parts of a load, end to end.

    Attributes:
        relaxation: ρ. The zero block of the saddle-point matrix is minus this times the identity.
        stamps: Of the matrix and the constraints of every subdomain.
        multipliers, widths: For each owned subdomain, how many constraints it has, and its traces' length.
        starts: Where each one's trace begins in a skeleton vector.
    """

    def __init__(
        self,
        stiffness: Stiffness,
        elimination: Elimination,
        boundaries: Boundaries,
        functionals: Functionals,
        relaxation: float,
        stamps: np.ndarray,
        old: "Condensation | None",
    ) -> None:
        """It shares the borders of an old one, where the stamps agree."""
        self.stiffness, self.mesh, self.elimination = stiffness, stiffness.mesh, elimination
        self.boundaries, self.functionals = boundaries, functionals
        self.relaxation, self.stamps = relaxation, stamps
        self.multipliers = functionals.constraints.counts
        self.widths = boundaries.counts + self.multipliers + functionals.sources.counts
        self.starts = starts_of(self.widths)
        self.width, self.schurs = int(self.starts[-1]), Matrices.of_pages(elimination.schurs)
        self.borders: Borders
        if old:
            places = self.mesh.ownership.places(np.flatnonzero(stamps != old.stamps))
            new = self._borders(places)
            self.borders = Borders(*(ours.replaced(places, each) for ours, each in zip(old.borders, new)))
        else:
            self.borders = self._borders(np.arange(len(self.widths)))

    def __getitem__(self, T: int) -> "Subdomain":
        return Subdomain(self, T)

    def on(self, some: np.ndarray) -> "Condensed":
        """Some ascending owned subdomains."""
        return Condensed(self, some - self.mesh.owned.start)

    @cached_property
    def slices(self) -> dict[int, slice]:
        """Each owned subdomain's part of a skeleton vector."""
        return dict(zip(self.mesh.owned, map(slice, self.starts.tolist(), self.starts[1:].tolist())))

    def split(self, vectors: np.ndarray) -> Matrices:
        """Each owned subdomain's columns of a skeleton vector, or of rows of them."""
        return Matrices.side_by_side(np.ascontiguousarray(np.atleast_2d(vectors), float), self.starts)

    def condense(self, load: np.ndarray) -> np.ndarray:
        """The skeleton vector of a broken load, or of each row of them."""
        condensed = np.zeros((*load.shape[:-1], self.width))
        self._all().forward(self._split_broken(np.array(load, float, order="C")), self.split(condensed))
        return condensed

    def extend(self, traces: np.ndarray, load: np.ndarray | None = None) -> np.ndarray:
        """The broken function with these traces and with a broken load on the interiors, or rows of them."""
        u, everything = np.zeros((*traces.shape[:-1], len(self.mesh.dofs))), self._all()
        if load is not None and load.any():
            u += load
            everything.forward(self._split_broken(u), self.split(np.zeros(traces.shape)))
        everything.backward(self.split(traces), self._split_broken(u))
        return u

    def load_of(self, traces: np.ndarray) -> np.ndarray:
        """a(v, ·) as a skeleton vector, for one v or rows of them."""
        loads = np.zeros(traces.shape)
        self.split(loads).add(self._all().loads_of(self.split(traces)))
        return loads

    def forces(self, functions: BrokenRows) -> BrokenRows:
        """−a_T(v, ·), for functions on the dofs of a few subdomains."""
        blocks = self.stiffness.blocks
        return functions.having(Matrices.of([-blocks[T].times(rows.values) for T, rows in functions.items()]))

    def traces_of(self, seeds: BrokenRows) -> BrokenRows:
        return seeds.having(seeds.values.columns(0, self.on(seeds.subdomains).widths))

    def right_hand_sides(self, job: Job) -> BrokenRows:
        """Those of the correctors, on B and the multipliers."""
        seeds, loads = job
        part = self.on(seeds.subdomains)
        traces, ends = seeds.values.columns(0, part.widths), part.kept + part.multipliers
        rhs = Matrices.zeros(seeds.counts, ends)
        on_boundary, on_multipliers = rhs.columns(0, part.kept), rhs.columns(part.kept)
        on_boundary.add_symmetric_product(traces.columns(0, part.kept), part.schurs, -1.0)
        on_boundary.add_product(traces.columns(part.kept), part.border.columns(0, part.kept), -1.0)
        on_multipliers.add_product(traces, part.border.rows(0, part.multipliers).T, -1.0)
        on_multipliers.add(seeds.values.columns(part.widths))
        if not len(loads.keys):
            return seeds.having(rhs)
        part = self.on(loads.subdomains)
        condensed = part.eliminate(loads.values)[0].columns(0, part.kept + part.multipliers)
        return total([seeds.having(rhs), loads.having(condensed)])

    def _all(self) -> "Condensed":
        return Condensed(self, np.arange(len(self.widths)))

    def _split_broken(self, vectors: np.ndarray) -> Matrices:
        return Matrices.side_by_side(np.atleast_2d(vectors), self.mesh.dof_starts)

    def _borders(self, places: np.ndarray) -> Borders:
        part, sources = Condensed(self, places), self.functionals.sources.values.take(places)
        kept, multipliers, counts = part.kept, part.multipliers, part.widths - part.kept
        Y, rows = Matrices.zeros(counts, part.sizes), Matrices.zeros(counts, part.widths)
        Y.rows(0, multipliers).add(part.constraints.values)
        Y.rows(multipliers).add(sources)
        part.eliminate_interiors(Y, rows.columns(0, kept))
        D = Y @ Y.T
        rows.columns(kept).add(D, -1.0)

        diagonals = Matrices.zeros(np.ones_like(counts), part.widths)
        of_K = Matrices.over(positive(self.stiffness.blocks.diagonal(places), self.mesh.block), 1, part.sizes)
        diagonals.columns(0, kept).add(part.on_boundary(of_K))
        diagonals.columns(kept).add(D.diagonals())
        relaxed = multipliers * bool(self.relaxation)
        compliances = Matrices.zeros(relaxed, relaxed)
        for i in np.flatnonzero(relaxed).tolist():
            n = relaxed[i]
            compliances[i][:] = np.linalg.inv(D[i][:n, :n] + self.relaxation * np.eye(n))
        return Borders(Y, rows, diagonals, compliances)


class Condensed:
    """Some subdomains of a condensation. Its methods take and give a matrix of row vectors for each.

    Attributes:
        sizes, kept, multipliers, widths: How many dofs each has, in all and in B; how many constraints; and
            the length of its traces.
    """

    def __init__(self, whole: Condensation, places: np.ndarray) -> None:
        self._whole, self._places, starts = whole, places, whole.mesh.dof_starts
        self.sizes, self.kept = starts[places + 1] - starts[places], whole.boundaries.counts[places]
        self.multipliers, self.widths = whole.multipliers[places], whole.widths[places]
        self._boundary = whole.boundaries.starts[places], whole.boundaries.dofs

    @property
    def constraints(self) -> BrokenRows:
        return self._whole.functionals.constraints.take(self._places)

    @property
    def names(self) -> np.ndarray:
        """Those of the kept dofs, end to end."""
        return self._whole.boundaries.names[ranges(self._whole.boundaries.starts, self._places)]

    @cached_property
    def interiors(self) -> Matrices:
        return self._whole.boundaries.interiors.take(self._places)

    @cached_property
    def schurs(self) -> Matrices:
        """The packed S."""
        return self._whole.schurs.take(self._places)

    @cached_property
    def border(self) -> Matrices:
        return self._whole.borders.rows.take(self._places)

    @property
    def coupling(self) -> Matrices:
        """The constraints' rows of F̂."""
        return self.border.rows(0, self.multipliers).columns(0, self.kept)

    @property
    def diagonals(self) -> Matrices:
        return self._whole.borders.diagonals.take(self._places)

    @property
    def compliances(self) -> Matrices:
        return self._whole.borders.compliances.take(self._places)

    def on_boundary(self, vectors: Matrices) -> Matrices:
        values = Matrices.zeros(vectors.heights, self.kept)
        values.gather_columns(vectors, *self._boundary)
        return values

    def seeds(self, values: BrokenRows | None = None, targets: BrokenRows | None = None) -> BrokenRows:
        """From their values on B and the targets of the constraints, under the same keys. None is zero."""
        given = values or targets
        assert given
        seeds = Matrices.zeros(given.counts, self.widths + self.multipliers)
        if values:
            seeds.add(values.values)
        if targets:
            seeds.columns(self.widths).add(targets.values)
        return given.having(seeds)

    def eliminate(self, loads: Matrices) -> tuple[Matrices, Matrices]:
        """The condensed loads, and rows y whose products are those of r_I K_II⁻¹ r_I.

        A condensed load is `[r_B − K_BI K_II⁻¹ r_I; −F_I K_II⁻¹ r_I]`. Its product with v's trace is r(v).
        """
        condensed, interiors = Matrices.zeros(loads.heights, self.widths), loads.copy()
        self.forward(interiors, condensed)
        return condensed, interiors

    def extend(self, traces: Matrices, interiors: Matrices | None = None) -> Matrices:
        """The functions with these traces, and with `K v + Fᵀν` equal to some eliminated loads on I."""
        functions = Matrices.zeros(traces.heights, self.sizes) if interiors is None else interiors.copy()
        self.backward(traces, functions)
        return functions

    def loads_of(self, traces: Matrices) -> Matrices:
        """a_T(v, ·) as condensed loads `[S v_B; D ν]`."""
        loads, kept = Matrices.zeros(traces.heights, self.widths), self.kept
        loads.columns(0, kept).add_symmetric_product(traces.columns(0, kept), self.schurs)
        loads.columns(kept).add_product(traces.columns(kept), self.border.columns(kept), -1.0)
        return loads

    def forward(self, loads: Matrices, condensed: Matrices) -> None:
        """`eliminate` in place, with zeros to take the condensed loads."""
        self.eliminate_interiors(loads, condensed.columns(0, self.kept))
        condensed.columns(self.kept).add_product(loads, self._eliminated.T, -1.0)

    def backward(self, traces: Matrices, interiors: Matrices) -> None:
        """`extend` in place."""
        interiors.add_product(traces.columns(self.kept), self._eliminated, -1.0)
        traces.columns(0, self.kept).scatter_columns(interiors, *self._boundary)
        self._whole.elimination.substitute(self._places, interiors, back=True)

    def eliminate_interiors(self, loads: Matrices, on_boundary: Matrices) -> None:
        self._whole.elimination.substitute(self._places, loads, back=False)
        on_boundary.gather_columns(loads, *self._boundary)
        loads.scale_columns(self.interiors)

    @cached_property
    def _eliminated(self) -> Matrices:
        return self._whole.borders.eliminated.take(self._places)


class Subdomain:
    """One subdomain of a condensation, with the methods of `Condensed` for arrays."""

    def __init__(self, whole: Condensation, T: int) -> None:
        place, starts = whole.mesh.owned.index(T), whole.boundaries.starts
        self._part, self.K = Condensed(whole, np.array([place])), whole.stiffness.blocks[T]
        self.size, self.width = int(self._part.sizes[0]), int(self._part.widths[0])
        self.boundary = whole.boundaries.dofs[starts[place] : starts[place + 1]]

    def condense(self, loads: np.ndarray) -> np.ndarray:
        return self._part.eliminate(Matrices.of([loads]))[0][0]

    def extend(self, traces: np.ndarray, loads: np.ndarray | None = None) -> np.ndarray:
        interiors = None if loads is None else self._part.eliminate(Matrices.of([loads]))[1]
        return self._part.extend(Matrices.of([traces]), interiors)[0]

    def loads_of(self, traces: np.ndarray) -> np.ndarray:
        return self._part.loads_of(Matrices.of([traces]))[0]
