"""Every option, checked in one way for Python, the command line and workflows."""

import codecs
import difflib
import math
import os
import re
import sys
import typing
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
import pydantic
from pydantic import AfterValidator, BeforeValidator, Field

from .doubts import Acceptable
from .errors import InputError

# The keys and list indices that lead to a value.
Location = tuple[Any, ...]


def _number(value: Any) -> Any:
    """Refuse a truth value, which pydantic would take for 0 or 1, and unwrap a NumPy scalar."""
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value.item() if isinstance(value, np.generic) else value


def _bytes(value: Any) -> Any:
    """A number of bytes, from a number or from a size such as 800MB or 2GiB."""
    if isinstance(value, float) and math.isfinite(value):
        return int(value)
    if not isinstance(value, str):
        return _number(value)
    match = re.fullmatch(r"(\d{1,30}(?:\.\d*)?(?:e\+?\d\d?)?)\s*(?:([kmgt])(i?))?b?", value.strip().lower())
    if not match:
        raise ValueError("should be a size such as 800MB or 2GiB")
    amount, prefix, binary = match.groups()
    base = 1024 if binary else 1000
    power = " kmgt".index(prefix or " ")
    return int(float(amount) * base**power)


def _odd(value: int) -> int:
    if value % 2 == 0:
        raise ValueError("should be odd")
    return value


def _neighbours(value: int) -> int:
    if value not in (4, 6, 8):
        raise ValueError("should be 4 or 8, or 6 in 3D")
    return value


def _scheduler(value: str) -> str:
    if value not in ("threads", "processes") and not re.search(r":\d+$|^inproc://", value):
        hint = near_miss(value, ["threads", "processes"])
        raise ValueError(f"should be threads, processes or an address such as tcp://host:8786{hint}")
    return value


def _encoding(value: str) -> str:
    """The canonical name of a text encoding."""
    try:
        b"a".decode(value, "ignore")
    except LookupError:
        raise ValueError("should be an encoding such as utf-8, cp1252 or shift_jis") from None
    return codecs.lookup(value).name


def _delimiter(value: str) -> str:
    value = {"tab": "\t", "\\t": "\t", "space": " "}.get(value, value)
    if len(value) != 1 or not value.isascii() or value in '"\r\n':
        raise ValueError("should be one character, tab or space")
    return value


def local_path(given: str | os.PathLike[str]) -> str:
    """A path without file:// and with ~ expanded. Other URLs stay. A second call changes nothing."""
    path = re.sub(r"^file://(localhost(?=/|[A-Za-z]:))?", "", os.fspath(given))
    if sys.platform == "win32":
        # As in file:///C:/data, where the slash before the drive belongs to the URL.
        path = re.sub(r"^/(?=[A-Za-z]:)", "", path)
    # Windows would take any name after a tilde for a user's, as in Excel's ~$book.csv.
    if sys.platform != "win32" or re.match(r"~([/\\]|$)", path):
        path = os.path.expanduser(path)
    # What still begins with ~ is a plain name, which pathlib would try to expand.
    return os.path.join(os.getcwd(), path) if re.match(r"(\.[/\\]+)*~", path) else path


def _path(value: Any) -> Any:
    return local_path(value) if isinstance(value, str | os.PathLike) else value


def _words(value: Any) -> Any:
    """A list, from words with commas or spaces between them."""
    return re.split(r"[,\s]+", value.strip()) if isinstance(value, str) else value


def _sides(value: Any) -> Any:
    """A list, from an array or from a text such as 2,1,1 or 2x1x1."""
    if isinstance(value, str):
        return re.split(r"[,x\s]+", value.strip())
    return value.tolist() if isinstance(value, np.ndarray) else value


def _two_or_three(sides: list[float]) -> list[float]:
    if len(sides) not in (2, 3):
        raise ValueError("should have one side for each axis, as in 2,1,1")
    return sides


Count = Annotated[int, BeforeValidator(_number), Field(ge=1)]
Copies = Annotated[Count, Field(le=10**6)]
# Beyond these, a run could only fill the disk or the memory.
Projections = Annotated[Count, Field(le=10**6)]
Samples = Annotated[Count, Field(le=10**9)]
Seed = Annotated[int, BeforeValidator(_number), Field(ge=0, lt=2**64)]
Fraction = Annotated[float, BeforeValidator(_number), Field(gt=0, lt=1)]
FractionOrZero = Annotated[float, BeforeValidator(_number), Field(ge=0, lt=1)]
PathText = Annotated[str, BeforeValidator(_path), Field(min_length=1)]
Column = Count | str
# Within these bounds, no product of three sides leaves float64.
Side = Annotated[float, BeforeValidator(_number), Field(ge=1e-50, le=1e50)]
Spacing = Annotated[list[Side], BeforeValidator(_sides), AfterValidator(_two_or_three)]
Accepted = Annotated[list[Acceptable], BeforeValidator(_words)]


