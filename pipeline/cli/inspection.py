"""Looking into a store: what `info` prints, and its plot."""

import json
from dataclasses import dataclass
from typing import Any

from ..conduction.axis import axis_stage
from ..errors import plural, some_of
from ..factorization.format1 import stored_factor, stored_levels
from ..model.graph import Graph, size_in_words
from ..model.level import level_table
from ..options import local_path
from ..outputs.delivery import Delivery
from ..outputs.guards import Protected
from ..rasters.picture import check_plot, save_figure
from ..runtime.arena import Arena
from ..runtime.budget import show_bytes
from ..stages.support.arrays import LevelInfo
from ..store.folders import open_folder
from ..store.manifests import Identity, array_sets_in, encode
from ..store.store import Store
from ..tasks.solving import LastSolve

# The memory for looking into a store.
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


def open_for_reading(location: str) -> tuple[Store, Identity]:
    """Open the store at `location` without locking it. Returns the store, and the record of what it was made from."""
    store = Store(Arena(_ARENA), open_folder(local_path(location)))
    return store, store.root()


def describe(location: str) -> StoreInfo:
    """Read what the manifests of a store say, whether it is finished or not."""
    store, root = open_for_reading(location)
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
    if info.vertices is not None and info.edges is not None:
        lines.append(f"graph   {size_in_words(info.vertices, info.edges, info.components)}")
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
    store, _ = open_for_reading(location)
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
