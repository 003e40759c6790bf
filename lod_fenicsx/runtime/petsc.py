"""PETSc's linear solvers, with options that do not outlive them and failures that raise."""

import sys
import uuid
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from .matrices import Matrices
from .parallel import Route, start_and_total

type Options = Mapping[str, Any]

MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 100,
}
# No pivoting, and no ScaLAPACK at the root, whose negative pivots would go uncounted
DEFINITE = MUMPS | {"mat_mumps_icntl_13": 1, "mat_mumps_cntl_1": 0, "mat_mumps_icntl_14": 30}
ZERO_PIVOT = 81  # PETSc's error code, from Cholesky's method


@contextmanager
def destroying(thing: Any) -> Iterator[Any]:
    try:
        yield thing
    finally:
        thing.destroy()


@contextmanager
def options_set(prefix: str, defaults: Options, options: Options | None = None) -> Iterator[None]:
    """Fill PETSc's options database for a while. What it holds beats `defaults`, but not `options`."""
    database = PETSc.Options(prefix)
    chosen = {name: value for name, value in defaults.items() if not database.hasName(name)}
    chosen |= options or {}
    before = {name: database.getString(name) for name in chosen if database.hasName(name)}
    try:
        for name, value in chosen.items():
            database[name] = value
        yield
    finally:
        for name in chosen:
            database.delValue(name)
        for name, value in before.items():
            database[name] = value
            database.hasName(name)  # Marks it as used, or PETSc would say at the end that it was not.


def has_options(prefix: str, options: Options | None) -> bool:
    """Whether the user has configured a solver, by a dictionary or through PETSc's database."""
    return bool(options) or any(name.startswith(prefix) for name in PETSc.Options().getAll())


def summed_matrix(
    comm: MPI.Comm, shape: tuple[int, int], entries: sp.sparray, diagonal: bool = True
) -> PETSc.Mat:
    """The sum of all ranks' entries, of which this rank gets `shape` rows and columns.

    With `diagonal`, that is stored even where it is zero, as PETSc's factorisations need.
    """
    first, local = start_and_total(comm, shape[0])[0], entries
    if comm.size > 1:
        entries = entries.tocoo()
        route, rows = Route.to_owners(comm, entries.row.astype(PETSc.IntType, copy=False), shape[0])
        places = rows, route.send(entries.col.astype(PETSc.IntType, copy=False))
        local = sp.coo_array((route.send(entries.data), places), shape=(shape[0], entries.shape[1]))
    local = local.tocsr()
    if diagonal and not local.diagonal(first).all():
        local.setdiag(local.diagonal(first), first)
    local.sum_duplicates()
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType, copy=False), local.data
    return PETSc.Mat().createAIJ([*zip(shape, entries.shape)], csr=csr, comm=comm)


def serial_matrix(matrix: sp.sparray) -> PETSc.Mat:
    return summed_matrix(MPI.COMM_SELF, matrix.shape, matrix)


def reason_name(reason: int) -> str:
    """Why a KSP stopped, such as DIVERGED_ITS."""
    names = {number: name for name, number in vars(PETSc.KSP.ConvergedReason).items() if name[0] != "_"}
    return names.get(reason, str(reason))


def cause_of(error: PETSc.Error) -> str:
    """PETSc's own words, without the calls that led there."""
    while isinstance(error.__context__, PETSc.Error):  # Cleaning up after it failed too.
        error = error.__context__
    # Each line begins with the rank, and the last ones give the cause.
    lines = [line.partition("] ")[2] for line in str(error).splitlines()[-2:]]
    return " ".join(line for line in lines if "() at " not in line).strip()


class Owner:
    """Closes a parallel object some time after its own end.

    Closing is collective, but Python's garbage collector runs at another moment on each rank. So an end
    only leaves a note, and the next owner closes the objects that have a note on all ranks.
    """

    _ended: ClassVar[dict[str, tuple[int, Callable[[], None]]]] = {}

    def __init__(self, comm: MPI.Comm, close: Callable[[], None]) -> None:
        ended = comm.allgather({name for name, (size, _) in dict(self._ended).items() if size == comm.size})
        for name in sorted(set.intersection(*ended)):
            self._ended.pop(name)[1]()
        note = {comm.bcast(uuid.uuid4().hex): (comm.size, close)}
        at_end = close if comm.size == 1 else partial(self._ended.update, note)
        weakref.finalize(self, at_end).atexit = False  # type: ignore[misc]


