"""Telling our files in a store or a work folder from those that users keep there, which are never deleted."""

import posixpath
import re
from collections.abc import Callable, Iterable

from .chunks import METADATA
from .lease import is_lock

# The ending of a file or folder that is still being written.
UNFINISHED = ".partial"

# What Finder, Explorer, Dolphin, Office, editors and Jupyter leave in a folder that someone has looked at.
_LEAVING = re.compile(
    r"\.DS_Store|\._.*|__MACOSX|\.localized|Icon\r|(eh)?thumbs\.db|desktop\.ini|.*:Zone\.Identifier|\.directory"
    r"|~\$.*|\.~lock\..*#|.*~|\..*\.sw[op]|\.ipynb_checkpoints",
    re.IGNORECASE,
)
# These only say how a folder is shown, so they may be deleted with it. The other leavings can hold someone's work.
_VIEW_SETTINGS = re.compile(r"\.DS_Store|\._.*|(eh)?thumbs\.db|desktop\.ini|\.directory", re.IGNORECASE)
_CHUNK = r"c(\.\d+)+"
_BEING_WRITTEN = rf"\.[^/]+{re.escape(UNFINISHED)}"
# A ledger's notes are among these.
_TEMPORARY = r"(temporary|kept)/[0-9a-f]{32}"
_FENCE_POST = r"[0-9a-f]{32}/shared"
_OUR_FILE = re.compile(rf"([^./]+/)*({_CHUNK}|{_BEING_WRITTEN}|{_TEMPORARY}|{_FENCE_POST})")


def is_leaving(path: str) -> bool:
    """Whether a path inside a folder is, or lies in, something that a file manager or an editor left there."""
    return any(_LEAVING.fullmatch(name) for name in path.split("/"))


def is_view_settings(path: str) -> bool:
    """Whether a file only says how a file manager shows its folder."""
    return bool(_VIEW_SETTINGS.fullmatch(posixpath.basename(path)))


def own_files(paths: Iterable[str], read: Callable[[str], bytes]) -> list[str]:
    """Pick out the files that we may delete.

    `paths` must be all the files under some folder of a store, relative to the store's root. Our data files are known
    by their names. Zarr's metadata and a file manager's view settings have the same names everywhere, so they count as
    ours if their folder holds no file of the user's. Metadata also counts as ours if it holds a manifest, which `read`
    is called to find out.
    """
    ours: list[str] = []
    undecided: list[str] = []
    # The folders that hold a file of the user's, at any depth.
    shared_folders: set[str] = set()
    for path in paths:
        folder, name = posixpath.split(path)
        if name == METADATA or is_view_settings(name):
            undecided.append(path)
        elif _OUR_FILE.fullmatch(path) or is_lock(name):
            ours.append(path)
        elif not name.startswith(".nfs"):
            while folder:
                shared_folders.add(folder)
                folder = posixpath.dirname(folder)
    for path in undecided:
        folder, name = posixpath.split(path)
        if "." in folder:
            # No folder of ours has a dot in its name.
            continue
        if folder not in shared_folders or (name == METADATA and holds_manifest(read(path))):
            ours.append(path)
    return ours


def holds_manifest(metadata: bytes) -> bool:
    """Whether a Zarr group's metadata has our attribute. It is found even in damaged or reformatted JSON."""
    return re.search(rb'"schurwalk"\s*:\s*\{', metadata) is not None
