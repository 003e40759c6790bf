"""Times `lod-fenicsx upscale --young` against conjugate gradients with tuned GAMG, on one rank.

Both run from the file to the matrix under linear conditions, after a small run that loads the compiled code.
GAMG keeps its set-up for all six load cases. Each is stopped, at no cost to it, at the first step whose
energy is right to 1e-5 of the matrix's largest entry. The times are CPU times.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import ufl
from _cases import COMM, header, row
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import ndimage

import lod_fenicsx as lod
from lod_fenicsx.cli.console import Console
from lod_fenicsx.cli.options import parse
from lod_fenicsx.cli.upscale import upscale
from lod_fenicsx.runtime.petsc import destroying
from lod_fenicsx.upscaling.laws import Elasticity
from lod_fenicsx.upscaling.moduli import Phases
from lod_fenicsx.upscaling.paths import Paths
from lod_fenicsx.upscaling.samples import Samples
from lod_fenicsx.upscaling.solids import solid_of_grid

ACCURACY = 1e-5
GAMG = {
    "ksp_type": "cg",
    "ksp_max_it": 2000,
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


def inclusions(n):
    """The label 255 where a sum of random plane waves is high, which is a seventh of the cube."""
    random, centres = np.random.default_rng(5), (np.stack(np.indices((n,) * 3), axis=-1) + 0.5) / n
    waves, phases = 16 * random.standard_normal((24, 3)), random.uniform(0, 7, 24)
    return np.uint8(255) * (np.cos(centres @ waves.T + phases).mean(axis=-1) > 1.1 / 48**0.5)


def grains(n):
    """Blurred noise, with the label 0 in a fifth of the cube."""
    noise = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((n,) * 3), 2)
    return np.uint8(255) * (noise > np.quantile(noise, 0.2))


def ours(path, weak, poisson, conditions):
    """The matrix, and the seconds. The labels 0 and 255 have the moduli `weak` and 1."""
    moduli = f"--young 0={weak} 255=1 --poisson {poisson} --conditions {conditions}"
    start = time.process_time()
    with Console(quiet=True) as console:
        found = upscale(parse(["upscale", str(path), *moduli.split()]), console)
    return np.array(found["stiffness"]), time.process_time() - start


def rigid_motions(x):
    shifts = [np.broadcast_to(axis, x.shape) for axis in np.eye(3)]
    motions = np.reshape([*shifts, *(np.cross(shift, x) for shift in shifts)], (6, -1))
    orthonormal = np.linalg.qr(motions.T)[0].T.copy()
    return PETSc.NullSpace().create(
        vectors=[PETSc.Vec().createWithArray(each, bsize=3) for each in orthonormal]
    )


def multigrid(path, weak, poisson, known):
    """The matrix, the seconds and the iterations. The `known` matrix tells when to stop."""
    start, unpaid, iterations = time.process_time(), 0.0, 0
    young = np.where(lod.read_field(path) > 0, 1.0, weak)
    phases = Phases.of(3, young, np.full(young.shape, poisson), None, "cells")
    sample = Samples(young[None, None] > 0, [np.ones((1, n)) for n in young.shape])
    solid = solid_of_grid(COMM, Paths(sample).open(), 1)
    law = Elasticity(solid.function(phases.lame), solid.function(phases.shear), None)
    V, dx = fem.functionspace(solid.mesh, ("Lagrange", 1, (3,))), ufl.dx(degree=2)
    x, test = V.tabulate_dof_coordinates(), law.strain(ufl.TestFunction(V))
    outer = np.flatnonzero((abs(x - solid.box[:, None]) < 1e-6).any(axis=(0, 2))).astype(np.int32)
    bcs = [fem.dirichletbc(np.zeros(3), outer, V)]
    K = petsc.assemble_matrix(
        fem.form(ufl.inner(law.stress(law.strain(ufl.TrialFunction(V))), test) * dx), bcs
    )
    K.assemble()
    K.setOption(PETSc.Mat.Option.SPD, True)
    K.setNearNullSpace(rigid_motions(x))
    is_kept = np.isin(np.arange(young.size), solid.sources).reshape(young.shape)
    voigt = phases.bounds(is_kept / young.size)[0]
    strain = fem.Constant(solid.mesh, np.zeros(6))
    L = fem.form(-ufl.inner(law.stress(strain), test) * dx)

    def is_close(ksp, *_):
        nonlocal unpaid
        before = time.process_time()
        with destroying(ksp.buildSolution()) as w, destroying(K @ w) as forces:
            energy = voigt[case, case] + (forces.dot(w) - 2 * b.dot(w)) / young.size
        unpaid += time.process_time() - before
        return PETSc.KSP.ConvergedReason.CONVERGED_RTOL * int(
            energy - known[case, case] <= ACCURACY * known.max()
        )

    with destroying(K), destroying(PETSc.KSP().create(COMM)) as ksp:
        ksp.setOptionsPrefix("rival_")
        for name, value in GAMG.items():
            PETSc.Options("rival_")[name] = value
        ksp.setFromOptions()
        ksp.setOperators(K)
        ksp.setConvergenceTest(is_close)
        loads, solutions, products = np.zeros((3, 6, K.size[0]))
        for case in range(6):
            strain.value = np.eye(6)[case]
            with destroying(petsc.assemble_vector(L)) as b, destroying(b.duplicate()) as w:
                petsc.set_bc(b, bcs)
                ksp.solve(b, w)
                assert ksp.getConvergedReason() > 0, "GAMG has not converged"
                loads[case], solutions[case] = b.array, w.array
                K.mult(w, b)
                products[case], iterations = b.array, iterations + ksp.getIterationNumber()
    matrix = voigt + (solutions @ (products - loads).T - loads @ solutions.T) / young.size
    return matrix, time.process_time() - start - unpaid, iterations


def compare(name, *sample):
    (matrix, seconds), periodic = ours(*sample, "linear"), ours(*sample, "periodic")[1]
    theirs, their_seconds, iterations = multigrid(*sample, matrix)
    times = [f"{each:.1f} s" for each in (seconds, their_seconds)]
    difference = abs(theirs - matrix).max() / matrix.max()
    row(name, *times, f"{seconds / their_seconds:.2f}", iterations, f"{difference:.0e}", f"{periodic:.1f} s")


def main(folder):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--berea", metavar="FILE", help="a scan with grains of 255 and pores of 0, for its row"
    )
    parser.add_argument("--memory", type=int, metavar="N", help="only give the peak for N³ periodic voxels")
    parser.add_argument("--weak", type=float, default=0, help="the modulus in their 20%% of pores")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()

    def saved(labels):
        np.save(path := Path(folder) / f"{labels.sum()}.npy", labels)
        return path

    if options.memory:
        seconds = ours(saved(grains(options.memory)), options.weak, 0.3, "periodic")[1]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{options.memory}³ voxels take {seconds:.0f} s and {peak:.2f} GiB.")
        return
    small = saved(grains(14)), 0.0, 0.3
    ours(*small, "periodic"), multigrid(*small, ours(*small, "linear")[0])
    header("Sample", "Ours", "GAMG", "Ratio", "Its iterations", "Difference", "Ours, periodic")
    n = 16 if options.quick else 48
    compare(f"{n}³ voxels with inclusions, contrast 1e4, ν = 0.3", saved(inclusions(n)), 1e-4, 0.3)
    if options.berea:
        compare("the grains of the scan, ν = 0.07", options.berea, 0.0, 0.07)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch)
