"""`info` on a result: what its file and its report say, and how far an unfinished one has come."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, plural
from ..formats.files import open_stored_array
from ..formats.paths import files_in, is_file, is_folder
from ..formats.recognition import Format, recognise
from ..options import local_path
from ..outputs.names import ARRAYS, REPORT, suffix_of
from ..outputs.work_folder import WorkFolder
from ..runtime.arena import Arena
from ..runtime.budget import show_bytes
from ..runtime.progress import Progress
from ..runtime.runner import Runner
from ..solver.reports import is_unchanged, read_report
from ..solver.unfinished import unfinished_work
from ..store.ownership import UNFINISHED

# The memory for looking into a work folder.
_ARENA = 1 << 26
# So many of the columns that did not converge are named.
_SHOWN_COLUMNS = 5


@dataclass(frozen=True)
class Report:
    """A summary of a result's report. `matches` is false if the result was changed after the report was written."""

    columns: int
    not_converged: list[int]
    worst_residual: float | None
    worst_max_error: float | None
    most_iterations: int | None
    matches: bool


@dataclass(frozen=True)
class Unfinished:
    """How far an unfinished run has come.

    Its work folder holds `solved` columns, and takes `bytes` bytes. `total` is the number of columns that the run
    needs, which only a solve states.
    """

    solved: int
    total: int | None
    bytes: int


@dataclass(frozen=True)
class ResultInfo:
    """A result is `complete` if its file is there, and no run has begun to replace it."""

    complete: bool
    bytes: int | None
    shape: list[int] | None
    report: Report | None
    unfinished: Unfinished | None


def is_result(location: str) -> bool:
    """Whether a name is that of a result, of its report or of its work folder, and not that of a store."""
    out = _result_of(location)
    if is_file(out + REPORT) or is_folder(out + UNFINISHED):
        return True
    return is_file(out) or (is_folder(out) and recognise(out) is Format.ZARR_ARRAY)


def describe(location: str, plot: str | None) -> ResultInfo:
    """Read what there is of a result. A `plot` is refused, as only a store has one."""
    out = _result_of(location)
    if plot:
        raise InputError(f"{out} is a result, but --plot draws the levels of a store")
    exists = is_file(out) or is_folder(out)
    unfinished = _unfinished(out)
    if not exists and unfinished is None:
        raise InputError(f"{out}: no such result, though it has a report")
    if unfinished is None and not is_file(out + REPORT) and suffix_of(out) not in ARRAYS:
        raise InputError(f"{out} is not a schurwalk store, nor an array, nor a result that has a report")
    return ResultInfo(
        complete=exists and unfinished is None,
        bytes=sum(files_in(out).values()) if exists else None,
        shape=list(open_stored_array(out).shape) if exists and suffix_of(out) in ARRAYS else None,
        report=_report(out) if exists else None,
        unfinished=unfinished,
    )


def render(location: str, info: ResultInfo) -> str:
    """The text that `info` prints for a result."""
    state = "complete" if info.complete else "unfinished: repeat the command to resume, unless it is still running"
    lines = [f"result  {_result_of(location)} ({state})"]
    if unfinished := info.unfinished:
        solved = plural(unfinished.solved, "column")
        if unfinished.total:
            solved += f" of {unfinished.total:,}"
        lines.append(f"solved  {solved}; the work folder has {show_bytes(unfinished.bytes)}")
    if info.bytes is not None:
        shape = "" if info.shape is None else f", an array of the shape {tuple(info.shape)}"
        title = "file" if info.complete else "older"
        lines.append(f"{title:<8}{show_bytes(info.bytes)}{shape}")
        lines += _report_lines(info.report) if info.report else ["report  none"]
    return "\n".join(lines)


def _result_of(location: str) -> str:
    """The path of a result, given the path of the result itself, of its report or of its work folder."""
    return local_path(location).rstrip("/" + os.sep).removesuffix(UNFINISHED).removesuffix(REPORT)


def _unfinished(out: str) -> Unfinished | None:
    """How far an unfinished run has come, or None if there is none."""
    work = WorkFolder(out, None)
    found = unfinished_work(work, Arena(_ARENA))
    if found is None:
        # The steps of a result at a URL are on the machine that ran it.
        return Unfinished(0, None, 0) if is_folder(out + UNFINISHED) else None
    return Unfinished(found.columns, found.total, work.local.size())


def _report(out: str) -> Report | None:
    """The summary of a result's report, or None if it has no report on columns."""
    report = read_report(out)
    if report is None or not isinstance(report.get("converged"), list):
        return None
    iterations = _worst(report.get("iterations"))
    return Report(
        columns=len(report["converged"]),
        not_converged=[column for column, converged in enumerate(report["converged"]) if not converged],
        worst_residual=_worst(report.get("residual")),
        worst_max_error=_worst(report.get("max_error")),
        most_iterations=None if iterations is None else int(iterations),
        matches="contents" not in report or is_unchanged(out, report, Runner("threads", 1, Progress())),
    )


def _worst(figures: Any) -> float | None:
    """The largest of some figures. None if there are none, or if one is not finite, which a report has as null."""
    try:
        worst = float(np.max(np.array(figures, float)))
    except (TypeError, ValueError):
        return None
    return worst if math.isfinite(worst) else None


def _report_lines(report: Report) -> list[str]:
    """What `info` says of a result's report: which columns converged, and the worst figures of any."""
    if not report.matches:
        return ["report  does not belong to this file, which was changed after it was written"]
    verdict = "all converged"
    if missed := report.not_converged:
        named = ", ".join(map(str, missed[:_SHOWN_COLUMNS]))
        if len(missed) > _SHOWN_COLUMNS:
            named += ", ..."
        verdict = f"{len(missed):,} did NOT converge: {named}"
    figures = []
    if report.most_iterations is not None:
        figures.append(f"at most {plural(report.most_iterations, 'iteration')}")
    if report.worst_residual is not None:
        figures.append(f"worst residual {report.worst_residual:.2g}")
    if report.worst_max_error is not None:
        figures.append(f"worst estimated error {report.worst_max_error:.2g}")
    lines = [f"report  {plural(report.columns, 'column')}, {verdict}"]
    if figures:
        lines.append(f"        {', '.join(figures)}")
    return lines
