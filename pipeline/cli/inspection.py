"""Looking into a store: `info`, its plot, and `verify`."""

import json
import re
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

_ARENA = 1 << 26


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
    store, root = _open(location)
    graph, factor = store.read("input", Graph), stored_factor(store)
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
        lines += [f"graph   {', '.join(counts)}", *(f"        {note}" for note in info.notes)]
    lines.append("chain   " + ", ".join(f"{key} {value}" for key, value in info.chain.items()))
    if info.complete:
        lines.append(f"factor  {info.factor_entries:,} entries; {show_bytes(info.bytes)} with the graph")
    return "\n".join([*lines, level_table(info.levels)] if info.levels or not info.axes else lines)


def plot(location: str, info: StoreInfo, out: str) -> None:
    figure = check_plot(out)(figsize=(10, 4), layout="constrained")
    sizes, solve = figure.subplots(1, 2)
    for key in ("edges", "vertices", "eliminated"):
        sizes.plot([getattr(level, key) or None for level in info.levels], marker=".", label=key)
    sizes.set(title="Levels", xlabel="level", ylabel="count", yscale="log")
    sizes.legend()
    store, _ = _open(location)
    curves = (store.read("last-solve", LastSolve) or LastSolve([])).residuals
    for curve in curves:
        solve.plot([1.0, *(residual or None for residual in curve)], color="tab:purple", alpha=0.6, marker=".")
    solve.set(
        title="Last solve" if curves else "No solve yet",
        xlabel="iteration",
        ylabel="relative residual",
        yscale="log",
    )
    for axes in (sizes, solve):
        axes.grid(alpha=0.3)
        axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    out = local_path(out)
    with Delivery([out], Protected().including(location)) as delivery, delivery.publishing():
        save_figure(figure, delivery.staged(out))


def verify(location: str, progress: Progress) -> str:
    """Read all that a solve or a resumed build would. Raises with every fault found."""
    store, _ = _open(location)
    folder = store.folder
    assert folder is not None
    faults, manifests = [], {}
    for stage in store.stages():
        try:
            for inner in ("electrodes", "factor") if stage.startswith("axis-") else ():
                manifests[f"~{stage}/{inner}"] = store.under(stage).read(inner, object)
            if stage != EXCHANGE and (manifest := store.read(stage, object)) is not None:
                manifests[stage] = manifest
            elif stage.startswith("round-"):
                # An unfinished round has a manifest for each finished partition.
                manifests[f"~{stage}"] = [
                    store.under(stage).read(name, object)
                    for name in folder.names(stage)
                    if name.startswith("eliminate-")
                ]
        except InputError as error:
            faults.append(str(error))
    if not faults and "input" not in manifests and set(store.stages()) - {"input", EXCHANGE}:
        faults.append(str(damaged(folder, f"input/{METADATA}", "is missing")))
    if (
        not faults
        and "factor" in store.stages()
        and set(store.stages()) <= set(FINISHED_STAGES)
        and "factor" not in manifests
    ):
        faults.append(str(damaged(folder, f"factor/{METADATA}", "is missing")))
    needed = _needed(manifests)
    for done, saved in enumerate(needed):
        progress.show("verify", done, len(needed))
        try:
            saved.verify()
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise InputError("\n".join(faults))
    axes = [stage for stage in store.stages() if stage.startswith("axis-")]
    state = "complete" if "factor" in manifests or (axes and set(axes) <= set(manifests)) else "unfinished"
    return (
        f"{location}: {state}, and intact ({plural(len(needed), 'array')}, {show_bytes(sum(p.size for p in needed))})"
    )


def _needed(manifests: dict[str, Any]) -> list[FiledArrays]:
    """The graph that a round leaves is gone once the next round is finished."""
    graphs = [stage for stage in manifests if stage.startswith(("split", "level-", "round-"))]
    latest = None if "factor" in manifests else max(graphs, key=lambda stage: (stage != "split", stage), default=None)
    needed = []
    for stage, manifest in manifests.items():
        for saved in array_sets_in(manifest):
            assert isinstance(saved, FiledArrays)
            kind = re.sub(r"-\d+$", "", saved.name.rpartition("/")[2])
            optional = kind == "left" or (stage != latest and kind in ("graph", "origins"))
            if not optional or saved.folder.names(saved.name):
                needed.append(saved)
    return needed
