"""Effective conductivities, against closed forms, published values and plain solves."""

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import exterior_facet_indices
from mpi4py import MPI

import lod_fenicsx as lod
from lod_fenicsx.upscaling import bounds, effective

pytestmark = pytest.mark.filterwarnings("ignore:.*(The bounds|no path)")
COMM = MPI.COMM_WORLD
CONDITIONS = ["fixed", "linear", "periodic"]


def assert_ordered(*matrices):
    for smaller, larger in zip(matrices, matrices[1:]):
        assert np.linalg.eigvalsh(larger - smaller).min() >= -1e-11 * abs(larger).max()


def random_medium(seed, shape, zeros=0.0):
    """Diagonal values and uneven widths."""
    random = np.random.default_rng(seed)
    values = 10 ** random.uniform(-2, 2, (len(shape), *shape)) * (random.random(shape) >= zeros)
    return values, {"diagonal": True, "spacing": [random.uniform(0.3, 3, n) for n in shape]}


@pytest.mark.parametrize("conditions", ["fixed", "periodic"])
@pytest.mark.parametrize("shape", [(5,), (5, 1), (5, 3), (5, 2, 3)])
def test_layers_give_the_harmonic_and_the_arithmetic_mean(shape, conditions):
    layers, options = random_medium(0, shape)
    layers = layers.reshape(len(shape), 5, -1)[..., 0] * 1e-15
    values = (layers.T * np.ones((*shape[::-1], 1))).T
    widths = options["spacing"][0]
    means = [1 / np.average(1 / layers[0], weights=widths), *np.average(layers[1:], 1, widths)]
    found = lod.upscale(values, conditions=conditions, **options)
    for matrix in (found.lower, found.tensor, found.upper):
        assert matrix == pytest.approx(np.diag(means), rel=1e-10, abs=1e-25)


