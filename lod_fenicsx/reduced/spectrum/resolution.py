"""Whether the eigenvalues of a basis are near those of the fine problem."""

import numpy as np

from ...runtime.parallel import warn
from .pencil import Pencil

RESOLVED = 0.01  # the error of an eigenvalue that passes without a warning
CORRECTED, STEPS = 12, 10  # so many modes are corrected, and so many steps look for missing ones
ROUGH = 0.02


def warn_if_unresolved(pencil: Pencil, values: np.ndarray, functions: np.ndarray) -> None:
    """Add a few rough fine solutions to the modes. The true eigenvalues lie below those of that span."""
    rigid = pencil.rigid.size
    if not len(values := values[rigid:]):
        return
    modes = pencil.unbroken(functions[rigid:])
    some = np.unique(np.linspace(0, len(modes) - 1, CORRECTED).round().astype(int))
    residuals = pencil.forces(modes[some]) - values[some, None] * pencil.moments(modes[some])
    added, load = [pencil.solve(residuals, ROUGH, CORRECTED + STEPS)], pencil.noise()
    pencil.add(modes)
    for _ in range(STEPS):
        step = pencil.solve(load, ROUGH, STEPS)
        if not pencil.has_new_mass(step)[0]:
            break
        added.append(step := pencil.ritz_pairs(pencil.new_part(step))[1])
        if not len(step):
            break
        load = pencil.new_moments(step)
        pencil.add(step)  # As in Lanczos's method, the next step is orthogonal to this one.
    bounds = pencil.ritz_pairs(pencil.less_rigid(np.vstack([modes, *added])))[0][: len(values)]
    errors = values[: len(bounds)] / bounds - 1
    if len(unresolved := np.flatnonzero(errors > RESOLVED)):
        warn(
            f"The basis does not resolve all these eigenvalues, and may lack modes: number "
            f"{rigid + unresolved[0] + 1} is too high by over {RESOLVED:.0%}, and the worst by at least "
            f"{errors.max():.1%}. Give a `tolerance`, or build the space with `mass` and `max_eigenvalue`."
        )
