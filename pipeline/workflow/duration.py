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
# A shorter job is not worth a probe, which may have to compile the kernels.
_WORTH_A_PROBE = 3.0
# A build that saves nothing takes this share of the time.
_UNSAVED = 0.8
# A disk reads faster than it takes a synced write, and the system caches some of the traffic.
_TRAFFIC_AT_WRITING_SPEED = 0.25


class Job(NamedTuple):
    """What is to be done. The graph's lines took `reading` seconds to read, or None if the store has the graph."""

    survey: Survey
    reading: float | None
    needs_chain: bool
    works: list[Work]
    traffic: int


def seconds_left(session: Session, job: Job) -> float:
    """Without the work that the store and the results have from earlier runs."""
    size = costs.Size(job.survey.vertices, job.survey.edges, session.workspace.arena.limit)
    shares = [1 - work.finished(session) if work.finished and job.reading is None else 1.0 for work in job.works]
    left = _usual_seconds(session, job, size, shares)
    if left > _WORTH_A_PROBE:
        # The probe is in memory, and says nothing of the time that streaming adds.
        in_memory = _usual_seconds(session, job, size._replace(room=math.inf), shares)
        streaming = left - in_memory
        if size.streamed:
            share = left / _usual_seconds(session, job._replace(reading=0), size, [1.0] * len(shares))
            traffic = _TRAFFIC_AT_WRITING_SPEED * job.traffic * share
            streaming = max(streaming, traffic / probe.disk_speed(_scratch_folder(session)))
        left = in_memory * probe.slowness(session.workspace.runner.workers) + streaming
    return _START_SECONDS + (job.reading or 0) + left


def _usual_seconds(session: Session, job: Job, size: costs.Size, shares: list[float]) -> float:
    """On the machine of `costs.py`, for what follows the reading. `shares` are what is left of each task."""
    unit = costs.unit_seconds(size)
    one_build = unit[BUILD] * _build_share(session, job, size)
    seconds = sum(
        share * (work.builds * one_build + work.units[SOLVE] * unit[SOLVE] + work.other_seconds)
        for work, share in zip(job.works, shares, strict=True)
    )
    denser = costs.builds_with_copies(session.options.split_copies(size.vertices, size.edges, job.survey.decades))
    chain = denser * one_build if job.needs_chain else 0.0
    if job.reading is None:
        return seconds + _chain_left(session, chain, denser * unit[BUILD])
    return seconds + chain + costs.after_reading(size.edges)


def _build_share(session: Session, job: Job, size: costs.Size) -> float:
    """This graph's build, as a share of a usual one."""
    if not job.survey.local and session.options.stop_early:
        # Most graphs without locality need no more than their diagonal.
        return costs.PROBING
    return costs.whole_build(size, job.survey.is_flat) * (1.0 if session.folder or size.streamed else _UNSAVED)


def _chain_left(session: Session, whole: float, usual_build: float) -> float:
    """The seconds of a `whole` build that are left after the rounds in the store."""
    if session.stored_chain():
        return 0.0
    rounds = list(stored_rounds(session.workspace.store))
    if not rounds:
        return whole
    return min(whole, usual_build * costs.later_rounds(rounds[-1].next.edges / max(rounds[0].levels[0].edges, 1)))


def _scratch_folder(session: Session) -> str | None:
    """An existing folder on the disk that the run will use."""
    if session.workspace.arena.scratch or not isinstance(session.folder, LocalFolder):
        return session.workspace.arena.scratch
    return str(session.folder.nearest_existing())
