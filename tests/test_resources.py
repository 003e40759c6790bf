"""What the solver leaves behind in the process: output, threads, memory and communicators."""

import gc
import weakref
from contextlib import suppress

import numpy as np
import pytest
from mpi4py import MPI
from problems import COMM, Diffusion, distance, ignore_coverage, nested_pair, raises_on_all_ranks
from threadpoolctl import ThreadpoolController

import lod_fenicsx as lod
from lod_fenicsx.runtime import memory
from lod_fenicsx.runtime.monitor import Monitor

pytestmark = ignore_coverage


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("patch_solver", ["condensed", "plain"])
def test_nothing_is_printed_unless_asked(capfd, patch_solver):
    case = Diffusion(nested_pair(n=3), A=lambda x: 1 + x[0])
    case.solve(layers=1, patch_solver=patch_solver)
    assert capfd.readouterr() == ("", "")
    case.solve(layers=1, progress=True)
    assert ("patches" in capfd.readouterr().err) == (COMM.rank == 0)


def test_progress_does_not_flood_a_log(capfd, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("tqdm.std.time", lambda: clock[0])
    for _ in Monitor(MPI.COMM_SELF, progress=True).track(range(480)):
        clock[0] += 0.125
    assert 20 <= capfd.readouterr().err.count("/480") <= 31  # frames in a minute


def test_blas_runs_on_one_thread_and_is_left_as_found(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    blas, seen = ThreadpoolController().select(user_api="blas"), set()

    def threads():
        return {library["num_threads"] for library in blas.info()}

    def weights(patch):
        seen.update(threads())
        return -patch.coefficient

    case = Diffusion(nested_pair(n=2, ratio=2))
    with blas.limit(limits=2):
        found = threads()
        case.solve()
        assert threads() == found
        with pytest.raises(ValueError, match="none negative"):
            case.solve(interpolation=lod.Projection(weights))
        assert threads() == found
    assert set().union(*COMM.allgather(seen)) == {1}


@pytest.mark.parametrize("free", [(1e3, np.inf), (np.inf, 1e3)], ids=["machine", "process"])
def test_a_build_that_cannot_fit_on_one_rank_is_refused(monkeypatch, free):
    if COMM.rank == COMM.size - 1:
        monkeypatch.setattr(memory, "available_memory", lambda: free)
    with raises_on_all_ranks(MemoryError, "GiB.*fewer `layers`"):
        Diffusion().solve()


def free_communicators():
    """How many more communicators MPI can make, up to 4096. MPICH has about half as many."""
    copies = []
    with suppress(MPI.Exception):
        while len(copies) < 4096:
            copies.append(MPI.COMM_SELF.Dup())
    for copy in copies:
        copy.Free()
    return len(copies)


@pytest.mark.slow
def test_problems_are_freed_without_the_garbage_collector_and_keep_no_communicator():
    def solve():
        problem = Diffusion(nested_pair(n=2, ratio=2)).problem(layers=1)
        problem.solve()
        return weakref.ref(problem.space._method)

    solve()
    gc.disable()
    try:
        assert solve()() is None
    finally:
        gc.enable()
    gc.collect()
    before = free_communicators()
    for _ in range(5):
        solve()
    gc.collect()
    assert free_communicators() == before


def test_a_space_may_be_freed_on_one_rank_before_the_others():
    case = Diffusion()
    cycle = [case.problem(layers=0)]
    first = cycle[0].solve()
    cycle.append(cycle)
    del cycle
    if COMM.rank == 0:
        gc.collect()
    assert distance(case.solve(layers=0), first) < 1e-12
