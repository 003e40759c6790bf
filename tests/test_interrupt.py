"""Ctrl-C ends all ranks. Each test starts two ranks of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from mpi4py import MPI

pytestmark = pytest.mark.slow
START = """
import signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job would ignore it.
sys.excepthook = lambda *error: print("an earlier hook saw", error[0].__name__, flush=True)
from mpi4py import MPI
from petsc4py import PETSc
import lod_fenicsx as lod
from lod_fenicsx.runtime import abort, parallel, petsc
world = MPI.COMM_WORLD
abort.PATIENCE = 1.0

def interrupt_rank_0():
    '''The other rank waits inside MPI, where it could not see a signal.'''
    if world.rank == 0:
        signal.raise_signal(signal.SIGINT)
    world.barrier()
"""


def run_on_two_ranks(script):
    """The status and the output. The launcher must not find the variables of the one that runs the tests."""
    launcher = ("PMI", "HYDRA_", "OMPI_", "PRTE_", "OPAL_", "MPI_LOCAL", "MPIR_CVAR_CH3_INTERFACE")
    settings = ("OMPI_ALLOW_RUN_AS_ROOT", "PRTE_MCA_rmaps_default_mapping_policy")
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(launcher) or name.startswith(settings)
    }
    command = ["timeout", "-k", "5", "60", "mpirun", "-n", "2", sys.executable, "-c", START + script]

    def run():
        done = subprocess.run(
            command, env=environment, cwd=Path(__file__).parents[1], input="", capture_output=True, text=True
        )
        return done.returncode, done.stdout + done.stderr

    world = MPI.COMM_WORLD
    status, output = world.bcast(run() if world.rank == 0 else None)
    assert status not in (124, 137), f"The ranks hung.\n{output}"
    return status, output


def test_an_interrupt_that_one_rank_sees_ends_all():
    status, output = run_on_two_ranks("interrupt_rank_0()")
    assert status != 0 and "an earlier hook saw KeyboardInterrupt" in output


def test_an_interrupt_that_a_library_wraps_ends_all():
    status, output = run_on_two_ranks("""
try:
    interrupt_rank_0()
except KeyboardInterrupt as error:
    raise SystemError("returned a result with an exception set") from error
""")
    assert status != 0 and "an earlier hook saw SystemError" in output


def test_an_interrupt_ends_all_even_if_cleaning_up_needs_all():
    status, output = run_on_two_ranks("""
matrix = PETSc.Mat().createAIJ(50)
matrix.assemble()
matrix.shift(1)
factor = PETSc.PC().create()
factor.setOperators(matrix)
factor.setType("cholesky")
factor.setFactorSolverType("mumps")
factor.setUp()

def work():
    with petsc.destroying(factor):
        signal.raise_signal(signal.SIGINT)

parallel.on_root(world, work)
""")
    assert status != 0 and "in destroying" in output


def test_a_program_that_catches_the_interrupt_carries_on():
    status, output = run_on_two_ranks("""
try:
    parallel.on_root(MPI.COMM_SELF, lambda: signal.raise_signal(signal.SIGINT))
except KeyboardInterrupt:
    time.sleep(2 * abort.PATIENCE)
    world.barrier()
    print("saved", flush=True)
""")
    assert status == 0 and output.count("saved") == 2
