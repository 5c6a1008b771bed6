"""The disk that a store and its build take. The rates were measured on grids, rasters, rocks, meshes and networks."""

import math
from typing import NamedTuple

from ..ingest.survey import Survey
from ..options import ChainOptions


class _Fill(NamedTuple):
    """In bytes for each edge: the sampled `levels`, and what the `rounds` hand on to each other."""

    levels: float
    rounds: float


# With ample memory, and with short. A flat graph's levels fill in little, and small partitions add little to that.
_FLAT_FILLS = _Fill(levels=11, rounds=4), _Fill(levels=11, rounds=8)
_OTHER_FILLS = _Fill(levels=17, rounds=7), _Fill(levels=23, rounds=12)
# Ingest has its lines as records, and sorted by both ends, in so many bytes for each edge.
# They go to the disk unless they fit in half of the arena.
_SPILLED_INGEST = 34
_RECORDS = 48
# Up to this mean degree, exact levels take most vertices. For each edge they keep so many weights and neighbours.
_EXACT_DEGREE = 5.5
_EXACT_WEIGHTS = 3.2
_EXACT_NEIGHBOURS = 1.5
# A flat graph whose ids compress badly gets a new order. While it moves, each edge has so many further neighbours.
_MOVING_NEIGHBOURS = 4
# No graph takes more than this for each edge, unless it fills in badly.
MOST_BYTES_AN_EDGE = 100


class StoreBytes(NamedTuple):
    """The bytes of the graph's `rows`, of one `chain` beside them, and at the peak while `building` that."""

    rows: int
    chain: int
    building: int


def has_exact_levels(survey: Survey) -> bool:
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
    """Between the fill with ample memory, at a `shortness` of 0, and that with short memory, at 1."""
    ample, short = _FLAT_FILLS if survey.is_flat else _OTHER_FILLS
    return _Fill(
        levels=ample.levels + shortness * (short.levels - ample.levels),
        rounds=ample.rounds + shortness * (short.rounds - ample.rounds),
    )


def _growth(survey: Survey, options: ChainOptions) -> float:
    """More copies make denser levels. Those that are all kept also make many more levels."""
    copies = options.split_copies(survey.vertices, survey.edges, survey.decades)
    return copies / 2 if options.keep_copies == "all" else max(1.0, copies / 3) ** 0.6
