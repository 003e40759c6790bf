"""Small random problems, with the answers of DOLFINx's own matrices.

    python tests/random_problems.py FIRST END [all]

tries a range of seeds, and with `all` draws from every element.
"""

import sys
import warnings
from contextlib import contextmanager
from itertools import product

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from one_mesh import assembled, jittered, whole
from problems import COMM, DIMENSIONS, boundary_dofs, interpolated, rough

import lod_fenicsx as lod

# A cell, a degree, and whether it is elastic. Each has its own compiled forms.
FEW = [("interval", 2, False), ("triangle", 1, False), ("quadrilateral", 1, True), ("tetrahedron", 1, True)]
ALL = [each for each in product(DIMENSIONS, (1, 2), (False, True)) if each[::2] != ("interval", True)]


class Body:
    """A box with a reaction and a Robin term, or springs if it is elastic. All its numbers are data."""

    def __init__(
        self, element, n, *, held=None, contrast=1.0, reaction=0.0, robin=0.0, length=1.0, modulus=1.0, seed=0
    ):
        """The two terms are relative to the softest material. `held` is "side", "all", "roller" or None.

        The Robin term grows along x, from nothing on the side that may be held.
        """
        cell, degree, is_elastic = element
        dim = DIMENSIONS[cell]
        self.mesh = mesh = jittered(cell, n, move=lambda x: length * x)
        self.V = V = fem.functionspace(mesh, ("Lagrange", degree, (dim,) if is_elastic else ()))
        u, v, field = ufl.TrialFunction(V), ufl.TestFunction(V), rough(10, seed)
        self.A = interpolated(mesh, lambda x: modulus * np.where(field(x / length) > 0.5, contrast, 1))
        self._weights = [fem.Constant(mesh, 0.0) for _ in range(5)]
        main, inside, outside, heavy, heavy_outside = self._weights
        e, w = (ufl.sym(ufl.grad(each)) if is_elastic else ufl.grad(each) for each in (u, v))
        energy = ufl.inner(e, w) + (0.75 * ufl.div(u) * ufl.div(v) if is_elastic else 0)
        self.a = (main * self.A * energy + inside * ufl.inner(u, v)) * ufl.dx
        self.a += outside * ufl.SpatialCoordinate(mesh)[0] * ufl.inner(u, v) * ufl.ds
        self.m = heavy * ufl.inner(u, v) * ufl.dx + heavy_outside * ufl.inner(u, v) * ufl.ds
        self.f, self.g = fem.Function(V), fem.Function(V)
        self.L = ufl.inner(self.f, v) * ufl.dx
        self.bcs = self._conditions(held, length)

        marks = fem.Function(V)
        for bc in self.bcs:
            marks.x.array[bc.dof_indices()[0]] = 1
        self.fixed, self._length = whole(marks) > 0, length
        main.value, heavy.value = 1, 1
        self.K, self.M = assembled(self.a), assembled(self.m)
        main.value, inside.value, outside.value = (
            0,
            reaction * modulus / length**2,
            robin * modulus / length**2,
        )
        self.R = assembled(self.a)
        main.value = 1
        self._choose_coordinates()

    def load(self, mean=1.0, boundary=0.0, ambient=0.0):
        """Smooth data. Where nothing holds a motion, the load is made to balance."""
        rows = np.arange(self.V.dofmap.bs)[:, None]
        self.g.interpolate(lambda x: ambient + boundary * np.sin(3 * x[1] / self._length + 1 + rows))
        scale = COMM.allreduce(self.A.x.array.min(initial=np.inf), min) / self._length**2
        self.f.interpolate(lambda x: scale * (mean + np.cos((4 * x[0] + x[1]) / self._length + rows)))
        if self.is_free:
            N, f = self.N, whole(self.f)
            self.f.x.array[:] = self._local(f - N @ np.linalg.solve(N.T @ self.M @ N, N.T @ self.M @ f))
        return self

    def on_boundary(self):
        """Move the mass there."""
        self._weights[3].value, self._weights[4].value = 0, 1

    def solution(self):
        g = fem.Function(self.V)
        for bc in self.bcs:
            bc.set(g.x.array)
        g = np.where(self.fixed, whole(g), level := whole(g)[self.fixed].mean() if self.bcs else 0)
        rhs = self.basis.T @ (assembled(self.L) - self.R @ g) - self._strained.T @ (self.K @ (g - level))
        u = g + self.basis @ scipy.linalg.cho_solve(scipy.linalg.cho_factor(self.matrix), rhs)
        return self._centred(u, self.M)

    def error(self, uh):
        """In the energy norm, and in the largest value."""
        u = self.solution()
        e = whole(uh) - u
        return (self._energy(e) / (self._energy(u) or 1)) ** 0.5, np.abs(e).max() / (np.abs(u).max() or 1)

    def eigenvalues(self):
        """The finite ones. Each is taken from the end of the spectrum that knows it better."""
        M = assembled(self.m)
        basis, zeros = self._centred(self.basis, M), np.zeros(self.N.shape[1] * self.is_free)
        rank, mass = np.count_nonzero(M.diagonal()[~self.fixed] > 1e-12 * M.max()), basis.T @ M @ basis
        if rank == len(zeros):
            return zeros
        inverses = scipy.linalg.eigvalsh(mass, self.matrix)[::-1][: rank - len(zeros)]
        shift = 1e-6 * self.K.trace() / M.trace()
        shifted = 1 / scipy.linalg.eigvalsh(mass, self.matrix + shift * mass)[::-1][: len(inverses)] - shift
        return np.append(zeros, np.where(inverses > 1e-6 * inverses[0], 1 / inverses, shifted))

    def flow(self):
        """Into the first condition, and the size of the terms that make it."""
        u, load = self.solution(), assembled(self.L)
        forces = np.array([load, -self.K @ (u - u.mean()), -self.R @ u]) * self.fixed
        terms = np.abs(forces).sum() + np.abs(load).sum() + 1e-8 * (np.abs(self.K) @ np.abs(u)).sum()
        return forces.sum(axis=0).reshape(-1, self.V.dofmap.bs).sum(axis=0), terms

    def _conditions(self, held, length):
        if held is None:
            return []
        dofs = boundary_dofs(self.V, lambda x: (x[0] < 1e-9 * length) | (held == "all"))
        if held == "roller" and self.V.value_shape:
            return [fem.dirichletbc(0.0, (dofs * self.V.dofmap.bs).astype(np.int32), self.V.sub(0))]
        return [fem.dirichletbc(self.g, dofs)]

    def _choose_coordinates(self):
        """The loose rigid motions get coordinates of their own, so that K's round-off hides no weak term."""
        block, motion, motions = self.V.dofmap.bs, fem.Function(self.V), []
        unit = np.eye(block)
        turns = [
            np.outer(unit[i], unit[j]) - np.outer(unit[j], unit[i]) for i in range(block) for j in range(i)
        ]
        for shift, turn in [*((each, 0 * unit) for each in unit), *((0 * unit[0], each) for each in turns)]:
            motion.interpolate(lambda x: shift[:, None] + turn @ x[:block] / self._length)  # noqa: B023
            motions.append(whole(motion))
        self._rigid = np.transpose(motions)
        self.N = self._rigid @ scipy.linalg.null_space(self._rigid[self.fixed], 1e-10) * ~self.fixed[:, None]
        is_kept, self.is_free = ~self.fixed, bool(self.N.size and not self.R.any())
        pivots = scipy.linalg.qr(self.N.T * self.K.diagonal() ** 0.5, mode="r", pivoting=True)[1]
        is_kept[pivots[: self.N.shape[1]]] = False
        motions = self.N[:, : 0 if self.is_free else None]
        self.basis, self._strained = (
            np.hstack([each, np.eye(len(is_kept))[:, is_kept]]) for each in (motions, 0 * motions)
        )
        self.matrix = self._strained.T @ self.K @ self._strained + self.basis.T @ self.R @ self.basis

    def _centred(self, u, M):
        N = self.N
        return u - N @ np.linalg.solve(N.T @ M @ N, N.T @ M @ u) if self.is_free else u

    def _energy(self, u):
        strained = u - self._rigid @ np.linalg.lstsq(self._rigid, u)[0]
        return abs(strained @ self.K @ strained + u @ self.R @ u)

    def _local(self, values):
        index_map, block = self.V.dofmap.index_map, self.V.dofmap.bs
        return values.reshape(-1, block)[
            np.append(np.arange(*index_map.local_range), index_map.ghosts)
        ].ravel()


