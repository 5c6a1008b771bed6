"""The vector updates of preconditioned conjugate gradients, on one partition. `solver/cg.py` names the vectors.

The direction p has the preconditioner's precision. Rounding it is harmless, because x and r are both updated in float64
from the rounded p. α and β are one row each, with an entry for each column. Where α is 0, x and r keep every bit.
"""

from ..support.arrays import Array
from ..support.jit import kernel
from ..support.machine import lesser
from .lanes import Lanes, add_product, load, peak, prefetch, row_at, store, where, wide, zero, zero_like

# The rows of the peaks that `step_and_turn` raises.
CORRECTION_PEAK, SOLUTION_PEAK = range(2)
# How many rows ahead the places are fetched.
_AHEAD = 40


@kernel
def reduce_residual(alpha: Array, q: Array, r: Array, out: Array, places: Array, squares: Array, lanes: Lanes) -> None:
    """r −= α q. The new r is also copied to `out[places]`, and its squares are summed."""
    step = load(alpha, 0, lanes)
    total = zero(lanes)
    for row in range(len(r)):
        prefetch(out, row_at(places, lesser(row + _AHEAD, len(r) - 1)), lanes)
        residual = load(r, row, lanes)
        residual = where(step, residual - step * load(q, row, lanes), residual)
        store(r, row, residual)
        store(out, row_at(places, row), residual)
        total = add_product(residual, residual, total)
    store(squares, 0, total)


@kernel
def step_and_turn(
    alpha: Array, beta: Array, z: Array, places: Array, p: Array, x: Array, peaks: Array, lanes: Lanes
) -> None:
    """Take the step x += α p, and then set the next direction, p = `z[places]` + β p.

    β must have p's precision. The two rows of `peaks` are raised to each column's largest |z| and |x|.
    """
    step = load(alpha, 0, lanes)
    kept = load(beta, 0, lanes)
    correction_peak = zero_like(z, lanes)
    solution_peak = load(peaks, SOLUTION_PEAK, lanes)
    for row in range(len(p)):
        prefetch(z, row_at(places, lesser(row + _AHEAD, len(p) - 1)), lanes)
        direction = load(p, row, lanes)
        solution = load(x, row, lanes)
        solution = where(step, add_product(step, direction, solution), solution)
        store(x, row, solution)
        correction = load(z, row_at(places, row), lanes)
        store(p, row, kept * direction + correction)
        correction_peak = peak(correction, correction_peak)
        solution_peak = peak(solution, solution_peak)
    store(peaks, CORRECTION_PEAK, peak(wide(correction_peak), load(peaks, CORRECTION_PEAK, lanes)))
    store(peaks, SOLUTION_PEAK, solution_peak)