class Options(pydantic.BaseModel):
    """A set of keys that is checked when it is made, and never changes. An unknown key is an error."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, defer_build=True)


def exactly_one(model: Options, *names: str) -> None:
    """For a validator: refuse a model unless exactly one of those keys is set."""
    if sum(bool(getattr(model, name)) for name in names) != 1:
        raise ValueError(f"needs exactly one of {', '.join(names)}")


class Resources(Options):
    """What a run may use. For a key that is None, the run chooses."""

    memory: Annotated[int, BeforeValidator(_bytes), Field(gt=0)] | None = None
    workers: Annotated[Count, Field(le=4096)] | None = None
    scheduler: Annotated[str, AfterValidator(_scheduler)] | None = None
    partition_edges: Annotated[Count, Field(le=1 << 28)] | None = None
    scratch: PathText | None = None


class WarningOptions(Options):
    """`accept` lists the codes of warnings that are not to be shown."""

    accept: Accepted | None = None


class TextOptions(Options):
    """How text files are read. What is None is detected."""

    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    delimiter: Annotated[str, AfterValidator(_delimiter)] | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None


class GraphOptions(TextOptions, WarningOptions):
    """How a graph is read, and its boundary conditions. The `RASTER_KEYS` are only for rasters."""

    format: Literal["mtx", "edges", "csv", "metis", "dimacs", "npz", "parquet", "zarr", "raster"] | None = None
    kind: Literal["adjacency", "laplacian", "sddm"] | None = None
    symmetrize: Literal["max", "sum", "mean"] | None = None
    weights: Literal["conductance", "resistance", "none"] = "conductance"
    ids: Literal["names"] | None = None
    source_column: Column | None = None
    target_column: Column | None = None
    weight_column: Column | None = None
    ground: Annotated[Any, BeforeValidator(_path)] = None
    ground_weights: Literal["conductance", "resistance"] = "conductance"
    fixed: Annotated[Any, BeforeValidator(_path)] = None
    neighbours: Annotated[Count, AfterValidator(_neighbours)] | None = None
    average: Literal["conductance", "resistance"] | None = None
    nodata: Annotated[float, BeforeValidator(_number)] | None = None
    mask: Annotated[Any, BeforeValidator(_path)] = None
    polygons: Annotated[Any, BeforeValidator(_path)] = None
    reclass: Annotated[Any, BeforeValidator(_path)] = None
    spacing: Spacing | None = None


# The options of a graph that can be a file or an array.
FILE_KEYS = "ground", "fixed", "mask", "polygons", "reclass"
# Those that only a raster has.
RASTER_KEYS = "neighbours", "average", "nodata", "mask", "polygons", "reclass", "spacing"


_FAST = {
    "split": "uniform",
    "copies": "auto",
    "select": "greedy",
    "walks": "coupled",
    "keep_copies": "split",
    "jacobi_steps": 1,
    "iteration": "cg",
    "last_level": 200,
    "stop_early": True,
}
_PRESETS: dict[str, dict[str, Any]] = {
    "fast": _FAST,
    "strong": _FAST | {"split": "leverage", "copies": 16, "stop_early": False},
    "paper": {
        "split": "uniform",
        "copies": "paper",
        "select": "random",
        "walks": "independent",
        "keep_copies": "all",
        "jacobi_steps": "paper",
        "iteration": "richardson",
        "last_level": 100,
        "stop_early": False,
    },
}
# The paper leaves the constant in 1/α = c·ln²n open; docs/method.md has its measurement.
_PAPER_CONSTANT = 1.0
# Up to this mean degree, as on roads and 2D grids, or with weights more uneven than this, a third copy adds little
# fill and saves a quarter of the iterations.
_SPARSE_DEGREE = 5
_UNEVEN_DECADES = 2.5


class ChainOptions(Options):
    """How the chain is built. What is not given comes from the preset."""

    preset: Literal["fast", "strong", "paper"] = "fast"
    seed: Seed = 0
    split: Literal["uniform", "leverage"]
    copies: Copies | Literal["auto", "paper"]
    subsample: Annotated[float, BeforeValidator(_number), Field(ge=1, allow_inf_nan=False)] = 1.0
    projections: Annotated[Count, Field(le=4096)] = 16
    select: Literal["greedy", "random"]
    walks: Literal["coupled", "independent"]
    keep_copies: Copies | Literal["split", "all"]
    jacobi_steps: Annotated[Count, Field(le=99), AfterValidator(_odd)] | Literal["paper"]
    iteration: Literal["cg", "richardson"]
    last_level: Annotated[Count, Field(le=1000)]
    stop_early: bool
    keep_levels: Literal["none", "all"] = "none"

    @pydantic.model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, given: Any) -> Any:
        """Fill in what is left out, or is None, from the preset."""
        if not isinstance(given, Mapping):
            return given
        given = {key: value for key, value in given.items() if value is not None or key not in cls.model_fields}
        preset = _PRESETS.get(str(given.get("preset")), _FAST)
        return preset | given

    def split_copies(self, vertices: int, edges: int, decades: float = 0) -> int:
        """The most copies into which an edge is split, the paper's 1/α. The weights span so many `decades`."""
        if self.copies == "auto":
            is_sparse = 2 * edges <= _SPARSE_DEGREE * vertices
            return 3 if is_sparse or decades > _UNEVEN_DECADES else 2
        if self.copies == "paper":
            return math.ceil(_PAPER_CONSTANT * math.log(max(vertices, 3)) ** 2)
        return self.copies

    def copy_cap(self, copies: int) -> int:
        """The most copies that a merged edge keeps, if edges were split into so many `copies`."""
        if self.keep_copies == "split":
            return copies
        return 2**32 - 1 if self.keep_copies == "all" else self.keep_copies

    def steps(self, levels: int) -> int:
        """The number of Jacobi steps. The paper takes the least odd l ≥ log₂(3/ε), with ε = 1/2d for d `levels`."""
        if self.jacobi_steps == "paper":
            return math.ceil(math.log2(6 * max(levels, 1))) | 1
        return self.jacobi_steps