class Ksp:
    """A KSP for one matrix after another. `close` destroys it."""

    def __init__(
        self, comm: MPI.Comm, name: str, prefix: str, defaults: Options, options: Options | None
    ) -> None:
        self._comm, self._name = comm, name
        if (options or {}).get("pc_type", PETSc.Options(prefix).getString("pc_type", "")) in ("ilu", "icc"):
            defaults = {**defaults, "pc_factor_mat_solver_type": "petsc"}  # MUMPS has no incomplete factor.
        self._options = prefix, defaults, options
        self.has_options = has_options(prefix, options)
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOptionsPrefix(prefix)
        self._natural_order = PETSc.IS()  # Dense factorisations ask for one, and ignore it.

    @contextmanager
    def configured(self) -> Iterator[None]:
        """Keep the options in PETSc's database, where factorisations and inner solvers look for them."""
        with options_set(*self._options), self._failures():
            self._ksp.setFromOptions()
            # With several right-hand sides, the reason for stopping is that of the last alone.
            self._ksp.setErrorIfNotConverged(self._ksp.getType() != "preonly")
            yield

    def factorise(self, matrix: PETSc.Mat) -> None:
        """Take over a matrix. Call it while `configured`."""
        with destroying(matrix):
            self._ksp.reset()
            self._ksp.setOperators(matrix)
        self._ksp.setUp()

    def factorise_definite(self, matrix: PETSc.Mat) -> bool:
        """Of a matrix that the caller keeps, and may change and pass again. Tells if it seems definite."""
        self._ksp.setOperators(matrix)
        try:
            self._ksp.setUp()
            with destroying(self._ksp.getPC()) as pc:
                is_definite = not pc.getFailedReason() and not self.negative_pivots()
        except PETSc.Error as error:
            if error.ierr != ZERO_PIVOT:
                raise
            is_definite = False
        if not is_definite:
            self._ksp.reset()
        return is_definite

    def solve(self, rhs: np.ndarray, is_checked: bool = True) -> np.ndarray:
        """Solve for each row of `rhs`, which holds this rank's part of a right-hand side."""
        solution = np.zeros(rhs.shape)
        sizes = (rhs.shape[1], None), (None, len(rhs))
        with (
            self._failures(),
            destroying(PETSc.Mat().createDense(sizes, array=rhs.ravel(), comm=self._comm)) as B,
            destroying(PETSc.Mat().createDense(sizes, array=solution.ravel(), comm=self._comm)) as X,
        ):
            self._ksp.matSolve(B, X)
            reason = self._ksp.getConvergedReason()
            if not self._comm.allreduce(reason >= 0 and np.isfinite(solution).all(), MPI.LAND):
                self._fail(f"PETSc's reason is {reason_name(reason)}")
            if is_checked and self.has_options and self._ksp.getType() == "preonly":
                self._check_residual(B, X)
        return solution

    def solve_many(self, uppers: Matrices, rhs: Matrices, is_definite: bool) -> None:
        """Replace the rows of each matrix of right-hand sides by the solutions of its own small system.

        The systems are symmetric, and given by their upper triangles. Call it while `configured`.
        """
        shapes, kinds = np.unique(np.column_stack([rhs.heights, rhs.widths]), axis=0, return_inverse=True)
        for kind, (count, size) in enumerate(shapes.tolist()):
            if count * size:
                alike = [(uppers[i], rhs[i]) for i in np.flatnonzero(kinds == kind).tolist()]
                if self.has_options:
                    self._solve_as_one(alike)
                else:
                    self._solve_dense(alike, is_definite)
        if not np.isfinite(rhs.entries()).all():
            self._fail("its solution is not finite")

    def _solve_dense(self, systems: list[tuple[np.ndarray, np.ndarray]], is_definite: bool) -> None:
        """Systems of one shape take turns in the same matrices. A KSP would cost more than their solves."""
        upper, rhs, solution = arrays = [np.empty(systems[0][i].shape) for i in (0, 1, 1)]
        A, B, X = (
            PETSc.Mat().createDense(a.shape[::-1], array=a.ravel(), comm=PETSc.COMM_SELF) for a in arrays
        )
        with destroying(A), destroying(B), destroying(X):
            for matrix, values in systems:
                upper[:], rhs[:] = matrix, values
                A.setUnfactored()
                A.setOption(PETSc.Mat.Option.SPD, is_definite)
                A.factorCholesky(self._natural_order)
                A.matSolve(B, X)
                values[:] = solution

    def _solve_as_one(self, systems: list[tuple[np.ndarray, np.ndarray]]) -> None:
        """Most of PETSc's solvers take sparse matrices only. The systems become the blocks of one."""
        blocks = [sp.coo_array(np.triu(upper) + np.triu(upper, 1).T) for upper, _ in systems]
        self.factorise(serial_matrix(sp.block_diag(blocks)))
        solution = self.solve(np.hstack([values for _, values in systems]))
        for (_, values), part in zip(systems, np.hsplit(solution, len(systems))):
            values[:] = part

    def negative_pivots(self) -> int:
        """How many the factorisation has met. Only MUMPS's symmetric one tells; others count as none.

        A failed one counts as having any number.
        """
        with destroying(self._ksp.getPC()) as pc:
            if pc.getType() != "cholesky" or pc.getFactorSolverType() != "mumps":
                return 0
            if pc.getFailedReason():
                return sys.maxsize
            with destroying(pc.getFactorMatrix()) as factor:
                return factor.getMumpsInfog(12)

    def close(self) -> None:
        self._ksp.destroy()

    def _check_residual(self, B: PETSc.Mat, X: PETSc.Mat) -> None:
        """`preonly` reports success whatever it applies. Only MUMPS pivots, and reports its own failures."""
        with destroying(self._ksp.getPC()) as pc:
            if pc.getType() in ("cholesky", "lu") and pc.getFactorSolverType() == "mumps":
                return
        with destroying(self._ksp.getOperators()[0]) as matrix, destroying(matrix.matMult(X)) as residual:
            residual.axpy(-1, B)
            if residual.norm() > 1e-6 * (X.norm() + B.norm()):
                self._fail("its residual is large")

    @contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except PETSc.Error as error:
            self._fail(cause_of(error))

    def _fail(self, reason: str) -> None:
        raise RuntimeError(
            f"The factorisation or solve of {self._name} failed: {reason}. Check the PETSc options that it "
            "was given, and that the contrast is below 1e12."
        ) from None
