"""`verify`: checking all the files of a store that a solve or a resumed build would read."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError, plural
from ..factorization.builder import FINISHED_STAGES
from ..factorization.rounds import finished_tasks
from ..runtime.budget import show_bytes
from ..runtime.progress import Progress
from ..store.arrays import FiledArrays, damaged
from ..store.chunks import METADATA
from ..store.manifests import array_sets_in
from ..store.store import EXCHANGE, Store
from .inspection import open_for_reading


@dataclass
class _Build:
    """The manifests of one chain's build: the store's own, or that of one axis of an image."""

    # The manifest of each finished stage, by the stage's name.
    stages: dict[str, Any] = field(default_factory=dict)
    # The manifests of the finished tasks of an unfinished stage.
    tasks: list[Any] = field(default_factory=list)
    # What is wrong with the manifests that could not be read.
    faults: list[str] = field(default_factory=list)

    @property
    def has_factor(self) -> bool:
        return "factor" in self.stages


def verify(location: str, progress: Progress) -> str:
    """Check a store against its checksums. Returns a verdict, or raises an error that lists every fault."""
    store, _ = open_for_reading(location)
    stages = [stage for stage in store.stages() if stage != EXCHANGE]
    axes = [stage for stage in stages if stage.startswith("axis-")]
    own = _read_build(store, stages)
    builds = [own]
    for axis in axes:
        of_axis = store.under(axis)
        builds.append(_read_build(of_axis, ["electrodes", *of_axis.stages()]))

    faults = [fault for build in builds for fault in build.faults]
    if not faults and (lost := _stage_without_manifest(stages, own)):
        assert store.folder is not None
        faults.append(str(damaged(store.folder, f"{lost}/{METADATA}", "is missing")))
    needed = [saved for build in builds for saved in _needed_arrays(build)]
    for done, saved in enumerate(needed):
        progress.count_tasks("verify", done, len(needed))
        try:
            saved.verify()
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise InputError("\n".join(faults))

    has_finished_its_axes = bool(axes) and all(axis in own.stages for axis in axes)
    state = "complete" if own.has_factor or has_finished_its_axes else "unfinished"
    size = sum(saved.size for saved in needed)
    return f"{location}: {state}, and intact ({plural(len(needed), 'array')}, {show_bytes(size)})"


def _read_build(store: Store, stages: list[str]) -> _Build:
    """Read the manifests of some `stages`, and those of the tasks in the unfinished ones."""
    build = _Build()
    for stage in stages:
        try:
            manifest = store.read(stage, object)
            if manifest is None:
                build.tasks += finished_tasks(store, stage)
            else:
                build.stages[stage] = manifest
        except InputError as error:
            build.faults.append(str(error))
    return build


def _stage_without_manifest(stages: list[str], build: _Build) -> str | None:
    """A stage that must have been finished, to judge by the other `stages`, and yet has no manifest."""
    if "input" not in build.stages and set(stages) - {"input"}:
        return "input"
    # The stages that lead to the factor are removed only when it is finished.
    if "factor" in stages and not build.has_factor and set(stages) <= set(FINISHED_STAGES):
        return "factor"
    return None


def _needed_arrays(build: _Build) -> Iterator[FiledArrays]:
    """The arrays to check: all that the manifests name, apart from those that were rightly deleted."""
    latest = _stage_to_resume_from(build)
    for stage, manifest in build.stages.items():
        for saved in _arrays_in(manifest):
            is_rightly_gone = _may_be_deleted(saved, stage == latest) and not saved.folder.names(saved.name)
            if not is_rightly_gone:
                yield saved
    # Beside a finished factor, an unfinished stage is one whose removal was interrupted.
    if not build.has_factor:
        yield from _arrays_in(build.tasks)


def _arrays_in(manifest: Any) -> Iterator[FiledArrays]:
    for saved in array_sets_in(manifest):
        assert isinstance(saved, FiledArrays)
        yield saved


def _may_be_deleted(saved: FiledArrays, is_latest: bool) -> bool:
    """Whether the build itself may have deleted the arrays `saved` of a finished stage.

    What a round's partitions leave is deleted once that round is finished. The graph that is joined from it is deleted
    once the next round is finished, and so must still be there if the stage `is_latest`.
    """
    kind = re.sub(r"-\d+$", "", saved.name.rpartition("/")[2])
    return kind == "left" or (kind in ("graph", "origins") and not is_latest)


def _stage_to_resume_from(build: _Build) -> str | None:
    """The stage with the graph from which a build would go on. None if there is none, or the factor is finished."""
    if build.has_factor:
        return None
    stages = [stage for stage in build.stages if stage.startswith(("split", "level-", "round-"))]
    # The split comes before all levels and rounds.
    return max(stages, key=lambda stage: (stage != "split", stage), default=None)
