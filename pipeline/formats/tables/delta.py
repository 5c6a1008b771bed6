"""Delta tables. Such a folder keeps the files that it has replaced, and its log says which ones count.

See the Delta Transaction Log Protocol, at github.com/delta-io/delta.
"""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple
from urllib.parse import unquote

from ...errors import InputError
from ..paths import inside, opened
from .columnar import readable

LOG = "_delta_log"
# Features that change nothing for a reader of the listed files, as long as no file has deleted rows or mapped columns.
_HARMLESS_FEATURES = {"timestampNtz", "vacuumProtocolCheck", "deletionVectors", "columnMapping", "variantType"}
_EXPORT = "Save the table as plain Parquet."


class _Snapshot(NamedTuple):
    """A table's latest version."""

    # The action that added each of its files, by the file's name.
    files: dict[str, Any]
    # What it requires of a reader.
    protocol: dict[str, Any]
    settings: dict[str, Any]


def live_files(folder: str, names: list[str]) -> dict[str, dict[str, str | None]]:
    """The files of the table's latest version, each with the values of the columns that it is partitioned by.

    `names` are all the files in the folder.
    """
    with readable(folder, "a Delta table"):
        snapshot = _replay_log(folder, names)
        if unread := _unread_features(snapshot):
            raise InputError(f"{folder} is a Delta table with {unread[0]}, which schurwalk does not read. {_EXPORT}")
        if missing := sorted(set(snapshot.files) - set(names)):
            raise InputError(f"{folder} is a Delta table that lists {missing[0]:.200}, which is not in it. {_EXPORT}")
        return {name: dict(file.get("partitionValues") or {}) for name, file in snapshot.files.items()}


def _replay_log(folder: str, names: list[str]) -> _Snapshot:
    """Apply the actions of all versions in turn."""
    files: dict[str, Any] = {}
    protocol: dict[str, Any] = {}
    settings: dict[str, Any] = {}
    for actions in _versions(folder, names):
        # One version may remove a file and add it again, in either order.
        for action in actions:
            if action.get("remove"):
                files.pop(unquote(action["remove"]["path"]), None)
        for action in actions:
            if action.get("add"):
                files[unquote(action["add"]["path"])] = action["add"]
            protocol = action.get("protocol") or protocol
            if action.get("metaData"):
                settings = dict(action["metaData"].get("configuration") or {})
    return _Snapshot(files, protocol, settings)


def _unread_features(snapshot: _Snapshot) -> list[str]:
    """The features of a table because of which its files cannot be read as plain Parquet."""
    unread = sorted(set(snapshot.protocol.get("readerFeatures") or ()) - _HARMLESS_FEATURES)
    if snapshot.settings.get("delta.columnMapping.mode", "none") != "none":
        unread.append("columnMapping")
    if any(file.get("deletionVector") for file in snapshot.files.values()):
        unread.append("deletionVectors")
    return unread


def _versions(folder: str, names: list[str]) -> Iterator[list[dict[str, Any]]]:
    """The actions of each version in turn. A checkpoint stands for the versions up to its own."""
    import pyarrow.parquet

    commits = _numbered(names, r"\.json")
    checkpoints = _numbered(names, r"\.checkpoint\.parquet")
    first = max(checkpoints, default=-1) + 1
    later = range(first, max(commits, default=-1) + 1)
    if not (checkpoints or commits) or any(version not in commits for version in later):
        raise InputError(f"{folder} is a Delta table whose log is not whole, or not of a known form. {_EXPORT}")
    if checkpoints:
        with opened(inside(folder, checkpoints[first - 1])) as file:
            yield pyarrow.parquet.ParquetFile(file).read().to_pylist()
    for version in later:
        with opened(inside(folder, commits[version])) as file:
            yield [json.loads(line) for line in file.read().splitlines() if line.strip()]


def _numbered(names: list[str], ending: str) -> dict[int, str]:
    """The files of the log whose names have this `ending`, a pattern, by their versions."""
    matches = (re.fullmatch(rf"{LOG}/(\d{{20}}){ending}", name) for name in names)
    return {int(match[1]): match[0] for match in matches if match}
