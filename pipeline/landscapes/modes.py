"""Circuitscape's four modes, as trials on circuits.

A *trial* is one way of driving the circuit, with its own result and maps:

    pairwise      one ampere flows between a pair of focal ids
    one-to-all    one id is the source, and its partners are grounded
    all-to-one    one id is grounded, and its partners are sources
    advanced      the only trial has the sources and grounds that the job lists

An id of several cells is a *region*, which is one vertex only in the trials in which it takes part. Trials with the
same regions share a graph and its solves. Throughout, `node` has the row of each focal id in that graph, or −1.
"""

from typing import NamedTuple

import numpy as np

from ..circuits.currents import judged_currents
from ..circuits.dipoles import DipoleSolver
from ..circuits.potentials import Differences, Entries, Injections, Potentials
from ..doubts import warn
from ..solver.goal import Outcome
from ..solver.results import warn_of_misses
from ..stages.support.arrays import Array
from .focal import Focal

# One-to-all inverts a table of potentials, which magnifies their errors.
_TABLE_RTOL = 1e-11
# A partner counts as grounded if its voltage is at most this fraction of the source's.
_GROUNDED = 1e-6
# The result of a trial in which no current can flow.
NO_RESULT = -1.0


class Group(NamedTuple):
    """The `trials` that share a graph, in which the `regions` are merged. Both hold indices into the focal ids.

    Each trial is a row of `trials`. It has two indices in pairwise mode, one in one-to-all and all-to-one, and none in
    advanced mode.
    """

    regions: tuple[int, ...]
    trials: Array


class Solved(NamedTuple):
    """What was found for a group. All fields but `outcomes` have an entry for each trial."""

    # The trial's entry in the table of resistances, or NO_RESULT.
    result: Array
    # Whether the trial has maps.
    mapped: Array
    potentials: Differences
    # The row that is at 0 volts, or −1.
    reference: Array
    # The outcomes of all the group's solves.
    outcomes: list[Outcome]
    # In pairwise mode, the rows at which the current enters and leaves.
    ends: Array | None = None


def groups_of(focal: Focal, regions: Array, pairwise: bool) -> list[Group]:
    """A job's trials, grouped by the regions that they merge. `regions` marks the ids that have several cells."""
    if pairwise:
        trials = np.argwhere(np.triu(focal.wanted))
        merged, group = _regions_of_pairs(trials, regions)
    else:
        trials = np.flatnonzero(np.any(focal.wanted, axis=1))[:, None]
        merged, group = _regions_of_single_ids(trials[:, 0], regions, focal.wanted)
    order = np.argsort(group, kind="stable")
    starts = np.flatnonzero(np.diff(group[order])) + 1
    # Without any trial there is no group, but np.split still gives one piece.
    return [Group(own, piece) for own, piece in zip(merged, np.split(trials[order], starts), strict=False)]


def _regions_of_pairs(pairs: Array, regions: Array) -> tuple[list[tuple[int, ...]], Array]:
    """The distinct sets of regions that the `pairs` merge, and for each pair the index of its set."""
    # An id of a single cell becomes −1, because it does not change the graph.
    active = np.sort(np.where(regions[pairs], pairs, -1), axis=1)
    keys, group = np.unique(active, axis=0, return_inverse=True)
    return [tuple(key[key >= 0].tolist()) for key in keys], group.ravel()


def _regions_of_single_ids(own: Array, regions: Array, wanted: Array) -> tuple[list[tuple[int, ...]], Array]:
    """As `_regions_of_pairs`, for trials in which one of the ids `own` takes part with all its partners."""
    active = wanted[own] & regions
    active[np.arange(len(own)), own] = regions[own]
    keys, group = np.unique(active, axis=0, return_inverse=True)
    return [tuple(np.flatnonzero(key).tolist()) for key in keys], group.ravel()


def pairwise(potentials: Potentials, node: Array, trials: Array) -> Solved:
    """Find the resistance of each pair. One ampere enters at its second id, and its first is at 0 volts."""
    ends = node[trials[:, ::-1]]
    solver = DipoleSolver(potentials)
    present = ends.min(axis=1) >= 0
    resistance, differences = solver.between(np.where(present[:, None], ends, 0))
    resistance[~present | np.isinf(resistance)] = NO_RESULT
    uncertain = int(np.isnan(resistance).sum())
    outcomes = _judged_with_currents(solver.judged(uncertain), potentials, differences)
    return Solved(
        result=resistance,
        mapped=differences.plus != differences.minus,
        potentials=differences,
        reference=ends[:, 1],
        outcomes=outcomes,
        ends=ends,
    )


def all_to_one(potentials: Potentials, node: Array, trials: Array, focal: Focal, everyone: bool) -> Solved:
    """Solve the trials in which one id is grounded, and its partners inject their strengths.

    With `everyone`, the ids that are not its partners inject one ampere each. A trial's result is 0 if any current
    flows, and otherwise NO_RESULT.
    """
    own = trials[:, 0]
    amperes = np.where(focal.wanted[own], focal.strength, 1.0 if everyone else 0.0)
    amperes[~_reachable(potentials, node, own)] = 0
    has_current = amperes.any(axis=1)
    amperes[np.arange(len(own)), own] = -amperes.sum(axis=1)
    injected = _inject(potentials, _injections(node, amperes), probed=node[:0])
    return Solved(
        result=np.where(has_current, 0, NO_RESULT),
        mapped=np.ones(len(own), bool),
        potentials=Differences.of(injected.columns),
        reference=node[own],
        outcomes=injected.outcomes,
    )


