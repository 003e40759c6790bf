"""One job of speed.py, in a process of its own so that the peak memory is its own. Prints JSON.

python _measure.py JOB SCALE [plain]
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from _cases import MUMPS, Case, Composite, solved, timed

import lod_fenicsx as lod
from lod_fenicsx.correctors import fronts, plain
from lod_fenicsx.correctors.condensation import Job
from lod_fenicsx.correctors.sweep import Patches
from lod_fenicsx.multiscale.memory import Forecast
from lod_fenicsx.runtime.broken_rows import total
from lod_fenicsx.runtime.memory import kernel_number
from lod_fenicsx.space import method_of

SAMPLE = 12  # patches that the plain solver is timed on
WARM_UP = 1 / 16  # A run at this scale loads the compiled forms and loops.


def job(name, scale):
    """A case and the options of its solve. `scale` multiplies the cells along each side."""

    def pair(dim, coarse, fine):
        side = max(2, round(coarse * scale**0.5))
        return Case(dim, side, side * max(2, round(fine * scale / side)))

    return {
        "paper": lambda: (pair(2, 16, 1024), {"layers": 3}),
        "small patches": lambda: (pair(2, 64, 512), {"layers": 2}),
        "hexahedra": lambda: (pair(3, 8, 64), {"layers": 1}),
        "one mesh": lambda: (Composite("triangle", round(1024 * scale)), {"layers": 2}),
    }[name]()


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


def plain_seconds(space):
    """The time of all patch solves on the plain path, from a random sample of the patches."""
    seconds, method = watch(plain.PlainPatches, "solve"), method_of(space)
    owned = np.array(method.mesh.owned)
    seeds = total(method.scheme.seeds(method.condensation, method.layers, owned))
    for T in np.random.default_rng(0).permutation(owned)[:SAMPLE]:
        Patches(method.monitor, method.layers, "plain").sweep(method.condensation, [Job(seeds.on(T[None]))])
    return np.mean(seconds) * len(owned)


def dgemm_rate(size=2000):
    matrix = np.ones((size, size))
    other = matrix.copy()
    return max(2 * size**3 / timed(lambda: matrix @ other)[0] for _ in range(3))


def main(name, scale, extras):
    small, options = job(name, WARM_UP)
    small.problem(**options).solve(), small.fine_problem(MUMPS).solve()
    case, options = job(name, scale)
    Path("/proc/self/clear_refs").write_text("5")  # Or the peak might be that of making the mesh.
    kernels = watch(fronts.CondensedPatches, "solve")
    forecasts = watch(Forecast, "require", lambda _, needed: resident("VmRSS:") + needed / 2**30)
    seconds, problem = timed(lambda: solved(case.problem(**options)))
    result = {
        "seconds": seconds,
        "memory": resident("VmHWM:"),
        "forecast": max(forecasts[:2], default=0),
        "flops": method_of(problem.space).work["flops"],
        "phases": problem.space.timings,
        "kernels": sum(kernels),
    }
    if "plain" in extras:
        result["plain"] = plain_seconds(problem.space)
    uh = problem.u
    del problem
    result["best"] = min(seconds, timed(lambda: case.problem(**options).solve())[0])
    (first, direct), (second, _) = (timed(lambda: case.fine_problem(MUMPS).solve()) for _ in range(2))
    result["F"] = min(first, second)
    result["error"], result["dgemm"] = lod.energy_error(case.a, uh, direct), dgemm_rate()
    print(json.dumps(result))


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]), sys.argv[3:])
