"""A job's .ini file, and the files that it names."""

import difflib
import os
import re
from typing import NamedTuple

from ..doubts import warn
from ..errors import InputError
from ..formats.text.chunks import TextFile
from ..options import local_path

# The most bytes that a job's file may have.
_LARGEST = 1 << 20
_TRUE = "true", "t", "yes", "y", "on", "1", "1.0", ".true."
_FALSE = "false", "f", "no", "n", "off", "0", "0.0", ".false."
# Circuitscape 4's graphical interface saves the last of these for a choice that was left open.
_UNSET = "", "none", "not entered"
# Keys that only a job of Omniscape has.
_OF_OMNISCAPE = {
    "resistance_file",
    "radius",
    "block_size",
    "project_name",
    "source_from_resistance",
    "source_threshold",
}
# The switches that are on by default, and those that are off.
_ON = "habitat_map_is_resistances", "ground_file_is_resistances"
_OFF = [
    "use_polygons",
    "use_mask",
    "use_included_pairs",
    "use_variable_source_strengths",
    "use_reclass_table",
    "connect_four_neighbors_only",
    "connect_using_avg_resistances",
    "use_unit_currents",
    "use_direct_grounds",
    "write_cur_maps",
    "write_volt_maps",
    "write_cum_cur_map_only",
    "write_max_cur_maps",
    "log_transform_maps",
    "set_null_currents_to_nodata",
    "set_null_voltages_to_nodata",
    "set_focal_node_currents_to_zero",
    "compress_grids",
    "write_as_tif",
    "suppress_messages",
]
_FILES = [
    "habitat_file",
    "output_file",
    "point_file",
    "source_file",
    "ground_file",
    "polygon_file",
    "mask_file",
    "included_pairs_file",
    "variable_source_file",
    "reclass_file",
    "log_file",
]
# The values that each of these keys may have. The first is the default.
_CHOICES = {
    "data_type": ("raster", "network"),
    "scenario": ("pairwise", "advanced", "one-to-all", "all-to-one"),
    "remove_src_or_gnd": ("keepall", "rmvsrc", "rmvgnd", "rmvall"),
}
# Keys that are accepted but do not steer the solver. Only `precision` has an effect, on the maps of a pairwise job.
_IGNORED = [
    "solver",
    "precision",
    "cholmod_batch_size",
    "use_64bit_indexing",
    "log_level",
    "version",
    "parallelize",
    "max_parallel",
    "low_memory_mode",
    "preemptive_memory_release",
    "print_timings",
    "print_rusages",
    "screenprint_log",
    "profiler_log_file",
]
_KEYS = *_ON, *_OFF, *_FILES, *_CHOICES, *_IGNORED


class _Entry(NamedTuple):
    """A key's value as the job has it, and its file and line for messages."""

    value: str
    place: str


