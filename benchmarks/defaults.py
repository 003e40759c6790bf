"""The time and the error on one mesh, against the width of the subdomains and the layers.

python benchmarks/defaults.py [--quick]
"""

import sys

from _cases import Composite, header, row, solved, timed

CASES = [
    ("interval", 2**17, 1, [64, 256, 1024], [1, 2, 3]),
    ("triangle", 512, 2, [16, 32, 64], [1, 2, 3]),
    ("hexahedron", 40, 3, [5, 8, 10], [1, 2]),
]

header("Mesh", "Width", "Dimension", "`tolerance=1e-6`", "k = 1", "k = 2", "k = 3")
for cell, n, dim, widths, all_layers in [("triangle", 32, 2, [8], [1])] if "--quick" in sys.argv else CASES:
    Composite(cell, 16).problem(tolerance=1e-6).solve()
    case = Composite(cell, n)
    for width in widths:
        count = (n // width) ** dim
        seconds, problem = timed(lambda: solved(case.problem(subdomains=count, tolerance=1e-6)))  # noqa: B023
        entries = [problem.space.dim, f"{seconds:.1f} s, {problem.space.convergence.iterations} steps"]
        for layers in all_layers:
            seconds, problem = timed(lambda: solved(case.problem(subdomains=count, layers=layers)))  # noqa: B023
            entries.append(f"{seconds:.1f} s, {problem.estimate_error():.0e}")
        row(f"{cell}, {n}", width, *entries)
