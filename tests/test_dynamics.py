"""Heat, waves and frequency sweeps, against the fine model in SciPy."""

from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.integrate
import scipy.io
import scipy.linalg
import ufl
from dolfinx import fem
from one_mesh import Case, assembled, dense, from_whole, islands, jittered, whole
from problems import boundary_dofs, interpolated, left, raises_on_all_ranks, right, rough

import lod_fenicsx as lod

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Fine:
    """A case with a load and a Dirichlet input, three outputs, and the fine model in its eigenvectors."""

    def __init__(self, case, resolved=12):
        self.case, V = case, case.V
        self.direction = np.eye(V.dofmap.bs)[0].reshape(V.value_shape)
        case.bcs = [fem.dirichletbc(case.g, boundary_dofs(V, side)) for side in (left, right)]
        case.m = interpolated(case.mesh, rough(3, seed=2)) * ufl.inner(case.u, case.v) * ufl.dx
        self.drive = fem.dirichletbc(self.direction, boundary_dofs(V, right), V)
        self.forms = [lod.point_source(V, [(0.62, 0.37)], self.direction), case.L]
        self.outputs = [*self.forms, lod.Flow(case.bcs[1], component=0)]

        self.K, self.M, self.load, self.free = *map(assembled, (case.a, case.m, case.L)), ~case.fixed()
        marks = fem.Function(V)
        self.drive.set(marks.x.array)
        self.g, self.probes, inner = (
            whole(marks),
            np.array([*map(assembled, self.forms)]),
            np.ix_(self.free, self.free),
        )
        self.values, modes = scipy.linalg.eigh(self.K[inner], self.M[inner])
        self.modes = np.zeros((len(self.g), len(self.values)))
        self.modes[self.free] = modes
        self.top = self.values[resolved - 1]
        self.space = case.space(subdomains=16, mass=case.m, max_eigenvalue=self.top)
        self.model = self.space.model([case.L, self.drive], self.outputs)

    def harmonic(self, s, viscous, amplitudes):
        """u and the outputs, for s m(u, v) + viscous a(u, v) = L(v)."""
        matrix, u = s * self.M + viscous * self.K, amplitudes[1] * self.g
        u = u + self.modes @ (
            self.modes.T @ (amplitudes[0] * self.load - matrix @ u) / (s + viscous * self.values)
        )
        return u, np.append(self.probes @ u, self.g @ (amplitudes[0] * self.load - matrix @ u))


@pytest.fixture(scope="module", params=[False, True], ids=["diffusion", "elasticity"])
def fine(request):
    return Fine(Case(jittered(n=24 if request.param else 32), A=islands(1e4), elastic=request.param))


def off(found, expected):
    """The largest error of any output, over that output's peak."""
    return (np.abs(found - expected).max(axis=0) / np.abs(expected).max(axis=0)).max()


def errors(found, expected):
    """The largest error of each output, over how far that output gets from its first value."""
    return np.abs(found - expected).max(axis=0) / np.abs(expected - expected[0]).max(axis=0)


@pytest.mark.slow
def test_all_eigenvalues_in_the_range_are_resolved(fine):
    assert np.allclose(fine.space.eigenpairs(fine.case.m, 12)[0], fine.values[:12], rtol=5e-3)
    assert fine.space.dim < len(fine.values) / 2


def steady(fine, omega, s, viscous):
    """Weights that go as cos ωt, with the complex u and outputs that they drive."""
    amplitudes = np.array([fine.values[0] * (1 + 1j), 0.5])
    u, outputs = fine.harmonic(s, viscous, amplitudes)
    return (lambda t: (amplitudes * np.exp(1j * omega * t)).real), u, outputs


def test_heat_at_the_fastest_rate_on_uneven_times(fine):
    rate = 0.9 * fine.top
    weights, u, outputs = steady(fine, rate, 1j * rate, 1)
    times = np.linspace(0, 1, 101) ** 1.2 * 4 * np.pi / rate
    run = fine.model.heat(times, weights, from_whole(fine.case.V, u.real))
    expected = np.outer(np.exp(1j * rate * times), outputs).real
    assert off(run.outputs, expected) < 0.01
    assert 1 / 1.5 < run.estimate_error().max() / errors(run.outputs, expected).max() < 1.5
    miss = whole(run.function(-1)) - u.real
    assert miss @ fine.M @ miss < 0.02**2 * (u.real @ fine.M @ u.real)
    assert run.outputs[-1, 0] == pytest.approx(fine.probes[0] @ whole(run.function(-1)), rel=1e-8)


