"""Chain assembly: number the vertices in elimination order, so that each F is a range."""

import numpy as np

from .support.arrays import Allocate, Array, EliminatedRows, FactorRows
from .support.jit import kernel


@kernel
def lift_positions(label: Array, later: Array, offset: int, position: Array) -> None:
    """Positions of a level's vertices from those of the next level, `later`. F starts at `offset`."""
    ground = len(later)
    for v in range(len(position)):
        position[v] = later[label[v]] if label[v] < ground else offset + label[v] - ground - 1


def factor_rows(
    rows: EliminatedRows, later: Array, offset: int, exact: bool, allocate: Allocate
) -> tuple[FactorRows, Array]:
    """Renumber F's rows, and return them with X⁻¹, where X is the row sums of L_FF (0 where X is 0).

    Rows of the `exact` last level point only at later rows, so all their edges count as outer.
    """
    count, ground = len(rows.start) - 1, len(later)
    inner = 0 if exact else np.count_nonzero(rows.label > ground)
    outer = np.count_nonzero(rows.label != ground) - inner
    sizes = count + 1, outer, outer, count + 1, inner, inner
    kinds = (np.uint32, np.uint32, np.float32) * 2
    factor = FactorRows(*(allocate(size, kind) for size, kind in zip(sizes, kinds, strict=True)))
    inverse = allocate(count, np.float64)
    _renumber(rows, later, offset, exact, factor, inverse)
    return factor, inverse


@kernel
def _renumber(rows: EliminatedRows, later: Array, offset: int, exact: bool, factor: FactorRows, inverse: Array) -> None:
    ground = len(later)
    outer = inner = np.uint32(0)
    factor.outer_start[0] = factor.inner_start[0] = 0
    for row in range(len(inverse)):
        # Summing the stored float32 weights in float64 keeps constants exact in a float64 solve.
        pivot = 0.0
        for i in range(rows.start[row], rows.start[row + 1]):
            label, weight = rows.label[i], rows.weight[i]
            if label > ground and not exact:
                factor.inner[inner], factor.inner_weight[inner] = offset + label - ground - 1, weight
                inner = np.uint32(inner + 1)
                continue
            pivot += weight
            if label != ground:
                factor.outer[outer] = later[label] if label < ground else offset + label - ground - 1
                factor.outer_weight[outer] = weight
                outer = np.uint32(outer + 1)
        inverse[row] = 1 / pivot if pivot > 0 else 0.0
        factor.outer_start[row + 1], factor.inner_start[row + 1] = outer, inner


@kernel
def ground_cut_pieces(
    start: Array,
    weight: Array,
    ground: Array,
    scale: float,
    position: Array,
    component: Array,
    may_float: Array,
    inverse: Array,
) -> int:
    """Give a pivot to each piece that sampling has cut off, in one partition of the input; count them.

    A zero pivot ends a component of the sampled chain, and only one per component without a ground is
    right. Any other would hide part of the solution from the iteration, so it is tied to the ground by its
    vertex's weighted degree. `may_float` is used up.
    """
    repaired = 0
    for row in range(len(start) - 1):
        if inverse[position[row]] == 0:
            if may_float[component[row]]:
                may_float[component[row]] = False
                continue
            degree = abs(ground[row]) if len(ground) else 0.0
            for i in range(start[row], start[row + 1]):
                degree += weight[i]
            inverse[position[row]] = 1 / (degree * scale)
            repaired += 1
    return repaired
