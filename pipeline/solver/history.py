"""How far the columns of a block have come, over all the runs that it takes."""

import math
import time
from collections.abc import Callable

import numpy as np

from ..stages.support.arrays import Array
from .goal import DEFAULT_RTOL

# The rate at which the residual falls is measured over this many of the last iterations. The first ones gain far more.
_RECENT = 5
# Before there are that many, it is taken to fall by this factor in each.
_USUAL_GAIN = 3.0
# The estimated error meets its bound about this many iterations after the residual does.
_FOR_THE_ERROR = 1.5
# Judging x and writing it take as long as this many iterations.
_FINISHING = 2.5
# On a large graph, a true residual and a checkpoint follow each cycle of iterations. With them, the iterations take
# this many times as long.
_WITH_ENDS_OF_CYCLES = 1.4


class History:
    """Counts a block's iterations, and reports its progress.

    `iterations` has each column's count. `curve` has the relative residuals of the first column only, which is enough
    for a plot.

    After each iteration, `report` gets the highest count, the worst residual, and the estimated fraction of the work
    that is done, which is None at first. That fraction is one of time, by the `clock`, since loading the block can take
    as long as many iterations. `cycle_length` is the usual number of iterations between two true residuals in the split
    form, and otherwise 0.

    A checkpoint has only `iterations` and `curve`. `Stopping.state` saves them, and `resume` takes them back.
    """

    def __init__(
        self,
        width: int,
        report: Callable[[int, float, float | None], None] | None = None,
        clock: Callable[[], float] = time.monotonic,
        cycle_length: int = 0,
    ) -> None:
        self.iterations = np.zeros(width, np.int64)
        self.curve: list[float] = []
        self._report = report
        self._clock = clock
        self._cycle_length = cycle_length
        self._began = clock()
        # After each iteration, the worst residual and the time.
        self._worst: list[float] = []
        self._times: list[float] = []

    def resume(self, iterations: Array, curve: list[float]) -> None:
        """Take over the counts and the curve from a checkpoint."""
        self.iterations[:] = iterations
        self.curve = curve

    def count_iteration(self, columns: Array, relative: Array, rtol: float | None) -> None:
        """Count an iteration of the `columns` in a mask, which left these `relative` residuals, and report it."""
        self.iterations += columns
        if columns[0]:
            self.curve.append(float(relative[0]))
        if self._report and 0 < (worst := float(relative[columns].max(initial=0))) < math.inf:
            self._worst.append(worst)
            self._times.append(self._clock())
            self._report(int(self.iterations.max()), worst, self._share_done(rtol))

    def _share_done(self, rtol: float | None) -> float | None:
        """Estimate the fraction of the block's time that has passed. It is None until an iteration can be timed."""
        # Time is averaged over twice as many iterations, since every sixth may have a true residual and a checkpoint.
        recent = self._times[-1 - 2 * _RECENT :]
        if len(recent) < 3 or recent[-1] == recent[0]:
            return None
        one_iteration = (recent[-1] - recent[0]) / (len(recent) - 1)
        if len(recent) <= self._cycle_length:
            one_iteration *= _WITH_ENDS_OF_CYCLES
        elapsed = recent[-1] - self._began
        return elapsed / (elapsed + one_iteration * (self._iterations_left(rtol) + _FINISHING))

    def _iterations_left(self, rtol: float | None) -> float:
        """Estimate the iterations that are left. Without an `rtol`, the default tolerance is assumed."""
        gain = math.log(_USUAL_GAIN)
        if len(self._worst) > _RECENT:
            recent_gain = math.log(self._worst[-1 - _RECENT] / self._worst[-1]) / _RECENT
            # A residual that stalls for a while says little, so the mean rate bounds the recent one.
            mean_gain = math.log(self._worst[0] / min(self._worst)) / (len(self._worst) - 1)
            gain = max(recent_gain, mean_gain / 2, 1e-3)
        return max(math.log(self._worst[-1] / (rtol or DEFAULT_RTOL)) / gain + _FOR_THE_ERROR, 0.0)