@pytest.mark.parametrize(
    ("values", "exact"),
    [([[1, 100], [100, 1]], 10), ([[10, 1], [1, 1]], np.sqrt(31 / 13))],
    ids=["checkerboard", "Obnosov"],
)
def test_the_bounds_close_in_on_an_exact_value(values, exact):
    found = [lod.upscale(values, conditions="periodic", refine=n) for n in (1, 4, 48)]
    assert_ordered(*(f.lower for f in found), exact * np.eye(2), *(f.upper for f in found[::-1]))
    assert found[-1].upper[0, 0] - found[-1].lower[0, 0] < (found[0].upper - found[0].lower)[0, 0] / 4
    assert abs(found[-1].tensor - exact * np.eye(2)).max() < (found[-1].upper - found[-1].lower).max() / 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "inside", "share", "exact", "cells"),
    [
        (2, 10, 0.3, 1.6520, 100),
        (2, 10, 0.7, 4.0617, 100),
        (3, 0, 0.2, 0.72670, 24),
        (3, 10, 0.3, 1.88774, 24),
    ],
)
def test_arrays_of_cylinders_and_spheres(dim, inside, share, exact, cells):
    """Bounds hold for a staircase of cells, so one inside and one around the round body bracket it."""
    radius = (share / (np.pi if dim == 2 else 4 * np.pi / 3)) ** (1 / dim)

    def staircase(n, margin):
        offsets = abs(np.indices([n] * dim) - (n - 1) / 2) + margin
        is_inside = np.linalg.norm(offsets.clip(0), axis=0) < radius * n
        return lod.upscale(np.where(is_inside, inside, 1), conditions="periodic")

    gaps, worse = [], 0.5 if inside > 1 else -0.5
    for n in (cells // 3, cells):
        lower, upper = staircase(n, worse).lower[0, 0], staircase(n, -worse).upper[0, 0]
        assert lower < exact < upper
        gaps.append(upper - lower)
    assert gaps[1] < gaps[0] / 2
    assert staircase(cells, 0).tensor / exact == pytest.approx(np.eye(dim), abs=1 / cells)


@pytest.mark.parametrize("slope", [1, -1])
def test_slanted_layers_conduct_best_along_themselves(slope):
    x, y = np.indices((48, 48))
    values = np.where((y - slope * x) % 48 < 24, 10, 1)
    along, across = 11 / 2, 20 / 11
    exact = np.array([[along + across, slope * (along - across)], [slope * (along - across), along + across]])
    assert lod.upscale(values, conditions="periodic").tensor == pytest.approx(exact / 2, rel=0.03)
    assert slope * lod.upscale(values, conditions="linear").tensor[0, 1] > 0.5


@pytest.mark.parametrize("shape", [(7, 5), (4, 3, 5)])
def test_the_upper_bound_is_dolfinxs_energy(shape):
    values, options = random_medium(1, shape)
    _, mesh, A = lod.meshes_from_array(values, block=9, **options)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = ufl.inner(A * ufl.grad(u), ufl.grad(v)) * ufl.dx, fem.Constant(mesh, 0.0) * v * ufl.dx
    mesh.topology.create_connectivity(len(shape) - 1, len(shape))
    boundary = fem.locate_dofs_topological(V, len(shape) - 1, exterior_facet_indices(mesh.topology))
    direction, g = np.array([1, -2, 0.5])[: len(shape)], fem.Function(V)
    g.interpolate(lambda x: direction @ x[: len(shape)])
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    bcs = [fem.dirichletbc(g, boundary)]
    uh = LinearProblem(a, L, bcs=bcs, petsc_options=direct, petsc_options_prefix="fine_").solve()
    energy = COMM.allreduce(fem.assemble_scalar(fem.form(ufl.replace(a, {u: uh, v: uh}))))
    volume = np.prod([widths.sum() for widths in options["spacing"]])
    upper = lod.upscale(values, conditions="linear", **options).upper
    assert direction @ upper @ direction == pytest.approx(energy / volume, rel=1e-10)


def finite_volumes(k):
    """The effective conductivity along x of unit squares, by two-point fluxes."""
    nx, ny = k.shape
    steps = [sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1) for n in k.shape]
    differences = sp.vstack([sp.kron(steps[0], sp.eye_array(ny)), sp.kron(sp.eye_array(nx), steps[1])])
    faces = sp.diags_array(2 / (abs(differences) @ (1 / k.ravel())))
    inlet, outlet = ((2 * k * (np.arange(nx) == end)[:, None]).ravel() for end in (0, nx - 1))
    u = sp.linalg.spsolve(
        (differences.T @ faces @ differences + sp.diags_array(inlet + outlet)).tocsc(), inlet
    )
    return outlet @ u * nx / ny


@pytest.mark.parametrize("few_cells", [0, bounds.FEW_CELLS])
def test_the_lower_bound_is_that_of_finite_volumes_and_never_above(monkeypatch, few_cells):
    monkeypatch.setattr(bounds, "FEW_CELLS", few_cells)
    k = np.where(np.random.default_rng(2).random((40, 30)) < 0.4, 1e4, 1)
    shares = np.diag(lod.upscale(k).lower) / [finite_volumes(k), finite_volumes(k.T)]
    assert (shares < 1 + 1e-10).all() and (shares > 1 - 2e-7).all()


@pytest.mark.parametrize("conditions", CONDITIONS)
@pytest.mark.parametrize(("shape", "zeros"), [((6, 7), 0), ((6, 7), 0.3), ((4, 3, 4), 0.5), ((2, 1, 3), 0)])
def test_refinement_nests_the_bounds_and_axes_can_be_swapped(shape, zeros, conditions):
    values, options = random_medium(3, shape, zeros)
    coarse, fine = (lod.upscale(values, conditions=conditions, refine=n, **options) for n in (1, 3))
    assert coarse.percolates.any()
    assert_ordered(coarse.lower, fine.lower, fine.tensor, fine.upper, coarse.upper)
    swapped = [component.T for component in values[::-1]]
    turned = lod.upscale(swapped, conditions=conditions, diagonal=True, spacing=options["spacing"][::-1])
    assert turned.tensor[::-1, ::-1] == pytest.approx(coarse.tensor, rel=1e-8, abs=1e-10)


