"""The paper's three experiments on the unit square.

`stripes`, `balls` and `random_field` take points as DOLFINx passes them, x[0] and x[1], and tell which lie
in Ω¹, where the coefficient is 1. Elsewhere it is α.
"""

import itertools
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import DiagonalType, Mesh, create_unit_square
from mpi4py import MPI
from scipy import ndimage

__all__ = ["NAMES", "Experiment", "balls", "experiment", "random_field", "stripes"]

NAMES = ("stripes", "balls", "random-field")


def stripes(x: np.ndarray, *, periods: int = 16) -> np.ndarray:
    """Horizontal stripes on the inner lines y = j / periods, each an eighth of a period wide."""
    line = np.round(periods * x[1])
    return (np.abs(periods * x[1] - line) < 1 / 16) & (line > 0) & (line < periods)


def balls(x: np.ndarray, *, seed: int = 0, periods: int = 16) -> np.ndarray:
    """With probability 1/2, a ball at each point (i, j) / periods, with a radius of 1/8 to 1 period."""
    random = np.random.default_rng(seed)
    nodes = (periods + 1, periods + 1)
    radii = (random.random(nodes) < 0.5) * random.uniform(1 / 8, 1, nodes)
    position = periods * x[:2]
    square = np.clip(position.astype(int), 0, periods - 1)
    inside = np.zeros(x.shape[1], bool)
    for right, up in itertools.product((0, 1), repeat=2):  # No ball reaches beyond the squares at its centre.
        i, j = square[0] + right, square[1] + up
        inside |= np.hypot(position[0] - i, position[1] - j) < radii[i, j]
    return inside


def random_field(x: np.ndarray, *, seed: int = 0, correlation_length: float = 1 / 16) -> np.ndarray:
    """Where a Gaussian field with covariance exp(−r² / 2ℓ²) is positive. ℓ is the correlation length."""
    if not 1e-3 <= correlation_length < np.inf:
        raise ValueError(f"correlation_length must be a number from 0.001 up, not {correlation_length}.")
    # Blurred white noise on a lattice of its own, so that no mesh has a say in it.
    steps_per_length = 4
    margin = 8  # In correlation lengths: it keeps opposite sides independent, though the lattice is periodic.
    n = int(np.ceil(steps_per_length * (1 / correlation_length + margin)))
    noise = np.random.default_rng(seed).standard_normal((n, n))
    field = ndimage.gaussian_filter(noise, steps_per_length / np.sqrt(2), mode="wrap", truncate=6)
    position = x[:2] * (steps_per_length / correlation_length)
    return ndimage.map_coordinates(field, position, order=3, mode="grid-wrap") > 0


class Experiment:
    """The problem −div(A ∇u) = f, as forms `a` and `L` on the space `V`, with the conditions `bcs`.

    `coefficient` is A, constant on each fine cell. Assigning to `alpha` changes it in place.
    """

    def __init__(
        self,
        coarse_mesh: Mesh,
        V: fem.FunctionSpace,
        high: fem.Function,
        alpha: float,
        load: fem.Function,
        bcs: list[fem.DirichletBC],
    ) -> None:
        self.coarse_mesh = coarse_mesh
        self.V = V
        self.bcs = bcs
        self.coefficient = fem.Function(high.function_space, name="coefficient")
        self._high = high.x.array > 0
        self.alpha = alpha
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.a = self.coefficient * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        self.L = load * v * ufl.dx

    @property
    def alpha(self) -> float:
        """The value of the coefficient outside Ω¹."""
        return self._alpha

    @alpha.setter
    def alpha(self, value: float) -> None:
        if not 0 < value < np.inf:
            raise ValueError(f"alpha must be positive and finite, such as 1e-3, not {value}.")
        self._alpha = value
        self.coefficient.x.array[:] = np.where(self._high, 1.0, value)

    def fine_solution(self) -> fem.Function:
        """The finite element solution on the fine mesh, by MUMPS's Cholesky factorisation."""
        return LinearProblem(
            self.a,
            self.L,
            bcs=self.bcs,
            u=fem.Function(self.V, name="fine solution"),
            petsc_options_prefix="lod_gallery_",
            petsc_options={
                "ksp_type": "preonly",
                "pc_type": "cholesky",
                "pc_factor_mat_solver_type": "mumps",
                "ksp_error_if_not_converged": True,
            },
        ).solve()


def experiment(
    name: str,
    *,
    alpha: float,
    coarse: int = 16,
    fine: int = 1024,
    seed: int = 0,
    correlation_length: float = 1 / 16,
    periods: int = 16,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Experiment:
    """Set up "stripes", "balls" or "random-field" with H = 1 / coarse and h = 1 / fine.

    The coefficient does not follow the meshes. For a small copy of the first two experiments, with stripes
    and balls still on the coarse nodes, pass `periods=coarse`.
    """
    patterns: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "stripes": lambda x: stripes(x, periods=periods),
        "balls": lambda x: balls(x, seed=seed, periods=periods),
        "random-field": lambda x: random_field(x, seed=seed, correlation_length=correlation_length),
    }
    if name not in patterns:
        raise ValueError(f"There is no experiment {name!r}. Choose one of {', '.join(NAMES)}.")
    if min(coarse, fine, periods) < 1 or seed < 0:
        raise ValueError("coarse, fine and periods must be at least 1, and seed at least 0.")
    if fine % coarse:
        raise ValueError(f"The meshes are not nested: make fine ({fine}) a multiple of coarse ({coarse}).")
    if name == "random-field" and fine % 8:
        raise ValueError(f"The load needs a fine node at (1/2, 1/8): make fine ({fine}) a multiple of 8.")
    if name == "stripes" and 3 * fine <= 16 * periods:
        raise ValueError(
            f"With fine={fine} no centroid lies in a stripe. Use fine={16 * periods}, which resolves them, "
            "or fewer periods."
        )

    coarse_mesh, mesh = (create_unit_square(comm, n, n, diagonal=DiagonalType.left) for n in (coarse, fine))
    V = fem.functionspace(mesh, ("Lagrange", 1))
    cellwise = fem.functionspace(mesh, ("DG", 0))
    high = fem.Function(cellwise)
    high.interpolate(patterns[name])
    x, y, _ = V.tabulate_dof_coordinates().T
    near = 0.25 / fine
    if name == "random-field":
        load = fem.Function(V)
        load.x.array[:] = np.hypot(x - 1 / 2, y - 1 / 8) < near
        fixed = y > 1 - near
    else:
        load = fem.Function(cellwise)
        load.interpolate(lambda x: np.abs(x[:2] - 1 / 2).max(axis=0) < 1 / 4 + 1e-12)
        fixed = np.maximum(np.abs(x - 1 / 2), np.abs(y - 1 / 2)) > 1 / 2 - near
    bc = fem.dirichletbc(0.0, np.flatnonzero(fixed).astype(np.int32), V)
    return Experiment(coarse_mesh, V, high, alpha, load, [bc])
