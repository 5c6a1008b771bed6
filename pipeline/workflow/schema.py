"""The workflow file: its schema, `--set`, and paths relative to it."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import pydantic
from pydantic import Field

from ..errors import InputError
from ..gallery.families import Family
from ..options import (
    FILE_KEYS,
    ChainOptions,
    GraphOptions,
    Location,
    Options,
    PathText,
    Resources,
    check,
    exactly_one,
    local_path,
)
from ..tasks import TASKS
from ..tasks.base import Task, need_chain
from ..tasks.circuitscape import CircuitscapeTask
from .document import Document

# The keys of a graph that can name a file to read.
GRAPH_INPUTS = "path", *FILE_KEYS
_TASK_PATHS = {key for task in TASKS.values() for key in (*task.inputs, *task.outputs)}
# All keys whose values are paths, and so are relative to the workflow's folder.
_PATHS = {"store", "like", "scratch", "out", *GRAPH_INPUTS, *_TASK_PATHS}


class GraphSection(GraphOptions):
    """The section `graph`: a file or a family to generate. Keys that take arrays in Python take paths here."""

    path: PathText | None = None
    generate: Family | None = None
    ground: Annotated[float, Field(ge=0, strict=True)] | PathText | None = None
    fixed: PathText | None = None
    mask: PathText | None = None
    polygons: PathText | None = None
    reclass: PathText | dict[float, float | None] | None = None

    @pydantic.model_validator(mode="after")
    def _one_source(self) -> "GraphSection":
        exactly_one(self, "path", "generate")
        return self


class _Entry(Options):
    """An item of `tasks`: one key, which names its kind."""

    @pydantic.model_validator(mode="before")
    @classmethod
    def _without_keys(cls, given: Any) -> Any:
        """Let a task that has no required keys be written as its name alone."""
        for kind in ("conductivity", "logdet"):
            if given in (kind, {kind: None}):
                return {kind: {}}
        return given

    @pydantic.model_validator(mode="after")
    def _one_kind(self) -> "_Entry":
        exactly_one(self, *TASKS)
        return self

    @property
    def kind(self) -> str:
        return next(kind for kind in TASKS if getattr(self, kind))

    @property
    def task(self) -> Task:
        return getattr(self, self.kind)


if TYPE_CHECKING:
    Entry = _Entry
else:
    # It has an optional field for each kind of task.
    _KINDS = {kind: (task | None, None) for kind, task in TASKS.items()}
    Entry = pydantic.create_model("Entry", __base__=_Entry, **_KINDS)


class Workflow(Options):
    """A whole workflow: a graph or a finished store, how its chain is built, and the tasks to do with it."""

    graph: GraphSection | None = None
    store: PathText | None = None
    like: PathText | None = None
    resources: Resources = Field(default_factory=Resources)
    chain: ChainOptions = Field(default_factory=lambda: check(ChainOptions, {}))
    tasks: list[Entry] = []

    @property
    def jobs(self) -> list[CircuitscapeTask]:
        """The tasks that are Circuitscape jobs."""
        return [getattr(entry, entry.kind) for entry in self.tasks if entry.kind == "circuitscape"]

    @property
    def inputs(self) -> list[str]:
        """The paths of all that the graph and the tasks read."""
        given = [getattr(self.graph, key, None) for key in GRAPH_INPUTS]
        given += [getattr(entry.task, key) for entry in self.tasks for key in entry.task.inputs]
        return [path for path in given if isinstance(path, str)]

    @pydantic.model_validator(mode="after")
    def _has_work(self) -> "Workflow":
        """Refuse a workflow that has nothing to work on, or whose sections do not go together."""
        if self.jobs and (self.graph or len(self.jobs) < len(self.tasks)):
            raise ValueError(
                "a circuitscape job names its own graph, so it goes with no graph and no other kind of task"
            )
        uses_chain = not self.jobs and need_chain([entry.task for entry in self.tasks])
        if self.like and not (self.graph and uses_chain):
            raise ValueError("like names an earlier chain, so it needs a graph, and a task that solves with it")
        if not (self.graph or self.store or self.jobs):
            raise ValueError("a workflow needs a graph, or a finished store")
        return self


def load(given: Any, settings: Sequence[str] = ()) -> tuple[Workflow, dict[str, Any]]:
    """A checked workflow from a path or a mapping, and the chain options that it states.

    Each of the `settings` is the key=value of a `--set`, and overrides what the workflow says.
    """
    if isinstance(given, Mapping):
        document = None
        folder = ""
        data = _resolved(given, folder)
    elif isinstance(given, str | os.PathLike):
        document = Document.read(local_path(given))
        folder = os.path.dirname(document.name)
        data = document.data
    else:
        raise InputError(f"a workflow is a path or a mapping, not {given!r:.60}")
    if not isinstance(data, dict):
        raise InputError(f"{given}: a workflow should be a mapping with keys such as graph, store and tasks")
    changed: dict[Location, str] = {}
    for setting in settings:
        keys = _apply(data, setting)
        changed[keys] = setting

    def place(location: Location) -> str:
        """Where a faulty key came from: a setting of it, or of a key around or inside it, or else the file."""
        for keys, setting in changed.items():
            if location and keys[: len(location)] == location[: len(keys)]:
                return f"--set {setting}: "
        return document.place(location) if document else ""

    data = _resolved(data, folder)
    # A section without a value counts as left out. An unknown one stays, to be refused.
    data = {key: value for key, value in data.items() if value is not None or key not in Workflow.model_fields}
    return check(Workflow, data, place), data.get("chain", {})


def _apply(data: dict[str, Any], setting: str) -> Location:
    """Carry out one `--set` in a workflow's `data`, and return the location of the key that it has set."""
    name, equals, text = setting.partition("=")
    if not equals or not name:
        raise InputError(f"--set {setting}: expected key=value, such as chain.seed=1")
    keys: list[Any] = name.strip().split(".")
    inner: Any = data
    for depth, key in enumerate(keys):
        outer = ".".join(map(str, keys[:depth]))
        if isinstance(inner, list):
            if not (key.isdecimal() and int(key) < len(inner)):
                raise InputError(f"--set {setting}: {outer} is a list of {len(inner)}, counted from 0")
            key = int(key)
            keys[depth] = key
        elif not isinstance(inner, dict):
            raise InputError(f"--set {setting}: {outer} has no keys")
        if depth == len(keys) - 1:
            inner[key] = Document(text, f"--set {name}").data
        elif isinstance(inner, dict) and inner.get(key) is None:
            inner[key] = {}
        inner = inner[key]
    return tuple(keys)


def _resolved(value: Any, folder: str, key: Any = None) -> Any:
    """A copy of the `value` of some `key`, in which every relative path starts from `folder`."""
    if isinstance(value, Mapping):
        return {name: _resolved(item, folder, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_resolved(item, folder) for item in value]
    if key in _PATHS and isinstance(value, str) and value and "://" not in value:
        joined = os.path.join(folder, os.path.expanduser(value))
        # Shorten a/../b only where no link makes it another place, and never ./~ to the home folder.
        short = os.path.normpath(joined)
        return short if os.path.realpath(local_path(short)) == os.path.realpath(joined) else joined
    return value
