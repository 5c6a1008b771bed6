"""Conjugate gradients on the split-preconditioned system, with reliable updates.

The factor is an approximate inverse W = F⁻ᵀ F⁻¹ of L. So A = F⁻¹ L F⁻ᵀ is symmetric and near the identity, and L x = b
is solved by plain conjugate gradients on A:

    y = F⁻¹ (b − L x)                        the true residual, split
    repeat
        p = y + β p                          the direction
        t = A p
        α = ⟨p, y⟩ / ⟨p, t⟩
        d += α p                             the change of Fᵀ x
        y −= α t
        β = ⟨y, y⟩ / (⟨y, y⟩ before the step)
    until y has fallen as far as its precision can be trusted
    x += F⁻ᵀ d;  d = 0;  go to the top, and keep p

Three things differ from the textbook, and all save traffic with the disk.

- An iteration is a single pass over the vectors and the chain. The step with α waits for the start of the next pass,
  and ⟨y, y⟩ after the step follows from sums that this pass has.
- y, p, t and d have only 32 or 16 bits, so y drifts from the true residual. Each *cycle* of iterations therefore ends
  with a reliable update (Clark et al., arXiv:0911.3191): x and its residual are brought up to date in float64.
- A block's columns share the passes and nothing else. Each has its own α and β, and decides alone when its cycle ends.
  It then waits, without the change of a bit, until the others have ended theirs.

`SplitSystem` does the passes, and `Stopping` the deciding.
"""

from typing import NamedTuple

import numpy as np

from ..stages.support.arrays import Array
from .checkpoints import Checkpoints
from .split_system import InnerProducts, SplitSystem
from .stopping import Estimate, Stopping

# Rounding leaves this share of ⟨y, y⟩ in the sum that gives its next value.
_CANCELLATION = 1e-14
# If the true ⟨y, y⟩ is this many times the iteration's own, p belongs to another residual, and is dropped.
_LOST_TRACK = 4


class CycleEnd(NamedTuple):
    """Each column's last iteration of a cycle: its step α, which is not yet taken, and ⟨y, y⟩ before and after that."""

    alpha: Array
    energy_before: Array
    energy_after: Array


def conjugate_gradients(system: SplitSystem, stopping: Stopping, checkpoints: Checkpoints) -> None:
    """Improve `system.x`, which starts at zero, until `stopping` ends every column."""
    resumed = checkpoints.restore(system.x, system.p, stopping.state)
    if resumed is None:
        residual = system.residual_of_zero()
        unfinished = stopping.begin(residual)
        beta = np.zeros(system.width)
    else:
        residual = system.true_residual()
        unfinished = stopping.unfinished(residual, system.correction_peaks)
        beta = resumed
    while unfinished.any():
        end = _cycle(system, stopping, unfinished, beta)
        residual = system.reliable_update(end.alpha, unfinished, checkpoints)
        on_track = residual.energy < _LOST_TRACK * end.energy_after
        beta = np.where(on_track, residual.energy / end.energy_before, 0.0)
        checkpoints.commit(system.p, stopping.state, beta)
        unfinished = stopping.unfinished(residual, system.correction_peaks)


def _cycle(system: SplitSystem, stopping: Stopping, columns: Array, beta: Array) -> CycleEnd:
    """Iterate on some `columns` until each wants its true residual. `beta` makes their first directions."""
    end = CycleEnd(*np.zeros((3, system.width)))
    iterating = columns
    while iterating.any():
        sums = system.iterate(end.alpha, beta, iterating)
        alpha = sums.p_y / sums.p_t
        broke_down = iterating & ~(np.isfinite(alpha) & (alpha > 0))
        stopping.note_breakdown(broke_down, sums.p_t, sums.y_y)
        end.alpha[broke_down] = 0
        iterating = iterating & ~broke_down

        energy_after = _energy_after_step(sums, alpha)
        np.copyto(end.alpha, alpha, where=iterating)
        np.copyto(end.energy_before, sums.y_y, where=iterating)
        np.copyto(end.energy_after, energy_after, where=iterating)
        stopping.note_step(iterating, alpha, beta, energy_gained=alpha * sums.p_y)
        beta = energy_after / sums.y_y
        iterating = stopping.still_iterating(iterating, _estimate(sums, alpha, energy_after))
    return end


def _energy_after_step(sums: InnerProducts, alpha: Array) -> Array:
    """⟨y − α t, y − α t⟩, or 0 where that is lost in rounding."""
    energy = sums.y_y - 2 * alpha * sums.y_t + alpha**2 * sums.t_t
    return np.where(energy > _CANCELLATION * sums.y_y, energy, 0.0)


def _estimate(sums: InnerProducts, alpha: Array, energy_after: Array) -> Estimate:
    """What a true residual would show after this step.

    The residual r = F y and the correction W r = F⁻ᵀ y are not at hand. But the pass has seen F t and F⁻ᵀ p, and y is a
    vector of the same kind as t and p, only shorter.
    """
    return Estimate(
        energy=energy_after,
        norm=np.sqrt(sums.current_squares * (energy_after / sums.t_t)),
        correction_peak=sums.potential_peak * np.sqrt(energy_after / sums.y_y),
        step_peak=alpha * sums.potential_peak,
    )
