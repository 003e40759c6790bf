"""The mass form of a space that is to resolve eigenvalues."""

from math import gamma, pi
from numbers import Real

import numpy as np
import ufl

from ..runtime.parallel import warn
from ..runtime.versions import page_stamps
from .assembler import Assembler, FollowedForm
from .checks import count_bad_masses
from .forms import check_form
from .matrix import BrokenMatrix
from .stiffness import Stiffness

MARGIN = 16  # The subdomains keep their modes up to this many times the largest eigenvalue that is asked for.
MOST_FUNCTIONS = 300_000


def check_range(mass: ufl.Form | None, max_eigenvalue: float | None) -> None:
    if max_eigenvalue is None and mass is not None:
        raise ValueError(
            "mass needs max_eigenvalue: the fastest rate of a heat problem, or the largest ω² of a wave "
            "problem."
        )
    if max_eigenvalue is not None and not (isinstance(max_eigenvalue, Real) and 0 < max_eigenvalue < np.inf):
        raise ValueError(f"max_eigenvalue must be a positive number, not {max_eigenvalue!r}.")


class Mass:
    """The mass for one state of its data, and the range that it sets. It never changes.

    Attributes:
        blocks: The matrix of m_T on each owned subdomain.
        stamps: Of that matrix on every subdomain.
        max_eigenvalue: The λ of a = λ m up to which the space is to be accurate.
    """

    def __init__(self, blocks: BrokenMatrix, stamps: np.ndarray, max_eigenvalue: float) -> None:
        self.blocks, self.stamps, self.max_eigenvalue = blocks, stamps, max_eigenvalue

    @property
    def sigma(self) -> float:
        return MARGIN * self.max_eigenvalue

    def expected_modes(self, stiffness: Stiffness) -> float:
        """The number of eigenvalues below σ by Weyl's law, with the wave speed taken from the diagonals."""
        mesh = stiffness.mesh
        ball = pi ** (mesh.dim / 2) / gamma(mesh.dim / 2 + 1)
        phases = 3 * mesh.dim * self.sigma * self.blocks.diagonal() / stiffness.diagonal
        shares = np.minimum(1, ball * (phases / (2 * pi) ** 2) ** (mesh.dim / 2))
        return float(mesh.comm.allreduce(shares @ (1 / mesh.copies)))

    def check_dimension(self, stiffness: Stiffness) -> None:
        """Refuse a space that would be absurdly large, and warn of one that saves little."""
        modes, fine = self.expected_modes(stiffness), stiffness.mesh.fine_dofs
        message = (
            f"max_eigenvalue={self.max_eigenvalue:g} needs a dimension of about {modes:,.0f}, for "
            f"{fine:,} fine dofs. It grows fastest in large regions that are soft or hardly conduct. Check "
            "the units, lower max_eigenvalue, or step the fine problem itself."
        )
        if modes > min(MOST_FUNCTIONS, max(20_000, fine / 3), max(1000, 0.9 * fine)):
            raise ValueError(message)
        if modes > max(2000, fine / 3):
            warn(message)


class MassReader:
    def __init__(self, assembler: Assembler, m: ufl.Form, max_eigenvalue: float) -> None:
        check_form(m, "mass", assembler.mesh.V, 2)
        self._mesh, self._form = assembler.mesh, FollowedForm(assembler, m)
        self._max_eigenvalue = max_eigenvalue
        self._latest: Mass | None = None

    def read(self) -> Mass:
        mesh, old, chosen, bad = self._mesh, self._latest, self._form.changes(), [0]
        if old and not chosen.any():
            return old
        blocks = self._form.matrix(
            chosen, old.blocks if old else None, lambda _, M: bad.append(count_bad_masses(M))
        )
        if count := mesh.comm.allreduce(sum(bad)):
            raise ValueError(
                f"The mass form is not symmetric and positive definite on {count} fine cells. It needs a "
                "positive density or heat capacity everywhere, as in rho * inner(u, v) * dx."
            )
        if mesh.is_anywhere(not (blocks.diagonal() > 0).all()):
            raise ValueError("The mass form is not positive definite: a point mass is negative or NaN.")
        stamps = mesh.ownership.gather(page_stamps(blocks.entries.table, np.arange(len(blocks))))
        self._latest = Mass(blocks, stamps, self._max_eigenvalue)
        self._form.settle()
        return self._latest
