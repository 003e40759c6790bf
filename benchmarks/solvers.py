"""The plain call against the best tuned fine solver: whole jobs, to an energy error of 1e-6.

    python benchmarks/solvers.py [--quick] [--sizes PICTURE] [JOB...]

Each side counts its set-up and its assembly, and the better of two runs if they are short. A multigrid
solver is stopped for free at the first step whose true error is small enough, which a user could not know.
A rival that does not get there counts as failed. Under mpirun, MUMPS and BDDC stand in for CHOLMOD.
"""

import argparse
import gc
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import ufl
from _cases import COMM, Composite, header, row, timed
from _rivals import Rival
from dolfinx import fem, mesh
from matplotlib.figure import Figure

TOLERANCE = 1e-6
SHORT = 4  # seconds
DIRECT = ["CHOLMOD"] if COMM.size == 1 else ["MUMPS", "BDDC"]


class Job(NamedTuple):
    title: str
    make: Callable
    size: int
    rivals: list[str]  # The first gives the true solution.
    loads: int = 1
    fields: int = 1


def moved(cell, n, contrast, move, **options):
    case = Composite(cell, n, contrast, **options)
    x = case.mesh.geometry.x[:, : case.mesh.geometry.dim]
    x[:] = move(x, n)
    return case


def shaken(x, n):
    return x + 0.15 / n * np.sin(1e3 * n * x @ np.random.default_rng(0).random((x.shape[1],) * 2)) * (
        x % 1 > 0
    )


def heat_sink(n):
    """Thin fins on a plate, in quadratic tetrahedra."""
    block = mesh.create_unit_cube(COMM, 2 * n, n, n)
    solid = mesh.locate_entities(block, 3, lambda x: (x[2] < 2.01 / n) | ((2 * n * x[0] + 0.5) % 6 < 2))
    return Composite(mesh.create_submesh(block, 3, solid)[0], n, 30, elastic=True, degree=2)


squares, cubes = partial(Composite, "quadrilateral"), partial(Composite, "hexahedron", contrast=1e4)
solid = partial(cubes, elastic=True)
FACTORS = ["CHOLMOD", "MUMPS"] if COMM.size == 1 else DIRECT
SCALAR, ELASTIC = [*DIRECT, "BoomerAMG"], [*DIRECT, "GAMG"]
JOBS = {
    "quadrilaterals": Job("1024² quadrilaterals", squares, 1024, SCALAR),
    "triangles": Job(
        "700² × 2 irregular triangles", lambda n: moved("triangle", n, 1e6, shaken), 700, SCALAR
    ),
    "graded": Job(
        "512² × 2 graded triangles", lambda n: moved("triangle", n, 1e4, lambda x, _: x**3), 512, SCALAR
    ),
    "quadratic": Job("300² × 2 quadratic triangles", partial(Composite, "triangle", degree=2), 300, SCALAR),
    "hexahedra": Job("64³ hexahedra", cubes, 64, ["BoomerAMG"]),
    "tetrahedra": Job(
        "64³ × 6 tetrahedra", lambda n: moved("tetrahedron", n, 1e4, shaken), 64, ["BoomerAMG"]
    ),
    "plane": Job("plane elasticity, 512²", partial(squares, contrast=1e4, elastic=True), 512, ELASTIC),
    "solid": Job("solid elasticity, 40³", solid, 40, ELASTIC),
    "part": Job("a finned part of degree 2", heat_sink, 12, FACTORS),
    "rubber": Job(
        "ν = 0.4999, degree 2",
        partial(Composite, "tetrahedron", contrast=1, elastic=True, degree=2, poisson=0.4999),
        8,
        FACTORS,
    ),
    "small": Job("128² quadrilaterals", squares, 128, SCALAR),
    "loads": Job("six loads on the solid", solid, 40, DIRECT, loads=6),
    "fields-small": Job("20 coefficients on 128²", squares, 128, SCALAR, fields=20),
    "fields": Job("6 coefficients on 768²", squares, 768, SCALAR, fields=6),
    "fields-solid": Job("4 coefficients on a solid, 32³", solid, 32, ELASTIC, fields=4),
}


def loads_of(case, count):
    strains = [np.outer(*np.eye(3)[[i, j]]) for i in range(3) for j in range(i + 1)]
    if count == 1:
        return [case.L]
    return [
        case.A * ufl.inner(fem.Constant(case.mesh, strain), ufl.grad(case.v)) * ufl.dx for strain in strains
    ]


def coefficients(case, count):
    """Puts one after the other in place."""
    first, x = case.A.x.array.copy(), case.A.function_space.tabulate_dof_coordinates().T
    for step in range(count):
        case.A.x.array[:] = first * np.exp(np.sin(9 * step * x[0]) * np.cos(5 * step * x[1]))
        yield step
    case.A.x.array[:] = first


