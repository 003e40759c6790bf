"""The mass form of a space that is to resolve eigenvalues."""

from math import gamma, pi
from numbers import Real

import numpy as np
import ufl

from ..runtime.parallel import warn
from ..runtime.versions import stamp
from .assembler import Assembler, BrokenMatrix, FollowedForm
from .assembly import positive_diagonal
from .checks import check_mass
from .forms import check_form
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


class Inertia:
    """It never changes.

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
        mesh, total = stiffness.mesh, 0.0
        ball = pi ** (mesh.dim / 2) / gamma(mesh.dim / 2 + 1)
        for T, M in self.blocks.items():
            rates = positive_diagonal(stiffness.blocks[T], mesh.block) / M.diagonal()
            phases = 3 * mesh.dim * self.sigma / rates
            shares = np.minimum(1, ball * (phases / (2 * pi) ** 2) ** (mesh.dim / 2))
            total += shares @ (1 / mesh.copies[mesh.dofs_of(T)])
        return float(mesh.comm.allreduce(total))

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


class InertiaReader:
    def __init__(self, assembler: Assembler, m: ufl.Form, max_eigenvalue: float) -> None:
        check_form(m, "mass", assembler.mesh.V, 2)
        self._mesh, self._form = assembler.mesh, FollowedForm(assembler, m)
        self._latest = Inertia({}, np.zeros(self._mesh.size, np.int64), max_eigenvalue)

    def read(self) -> Inertia:
        if (chosen := self._form.changes()).any():
            mesh, old = self._mesh, self._latest
            blocks = self._form.matrices(chosen, lambda each: check_mass(mesh.comm, each))
            stamps = old.stamps.copy()
            if mesh.is_anywhere(not all((M.diagonal() > 0).all() for M in blocks.values())):
                raise ValueError("The mass form is not positive definite: a point mass is negative or NaN.")
            for T, M in blocks.items():
                stamps[T] = stamp(M.data)
            self._latest = Inertia(
                old.blocks | blocks, mesh.ownership.gather(stamps[mesh.owned]), old.max_eigenvalue
            )
            self._form.settle()
        return self._latest
