"""The task `logdet`: the logarithm of the determinant, with its standard error. See docs/statistics.md.

A component without a ground makes the matrix singular, so one of its vertices is left out, which is called its *root*.
The determinant does not depend on which vertex that is.
"""

import contextlib
import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..doubts import warn
from ..errors import InputError, SchurwalkError, plural
from ..model.graph import Graph
from ..operators.operators import Operators
from ..operators.precision import FLOAT64
from ..options import Options, PathText, Projections, Seed
from ..outputs.delivery import Delivery
from ..outputs.writers import nulled
from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..session import Session
from ..solver.factorized import Factorized
from ..solver.planning import blocks_of, prepared
from ..solver.quadrature import Probe, pivots_by_segment, run_probes
from ..solver.results import SolveResult
from ..stages.last_level import eliminate_exactly
from ..stages.support.arrays import Array, LevelRows
from ..stages.support.bits import LOGDET, stream
from ..store.manifests import digest
from .base import Done, Setting, Task, Work

# Dense elimination of so many vertices takes about a second.
_MOST_EXACT_VERTICES = 2000
# For estimates of time: the usual number of a probe's Lanczos steps, and the cost of a probe in solves.
_USUAL_STEPS = 8
_SOLVES_A_PROBE = 1.0
_EPSILON = float(np.finfo(np.float64).eps)


class LogDeterminant(NamedTuple):
    """A log-determinant's `value` and its standard `error`, which is infinite if rounding has spoilt the value."""

    value: float
    error: float


@dataclass(frozen=True)
class _SavedProbes:
    """The manifest of the stage `logdet`: the first probes of a `job`, which is a hash of the chain and the seed."""

    job: str
    probes: list[Probe]


class LogdetOptions(Options):
    probes: Projections = 16
    seed: Seed = 0
    out: PathText | None = None


class LogdetTask(LogdetOptions, Task):  # type: ignore[misc]
    suffixes = (".json",)
    inputs = ()

    def check_graph(self, session: Session) -> None:
        _check_graph(session.graph)

    def prepare(self, setting: Setting) -> Work:
        return Work(self._write, solves=_SOLVES_A_PROBE * self.probes)

    def _write(self, session: Session, delivery: Delivery) -> Done:
        found = log_determinant(session.factorized, self)
        if self.out:
            document = {name: nulled(number) for name, number in found._asdict().items()}
            Path(delivery.staged(self.out)).write_bytes(json.dumps(document, indent=1).encode() + b"\n")
        description = f"{found.value:.12g}, with a standard error of {found.error:.2g}"
        no_columns = np.empty(0)
        return Done(description, SolveResult(None, no_columns, no_columns, math.isfinite(found.error), None))


def log_determinant(factorized: Factorized, options: LogdetOptions) -> LogDeterminant:
    """The log-determinant of the users' matrix. It is exact for a small one."""
    graph = factorized.graph
    _check_graph(graph)
    with factorized.workspace.progress.stage("logdet"), np.errstate(all="ignore"):
        if graph.vertices <= _MOST_EXACT_VERTICES:
            found = _exactly(graph, factorized.workspace.arena)
        else:
            found = _estimated(factorized, options)
    if not math.isfinite(found.value + found.error):
        warn("not-converged", "the log-determinant did not converge: rounding in float64 puts it out of reach")
        return LogDeterminant(found.value - _beyond_users_matrix(graph), math.inf)
    return LogDeterminant(found.value - _beyond_users_matrix(graph), found.error)


def _check_graph(graph: Graph) -> None:
    """Refuse a singular matrix that had to be scaled, since its determinant would depend on the choice of roots."""
    given = graph.as_given
    if given.scales and graph.per_vertex.read("share").any():
        raise InputError(
            "logdet leaves out a vertex of a singular matrix, and of this one it matters which. "
            f"Give the Laplacian without its scaling: {graph.recognised}."
        )


