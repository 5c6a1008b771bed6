"""Pairs that are given in both directions: the rule that makes one weight of the two, and what users are told of it."""

from collections.abc import Callable

from ..doubts import Doubt
from ..errors import InputError, plural
from ..options import GraphOptions
from ..runtime.arena import Arena
from ..stages.graphs import symmetrize as kernels
from .first_pass import Lines

_RULES = {"max": kernels.MAX, "sum": kernels.SUM, "mean": kernels.MEAN}

# Gives the user's id of a row, as a message shows it.
_Label = Callable[[int], str]


def kernel_rule(lines: Lines, options: GraphOptions) -> int:
    """How the two directions of a pair become one weight.

    The user can choose only for an adjacency, and only if its lines do not stand for their mirror images too.
    """
    if lines.mirrored:
        return kernels.MIRROR
    if lines.outline.kind != "adjacency":
        return kernels.MATCH
    return _RULES[_rule(lines, options)]


def _rule(lines: Lines, options: GraphOptions) -> str:
    """The option `symmetrize`, or its default for this source."""
    return options.symmetrize or ("sum" if lines.undirected else "max")


def report_merging(lines: Lines, options: GraphOptions, tallies: list[kernels.Tally], arena: Arena) -> None:
    """Add to the outline's notes and warnings what symmetrizing did to the lines. Each partition has a tally of it."""
    outline = lines.outline
    label = outline.vertices(arena).label
    if outline.from_matrix and any(tally.unequal for tally in tallies):
        fault = _asymmetry(outline.name, tallies, label)
        if lines.mirrored:
            _report_broken_claim(lines, options, fault)
        else:
            _report_unsymmetric_matrix(lines, options, fault)
    repeats = sum(tally.repeats for tally in tallies)
    if repeats and not outline.ids.grid:
        outline.notes.append(f"added up {plural(repeats, 'repeated line')}")
    if not outline.from_matrix and any(tally.two_way for tally in tallies):
        _report_two_way_pairs(lines, options, tallies, label)


def _asymmetry(name: str, tallies: list[kernels.Tally], label: _Label) -> str:
    """Words on the first two entries of a matrix that should be equal, and are not."""
    u, v, there, back = next(tally.clash for tally in tallies if tally.unequal)
    row = label(u)
    column = label(v)
    return f"{name} is not symmetric: entry ({row}, {column}) is {there!r}, but ({column}, {row}) is {back!r}"


def _report_broken_claim(lines: Lines, options: GraphOptions, fault: str) -> None:
    """For a matrix that claims to be symmetric, and is not: refuse a system, and warn of an adjacency."""
    fault += ", though its header says that it is"
    if lines.outline.kind != "adjacency":
        raise InputError(fault)
    if options.symmetrize != "max":
        message = f"{fault}. Each pair has the larger of its two weights; set symmetrize: max if that is right."
        lines.outline.warnings.append(Doubt("directions", message))


def _report_unsymmetric_matrix(lines: Lines, options: GraphOptions, fault: str) -> None:
    """Warn of an unsymmetric adjacency, unless the user has chosen a rule. A system is left to `symmetric_form`."""
    if lines.outline.kind == "adjacency" and options.symmetrize is None:
        message = f"{fault}. Each pair has the larger of its two weights; set symmetrize to choose."
        lines.outline.warnings.append(Doubt("directions", message))


def _report_two_way_pairs(lines: Lines, options: GraphOptions, tallies: list[kernels.Tally], label: _Label) -> None:
    """For a list with pairs in both directions: note the rule, and warn if it is a default that may not be meant."""
    outline = lines.outline
    two_way = sum(tally.two_way for tally in tallies)
    rule = _rule(lines, options)
    outline.notes.append(f"merged the two directions of {plural(two_way, 'pair')} (symmetrize: {rule})")
    if options.symmetrize is not None:
        return
    if lines.undirected and lines.simple:
        doubt = "the header says that no edge is repeated. The two directions add up"
    elif not lines.undirected and any(tally.unequal for tally in tallies):
        doubt = "the list is not symmetric throughout. Each such pair has the larger of its two conductances"
    else:
        return
    u, v, _, _ = next(tally.twice for tally in tallies if tally.two_way)
    message = (
        f"{outline.name}: {plural(two_way, 'pair is', 'pairs are')} listed both ways, such as {label(u)} and "
        f"{label(v)}, but {doubt}. Set symmetrize: sum if they are parallel edges, or else max or mean."
    )
    outline.warnings.append(Doubt("directions", message))
