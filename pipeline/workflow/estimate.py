"""The memory, disk and traffic that a workflow will need, estimated from a survey of its graph."""

import math
import shutil
from dataclasses import dataclass
from typing import NamedTuple

from ..errors import plural
from ..factorization.format1 import stored_factor
from ..ingest.survey import Survey
from ..operators.layout import BlockLayout, Sizes, choose_layout
from ..operators.operators import Operators
from ..operators.precision import FLOAT64, Precision, precision_of, precision_with
from ..options import ChainOptions
from ..runtime.budget import ENTRY_BYTES, PROCESS_BYTES, TASK_BYTES, Budget, partition_count, show_bytes
from ..runtime.displays import show_seconds
from ..session import Session
from ..store.folders import LocalFolder
from ..tasks.base import Work
from .disk import StoreBytes, has_exact_levels, store_bytes


class _Rate(NamedTuple):
    """Bytes for each edge and for each vertex."""

    edge: int
    vertex: int


# A whole build in memory, the chain in memory, and what a build out of core moves to and from the disk. They were
# measured on grids, meshes and networks.
_BUILD_IN_MEMORY = _Rate(edge=400, vertex=200)
_CHAIN = _Rate(edge=55, vertex=24)
_MOVED_BY_BUILD = _Rate(edge=300, vertex=100)
# Without locality, the chain is only the matrix and its diagonal.
_DIAGONAL_CHAIN = _Rate(edge=24, vertex=16)
# The share of the vertices that the first round leaves of a 3D mesh. About as many are in the halos.
_COARSE = 0.18
# An iteration reads the later rounds twice, and so this many times the bytes of the chain.
_CHAIN_READINGS = 1.3
# A solve's usual length.
_ITERATIONS = 18
# The heaviest pivot times the largest resistance, on a mesh whose weights are all alike.
_CONTRAST_OF_EVEN_WEIGHTS = 50
# The bytes for each row of a column, beside the iteration's own vectors. The first figure is for b and x. The second is
# for the split form, which has b, and x and p in two checkpoints.
_SOLUTION_BYTES = 16
_CHECKPOINTED_BYTES = 30


@dataclass(frozen=True)
class Plan:
    """What a workflow will need. All sizes are in bytes.

    `memory` is an upper bound, and `budget` is the memory that the run may use. The other sizes are estimates: `store`
    and `results` are what stays on the disk, `disk` is the peak of store, scratch and results together, and `traffic`
    is all that is read and written.

    `block` is the number of right-hand sides that are solved side by side, and `copies` the number into which an edge
    is split. `local` says whether the graph seems to have locality, and `vectors_fit` whether the vectors that a solve
    reads at random fit in memory. `seconds` is an estimate of the time on this machine, without the work that earlier
    runs have done.
    """

    vertices: int
    edges: int
    partitions: int
    workers: int
    budget: int
    memory: int
    store: int
    results: int
    disk: int
    free_disk: int | None
    block: int
    precision: str
    copies: int
    traffic: int
    local: bool
    vectors_fit: bool
    seconds: float = 0.0

    def __str__(self) -> str:
        free = "" if self.free_disk is None else f"; {show_bytes(self.free_disk)} are free"
        workers = plural(self.workers, "worker")
        return (
            f"graph       up to {self.vertices:,} vertices and {self.edges:,} edges\n"
            f"partitions  {self.partitions:,}, on {workers}; {self.copies:,} copies of each edge\n"
            f"solves      blocks of {self.block} right-hand sides, with vectors of {self.precision}\n"
            f"memory      at most {show_bytes(self.memory)}, of a budget of {show_bytes(self.budget)}\n"
            f"disk        about {show_bytes(self.disk)} at the peak{free}\n"
            f"            then {show_bytes(self.store)} for the store and {show_bytes(self.results)} for the results\n"
            f"traffic     about {show_bytes(self.traffic)} read and written, less what the system caches\n"
            f"time        about {show_seconds(max(self.seconds, 1))} for what is not yet done"
        )


class _Build(NamedTuple):
    """How a surveyed graph will be built."""

    survey: Survey
    partitions: int
    # The entries of one partition, before its edges are split.
    partition_entries: int
    copies: int
    # The factor by which its levels have more edges than with the usual two copies.
    growth: float

    @classmethod
    def of(cls, survey: Survey, options: ChainOptions, budget: Budget) -> "_Build":
        entries = 2 * survey.edges + survey.vertices
        partition = budget.partition_entries(entries)
        copies = options.split_copies(survey.vertices, survey.edges, survey.decades)
        # More copies make denser levels. Those that are all kept also make many more levels.
        growth = copies / 2 if options.keep_copies == "all" else max(1.0, copies / 2) ** 0.6
        return cls(survey, partition_count(entries, partition), min(partition, entries), copies, growth)

    def bytes_at(self, rate: _Rate) -> int:
        return int(rate.edge * self.survey.edges * self.growth + rate.vertex * self.survey.vertices)


