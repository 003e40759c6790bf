"""The constant that a solution under a reaction or Robin term is near, such as 293 K.

Such a form leaves the constants out of the multiscale space. So one is put into the lifting, or the error
would be a share of the ambient value instead of the variation.
"""

import numpy as np

from ..fine.assembler import whole
from ..fine.stiffness import Stiffness
from ..runtime.broken_rows import BrokenRows
from ..runtime.rows import Rows

DIGITS = 4  # Rounding keeps a local change of the load from changing the constant, and with it every patch.


def ambient_values(stiffness: Stiffness, loads: BrokenRows, data: BrokenRows) -> Rows:
    """A constant for each component, of those inputs that have one. They are the same on all ranks."""
    mesh = stiffness.mesh
    if not stiffness.reacts:
        return Rows.none(mesh.block)
    given = data if (is_held := mesh.is_anywhere(stiffness.fixed.any())) else loads
    keys = mesh.ownership.everywhere(given.keys)
    if is_held:
        parts = [{T: rows.on(keys)[i] for T, rows in data.items()} for i in range(len(keys))]
        values = np.reshape(
            [stiffness.offset(whole(mesh, each), stiffness.fixed) for each in parts], (-1, mesh.block)
        )
    else:
        values = _means(stiffness, keys, loads)
    return Rows(keys, values).where(values.any(axis=1))


def _means(stiffness: Stiffness, keys: np.ndarray, loads: BrokenRows) -> np.ndarray:
    """The c with a(c, 1) = L(1), for the loads that act on most of the subdomains that react."""
    mesh, reactions = stiffness.mesh, stiffness.reactions
    reacting = set(mesh.subdomains_where(reactions.any(axis=0)).tolist())
    totals, meetings = np.zeros((len(keys), mesh.block)), np.full(len(keys), -len(reacting) / 2)
    for T, rows in loads.items():
        places = keys.searchsorted(rows.keys)
        totals[places] += rows.values.reshape(len(places), -1, mesh.block).sum(axis=1)
        meetings[places] += T in reacting
    gram = mesh.comm.allreduce(reactions.reshape(mesh.block, -1, mesh.block).sum(axis=1))
    means = mesh.comm.allreduce(totals) @ np.linalg.pinv(gram, 1e-12)
    means *= (mesh.comm.allreduce(meetings) > 0)[:, None]
    return np.vectorize(lambda value: float(f"{value:.{DIGITS}g}"), otypes=[float])(means)
