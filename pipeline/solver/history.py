"""How far the columns of a block have come, over all the runs that it takes."""

import datetime
import math
import time
from collections.abc import Callable

import numpy as np

from ..stages.support.arrays import Array

# Until the residual has fallen this far, its rate says little of the time that is left.
_FIRST_GAIN = 0.5


class History:
    """Each column's `iterations`, and the `curve` of the first column's relative residuals, which is enough for a plot.

    `report` is told of each iteration.
    """

    def __init__(self, width: int, report: Callable[[str], None] | None = None) -> None:
        self.iterations = np.zeros(width, np.int64)
        self.curve: list[float] = []
        self._report = report
        self._began = time.monotonic()
        self._first_residual = 1.0

    def resume(self, iterations: Array, curve: list[float]) -> None:
        """Go on from where another process was."""
        self.iterations[:] = iterations
        self.curve = curve
        self._first_residual = min([1.0, *curve])

    def count_iteration(self, columns: Array, relative: Array, rtol: float | None) -> None:
        """Some `columns` have made an iteration, which left these `relative` residuals."""
        self.iterations += columns
        if columns[0]:
            self.curve.append(float(relative[0]))
        if self._report and 0 < (worst := relative[columns].max(initial=0)) < math.inf:
            self._report(
                f"solve: iteration {self.iterations.max()}, residual {worst:.1e}{self._time_left(worst, rtol)}"
            )

    def _time_left(self, residual: float, rtol: float | None) -> str:
        if not rtol or not rtol < residual < _FIRST_GAIN * self._first_residual:
            return ""
        gained = math.log(self._first_residual / residual)
        still_to_gain = math.log(residual / rtol)
        seconds = (time.monotonic() - self._began) * still_to_gain / gained
        return f", about {datetime.timedelta(seconds=round(seconds))} left for this block"
