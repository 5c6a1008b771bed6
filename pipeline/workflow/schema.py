"""The workflow file: its schema, `--set`, and paths relative to it."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import pydantic
from pydantic import Field

from ..errors import InputError
from ..gallery.families import Family
from ..options import (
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
from ..tasks.base import Task
from ..tasks.circuitscape import CircuitscapeTask
from .document import Document

GRAPH_INPUTS = "path", "ground", "fixed", "mask", "polygons", "reclass"
_PATHS = {
    "store",
    "like",
    "scratch",
    "out",
    *GRAPH_INPUTS,
    *(key for task in TASKS.values() for key in (*task.inputs, *task.outputs)),
}


class GraphSection(GraphOptions):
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
        """A task that needs none of its keys may stand by its name alone."""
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
    Entry = pydantic.create_model("Entry", __base__=_Entry, **{k: (task | None, None) for k, task in TASKS.items()})


class Workflow(Options):
    graph: GraphSection | None = None
    store: PathText | None = None
    like: PathText | None = None
    resources: Resources = Field(default_factory=Resources)
    chain: ChainOptions = Field(default_factory=lambda: check(ChainOptions, {}))
    tasks: list[Entry] = []

    @property
    def jobs(self) -> list[CircuitscapeTask]:
        return [getattr(entry, entry.kind) for entry in self.tasks if entry.kind == "circuitscape"]

    @property
    def inputs(self) -> list[str]:
        """The paths of all that the graph and the tasks read."""
        given = [getattr(self.graph, key, None) for key in GRAPH_INPUTS]
        given += [getattr(entry.task, key) for entry in self.tasks for key in entry.task.inputs]
        return [path for path in given if isinstance(path, str)]

    @pydantic.model_validator(mode="after")
    def _has_work(self) -> "Workflow":
        if self.jobs and (self.graph or len(self.jobs) < len(self.tasks)):
            raise ValueError(
                "a circuitscape job names its own graph, so it goes with no graph and no other kind of task"
            )
        uses_chain = not self.jobs and (not self.tasks or any(entry.task.needs_chain for entry in self.tasks))
        if self.like and not (self.graph and uses_chain):
            raise ValueError("like names an earlier chain, so it needs a graph, and a task that solves with it")
        if not (self.graph or self.store or self.jobs):
            raise ValueError("a workflow needs a graph, or a finished store")
        return self


def load(given: Any, settings: Sequence[str] = ()) -> tuple[Workflow, dict[str, Any]]:
    """A checked workflow from a path or a mapping, and the chain options that it states."""
    if isinstance(given, Mapping):
        document, data, folder = None, _resolved(given, ""), ""
    elif isinstance(given, str | os.PathLike):
        document = Document.read(local_path(given))
        data, folder = document.data, os.path.dirname(document.name)
    else:
        raise InputError(f"a workflow is a path or a mapping, not {given!r:.60}")
    if not isinstance(data, dict):
        raise InputError(f"{given}: a workflow should be a mapping with keys such as graph, store and tasks")
    changed = {_apply(data, setting): setting for setting in settings}

    def place(location: Location) -> str:
        for keys, setting in changed.items():
            if location and keys[: len(location)] == location[: len(keys)]:
                return f"--set {setting}: "
        return document.place(location) if document else ""

    data = {
        key: value
        for key, value in _resolved(data, folder).items()
        if value is not None or key not in Workflow.model_fields
    }
    return check(Workflow, data, place), data.get("chain", {})


def _apply(data: dict[str, Any], setting: str) -> Location:
    name, equals, text = setting.partition("=")
    if not equals or not name:
        raise InputError(f"--set {setting}: expected key=value, such as chain.seed=1")
    keys: list[Any] = name.strip().split(".")
    inner: Any = data
    for depth, key in enumerate(keys):
        if isinstance(inner, list):
            if not (key.isdecimal() and int(key) < len(inner)):
                raise InputError(
                    f"--set {setting}: {'.'.join(map(str, keys[:depth]))} is a list of {len(inner)}, counted from 0"
                )
            key = keys[depth] = int(key)
        elif not isinstance(inner, dict):
            raise InputError(f"--set {setting}: {'.'.join(map(str, keys[:depth]))} has no keys")
        if depth == len(keys) - 1:
            inner[key] = Document(text, f"--set {name}").data
        elif isinstance(inner, dict) and inner.get(key) is None:
            inner[key] = {}
        inner = inner[key]
    return tuple(keys)


def _resolved(value: Any, folder: str, key: Any = None) -> Any:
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