class SolveOptions(Options):
    """When a solve ends: `rtol` bounds its relative residual, and `epsilon` its relative error in the L-norm."""

    rtol: Fraction | None = None
    epsilon: Fraction | None = None
    maxiter: Count = 2000


Model = TypeVar("Model", bound=Options)


# What other libraries call some of our options.
_SYNONYMS = {
    "rtol": ("tol", "atol", "tolerance"),
    "maxiter": ("maxit", "maxits", "iterations", "max_iterations"),
    "workers": ("n_jobs", "jobs", "threads", "num_threads", "cores"),
    "seed": ("random_state", "rng"),
    "progress": ("verbose",),
    "B": ("b", "rhs"),
}


def near_miss(word: Any, choices: typing.Iterable[str]) -> str:
    """For the end of a message, the choice that `word` may be a misspelling or a synonym of. Empty if there is none."""
    word = str(word).lower().replace("-", "_")
    choices = list(choices)
    close = [choice for choice in choices if word in _SYNONYMS.get(choice, ())]
    close += difflib.get_close_matches(word, choices, 1)
    return f" (did you mean {close[0]}?)" if close else ""


def check(model: type[Model], given: Any, place: Callable[[Location], str] = lambda _: "") -> Model:
    """Validate options. `place` gives the file and line of a key, for the message."""
    try:
        return model.model_validate(given)
    except pydantic.ValidationError as error:
        raise InputError(_explanation(model, error, place)) from None


def _explanation(model: type[Options], error: pydantic.ValidationError, place: Callable[[Location], str]) -> str:
    """A message on one of the problems that pydantic has found."""
    problems = error.errors()
    # A misspelt key also shows up as a missing one, so it goes first.
    unknown = [problem for problem in problems if problem["type"] == "extra_forbidden"]
    problem = (unknown or problems)[0]
    location, owner = _follow(model, problem["loc"])
    name = ".".join(map(str, location))
    message = place(location)
    if unknown:
        hint = near_miss(location[-1], owner.model_fields) or f" (known: {', '.join(owner.model_fields)})"
        return f"{message}unknown key {name}{hint}"
    if problem["type"] == "missing":
        return f"{message}{name} is missing"
    if name:
        message += f"{name}: "
    if not isinstance(problem["input"], Mapping):
        message += f"{problem['input']!r:.80} "
    return message + _broken_rule(problem)


def _broken_rule(problem: Mapping[str, Any]) -> str:
    """What a value should have been, in words that can follow it."""
    if problem["type"] == "model_type":
        return "should be a mapping of keys to values"
    rule = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if problem["type"] == "literal_error":
        choices = re.findall(r"'([\w-]+)'", rule)
        rule += near_miss(problem["input"], choices)
    return rule


def _follow(model: type[Options], path: Location) -> tuple[Location, type[Options]]:
    """The keys of an error's path, without the names of union members, and the model that holds the last."""
    owner = model
    inner: type[Options] | None = model
    for depth, key in enumerate(path):
        if isinstance(key, int):
            continue
        if inner is None:
            return path[:depth], owner
        owner = inner
        inner = _model_in(owner.model_fields[key].annotation) if key in owner.model_fields else None
    return path, owner


def _model_in(annotation: Any) -> type[Options] | None:
    """The first model that a field's annotation names, as in `list[Model] | None`, if there is one."""
    arguments = typing.get_args(annotation)
    if not arguments and isinstance(annotation, type) and issubclass(annotation, Options):
        return annotation
    for argument in arguments:
        if model := _model_in(argument):
            return model
    return None


def split_options(keywords: Mapping[str, Any], *models: type[Options]) -> list[Any]:
    """Hand keyword arguments to the models that know them. None means the default."""
    known = [name for model in models for name in model.model_fields]
    for name in keywords:
        if name not in known:
            raise InputError(f"unknown option {name}{near_miss(name, known)}")
    given = {name: value for name, value in keywords.items() if value is not None}
    checked = []
    for model in models:
        own = {name: value for name, value in given.items() if name in model.model_fields}
        checked.append(check(model, own))
    return checked
