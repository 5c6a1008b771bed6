"""Algorithm 4, TerminalWalks: every multi-edge walks at random from both ends until it reaches C.

The sample's weight is 1 / Σ 1/w over the multi-edges of the walk, so a walk's value is its resistance.
Multi-edges inside C are their own walks and never come here. The arguments are those of `coupled_walks`.
"""

import numpy as np

from .support.arrays import Array
from .support.bits import high, low, mix, pack, uniform, value_of
from .support.jit import kernel
from .walk_table import WalkTable, pick, put_sample, put_walk


@kernel
def start_walks(
    table: WalkTable, first: int, ground: int, seed: np.uint64, samples: Array, walks: Array
) -> tuple[int, int]:
    """Start one walk for each multi-edge with an end in F."""
    going = 0
    for row in range(len(table.start) - 1):
        me = first + row
        for i in range(table.start[row], table.start[row + 1]):
            other = table.label[i]
            if other < me:
                edge_seed, resistance = mix(seed, pack(me, other)), table.copies[i] / table.weight[i]
                for copy in range(table.copies[i]):
                    put_walk(walks, going, me, other, table.key[i], mix(edge_seed, copy), resistance, 0)
                    going += 1
    return 0, going


@kernel
def continue_walks(
    table: WalkTable, first: int, ground: int, walks: Array, samples: Array, ended: int, leaving: Array
) -> tuple[int, int]:
    """Walk until both ends are terminals or the walk leaves this partition."""
    left = 0
    for w in range(len(walks)):
        here, other, key, state = low(walks[w, 0]), high(walks[w, 0]), walks[w, 1], walks[w, 2]
        resistance = value_of(walks[w, 3])
        while True:
            if here <= ground:
                if other <= ground:
                    if here != other:
                        put_sample(samples, ended, here, other, 1 / resistance, 1)
                        ended += 1
                    break
                here, other = other, here
            row = np.uint32(here - first)
            if row >= len(table.start) - 1:
                put_walk(leaving, left, here, other, key, state, resistance, 0)
                left += 1
                break
            step = pick(table.tail, table.start[row], table.start[row + 1], uniform(state))
            resistance += table.copies[step] / np.float64(table.weight[step])
            here, state = table.label[step], mix(state, 2)
    return ended, left
