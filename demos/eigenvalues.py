"""The Laplacian's lowest eigenvalues on an L-shaped domain, and those of multiscale spaces of a few sizes.

The set-up is that of Målqvist and Peterseim, "Computation of eigenvalues by numerical upscaling".
"""

import warnings

import numpy as np
import ufl
from _common import COMM, report, report_files, require_positive, start
from dolfinx import fem, mesh

import lod_fenicsx as lod
from lod_fenicsx import plotting


def mesh_l_shape(level: int) -> mesh.Mesh:
    """(−1, 1)² without [0, 1]², in halved squares of side 2^−level."""
    n = 2 ** (level + 1)
    square = mesh.create_rectangle(
        COMM, [[-1, -1], [1, 1]], [n, n], diagonal=mesh.DiagonalType.left, ghost_mode=mesh.GhostMode.none
    )
    cells = mesh.locate_entities(square, 2, lambda x: np.minimum(x[0], x[1]) < 1e-9)
    # Three corners on the two inner sides would pass that test, and lie outside.
    inside = mesh.compute_midpoints(square, 2, cells)[:, :2].min(axis=1) < 0
    return mesh.create_submesh(square, 2, cells[inside])[0]


options = start(
    __doc__,
    ["eigenvalues.png"],
    fine=(7, 4, "the fine squares have the side 2^−FINE"),
    coarse=(4, 2, "the coarse ones have the sides 1/2, 1/4, ..., 2^−COARSE"),
    count=(20, 6, "eigenvalues"),
)
require_positive(options, "coarse", "count")
if options.coarse >= options.fine:
    raise ValueError("--coarse must be less than --fine.")
fine = mesh_l_shape(options.fine)
V = fem.functionspace(fine, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, m = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, u * v * ufl.dx
fine.topology.create_connectivity(1, 2)
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(fine.topology)), V)]

exact, modes = lod.MultiscaleSpace(a, bcs=bcs).eigenpairs(m, options.count, tolerance=1e-10)

# The smallest spaces are too coarse on purpose.
warnings.filterwarnings("ignore", "The basis does not resolve")
levels = np.arange(1, options.coarse + 1)
errors, dimensions = np.full((options.count, len(levels)), np.nan), []
for column, level in enumerate(levels):
    space = lod.MultiscaleSpace(
        a, coarse_mesh=mesh_l_shape(level), bcs=bcs, interpolation="clement", layers=None
    )
    values, _ = space.eigenpairs(m, min(options.count, space.dim))
    errors[: len(values), column] = values / exact[: len(values)] - 1
    dimensions.append(space.dim)

report("The fine eigenvalues, and the relative errors of the multiscale ones")
report(f"{'H':>16}" + "".join(f"{f'1/{2**level}':>13}" for level in levels))
report(f"{'dimension':>16}" + "".join(f"{dimension:13}" for dimension in dimensions))
for index, (value, row) in enumerate(zip(exact, errors), 1):
    report(f"{index:3}{value:13.7f}" + "".join(f"{'-':>13}" if np.isnan(e) else f"{e:13.9f}" for e in row))

figure, axes = plotting.panels(1, 3)
for ax, index in zip(axes, (0, len(modes) - 1)):
    plotting.plot(modes[index], ax=ax, title=f"eigenfunction {index + 1}").locator_params(nbins=4)
axes[2].loglog(0.5**levels, errors.T, ".-", color="tab:blue", linewidth=0.6)
axes[2].set(title="relative error of each eigenvalue", xlabel="H")
axes[2].set_xscale("log", base=2)
plotting.save_figure(figure, options.files[0])
report_files(options)
