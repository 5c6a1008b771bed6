"""Estimating the disk space for a store and its build.

The rates were measured on grids, rasters, rocks, meshes and networks.
"""

import math
from typing import NamedTuple

from ..ingest.survey import Survey
from ..options import ChainOptions


class _Fill(NamedTuple):
    """Bytes for each edge of the graph: in the sampled `levels`, and in what the `rounds` pass on to each other."""

    levels: float
    rounds: float


# Each pair is the fill with ample memory, and that with short memory. A flat graph's levels fill in little, even with
# the small partitions of a short memory.
_FLAT_FILLS = _Fill(levels=11, rounds=4), _Fill(levels=11, rounds=8)
_OTHER_FILLS = _Fill(levels=17, rounds=7), _Fill(levels=23, rounds=12)
# Ingest holds its lines as records, sorted by both ends. For each edge, they take `_RECORDS` bytes in memory and
# `_SPILLED_INGEST` on disk.
# What does not fit in half of the arena goes to the disk.
_SPILLED_INGEST = 34
_RECORDS = 48
# Up to this mean degree, exact levels eliminate most vertices. The next two numbers are how many weights and neighbours
# they store for each edge.
_EXACT_DEGREE = 5.5
_EXACT_WEIGHTS = 3.2
_EXACT_NEIGHBOURS = 1.5
# A flat graph whose ids compress badly is reordered. Meanwhile, this many more neighbours are stored for each edge.
_MOVING_NEIGHBOURS = 4
# No graph takes more than this for each edge, unless it fills in badly.
MOST_BYTES_AN_EDGE = 100


class StoreBytes(NamedTuple):
    """Bytes on disk: for the graph's `rows`, for each `chain` in addition, and in all at the peak of `building` one."""

    rows: int
    chain: int
    building: int


def has_exact_levels(survey: Survey) -> bool:
    """Whether the graph is so sparse that exact levels will eliminate a large part of it."""
    return 2 * survey.edges <= _EXACT_DEGREE * survey.vertices


def store_bytes(survey: Survey, options: ChainOptions, arena: int) -> StoreBytes:
    """Estimate the disk for a surveyed graph, when it is built with an `arena` of so many bytes."""
    neighbour = survey.neighbour_bytes
    if not survey.local:
        # The sample has only the first vertices, whose numbers are short.
        neighbour = max(neighbour, math.log2(max(survey.vertices, 1)) / 8)
    rows = 2 * (neighbour + survey.weight_bytes)
    spilled = max(1 - arena / 2 / (_RECORDS * max(survey.edges, 1)), 0.0)
    chain = 0.0
    rounds = 0.0
    # Without locality, most graphs stop early, and their chain is only their diagonal.
    if survey.local or not options.stop_early:
        fill = _fill(survey, shortness=spilled)
        growth = _growth(survey, options)
        chain = rows + fill.levels * growth
        if has_exact_levels(survey):
            chain += _EXACT_WEIGHTS * survey.weight_bytes + _EXACT_NEIGHBOURS * neighbour
        rounds = growth * fill.rounds
        if survey.is_flat:
            rounds += _MOVING_NEIGHBOURS * neighbour * (1 + spilled) / 2
    building = rows + max(chain + rounds, spilled * _SPILLED_INGEST)
    return StoreBytes(*(int(rate * survey.edges) for rate in (rows, chain, building)))


def _fill(survey: Survey, shortness: float) -> _Fill:
    """Interpolate between the fill with ample memory, at a `shortness` of 0, and that with short memory, at 1."""
    ample, short = _FLAT_FILLS if survey.is_flat else _OTHER_FILLS
    return _Fill(
        levels=ample.levels + shortness * (short.levels - ample.levels),
        rounds=ample.rounds + shortness * (short.rounds - ample.rounds),
    )


def _growth(survey: Survey, options: ChainOptions) -> float:
    """The factor by which splitting the edges into copies enlarges the measured fill.

    More copies make denser levels. If merged edges keep all their copies, there are also many more levels.
    """
    copies = options.split_copies(survey.vertices, survey.edges, survey.decades)
    return copies / 2 if options.keep_copies == "all" else max(1.0, copies / 3) ** 0.6
