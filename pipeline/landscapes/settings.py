"""A job's .ini file, and the files that it names."""

import difflib
import os
import re

from ..doubts import warn
from ..errors import InputError
from ..formats.text import TextFile
from ..options import local_path

_LARGEST = 1 << 20
_TRUE = "true", "t", "yes", "y", "on", "1", "1.0", ".true."
_FALSE = "false", "f", "no", "n", "off", "0", "0.0", ".false."
# Version 4's window saves the last of these for a choice that was left open.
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
# The first is the default.
_CHOICES = {
    "data_type": ("raster", "network"),
    "scenario": ("pairwise", "advanced", "one-to-all", "all-to-one"),
    "remove_src_or_gnd": ("keepall", "rmvsrc", "rmvgnd", "rmvall"),
}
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


class Settings:
    """The keys of the job at `path`. `read` lists the files that were asked for, and first the job itself."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.read = [path]
        self._folder = os.path.dirname(path)
        self._values = _read_keys(path)
        self._beside = False
        self._switches = {key: self._switch(key) for key in (*_ON, *_OFF)}
        self.network = self.choice("data_type") == "network"
        self.scenario = self.choice("scenario")
        if self.network and self.scenario not in ("pairwise", "advanced"):
            raise InputError(f"{self._values['scenario'][1]}: {self.scenario} is for rasters, not networks")

    def _switch(self, key: str) -> bool:
        if key not in self._values:
            return key in _ON
        value, place = self._values[key]
        word = _bare(value).lower()
        if key in _ON and word.removesuffix("s") in ("resistance", "conductance"):
            return word.startswith("resistance")
        if word not in _TRUE + _FALSE and (key in _ON or word not in _UNSET):
            warn("setting", f"{place}: {key} is {value!r:.60}, which is neither true nor false, and counts as false")
        return word in _TRUE

    def on(self, key: str) -> bool:
        return self._switches[key]

    def text(self, key: str) -> str:
        """A key's value, without quotes or a comment."""
        return _bare(self._values.get(key, ("", ""))[0], key in _FILES)

    def choice(self, key: str) -> str:
        choices = _CHOICES[key]
        word = re.sub(r"[_ ]", "-", self.text(key).lower())
        if key not in self._values or word == "not-entered":
            return choices[0]
        if word not in choices:
            value, place = self._values[key]
            raise InputError(f"{place}: {key} is {value!r:.60}, but should be one of {', '.join(choices)}")
        return word

    def has_file(self, key: str) -> bool:
        value = self.text(key)
        return value.lower() not in _UNSET and not value.startswith("(Browse")

    def _path(self, key: str) -> tuple[str, str]:
        """A file key's value, and its place in the job."""
        whole, place = self._values.get(key, ("", self.path))
        if not self.has_file(key):
            raise InputError(f"{place}: this job needs {key}, and names none")
        # What looks like a comment may be part of a name.
        return whole if os.path.isfile(whole) else self.text(key), place

    def input(self, key: str) -> str:
        """From the working folder, or else from the job's. A path of another machine may end in one from there."""
        value, place = self._path(key)
        plain = local_path(value.replace("\\", "/"))
        if found := next(filter(os.path.isfile, (local_path(value), plain)), None):
            self.read.append(found)
            return found
        parts = plain.split("/")
        for begin in range(len(parts)) if _is_absolute(plain) else [0]:
            if os.path.isfile(found := os.path.join(self._folder, *parts[begin:])):
                if _is_absolute(plain):
                    warn("path", f"{place}: there is no {value}, so {found} is read in its place")
                self._beside = self._beside or key == "habitat_file"
                self.read.append(found)
                return found
        raise InputError(f"{place}: {key} is {value}, but there is no such file, here or beside the job")

    def optional(self, switch: str, key: str) -> str | None:
        return self.input(key) if self.on(switch) else None

    def output(self, key: str) -> str:
        """From the folder in which the habitat was found."""
        value, place = self._path(key)
        path = local_path(value.replace("\\", "/"))
        if _is_absolute(path) and not os.path.isabs(path):
            path = os.path.join(self._folder, os.path.basename(path))
            warn("path", f"{place}: {value} is no path on this system, so it becomes {path}")
            return path
        return os.path.join(self._folder, path) if self._beside else path

    def __str__(self) -> str:
        """All that is used, as a job."""
        values = {key: str(self.on(key)) for key in (*_ON, *_OFF)} | {key: self.choice(key) for key in _CHOICES}
        values |= {key: self.text(key) for key in (*_FILES, *_IGNORED) if key in self._values}
        return "[Circuitscape]\n" + "".join(f"{key} = {value}\n" for key, value in sorted(values.items()))


def _read_keys(path: str) -> dict[str, tuple[str, str]]:
    """The value of each known key, and its place. The last repeat of a key counts."""
    lines, whole = TextFile(path, None).head(_LARGEST)
    if not whole:
        raise InputError(f"{path} is larger than the limit for a job, {_LARGEST >> 20} MiB")
    found = {}
    for number, line in enumerate(lines, 1):
        if setting := re.fullmatch(r"\s*([^#;\[=:\s][^=:]*)[=:](.*)", line):
            found[setting[1].strip().lower()] = setting[2].strip(), f"{path}, line {number}"
    if "habitat_file" not in found and (own := sorted(_OF_OMNISCAPE & set(found))):
        raise InputError(
            f"{path} is a job for Omniscape, as its key {own[0]} shows. schurwalk runs Circuitscape's jobs, and has "
            "no moving window."
        )
    for key, (_, place) in found.items():
        if key in _OF_OMNISCAPE:
            warn("setting", f"{place}: {key} is a key of Omniscape, and is ignored")
        elif key not in _KEYS and (close := difflib.get_close_matches(key[:100], _KEYS, 1, 0.8)):
            warn("setting", f"{place}: the key {key:.60} is unknown, and is ignored (did you mean {close[0]}?)")
    return {key: value for key, value in found.items() if key in _KEYS}


def _bare(value: str, is_path: bool = False) -> str:
    """A value without its quotes and without a comment after it. In a path, a comment has blanks around its mark."""
    if quoted := re.fullmatch(r"""(["'])(.*?)\1\s*([#;].*)?""", value):
        return quoted[2]
    return re.sub(r"\s+[#;](\s.*)?$" if is_path else r"\s*[#;].*", "", value)


def _is_absolute(path: str) -> bool:
    return bool(re.match(r"([A-Za-z]:)?/", path))
