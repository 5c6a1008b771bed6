"""Looking into a store: `info`, its plot, and `verify`."""

from pathlib import Path
from typing import Any

from .assembly import Factor
from .budget import show_bytes
from .chain import level_table
from .errors import InputError, plural
from .folders import open_folder, replacing
from .levels import stored_levels
from .memory import Arena
from .pieces import MAILBOX, METADATA, Piece, Shelf, damaged
from .progress import Progress
from .store import Store, pieces_in

_ARENA = 1 << 26


def _open(location: str) -> tuple[Store, dict[str, Any]]:
    store = Store(Shelf(Arena(_ARENA), open_folder(location)))
    return store, store.root()


def describe(location: str) -> dict[str, Any]:
    store, root = _open(location)
    graph, factor = store.read("input") or {}, store.read("factor")
    levels = factor["levels"] if factor else [manifest["summary"] for manifest in stored_levels(store)]
    return {
        "format_version": root["format_version"],
        "complete": bool(graph and factor),
        **{key: graph.get(key) for key in ("vertices", "edges", "components")},
        "levels": levels,
        "factor_entries": factor and Factor(**factor).entries,
        "ends_early": factor and not factor["exact"],
        "partitions": len(graph.get("parts", [])),
        "bytes": sum(piece.size for piece in pieces_in([graph, factor])),
        "chain": root["chain"],
        "notes": graph.get("notes", []) + graph.get("warnings", []),
    }


def render(location: str, info: dict[str, Any]) -> str:
    state = "complete" if info["complete"] else "unfinished: repeat the command to resume"
    lines = [f"store   {location} (format {info['format_version']}, {state})"]
    if info["vertices"] is not None:
        counts = (
            plural(info["vertices"], "vertex", "vertices"),
            plural(info["edges"], "edge"),
            plural(info["components"], "component"),
        )
        lines += [f"graph   {', '.join(counts)}", *(f"        {note}" for note in info["notes"])]
    lines.append("chain   " + ", ".join(f"{key} {value}" for key, value in info["chain"].items()))
    if info["complete"]:
        lines.append(f"factor  {info['factor_entries']:,} entries; {show_bytes(info['bytes'])} with the graph")
    return "\n".join([*lines, level_table(info["levels"])])


def plot(location: str, info: dict[str, Any], out: str) -> None:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("--plot needs matplotlib: pip install matplotlib") from None
    kind = Path(out).suffix.lower()[1:]
    if kind not in ("png", "svg", "pdf"):
        raise InputError(f"{out}: the name of a plot should end in .png, .svg or .pdf")
    figure = Figure(figsize=(10, 4), layout="constrained")
    sizes, solve = figure.subplots(1, 2)
    for key in ("edges", "vertices", "eliminated"):
        sizes.plot([level[key] or None for level in info["levels"]], marker=".", label=key)
    sizes.set(title="Levels", xlabel="level", ylabel="count", yscale="log")
    sizes.legend()
    curves = (_open(location)[0].read("last-solve") or {}).get("residuals", [])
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
    with replacing(Path(out)) as file:
        figure.savefig(file, format=kind, dpi=110)


def verify(location: str, progress: Progress) -> str:
    """Read all that a solve or a resumed build would. Raises with every fault found."""
    store, _ = _open(location)
    folder = store.shelf.folder
    assert folder is not None
    faults, manifests = [], {}
    for stage in store.stages():
        try:
            if stage != MAILBOX and (manifest := store.read(stage)):
                manifests[stage] = manifest
        except InputError as error:
            faults.append(str(error))
    if not faults and "input" not in manifests and set(store.stages()) - {"input", MAILBOX}:
        faults.append(str(damaged(folder, f"input/{METADATA}", "is missing")))
    if not faults and "factor" in store.stages() and set(manifests) <= {"input", "last-solve"}:
        faults.append(str(damaged(folder, f"factor/{METADATA}", "is missing")))
    pieces = _needed(manifests)
    for done, piece in enumerate(pieces):
        progress.show("verify", done, len(pieces))
        try:
            piece.verified()
            _check_metadata(piece)
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise InputError("\n".join(faults))
    state = "complete" if "factor" in manifests else "unfinished"
    return (
        f"{location}: {state}, and intact ({plural(len(pieces), 'piece')}, {show_bytes(sum(p.size for p in pieces))})"
    )


def _needed(manifests: dict[str, dict[str, Any]]) -> list[Piece]:
    """The graph of a level is gone once the next level is finished, unless it was kept."""
    graphs = [stage for stage in ("split", *manifests) if stage in manifests and stage.startswith(("split", "level"))]
    latest = None if "factor" in manifests else max(graphs, key=lambda stage: (stage != "split", stage), default=None)
    needed = []
    for stage, manifest in manifests.items():
        for piece in pieces_in(manifest):
            assert piece.folder is not None
            optional = stage != latest and piece.name.rpartition("/")[2].startswith("graph-")
            if not optional or "c.0" in piece.folder.names(piece.name):
                needed.append(piece)
    return needed


def _check_metadata(piece: Piece) -> None:
    assert piece.folder is not None
    name = f"{piece.name}/{METADATA}"
    try:
        if piece.folder.read(name) != piece.metadata():
            raise damaged(piece.folder, name, "was altered")
    except FileNotFoundError:
        raise damaged(piece.folder, name, "is missing") from None
