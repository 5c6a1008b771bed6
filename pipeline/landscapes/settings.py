"""A job's .ini file, and the files that it names."""

import difflib
import os
import re

from ..errors import InputError, warn
from ..formats.text import TextFile
from ..options import local_path

_LARGEST = 1 << 20
_TRUE, _FALSE = ("True", "true", "1"), ("False", "false", "0", "None", "")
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
    """`read` lists the files that were asked for."""

    def __init__(self, path: str) -> None:
        self.path, self.read, self._folder = path, [path], os.path.dirname(path)
        self._values: dict[str, tuple[str, str]] = {}
        self._beside = False
        lines, whole = TextFile(path, None).head(_LARGEST)
        if not whole:
            raise InputError(f"{path} is larger than the limit for a job, {_LARGEST >> 20} MiB")
        for number, line in enumerate(lines, 1):
            key, equals, value = (part.strip() for part in line.partition("="))
            if not equals or key[:1] in "#;[":
                continue
            if key in _KEYS:
                self._values[key] = value, f"{path}, line {number}"
            elif close := difflib.get_close_matches(key.lower()[:100], _KEYS, 1, 0.8):
                warn(f"{path}, line {number}: the key {key:.60} is unknown, and is ignored (did you mean {close[0]}?)")
        for key in (*_ON, *_OFF):
            value, place = self._values.get(key, ("", ""))
            if value not in _TRUE + _FALSE:
                warn(f"{place}: {key} is {value!r:.60}, which counts as false. Only True, true and 1 are true.")
        self.network, self.scenario = self.choice("data_type") == "network", self.choice("scenario")
        if self.network and self.scenario not in ("pairwise", "advanced"):
            raise InputError(f"{self._values['scenario'][1]}: {self.scenario} is for rasters, not networks")

    def on(self, key: str) -> bool:
        assert key in (*_ON, *_OFF)
        return self._values[key][0] in _TRUE if key in self._values else key in _ON

    def text(self, key: str) -> str:
        return self._values.get(key, ("", ""))[0]

    def choice(self, key: str) -> str:
        choices = _CHOICES[key]
        value, place = self._values.get(key, (choices[0], ""))
        # Version 4's window saves this for a choice that was left open.
        value = choices[0] if value == "not entered" else value
        if (word := value.lower().replace("_", "-")) not in choices:
            raise InputError(f"{place}: {key} is {value!r:.60}, but should be one of {', '.join(choices)}")
        return word

    def _path(self, key: str) -> tuple[str, str]:
        value, place = self._values.get(key, ("", self.path))
        value = re.sub(r"""^(["'])(.*)\1$""", r"\2", value)
        if value in ("", "None") or value.startswith("(Browse"):
            raise InputError(f"{place}: this job needs {key}, and names none")
        return value, place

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
                    warn(f"{place}: there is no {value}, so {found} is read in its place")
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
            warn(f"{place}: {value} is no path on this system, so it becomes {path}")
            return path
        return os.path.join(self._folder, path) if self._beside else path

    def __str__(self) -> str:
        """All that is used, as a job."""
        values = {key: str(self.on(key)) for key in (*_ON, *_OFF)} | {key: self.choice(key) for key in _CHOICES}
        values |= {key: self.text(key) for key in (*_FILES, *_IGNORED) if key in self._values}
        return "[Circuitscape]\n" + "".join(f"{key} = {value}\n" for key, value in sorted(values.items()))


def _is_absolute(path: str) -> bool:
    return bool(re.match(r"([A-Za-z]:)?/", path))
