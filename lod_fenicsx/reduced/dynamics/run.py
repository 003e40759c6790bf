"""The result of a heat or wave problem, which users hold."""

from collections.abc import Callable
from numbers import Integral
from os import PathLike

import numpy as np
from dolfinx import fem

from ...results.series import write_series


class Run:
    """What `heat` or `wave` has found. All calls are collective.

    Attributes:
        times: The times.
        outputs: Indexed [time, output].
    """

    def __init__(
        self,
        times: np.ndarray,
        outputs: np.ndarray,
        function: Callable[[int], fem.Function],
        errors: Callable[[], np.ndarray],
    ) -> None:
        self.times, self.outputs = times, outputs
        self._function, self._errors = function, errors

    def function(self, i: int) -> fem.Function:
        """The fine Function at `times[i]`."""
        if not isinstance(i, Integral) or not -len(self.times) <= i < len(self.times):
            raise IndexError(f"The run has {len(self.times)} times, numbered from 0, and none is {i!r}.")
        return self._function(int(i) % len(self.times))

    def write_paraview(self, path: str | PathLike[str], every: int = 1) -> None:
        """Write a time series to a `.pvd` file, with a frame for every so many times."""
        if not isinstance(every, Integral) or every < 1:
            raise ValueError(f"every must be a whole number from 1 up, not {every!r}.")
        write_series(path, self.times[::every], map(self.function, range(0, len(self.times), every)))

    def estimate_error(self) -> np.ndarray:
        """For each output, its largest error against the fine model, over its largest change during the run.

        Errors in space and in time both count. It takes two or three dozen rough solves of the fine problem,
        and warns if those are too few for the run.
        """
        return self._errors()
