"""Which files in a store or a work folder are ours. Users keep their own files in those folders, and we delete none."""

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
# Only these describe the folder that they are in, and so may go with it. The others can hold someone's work.
_VIEW_SETTINGS = re.compile(r"\.DS_Store|\._.*|(eh)?thumbs\.db|desktop\.ini|\.directory", re.IGNORECASE)
# Chunks, files on their way to a name, arrays on their way between workers, and the post of a fence.
_OUR_FILE = re.compile(
    rf"([^./]+/)*(c(\.\d+)+|\.[^/]+\{UNFINISHED}|(temporary|kept)/[0-9a-f]{{32}}|[0-9a-f]{{32}}/shared)"
)


def is_leaving(path: str) -> bool:
    """Whether a path inside a folder is, or lies in, something that a file manager or an editor left there."""
    return any(_LEAVING.fullmatch(name) for name in path.split("/"))


def is_view_settings(path: str) -> bool:
    """Whether a file only says how a file manager shows its folder."""
    return bool(_VIEW_SETTINGS.fullmatch(posixpath.basename(path)))


def own_files(paths: Iterable[str], read: Callable[[str], bytes]) -> list[str]:
    """Those of the `paths` that we wrote. They are all the files under some folder of a store, from its root.

    Our data files are known by their names. Zarr's metadata has the same name everywhere: it is ours if everything
    beside it is, or else if it holds a manifest, which is the only reason to `read` a file.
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
    """Whether a Zarr group's metadata is ours, though it may be damaged or laid out anew."""
    return re.search(rb'"schurwalk"\s*:\s*\{', metadata) is not None
