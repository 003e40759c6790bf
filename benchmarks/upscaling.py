"""Times `lod-fenicsx upscale`, with all directions and both bounds, against one multigrid solve of files.py.

It takes the command's arguments: python benchmarks/upscaling.py FILE [options]
In place of FILE, --scan N makes a random medium of N³ voxels, labelled 0 and 1, and --quick a small one.
Both times run from the file to the answer, after a small run that loads the compiled code.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from files import COMM, REDUCTIONS, multigrid
from scipy import ndimage

import lod_fenicsx as lod
from lod_fenicsx.cli.commands import read
from lod_fenicsx.cli.console import Console, as_text
from lod_fenicsx.cli.options import parse
from lod_fenicsx.cli.upscale import upscale

POROSITY = 0.2


def write_scan(folder, shape):
    """Blurred noise, cut off so that the label 0 has the share POROSITY."""
    path = COMM.bcast(Path(folder) / f"scan_{len(shape)}_{shape[0]}.npy")
    if COMM.rank == 0:
        noise = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(shape, np.float32), 2)
        np.save(path, (noise > np.quantile(noise, POROSITY)).astype(np.uint8))
    COMM.barrier()
    return str(path)


def timed(work, options):
    COMM.barrier()
    start = time.perf_counter()
    with Console(quiet=True) as console:
        result = work(options, console)
    return result, COMM.allreduce(time.perf_counter() - start, max)


def one_solve(options, _):
    """Along x, under fixed conditions."""
    solve = argparse.Namespace(**vars(parse(["solve", options.file])) | vars(options))
    return multigrid(read(solve).model(), REDUCTIONS[0])[0]["effective_conductivity"]


def report(text):
    if COMM.rank == 0:
        print(text, flush=True)


def main(folder):
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--scan", type=int, metavar="N")
    parser.add_argument("--quick", dest="scan", action="store_const", const=16)
    parser.add_argument("--no-multigrid", action="store_true", help="for a field too large for it")
    own, arguments = parser.parse_known_args()
    phases = ["--phases", "0=0.01", "1=1"]
    if own.scan:
        arguments = [write_scan(folder, [own.scan] * 3), *arguments, *phases * ("--phases" not in arguments)]
    options = parse(["upscale", *arguments])
    for dim in (2, 3):
        small = parse(["upscale", write_scan(folder, [4] * dim), "--phases", "0=1", "1=1"])
        timed(upscale, small), timed(one_solve, small)

    found, seconds = timed(upscale, options)
    peak = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
    report(as_text(found | {"seconds": seconds, "peak_GiB_of_all_ranks": peak}))
    if not own.no_multigrid:
        answer, once = timed(one_solve, options)
        report(f"One multigrid solve gives {answer:.6g} in {once:.2f} s. The ratio is {seconds / once:.2f}.")


if __name__ == "__main__":
    lod.abort_on_error()
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch)
