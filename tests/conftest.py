"""Makes pytest behave under MPI: one rank reports, a failure ends all, and all share a scratch folder."""

import os
import sys

import dolfinx.jit
import pytest
from mpi4py import MPI

COMM = MPI.COMM_WORLD
# The tests have many forms and few cells, so compiling takes longer than running.
dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0", "-g0"], "")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if COMM.rank > 0:
        config.pluginmanager.get_plugin("terminalreporter")._tw._file = open(os.devnull, "w")  # noqa: SIM115


def pytest_runtest_logreport(report):
    if report.failed and COMM.size > 1:
        print(f"\nFAILED on rank {COMM.rank}: {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__)
        sys.__stderr__.flush()
        COMM.Abort(1)


@pytest.fixture
def folder(tmp_path):
    """A scratch folder that is the same on every rank."""
    yield COMM.bcast(tmp_path)
    COMM.barrier()
