"""Runs the common jobs at a small size, so that their loops and forms are compiled into the image."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from dolfinx import io, mesh
from mpi4py import MPI

from lod_fenicsx.cli import main


def command(line: str) -> None:
    if main([*line.split(), "--quiet"]):
        sys.exit(f"Failed: lod-fenicsx {line}")


random = np.random.default_rng(0)
np.save("flat.npy", 10 ** random.uniform(-3, 0, (32, 32)))
np.save("solid.npy", 10 ** random.uniform(-3, 0, (12, 12, 12)))
for field in ("flat.npy", "solid.npy"):
    command(f"solve {field} --tolerance 1e-6 --paraview out.vtu --png out.png")
    command(f"solve {field} --interpolation geometric-full --block 4")

for domain in (mesh.create_unit_square(MPI.COMM_SELF, 4, 4), mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2)):
    with io.XDMFFile(MPI.COMM_SELF, "mesh.xdmf", "w") as file:
        file.write_mesh(domain)
    command("solve mesh.xdmf --material 1 --refine 2")
    command("solve mesh.xdmf --material 1 --refine 2 --source 1 --dirichlet 0")

demo = Path(__file__).parents[1] / "demos" / "random_field.py"
subprocess.run([sys.executable, demo, "--quick"], check=True)
