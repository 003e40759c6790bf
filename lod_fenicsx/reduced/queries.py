"""Outputs as an affine function of a few load amplitudes, which never touches the fine mesh."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Query:
    """Call it with an amplitude for each load, or with rows of them. It needs no MPI, and no space.

    Attributes:
        matrix: The response of each output to each load, indexed [output, load].
        offset: The outputs without a load, which come from the Dirichlet data.
        centroids: For a load on each coarse cell or subdomain, their centroids, amplitude by amplitude.
        totals: For a pure Neumann problem, each load's total. The amplitudes must make them cancel.
            A free body has a column for each net force and moment.
    """

    matrix: np.ndarray
    offset: np.ndarray
    centroids: np.ndarray | None = None
    totals: np.ndarray | None = None

    def __call__(self, amplitudes: ArrayLike) -> np.ndarray:
        values = np.asarray(amplitudes, float)
        if values.shape[-1:] != self.matrix.shape[1:]:
            raise ValueError(
                f"A query needs {self.matrix.shape[1]} amplitudes, not an array of shape {values.shape}."
            )
        if self.totals is not None and np.any(
            abs(values @ self.totals) > 1e-8 * (abs(values) @ abs(self.totals))
        ):
            raise ValueError(
                "The load of a pure Neumann problem or a free body must have zero total. Balance the "
                "amplitudes."
            )
        return values @ self.matrix.T + self.offset

    def update(self) -> None:
        """Become what a new query would be, after the space's own `update`. This call is collective.

        Only what the changes reach is redone. It needs the space that made the query.
        """
        source = vars(self).get("_source", lambda: None)()
        if source is None:
            raise RuntimeError(
                "Only a query whose space still exists can be updated. This one was unpickled or copied, "
                "or its space is gone. Make a new query."
            )
        vars(self).update(source().__getstate__())

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


class Keeper:
    """Holds for a space what its queries need for an update, so that a query alone keeps nothing alive."""

    def __init__(self) -> None:
        self._sources: dict[int, Callable[[], Query]] = {}

    def query(self, source: Callable[[], Query]) -> Query:
        """What `source` gives, now and at each update."""
        query, keeper = source(), weakref.ref(self)
        vars(query)["_source"], self._sources[id(query)] = weakref.ref(source), source
        weakref.finalize(query, Keeper._forget, keeper, id(query))
        return query

    @staticmethod
    def _forget(keeper: "weakref.ref[Keeper]", number: int) -> None:
        if alive := keeper():
            del alive._sources[number]
