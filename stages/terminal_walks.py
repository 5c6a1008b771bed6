"""Algorithm 4, TerminalWalks: every multi-edge walks at random from both its ends, until each reaches C.

The walk becomes an edge between those two terminals, with the weight 1 / Σ 1/w over the multi-edges that it crossed. So
a walk's value is its resistance. Multi-edges inside C are their own walks, and never come here.

The kernels have the same arguments as those of `coupled_walks.py`, which explains them.
"""

import numpy as np

from .support.arrays import Array
from .support.bits import high, low, mix, pack, uniform, value_of
from .support.jit import kernel
from .support.sorting import pick
from .walk_table import ENDS, KEY, STATE, VALUE, WalkTable, put_sample, put_walk


@kernel
def start_walks(
    table: WalkTable, first: int, ground: int, seed: np.uint64, samples: Array, walks: Array
) -> tuple[int, int]:
    """Start one walk for each multi-edge with an end in F. Returns the number of samples, 0, and that of the walks."""
    going = 0
    for row in range(len(table.start) - 1):
        here = first + row
        for entry in range(table.start[row], table.start[row + 1]):
            other = table.label[entry]
            # F has the highest labels, so this takes each edge once.
            if other < here:
                edge_seed = mix(seed, pack(here, other))
                resistance = table.copies[entry] / table.weight[entry]
                for copy in range(table.copies[entry]):
                    put_walk(walks, going, here, other, table.key[entry], mix(edge_seed, copy), resistance, 0)
                    going += 1
    return 0, going


@kernel
def continue_walks(
    table: WalkTable, first: int, ground: int, walks: Array, samples: Array, sample_count: int, leaving: Array
) -> tuple[int, int]:
    """Walk until both ends are terminals, or until the walk leaves this partition."""
    leaving_count = 0
    for walk in range(len(walks)):
        here = low(walks[walk, ENDS])
        other = high(walks[walk, ENDS])
        key = walks[walk, KEY]
        state = walks[walk, STATE]
        resistance = value_of(walks[walk, VALUE])
        while True:
            if here <= ground:
                if other <= ground:
                    # A walk that comes back to its first terminal would be a loop.
                    if here != other:
                        put_sample(samples, sample_count, here, other, 1 / resistance, 1)
                        sample_count += 1
                    break
                here, other = other, here
            row = np.uint32(here - first)
            if row >= len(table.start) - 1:
                put_walk(leaving, leaving_count, here, other, key, state, resistance, 0)
                leaving_count += 1
                break
            begin = table.start[row]
            step = pick(table.tail, begin, table.start[row + 1], uniform(state) * table.tail[begin])
            resistance += table.copies[step] / np.float64(table.weight[step])
            here = table.label[step]
            state = mix(state, 2)
    return sample_count, leaving_count