def _beyond_users_matrix(graph: Graph) -> float:
    """By how much the log-determinant of the graph's matrix exceeds that of the users'.

    The difference comes from the grounds that stand in for fixed vertices, and from any scaling of rows and columns.
    """
    total = 0.0
    fixed = graph.fixed.read("row") if graph.fixed else np.empty(0, np.int64)
    given = graph.as_given
    for span in graph.spans if graph.fixed or given.scales else ():
        added = np.log(np.abs(given.left(span))) + np.log(np.abs(given.right(span)))
        own = fixed[(fixed >= span.start) & (fixed < span.stop)] - span.start
        added[own] = np.log(graph.per_vertex.read("ground", span.start, span.stop)[own])
        total += float(added.sum())
    return total


def _sum_of_logarithms(pivots: Iterable[Array], scale: float) -> LogDeterminant:
    """Sum the logarithms of the finite pivots of a matrix that was multiplied by `scale`, and bound the rounding."""
    total = 0.0
    magnitude = 0.0
    for pivot in pivots:
        for span in slices(len(pivot)):
            logarithms = np.log(pivot[span][pivot[span] != np.inf]) - math.log(scale)
            total += float(logarithms.sum())
            magnitude += float((1 + np.abs(logarithms)).sum())
    return LogDeterminant(total, _EPSILON * magnitude)


def _exactly(graph: Graph, arena: Arena) -> LogDeterminant:
    """The log-determinant by dense elimination. The ground is treated as one more vertex, with an edge to each row."""
    parts = []
    for (rows, _), span in zip(graph.rows(), graph.spans, strict=True):
        count = span.stop - span.start
        ground = graph.per_vertex.read("ground", span.start, span.stop) if graph.grounded else np.zeros(count)
        ends = rows.start[1:].astype(np.int64)
        neighbour = np.insert(rows.neighbour, ends, graph.vertices)
        weight = np.insert(rows.weight, ends, ground) * graph.scale
        parts.append(LevelRows(rows.start + np.arange(count + 1), neighbour, weight, copies=np.empty(0)))
    eliminated, _ = eliminate_exactly(parts, graph.vertices, arena.allocate)
    has_pivot = np.diff(eliminated.start) > 0
    pivot = np.add.reduceat(eliminated.weight, eliminated.start[:-1][has_pivot])
    found = _sum_of_logarithms([pivot], graph.scale)
    # A weight that has underflowed leaves a further root.
    has_all_pivots = len(pivot) == graph.vertices - np.count_nonzero(graph.per_vertex.read("share"))
    return found if has_all_pivots else found._replace(error=math.inf)


def _estimated(factorized: Factorized, options: LogdetOptions) -> LogDeterminant:
    """Estimate the log-determinant: the chain's pivots give most of it, and random probes estimate the rest."""
    factor = factorized.factor
    is_diagonal = not factor.exact
    if not factorized.trusted or (is_diagonal and len(factor.levels) > 1):
        raise InputError("this store's chain, of format 1, gives no logdet; rebuild it with --fresh (fresh=True)")
    operators = _with_roots(factorized) if is_diagonal else factorized.operators
    probes = _probes(factorized, operators, options)
    from_pivots = _sum_of_logarithms(_all_pivots(operators), factorized.graph.scale)

    values = np.array([probe.value for probe in probes])
    if is_diagonal and not factorized.graph.signed:
        # The preconditioned matrix A then has a unit diagonal. So zᵀ(A − I)z has the mean 0, and subtracting it removes
        # most of the scatter.
        values -= [probe.linear for probe in probes]
    count = len(values)
    if count > 3:
        # The second factor is the standard deviation of Student's t, which makes up for so few values.
        scatter = values.std(ddof=1) * math.sqrt((count - 1) / (count - 3))
    else:
        scatter = max(probe.scatter for probe in probes)
    bias = np.mean([probe.bias for probe in probes])
    error = scatter / math.sqrt(count) + bias + from_pivots.error
    return LogDeterminant(from_pivots.value + float(values.mean()), float(error))


