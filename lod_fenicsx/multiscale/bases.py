"""Keeps bases in step with a condensation, and corrects inputs in the same sweep."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..correctors.condensation import Condensation
from ..correctors.sweep import Patches
from ..interpolation.scheme import Scheme
from ..runtime.petsc import Options
from ..runtime.versions import Versions
from .basis import Basis, Renewal
from .galerkin import Galerkin
from .responses import Inputs, Response, Responses


class Request(NamedTuple):
    """Inputs to be corrected, and what keeps their responses."""

    responses: Responses
    inputs: Inputs


class Bases:
    """The bases of some schemes for one kind of patch. They follow a condensation."""

    def __init__(
        self, schemes: Sequence[Scheme], patches: Patches, options: Options | None, prefix: str
    ) -> None:
        self._schemes, self.patches, self._solver_options = schemes, patches, (options, prefix)
        self._versions = Versions[list[Galerkin]]()
        self.current: list[Galerkin] = []

    def is_current(self, condensation: Condensation) -> bool:
        """Whether a kept version fits. That one becomes `current`."""
        version, changed = self._versions.nearest(condensation.stamps)
        self.current = [] if version is None or len(changed) else version
        return bool(self.current)

    def sweep(
        self, condensation: Condensation, requests: Sequence[Request] = ()
    ) -> list[dict[int, Response]]:
        """Renew the stale functions, and correct some inputs. Each patch is factorised once for all."""
        renewals = []
        if not self.is_current(condensation):
            old, changed = self._versions.nearest(condensation.stamps)
            origins: Sequence[Galerkin | None] = old or [None] * len(self._schemes)
            renewals = [
                Renewal(
                    origin.basis if origin else None, changed, condensation, scheme, i, self.patches.layers
                )
                for i, (origin, scheme) in enumerate(zip(origins, self._schemes))
            ]
        if not renewals and not requests:
            return []
        jobs = [responses.job(condensation, inputs) for responses, inputs in requests]
        sums = self.patches.sweep(condensation, jobs + [renewal.job for renewal in renewals])
        if renewals:
            bases = [renewal.finish(found) for renewal, found in zip(renewals, sums[len(jobs) :])]
            self.adopt(bases, [*zip(origins, (renewal.stale for renewal in renewals))])
        return [request.responses.finish(found) for request, found in zip(requests, sums)]

    def adopt(self, bases: list[Basis], origins: Sequence[tuple[Galerkin | None, np.ndarray | None]]) -> None:
        self.current = [
            Galerkin(basis, i, *self._solver_options, *origin)
            for i, (basis, origin) in enumerate(zip(bases, origins))
        ]
        self._versions.keep(bases[0].condensation.stamps, self.current)
