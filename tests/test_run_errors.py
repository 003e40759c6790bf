"""A run's jumps, clock, offset and estimated error, against the fine model's modes."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from one_mesh import Case, assembled, from_whole, islands, jittered, whole
from problems import boundary_dofs, left, rough

import lod_fenicsx as lod

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Plate:
    """Its inputs are a load and the left side's value. Its outputs are a point and the load's functional."""

    def __init__(self, A, resolved, subdomains):
        self.case = case = Case(jittered(n=24), A=A)
        K, M, free = assembled(case.a), assembled(case.m), ~case.fixed()
        self.values, modes = scipy.linalg.eigh(K[free][:, free], M[free][:, free])
        self.inputs = [case.L, fem.dirichletbc(1.0, boundary_dofs(case.V, left), case.V)]
        self.outputs = [lod.point_source(case.V, [(0.45, 0.6)]), case.L]
        self._seen = np.array([*map(assembled, self.outputs)])[:, free] @ modes
        self._static = assembled(case.L)[free] @ modes / self.values
        self.top = self.values[resolved - 1]
        self.space = case.space(subdomains=subdomains, mass=case.m, max_eigenvalue=self.top)
        self.model = self.space.model(self.inputs, self.outputs)

    def after_switching_on(self, kind, times):
        """The exact outputs under the load, from t = 0."""
        t = np.maximum(times, 0)[:, None]
        rests = np.exp(-self.values * t) if kind == "heat" else np.cos(self.values**0.5 * t)
        return (1 - rests) * self._static @ self._seen.T

    def times(self, kind):
        return np.linspace(0, 6, 121) / (self.top if kind == "heat" else self.top**0.5)


@pytest.fixture(scope="module")
def plate():
    return Plate(rough(30), resolved=5, subdomains=9)


def errors(found, exact):
    return np.abs(found - exact).max(axis=0) / np.abs(exact - exact[0]).max(axis=0)


@pytest.mark.parametrize("kind", ["heat", "wave"])
@pytest.mark.parametrize("is_poor", [False, True])
def test_the_estimate_of_a_pulse_is_within_a_factor_of_three(plate, kind, is_poor):
    plate = Plate(islands(1e4), resolved=1, subdomains=4) if is_poor else plate
    times = plate.times(kind)
    run = getattr(plate.model, kind)(times, lambda t: [t < times[50], 0])
    exact = plate.after_switching_on(kind, times) - plate.after_switching_on(kind, times - times[50])
    assert errors(run.outputs, exact).max() < 0.05
    assert np.abs(np.log(run.estimate_error() / errors(run.outputs, exact))).max() < np.log(3)


@pytest.mark.parametrize("kind", ["heat", "wave"])
def test_the_estimate_sees_steps_that_are_too_long(plate, kind):
    times = plate.times(kind)
    exact = plate.after_switching_on(kind, times[::30])
    fine, run = (getattr(plate.model, kind)(each, lambda t: [1, 0]) for each in (times, times[::30]))
    error = errors(run.outputs, exact)
    assert np.all(error > 3 * errors(fine.outputs[::30], exact))
    assert np.abs(np.log(run.estimate_error() / error)).max() < np.log(2)


@pytest.mark.parametrize(
    ("kind", "options"), [("heat", {}), ("wave", {}), ("wave", {"damping": (0.1, 1e-4)})]
)
@pytest.mark.parametrize("which", [0, 1], ids=["load", "boundary"])
def test_a_jump_is_the_same_however_it_is_written_and_whenever_it_comes(plate, kind, options, which):
    times = np.arange(61) / 32

    def after(clock, jump, compare):
        def weights(t):
            return np.eye(2)[which] * compare(t, clock + times[jump])

        return getattr(plate.model, kind)(clock + times, weights, **options).outputs[jump + 1 : jump + 30]

    expected = after(0, 20, np.greater)
    for variant in ((0, 20, np.greater_equal), (1.7e9, 20, np.greater_equal), (1.7e9, 0, np.greater)):
        assert errors(after(*variant), expected).max() < 1e-7


@pytest.mark.parametrize("beta", [0, 1e-6])
def test_a_force_of_one_step_has_its_whole_impulse(plate, beta):
    times = plate.times("wave")
    with pytest.warns(UserWarning, match="faster"):
        run = plate.model.wave(times, lambda t: [times[3] <= t < times[4], 0], damping=(0, beta))
    exact = np.subtract(*(plate.after_switching_on("wave", times - t) for t in times[3:5]))
    assert errors(run.outputs, exact)[1] < 0.02


def test_a_flow_is_smooth_on_a_late_clock(plate):
    model, times = plate.space.model(plate.inputs, [lod.Flow(plate.case.bcs[0])]), np.arange(65) / 16
    early, late = (
        model.wave(t0 + times, lambda t, t0=t0: [0, np.sin((t - t0) / 2) ** 3]) for t0 in (0, 1.7e9)
    )
    assert errors(late.outputs, early.outputs).max() < 1e-4


@pytest.mark.parametrize("kind", ["heat", "wave"])
def test_a_reduction_estimates_what_the_whole_model_does(plate, kind, monkeypatch):
    times = 3 * plate.times(kind)
    run = getattr(plate.model, kind)(times, lambda t: [np.sin(5 * t / times[-1]) ** 2, 0])
    expected = run.estimate_error()
    monkeypatch.setattr("lod_fenicsx.reduced.dynamics.estimate.SMALL", 0)
    monkeypatch.setattr("lod_fenicsx.reduced.dynamics.krylov.FIRST_BLOCKS", 3)
    assert np.allclose(run.estimate_error(), expected, rtol=0.3)


def test_kelvin_gives_what_a_rise_does(plate):
    times, found = plate.times("heat"), []
    for ambient in (0, 293.15):
        start = from_whole(plate.case.V, np.full(len(plate.case.fixed()), ambient))
        run = plate.model.heat(times, lambda t, ambient=ambient: [0.01, ambient], start)
        found.append((run.outputs - run.outputs[0], whole(run.function(-1)) - ambient, run.estimate_error()))
    (rise, field, estimate), (outputs, other_field, other_estimate) = found
    assert errors(outputs, rise).max() < 1e-7 and np.allclose(other_field, field, atol=1e-8)
    assert np.allclose(other_estimate, estimate, rtol=0.3)


def test_an_output_that_stays_has_no_error():
    case = Case(jittered(n=16), A=rough(10), dirichlet=None)
    model = case.space(subdomains=4, mass=case.m, max_eigenvalue=20).model([], [case.v * ufl.dx, (0.2, 0.3)])
    case.g.interpolate(lambda x: 293 + np.cos(np.pi * x[0]))
    total, point = model.heat(np.linspace(0, 1, 11), lambda t: [], case.g).estimate_error()
    assert total < 1e-9 and 1e-6 < point < 0.05


@pytest.mark.slow
def test_a_run_keeps_all_that_it_was_made_from():
    plate, rate = Plate(rough(30), resolved=3, subdomains=4), [1.0]
    times, start = 4 * plate.times("heat"), fem.Function(plate.case.V)
    runs = [plate.model.heat(times, lambda t: [np.sin(rate[0] * plate.top * t / 2), 0], start) for _ in "ab"]
    estimate, last = runs[0].estimate_error(), whole(runs[0].function(-1))
    rate[0], times[:], runs[1].outputs[:] = 1.5, 0, 0
    for function in (start, plate.case.A, plate.case.f):
        function.x.array[:] += 1
    plate.space.update()
    assert np.allclose(runs[1].estimate_error(), estimate, rtol=0.05)
    assert np.allclose(whole(runs[1].function(-1)), last)


def test_the_estimate_warns_of_a_jump_between_the_times(plate):
    times = plate.times("heat")
    run = plate.model.heat(times, lambda t: [t > 0.4 * times[40] + 0.6 * times[41], 0])
    with pytest.warns(UserWarning, match="Put its jumps on `times`"):
        run.estimate_error()


@pytest.mark.slow
def test_a_range_that_takes_most_of_the_fine_space_gives_a_better_model():
    plates = [Plate(islands(1e4), resolved, subdomains=4) for resolved in (2, 40)]
    times = plates[0].times("heat") / 10
    exact = plates[0].after_switching_on("heat", times)
    narrow, wide = (errors(each.model.heat(times, lambda t: [1, 0]).outputs, exact).max() for each in plates)
    assert wide < min(narrow, 1e-3)


def test_a_source_that_returns_between_its_snapshots_warns(plate):
    def path(t):
        return 0.5 + 0.3 * np.sin(8 * np.pi * t), 0.5

    with pytest.warns(UserWarning, match="more times"):
        plate.space.model([lod.MovingSource(lambda d: 1, path, 0.2, np.linspace(0, 1, 5))], plate.outputs)
