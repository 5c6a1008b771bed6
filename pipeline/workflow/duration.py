"""How long a workflow will take on this machine: the rates of `costs.py`, scaled by a short probe."""

import math
from typing import NamedTuple

from ..factorization.rounds import stored_rounds
from ..ingest.survey import Survey
from ..runtime import costs
from ..runtime.forecast import BUILD, SOLVE
from ..session import Session
from ..store.folders import LocalFolder
from ..tasks.base import Work
from . import probe

# Importing the libraries, and loading the kernels.
_START_SECONDS = 2.0
# A job of fewer seconds than this is not worth a probe, which may have to compile the kernels.
_WORTH_A_PROBE = 3.0
# A build that saves nothing takes this share of the time.
_UNSAVED = 0.8
# Only this share of the traffic is charged at the disk's speed for synced writes, because reading is faster and the
# system caches some of it.
_TRAFFIC_AT_WRITING_SPEED = 0.25


class Workload(NamedTuple):
    """What the time of a workflow is estimated from.

    `reading` is the seconds that ingest will need to read the graph's lines, or None if the store has the graph.
    `works` are the prepared tasks, and `traffic` is the bytes that the whole run moves to and from the disk.
    """

    survey: Survey
    reading: float | None
    needs_chain: bool
    works: list[Work]
    traffic: int


def seconds_left(session: Session, workload: Workload) -> float:
    """Estimate the seconds that a job will take on this machine, leaving out what earlier runs have finished."""
    size = costs.Size(workload.survey.vertices, workload.survey.edges, session.workspace.arena.limit)
    is_stored = workload.reading is None
    shares = [1 - work.finished(session) if work.finished and is_stored else 1.0 for work in workload.works]
    left = _usual_seconds(session, workload, size, shares)
    if left > _WORTH_A_PROBE:
        # The probe is in memory, and says nothing of the time that streaming adds.
        in_memory = _usual_seconds(session, workload, size._replace(room=math.inf), shares)
        streaming = left - in_memory
        if size.streamed:
            nothing_stored = workload._replace(reading=0)
            from_the_start = _usual_seconds(session, nothing_stored, size, [1.0] * len(shares))
            share = left / from_the_start
            traffic = _TRAFFIC_AT_WRITING_SPEED * workload.traffic * share
            streaming = max(streaming, traffic / probe.disk_speed(_scratch_folder(session)))
        left = in_memory * probe.slowness(session.workspace.runner.workers) + streaming
    return _START_SECONDS + (workload.reading or 0) + left


def _usual_seconds(session: Session, workload: Workload, size: costs.Size, shares: list[float]) -> float:
    """The seconds that the job takes on the machine of `costs.py`, apart from reading the graph's lines.

    `shares` has, for each task, the fraction that is still to be done.
    """
    unit = costs.unit_seconds(size)
    one_build = unit[BUILD] * _build_share(session, workload, size)
    seconds = sum(
        share * (work.builds * one_build + work.units[SOLVE] * unit[SOLVE] + work.other_seconds)
        for work, share in zip(workload.works, shares, strict=True)
    )
    denser = costs.builds_with_copies(session.options.split_copies(size.vertices, size.edges, workload.survey.decades))
    chain = denser * one_build if workload.needs_chain else 0.0
    if workload.reading is None:
        return seconds + _chain_left(session, chain, denser * unit[BUILD])
    return seconds + chain + costs.after_reading(size.edges)


def _build_share(session: Session, workload: Workload, size: costs.Size) -> float:
    """The time of this graph's build, as a multiple of the usual build of `costs.py`."""
    if not workload.survey.local and session.options.stop_early:
        # Most graphs without locality need no more than their diagonal.
        return costs.PROBING
    return costs.whole_build(size, workload.survey.is_flat) * (1.0 if session.folder or size.streamed else _UNSAVED)


def _chain_left(session: Session, whole: float, usual_build: float) -> float:
    """The seconds that the build still needs, given the rounds in the store. From the start it would take `whole`."""
    if session.stored_chain():
        return 0.0
    rounds = list(stored_rounds(session.workspace.store))
    if not rounds:
        return whole
    return min(whole, usual_build * costs.later_rounds(rounds[-1].next.edges / max(rounds[0].levels[0].edges, 1)))


def _scratch_folder(session: Session) -> str | None:
    """An existing folder on the disk that the run will use, or None for the system's temporary folder."""
    if session.workspace.arena.scratch or not isinstance(session.folder, LocalFolder):
        return session.workspace.arena.scratch
    return str(session.folder.nearest_existing())
