"""Preparing a finished file for a `Switch`, on a disk or in a bucket, and listing the moves that put it in place."""

import contextlib
import os
import shutil
import stat
from pathlib import Path
from typing import NamedTuple

from ..formats.paths import files_in, inside, is_folder
from ..store import disk
from ..store.chunks import METADATA
from ..store.folders import RemoteFolder
from ..store.ownership import UNFINISHED
from .switch import Move, Switch, remove_local
from .work_folder import NEW, OLD, WorkFolder

# The extended attribute in which Linux keeps a file's access control list.
_ACCESS_LIST = "system.posix_acl_access"


class Change(NamedTuple):
    """One file to be published or removed: `target` is replaced by the local file `new`, or removed if that is None.

    `work` is the work folder of the result to which the file belongs.
    """

    target: str
    new: Path | None
    work: WorkFolder


def prepare_on_disk(change: Change, is_main: bool, journal: WorkFolder, leftovers: contextlib.ExitStack) -> Switch:
    """Make the new file ready on its target's disk, and return the moves that put it in place.

    A file that has to wait outside the work folder is deleted when `leftovers` closes, unless a switch is still
    open in `journal`, the work folder of the main result.
    """
    target = Path(change.target)
    new = change.new
    work_root = change.work.local.root
    if target.parent == work_root.parent:
        old = work_root / OLD / target.name
        old.parent.mkdir(exist_ok=True)
    else:
        # A link may lead to another disk, and no rename crosses disks.
        old = target.with_name(f".{target.name}.old{UNFINISHED}")
        remove_local(old)
        if new:
            new = _move_beside(target, new, journal, leftovers)
    moves = Switch(departures=[], arrivals=[])
    if os.path.lexists(target):
        # One file can replace another in a single step, so a main result is never missing.
        keep = is_main and target.is_file() and new is not None and new.is_file()
        moves.departures.append([Move(str(target), str(old), keep)])
    if new:
        for path in [new, *new.rglob("*")]:
            disk.sync(path)
        predecessor = target if target.exists() else Path(change.work.out)
        _inherit_permissions(new, predecessor)
        moves.arrivals.append([Move(str(new), str(target))])
    return moves


def _move_beside(target: Path, new: Path, journal: WorkFolder, leftovers: contextlib.ExitStack) -> Path:
    """Move a `new` file into the folder of its `target`, and return the hidden name under which it waits there."""
    waiting = target.with_name(f".{target.name}.new{UNFINISHED}")
    leftovers.callback(_remove_unless_journaled, waiting, journal)
    target.parent.mkdir(parents=True, exist_ok=True)
    remove_local(waiting)
    shutil.move(new, waiting)
    return waiting


def _remove_unless_journaled(waiting: Path, journal: WorkFolder) -> None:
    """Delete a file that waited for its name, unless the next writer needs it to complete the switch."""
    if not journal.has_open_switch():
        remove_local(waiting)


def _inherit_permissions(new: Path, old: Path) -> None:
    """Give a file or folder the owner and permissions of its predecessor, as far as the system lets us."""
    if not old.exists():
        return
    facts = old.stat()
    old_mode = stat.S_IMODE(facts.st_mode)
    file_mode = old_mode & 0o666 if old.is_dir() else old_mode
    # Whoever could read the old one may enter a new folder.
    folder_mode = old_mode | ((file_mode & 0o444) >> 2)
    for path in [*new.rglob("*"), new]:
        # Only root may change a file's owner, but others may change its group. So the group is first set alone.
        for user in (-1, facts.st_uid):
            with contextlib.suppress(AttributeError, OSError):
                os.chown(path, user, facts.st_gid)
        with contextlib.suppress(OSError):
            path.chmod(file_mode if path.is_file() else folder_mode)
    with contextlib.suppress(AttributeError, OSError):
        os.setxattr(new, _ACCESS_LIST, os.getxattr(old, _ACCESS_LIST))


def prepare_in_bucket(change: Change, is_main: bool) -> Switch:
    """Upload the new file beside its target, and return the moves that put it in place, object by object."""
    bucket = change.work.beside
    assert isinstance(bucket, RemoteFolder)
    parent, _, name = change.target.rpartition("/")
    old_names = RemoteFolder(parent).files(name)
    new_names = _upload(change.new, name, bucket) if change.new else []
    keep = is_main and old_names == new_names and not is_folder(change.target)
    departures = [Move(f"{parent}/{file}", f"{bucket.location}/{OLD}/{file}", keep) for file in old_names]
    arrivals = [Move(f"{bucket.location}/{NEW}/{file}", f"{parent}/{file}") for file in new_names]
    return Switch(_metadata_first(departures), _metadata_first(arrivals)[::-1])


def _upload(new: Path, name: str, bucket: RemoteFolder) -> list[str]:
    """Upload the file or folder `new` as `name` into the work folder `bucket`.

    Returns the names of its objects, each of which begins with `name`.
    """
    uploaded = []
    for file in files_in(str(new)):
        object_name = inside(name, file)
        with open(inside(str(new), file), "rb") as source:
            bucket.upload(f"{NEW}/{object_name}", source)
        uploaded.append(object_name)
    return uploaded


def _metadata_first(moves: list[Move]) -> list[list[Move]]:
    """Sort some moves into two steps: those of Zarr's metadata, and then the others.

    Zarr reads missing chunks as zeros, so an array's metadata must not be there without all of them.
    """
    metadata = [move for move in moves if move.source.endswith((f"/{METADATA}", "/.zarray"))]
    others = [move for move in moves if move not in metadata]
    return [metadata, others]
