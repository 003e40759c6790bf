"""How the plain call and the basis grow with the mesh, and how ranks share them. It starts its own MPI runs.

    python benchmarks/scale.py [--quick] [gain] [shares] [coarse] [compiling]

Run nothing else meanwhile, except beside `shares` and `coarse`, which measure no time.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from _table import header, row

JOBS = {  # the arguments of Composite, and the options of the solve
    "plain, quadrilaterals": (["quadrilateral", 1024], {}),
    "plain, hexahedra": (["hexahedron", 64, 1e4], {}),
    "plain, solid": (["hexahedron", 40, 1e4, True], {}),
    "basis, triangles": (["triangle", 1024], {"layers": 2}),
}
MULTIGRID = {"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "gamg"}
GATHERED = {"pc_type": "telescope", "pc_telescope_reduction_factor": 2, "telescope_pc_type": "cholesky"}
GATHERED |= {"telescope_pc_factor_mat_solver_type": "mumps", "telescope_ksp_type": "preonly"}


def measure(arguments, options, repeats, is_shared):
    """One job in this process. Rank 0 prints JSON."""
    import numpy as np
    from _cases import COMM, Composite, solved, timed

    from lod_fenicsx.condensation.fronts import PIVOTS, SIZE
    from lod_fenicsx.runtime import inverse
    from lod_fenicsx.runtime.memory import kernel_number

    if is_shared:  # Otherwise one rank would take a coarse problem as small as this.
        inverse.SMALL = 0
    small = Composite(arguments[0], 8 if arguments[0] == "hexahedron" else 40, *arguments[2:])
    first, _ = timed(lambda: [small.problem(subdomains=count, **options).solve() for count in (None, 8)])
    case = Composite(*arguments)
    Path("/proc/self/clear_refs").write_text("5")  # Or the peak would be that of making the mesh on rank 0.
    before = kernel_number("/proc/self/status", "VmRSS:")
    seconds, problem = timed(lambda: solved(case.problem(**options)))
    peak = kernel_number("/proc/self/status", "VmHWM:")
    method, convergence = problem._solver.method, problem._solver.convergence
    shapes = method.setting.eliminator.fronts.shapes.astype(float)
    flops = method.work["flops"] + np.sum(shapes[:, PIVOTS] * shapes[:, SIZE] ** 2)
    found = {"first": first, "steps": convergence and convergence.iterations, "subdomains": method.mesh.size}
    found |= {"unknowns": method.mesh.fine_dofs, "peak": max(COMM.allgather(peak)) / 2**20}
    found |= {"added": COMM.allgather((peak - before) / 2**20), "flops": COMM.allgather(flops)}
    if convergence:
        found["coarse"] = method.fine.systems.two_level(method.stiffness).coarse.dim
    del problem, method
    found["seconds"] = min(
        [seconds, *(timed(lambda: case.problem(**options).solve())[0] for _ in range(repeats))]
    )
    if COMM.rank == 0:
        print(json.dumps(found))


def run(job, ranks=1, side=None, repeats=1, is_shared=False, variables=None, **options):
    (cell, usual, *rest), known = JOBS[job]
    side = (side or usual) // (6 if ARGUMENTS.quick else 1)
    order = json.dumps([[cell, side, *rest], known | options, repeats, is_shared])
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | (variables or {})
    if ranks > os.cpu_count():
        environment["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
    command = ["mpirun", "-n", str(ranks), sys.executable, __file__, "--job", order]
    return json.loads(subprocess.check_output(command, env=environment, text=True).splitlines()[-1])


def some(choices):
    return list(choices)[:1] if ARGUMENTS.quick else choices


def gain():
    header("Job", "One rank", "Peak memory", "Gain of two ranks")
    for job in some(JOBS):
        one, two = (run(job, ranks) for ranks in (1, 2))
        row(
            job, f"{one['seconds']:.2f} s", f"{one['peak']:.2f} GiB", f"{one['seconds'] / two['seconds']:.2f}"
        )


def shares():
    header("Job", "Ranks", "Largest share of the added memory", "Largest share of the operations")
    for job in some(["basis, triangles", "plain, quadrilaterals"]):
        for ranks in some([2, 4, 8]):
            found = run(job, ranks, repeats=0)
            memory, flops = (f"{max(found[name]) / sum(found[name]):.1%}" for name in ("added", "flops"))
            row(job, ranks, f"{memory} ({max(found['added']):.2f} GiB)", flops)


def coarse():
    header(
        "Job", "Unknowns", "Subdomains", "Coarse unknowns", "Steps: MUMPS", "MUMPS on half the ranks", "GAMG"
    )
    for job, side in some([("plain, quadrilaterals", 512), ("plain, hexahedra", 48), ("plain, solid", 30)]):
        usual, *others = (
            run(job, 2, side, repeats=0, is_shared=True, petsc_options=options)
            for options in (None, GATHERED, MULTIGRID)
        )
        sizes = (f"{usual[name]:,}" for name in ("unknowns", "subdomains", "coarse"))
        row(job, *sizes, *(each["steps"] for each in (usual, *others)))


def compiling():
    header("Job", "Compiling on first use")
    for job in some(["plain, quadrilaterals", "basis, triangles"]):
        with tempfile.TemporaryDirectory() as folder:
            cache = {} if ARGUMENTS.quick else {"NUMBA_CACHE_DIR": folder}
            cold, warm = (run(job, side=48, variables=cache) for _ in range(2))
        row(job, f"{cold['first'] - warm['first']:.0f} s")


if __name__ == "__main__":
    TABLES = {table.__name__: table for table in (gain, shares, coarse, compiling)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", choices=TABLES, metavar="TABLE")
    parser.add_argument("--quick", action="store_true", help="small meshes, to see that it runs")
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    ARGUMENTS = parser.parse_args()
    if ARGUMENTS.job:
        measure(*ARGUMENTS.job)
    else:
        for name in ARGUMENTS.tables or TABLES:
            TABLES[name]()
