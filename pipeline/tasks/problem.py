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
    """Checked right-hand sides, and for each the `values` of the fixed vertices and perhaps a `guess`.

    In one that is `sourceless`, only the fixed vertices drive a current.
    """

    columns: Columns
    values: Array | None
    sourceless: bool = False
    guess: Columns | None = None

    @classmethod
    def of(cls, setting: Setting, text: TextOptions, *, rhs: Any, pairs: Any, fixed: Any, x0: Any) -> "Problem":
        """From the keys of the task `solve`."""
        vertices = setting.vertices
        workspace = setting.workspace
        values = fixed_values(setting.fixed, vertices, fixed, TextOptions(encoding=text.encoding, decimal=text.decimal))
        if rhs is not None and pairs is not None:
            raise InputError("pairs stand in the place of the right-hand sides, so give only one of the two")
        if rhs is not None:
            columns = open_columns(rhs, vertices, workspace, text)
        elif pairs is not None:
            dipoles = sparse.dipoles(pairs_given(pairs, vertices, text), vertices.count)
            columns = replace(sparse_columns(dipoles), by_id=True, image=bool(vertices.ids.grid))
        elif setting.fixed_empty:
            raise InputError(f"fixed {NO_FIXED_VERTEX}. Without a right-hand side, there is nothing to solve.")
        elif values is None:
            raise InputError("the right-hand side is missing; only a graph with fixed vertices needs none")
        else:
            names = setting.fixed_names if fixed is None else None
            columns = zero_columns(values.shape[1], values.shape[1] == 1)
            columns = replace(columns, names=names, image=bool(vertices.ids.grid))
        sides = plural(columns.given, "right-hand side")
        if values is not None:
            if values.shape[1] not in (1, columns.given):
                raise InputError(f"there are {sides}, but {values.shape[1]} columns of fixed values")
            values = np.broadcast_to(values, (len(values), columns.given))
            values = values.astype(complex, order="C").view(np.float64) if columns.complex else values
        guess = None
        if x0 is not None:
            guess = open_columns(x0, vertices, workspace, text, "x0", columns.complex, are_potentials=True)
        if guess and (guess.count, guess.complex) != (columns.count, columns.complex):
            raise InputError(
                f"there are {sides}, but x0 has {plural(guess.given, 'complex column' if guess.complex else 'column')}"
            )
        return cls(columns, values, rhs is None and pairs is None, guess)

    def values_of(self, span: range) -> Array | None:
        return None if self.values is None else self.values[:, span.start : span.stop]

    def job(self, graph: Graph, span: range, sink: Sink) -> Job:
        values = self.values_of(span)
        job = Job(
            self.columns.reader(span),
            sink,
            guess=self.guess.reader(span) if self.guess else None,
            is_translated=needs_translation(graph, values),
            fixed_values=values,
        )
        plain = graph.given is None or graph.given.plain
        if self.sourceless and plain and graph.grounds in ("none", "positive") and values is not None and len(values):
            every = np.vstack([values, np.zeros((int(graph.grounds == "positive"), len(span)))])
            job = job._replace(bounds=Bounds(every.min(axis=0), every.max(axis=0)))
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
