"""Looking into a store: `info`, its plot, and `verify`."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..conduction.axis import axis_stage
from ..errors import InputError, plural, some_of
from ..factorization.builder import FINISHED_STAGES
from ..factorization.format1 import stored_factor, stored_levels
from ..model.graph import Graph
from ..model.level import level_table
from ..options import local_path
from ..outputs.delivery import Delivery
from ..outputs.guards import Protected
from ..rasters.picture import check_plot, save_figure
from ..runtime.arena import Arena
from ..runtime.budget import show_bytes
from ..runtime.progress import Progress
from ..stages.support.arrays import LevelInfo
from ..store.arrays import FiledArrays, damaged
from ..store.chunks import METADATA
from ..store.folders import open_folder
from ..store.manifests import Identity, array_sets_in, encode
from ..store.store import EXCHANGE, Store
from ..tasks.solving import LastSolve

# The memory for looking into a store.
_ARENA = 1 << 26
# Until such a stage is finished, each of its finished tasks has a manifest.
_PARTITIONED_STAGES = "split", "round-"


@dataclass(frozen=True)
class StoreInfo:
    """What `info` prints. The graph's counts are None before ingest ends, and the factor's before assembly.

    The store of an image has no chain of its own, but one for each of its finished `axes`.
    """

    format_version: int
    complete: bool
    vertices: int | None
    edges: int | None
    components: int | None
    levels: list[LevelInfo]
    factor_entries: int | None
    ends_early: bool | None
    partitions: int
    bytes: int
    chain: dict[str, Any]
    notes: list[str]
    axes: list[int]


def _open(location: str) -> tuple[Store, Identity]:
    store = Store(Arena(_ARENA), open_folder(local_path(location)))
    return store, store.root()


def describe(location: str) -> StoreInfo:
    """Read what the manifests of a store say, whether it is finished or not."""
    store, root = _open(location)
    graph = store.read("input", Graph)
    factor = stored_factor(store)
    return StoreInfo(
        format_version=root.format_version,
        complete=bool(graph and factor),
        vertices=graph.vertices if graph else None,
        edges=graph.edges if graph else None,
        components=graph.components if graph else None,
        levels=factor.levels if factor else stored_levels(store),
        factor_entries=factor.entries if factor else None,
        ends_early=not factor.exact if factor else None,
        partitions=len(graph.parts) if graph else 0,
        bytes=sum(arrays.size for arrays in array_sets_in([graph, store.read("factor", object)])),
        chain=root.chain,
        notes=graph.notes + [doubt.message for doubt in graph.warnings] if graph else [],
        axes=[axis for axis in range(3) if store.read(axis_stage(axis), object) is not None],
    )


def as_json(info: Any) -> str:
    return json.dumps(encode(info), indent=1)


def render(location: str, info: StoreInfo) -> str:
    """The text that `info` prints for a store."""
    state = "complete" if info.complete else "unfinished: repeat the command to resume"
    if info.axes and not info.complete:
        state = f"with the conductivity along {plural(len(info.axes), 'axis', 'axes')}: {some_of(info.axes)}"
    lines = [f"store   {location} (format {info.format_version}, {state})"]
    if info.vertices is not None and info.edges is not None and info.components is not None:
        counts = (
            plural(info.vertices, "vertex", "vertices"),
            plural(info.edges, "edge"),
            plural(info.components, "component"),
        )
        lines.append(f"graph   {', '.join(counts)}")
        lines += [f"        {note}" for note in info.notes]
    lines.append("chain   " + ", ".join(f"{key} {value}" for key, value in info.chain.items()))
    if info.complete:
        lines.append(f"factor  {info.factor_entries:,} entries; {show_bytes(info.bytes)} with the graph")
    if info.levels or not info.axes:
        lines.append(level_table(info.levels))
    return "\n".join(lines)


def plot(location: str, info: StoreInfo, out: str) -> None:
    """Draw the sizes of a store's levels and the convergence of its last solve, side by side, into the file `out`."""
    new_figure = check_plot(out)
    figure = new_figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    _draw_levels(left, info.levels)
    store, _ = _open(location)
    _draw_convergence(right, store.read("last-solve", LastSolve) or LastSolve([]))
    for axes in (left, right):
        axes.grid(alpha=0.3)
        axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    out = local_path(out)
    with Delivery([out], Protected().including(location)) as delivery, delivery.publishing():
        save_figure(figure, delivery.staged(out))


