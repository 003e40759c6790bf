"""Keeps the basis in step with a condensation, and corrects inputs in the same sweep."""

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
    """The versions of a scheme's basis for one kind of patch. They follow a condensation."""

    def __init__(self, scheme: Scheme, patches: Patches, options: Options | None, prefix: str) -> None:
        self._scheme, self.patches, self._solver_options = scheme, patches, (options, prefix)
        self._versions = Versions[Galerkin]()
        self.current: Galerkin | None = None

    def is_current(self, condensation: Condensation) -> bool:
        """Whether a kept version fits. That one becomes `current`."""
        version, changed = self._versions.nearest(condensation.stamps)
        self.current = None if len(changed) else version
        return self.current is not None

    def sweep(self, condensation: Condensation, requests: Sequence[Request] = ()) -> list[Response]:
        """Renew the stale functions, and correct some inputs. Each patch is factorised once for all."""
        jobs = [responses.job(condensation, inputs) for responses, inputs in requests]
        if self.is_current(condensation):
            sums = self.patches.sweep(condensation, jobs) if jobs else []
        else:
            origin, changed = self._versions.nearest(condensation.stamps)
            old = origin.basis if origin else None
            renewal = Renewal(old, changed, condensation, self._scheme, self.patches.layers)
            *sums, correctors = self.patches.sweep(condensation, [*jobs, renewal.job])
            self.adopt(renewal.finish(correctors), origin, renewal.stale)
        return [request.responses.finish(condensation, found) for request, found in zip(requests, sums)]

    def adopt(self, basis: Basis, origin: Galerkin | None = None, stale: np.ndarray | None = None) -> None:
        self.current = Galerkin(basis, *self._solver_options, origin, stale)
        self._versions.keep(basis.condensation.stamps, self.current)