def test_a_damped_wave_and_the_estimate_of_its_error(fine):
    omega = (0.4 * fine.top) ** 0.5
    alpha, beta = 0.03 * omega, 0.05 / omega
    weights, u, outputs = steady(fine, omega, 1j * omega * alpha - omega**2, 1 + 1j * omega * beta)
    start = [from_whole(fine.case.V, each.real) for each in (u, 1j * omega * u)]
    for steps, bound in ((400, 0.01), (60, 0.2)):
        times = np.linspace(0, 4 * np.pi / omega, steps + 1)
        run = fine.model.wave(times, weights, *start, damping=(alpha, beta))
        expected = np.outer(np.exp(1j * omega * times), outputs).real
        assert off(run.outputs, expected) < bound
    assert 1 / 1.5 < run.estimate_error().max() / errors(run.outputs, expected).max() < 1.5


@pytest.mark.slow
def test_a_frequency_sweep_with_two_percent_damping(fine):
    omegas = np.linspace(0, (fine.top / 2) ** 0.5, 40)
    low, high = fine.values[0] ** 0.5, omegas[-1]
    alpha, beta = 0.04 * low * high / (low + high), 0.04 / (low + high)
    amplitudes = [fine.values[0] * (1 - 2j), 0.3]
    expected = [fine.harmonic(1j * w * alpha - w**2, 1 + 1j * w * beta, amplitudes)[1] for w in omegas]
    assert off(fine.model.harmonic(omegas, amplitudes, (alpha, beta)), np.array(expected)) < 0.02


@pytest.fixture(scope="module")
def small():
    return Fine(Case(jittered(n=16), A=rough(10)), resolved=4)


@pytest.mark.parametrize("kind", ["heat", "wave"])
def test_time_integration_is_of_second_order(small, kind):
    def outputs(steps):
        times = np.linspace(0, 1, steps + 1)
        return getattr(small.model, kind)(times, lambda t: [np.sin(2 * t) ** 5, t**5]).outputs[
            :: steps // 20, :2
        ]

    errors = [off(outputs(steps), outputs(1280)) for steps in (40, 80, 160)]
    assert errors[0] > 3.4 * errors[1] > 3.4**2 * errors[2]


@pytest.mark.parametrize("step", [0.1, 3, 100])
def test_heat_does_not_ring_after_a_jump(small, step):
    times = np.arange(max(40, 10 / step)) * step / small.values[0]
    heat = small.model.heat(times, lambda t: [t >= times[5], 0]).outputs[:, 1]
    assert not heat[:6].any() and np.all(np.diff(heat) > -1e-12 * heat.max())
    assert heat[-1] == pytest.approx(small.harmonic(0, 1, [1, 0])[1][1], rel=1e-3)


def test_an_undamped_wave_keeps_its_energy(small):
    initial, step = from_whole(small.case.V, small.modes[:, :3].sum(axis=1)), 0.3
    run = small.model.wave(step * np.arange(300), lambda t: [0, 0], initial)

    def energy(i):
        a, b = whole(run.function(i)), whole(run.function(i + 1))
        return (b - a) @ small.M @ (b - a) / step**2 + (a + b) @ small.K @ (a + b) / 4

    assert energy(298) == pytest.approx(energy(1), rel=1e-9)


@pytest.mark.parametrize("most_dense", [0, 6000], ids=["sparse", "diagonal for the run"])
def test_a_sparse_model_gives_what_a_diagonal_one_does(small, monkeypatch, most_dense):
    times = np.linspace(0, 3, 12) ** 2

    def results(model):
        return (
            model.heat(times, lambda t: [1, t >= times[4]]).outputs,
            model.wave(times, lambda t: [1, np.sin(t / 3)], damping=(0.1, 0.1)).outputs,
            whole(model.heat(times, lambda t: [1, t]).function(5)),
            model.harmonic([0.3, 1], [1, 2j], (0, 0.1)),
        )

    expected, entries = results(small.model), small.model.matrices()["K"].nnz
    monkeypatch.setattr("lod_fenicsx.reduced.dynamics.pencils.MOST_DENSE", most_dense)
    monkeypatch.setattr("lod_fenicsx.reduced.dynamics.system.MOST_DIAGONAL", 0)
    sparse = small.space.model([small.case.L, small.drive], small.outputs)
    assert sparse.matrices()["K"].nnz > 10 * entries
    assert max(map(off, results(sparse), expected)) < 1e-6