def one_to_all(potentials: Potentials, node: Array, trials: Array, focal: Focal) -> Solved:
    """Solve the trials in which one id injects its strength, and its partners are at 0 volts.

    A trial's result is the source's volts per ampere. No grounds are added to the graph, so that all trials can use one
    chain. Instead, each partner draws just the current that keeps it at the same potential as the others.
    """
    own = trials[:, 0]
    every_trial = np.arange(len(own))
    grounded = focal.wanted[own] & _reachable(potentials, node, own)
    grounded &= focal.strength[own, None] != 0
    has_current = grounded.any(axis=1)

    amperes = _levelling_currents(potentials, node, own, grounded)
    amperes *= focal.strength[own, None]
    columns, at_ids, outcomes = _inject(potentials, _injections(node, amperes), probed=node.clip(0))

    # Voltages are taken against the partner that draws the most current.
    reference = np.abs(np.where(grounded, amperes, 0)).argmax(axis=1)
    at_ids = at_ids - at_ids[every_trial, reference, None]
    voltage = at_ids[every_trial, own]

    # A NaN at any id survives the product and fails the comparison, and so counts as a miss.
    worst_partner = np.abs(at_ids * grounded).max(axis=1)
    missed = has_current & ~(worst_partner <= _GROUNDED * np.abs(voltage))
    if missed.any():
        warn(
            "not-converged",
            f"one-to-all did not converge for id {focal.ids[own[missed]][0]}: rounding keeps its partners from 0 volts",
        )
        missed_columns = columns[missed]
        outcomes = [
            outcome._replace(converged=outcome.converged and column not in missed_columns)
            for column, outcome in enumerate(outcomes)
        ]
    return Solved(
        result=np.divide(voltage, focal.strength[own], out=np.full(len(own), NO_RESULT), where=has_current),
        mapped=np.ones(len(own), bool),
        potentials=Differences.of(columns),
        reference=np.where(has_current, node[reference], -1),
        outcomes=outcomes,
    )


def _levelling_currents(potentials: Potentials, node: Array, own: Array, grounded: Array) -> Array:
    """A table of currents by trial and id, under which all `grounded` ids of a trial have the same potential.

    One ampere enters at the trial's `own` id. How it must be split follows from the potentials among all the ids.
    """
    terminals, terminal_of_id = np.unique(node.clip(0), return_inverse=True)
    dipoles = Injections.between(terminals, terminals[DipoleSolver(potentials).references(terminals)])
    # The accuracy of these solves is checked later, by whether the partners end up at one potential.
    _, table = potentials.without_frames().solve(dipoles, Entries(terminals[None]), _TABLE_RTOL)
    amperes = np.zeros(grounded.shape)
    for trial in np.flatnonzero(grounded.any(axis=1)):
        # Of several partners on one vertex, the first draws all its current.
        partners = np.flatnonzero(grounded[trial])
        _, first = np.unique(terminal_of_id[partners], return_index=True)
        partners = partners[first]
        sinks = terminal_of_id[partners]
        source = terminal_of_id[own[trial]]
        # Entry (i, j) is the voltage from the source to sink i when one ampere flows from the source to sink j.
        against = (
            table[np.ix_(sinks, sinks)] - table[sinks, source, None] - table[source, sinks] + table[source, source]
        )
        drawn = np.linalg.lstsq(against, np.ones(len(sinks)), rcond=0)[0]
        amperes[trial, partners] = -drawn / drawn.sum()
        amperes[trial, own[trial]] = 1
    return amperes


def advanced(potentials: Potentials, rows: Array, amperes: Array) -> Solved:
    """Solve the one trial, in which `amperes` enter at `rows`. Sources in a component without a ground are left out."""
    grounded = potentials.circuit(rows) < 0
    injections = Injections(1, rows, np.zeros(len(rows), np.int64), amperes).only(grounded)
    injected = _inject(potentials, injections, probed=rows[:0])
    return Solved(
        result=np.zeros(1),
        mapped=np.ones(1, bool),
        potentials=Differences.of(injected.columns),
        reference=np.full(1, -1),
        outcomes=injected.outcomes,
    )


def _reachable(potentials: Potentials, node: Array, own: Array) -> Array:
    """A table by trial and id: whether the id is connected to the trial's `own` id, but is on another vertex."""
    # An id without a vertex gets −2, as −1 is the circuit of all grounded components.
    circuit = np.where(node >= 0, potentials.circuit(node.clip(0)), -2)
    own_node = node[own, None]
    return (circuit == circuit[own, None]) & (node != own_node) & (own_node >= 0)


def _injections(node: Array, amperes: Array) -> Injections:
    """The right-hand sides, one for each trial, from a table of `amperes` by trial and id."""
    trial, which = np.nonzero(amperes)
    return Injections(len(amperes), node[which], trial, amperes[trial, which])


class _Injected(NamedTuple):
    """Each trial's column index in the `Potentials`, its potentials at the probed rows, and all solves' outcomes."""

    columns: Array
    at_probed: Array
    outcomes: list[Outcome]


def _inject(potentials: Potentials, injections: Injections, probed: Array) -> _Injected:
    """Solve for some injections, read the potentials at the rows `probed`, and warn of solves that fall short."""
    columns, at_probed = potentials.solve(injections, Entries(probed[None]))
    outcomes = potentials.outcomes
    warn_of_misses(outcomes, potentials.goal, potentials.graph.decades)
    return _Injected(columns, at_probed, _judged_with_currents(outcomes, potentials, Differences.of(columns)))


def _judged_with_currents(outcomes: list[Outcome], potentials: Potentials, differences: Differences) -> list[Outcome]:
    """If maps are wanted, mark as not converged each of the `outcomes` whose currents are not accurate enough."""
    of_currents = judged_currents(potentials, differences) if potentials.frames else outcomes
    return [
        outcome._replace(converged=outcome.converged and other.converged)
        for outcome, other in zip(outcomes, of_currents, strict=True)
    ]