@pytest.mark.parametrize("shape", [(9, 8), (5, 4, 4)])
def test_a_periodic_medium_may_start_anywhere_and_repeat(shape):
    values = random_medium(4, shape, zeros=0.3)[0][0]
    moved = np.tile(np.roll(values, (2, 3), (0, 1)), 2)
    first, second = (lod.upscale(each, conditions="periodic") for each in (values, moved))
    assert first.percolates.all()
    assert second.lower == pytest.approx(first.lower) and second.upper == pytest.approx(first.upper)


def test_a_channel_among_closed_pores():
    values = np.zeros((8, 8))
    values[:, 2:4] = values[2:5, 6] = 3
    values[5, 5] = 3
    with pytest.warns(match="no path along y"):
        found = lod.upscale(values)
    assert found.lower == pytest.approx(np.diag([3 / 4, 0])) and found.upper == pytest.approx(found.lower)
    assert found.percolates.tolist() == [True, False] and found.porosity == 20 / 64
    assert found.formation_factor == pytest.approx([4, np.inf])
    assert found.tortuosity == pytest.approx([4 * 20 / 64, np.inf])
    assert lod.upscale(values + 1).formation_factor is None


@pytest.mark.parametrize("conditions", CONDITIONS)
@pytest.mark.parametrize("values", [np.eye(4), np.eye(4)[:, :, None] * [1, 0], np.zeros((2, 2))])
def test_corners_and_edges_are_no_path(values, conditions):
    with pytest.warns(match="no path along x or y"):
        found = lod.upscale(values, conditions=conditions)
    assert not (found.percolates.any() or found.upper.any() or found.lower.any() or found.tensor.any())


@pytest.mark.parametrize("depth", [(), (2,)])
def test_a_corner_is_no_short_cut_within_a_cluster(depth):
    touching = np.zeros((6, 5))
    touching[:3, 0] = touching[1, :] = touching[1:5, 4] = touching[4, 1:] = touching[3:, 1] = 1
    apart = touching.copy()
    apart[2, 0] = 0  # A dead end, whose corner meets the far part of the path
    first, second = (lod.upscale(np.multiply.outer(k, np.ones(depth))) for k in (touching, apart))
    assert first.upper[0, 0] == pytest.approx(second.upper[0, 0], rel=0.02)


def test_a_periodic_path_may_leave_the_box_and_must_meet_itself():
    x, y = np.indices((12, 12))
    slanted = lod.upscale((x - y + 6) % 12 < 3, conditions="periodic")
    assert slanted.percolates.all() and not lod.upscale((x - y + 6) % 12 < 3).percolates.any()
    assert slanted.tensor == pytest.approx(np.full((2, 2), slanted.tensor[0, 0])) and slanted.tensor[0, 0] > 0
    step = np.zeros((4, 5))
    step[:2, 1] = step[1, 1:4] = step[1:, 3] = 1
    assert lod.upscale(step).percolates[0] and not lod.upscale(step, conditions="periodic").percolates.any()


@pytest.mark.parametrize("conditions", ["fixed", "periodic"])
def test_a_layer_may_seal_in_one_direction_only(conditions):
    kx, ky = np.full((2, 4, 5), 2.0)
    ky[:, 1:4] = 0
    found = lod.upscale((kx, ky), diagonal=True, conditions=conditions)
    assert found.lower == pytest.approx(np.diag([2, 0])) and found.upper == pytest.approx(np.diag([2, 0]))


