"""What a solve is asked: its right-hand sides, the values of its fixed vertices, and where it starts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..columns import sparse
from ..columns.right_hand_sides import Columns, open_columns, sparse_columns, zero_columns
from ..columns.streams import Sink
from ..columns.translation import needs_translation
from ..errors import InputError, plural
from ..ingest.boundary import NO_FIXED_VERTEX, fixed_values
from ..model.graph import Graph
from ..operators.operators import Operators
from ..options import TextOptions
from ..rasters.terminals import pairs_given
from ..solver.block import Job
from ..solver.goal import Goal
from ..solver.solution import Bounds
from ..stages.support.arrays import Array
from ..store.arrays import checksum
from ..store.manifests import digest
from .base import Setting


@dataclass(frozen=True)
class Problem:
    """Checked right-hand sides, with the `values` of the fixed vertices for each column, and perhaps a `guess` at x.

    A problem is `sourceless` if it was given no right-hand side, so that only the fixed vertices drive a current.
    """

    columns: Columns
    values: Array | None
    sourceless: bool = False
    guess: Columns | None = None

    @classmethod
    def of(cls, setting: Setting, text: TextOptions, *, rhs: Any, pairs: Any, fixed: Any, x0: Any) -> "Problem":
        """Read and check the keys of the task `solve` that have these names."""
        fixed_text = TextOptions(encoding=text.encoding, decimal=text.decimal)
        values = fixed_values(setting.fixed, setting.vertices, fixed, fixed_text)
        if rhs is not None and pairs is not None:
            raise InputError("pairs stand in the place of the right-hand sides, so give only one of the two")
        if rhs is not None:
            columns = open_columns(rhs, setting.vertices, setting.workspace, text)
        elif pairs is not None:
            columns = _dipole_columns(pairs, setting, text)
        else:
            columns = _sourceless_columns(setting, values, setting.fixed_names if fixed is None else None)
        if values is not None:
            values = _values_for_each(columns, values)
        guess = None if x0 is None else _open_guess(x0, columns, setting, text)
        return cls(columns, values, sourceless=rhs is None and pairs is None, guess=guess)

    def values_of(self, span: range) -> Array | None:
        """The values of the fixed vertices for some of the columns."""
        return None if self.values is None else self.values[:, span.start : span.stop]

    def job(self, graph: Graph, span: range, sink: Sink) -> Job:
        """The job that solves some of the columns, and hands their solutions to `sink`."""
        values = self.values_of(span)
        job = Job(
            self.columns.reader(span),
            sink,
            guess=self.guess.reader(span) if self.guess else None,
            is_translated=needs_translation(graph, values),
            fixed_values=values,
        )
        is_plain = graph.given is None or graph.given.plain
        has_maximum_principle = self.sourceless and is_plain and graph.grounds in ("none", "positive")
        if has_maximum_principle and values is not None and len(values):
            job = job._replace(bounds=_range_of(values, with_ground=graph.grounds == "positive"))
        return job

    def digest(self, operators: Operators, goal: Goal) -> str:
        """A hash of all that the solutions depend on."""
        values = None if self.values is None else checksum(np.ascontiguousarray(self.values).ravel())
        return digest(
            [
                operators.digest(),
                self.columns.image,
                repr(goal),
                self.columns.fingerprint(),
                self.columns.single,
                values,
                self.guess and self.guess.fingerprint(),
            ]
        )


def _dipole_columns(pairs: Any, setting: Setting, text: TextOptions) -> Columns:
    """A column for each of the users' pairs, with one ampere from its first vertex to its second."""
    vertices = setting.vertices
    dipoles = sparse.dipoles(pairs_given(pairs, vertices, text), vertices.count)
    return replace(sparse_columns(dipoles), by_id=True, image=bool(vertices.ids.grid))


def _sourceless_columns(setting: Setting, values: Array | None, names: list[str] | None) -> Columns:
    """Right-hand sides of zeros, one for each column of the fixed vertices' `values`. Refused if there are none."""
    if setting.fixed_empty:
        raise InputError(f"fixed {NO_FIXED_VERTEX}. Without a right-hand side, there is nothing to solve.")
    if values is None:
        raise InputError("the right-hand side is missing; only a graph with fixed vertices needs none")
    count = values.shape[1]
    return replace(zero_columns(count, single=count == 1), names=names, image=bool(setting.vertices.ids.grid))


def _values_for_each(columns: Columns, values: Array) -> Array:
    """The fixed vertices' `values` with a column for each of the `columns`. A single one serves them all."""
    if values.shape[1] not in (1, columns.given):
        sides = plural(columns.given, "right-hand side")
        raise InputError(f"there are {sides}, but {values.shape[1]} columns of fixed values")
    values = np.broadcast_to(values, (len(values), columns.given))
    if columns.complex:
        return values.astype(complex, order="C").view(np.float64)
    return values


def _open_guess(x0: Any, columns: Columns, setting: Setting, text: TextOptions) -> Columns:
    """The users' guess at the solutions, which must have a column for each of the `columns`."""
    guess = open_columns(x0, setting.vertices, setting.workspace, text, "x0", columns.complex, are_potentials=True)
    if (guess.count, guess.complex) != (columns.count, columns.complex):
        sides = plural(columns.given, "right-hand side")
        guesses = plural(guess.given, "complex column" if guess.complex else "column")
        raise InputError(f"there are {sides}, but x0 has {guesses}")
    return guess


def _range_of(values: Array, with_ground: bool) -> Bounds:
    """The range in which each column's potentials lie: that of its fixed values, widened to 0 if there is a ground."""
    ground = np.zeros((1 if with_ground else 0, values.shape[1]))
    every = np.vstack([values, ground])
    return Bounds(every.min(axis=0), every.max(axis=0))
