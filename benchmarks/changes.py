"""The time from a local change of the coefficient to a new output, against multigrid.

python benchmarks/changes.py [--quick] [--one]

With --one it changes a single subdomain in 2D, and prints JSON for speed.py.
"""

import json
import sys

import numpy as np
from _cases import ROUGH_MULTIGRID, Composite, header, row, timed
from dolfinx import fem

QUICK, ONE = "--quick" in sys.argv, "--one" in sys.argv


def measure(cell, n, per_side, layers, counts):
    case, random = Composite(cell, n), np.random.default_rng(0)
    dim = case.mesh.topology.dim
    set_up, space = timed(lambda: case.space(subdomains=per_side**dim, layers=layers))
    seconds, query = timed(lambda: space.query([case.L], [case.L]))
    x = per_side * case.A.function_space.tabulate_dof_coordinates()[:, :dim]
    homes = np.ravel_multi_index(x.astype(int).T, [per_side] * dim)
    is_inside = np.abs(x % 1 - 0.5).max(axis=1) < 0.25

    def change(count):
        """In the middle of some subdomains. A single one is far from the boundary, where it costs most."""
        middle = np.ravel_multi_index(per_side // 2 - random.integers(2, size=dim), [per_side] * dim)
        chosen = random.permutation(per_side**dim)[:count] if count > 1 else [middle]
        case.A.x.array[is_inside & np.isin(homes, chosen)] = 10 ** random.uniform(0, 3)

    def ours():
        space.update()
        query.update()
        return query([1])[0]

    def afresh():
        problem = case.fine_problem(ROUGH_MULTIGRID)
        return problem, fem.assemble_vector(fem.form(case.L)).array @ problem.solve().x.array

    kept = afresh()[0]
    kept.solver.pc.setReusePreconditioner(True)
    kept.solver.setInitialGuessNonzero(True)
    runs = []
    for _ in range(3):
        change(1)
        (mine, value), (fresh, (_, expected)) = timed(ours), timed(afresh)
        runs.append([mine, fresh, 0 if ONE else timed(kept.solve)[0]])
    mine, fresh, warm = np.median(runs, axis=0)
    if ONE:
        print(json.dumps({"ours": mine, "fresh": fresh, "error": abs(value / expected - 1)}))
        return
    name = f"{n}{'²³'[dim - 2]}, {per_side**dim} subdomains, k = {layers}"
    name += f"; the output is {abs(value / expected - 1):.0e} off"
    row(
        name,
        1,
        f"{mine:.2f} s",
        f"{fresh:.2f} s",
        f"{fresh / mine:.1f}",
        f"{warm:.2f} s",
        f"{set_up + seconds:.1f} s",
    )
    for count in counts:
        change(count)
        mine = timed(ours)[0]
        row("", count, f"{mine:.2f} s", "", f"{fresh / mine:.1f}", "", "")


if not ONE:
    header(
        "Mesh",
        "Changed subdomains",
        "Ours",
        "BoomerAMG",
        "Times faster",
        "Kept preconditioner, warm start",
        "Our set-up",
    )
if QUICK:
    measure("quadrilateral", 64, 8, 2, [4])
else:
    Composite("quadrilateral", 64).problem(layers=2).solve()
    measure("quadrilateral", 1024, 32, 2, [4, 8, 16, 32])
    if not ONE:
        measure("hexahedron", 64, 8, 1, [2, 4])