def ours(case, job, **options):
    """The seconds, the owned values of all solutions, and the number of iterations."""
    loads, answers = loads_of(case, job.loads), []
    seconds, solver = timed(lambda: (case.problem if job.loads == 1 else case.space)(**options))
    for _ in coefficients(case, job.fields):
        took, found = timed(
            lambda: [solver.solve()] if job.loads == 1 else solver.solve(loads, tolerance=TOLERANCE)
        )
        seconds += took
        answers.append(
            [uh.x.array[: case.V.dofmap.index_map.size_local * case.V.dofmap.bs].copy() for uh in found]
        )
    return seconds, answers, getattr(solver, "space", solver).convergence.iterations


def theirs(case, job, answers):
    """The seconds of each rival, and our largest error."""
    rivals, worst = [Rival(name, case.a, case.bcs) for name in job.rivals], 0
    truth = rivals[0] if rivals[0].name in DIRECT else Rival(job.rivals[0], case.a, case.bcs)
    for step in coefficients(case, job.fields):
        for rival in dict.fromkeys([truth, *rivals]):
            rival.assemble()
        for L, answer in zip(loads_of(case, job.loads), answers[step], strict=True):
            error = partial(truth.error, exact=truth.solve(L))
            worst = max(worst, error(answer))
            for rival in rivals:
                if rival is not truth:
                    rival.solve(L, lambda values, error=error: error(values) <= TOLERANCE)
    for rival in [truth, *rivals]:
        rival.destroy()
    return {rival.name: max(COMM.allgather(rival.seconds)) for rival in rivals}, worst


def measure(job, size):
    small = job.make(6)
    for subdomains in (None, 8):  # This loads all compiled code.
        ours(small, job._replace(fields=1), subdomains=subdomains)
    case, best, rivals = job.make(size), np.inf, dict.fromkeys(job.rivals, np.inf)
    for _ in range(2):
        seconds, answers, iterations = ours(case, job)
        gc.collect()
        found, error = theirs(case, job, answers)
        best, rivals = min(best, seconds), {name: min(found[name], rivals[name]) for name in rivals}
        if seconds > SHORT:
            break
    return case.V.dofmap.index_map.size_global * case.V.dofmap.bs, best, rivals, error, iterations


def table(names, is_quick):
    header("Job", "Unknowns", "Ours", "How", "Error", "Rivals", "Ours over the best")
    for job in map(JOBS.get, names):
        unknowns, seconds, rivals, error, iterations = measure(
            job, min(job.size // 2, 12) if is_quick else job.size
        )
        assert error <= TOLERANCE
        others = ", ".join(
            f"{name} {took:.3g} s" if took < np.inf else f"{name} fails" for name, took in rivals.items()
        )
        how = f"{iterations} steps" if iterations else "direct"
        ratio = seconds / min(rivals.values())
        row(job.title, f"{unknowns:,}", f"{seconds:.3g} s", how, f"{error:.0e}", others, f"{ratio:.2f}")


def plot_sizes(path, is_quick):
    series = {
        "Diffusion on quadrilaterals": ("quadrilaterals", [32, 64, 128, 316, 512, 1000]),
        "Diffusion on hexahedra": ("hexahedra", [12, 20, 32, 46, 64, 99]),
        "Elasticity on hexahedra": ("solid", [8, 12, 16, 22, 30]),
    }
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    header("Problem", "Unknowns", "Ours", "Ours over the best")
    for ax, (title, (name, sizes)) in zip(figure.subplots(1, 3), series.items()):
        unknowns, seconds, rivals, _, _ = zip(
            *(measure(JOBS[name], n) for n in sizes[: 1 if is_quick else None])
        )
        ax.loglog(unknowns, seconds, "o-", color="black", label="lod_fenicsx")
        for rival, color in zip(rivals[0], ["C0", "C1"] if len(rivals[0]) > 1 else ["C1"]):
            ax.loglog(unknowns, [each[rival] for each in rivals], "s--", color=color, label=rival)
        ax.set(title=title, xlabel="unknowns", ylabel="seconds")
        ax.legend()
        for count, took, others in zip(unknowns, seconds, rivals):
            row(title, f"{count:,}", f"{took:.3g} s", f"{took / min(others.values()):.2f}")
    if COMM.rank == 0:
        figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("jobs", nargs="*", choices=JOBS, metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--sizes", metavar="PICTURE", help="plot the time against the unknowns instead")
    arguments = parser.parse_args()
    if arguments.sizes:
        plot_sizes(arguments.sizes, arguments.quick)
    else:
        table(arguments.jobs or JOBS, arguments.quick)
