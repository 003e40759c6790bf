"""Whole jobs in time and frequency, against the best ways to do them on the fine mesh.

    python benchmarks/dynamics.py [--quick | CELLS]

Both sides start from the forms, and count their set-up. Each rival gets the smallest size of a few at which
it is as accurate as our model, and the search for that size is free. The basis does all of our work.
"""

import sys
from functools import partial

import numpy as np
import scipy.interpolate
import scipy.sparse as sp
import scipy.spatial
import ufl
from _cases import Composite, header, row, timed
from _factored import Cholesky, Fine, krylov, lowest_modes, off

import lod_fenicsx as lod

QUICK = "--quick" in sys.argv
CELLS = 48 if QUICK else int(sys.argv[1]) if sys.argv[1:] else 256
RADIUS, SNAPSHOTS = 0.08, 201


def spot(offsets):
    return np.clip(1 - (offsets[0] ** 2 + offsets[1] ** 2) / RADIUS**2, 0, None) ** 2


def path(share):
    return 0.5 + 0.3 * np.cos(2 * np.pi * share), 0.5 + 0.2 * np.sin(2 * np.pi * share)


class Jobs:
    """A plate with inclusions, whose lowest modes matter."""

    def __init__(self, cells, modes, steps, report):
        self.case = case = Composite("quadrilateral", cells, contrast=100)
        self.m, self.fine, self.report = case.u * case.v * ufl.dx, Fine(case), report
        K, M = self.matrices()
        values = lowest_modes(K, M, Cholesky(K), modes)[0]
        self.modes, self.lowest, self.top = modes, values.min(), values.max()
        self.times, self.knots = (np.linspace(0, 200 / self.top, count) for count in (steps + 1, SNAPSHOTS))

    def matrices(self):
        return self.fine.matrix(self.case.a), self.fine.matrix(self.m)

    def model(self, inputs, points):
        return self.case.space(mass=self.m, max_eigenvalue=self.top).model(inputs, list(points))

    def compare(self, job, ours, found, exact, rivals):
        """`rivals` have a name, a function of a size, and ascending sizes."""
        error = off(found, exact)
        for name, answer, sizes in rivals:
            for size in sizes:
                theirs, answered = timed(partial(answer, size))
                if off(answered, exact) <= error:
                    break
            self.report(job, ours, error, name.format(size), theirs, off(answered, exact))

    def sweep(self, count):
        points, probes = self.fine.sensors(4)
        load, probes, alpha = probes[:, :1], probes[:, 1:], 0.04 * self.lowest**0.5
        omegas = np.linspace(0, (self.top / 2) ** 0.5, count)

        def response(values, modes):
            factors = 1 / (values + (1j * alpha * omegas - omegas**2)[:, None])
            return factors * (load.T @ modes) @ (probes.T @ modes).T

        def by_krylov(size):
            return response(*krylov(*self.matrices(), load, self.top / 8, size))

        def by_modes(size):
            K, M = self.matrices()
            solve = Cholesky(K)
            modal = response(*lowest_modes(K, M, solve, size))
            return modal - modal[0] + solve.between(load, probes)  # with the static part of the other modes

        source = lod.point_source(self.case.V, points[:1])
        ours, found = timed(lambda: self.model([source], points[1:]).harmonic(omegas, [1], (alpha, 0)))
        rivals = [
            ("Krylov reduction, {} vectors", by_krylov, [self.modes * k // 4 for k in (3, 4, 5, 6, 8)]),
            ("{} modes", by_modes, [self.modes, 2 * self.modes]),
        ]
        self.compare(f"{count} frequencies, 3 outputs", ours, found, by_krylov(4 * self.modes), rivals)

    def heat(self, few, many):
        points, all_probes = self.fine.sensors(many)
        source = lod.MovingSource(spot, lambda t: path(t / self.knots[-1]), RADIUS, self.knots)
        steps = len(self.times) - 1
        exact = self.stepped(all_probes, 3 * steps)
        for count in (few, many):
            making, model = timed(partial(self.model, [source], points[:count]))
            running, run = timed(partial(model.heat, self.times, lambda t: 1))
            probes = all_probes[:, :count]
            rivals = [
                ("CHOLMOD, {} BDF2 steps", partial(self.stepped, probes), [steps // 5, steps // 2, steps]),
                ("{} modes", partial(self.modal, probes), [self.modes, 2 * self.modes]),
            ]
            if count == few:
                rivals += [("Krylov reduction, {} blocks", partial(self.reduced, probes), [5, 10, 15, 25])]
            job = f"{steps} heat steps, a moving source, {count} outputs"
            self.compare(job, making + running, run.outputs, exact[:, :count], rivals)
            if count == few:
                estimating, estimates = timed(run.estimate_error)
                worst = max(map(off, run.outputs.T, exact.T))
                self.report(
                    "`estimate_error` of that run",
                    estimating,
                    estimates.max(),
                    "making the model",
                    making,
                    worst,
                )

    def snapshots(self):
        """K, M, and a column with the load of each snapshot."""
        (K, M), x = self.matrices(), self.fine.x[self.fine.free]
        centres = np.column_stack(path(self.knots / self.knots[-1]))
        near = scipy.spatial.KDTree(x).query_ball_point(centres, RADIUS)
        rows, columns = np.concatenate(near), np.repeat(np.arange(SNAPSHOTS), [*map(len, near)])
        densities = sp.csc_array((spot((x[rows] - centres[columns]).T), (rows, columns)), (len(x), SNAPSHOTS))
        return K, M, sp.csc_array(M @ densities)

    def weights(self, times):
        return scipy.interpolate.make_interp_spline(self.knots, np.eye(SNAPSHOTS), k=1)(times)

    def stepped(self, probes, steps):
        """The load sets in at once, so the first step is one of the θ-method with the same matrix."""
        (K, M, loads), times = self.snapshots(), np.linspace(0, self.times[-1], steps + 1)
        tau, weights = 2 / 3 * times[1], self.weights(times)
        solve, before = Cholesky(M + tau * K), np.zeros(K.shape[0])
        u = solve(loads @ (times[1] * (weights[0] + 2 * weights[1]) / 3))
        outputs = [probes.T @ before, probes.T @ u]
        for w in weights[2:]:
            acting = np.flatnonzero(w)
            before, u = u, solve(M @ ((4 * u - before) / 3) + loads[:, acting] @ (tau * w[acting]))
            outputs.append(probes.T @ u)
        return scipy.interpolate.CubicSpline(times, outputs)(self.times)

    def in_modes(self, values, modes, loads, probes):
        """Exact for loads that are linear in each step. Gives the outputs, and their static part."""
        static = self.weights(self.times) @ (loads.T @ modes) / values
        ratios, states = values * self.times[1], [np.zeros(len(values))]
        for first, last in zip(static, static[1:]):
            states.append(
                last + np.exp(-ratios) * (states[-1] - first) + np.expm1(-ratios) / ratios * (last - first)
            )
        return [np.dot(rows, (probes.T @ modes).T) for rows in (states, static)]

    def reduced(self, probes, blocks):
        K, M, loads = self.snapshots()
        return self.in_modes(*krylov(K, M, probes, self.top / 2, blocks), loads, probes)[0]

    def modal(self, probes, count):
        """With the static part of the other modes."""
        K, M, loads = self.snapshots()
        solve = Cholesky(K)
        outputs, static = self.in_modes(*lowest_modes(K, M, solve, count), loads, probes)
        others = self.weights(self.times) @ solve.between(loads, probes) - static
        return outputs + others * (self.times > 0)[:, None]


def report(job, ours, error, rival, theirs, their_error):
    row(
        job,
        f"{ours:.1f} s",
        f"{error:.0e}",
        rival,
        f"{theirs:.1f} s",
        f"{their_error:.0e}",
        f"{theirs / ours:.1f}",
    )


def measure(cells, is_small, report):
    jobs = Jobs(cells, *((12, 200) if is_small else (40, 1000)), report)
    jobs.sweep(20 if is_small else 200)
    jobs.heat(3, 20 if is_small else 200)


if not QUICK:
    measure(48, True, lambda *_: None)  # Warms the caches of compiled forms and loops.
print(f"{CELLS}² quadrilaterals. The estimate's row has the estimate, and then the true error.\n")
header("Job", "Ours", "Error", "Against", "Theirs", "Error", "Times faster")
measure(CELLS, QUICK, report)
