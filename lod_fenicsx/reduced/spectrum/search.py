"""The lowest eigenpairs of the fine problem, by SLEPc's Krylov–Schur method on accurate solves.

It seeks the largest 1/λ in the inner product of a, so that m may be semidefinite or indefinite. One Krylov
space holds only one mode of a repeated eigenvalue. So the search starts again from new noise, without the
modes that are known, until it finds none that is low enough.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ...runtime.petsc import destroying
from .pencil import Pencil

# The error of an eigenvalue is below the residual, and about its square unless another one is close.
LEAST_RESIDUAL, MOST_RESIDUAL = 1e-8, 1e-5
SPREAD = 1e3  # The errors of the solves swamp an eigenvalue that is so many times the lowest of its search.
CLEAR = 1e3  # A mode can hide in the residual of another that is less than so many residuals away.
SPARE_STEPS = 40  # A search takes about so many solves, and two more for each pair.
MOST_RESTARTS = 100


def lowest_pairs(pencil: Pencil, count: int, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Ascending eigenvalues, and rows of broken functions with m(u, u) = 1."""
    rigid, values = pencil.rigid.apart(count), np.zeros(0)
    wanted, residual = count - len(rigid), float(np.clip(tolerance, LEAST_RESIDUAL, MOST_RESIDUAL))
    sharpening = 1.0
    while wanted:
        new, modes = _search(pencil, max(wanted - len(values), 1), residual / 10, residual * sharpening)
        if not len(new):
            break
        # How far the lowest new eigenvalue lies above the last one that is wanted
        gap = new[0] / np.sort(values)[wanted - 1] - 1 if len(values) >= wanted else -1
        if gap < -tolerance / 2:
            pencil.add(modes)
            values = np.append(values, new)
        elif gap > CLEAR * residual or sharpening < 1:
            break
        else:
            sharpening = 0.1 / CLEAR
    if len(values) < wanted:
        raise ValueError(
            f"There are only {len(rigid) + len(values)} eigenpairs, not {count}: the other functions have no "
            "positive mass in m."
        )
    order = np.argsort(values, kind="stable")[:wanted]
    functions = np.vstack([rigid, pencil.broken(pencil.modes[order])])
    return np.append(np.zeros(len(rigid)), values[order]), functions


def _search(pencil: Pencil, count: int, accuracy: float, residual: float) -> tuple[np.ndarray, np.ndarray]:
    """Some of the lowest pairs that are not known yet, if there are more. The solves have the `accuracy`."""

    def solve(loads: np.ndarray) -> np.ndarray:
        return pencil.solve(loads, accuracy, 2 * (count + SPARE_STEPS))

    start = solve(pencil.new_moments(solve(pencil.noise())))
    if not pencil.has_new_mass(start)[0]:
        return np.zeros(0), start[:0]
    inverses, rows = _krylov_schur(pencil, solve, start[0], count, residual)
    rows = rows[(inverses > inverses[0] / SPREAD) & pencil.has_new_mass(rows)]
    if not len(rows):
        return np.zeros(0), rows
    values, modes = pencil.ritz_pairs(pencil.new_part(pencil.new_part(rows)))
    # SLEPc knows the residuals only from its recurrence. A pair that fails is left to the next search.
    misses = pencil.new_part(values[:, None] * solve(pencil.new_moments(modes))) - modes
    is_sound = pencil.norms(misses) <= SPREAD * accuracy * np.sqrt(values)
    is_sound[:1] = True
    return values[is_sound], modes[is_sound]


type Map = Callable[[np.ndarray], np.ndarray]


class _Shell:
    """A map of rows, as a matrix or a preconditioner for PETSc.

    SLEPc cannot be destroyed once an exception has passed through it. So that is put aside, and the map
    becomes the identity, with which the search soon ends.
    """

    def __init__(self, function: Map, failures: list[BaseException]) -> None:
        self._function, self._failures = function, failures

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = x.array_r
        if not self._failures:
            try:
                y.array[:] = self._function(x.array_r[None])[0]
            except BaseException as failure:
                self._failures.append(failure)

    apply = mult


def _krylov_schur(
    pencil: Pencil, solve: Map, start: np.ndarray, count: int, residual: float
) -> tuple[np.ndarray, np.ndarray]:
    """The largest 1/λ, descending, and their vectors."""
    comm, total = pencil.comm, pencil.unknowns.total
    failures: list[BaseException] = []
    sizes = [(len(start), total)] * 2
    with (
        destroying(PETSc.Mat().createPython(sizes, _Shell(pencil.new_moments, failures), comm)) as M,
        destroying(PETSc.Mat().createPython(sizes, _Shell(pencil.metric, failures), comm)) as K,
        destroying(SLEPc.EPS().create(comm)) as eps,
        destroying(eps.getST()) as transformation,
        destroying(transformation.getKSP()) as ksp,
        destroying(ksp.getPC()) as pc,
        destroying(K.createVecRight()) as x,
    ):
        ksp.setType("preonly")
        pc.setType("python")
        pc.setPythonContext(_Shell(solve, failures))
        eps.setOperators(M, K)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setDimensions(min(count, total))
        eps.setTolerances(residual, MOST_RESTARTS)
        eps.setPurify(False)
        x.array[:] = start
        eps.setInitialSpace(x)
        eps.solve()
        if failures:
            raise failures[0]
        if not (found := eps.getConverged()):
            raise RuntimeError("The search for eigenvalues did not converge. Check that m is positive.")
        inverses, rows = np.empty(found), np.empty((found, len(start)))
        for i in range(found):
            inverses[i], rows[i] = eps.getEigenpair(i, x).real, x.array_r
    return inverses, rows
