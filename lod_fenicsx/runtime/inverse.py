"""PETSc's solver for a matrix of which each rank has a part. No rank holds a large one whole."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from .parallel import Route, on_root, warn
from .petsc import DEFINITE, MUMPS, Ksp, Options, Owner, destroying, has_options, summed_matrix

SMALL = 30_000  # Up to this dimension, CHOLMOD on one rank is quicker than MUMPS on several.
# CHOLMOD's other factor is L D Lᵀ, which takes indefinite matrices.
CHOLMOD = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "cholmod",
    "mat_cholmod_factor": "supernodal",
    "mat_cholmod_print": 0,  # It would tell standard output of a failure that a shift then mends.
}
AS_GIVEN = {"pc_factor_mat_ordering_type": "natural", "mat_cholmod_nmethods": 1}
LU = MUMPS | {"pc_type": "lu", "mat_mumps_icntl_14": 40}
MOST_PASSES = 20


def definite_defaults(team: MPI.Comm, is_ordered: bool = False) -> Options:
    """Those of the quickest Cholesky factorisation that PETSc has for these ranks."""
    if team.size > 1 or not PETSc.Sys.hasExternalPackage("cholmod"):
        return DEFINITE
    return CHOLMOD | (AS_GIVEN if is_ordered else {})


class Inverse:
    """It is exact to round-off, whatever the user's options. Vectors are rows. All calls are collective."""

    def __init__(
        self,
        comm: MPI.Comm,
        name: str,
        prefix: str,
        options: Options | None,
        is_ordered: bool = False,
        is_definite: bool = True,
    ) -> None:
        """`is_ordered` tells that the rows will be in a good order of elimination.

        Unless it `is_definite`, the whole matrix takes the place of its upper triangle, and need only be
        regular.
        """
        self._is_definite = is_definite
        self._comm, self._name, self._is_ordered = comm, name, is_ordered
        self._options = (prefix, options) if has_options(prefix, options) else None
        self._is_mirrored = is_definite and bool(self._options)
        self._solvers: list[Ksp] = []
        self._matrix = PETSc.Mat()

    def factorise(
        self,
        upper: sp.csr_array,
        numbers: np.ndarray,
        owned: int,
        shifts: Iterable[float],
        scales: np.ndarray | None = None,
    ) -> bool:
        """Take the sum of all ranks' upper triangles, whose rows have these global numbers.

        Each rank owns the next `owned` rows, and gives a scale of their diagonal entries. The least of the
        shifts, times that, which makes the matrix definite is added. Tells whether there is one. A later
        matrix must have the same pattern.
        """
        comm, dim = self._comm, self._comm.allreduce(owned)
        self._team = MPI.COMM_SELF if dim <= SMALL or comm.size == 1 else comm
        self._to_team = Route(comm, np.full(owned, comm.rank if self._team is comm else 0))
        scales = self._to_team.send(np.ones(owned) if scales is None else scales)
        self._scales = scales**-0.5
        if comm.size > 1:
            entries = upper.tocoo()
            rows, columns = (numbers.astype(PETSc.IntType)[each] for each in entries.coords)
            mirrored = np.minimum(rows, columns), np.maximum(rows, columns)
            places = mirrored if self._is_definite else (rows, columns)
            upper = sp.coo_array((entries.data, places), shape=(dim, dim))
            if self._team is not comm:
                route = Route(comm, np.zeros(upper.nnz, np.int32))
                upper = sp.coo_array((route.send(upper.data), [*map(route.send, places)]), shape=(dim, dim))
        if not self._solvers:
            self._add_solver()
            self._owner = Owner(self._team, partial(_close, self._solvers, self._matrix))
        self._shifts = shifts
        return self._in_team(lambda: self._factorise(upper))

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """For the owned entries."""
        scaled = np.ascontiguousarray(self._to_team.send(rhs.T).T) * self._scales
        solution = np.zeros_like(scaled)
        if not self._in_team(lambda: self._solve(scaled, solution)):
            warn(f"With the given PETSc options, {self._name} is not solved. The defaults take their place.")
            self._options = None
            self._add_solver()
            if not self._in_team(self._factorise):
                raise RuntimeError(f"The matrix of {self._name} is not definite.")
            return self.solve(rhs)
        return self._to_team.reply((solution * self._scales).T).T

    def _in_team(self, work: Callable[[], bool]) -> bool:
        return work() if self._team is self._comm else on_root(self._comm, work)

    def _add_solver(self) -> None:
        defaults: Options = DEFINITE
        if not self._is_definite:
            defaults = LU
        elif not self._options:
            defaults = definite_defaults(self._team, self._is_ordered)
        prefix, options = self._options or ("default_lod_", None)
        self._solvers.append(Ksp(self._team, self._name, prefix, defaults, options))

    def _factorise(self, upper: sp.sparray | None = None) -> bool:
        if upper is not None:
            self._take(upper)
        with self._solvers[-1].configured():
            for change in np.diff([0, *self._shifts]):
                self._matrix.shift(change)
                if self._solvers[-1].factorise_definite(self._matrix):
                    return True
        return False

    def _take(self, upper: sp.sparray) -> None:
        """Cholesky's method reads the upper triangle alone. A user's solver may need both."""
        with destroying(summed_matrix(self._team, (len(self._scales),) * 2, upper)) as matrix:
            with destroying(PETSc.Vec().createWithArray(self._scales, comm=self._team)) as scales:
                matrix.diagonalScale(scales, scales)
            if self._is_mirrored:
                with (
                    destroying(matrix.transpose(PETSc.Mat())) as lower,
                    destroying(matrix.getDiagonal()) as diagonal,
                ):
                    matrix.axpy(1, lower)
                    matrix.setDiagonal(diagonal)
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)  # An empty one is made.
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._is_definite)

    def _solve(self, rhs: np.ndarray, solution: np.ndarray) -> bool:
        """A user's solver is applied until the residual is round-off. Tells whether it gets there."""
        solver, residual = self._solvers[-1], rhs
        if not self._options:
            solution += solver.solve(rhs)
            return True
        for _ in range(MOST_PASSES):
            try:
                with solver.configured():
                    solution += solver.solve(residual, is_checked=False)
            except RuntimeError:
                break
            residual = rhs - np.array([*map(self._times, solution)])
            squares = np.array([np.vecdot(x, x) for x in (residual, solution, rhs)])
            sizes = self._team.allreduce(squares) ** 0.5
            if np.all(sizes[0] <= 1e-14 * (sizes[1] + sizes[2])):
                return True
        return False

    def _times(self, values: np.ndarray) -> np.ndarray:
        with (
            destroying(PETSc.Vec().createWithArray(values, comm=self._team)) as vector,
            destroying(self._matrix @ vector) as product,
        ):
            return product.array.copy()


def _close(solvers: list[Ksp], matrix: PETSc.Mat) -> None:
    for solver in solvers:
        solver.close()
    matrix.destroy()