@pytest.mark.parametrize("conditions", CONDITIONS)
@pytest.mark.parametrize("batch_cells", [5, 40])
def test_each_block_is_upscaled_on_its_own(monkeypatch, conditions, batch_cells):
    monkeypatch.setattr(effective, "BATCH_CELLS", batch_cells)
    values, options = random_medium(5, (10, 7), zeros=0.3)
    found = lod.upscale(values, blocks=(3, 2), conditions=conditions, **options)
    assert found.percolates.any() and not found.percolates.all()
    for i, j in np.ndindex(3, 2):
        box = slice(*[0, 3, 7, 10][i : i + 2]), slice(*[0, 4, 7][j : j + 2])
        spacing = [widths[part] for widths, part in zip(options["spacing"], box)]
        alone = lod.upscale(values[:, *box], diagonal=True, spacing=spacing, conditions=conditions)
        for name in ("lower", "tensor", "upper", "percolates", "porosity"):
            assert getattr(found, name)[i, j] == pytest.approx(getattr(alone, name), rel=1e-8, abs=1e-10)
        assert (found.spacing[0][i], found.spacing[1][j]) == pytest.approx([sum(each) for each in spacing])


@pytest.mark.parametrize("conditions", CONDITIONS)
def test_blocks_of_one_cell_keep_their_values(conditions):
    values, options = random_medium(6, (3, 2, 2), zeros=0.2)
    found = lod.upscale(values, blocks=(3, 2, 2), conditions=conditions, **options)
    assert found.tensor == pytest.approx(np.moveaxis(values, 0, -1)[..., None] * np.eye(3), abs=1e-9)


def test_wide_bounds_warn_with_the_remedy():
    with pytest.warns(match="are a factor of .* apart.*`refine=6`"):
        lod.upscale([[1, 1000], [1000, 1]], refine=3)
    with pytest.warns(match="bounds of 1 of 2 blocks"):
        lod.upscale([[1, 9], [9, 1], [1, 1], [9, 9]], blocks=(2, 1))


@pytest.mark.filterwarnings("error")
def test_close_bounds_do_not_warn():
    found = lod.upscale([[1, 3], [3, 1]], refine=4)
    assert 1.02 < found.upper[0, 0] / found.lower[0, 0] < 1.1


@pytest.mark.parametrize("conditions", ["fixed", "periodic"])
def test_islands_at_high_contrast_are_perfect_conductors(conditions):
    islands = np.random.default_rng(7).random((30, 30)) < 0.2
    high, higher = (lod.upscale(np.where(islands, k, 1), conditions=conditions) for k in (1e8, 1e12))
    assert higher.lower == pytest.approx(high.lower, 1e-6) and higher.upper == pytest.approx(high.upper, 1e-6)


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        ([1, -1, np.nan, np.inf], {}, "3 of the 4 values"),
        (np.ma.masked_equal([1, 9], 9), {}, "masked"),
        (np.ones((3, 2, 2, 2)), {}, "diagonal=True"),
        (np.ones((3, 2, 2)), {"diagonal": True}, "each axis: 2"),
        ([1j], {}, "real"),
        ([1, 2], {"conditions": "free"}, "periodic"),
        ([1, 2], {"refine": 0}, "refine"),
        ([1, 2], {"blocks": 3}, "2 cells along x"),
        ([1, 2], {"blocks": (1, 1)}, "each of the 1 axes"),
        ([1, 2], {"spacing": [[1, 0]]}, "positive"),
        ([1, 2], {"spacing": 1, "size": 1}, "not both"),
        ([1, 1e-15, 1], {}, "contrast below 1e12"),
    ],
)
def test_bad_input_is_refused(values, options, cause):
    with pytest.raises(ValueError, match=cause):
        lod.upscale(values, **options)


def test_what_cannot_fit_is_refused_at_once():
    with pytest.raises(MemoryError, match="`refine`"):
        lod.upscale(np.ones((4, 4, 4)), refine=10**4)
