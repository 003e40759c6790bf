"""What the compiled sweep shares among patches, and what it must not lose by that."""

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from one_mesh import Case, apart, islands, jittered
from problems import COMM, Diffusion, distance, ignore_coverage, nested_pair, raises_on_all_ranks

import lod_fenicsx as lod
from lod_fenicsx.correctors import fronts, plan
from lod_fenicsx.interpolation import natural
from lod_fenicsx.space import method_of

pytestmark = ignore_coverage


@pytest.mark.slow
@pytest.mark.parametrize("operator", ["geometric-full", "spectral"])
def test_fronts_that_are_built_again_and_small_batches_change_nothing(monkeypatch, operator):
    case, flops = Diffusion(nested_pair(n=6, ratio=8)), []
    expected = case.solve(interpolation=operator, layers=2, patch_solver="plain")
    for window, batch in ((plan.WINDOW, fronts.BATCH), (0, 1)):
        monkeypatch.setattr(plan, "WINDOW", window)
        monkeypatch.setattr(fronts, "BATCH", batch)
        space = case.space(interpolation=operator, layers=2)
        flops.append(COMM.allreduce(method_of(space).work["flops"]))
        assert distance(space.solve(case.L), expected) < 1e-8
    assert flops[0] < 0.8 * flops[1]


@pytest.mark.parametrize("elastic", [False, True])
def test_the_copies_of_a_basis_function_agree_to_the_last_bit(elastic):
    space = Case(jittered(n=24), elastic=elastic).space(subdomains=30, layers=2)
    mesh, basis = method_of(space).mesh, method_of(space).basis
    for number in (0, space.dim // 2, space.dim - 1):
        u = basis.function(np.eye(1, space.dim, number)[0])
        assert np.array_equal(u, mesh.pull(mesh.join(u))) and mesh.is_anywhere(u.any())


def test_only_subdomains_with_dirichlet_dofs_are_factorised_again_for_their_modes(monkeypatch):
    again, factorise = [], natural.factorise_whole
    monkeypatch.setattr(
        natural, "factorise_whole", lambda *given: again.append(given[1]) or factorise(*given)
    )
    case = Case(dmesh.create_unit_square(COMM, 32, 32, dmesh.CellType.quadrilateral))
    method = method_of(case.space(subdomains=16, layers=1))
    assert method.basis.dim and again == method.mesh.subdomains_where(method.problem.fixed).tolist()
    assert 0 < COMM.allreduce(len(again)) < 16


def test_the_modes_of_floating_inclusions_serve_at_a_contrast_of_1e10():
    case = Case(jittered(n=48), A=islands(1e10))
    assert apart(case.solve(subdomains=16, layers=2), case.fine_solution()) < 1e-3


def test_a_subclass_of_spectral_sets_the_relaxation_on_one_mesh():
    class Loose(lod.Spectral):
        relaxation = 1e4

    class AsWithHats(lod.Spectral):
        relaxation = 0.1

    class Impossible(lod.Spectral):
        relaxation = 0.0

    case = Case(jittered(n=24))
    fine, options = case.fine_solution(), {"subdomains": 36, "layers": 1}
    assert apart(case.solve(interpolation=Loose(), **options), fine) > 2 * apart(case.solve(**options), fine)
    for operator, expected in ((AsWithHats(), 0.1), (lod.Spectral(), 0.25)):
        assert method_of(case.space(interpolation=operator, subdomains=4)).scheme.relaxation == expected
    with raises_on_all_ranks(ValueError, "relaxation must be a positive number"):
        Impossible()
