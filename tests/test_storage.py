"""Saved spaces."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from one_mesh import Case, jittered
from problems import (
    COMM,
    Diffusion,
    distance,
    ignore_coverage,
    left,
    nested_pair,
    raises_on_all_ranks,
    right,
    rough,
)

import lod_fenicsx as lod
from lod_fenicsx.storage import archive

pytestmark = ignore_coverage
RELEASED = Path(__file__).parent / "saved"


def case_on(cell="triangle", n=3, ratio=3, **options):
    return Diffusion(nested_pair(cell, n, ratio, **options), g=lambda x: x[1], dirichlet=left)


def load(path, case, **options):
    return lod.MultiscaleSpace.load(path, case.a, coarse_mesh=case.coarse, bcs=case.bcs, **options)


@pytest.fixture
def saved(folder):
    case_on().space(layers=1).save(folder / "space.lod")
    return folder / "space.lod"


@pytest.mark.parametrize(
    ("cell", "n", "options"),
    [
        ("triangle", 9, {"interpolation": lod.Geometric(delta=0.5)}),
        ("quadrilateral", 3, {"interpolation": "spectral", "source_degree": 0}),
        ("tetrahedron", 2, {"source_degree": 1}),
        ("hexahedron", 2, {"petrov_galerkin": True}),
        ("interval", 2, {}),
    ],
)
def test_a_space_loads_on_other_ranks_and_another_numbering_and_can_be_updated(folder, cell, n, options):
    case = case_on(cell, n)
    space = case.space(layers=1, **options)
    space.save(folder / "space.lod")
    for other in (case_on(cell, n, shuffle=1), case_on(cell, n, shuffle=2, comm=MPI.COMM_SELF)):
        loaded = load(folder / "space.lod", other)
        assert loaded.dim == space.dim and loaded._method.work["patches"] == 0
        assert distance(loaded.solve(other.L), space.solve(case.L)) < 1e-8
    other.A.interpolate(lambda x: rough()(x) * (1 + (x[0] > 0.9)))
    loaded.update()
    assert distance(loaded.solve(other.L), other.solve(layers=1, **options)) < 1e-8


@pytest.mark.parametrize(("name", "options"), [("geometric", {"source_degree": 1}), ("spectral", {})])
def test_files_of_format_version_1_open(name, options):
    """Never save these files again: they stand for what users have."""
    case = case_on(n=2, ratio=4)
    loaded = load(RELEASED / f"version_1_{name}.lod", case)
    expected = case.solve(interpolation=name, layers=0, rhs_correction=False, **options)
    assert distance(loaded.solve(case.L, rhs_correction=False), expected) < 1e-8


def version_2_cases():
    """What the files of version 2 were saved from."""
    elastic = Case(jittered(n=3), elastic=True, degree=2).with_data()
    dynamic, nested = Case(jittered("quadrilateral", 8)).with_data(), case_on(n=2, ratio=4)
    return {
        "elastic": (elastic, {}, {"subdomains": 3, "layers": 0}),
        "dynamic": (dynamic, {"mass": dynamic.m}, {"subdomains": 4, "layers": 0, "max_eigenvalue": 0.1}),
        "nested": (nested, {"coarse_mesh": nested.coarse}, {"layers": 0, "source_degree": 1}),
    }


@pytest.mark.parametrize("name", ["elastic", "dynamic", "nested"])
def test_files_of_format_version_2_open(name):
    """Never save these files again. Without layers, the answer rests on every saved function."""
    case, given, _ = version_2_cases()[name]
    loaded = lod.MultiscaleSpace.load(RELEASED / f"version_2_{name}.lod", case.a, bcs=case.bcs, **given)
    expected = json.loads((RELEASED / "version_2.json").read_text())[name]
    assert np.allclose(lod.point_values(loaded.solve(case.L), [(0.3, 0.4), (0.9, 0.7)]), expected, rtol=1e-8)


def test_a_users_operator_is_needed_only_to_update(folder):
    case, operator = case_on(), lod.Projection(lambda patch: patch.coefficient**0.5)
    case.space(layers=1, interpolation=operator).save(folder / "own.lod")
    without, given = load(folder / "own.lod", case), load(folder / "own.lod", case, interpolation=operator)
    assert distance(without.solve(case.L), case.solve(layers=1, interpolation=operator)) < 1e-10
    case.A.interpolate(rough(seed=1))
    with raises_on_all_ranks(ValueError, "own operator"):
        without.update()
    given.update()
    assert distance(given.solve(case.L), case.solve(layers=1, interpolation=operator)) < 1e-10


def test_another_problem_is_refused(saved):
    changed = case_on()
    changed.A.x.array[:1] *= 1 + 1e-4 * (COMM.rank == 0)
    for case, cause in [
        (case_on(n=2), "coarse mesh"),
        (case_on(warp=1), "coarse mesh"),
        (case_on(ratio=2), "fine mesh"),
        (changed, "coefficient"),
        (Diffusion(nested_pair(n=3, ratio=3), dirichlet=right), "set of Dirichlet dofs"),
    ]:
        with raises_on_all_ranks(ValueError, f"saved for another {cause}"):
            load(saved, case)
    with raises_on_all_ranks(ValueError, "saved with the operator geometric-full"):
        load(saved, case_on(), interpolation="nodal")
    with raises_on_all_ranks(ValueError, "saved with layers=1"):
        load(saved, case_on(), layers=2)


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b[:-1], lambda b: b"", lambda b: b[:-3000] + b"?" * 8 + b[-2992:]],
)
def test_a_damaged_file_is_refused(saved, damage):
    if COMM.rank == 0:
        saved.write_bytes(damage(saved.read_bytes()))
    with raises_on_all_ranks(ValueError, "truncated, damaged"):
        load(saved, case_on())


def test_a_newer_or_missing_file_is_refused(folder):
    with raises_on_all_ranks(FileNotFoundError, "newer.npz"):
        load(folder / "newer.npz", case_on())
    if COMM.rank == 0:
        np.savez(folder / "newer.npz", header=json.dumps({"format": archive.FORMAT, "version": 1000}))
    with raises_on_all_ranks(ValueError, "version 1000.*Upgrade"):
        load(folder / "newer.npz", case_on())


def test_a_save_that_stops_leaves_the_older_file_whole(saved, monkeypatch):
    before, space, write = saved.read_bytes(), case_on().space(layers=0), zipfile.ZipFile.open

    def fail_midway(zipped, name, *arguments, **options):
        assert saved.read_bytes() == before  # What a kill at this moment would leave.
        if name.endswith("traces.npy"):
            raise OSError("No space left on device")
        return write(zipped, name, *arguments, **options)

    monkeypatch.setattr(zipfile.ZipFile, "open", fail_midway)
    with raises_on_all_ranks(OSError, "No space left"):
        space.save(saved)
    COMM.barrier()
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
