"""What a space that is built once saves: queries, loading, and the cost of knowing the error.

    python benchmarks/reuse.py [--quick | CELLS]

Both sides start from the forms, and count their set-up. The rival factorises once with CHOLMOD, and answers
any number of loads with one block of adjoint solves. Its answers are the exact ones.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import ufl
from _cases import Composite, header, row, timed
from _factored import Cholesky, Fine, off
from dolfinx import fem

import lod_fenicsx as lod


def fine_query(case, fine, numbers, probes):
    """The outputs for a unit source on each subdomain. `numbers` tells each cell's."""
    of_cells = fine.loads(ufl.TrialFunction(numbers.function_space) * case.v * ufl.dx)
    cells = np.arange(len(numbers.x.array))
    sources = of_cells @ sp.csr_array((np.ones(len(cells)), (cells, numbers.x.array.astype(int))))
    return Cholesky(fine.matrix(case.a)).between(probes, sp.csc_array(sources))


def fine_solution(case, fine):
    u, load = fem.Function(case.V), fem.assemble_vector(fem.form(case.L)).array
    u.x.array[fine.free] = Cholesky(fine.matrix(case.a))(load[fine.free])
    return u


def measure(cells, report):
    case = Composite("triangle", cells)
    fine = Fine(case)

    def query(points):
        space = case.space(layers=2)
        return space, space.query("cells", points)

    for count in (4, 400):
        points, probes = fine.sensors(count)
        ours, (space, found) = timed(partial(query, points))
        theirs, exact = timed(partial(fine_query, case, fine, lod.analysis.subdomains(space)[0], probes))
        job = f"{count} outputs for a load on each of {exact.shape[1]} subdomains, by the basis"
        report(job, ours, f"{off(found.matrix, exact):.0e}", "CHOLMOD", theirs)

    uh = space.solve(case.L)
    theirs, exact = timed(lambda: fine_solution(case, fine))
    ours, estimate = timed(lambda: space.estimate_error(uh, case.L))
    error = f"{estimate:.1e} for {lod.energy_error(case.a, uh, exact):.1e}"
    report("the first `estimate_error` on that space, by the iteration", ours, error, "CHOLMOD", theirs)

    rebuild, _ = timed(lambda: case.space(layers=2).solve(case.L))
    with tempfile.TemporaryDirectory() as folder:
        space.save(path := Path(folder, "space.lod"))
        ours, again = timed(lambda: lod.MultiscaleSpace.load(path, case.a, bcs=case.bcs).solve(case.L))
        job = f"`load` of {path.stat().st_size / 2**20:.0f} MiB and a solve, by the basis"
    error = f"{lod.energy_error(case.a, again, exact):.0e}"
    report(job, ours, error, "building the space again", rebuild)
    report("the same", ours, error, "CHOLMOD", theirs)


def report(job, ours, error, rival, theirs):
    row(job, f"{ours:.1f} s", error, rival, f"{theirs:.1f} s", f"{theirs / ours:.1f}")


measure(32, lambda *_: None)  # Warms the caches of compiled forms and loops.
header("Job", "Ours", "Error", "Against", "Theirs", "Times faster")
measure(64 if "--quick" in sys.argv else int(sys.argv[1]) if sys.argv[1:] else 768, report)
