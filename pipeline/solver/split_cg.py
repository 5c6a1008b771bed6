"""Conjugate gradients on the split-preconditioned system, with reliable updates. This is the iteration for
large graphs, as it moves a third of the bytes that `cg.py` does, for a few iterations more.

The factor is an approximate inverse W = F⁻ᵀ F⁻¹ of L. So A = F⁻¹ L F⁻ᵀ is symmetric and near the identity, and L x = b
is solved by plain conjugate gradients on A:

    y = F⁻¹ (b − L x)                        the true residual, split
    repeat
        p = y + β p                          the direction
        t = A p
        α = ⟨p, y⟩ / ⟨p, t⟩
        d += α p                             the change of Fᵀ x
        y −= α t
        β = −⟨y, t⟩ / ⟨p, t⟩                 which makes the next p conjugate to this one
    until y has fallen as far as its precision can be trusted
    x += F⁻ᵀ d;  d = 0;  go to the top, and keep p

Three things differ from the textbook, and all save traffic with the disk.

- An iteration is a single pass over the vectors and the chain. The step with α waits for the start of the next pass,
  and ⟨y, t⟩ after the step follows from sums that this pass has. Every second pass leaves p and d on the disk, and
  finds the same t, α and β from y alone: `split_system.py` says how.
- y, p, t and d are kept in 16 bits, so y drifts from the true residual. Each *cycle* of iterations therefore ends
  with a reliable update (Clark et al., arXiv:0911.3191): x gets its change, and y is set anew from b − L x, which is
  found in float64. This β, Hestenes and Stiefel's, tolerates that change of y. The usual ratio of ⟨y, y⟩ to its last
  value does not.
- A block's columns share the passes and nothing else. Each has its own α and β, and decides alone when its cycle ends.
  It then waits until the others have ended theirs, which changes no bit of its result.

`SplitSystem` does the passes, and `CycleStopping` the deciding.
"""

from typing import NamedTuple

import numpy as np

from ..operators.precision import INT16
from ..stages.support.arrays import Array
from .checkpoints import Checkpoints
from .cycles import CycleStopping
from .split_system import InnerProducts, SplitSystem
from .stopping import Measures

# The sum that gives the next ⟨y, y⟩ may be off by this share of the present one, which is ten roundings of float32.
_CANCELLATION = 10 * INT16.rounding


class _LastStep(NamedTuple):
    """How each column's cycle ended: with a step α that is not yet taken, and the β of the direction after it."""

    alpha: Array
    beta: Array


def split_conjugate_gradients(system: SplitSystem, stopping: CycleStopping, checkpoints: Checkpoints) -> None:
    """Improve `system.x`, which starts at zero, until `stopping` ends every column."""
    if saved := checkpoints.restore({"x": system.x, "p": system.p}, stopping):
        beta = saved["beta"]
        unfinished = stopping.unfinished(system.true_residual(), system.correction_peaks)
    else:
        beta = np.zeros(system.width)
        residual = system.residual_of_zero()
        unfinished = stopping.begin(residual.norm, residual.energy)
    while unfinished.any():
        alpha, beta = _cycle(system, stopping, unfinished, beta)
        residual = system.reliable_update(alpha, unfinished, checkpoints)
        # Save before judging the residual, which may take half a pass, and which a resumed run can do again.
        checkpoints.commit(stopping, {"beta": beta})
        unfinished = stopping.unfinished(residual, system.correction_peaks)


def _cycle(system: SplitSystem, stopping: CycleStopping, columns: Array, beta: Array) -> _LastStep:
    """Iterate on some `columns` until each wants its true residual. `beta` makes their first directions."""
    # The α of the step that each column has yet to take.
    pending_step = np.zeros(system.width)
    iterating = columns
    while iterating.any():
        sums = system.iterate(pending_step, beta, iterating)
        pending_step = np.where(iterating, 0.0, pending_step)

        alpha = sums.p_y / sums.p_t
        # A column that breaks down ends its cycle here, with no step pending.
        iterating = stopping.without_breakdowns(iterating, alpha, sums.p_t / sums.y_y)
        pending_step = np.where(iterating, alpha, pending_step)
        stopping.note_step(iterating, alpha, beta, energy_gained=alpha * sums.p_y)

        # ⟨y, t⟩ after the step. Where rounding makes β negative, the last direction is of no use.
        y_t = sums.y_t - alpha * sums.t_t
        beta = np.where(iterating, np.fmax(-y_t / sums.p_t, 0), beta)
        iterating = stopping.still_in_cycle(iterating, _estimate(sums, alpha))
    return _LastStep(pending_step, beta)


def _estimate(sums: InnerProducts, alpha: Array) -> Measures:
    """Estimate what a true residual would show after the step `alpha`.

    The residual r = F y and the correction W r = F⁻ᵀ y are not at hand. But the pass has seen the potentials and the
    currents of its own product, and the new y is a vector of the same kind, only shorter. An energy that is lost in
    rounding is given as 0.
    """
    energy_after = sums.y_y - 2 * alpha * sums.y_t + alpha**2 * sums.t_t
    energy_after[~(energy_after > _CANCELLATION * sums.y_y)] = 0
    return Measures(
        norm=np.sqrt(sums.squares_per_energy * energy_after),
        energy=energy_after,
        correction_peak=sums.potential_peak * np.sqrt(energy_after / sums.y_y),
        solution_peak=alpha * sums.potential_peak,
    )
