"""The time from a local change of the coefficient to a new output, against multigrid.

    python benchmarks/changes.py [--quick]

BoomerAMG assembles and solves afresh. With its defaults it lowers the residual by 1e-6. Tuned, it is stopped
for free at the first step whose output is as right as ours. The basis does all of our work.
"""

import sys

import numpy as np
from _cases import ROUGH_MULTIGRID, Composite, header, row, timed
from _rivals import Rival
from dolfinx import fem


def measure(cell, n, per_side, layers, counts, report):
    case, random = Composite(cell, n), np.random.default_rng(0)
    dim, load = case.mesh.topology.dim, fem.assemble_vector(fem.form(case.L)).array
    making, space = timed(lambda: case.space(subdomains=per_side**dim, layers=layers))
    asking, query = timed(lambda: space.query([case.L], [case.L]))
    x = per_side * case.A.function_space.tabulate_dof_coordinates()[:, :dim]
    homes = np.ravel_multi_index(x.astype(int).T, [per_side] * dim)
    is_inside = np.abs(x % 1 - 0.5).max(axis=1) < 0.25

    def ours(count):
        """After a change in the middle of some subdomains. A single one is central, where it costs most."""
        middle = np.ravel_multi_index(per_side // 2 - random.integers(2, size=dim), [per_side] * dim)
        chosen = random.permutation(per_side**dim)[:count] if count > 1 else [middle]
        case.A.x.array[is_inside & np.isin(homes, chosen)] = 10 ** random.uniform(0, 3)
        return timed(lambda: (space.update(), query.update()))[0]

    seconds = {1: np.median([ours(1) for _ in range(5)])} | {count: ours(count) for count in counts}
    by_default, _ = timed(lambda: case.fine_problem(ROUGH_MULTIGRID).solve())
    rival = Rival("BoomerAMG", case.a, case.bcs)
    rival.assemble()
    exact = load @ rival.solve(case.L)
    error = abs(query([1])[0] / exact - 1)
    rival.seconds = 0  # It keeps its pattern.
    rival.assemble()
    rival.solve(case.L, lambda values: abs(load @ values / exact - 1) <= error)
    name = f"{n}{'²³'[dim - 2]}, {per_side**dim} subdomains, k = {layers}, set up in {making + asking:.1f} s"
    for count, took in seconds.items():
        others = (f"{theirs / took:.1f} ({theirs:.1f} s)" for theirs in (by_default, rival.seconds))
        report(name if count == 1 else "", count, f"{took:.2f} s", f"{error:.0e}", *others)
    rival.destroy()


header("Mesh", "Changed subdomains", "Ours", "Error", "Times sooner than BoomerAMG's defaults", "than tuned")
is_quick = "--quick" in sys.argv
measure("quadrilateral", 64, 8, 2, [4], row if is_quick else lambda *_: None)  # This loads all compiled code.
if not is_quick:
    measure("quadrilateral", 1024, 32, 2, [4, 16, 64], row)
    measure("hexahedron", 64, 8, 1, [4], row)