def test_the_spaces_own_boundary_values_count_from_the_first_time():
    case = Case(jittered(n=16), A=rough(10)).with_data()
    model = case.space(subdomains=4, mass=case.m, max_eigenvalue=5).model([case.L], [(0.5, 0.5)])
    run = model.heat(np.linspace(0, 400, 41), lambda t: 1)
    assert np.array_equal(whole(run.function(0)), whole(case.g) * case.fixed())
    assert case.error(run.function(40)) < 1e-6
    assert model.harmonic([1], [0]) == 0


def test_a_moving_source_heats_an_insulated_plate():
    case = Case(jittered(n=32), A=lambda x: 0.05 * rough(10)(x), dirichlet=None)
    times, x = (
        np.linspace(0, 1, 41),
        whole(interpolated(case.mesh, lambda x: x[:2], ("P", 1, (2,)))).reshape(-1, 2),
    )

    def density(d):
        return np.clip(1 - (d[0] ** 2 + d[1] ** 2) / 0.2**2, 0, None) ** 2

    def path(t):
        return np.array([0.25 + t / 2, 0.3 + t**2 / 3])

    source, sensors = (
        lod.MovingSource(density, path, 0.2, times),
        [lod.point_source(case.V, [(0.5, 0.4)]), case.L],
    )
    run = (
        case.space(subdomains=16, mass=case.m, max_eigenvalue=2)
        .model([source], sensors)
        .heat(times, lambda t: 1)
    )
    M = assembled(case.m)
    rates, modes = scipy.linalg.eigh(assembled(case.a), M)
    loads = modes.T @ M
    state = scipy.integrate.solve_ivp(
        lambda t, c: loads @ density((x - path(t)).T) - rates * c,
        (0, 1),
        0 * rates,
        t_eval=times,
        rtol=1e-6,
        atol=1e-10,
    )
    assert off(run.outputs, (np.array([*map(assembled, sensors)]) @ modes @ state.y).T) < 0.01


def test_an_exported_model_needs_only_scipy(small, folder):
    small.model.export(folder / "model.mat")
    file, omega = scipy.io.loadmat(folder / "model.mat", spmatrix=False), 1.3
    response = file["C"] @ np.linalg.solve((file["K"] - omega**2 * file["M"]).toarray(), file["B"])
    response += file["D"] - omega**2 * file["E"]
    assert np.allclose(response @ [1, 2, 0], small.model.harmonic([omega], [1, 2])[0], rtol=1e-6)


def test_a_run_gives_a_time_series(small, folder):
    small.model.heat(np.arange(7.0), lambda t: [1, 0]).write_paraview(folder / "run.pvd", every=3)
    frames = [*ElementTree.parse(folder / "run.pvd").iter("DataSet")]
    assert [float(each.get("timestep")) for each in frames] == [0, 3, 6]
    assert all((folder / each.get("file")).exists() for each in frames)


def test_a_saved_space_keeps_its_range_and_follows_its_mass(folder):
    case = Case(jittered(n=16), A=rough(10))
    case.m = case.f * case.u * case.v * ufl.dx
    case.space(subdomains=9, mass=case.m, max_eigenvalue=9).save(folder / "space.lod")
    bare = lod.MultiscaleSpace.load(folder / "space.lod", case.a, bcs=case.bcs)
    for use in (bare.update, lambda: bare.model([case.L], [case.L])):
        with raises_on_all_ranks(ValueError, "mass"):
            use()
    loaded = lod.MultiscaleSpace.load(folder / "space.lod", case.a, bcs=case.bcs, mass=case.m)
    case.f.interpolate(lambda x: 1 + x[0] + 5 * (x[0] + x[1] > 1.7))
    with pytest.warns(UserWarning, match="Call update"):
        loaded.model([case.L], [case.L])
    loaded.update()
    new = case.space(subdomains=9, mass=case.m, max_eigenvalue=9)
    assert np.allclose(
        *(each.model([case.L], [case.L]).harmonic([2], [1]) for each in (loaded, new)), rtol=1e-7
    )


