"""A graph as schurwalk has read it."""

from pathlib import Path

import schurwalk


def written(content, name="g"):
    """A file in the working directory."""
    Path(name).write_text(content, encoding="utf-8")
    return name


def weights(graph, **options):
    source, target, weight = (column.tolist() for column in schurwalk.factorize(graph, **options).edge_list())
    return dict(zip(zip(source, target, strict=True), weight, strict=True))
