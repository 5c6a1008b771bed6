"""The report beside a file of solutions: which job wrote it, and how each column went."""

import json
import math
from typing import Any

from ..errors import InputError
from ..formats.fingerprints import fingerprint_in_pieces
from ..formats.paths import opened
from ..outputs.names import REPORT
from ..outputs.writers import write_report
from ..runtime.runner import Runner
from .goal import Outcome

_REPORTED = [name for name in Outcome._fields if name not in ("history", "peak")]


def write_outcomes(staged: str, job: str, contents: str, outcomes: list[Outcome]) -> None:
    """Write the report for a `staged` result.

    `job` is a hash of all that the result depends on, and `contents` is a hash of the result itself.
    """
    columns = {name: [getattr(outcome, name) for outcome in outcomes] for name in _REPORTED}
    write_report(staged, {"job": job, "contents": contents} | columns)


def read_report(out: str) -> dict[str, Any] | None:
    """The report beside the result `out` of any task, or None if there is none that can be read."""
    try:
        with opened(out + REPORT) as file:
            report = json.load(file)
    except (InputError, OSError, ValueError):
        return None
    return report if isinstance(report, dict) else None


def outcomes_in(report: dict[str, Any]) -> list[Outcome] | None:
    """The outcome of each column in a report, or None unless it is the report of a solve."""
    try:
        columns = list(zip(*(report[name] for name in _REPORTED), strict=True))
    except (ValueError, KeyError, TypeError):
        return None
    numbers: list[Any] = [[math.nan if value is None else value for value in column] for column in columns]
    return [Outcome(**dict(zip(_REPORTED, column, strict=True)), history=[]) for column in numbers]


def is_unchanged(out: str, report: dict[str, Any], runner: Runner) -> bool:
    """Whether a result is still what its report was written for."""
    try:
        return report.get("contents") == fingerprint_in_pieces(out, runner)
    except (InputError, OSError):
        return False


def earlier_outcomes(out: str, job: str, columns: int, runner: Runner) -> list[Outcome] | None:
    """The reported outcomes, if this very job wrote the result that is there, and it has not changed since."""
    report = read_report(out)
    if report is None or report.get("job") != job or not is_unchanged(out, report, runner):
        return None
    outcomes = outcomes_in(report)
    return outcomes if outcomes is not None and len(outcomes) == columns else None