def estimate(session: Session, survey: Survey, works: list[Work], open_ended: bool) -> Plan:
    """Estimate everything in the plan for some tasks' `works`, except its `seconds`.

    `open_ended` says that some task may use all the memory that it is given, so the bound is the whole budget.
    """
    budget = session.workspace.budget
    build = _Build.of(survey, session.options, budget)
    on_disk = store_bytes(survey, session.options, budget.arena)
    precision = _precision(session, survey)
    solves = sum(work.solves for work in works)
    widest_batch = max((math.ceil(work.solves / work.batches) for work in works), default=1)
    layout = choose_layout(_sizes(build, on_disk), widest_batch, budget.workers, budget.arena * 7 // 8, precision)

    arena = _arena_bytes(build, layout, precision, budget)
    beside_arenas = budget.processes * PROCESS_BYTES + budget.workers * TASK_BYTES
    memory = min(budget.total, beside_arenas + budget.processes * arena)

    store = 0
    further_chains = 0
    if session.folder:
        # One chain is counted anyway, so the first that the tasks keep adds nothing.
        further_chains = max(sum(work.kept_chains for work in works) - 1, 0) * on_disk.chain
        store = on_disk.rows + on_disk.chain + further_chains
    results = int(8 * survey.vertices * sum(work.columns for work in works))
    spilled_vectors = int(layout.disk) if solves else 0
    builds_on_disk = session.source and (session.folder or arena > budget.arena) and not _has_chain(session)
    disk_for_build = on_disk.building + further_chains if builds_on_disk else 0

    is_out_of_core = build.bytes_at(_CHAIN) > budget.arena - budget.for_tasks
    moved_by_build = build.bytes_at(_MOVED_BY_BUILD) if disk_for_build and is_out_of_core else disk_for_build
    moved_by_solves = int(_ITERATIONS * layout.traffic * solves)
    return Plan(
        vertices=survey.vertices,
        edges=survey.edges,
        partitions=build.partitions,
        workers=budget.workers,
        budget=budget.total,
        memory=budget.total if open_ended else memory,
        store=store,
        results=results,
        disk=max(disk_for_build, store + results + spilled_vectors),
        free_disk=free_disk(session),
        block=layout.width,
        precision=precision.name,
        copies=build.copies,
        traffic=moved_by_build + moved_by_solves + 2 * results,
        local=survey.local,
        vectors_fit=layout.fits,
    )


def _sizes(build: _Build, on_disk: StoreBytes) -> Sizes:
    """A guess at the sizes of the chain, from which a solve would choose its layout."""
    survey = build.survey
    vertices = survey.vertices
    if survey.local:
        chain = build.bytes_at(_CHAIN)
        coarse = int(_COARSE * vertices)
        halos = coarse
    else:
        chain = _DIAGONAL_CHAIN.edge * survey.edges + _DIAGONAL_CHAIN.vertex * vertices
        coarse = vertices
        halos = 0
    return Sizes(
        vertices=vertices,
        reduced=vertices,
        coarse=coarse,
        halos=halos,
        partition=vertices // build.partitions,
        partition_bytes=chain // build.partitions,
        chain=chain,
        chain_traffic=max(on_disk.rows + int(_CHAIN_READINGS * on_disk.chain), 8 * survey.edges),
        local=survey.local,
    )


def _arena_bytes(build: _Build, layout: BlockLayout, precision: Precision, budget: Budget) -> int:
    """A bound on what an arena would hold if it had room for everything: the build, its tasks and the vectors."""
    row_bytes = precision.iteration_bytes + (_CHECKPOINTED_BYTES if precision.split else _SOLUTION_BYTES)
    vectors = 2 * int(row_bytes * build.survey.vertices) * layout.width * budget.workers
    tasks = budget.workers * ENTRY_BYTES * build.partition_entries * build.copies
    return build.bytes_at(_BUILD_IN_MEMORY) + tasks + vectors


def _has_chain(session: Session) -> bool:
    return session.folder is not None and session.workspace.store.read("factor", object) is not None


def free_disk(session: Session) -> int | None:
    """The free bytes on the disk of the store, or None if there is no store on a disk of this machine."""
    if not isinstance(session.folder, LocalFolder):
        return None
    return shutil.disk_usage(session.folder.nearest_existing()).free


def _precision(session: Session, survey: Survey) -> Precision:
    """The precision for a finished store's chain, or else a guess from the graph's size and its range of weights."""
    if session.options.iteration == "richardson":
        return FLOAT64
    if session.source is None and (factor := stored_factor(session.workspace.store)):
        return precision_of(Operators(session.graph, factor, 1, session.workspace.arena))
    # Exact levels take about half of a sparse graph.
    iterated = survey.vertices // 2 if has_exact_levels(survey) else survey.vertices
    contrast = _CONTRAST_OF_EVEN_WEIGHTS * 10.0 ** min(survey.decades, 100)
    return precision_with(iterated, session.workspace.budget.nominal, contrast)