def _all_pivots(operators: Operators) -> Iterator[Array]:
    """Yield all pivots of the factor in pieces, including those of the exact levels."""
    for partition in operators.local:
        if partition.exact_group:
            yield partition.exact_group.pivots.read("pivot")
    for _, pivot in pivots_by_segment(operators):
        yield pivot


def _with_roots(factorized: Factorized) -> Operators:
    """The operators of a diagonal chain, changed so that each floating component has a root.

    The root is the component's vertex with the largest pivot, and gets an infinite pivot instead.
    """
    graph = factorized.graph
    store = factorized.workspace.local().store
    (groups,) = factorized.factor.rounds
    heaviest = store.arena.zeros(len(graph.share), np.float64)
    for group, span in zip(groups, graph.spans, strict=True):
        np.maximum.at(heaviest, graph.per_vertex.read("component", span.start, span.stop), group.pivots.read("pivot"))
    # No pivot is 0, so that marks the components which need no root, or have one by now.
    heaviest[graph.share == 0] = 0
    rooted = []
    for group, span in zip(groups, graph.spans, strict=True):
        pivots = store.arena.adopt(group.pivots.load())
        component = graph.per_vertex.read("component", span.start, span.stop)
        candidates = np.flatnonzero(pivots["pivot"] == heaviest[component])
        components, first = np.unique(component[candidates], return_index=True)
        pivots["pivot"][candidates[first]] = np.inf
        heaviest[components] = 0
        rooted.append(replace(group, pivots=store.save_temporary(pivots)))
    return Operators(graph, replace(factorized.factor, rounds=[rooted]), factorized.operators.jacobi_steps, store.arena)


def _probes(factorized: Factorized, operators: Operators, options: LogdetOptions) -> list[Probe]:
    """The results of all probes, of which the store may have the first ones.

    The others run on this process's threads, and are saved as their blocks finish.
    """
    workspace = factorized.workspace
    store = workspace.store
    progress = workspace.progress
    job = digest([factorized.operators.digest(), options.seed]) if store.folder else ""
    saved = store.read("logdet", _SavedProbes)
    known = dict(enumerate(saved.probes[: options.probes] if saved and saved.job == job else []))
    if known:
        progress.say(f"resuming after {plural(len(known), 'finished probe')}")
        progress.skip_columns(len(known))
    left = range(len(known), options.probes)
    if not left:
        return list(known.values())

    operators, layout = prepared(operators, len(left), workspace.runner.threads, FLOAT64)
    blocks = blocks_of(left, layout.width)
    seed = stream(options.seed, LOGDET)

    def report(block: range, step: int) -> None:
        progress.status(f"logdet: step {step}")
        progress.block_reached(block, step / (step + max(_USUAL_STEPS - step, 2)))

    def run(block: range) -> list[Probe]:
        own = operators.on_threads(layout.threads)
        with np.errstate(all="ignore"):
            return run_probes(own, seed, block, layout.width, layout.resident.iteration, partial(report, block))

    def record(index: int, probes: list[Probe]) -> None:
        known.update(zip(blocks[index], probes, strict=True))
        progress.block_reached(blocks[index], 1.0)
        first_ones: list[Probe] = []
        while len(first_ones) in known:
            first_ones.append(known[len(first_ones)])
        # A store may be read-only, and a manifest cannot hold an infinite number.
        if all(math.isfinite(probe.bias) for probe in first_ones):
            with contextlib.suppress(SchurwalkError):
                store.commit("logdet", _SavedProbes(job, first_ones))

    with progress.solving(len(left)):
        workspace.runner.map("logdet", [partial(run, block) for block in blocks], record, layout.at_once, here=True)
    return [known[number] for number in range(options.probes)]
