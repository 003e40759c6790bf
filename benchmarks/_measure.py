"""One case of speed.py, in a process of its own so that the peak memory is its own. Prints JSON."""

import json
import pickle
import sys
import time
from pathlib import Path

import numpy as np
from _cases import COMM, MULTIGRID, MUMPS, Case, solved, timed

from lod_fenicsx.correctors import fronts, plain
from lod_fenicsx.correctors.sweep import Job, Patches
from lod_fenicsx.decomposition.ownership import Ownership
from lod_fenicsx.multiscale import method
from lod_fenicsx.multiscale.memory import estimate_memory
from lod_fenicsx.runtime.memory import kernel_number
from lod_fenicsx.runtime.parallel import Route
from lod_fenicsx.space import method_of

SAMPLE = 12  # patches that the plain solver is timed on


def resident(label):
    """In GiB: "VmRSS:" is this process's memory now, and "VmHWM:" its peak."""
    return kernel_number("/proc/self/status", label) / 2**20


def watch(kind, name, amount=None):
    """A list that gets an entry for each call of a function: its seconds, or an amount from its arguments."""
    found, function = [], getattr(kind, name)

    def watched(*arguments):
        start = time.perf_counter()
        result = function(*arguments)
        found.append(amount(*arguments) if amount else time.perf_counter() - start)
        return result

    setattr(kind, name, watched)
    return found


def plain_seconds(space, layers):
    """The time of all patch solves on the plain path, from a random sample of the patches."""
    seconds, method = watch(plain.PlainPatches, "solve"), method_of(space)
    seeds = method.schemes[0].seeds(method.condensation, 0, layers, list(method.mesh.owned))
    for T in np.random.default_rng(0).permutation(list(seeds))[:SAMPLE].tolist():
        Patches(method.monitor, layers, "plain").sweep(method.condensation, [Job(0, {T: seeds[T]})])
    return np.mean(seconds) * len(seeds)


def dgemm_rate(size=2000):
    matrix = np.ones((size, size))
    other = matrix.copy()
    return max(2 * size**3 / timed(lambda: matrix @ other)[0] for _ in range(3))


def main(dim, coarse, fine, layers, extras):
    small = Case(dim, 4, 16)  # Warms the caches of compiled forms and loops.
    small.problem(layers=1).solve(), small.fine_problem(MUMPS).solve()
    at_start = resident("VmHWM:")
    case = Case(dim, coarse, fine)
    kernels = watch(fronts.CondensedPatches, "solve")
    checks = watch(method, "check_memory", lambda *work: (estimate_memory(*work) / 2**30, resident("VmRSS:")))
    sent = [[]]
    if "traffic" in extras:
        # Reset the peak, or it would be that of DOLFINx making the whole mesh on rank 0.
        Path("/proc/self/clear_refs").write_text("5")
        sent = [
            watch(
                Route,
                "_swap",
                lambda _, rows, counts, __: rows.nbytes * (1 - counts[COMM.rank] / max(1, len(rows))),
            ),
            watch(
                Ownership,
                "_swap",
                lambda _, parcels: len(pickle.dumps(parcels[: COMM.rank] + parcels[COMM.rank + 1 :])),
            ),
        ]
    seconds, problem = timed(lambda: solved(case.problem(layers=layers)))
    flops, memory = method_of(problem.space).work["flops"], resident("VmHWM:")
    phases, in_kernels = problem.space.timings, sum(kernels)
    best = seconds
    for _ in range(2 if "again" in extras else 0):
        del problem
        again, problem = timed(lambda: solved(case.problem(layers=layers)))
        best = min(best, again)
    result = {
        "best": best,
        "seconds": seconds,
        "memory": COMM.allgather(memory),
        "estimated growth": checks[0][0],
        "growth": memory - checks[0][1],
        "at start": COMM.allgather(at_start),
        "flops": COMM.allgather(flops),
        "sent": COMM.allgather(sum(map(sum, sent))),
        "phases": phases,
        "kernels": in_kernels,
    }
    if "details" in extras:
        result["plain"], result["dgemm"] = plain_seconds(problem.space, layers), dgemm_rate()
        result["multigrid"] = timed(lambda: case.fine_problem(MULTIGRID).solve())[0]
    del problem
    if "fine" in extras:
        result["F"] = timed(lambda: case.fine_problem(MUMPS).solve())[0]
    if COMM.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:5]), sys.argv[5:])