@pytest.mark.parametrize(
    "use",
    [
        lambda f: f.model.harmonic([1.1 * f.top**0.5], [1, 0]),
        lambda f: f.model.heat(np.linspace(0, 9 / f.top, 200), lambda t: [np.sin(3 * f.top * t), 0]),
        lambda f: f.model.wave(np.linspace(0, 9, 200), lambda t: [0, np.sin(2 * f.top**0.5 * t)]),
        lambda f: f.model.heat([0, 1], lambda t: [0, 0], from_whole(f.case.V, f.modes[:, -9])),
        lambda f: f.model.wave([0, 1], lambda t: [0, 0], velocity=from_whole(f.case.V, f.modes[:, -9])),
    ],
)
def test_a_model_beyond_its_range_warns(small, use):
    with pytest.warns(UserWarning, match="range.*max_eigenvalue"):
        use(small)


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (lambda f: f.model.heat([0, 2, 1], lambda t: [0, 0]), r"must ascend.*times\[2\]"),
        (lambda f: f.model.wave([0, 1], lambda t: [0]), "must give 2 numbers"),
        (lambda f: f.model.heat([0, 1], lambda t: [0, np.nan if t > 0.5 else 0]), "NaN"),
        (lambda f: f.model.wave([0, 1], lambda t: [0, 0], damping=(-1, 0)), "damping must be"),
        (lambda f: f.model.harmonic([1], [1]), "amplitudes must be 2"),
        (lambda f: f.case.space(mass=-f.case.m, max_eigenvalue=1), "mass form is not .*definite"),
        (
            lambda f: f.case.space(mass=f.case.u * f.case.v * ufl.ds, max_eigenvalue=1),
            "mass form is not .*definite",
        ),
        (lambda f: f.case.space(mass=f.case.m), "needs max_eigenvalue"),
        (lambda f: f.case.space(max_eigenvalue=1), "as mass"),
        (lambda f: f.case.space().model([], []), "needs a space with `mass`"),
        (
            lambda f: (c := Case(jittered(n=40))).space(mass=c.m, max_eigenvalue=1e9),
            "dimension of about 1,6.*lower",
        ),
    ],
)
def test_what_is_refused(small, slip, cause):
    with raises_on_all_ranks(ValueError, cause):
        slip(small)


@pytest.mark.slow
def test_a_range_that_fills_the_soft_parts_loses_no_more_and_keeps_the_eigenvalues():
    """The basis is then nearly dependent. A narrow bump on stiff islands is beyond any of these ranges."""
    case = Case(jittered(n=24), A=islands(1e4))
    m, inner = ufl.inner(case.u, case.v) * ufl.dx, np.ix_(~case.fixed(), ~case.fixed())
    bump = fem.Function(case.V)
    bump.interpolate(lambda x: np.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.4) ** 2) / 0.08**2))
    M = assembled(m)
    values, lost = 1 / scipy.linalg.eigh(M[inner], assembled(case.a)[inner], eigvals_only=True)[::-1], []
    for top in values[[3, 30, 90]]:
        space = case.space(subdomains=4, mass=m, max_eigenvalue=top)
        with pytest.warns(UserWarning, match="is lost"):
            run = space.model([case.L], [case.L]).heat([0, 1e-12], lambda t: [0], bump)
        missing = whole(run.function(1)) - whole(bump)
        lost.append(missing @ M @ missing)
        B, free = dense(space.basis_matrix()), whole(bump) * ~case.fixed()
        root = np.linalg.cholesky(M).T
        least = np.linalg.norm(root @ (free - B @ np.linalg.lstsq(root @ B, root @ free)[0]))
        assert lost[-1] <= 1.02 * least**2
    assert lost[-1] < lost[0]
    assert np.allclose(space.eigenpairs(m, 10)[0], values[:10], rtol=1e-5)