def _draw_levels(axes: Any, levels: list[LevelInfo]) -> None:
    for key in ("edges", "vertices", "eliminated"):
        # A logarithmic axis has no place for a zero.
        axes.plot([getattr(level, key) or None for level in levels], marker=".", label=key)
    axes.set(title="Levels", xlabel="level", ylabel="count", yscale="log")
    axes.legend()


def _draw_convergence(axes: Any, solve: LastSolve) -> None:
    for curve in solve.residuals:
        residuals = [residual or None for residual in curve]
        axes.plot([1.0, *residuals], color="tab:purple", alpha=0.6, marker=".")
    title = "Last solve" if solve.residuals else "No solve yet"
    axes.set(title=title, xlabel="iteration", ylabel="relative residual", yscale="log")


def verify(location: str, progress: Progress) -> str:
    """Check all that a solve or a resumed build would read. Returns a verdict, or raises with every fault found."""
    store, _ = _open(location)
    stages = store.stages()
    faults = []
    manifests: dict[str, Any] = {}
    for stage in stages:
        try:
            for name, manifest in _manifests_of(store, stage):
                manifests[name] = manifest
        except InputError as error:
            faults.append(str(error))
    if not faults and (lost := _stage_without_manifest(stages, manifests)):
        assert store.folder is not None
        faults.append(str(damaged(store.folder, f"{lost}/{METADATA}", "is missing")))

    needed = _needed(manifests)
    for done, saved in enumerate(needed):
        progress.show("verify", done, len(needed))
        try:
            saved.verify()
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise InputError("\n".join(faults))
    state = "complete" if _is_complete(stages, manifests) else "unfinished"
    size = sum(saved.size for saved in needed)
    return f"{location}: {state}, and intact ({plural(len(needed), 'array')}, {show_bytes(size)})"


def _manifests_of(store: Store, stage: str) -> Iterator[tuple[str, Any]]:
    """The manifests in a stage's folder, with names. Its own has the stage's name, and the others begin with ~."""
    assert store.folder is not None
    if stage == EXCHANGE:
        return
    if stage.startswith("axis-"):
        for inner in ("electrodes", "factor"):
            yield f"~{stage}/{inner}", store.under(stage).read(inner, object)
    manifest = store.read(stage, object)
    if manifest is not None:
        yield stage, manifest
    elif stage.startswith(_PARTITIONED_STAGES):
        names = [name for name in store.folder.names(stage) if name.startswith(("split-", "eliminate-", "join-"))]
        yield f"~{stage}", [store.under(stage).read(name, object) for name in names]


def _stage_without_manifest(stages: list[str], manifests: dict[str, Any]) -> str | None:
    """A stage that must have been finished, to judge by the other `stages`, and yet has no manifest."""
    if "input" not in manifests and set(stages) - {"input", EXCHANGE}:
        return "input"
    # The stages that lead to the factor are removed only when it is finished.
    if "factor" not in manifests and "factor" in stages and set(stages) <= set(FINISHED_STAGES):
        return "factor"
    return None


def _is_complete(stages: list[str], manifests: dict[str, Any]) -> bool:
    """Whether a store has its factor, or is that of an image and has finished every axis that it has begun."""
    axes = [stage for stage in stages if stage.startswith("axis-")]
    return "factor" in manifests or (bool(axes) and set(axes) <= set(manifests))


def _needed(manifests: dict[str, Any]) -> list[FiledArrays]:
    """The arrays to check: all that the manifests name, apart from those that may have been deleted and are gone.

    What a round's partitions leave is deleted once that round is finished, and the joined graph once the next one is.
    """
    latest = _latest_graph(manifests)
    needed = []
    for stage, manifest in manifests.items():
        # The manifests of an unfinished stage's tasks have a name with ~, and nothing of theirs is deleted yet.
        is_under_way = stage.startswith("~") and "factor" not in manifests
        for saved in array_sets_in(manifest):
            assert isinstance(saved, FiledArrays)
            kind = re.sub(r"-\d+$", "", saved.name.rpartition("/")[2])
            optional = kind == "left" or (stage != latest and kind in ("graph", "origins"))
            if is_under_way or not optional or saved.folder.names(saved.name):
                needed.append(saved)
    return needed


def _latest_graph(manifests: dict[str, Any]) -> str | None:
    """The stage from whose graph a build would resume, or None if there is none or the factor is finished."""
    if "factor" in manifests:
        return None
    stages = [stage for stage in manifests if stage.startswith(("split", "level-", "round-"))]
    # The split comes before all levels and rounds.
    return max(stages, key=lambda stage: (stage != "split", stage), default=None)
