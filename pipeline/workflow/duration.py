"""How long a workflow will take on this machine: the rates of `costs.py`, scaled by a short probe."""

from typing import NamedTuple

from ..factorization.rounds import stored_rounds
from ..ingest.survey import Survey
from ..model.grid import Grid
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
# Up to this mean degree a graph is taken to be flat, as roads and 2D grids are.
_FLAT_DEGREE = 4.5
# A build that saves nothing takes this share of the time.
_UNSAVED = 0.8
# A disk reads faster than it takes a synced write, and the system caches some of the traffic.
_TRAFFIC_AT_WRITING_SPEED = 0.25


class Job(NamedTuple):
    """What is to be done. The graph's lines took `reading` seconds to read, or None if the store has the graph."""

    survey: Survey
    grid: Grid | None
    reading: float | None
    needs_chain: bool
    works: list[Work]
    traffic: int


def seconds_left(session: Session, job: Job) -> float:
    """Without the work that the store and the results have from earlier runs."""
    size = costs.Size(job.survey.vertices, job.survey.edges, session.workspace.arena.limit)
    unit = costs.unit_seconds(size)
    one_build = unit[BUILD] * _build_share(session, job, size)
    copies = session.options.split_copies(size.vertices, size.edges, job.survey.decades)
    chain = one_build * costs.builds_with_copies(copies) if job.needs_chain else 0.0
    tasks = [work.builds * one_build + work.units[SOLVE] * unit[SOLVE] + work.other_seconds for work in job.works]
    whole = chain + sum(tasks)
    if job.reading is None:
        shares = [1 - work.finished(session) if work.finished else 1.0 for work in job.works]
        left = sum(seconds * share for seconds, share in zip(tasks, shares, strict=True))
        left += _chain_left(session, chain, unit[BUILD] * costs.builds_with_copies(copies))
    else:
        left = whole + costs.after_reading(size.edges)
    seconds = left
    if left > _WORTH_A_PROBE:
        seconds *= probe.slowness(session.workspace.runner.workers)
    if left > _WORTH_A_PROBE and size.streamed:
        traffic = _TRAFFIC_AT_WRITING_SPEED * job.traffic * min(left / max(whole, left), 1)
        seconds = max(seconds, traffic / probe.disk_speed(_scratch_folder(session)))
    return _START_SECONDS + (job.reading or 0) + seconds


def _build_share(session: Session, job: Job, size: costs.Size) -> float:
    """This graph's build, as a share of a usual one."""
    if not job.survey.local and session.options.stop_early:
        # Most graphs without locality need no more than their diagonal.
        return costs.PROBING
    is_flat = len(job.grid.shape) == 2 if job.grid else 2 * size.edges <= _FLAT_DEGREE * size.vertices
    return costs.whole_build(size, is_flat) * (1.0 if session.folder or size.streamed else _UNSAVED)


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
