"""How far the columns of a block have come, over all the runs that it takes."""

import math
import time
from collections.abc import Callable

import numpy as np

from ..stages.support.arrays import Array

# The rate at which the residual falls is that of so many of the last iterations. The first ones gain far more.
_RECENT = 5
# Before there are that many, it is taken to fall by this factor in each.
_USUAL_GAIN = 3.0
# The error's estimate takes about so many iterations more than the residual. Judging x and writing it take as
# long as that many.
_FOR_THE_ERROR = 1.5
_FINISHING = 2.5
# On a large graph, a true residual and a checkpoint follow each cycle of iterations. With them, the iterations take
# this many times as long.
_WITH_ENDS_OF_CYCLES = 1.4


class History:
    """Each column's `iterations`, and the `curve` of the first column's relative residuals, which is enough for a plot.

    After each iteration, `report` gets their number, the worst residual, and the share of the work that is done.
    That share goes by the `clock`, as loading the block can take as long as many iterations. It is None at first.
    An iteration with a `cycle_length` stops for a true residual after about so many steps.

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
        """Go on from where another process was."""
        self.iterations[:] = iterations
        self.curve = curve

    def count_iteration(self, columns: Array, relative: Array, rtol: float | None) -> None:
        """Some `columns` have made an iteration, which left these `relative` residuals."""
        self.iterations += columns
        if columns[0]:
            self.curve.append(float(relative[0]))
        if self._report and 0 < (worst := float(relative[columns].max(initial=0))) < math.inf:
            self._worst.append(worst)
            self._times.append(self._clock())
            self._report(int(self.iterations.max()), worst, self._share_done(rtol))

    def _share_done(self, rtol: float | None) -> float | None:
        # Twice as many, since every sixth iteration may have a true residual and a checkpoint.
        recent = self._times[-1 - 2 * _RECENT :]
        if len(recent) < 3 or recent[-1] == recent[0]:
            return None
        one_iteration = (recent[-1] - recent[0]) / (len(recent) - 1)
        if len(recent) <= self._cycle_length:
            one_iteration *= _WITH_ENDS_OF_CYCLES
        elapsed = recent[-1] - self._began
        return elapsed / (elapsed + one_iteration * (self._iterations_left(rtol) + _FINISHING))

    def _iterations_left(self, rtol: float | None) -> float:
        """A guess at the iterations that are left. Without an `rtol`, the residual is to fall as far as by default."""
        gain = math.log(_USUAL_GAIN)
        if len(self._worst) > _RECENT:
            recent_gain = math.log(self._worst[-1 - _RECENT] / self._worst[-1]) / _RECENT
            # A residual that stalls for a while says little, so the mean rate bounds the recent one.
            mean_gain = math.log(self._worst[0] / min(self._worst)) / (len(self._worst) - 1)
            gain = max(recent_gain, mean_gain / 2, 1e-3)
        return max(math.log(self._worst[-1] / (rtol or 1e-8)) / gain + _FOR_THE_ERROR, 0.0)
