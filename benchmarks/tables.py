"""Makes the tables of the README and of docs/performance.md, one script after the other, in 20 minutes.

    python benchmarks/tables.py [--quick] [--keep FOLDER]

Run nothing else meanwhile. With --keep, each table is saved when it is done, and a second call goes on.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy  # noqa: F401 (It loads the BLAS.)
from threadpoolctl import threadpool_info

SCRIPTS = [
    "solvers",
    "stiffness",
    "eigenvalues",
    "nonlinear",
    "speed",
    "changes",
    "reuse",
    "dynamics",
    "scale",
]

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that all run")
parser.add_argument("--keep", type=Path, metavar="FOLDER")
options = parser.parse_args()

# Dense kernels set the time of direct solvers and of ours, and OPENBLAS_CORETYPE may pin them to slow ones.
print("BLAS:", *(each["architecture"] for each in threadpool_info() if "architecture" in each), "kernels\n")

with tempfile.TemporaryDirectory() as scratch:
    folder = options.keep or Path(scratch)
    folder.mkdir(parents=True, exist_ok=True)
    for name in SCRIPTS:
        table = folder / f"{name}{'-quick' * options.quick}.md"
        if not table.exists():
            command = [sys.executable, Path(__file__).with_name(f"{name}.py"), *["--quick"] * options.quick]
            table.write_bytes(subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"}))
        print(f"## benchmarks/{name}.py\n\n{table.read_text(encoding='utf-8')}", flush=True)
