"""The time and the error of the multiscale solution on one mesh, against the options that set them.

python benchmarks/defaults.py [--quick | --3d]

The first table varies the width of the subdomains and the layers. The second, which --3d prints alone, also
varies the cutoff, the relaxation and the reach of neighbours in 3D. Its first row has the defaults.
"""

import sys
from unittest.mock import patch

from _cases import Composite, header, row, solved, timed

import lod_fenicsx as lod
from lod_fenicsx.decomposition import neighbours

QUICK = "--quick" in sys.argv
CASES = [("interval", 2**17, 1, [64, 256, 1024]), ("triangle", 512, 2, [16, 32, 64])]
# The width, the layers, the cutoff, the relaxation and the reach. Subdomains of width 6.5 form no grid.
SEARCH = [
    (8, 1, 3, 0.25, 0.35),
    (8, 1, 12, 0.25, 0.35),
    (8, 1, 30, 0.25, 0.35),
    (8, 1, 12, 0.05, 0.35),
    (8, 1, 12, 0.02, 0.35),
    (8, 1, 30, 0.02, 0.35),
    (8, 2, 3, 0.25, 0.35),
    (6.5, 1, 3, 0.25, 0.35),
    (6.5, 1, 3, 0.25, 0.6),
    (5, 1, 3, 0.25, 0.35),
    (5, 1, 12, 0.25, 0.35),
    (5, 2, 3, 0.25, 0.35),
    (4, 2, 3, 0.25, 0.35),
]


def measure(case, **options):
    seconds, problem = timed(lambda: solved(case.problem(**options)))
    return problem.space.dim, f"{seconds:.1f} s", f"{problem.estimate_error():.0e}"


def widths_and_layers():
    header("Mesh", "Width", "Dimension", "k = 1", "k = 2", "k = 3")
    for cell, n, dim, widths in [("triangle", 32, 2, [8])] if QUICK else CASES:
        Composite(cell, 16).problem(layers=1).solve()
        case = Composite(cell, n)
        for width in widths:
            found = [measure(case, subdomains=(n // width) ** dim, layers=k) for k in (1, 2, 3)]
            row(f"{cell}, {n}", width, found[0][0], *(", ".join(each[1:]) for each in found))


def search_in_3d():
    Composite("hexahedron", 10).problem(layers=1).solve()
    case = Composite("hexahedron", n := 12 if QUICK else 40)
    header("Width", "Layers", "Cutoff", "Relaxation", "Reach", "Dimension", "Time", "Error")
    for choice in SEARCH[:1] if QUICK else SEARCH:
        width, layers, cutoff, relaxation, reach = choice
        operator = type("Relaxed", (lod.Spectral,), {"relaxation": relaxation})(cutoff)
        with patch.object(neighbours, "REACH", reach):
            row(
                *choice,
                *measure(case, subdomains=round((n / width) ** 3), layers=layers, interpolation=operator),
            )
    seconds, _ = timed(lambda: case.problem(tolerance=5e-3).solve())
    row("`tolerance=5e-3`, without a basis", "", "", "", "", "", f"{seconds:.1f} s", "")


if "--3d" not in sys.argv:
    widths_and_layers()
    print()
search_in_3d()
