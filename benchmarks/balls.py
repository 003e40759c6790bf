"""Whether `weighted` loses its rate of decay on balls: for other seeds, and for balls that nearly touch.

python benchmarks/balls.py [--quick]
"""

import sys

import numpy as np
from _cases import header, row

import lod_fenicsx as lod

QUICK = "--quick" in sys.argv
COARSE, FINE, SEEDS = (8, 64, 1) if QUICK else (16, 256, 8)
OPERATORS, LAYERS, ALPHAS = ["weighted", "quasi-monotone"], [2, 3, 4, 5, 6], [1e-2, 1e-6]
ROUND_OFF = 1e-7


def chequered(first, second):
    """A ball at every coarse node, whose radius alternates between two shares of H."""

    def is_inside(x):
        inside, position = np.zeros(x.shape[1], bool), COARSE * x[:2]
        for corner in np.ndindex(2, 2):
            node = np.floor(position) + np.array(corner)[:, None]
            inside |= np.linalg.norm(position - node, axis=0) < np.where(node.sum(axis=0) % 2, first, second)
        return inside

    return is_inside


def summary(errors):
    """θ in error ≈ C θ^k, over the last three k above round-off, and the last error."""
    fitted = np.log([error for error in errors if error > ROUND_OFF][-3:])
    rate = f"{np.exp(np.diff(fitted).mean()):.2f}" if len(fitted) > 1 else "round-off"
    return f"{rate} ({errors[-1]:.0e})"


def measure(name, is_inside):
    setup = lod.gallery.experiment("balls", alpha=1, coarse=COARSE, fine=FINE, periods=COARSE)
    errors = {(operator, alpha): [] for operator in OPERATORS for alpha in ALPHAS}
    for alpha in ALPHAS:
        setup.coefficient.interpolate(lambda x, alpha=alpha: np.where(is_inside(x), 1, alpha))
        reference, meshes = setup.fine_solution(), {"coarse_mesh": setup.coarse_mesh, "bcs": setup.bcs}
        for operator, _, uh in lod.compare(
            setup.a, setup.L, **meshes, interpolations=OPERATORS, layers=LAYERS
        ):
            errors[operator, alpha].append(lod.energy_error(setup.a, uh, reference))
    row(name, *map(summary, errors.values()))


header(
    "Balls: θ, and the error at k = 6", *(f"`{op}`, α = {alpha:g}" for op in OPERATORS for alpha in ALPHAS)
)
for seed in range(SEEDS):
    measure(f"seed {seed}", lambda x, seed=seed: lod.gallery.balls(x, seed=seed, periods=COARSE))
for radii in [(0.45, 0.45), (0.25, 0.65), (0.15, 0.65), (0.125, 0.7), (0.125, 0.8)][: 1 if QUICK else None]:
    measure("radii {} H and {} H in turn".format(*radii), chequered(*radii))
