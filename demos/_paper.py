"""One run of one of the paper's experiments."""

from _common import COMM, report, report_files, report_sizes, start, timed
from dolfinx import fem

import lod_fenicsx as lod
from lod_fenicsx import analysis, plotting

_PERIODS = 16  # of the paper's stripes and balls


def run(experiment: str, name: str, description: str | None) -> None:
    """Solve an experiment of `lod.gallery`, compare with the fine solution, and write files under a name."""
    options = start(
        description,
        [f"{name}.png", f"{name}.vtu"],
        coarse=(16, 4, "1 / H"),
        fine=(1024, 64, "1 / h"),
        alpha=(1e-3, 1e-3, "the low value of the coefficient; the high one is 1"),
        interpolation=("geometric-full", "geometric-full", "the quasi-interpolation operator"),
        layers=(3, 2, "k, the layers of a patch"),
        seed=(0, 0, "the seed of a random coefficient"),
    )
    periods = options.coarse if options.quick else _PERIODS
    setup = lod.gallery.experiment(
        experiment,
        alpha=options.alpha,
        coarse=options.coarse,
        fine=options.fine,
        seed=options.seed,
        periods=periods,
        correlation_length=1 / max(periods, 1),
    )
    report(
        f"{experiment}: H = 1/{options.coarse}, h = 1/{options.fine}, α = {options.alpha:g}, "
        f"{options.interpolation}, k = {options.layers}, MPI ranks: {COMM.size}"
    )

    problem = lod.LinearProblem(
        setup.a,
        setup.L,
        bcs=setup.bcs,
        coarse_mesh=setup.coarse_mesh,
        interpolation=options.interpolation,
        layers=options.layers,
        progress=True,
    )
    uh = problem.solve()
    space = problem.space
    report_sizes(setup.V, space)
    timings = space.timings
    reference, seconds = timed(setup.fine_solution)
    for phase, time in {**timings, "all phases": sum(timings.values()), "fine solution": seconds}.items():
        report(f"  {phase:<24}{time:8.2f} s")
    report(f"Relative energy error: {lod.energy_error(setup.a, uh, reference):.3e}")

    error = fem.Function(setup.V, name="error")
    error.x.array[:] = uh.x.array - reference.x.array
    figure, axes = plotting.panels(2, 2)
    plotting.plot_coefficient(space, ax=axes[0])
    plotting.plot(uh, ax=axes[1], title="multiscale solution")
    plotting.plot(error, ax=axes[2], title="error against the fine solution", cmap="coolwarm")
    largest = max(map(abs, axes[2].images[0].get_clim()))
    axes[2].images[0].set_clim(-largest, largest)
    if len(space.nodes):
        plotting.plot_basis_function(space, analysis.nearest_node(space, (0.5, 0.5)), ax=axes[3])
    plotting.save_figure(figure, options.files[0])
    lod.write_paraview(options.files[1], setup.coefficient, error, solution=uh)
    report_files(options)
