"""The task `eigenvectors`: the least eigenpairs beyond the null space, plain or normalized."""

import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ..errors import InputError, plural, warn
from ..formats.writers import TABLES
from ..model.graph import AsGiven, Graph
from ..model.vertices import Vertices
from ..options import Count, Fraction, Options
from ..rasters.cells import write_by_vertex
from ..rasters.files import ARRAYS, RASTERS, check_raster_output
from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..session import Session
from ..solver.factorized import Factorized
from ..solver.lobpcg import Lobpcg
from ..solver.results import SolveResult
from ..stages.graphs.symmetrize import row_sums
from ..stages.support.arrays import Array
from ..store.folders import replacing
from .base import Done, Task

_SHOWN = 8


class EigenOptions(Options):
    k: Annotated[Count, Field(le=4096)]
    normalized: bool = False
    rtol: Fraction = 1e-6
    maxiter: Count = 2000


class Eigenpairs(tuple[Array, Array]):
    """`values, vectors`, with each pair's relative `residual`, whether it `converged`, and the `iterations` of all."""

    values: Array
    vectors: Array
    residual: Array
    converged: Array
    iterations: int

    def __new__(cls, values: Array, vectors: Array, residual: Array, converged: Array, iterations: int) -> "Eigenpairs":
        pair = super().__new__(cls, (values, vectors))
        vars(pair).update(values=values, vectors=vectors, residual=residual, converged=converged, iterations=iterations)
        return pair

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(vars(self).values())


class EigenvectorsTask(Task, EigenOptions):
    suffixes = (*ARRAYS, *TABLES, *RASTERS)
    inputs = ()

    def prepare(self, session: Session) -> Callable[[], Done]:
        check_raster_output(self.out, session.graph.ids.grid, self.k)
        _Masses(session.graph, session.vertices, self)
        return lambda: self._write(session.factorized)

    def _write(self, factorized: Factorized) -> Done:
        with factorized.workspace.progress.stage("eigenvectors"):
            found = eigenpairs(factorized, self)
            report = {name: np.asarray(getattr(found, name)).tolist() for name in ("values", "residual", "converged")}
            with replacing(Path(f"{self.out}.report.json")) as file:
                file.write(json.dumps(report, indent=1).replace("NaN", "null").replace("Infinity", "null").encode())
            write_by_vertex(self.out, factorized.vertices, [f"v{column}" for column in range(self.k)], found.vectors)
        shown = ", ".join(f"{value:.6g}" for value in found.values[:_SHOWN]) + ", ..." * (self.k > _SHOWN)
        result = SolveResult(None, np.full(self.k, found.iterations), found.residual, found.converged, None)
        return Done(f"{'normalized ' * self.normalized}values {shown}", result)

    def columns(self, arena: Arena) -> int:
        return self.k


class _Masses:
    """B of the graph's problem M y = λ B y, whose √B y are the users' eigenvectors. It checks that there are enough."""

    def __init__(self, graph: Graph, vertices: Vertices, options: EigenOptions) -> None:
        given = graph.given or AsGiven()
        if not given.symmetric:
            raise InputError(f"eigenvectors need a symmetric matrix of one sign, but {graph.recognised}")
        self.mass = mass = vertices.arena.allocate(graph.vertices, np.float64)
        if options.normalized:
            for (rows, _), span in zip(graph.rows(), graph.spans, strict=True):
                row_sums(rows, mass[span])
                mass[span] += graph.per_vertex.read("ground", span.start, span.stop) if graph.grounded else 0
                mass[span] *= graph.scale
        else:
            for span in graph.spans:
                mass[span] = given.right(span) ** 2 * vertices.members(span)
        if graph.fixed:
            mass[graph.fixed["row"]] = 0
        self.uniform = mass.min(initial=1) == mass.max(initial=1) == 1
        null = vertices.arena.zeros(graph.per_vertex.length("share"), np.bool_)
        for span in graph.spans:
            null[graph.per_vertex.read("component", span.start, span.stop)[mass[span] > 0]] = True
        rank = int(np.count_nonzero(mass)) - int(np.count_nonzero(graph.share[null]))
        if options.k > rank:
            raise InputError(
                f"k is {options.k:,}, but this graph has {plural(rank, 'eigenvalue')} beyond its null space"
            )


def eigenpairs(factorized: Factorized, options: EigenOptions) -> Eigenpairs:
    """The vectors are in the arena."""
    graph, vertices, workspace = factorized.graph, factorized.vertices, factorized.workspace
    masses, operators = (
        _Masses(graph, vertices, options),
        replace(factorized.operators, threads=workspace.runner.threads),
    )
    with np.errstate(all="ignore"):
        method = Lobpcg(
            operators, options.k, None if masses.uniform else masses.mass.__getitem__, factorized.options.seed
        )
        values, residual, iterations = method.run(options.rtol, options.maxiter, workspace.progress.status)
        method.write(vectors := workspace.arena.allocate((graph.vertices, options.k), np.float64))
    largest = np.zeros(options.k)
    for span in slices(len(vectors), max(1, (1 << 18) // options.k)):
        rows = vectors[span]
        rows *= np.sqrt(masses.mass[span] / vertices.members(span).clip(1))[:, None]
        peaks = rows[np.abs(rows).argmax(axis=0), np.arange(options.k)]
        largest = np.where(np.abs(peaks) > np.abs(largest), peaks, largest)
    vectors *= np.where(largest < 0, -1, 1)
    if not (converged := residual <= options.rtol).all():
        cause = "it reached maxiter" if iterations >= options.maxiter else "it stopped improving"
        warn(
            f"{plural(int((~converged).sum()), 'eigenpair')} of {options.k} did not converge to rtol {options.rtol:g}: "
            f"{cause}, at a residual of {residual.max():.3g} of the largest value."
        )
    return Eigenpairs(
        values * (graph.scale if options.normalized else 1), vertices.spread(vectors), residual, converged, iterations
    )
