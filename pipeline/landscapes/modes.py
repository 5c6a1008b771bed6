"""The four modes, as trials on circuits. Trials whose active regions are the same share a graph and its solves."""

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
_TABLE_RTOL, _GROUNDED = 1e-11, 1e-6
NO_RESULT = -1.0


class Group(NamedTuple):
    """Trials as rows of indices into the focal ids: two for a pair, else one. The `regions` are merged for them."""

    regions: tuple[int, ...]
    trials: Array


class Solved(NamedTuple):
    """For each trial: its result, whether it has maps, its potentials, and its row at 0 volts, or −1.

    `ends` has the rows of a pair. `outcomes` are those of all solves.
    """

    result: Array
    mapped: Array
    potentials: Differences
    reference: Array
    outcomes: list[Outcome]
    ends: Array | None = None


def groups_of(focal: Focal, regions: Array, pairwise: bool) -> list[Group]:
    """`regions` marks the ids of several cells. The others leave the graph as it is."""
    if pairwise:
        trials = np.argwhere(np.triu(focal.wanted))
        keys, group = np.unique(np.sort(np.where(regions[trials], trials, -1), axis=1), axis=0, return_inverse=True)
        merged = [tuple(key[key >= 0].tolist()) for key in keys]
    else:
        own = np.flatnonzero(np.any(focal.wanted, axis=1))
        trials, active = own[:, None], focal.wanted[own] & regions
        active[np.arange(len(own)), own] = regions[own]
        keys, group = np.unique(active, axis=0, return_inverse=True)
        merged = [tuple(np.flatnonzero(key).tolist()) for key in keys]
    order = np.argsort(group.ravel(), kind="stable")
    return list(map(Group, merged, np.split(trials[order], np.flatnonzero(np.diff(group.ravel()[order])) + 1)))


def pairwise(potentials: Potentials, node: Array, trials: Array) -> Solved:
    """`node` has each focal id's row, or −1. One ampere enters at the second of a pair."""
    ends, solver = node[trials[:, ::-1]], DipoleSolver(potentials)
    present = ends.min(axis=1) >= 0
    resistance, differences = solver.between(np.where(present[:, None], ends, 0))
    resistance[~present | np.isinf(resistance)] = NO_RESULT
    outcomes = _both(solver.judged(int(np.isnan(resistance).sum())), potentials, differences)
    return Solved(resistance, differences.plus != differences.minus, differences, ends[:, 1], outcomes, ends)


def _both(outcomes: list[Outcome], potentials: Potentials, differences: Differences) -> list[Outcome]:
    """Converged only if the currents are too, where any are wanted."""
    currents = judged_currents(potentials, differences) if potentials.frames else outcomes
    return [
        one._replace(converged=one.converged and other.converged) for one, other in zip(outcomes, currents, strict=True)
    ]


def _inject(potentials: Potentials, injections: Injections, probed: Array) -> tuple[Array, Array, list[Outcome]]:
    """Its columns, their potentials at the rows `probed`, and the outcomes of all solves."""
    columns, found = potentials.solve(injections, Entries(probed[None]))
    outcomes = potentials.outcomes
    warn_of_misses(outcomes, potentials.goal, potentials.graph.decades)
    return columns, found, _both(outcomes, potentials, Differences.of(columns))


def _others(potentials: Potentials, node: Array, trials: Array, among: Array) -> Array:
    """For each trial, which of the ids that `among` marks are on other vertices of its component."""
    circuit, own = np.where(node >= 0, potentials.circuit(node.clip(0)), -2), trials[:, 0]
    return among[own] & (circuit == circuit[own, None]) & (node != node[own, None]) & (node[own, None] >= 0)


def _injections(node: Array, amperes: Array) -> Injections:
    """From a table of trials and ids."""
    trial, which = np.nonzero(amperes)
    return Injections(len(amperes), node[which], trial, amperes[trial, which])


def all_to_one(potentials: Potentials, node: Array, trials: Array, focal: Focal, everyone: bool) -> Solved:
    """With `everyone`, the ids that are no partners inject one ampere."""
    own, every = trials[:, 0], np.arange(len(trials))
    amperes = np.where(focal.wanted[own], focal.strength, 1.0 * everyone)
    amperes *= _others(potentials, node, trials, np.ones_like(focal.wanted))
    flows = amperes.any(axis=1)
    amperes[every, own] = -amperes.sum(axis=1)
    columns, _, outcomes = _inject(potentials, _injections(node, amperes), node[:0])
    return Solved(np.where(flows, 0, NO_RESULT), every >= 0, Differences.of(columns), node[own], outcomes)


def one_to_all(potentials: Potentials, node: Array, trials: Array, focal: Focal) -> Solved:
    """The potentials among all terminals tell what each grounded partner must draw."""
    own, grounded = trials[:, 0], _others(potentials, node, trials, focal.wanted)
    grounded &= focal.strength[own, None] != 0
    terminals, index = np.unique(node.clip(0), return_inverse=True)
    between = Injections.between(terminals, terminals[DipoleSolver(potentials).references(terminals)])
    # These solves are judged by what they lead to.
    table = potentials.without_frames().solve(between, Entries(terminals[None]), _TABLE_RTOL)[1]
    amperes = np.zeros(grounded.shape)
    for trial in np.flatnonzero(grounded.any(axis=1)):
        partners = np.flatnonzero(grounded[trial])[np.unique(index[grounded[trial]], return_index=True)[1]]
        at, source = index[partners], index[own[trial]]
        # Potentials against the source, of currents that come from it.
        against = table[np.ix_(at, at)] - table[at, source, None] - table[source, at] + table[source, source]
        share = np.linalg.lstsq(against, np.ones(len(at)), rcond=0)[0]
        amperes[trial, partners], amperes[trial, own[trial]] = -share / share.sum(), 1
    amperes *= focal.strength[own, None]
    columns, found, outcomes = _inject(potentials, _injections(node, amperes), node.clip(0))
    reference, flows = np.abs(amperes * grounded).argmax(axis=1), grounded.any(axis=1)
    found = found - found[np.arange(len(own)), reference, None]
    voltage = found[np.arange(len(own)), own]
    if (missed := flows & ~(np.abs(found * grounded).max(axis=1) <= _GROUNDED * np.abs(voltage))).any():
        warn(
            "not-converged",
            f"one-to-all did not converge for id {focal.ids[own[missed]][0]}: rounding keeps its partners from 0 volts",
        )
        outcomes = [o._replace(converged=o.converged and at not in columns[missed]) for at, o in enumerate(outcomes)]
    result = np.divide(voltage, focal.strength[own], out=np.full(len(own), NO_RESULT), where=flows)
    return Solved(result, own >= 0, Differences.of(columns), np.where(flows, node[reference], -1), outcomes)


def advanced(potentials: Potentials, rows: Array, amperes: Array) -> Solved:
    """A component without a ground takes no current."""
    grounded = potentials.circuit(rows) < 0
    injections = Injections(1, rows, np.zeros(len(rows), np.int64), amperes).only(grounded)
    columns, _, outcomes = _inject(potentials, injections, rows[:0])
    return Solved(np.zeros(1), np.ones(1, bool), Differences.of(columns), np.full(1, -1), outcomes)