class Settings:
    """The keys of the job at `path`.

    `read` lists the job's own file, and then each input that has been asked for so far.
    """

    def __init__(self, path: str) -> None:
        self.path = path
        self.read = [path]
        self._folder = os.path.dirname(path)
        self._entries = _read_keys(path)
        # Whether the habitat was found from the job's folder, and not from the working folder.
        self._habitat_is_beside = False
        self._switches = {key: self._switch(key) for key in (*_ON, *_OFF)}
        self.network = self.choice("data_type") == "network"
        self.scenario = self.choice("scenario")
        if self.network and self.scenario not in ("pairwise", "advanced"):
            raise InputError(f"{self._entries['scenario'].place}: {self.scenario} is for rasters, not networks")

    def _switch(self, key: str) -> bool:
        """Parse a switch. A value that is not understood counts as false, with a warning."""
        if key not in self._entries:
            return key in _ON
        value, place = self._entries[key]
        word = _bare(value).lower()
        if key in _ON and word.removesuffix("s") in ("resistance", "conductance"):
            return word.startswith("resistance")
        is_left_off = word in _UNSET and key not in _ON
        if word not in _TRUE + _FALSE and not is_left_off:
            warn("setting", f"{place}: {key} is {value!r:.60}, which is neither true nor false, and counts as false")
        return word in _TRUE

    def on(self, key: str) -> bool:
        """Whether a switch is on."""
        return self._switches[key]

    def text(self, key: str) -> str:
        """A key's value, without quotes or a comment. It is empty if the job lacks the key."""
        if key not in self._entries:
            return ""
        return _bare(self._entries[key].value, is_path=key in _FILES)

    def choice(self, key: str) -> str:
        """The value of a key that has a few to choose from, in its usual spelling."""
        choices = _CHOICES[key]
        word = re.sub(r"[_ ]", "-", self.text(key).lower())
        if key not in self._entries or word == "not-entered":
            return choices[0]
        if word not in choices:
            value, place = self._entries[key]
            raise InputError(f"{place}: {key} is {value!r:.60}, but should be one of {', '.join(choices)}")
        return word

    def has_file(self, key: str) -> bool:
        """Whether a key names a file, and is neither unset nor a prompt to browse for one."""
        value = self.text(key)
        return value.lower() not in _UNSET and not value.startswith("(Browse")

    def _path(self, key: str) -> _Entry:
        """The entry of a key that names a file, with the path as its value. It is an error if the key names none."""
        entry = self._entries.get(key, _Entry("", self.path))
        if not self.has_file(key):
            raise InputError(f"{entry.place}: this job needs {key}, and names none")
        # What looks like a comment may be part of a name.
        if os.path.isfile(entry.value):
            return entry
        return _Entry(self.text(key), entry.place)

    def input(self, key: str) -> str:
        """Find the file that a key names, from the working folder or else from the job's, and add it to `read`."""
        value, place = self._path(key)
        with_slashes = local_path(value.replace("\\", "/"))
        found = _first_file([local_path(value), with_slashes])
        if not found:
            found = _first_file(self._paths_beside(with_slashes))
            if not found:
                raise InputError(f"{place}: {key} is {value}, but there is no such file, here or beside the job")
            if _is_absolute(with_slashes):
                warn("path", f"{place}: there is no {value}, so {found} is read in its place")
            if key == "habitat_file":
                self._habitat_is_beside = True
        self.read.append(found)
        return found

    def _paths_beside(self, path: str) -> list[str]:
        """The paths in the job's folder that `path` could mean.

        An absolute path may come from another machine, so it is tried with more and more of its leading folders left
        off.
        """
        parts = path.split("/")
        if not _is_absolute(path):
            return [os.path.join(self._folder, *parts)]
        return [os.path.join(self._folder, *parts[begin:]) for begin in range(len(parts))]

    def optional(self, switch: str, key: str) -> str | None:
        """The input that `key` names if `switch` is on, and else None."""
        return self.input(key) if self.on(switch) else None

    def output(self, key: str) -> str:
        """The path of an output. A relative one starts from the folder from which the habitat was found."""
        value, place = self._path(key)
        path = local_path(value.replace("\\", "/"))
        if _is_absolute(path) and not os.path.isabs(path):
            path = os.path.join(self._folder, os.path.basename(path))
            warn("path", f"{place}: {value} is no path on this system, so it becomes {path}")
            return path
        return os.path.join(self._folder, path) if self._habitat_is_beside else path

    def __str__(self) -> str:
        """The text of a job with these settings, in which every switch and choice is spelled out."""
        values = {key: str(self.on(key)) for key in (*_ON, *_OFF)}
        values |= {key: self.choice(key) for key in _CHOICES}
        values |= {key: self.text(key) for key in (*_FILES, *_IGNORED) if key in self._entries}
        return "[Circuitscape]\n" + "".join(f"{key} = {value}\n" for key, value in sorted(values.items()))


def _read_keys(path: str) -> dict[str, _Entry]:
    """The entry of each known key in a job's file. Sections mean nothing, and the last repeat of a key counts."""
    lines, whole = TextFile(path, None).head(_LARGEST)
    if not whole:
        raise InputError(f"{path} is larger than the limit for a job, {_LARGEST >> 20} MiB")
    entries = {}
    for number, line in enumerate(lines, 1):
        if setting := re.fullmatch(r"\s*([^#;\[=:\s][^=:]*)[=:](.*)", line):
            key, value = setting.groups()
            entries[key.strip().lower()] = _Entry(value.strip(), f"{path}, line {number}")
    _check_unknown_keys(path, entries)
    return {key: entry for key, entry in entries.items() if key in _KEYS}


def _check_unknown_keys(path: str, entries: dict[str, _Entry]) -> None:
    """Refuse a job for Omniscape. In any other job, warn of Omniscape's keys, and of keys that look misspelled."""
    of_omniscape = sorted(_OF_OMNISCAPE & set(entries))
    if of_omniscape and "habitat_file" not in entries:
        raise InputError(
            f"{path} is a job for Omniscape, as its key {of_omniscape[0]} shows. schurwalk runs Circuitscape's jobs, "
            "and has no moving window."
        )
    for key, (_, place) in entries.items():
        if key in _OF_OMNISCAPE:
            warn("setting", f"{place}: {key} is a key of Omniscape, and is ignored")
        elif key not in _KEYS:
            close = difflib.get_close_matches(key[:100], _KEYS, n=1, cutoff=0.8)
            if close:
                warn("setting", f"{place}: the key {key:.60} is unknown, and is ignored (did you mean {close[0]}?)")


def _first_file(paths: list[str]) -> str | None:
    return next(filter(os.path.isfile, paths), None)


def _bare(value: str, is_path: bool = False) -> str:
    """A value without its quotes and without a comment after it.

    A path may contain # and ;, so there they begin a comment only after a blank, and before a blank or the end.
    """
    if quoted := re.fullmatch(r"""(["'])(.*?)\1\s*([#;].*)?""", value):
        return quoted[2]
    return re.sub(r"\s+[#;](\s.*)?$" if is_path else r"\s*[#;].*", "", value)


def _is_absolute(path: str) -> bool:
    """Whether a path with forward slashes is absolute on any system, such as /data or C:/data."""
    return bool(re.match(r"([A-Za-z]:)?/", path))
