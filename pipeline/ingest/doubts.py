"""Warnings that a graph may not mean what it was taken for. Each ends with the option that settles it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..doubts import Doubt, if_meant
from ..errors import plural
from ..model.vertices import Interner, Vertices
from ..options import GraphOptions
from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..stages.support.arrays import Array


def unsettled(doubts: list[Doubt], options: GraphOptions) -> list[Doubt]:
    """The doubts that `options` leave open. A later run can so settle those of a store without building it anew."""
    settled = set(options.accept or ())
    if "weights" in options.model_fields_set:
        settled.add("weights")
    return [doubt for doubt in doubts if doubt.code not in settled]


def doubt_spellings(name: str, names: Any, arena: Arena) -> list[Doubt]:
    """Warn of distinct `names`, which are Arrow strings, that a person would take for one. `name` is the source's."""
    import pyarrow.compute as pc

    def fold_unicode_case(some: Any) -> Any:
        # Through capitals, as some letters have two small forms.
        return pc.utf8_lower(pc.utf8_upper(some))

    messages = []
    ending = if_meant("spellings")
    is_ascii = not pc.string_is_ascii(names).false_count
    if not is_ascii:
        twins = _twins(names, partial(pc.utf8_normalize, form="NFKC"), arena)
        if twins:
            messages.append(
                f"{name}: {twins[0]!r:.60} is also written with other Unicode characters (accents or spaces), "
                f"and the two spellings count as two vertices. {ending}"
            )
    twins = _twins(names, pc.ascii_lower if is_ascii else fold_unicode_case, arena)
    if twins:
        messages.append(
            f"{name}: {twins[0]!r:.60} and {twins[1]!r:.60} differ only in case, and count as two vertices. {ending}"
        )
    return [Doubt("spellings", message) for message in messages]


def _twins(names: Any, fold: Callable[[Any], Any], arena: Arena) -> list[str]:
    """The first two names that `fold` makes equal, if any."""
    if all(fold(names[span]).equals(names[span]) for span in slices(len(names))):
        return []
    interner = Interner(arena)
    for span in slices(len(names)):
        codes = interner.add_names(fold(names[span]))
        if interner.count < span.stop:
            # Up to the first twin, each name's code is its own place.
            at = int(np.argmax(codes != np.arange(span.start, span.stop)))
            return [names[int(codes[at])].as_py(), names[span.start + at].as_py()]
    return []


def doubt_floating(name: str, component: Array, share: Array, vertices: Vertices) -> list[Doubt]:
    """Warn of components that no fixed value or ground reaches, as their zeros would pass for results.

    Those are the ones with a `share`, as in `Graph.per_vertex`.
    """
    if joined := vertices.ids.joined:
        # A row that a short has joined to another has no edges, but is no component of its own.
        share = share.copy()
        share[component[joined["row"]]] = 0
    count = int(np.count_nonzero(share))
    if not count:
        return []
    example = vertices.label(_first_floating(component, share))
    message = (
        f"{name}: {plural(count, 'component has', 'components have')} no fixed vertex or ground, such as that of "
        f"vertex {example}. Values there are only set to a mean of zero; fix a vertex in each. {if_meant('floating')}"
    )
    return [Doubt("floating", message)]


def _first_floating(component: Array, share: Array) -> int:
    """The first row whose component has a share. There must be one."""
    for span in slices(len(component)):
        floats = share[component[span]] > 0
        if floats.any():
            return span.start + int(floats.argmax())
    raise AssertionError("no component floats")