@contextmanager
def right_or_warned(may_warn):
    """A failed assertion passes if there was a warning of round-off, and only a hard problem may have one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", ".*round-off")
        try:
            yield
        except AssertionError:
            if not caught:
                raise
    assert may_warn or not caught, caught[0].message


def draw(seed, elements):
    """The options of a body, of its load and of the call."""
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    element = cell, degree, is_elastic = pick(*elements)
    dim = DIMENSIONS[cell]
    most = max(2, int(((600 / (dim if is_elastic else 1)) ** (1 / dim) - 1) / degree))
    n = random.integers(1, pick(1, 2, 3, most, most, most) + 1, dim)
    body = {
        "element": element,
        "n": n,
        "held": pick(None, None, "side", "side", "all", "roller"),
        "contrast": pick(1.0, 1.0, 1e2, 1e4, 1e7),
        "reaction": pick(0.0, 0.0, 0.0, 0.0, 1e-9, 1e-5, 1.0, 1e4),
        "robin": pick(0.0, 0.0, 0.0, 0.0, 1e-9, 1e-5, 1.0, 1e6),
        "length": pick(1.0, 1e-6, 1e4),
        "modulus": pick(1.0, 1e-15, 2e11),
        "seed": seed,
    }
    body["robin"] *= body["held"] != "all"
    load = {"mean": pick(0.0, 1.0), "boundary": pick(0.0, 1.0), "ambient": pick(0.0, 0.0, 293.0)}
    subdomains = pick(None, 1, 2, 3, 7, 16)
    call = {"subdomains": subdomains and min(subdomains, int(n.prod()))}
    return body, load, call, pick(1, 4, 9, 30), pick(False, False, True)


def check(seed, elements=FEW):
    options, load, call, count, is_on_boundary = draw(seed, elements)
    body = Body(**options).load(**load)
    weakest = max(options["reaction"], options["robin"]) if body.N.size else 0
    is_hard = options["contrast"] / min(weakest or 1, 1) > 1e4
    arguments = {"bcs": body.bcs} | call

    with right_or_warned(is_hard):
        problem = lod.LinearProblem(body.a, body.L, **arguments)
        errors = body.error(problem.solve())
        assert errors[0] < 1e-6 and errors[1] < 1e-3, f"plain call: {errors}"
        for bc in body.bcs:
            expected, terms = body.flow()
            errors = np.abs(problem.boundary_flow(bc) - expected) / terms
            assert errors.max() < 1e-6, f"flow: {errors}"
    with right_or_warned(is_hard):
        errors = body.error(lod.LinearProblem(body.a, body.L, layers=None, **arguments).solve())
        assert max(errors) < 1e-3, f"patches that hold the whole domain: {errors}"

    if is_on_boundary:
        body.on_boundary()
    expected = body.eigenvalues()[:count]
    with right_or_warned(is_hard):
        if len(expected):
            values, modes = problem.space.eigenpairs(body.m, len(expected))
            assert np.allclose(values, expected, rtol=1e-6, atol=0), f"eigenvalues: {values / expected - 1}"
            modes = np.array([*map(whole, modes)])
            errors = np.abs(modes @ assembled(body.m) @ modes.T - np.eye(len(modes)))
            assert errors.max() < 1e-8, f"the modes' masses: {errors.max()}"


if __name__ == "__main__":
    import conftest  # noqa: F401  It makes forms compile quickly.

    elements, failures = ALL if "all" in sys.argv else FEW, 0
    for seed in range(*map(int, sys.argv[1:3])):
        try:
            check(seed, elements)
        except (AssertionError, ValueError, RuntimeError) as error:
            failures += 1
            if COMM.rank == 0:
                print(f"Seed {seed}: {draw(seed, elements)}\n    {error!r}", flush=True)
        if COMM.rank == 0 and seed % 50 == 49:
            print(f"{failures} failures up to seed {seed}", flush=True)
    sys.exit(failures)
