"""The least energy of a network, by conjugate gradients.

Energies and residuals are summed from the drops along the links, with no matrix, so that they keep their
digits at high contrast. The preconditioner is multigrid for the links without their coupling. That has
7 entries a row where trilinear elements have 27, and none of the positive ones that thin cells bring.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from ..runtime.graphs import connected_parts
from ..runtime.multigrid import anchor, multigrid
from ..runtime.parallel import share
from ..runtime.petsc import destroying, summed_matrix
from .networks import CellLinks, Links, Network

MOST_STEPS = 200
MOST_RESTARTS = 5
EXTREME_CONTRAST = "Bring the contrast below 1e12: raise the smallest conductivities, or make them zero."


def least_energies(
    comm: MPI.Comm, network: Network, gradients: np.ndarray, tolerance: float, floats: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The energy products of the potentials for some mean gradients ξ, given as [case, sample, axis].

    The products are indexed [sample, case, case]. With them comes multigrid's estimate of what each energy
    is above the least, indexed [sample, case]. That is at most `tolerance` times the energy.
    A network that `floats` has no ground.
    """
    cases, count = gradients.shape[:2]
    products, excess, potentials = np.zeros((count, cases, cases)), np.zeros((count, cases)), []
    with ExitStack() as cleanup:
        system = _System(comm, network, cleanup)
        with _preconditioner(system, floats) as precondition:
            for i, gradient in enumerate(gradients):
                w, products[:, i, i], excess[:, i] = _minimise(system, precondition, gradient, tolerance)
                potentials.append(w)
        for i, j in combinations(range(cases), 2):
            _, both = system.apply(potentials[i] + potentials[j], gradients[i] + gradients[j])
            products[:, i, j] = products[:, j, i] = (both - products[:, i, i] - products[:, j, j]) / 2
    return products, excess


class _System:
    """A network whose unknowns are shared out evenly. It renumbers the links' ends in place."""

    def __init__(self, comm: MPI.Comm, network: Network, cleanup: ExitStack) -> None:
        self.comm, self.links, self.count = comm, network.links, len(network.sizes)
        self.total = int(network.sizes.sum())
        own = share(comm, self.total)
        self.sample = np.searchsorted(network.sizes.cumsum(), np.arange(own.start, own.stop), side="right")

        ends = [end for links in self.links for end in (links.tails, links.heads)]
        is_touched = np.zeros(self.total + 1, bool)  # The last is the ground.
        for end in ends:
            is_touched[end] = True
        is_touched[-1] = True
        self.touched = np.flatnonzero(is_touched[:-1]).astype(PETSc.IntType)
        local = np.cumsum(is_touched, dtype=np.int32) - 1
        for end in ends:
            end[:] = local[end]

        self._near = np.zeros(len(self.touched) + 1)
        self._near_vec = cleanup.enter_context(destroying(PETSc.Vec()))
        self._near_vec.createWithArray(self._near[:-1], comm=MPI.COMM_SELF)
        picked = cleanup.enter_context(destroying(PETSc.IS().createGeneral(self.touched, comm=MPI.COMM_SELF)))
        with self.vec(np.zeros(len(self.sample))) as model:
            scatter = PETSc.Scatter().create(model, picked, self._near_vec, None)
        self._scatter = cleanup.enter_context(destroying(scatter))

    @contextmanager
    def vec(self, array: np.ndarray) -> Iterator[PETSc.Vec]:
        with destroying(PETSc.Vec().createWithArray(array, (len(array), self.total), comm=self.comm)) as vec:
            yield vec

    def apply(self, w: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Half the energy's derivative at the potential ξ·x + w, and each sample's energy."""
        with self.vec(w) as vec:
            self._scatter.scatter(vec, self._near_vec)
        self._near[-1] = 0
        flows, energy, result = np.zeros(len(self._near)), np.zeros(self.count), np.zeros(len(w))
        for links in self.links:
            links.add_flows(gradient, self._near, flows, energy)
        self._near[:] = flows
        with self.vec(result) as vec:
            self._scatter.scatter(self._near_vec, vec, addv=True, mode=PETSc.ScatterMode.REVERSE)
        return result, self.comm.allreduce(energy)

    def dot(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """For each sample."""
        return self.comm.allreduce(np.bincount(self.sample, first * second, self.count))


@contextmanager
def _preconditioner(system: _System, floats: bool) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
    def precondition(residual: np.ndarray) -> np.ndarray:
        result = np.empty_like(residual)
        with system.vec(residual) as source, system.vec(result) as target:
            ksp.solve(source, target)
        return result

    if not system.total:
        yield np.copy
        return
    shape = len(system.sample), len(system.sample)
    matrix = summed_matrix(system.comm, shape, _uncoupled_entries(system), diagonal=False)
    if floats:
        parts, count = connected_parts(system.comm, matrix)
        anchor(system.comm, matrix, parts, np.ones(count, bool))
    with multigrid(matrix, {"ksp_type": "preonly"}) as ksp:
        yield precondition


def _uncoupled_entries(system: _System) -> sp.coo_array:
    """This rank's part of the matrix of the links, if each has its share of the bundle's conductance."""
    size = len(system.touched) + 1
    between = sum(_conductances(links, size) for links in system.links)
    between = between + between.T
    diagonal = between.sum(axis=1)[:-1]
    between = between[:-1, :-1].tocoo()
    rows, columns = (np.concatenate([system.touched[end], system.touched]) for end in between.coords)
    return sp.coo_array((np.concatenate([-between.data, diagonal]), (rows, columns)), (system.total,) * 2)


def _conductances(links: Links | CellLinks, size: int) -> sp.csr_array:
    each = links.uncoupled() * (links.tails != links.heads)
    return sp.csr_array((each.ravel(), (links.tails.ravel(), links.heads.ravel())), (size, size))


def _minimise(
    system: _System, precondition: Callable[[np.ndarray], np.ndarray], gradient: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """w, its energy and the estimated excess. Each sample takes its own steps, until it has converged.

    The updates of the energy and the residual lose digits as those fall, so only fresh ones end the search.
    """
    w = np.zeros(len(system.sample))
    for _ in range(MOST_RESTARTS):
        residual, energy = system.apply(w, gradient)
        direction = precondition(residual)
        excess = system.dot(residual, direction)
        is_open = ~(abs(excess) <= tolerance * energy)
        if not is_open.any():
            return w, energy, abs(excess)
        least_known = 1e-10 * energy
        for _ in range(MOST_STEPS):
            change, curvature = system.apply(direction, 0 * gradient)
            step = _ratio(excess, curvature, is_open)
            steps = step[system.sample]
            w -= steps * direction
            residual -= steps * change
            energy = energy - step * excess
            smoothed = precondition(residual)
            previous, excess = excess, system.dot(residual, smoothed)
            is_open &= excess > tolerance / 2 * np.maximum(energy, least_known)
            if not is_open.any():
                break
            direction *= _ratio(excess, previous, is_open)[system.sample]
            direction += smoothed
    raise RuntimeError(f"Multigrid did not converge. {EXTREME_CONTRAST}")


def _ratio(above: np.ndarray, below: np.ndarray, where: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros(len(above)), where=where & (below > 0))
