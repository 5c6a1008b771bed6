"""What a result must never replace: an input, a store's stages, a device, or a folder that holds something else."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..formats.paths import absolute, files_in, inside, is_folder, read_start
from ..formats.side_files import side_files
from ..options import local_path
from ..store.folders import file_system, is_url
from ..store.ownership import UNFINISHED, is_view_settings
from ..store.store import is_stage
from .names import suffix_of

# The files of a Zarr array, in either version of the format.
_ARRAY_FILE = r"zarr\.json|\.zarray|\.zattrs|c([./]\d+)*|\d+([./]\d+)*"
_EDGE_LIST_FILE = rf"zarr\.json|\.zgroup|\.zattrs|(source|target|weight)/({_ARRAY_FILE})"
_LONGEST_METADATA = 1 << 20


@dataclass(frozen=True)
class Protected:
    """The files and folders that a run reads, and the store that it builds, by their full paths."""

    inputs: tuple[str, ...] = ()
    store: str | None = None

    def including(self, *given: Any) -> "Protected":
        """A copy that also protects `given`: paths, or arrays that are read from a file. Anything else is ignored."""
        paths = [absolute(path) for path in map(_file_behind, given) if path]
        return replace(self, inputs=(*self.inputs, *paths))

    def check(self, out: str) -> None:
        """Refuse an output that is an input or the store, that holds one of them, or that lies inside an input.

        An output may lie inside the store, but not inside one of its stages.
        """
        target = _canonical(out)
        work_folder = target + UNFINISHED
        paths = list(self.inputs)
        if self.store:
            paths.append(self.store)
        for path in paths:
            other = _canonical(path)
            if is_same_place(out, path):
                raise InputError(f"{out} is both an output and another file of this run; choose another name")
            if _below(other, target) or _below(other, work_folder) or other == work_folder:
                raise InputError(f"writing {out} would remove {path}, which this run needs; choose another name")
            way_down = _below(target, other)
            if way_down and (path in self.inputs or is_stage(way_down[0])):
                raise InputError(f"{out} lies inside {path}, which this run reads; choose another place")

    def refuse_inside(self, store: str) -> None:
        """Refuse a store that would become part of an input."""
        for path in self.inputs:
            if _below(_canonical(store), _canonical(path)):
                raise InputError(f"the store {store} lies inside {path}, which this run reads; choose another place")

    def covers(self, path: str) -> bool:
        """Whether `path` is an input, or has the name of a side file of one."""
        covered = list(self.inputs)
        for given in self.inputs:
            for names in side_files(given):
                covered += names
        return _canonical(path) in map(_canonical, covered)


def is_same_place(one: str, other: str) -> bool:
    """Whether two paths or URLs name one file or folder."""
    return _canonical(one) == _canonical(other) or _same_file(one, other)


def _file_behind(given: Any) -> str | None:
    """The path of an input that is a path, a memory map or a local Zarr array. None for any other."""
    if isinstance(given, str | os.PathLike):
        return local_path(given)
    if isinstance(given, np.memmap):
        return given.filename and os.fspath(given.filename)
    if type(getattr(given, "store", None)).__name__ == "LocalStore":
        return os.fspath(given.store.root / given.path)
    return None


def _canonical(path: str) -> str:
    """One spelling for all the names of a place, with forward slashes."""
    if is_url(path):
        system, name = file_system(path)
        return system.unstrip_protocol(name).rstrip("/")
    return os.path.normcase(os.path.realpath(path)).replace(os.sep, "/").rstrip("/")


def _below(inner: str, outer: str) -> list[str]:
    """The names that lead from `outer` down to `inner`. The list is empty unless `inner` lies inside `outer`."""
    return inner[len(outer) + 1 :].split("/") if inner.startswith(f"{outer}/") else []


def _same_file(one: str, other: str) -> bool:
    """Ask the system whether two paths are one file. It knows of hard links, and of disks that ignore case."""
    try:
        return os.path.samefile(one, other)
    except (OSError, ValueError):
        return False


def check_replaceable(path: str, edge_list: bool = False) -> None:
    """Refuse, before any work, a path at which no result can be written.

    An existing folder is replaced only if it holds a Zarr array and nothing more. With `edge_list`, it must hold a list
    of edges in Zarr instead.
    """
    if is_folder(path):
        _check_folder(path, edge_list)
    if is_url(path):
        return
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise InputError(f"{path} is a pipe or a device, but a result must be a file")
    for place in {os.path.abspath(path), os.path.realpath(path)}:
        parent = next((folder for folder in Path(place).parents if folder.exists()), Path(place).parent)
        if not parent.is_dir() or not os.access(parent, os.W_OK):
            raise InputError(f"{path} cannot be written: {parent} is not a writable folder")


def _check_folder(path: str, edge_list: bool) -> None:
    """Refuse a folder that holds more than a Zarr array, or with `edge_list` more than a list of edges in Zarr."""
    if suffix_of(path) != ".zarr":
        raise InputError(f"{path} is a folder that holds something else; it is not replaced")
    names = [name for name in files_in(path, leavings=True) if not is_view_settings(name)]
    strangers = _not_matching(_EDGE_LIST_FILE if edge_list else _ARRAY_FILE, names)
    if not edge_list and not _describes_array(path, names):
        # An interrupted upload leaves our own chunks without their metadata, and those may be replaced.
        strangers = _not_matching(r"c(\.\d+)+", names)
    if strangers:
        raise InputError(f"{path} is a folder that holds something else, such as {strangers[0]}; it is not replaced")


def _not_matching(pattern: str, names: Iterable[str]) -> list[str]:
    return [name for name in names if not re.fullmatch(pattern, name)]


def _describes_array(path: str, names: list[str]) -> bool:
    """Whether a folder that holds the files `names` has the metadata of a Zarr array, and not of a group."""
    if "zarr.json" not in names:
        return ".zarray" in names
    metadata = read_start(inside(path, "zarr.json"), _LONGEST_METADATA)
    return b'"chunk_grid"' in metadata and b'"group"' not in metadata
